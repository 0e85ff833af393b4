"""What a paper quotes: bodies with their hinges, and distances and angles between residues."""

from __future__ import annotations

import logging
import re
from dataclasses import dataclass

import numpy as np

from spectralchain.analysis.bodies import CENTRAL, find_bodies, turning_of
from spectralchain.chain.flexibility import overshooting, residues_of
from spectralchain.chain.stretches import named
from spectralchain.errors import InputError
from spectralchain.records import Reference
from spectralchain.store.measurements import Body, Quantity
from spectralchain.store.results import Contents, FitResult

log = logging.getLogger(__name__)
_MOST_PAIRED = 6  # bodies, of which each two get the distance between their centres
_PIVOT_REACH = 3.0  # of the body's radius: about an axis further off than this, it slides rather than turns


@dataclass(frozen=True)
class Gauge:
    """The distance between the centres of two sets of residues, or the angle at the middle one of three."""

    name: str
    points: np.ndarray  # (2 or 3, m) bool

    def read(self, traces: np.ndarray) -> np.ndarray:
        """(batch,) Å or degrees, for traces (batch, m, 3)."""
        centres = np.stack([traces[:, each].mean(1, dtype=float) for each in self.points])
        first, second = centres[0] - centres[1], centres[-1] - centres[1]
        if len(centres) == 2:
            return np.linalg.norm(first, axis=1)
        return np.degrees(np.arctan2(np.linalg.norm(np.cross(first, second), axis=1), np.sum(first * second, 1)))

    @property
    def unit(self) -> str:
        return "Å" if len(self.points) == 2 else "°"


def gauges_of(reference: Reference, text: str, option: str, count: int) -> list[Gauge]:
    """From a text such as "A:55 to A:169; A:30-59 to A:122-159,A:170", each of `count` points."""
    gauges = []
    for item in filter(str.strip, text.split(";")):
        ends = [end.strip() for end in re.split(r"\s+to\s+", item.strip(), flags=re.IGNORECASE)]
        points = np.array([residues_of(reference, end, option) for end in ends]) if len(ends) == count else None
        if points is None or len(np.unique(points, axis=0)) < count or not points.any(1).all():
            example = " to ".join(
                reference.label(residue) for residue in np.linspace(0, len(reference.trace) - 1, count, dtype=int)
            )
            raise InputError(
                f"{option} {item.strip()!r} does not name {count} different residues or ranges. "
                f'Write it like "{example}", with ";" between several.'
            )
        for wide in overshooting(reference, ",".join(ends)):
            held = ", ".join(named(reference, residues_of(reference, wide, option)))
            log.warning("%s %s: of that range the model has only %s, which is what is measured.", option, wide, held)
        gauges.append(Gauge(" to ".join(ends), points))
    return gauges


def held_rows(contents: Contents, residues: np.ndarray) -> np.ndarray:
    """(n,) bool: whether a particle holds each part that has a good share of some residues (m,) bool."""
    counts = np.bincount(contents.part[residues], minlength=1 + contents.occupancy.shape[1])
    return (contents.occupancy[:, counts[1:] > counts.sum() / 4] >= 0.5).all(1)


def _hinge(reference: Reference, bodies: np.ndarray, number: int) -> list[str]:
    """The body's own residues at which its chain goes on into another."""
    own, joined = bodies == number, (np.diff(reference.segment) == 0) & (bodies[1:] > 0) & (bodies[:-1] > 0)
    borders = np.flatnonzero(joined & (own[1:] != own[:-1]))
    return [reference.label(residue) for residue in borders + own[borders + 1]]


def measure_bodies(
    result: FitResult, contents: Contents, reference: Reference, mean: np.ndarray
) -> tuple[np.ndarray, list[Body], list[Quantity]]:
    """Each residue's body (m,), the bodies, and the angle of each but the base. `mean` (m, 3) is the mean structure."""
    labels, angles = find_bodies(result, ~contents.vacant), []
    bodies = [Body(1, named(reference, labels == 1), int(np.sum(labels == 1)))]
    for number in range(2, labels.max() + 1):
        own, rows = labels == number, result.sound_rows
        held = rows[(held_rows(contents, own) & held_rows(contents, labels == 1))[rows]]
        turning = turning_of(result, mean, own, labels == 1, held if len(held) > 3 else rows)
        radius = float(np.sqrt(mean[own].var(0).sum()))
        turned = float(np.ptp(np.nanquantile(turning.angles, CENTRAL)))
        from_axis = np.linalg.norm(np.cross(mean - turning.pivot, turning.axis), axis=1)
        bodies.append(
            Body(
                number,
                named(reference, own),
                int(own.sum()),
                _hinge(reference, labels, number),
                round(turned, 1),
                round(turning.travel, 1),
                turning.axis.round(4).tolist(),
                turning.pivot.round(2).tolist(),
                round(turning.share, 2),
                reference.label(int(from_axis.argmin())),
                bool(turning.travel > _PIVOT_REACH * radius * np.radians(turned)),
            )
        )
        angles.append(Quantity(f"Body {number} angle", "°", turning.angles))
    return labels, bodies, angles


def body_distances(result: FitResult, contents: Contents, labels: np.ndarray) -> list[Quantity]:
    quantities, is_sound = [], np.isin(np.arange(len(result.values)), result.sound_rows)
    for second in range(2, min(labels.max(), _MOST_PAIRED) + 1):
        for first in range(1, second):
            apart = result.preview[:, labels == first].mean(1) - result.preview[:, labels == second].mean(1)
            held = is_sound & held_rows(contents, labels == first) & held_rows(contents, labels == second)
            distances = np.where(held, np.linalg.norm(result.values @ apart, axis=1), np.nan)
            quantities.append(Quantity(f"Body {first} to body {second}", "Å", distances))
    return quantities
