"""The smooth part of a model's error, which the springs need not resist.

The springs expect a model to be off in rigid pieces. One that is stretched or sheared throughout, as by an uneven
magnification or by morphing into another map, they would mend in pieces too, and leave half of the error. So the mean
structure may also hold a warp: a Gaussian process over the springs' reach.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from spectralchain.embedding.landmarks import spread_out
from spectralchain.fit.springs import REACH

_BEADS_PER_CENTRE, _CENTRES = 10, (20, 500)  # about two to a cube of the springs' reach, as far as that stays quick
_VARIANCE = 0.5  # Å² along each axis. The images measure the broad fields so well that larger warps are mended too.
_ROUGHNESS = 3.0  # the variance of a bead's own move over the smooth field's, as the beads of a residue move alike
_NEGLIGIBLE = 1e-4  # of the broadest field's variance


def _principal_fields(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal fields (p, c) and their variances (c,), for a process of unit variance at the points (p, 3)."""
    count = int(np.clip(len(points) // _BEADS_PER_CENTRE, *_CENTRES))
    centres = points[spread_out(points, count, np.random.default_rng(0))[0]]
    among, across = (np.exp(-cdist(each, centres, "sqeuclidean") / (2 * REACH**2)) for each in (centres, points))
    sizes, axes = np.linalg.eigh(among)
    root = across @ (axes / np.sqrt(sizes.clip(1e-6)))
    variances, axes = np.linalg.eigh(root.T @ root)
    kept = variances > _NEGLIGIBLE * variances[-1]
    fields = root @ (axes[:, kept] / np.sqrt(variances[kept]))
    return fields.astype(np.float32), variances[kept].astype(np.float32)


def smoothed(points: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """(p, 3) the warp that is likeliest to lie in the moves (p, 3) of points (p, 3)."""
    fields, variances = _principal_fields(points)
    return fields @ (fields.T @ moves * (variances / (variances + _ROUGHNESS))[:, None])


@dataclass(frozen=True)
class WarpPrior:
    """For a warp (p, 3) of the model's beads, in c fields for each axis."""

    fields: np.ndarray  # (p, c) orthonormal
    variances: np.ndarray  # (c,) Å² of their amounts
    information: float  # per Å², that the images give on the amount of any of them

    @classmethod
    def of(cls, points: np.ndarray, images: sparse.bsr_matrix) -> WarpPrior:
        """For beads (p, 3). `images` is the images' curvature, which may cover fillers too."""
        fields, variances = _principal_fields(points)
        shift = np.zeros(images.shape[0], np.float32)
        shift[: points.size] = 1
        return cls(fields, _VARIANCE * variances, float(shift @ (images @ shift)) / points.size)

    @property
    def errors(self) -> np.ndarray:
        """(p, c) Å, whose squares add up to each bead's posterior variance over the three axes."""
        return self.fields * np.sqrt(3 / (self.information + 1 / self.variances))

    def energy_and_forces(self, warp: np.ndarray) -> tuple[float, np.ndarray]:
        amounts = self.fields.T @ warp
        pulls = amounts / self.variances[:, None]
        return 0.5 * float(np.vdot(pulls, amounts)), self.fields @ pulls

    def solve(self, forces: np.ndarray) -> np.ndarray:
        """(p, 3) the Newton step for forces (p, 3)."""
        return self.fields @ (self.fields.T @ forces / (self.information + 1 / self.variances[:, None]))
