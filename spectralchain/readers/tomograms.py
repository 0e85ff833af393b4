"""The tomograms file of RELION 5 or WarpTools: each series' geometry, CTFs and doses."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Callable, Optional

import numpy as np
from scipy.spatial.transform import Rotation

from spectralchain.errors import InputError
from spectralchain.readers.star import Table, read_star

_ANGLES, _MATRIX = ("rlnTomoZRot", "rlnTomoYTilt", "rlnTomoXTilt"), ("rlnTomoProjX", "rlnTomoProjY", "rlnTomoProjZ")
_SIZE, _SERIES_FILE = ("rlnTomoSizeX", "rlnTomoSizeY", "rlnTomoSizeZ"), "rlnTomoTiltSeriesStarFile"
# What a tilt may state, or else its tomogram, with the value that holds if neither does.
PER_TILT = {
    "rlnDefocusU": np.nan, "rlnDefocusV": np.nan, "rlnDefocusAngle": 0.0, "rlnPhaseShift": 0.0, "rlnCtfBfactor": 0.0,
    "rlnCtfScalefactor": 1.0, "rlnMicrographPreExposure": 0.0, "rlnCtfBfactorPerElectronDose": 0.0,
    "rlnTomoHand": np.nan, "rlnTomoDefocusSlope": 1.0, "rlnVoltage": np.nan, "rlnSphericalAberration": np.nan,
    "rlnAmplitudeContrast": np.nan,
}  # fmt: skip
# Gives the file that a stored path leads to. From typing, because Scipion evaluates this on Python 3.8.
Finder = Callable[[str], Optional[Path]]


@dataclass(frozen=True)
class Tomogram:
    """With t tilts."""

    file: Path | None  # that holds its series
    turns: np.ndarray  # (t, 3, 3) from the tomogram's frame to each image's
    columns: dict[str, np.ndarray]  # (t,) for each of PER_TILT
    size: np.ndarray  # (3,) Å, or NaN
    pixel_size: float  # Å, of the series
    problem: str = ""  # why it has no tilts


def lists_in(table: Table, column: str, words: np.ndarray) -> list[np.ndarray]:
    """The numbers of cells such as [0,1,1]."""
    known: dict[str, np.ndarray] = {}
    for row, word in enumerate(words):
        if word not in known:
            try:
                known[word] = np.array(word.strip("[] ").split(","), float)
            except ValueError:
                known[word] = np.array([np.nan])
            if not np.isfinite(known[word]).all() or word[0] + word[-1] != "[]":
                raise InputError(
                    f"{table.path}, line {table.lines[row]}: {column} is {word[:40]!r}. Write numbers such as [0,1,1]."
                )
    return [known[word] for word in words]


def _turns(table: Table) -> np.ndarray:
    """The matrices win, as in RELION."""
    given = table.read(_ANGLES, _MATRIX)
    if all(name in given for name in _MATRIX):
        rows = [lists_in(table, name, given[name]) for name in _MATRIX]
        if {len(row) for each in rows for row in each} == {4}:
            matrices = np.array(rows).swapaxes(0, 1)[..., :3]
            if (
                np.allclose(matrices @ matrices.swapaxes(1, 2), np.eye(3), atol=0.02)
                and np.linalg.det(matrices).min() > 0
            ):
                return Rotation.from_matrix(matrices).as_matrix()
        raise InputError(f"{table.path}: rlnTomoProjX, Y and Z of data_{table.name} are no rotations. Export it again.")
    if missing := [name for name in _ANGLES[:2] if name not in given]:
        raise InputError(f"{table.path}: data_{table.name} lacks {missing[0]}. Give a tilt series that is aligned.")
    angles = np.column_stack([given.get(name, np.zeros(len(table.rows))) for name in _ANGLES])
    return Rotation.from_euler("ZYX", angles, degrees=True).as_matrix()


def _series(name: str, stored: str, tables: list[Table], find: Finder) -> tuple[Table | None, str]:
    """A tomogram's table of tilts, or why there is none."""
    path: Path | None = tables[0].path
    if stored:
        if (path := find(stored)) is None:
            return None, (
                f"The tilt series {stored}, which {tables[0].path} names for {name}, is missing. "
                "Give the folder that the stored paths start from with --data-dir."
            )
        tables = read_star(path)
    own = [each for each in tables if each.name == name and each.rows]
    if stored and not own and len(tables) == 1 and tables[0].rows and not tables[0].name:
        own = tables
    return (own[0], "") if own else (None, f"{path} has no block data_{name} with its tilts. Export it again.")


def read_tomograms(path: Path, wanted: list[str], find: Finder) -> dict[str, Tomogram]:
    """Those of the `wanted` that the file lists."""
    tables = read_star(path)
    listing = next((each for each in tables if "rlnTomoName" in each and "rlnImageName" not in each), None)
    if listing is None or not listing.rows:
        raise InputError(f"{path}: lists no tomograms by rlnTomoName. Name the refinement's tomograms.star.")
    shared = listing.read([*PER_TILT, *_SIZE, "rlnTomoTiltSeriesPixelSize"], ["rlnTomoName", _SERIES_FILE])
    found: dict[str, Tomogram] = {}
    for row in np.flatnonzero(np.isin(shared["rlnTomoName"], wanted)):
        own = {column: values[row] for column, values in shared.items()}
        name, pixel_size = own["rlnTomoName"], own.get("rlnTomoTiltSeriesPixelSize", np.nan)
        if name in found:
            raise InputError(f"{path}, line {listing.lines[row]}: {name} is listed twice. Remove one of them.")
        size = np.array([own.get(axis, np.nan) for axis in _SIZE]) * pixel_size
        table, problem = _series(name, own.get(_SERIES_FILE, ""), tables, find)
        if table is None:
            found[name] = Tomogram(None, np.zeros((0, 3, 3)), {}, size, pixel_size, problem)
            continue
        stated, ones = table.read(list(PER_TILT)), np.ones(len(table.rows))
        columns = {column: stated.get(column, own.get(column, usual) * ones) for column, usual in PER_TILT.items()}
        found[name] = Tomogram(table.path, _turns(table), columns, size, pixel_size)
    return found
