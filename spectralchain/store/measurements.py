"""What `measure` found, as viewers read it from its folder."""

from __future__ import annotations

import csv
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from spectralchain.store.files import read_json

MEASUREMENTS, PARTICLES, RESIDUES = "measurements.json", "particles.csv", "residues.csv"
_UNITS = {"Å": "A", "°": "degrees"}  # in a table's header, which must suit any spreadsheet


@dataclass(frozen=True)
class Body:
    """Residues that move as one. All that follows `size` is against the base, body 1, and in the mean structure."""

    body: int
    residues: list[str]
    size: int
    hinge: list[str] = field(default_factory=list)  # where its chain goes on into another body
    angle_range: float = 0.0  # degrees, over 95% of the particles
    travel: float = 0.0  # Å, of its centre
    axis: list[float] = field(default_factory=list)
    pivot: list[float] = field(default_factory=list)  # a point on the axis
    axis_share: float = 1.0  # of its rotation's variance that is about the axis
    nearest_to_axis: str = ""  # a residue
    slides: bool = False  # whether the axis is so far off that it is no hinge


@dataclass(frozen=True)
class Quantity:
    name: str
    unit: str
    values: np.ndarray  # (n,) NaN for junk, and for particles that are excluded or lack the residues

    @property
    def column(self) -> str:
        return f"{self.name} [{_UNITS[self.unit]}]"


def read_bodies(folder: Path) -> list[Body]:
    return [Body(**body) for body in read_json(folder / MEASUREMENTS)["bodies"]]


def read_quantities(folder: Path) -> list[Quantity]:
    with (folder / PARTICLES).open(newline="", encoding="utf-8") as stream:
        header, *rows = csv.reader(stream)
    units, found = {word: sign for sign, word in _UNITS.items()}, []
    for place, column in enumerate(header):
        if match := re.fullmatch(r"(.*) \[(\w+)\]", column):
            found.append(Quantity(match[1], units[match[2]], np.array([row[place] or "nan" for row in rows], float)))
    return found
