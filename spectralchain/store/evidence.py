"""What `maps` found, as it is kept in evidence.json."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spectralchain.store.files import read_json
from spectralchain.store.folder import finished

EVIDENCE = "evidence.json"
SIGNAL = 0.143  # the usual threshold for the correlation of two half maps


@dataclass(frozen=True)
class Curve:
    """The Fourier shell correlation of two half maps, without and with the correction."""

    before: list[float]
    after: list[float]


@dataclass(frozen=True)
class Gain:
    """The mean correlations from one resolution to another, in Å, and the standard error of their difference."""

    coarsest: float
    finest: float
    before: float
    after: float
    error: float

    @property
    def significance(self) -> float:
        return (self.after - self.before) / self.error


@dataclass(frozen=True)
class Matches:
    """From one resolution to another, in Å: each state's map (rows) against each state's model (columns)."""

    coarsest: float
    finest: float
    correlations: list[list[float]]
    significance: float  # standard errors by which the maps prefer their own models to the average one

    @property
    def own_best(self) -> int:
        return int(np.sum(np.argmax(self.correlations, 1) == np.arange(len(self.correlations))))


@dataclass(frozen=True)
class Evidence:
    fit: str  # the digest of the fit stage
    particles: int
    fitted_resolution: float  # Å: coarser detail had a say in the motion and the poses
    resolution: list[float]  # Å, of each shell
    overall: Curve
    moving: Curve | None  # around the quarter of the residues that move most
    gain: Gain | None  # there, in the detail that the fit never saw
    states: list[int]  # how many particles each has
    fitted_matches: Matches | None
    unseen_matches: Matches | None

    def resolution_of(self, correlations: list[float]) -> float:
        """Å, where a curve first falls below the threshold. The first shells hold too few numbers to count."""
        frequency, values = 1 / np.array(self.resolution), np.array(correlations)
        below = np.flatnonzero((values < SIGNAL) & (np.arange(len(values)) > 1))
        if not len(below):
            return self.resolution[-1]
        pair = [below[0], below[0] - 1]
        return float(1 / np.interp(SIGNAL, values[pair], frequency[pair]))


def read_evidence(path: Path) -> Evidence:
    kinds = {"overall": Curve, "moving": Curve, "gain": Gain, "fitted_matches": Matches, "unseen_matches": Matches}
    content = read_json(path)
    content.pop("sentence", None)
    return Evidence(**{**content, **{name: kind(**content[name]) for name, kind in kinds.items() if content[name]}})


def evidence_of(run: Path) -> Evidence | None:
    """The copy that `maps` left with the run's results, if it is of the present fit."""
    path = run / "results" / EVIDENCE
    evidence = read_evidence(path) if path.is_file() else None
    return evidence if evidence and evidence.fit == finished(run, "fit").description["digest"] else None
