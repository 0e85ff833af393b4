"""The deformation of space that takes the mean structure to each particle's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from spectralchain.chain.tracks import affine_weights

_NEAREST = 24  # nodes: enough that they seldom lie in one plane
_SOFTENING = 2.0  # Å: within a bead's own size, nearer counts no more
_FLATTEST = 0.05  # Å², the spread of nodes below which a direction is not extrapolated


@dataclass(frozen=True)
class Warp:
    """v nodes, which are the fit's beads or the residues."""

    nodes: np.ndarray  # (v, 3) Å from the map's centre, in the mean structure
    weights: np.ndarray  # (v,) with a residue as 1
    moves: np.ndarray  # (K, v, 3): a particle's eigenvector values times these are its displacements

    def at(self, points: np.ndarray) -> np.ndarray:
        """(K, 3, c) the moves of points (c, 3). Each follows the nodes around it, exactly so if they move rigidly."""
        distance, near = cKDTree(self.nodes).query(points, list(range(1, min(_NEAREST, len(self.nodes)) + 1)))
        trust = self.weights[near] / (distance**2 + _SOFTENING**2) ** 2
        weights = affine_weights(self.nodes, points, near, trust, _FLATTEST)
        return np.array([(weights @ field).T for field in self.moves], np.float32)
