"""The smooth part of a model's error, which the springs need not resist.

The springs expect a model to be off in rigid pieces. One that is stretched or sheared throughout, as by an uneven
magnification or by morphing into another map, they would mend in pieces too, and leave half of the error.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from spectralchain.embedding.landmarks import spread_out
from spectralchain.fit.fields import Fields
from spectralchain.fit.springs import REACH, Network

_BEADS_PER_CENTRE, _CENTRES = 20, (20, 500)  # about one to a cube of the springs' reach, as far as that stays quick
_ROUGHNESS = 3.0  # the variance of a bead's own move over the smooth field's, as the beads of a residue move alike


def _smoothed(points: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """(p, 3): the mean of a Gaussian process over the springs' reach, given the moves (p, 3) of points (p, 3)."""
    count = int(np.clip(len(points) // _BEADS_PER_CENTRE, *_CENTRES))
    centres = points[spread_out(points, count, np.random.default_rng(0))[0]]
    among, across = (np.exp(-cdist(each, centres, "sqeuclidean") / (2 * REACH**2)) for each in (centres, points))
    normal = across.T @ across + _ROUGHNESS * among + 1e-6 * np.eye(len(centres))
    return (across @ np.linalg.solve(normal, across.T @ moves)).astype(np.float32)


def warped(fields: Fields, network: Network) -> Fields:
    """With the springs slack in the smooth part of what the fit has added to the mean."""
    warp = fields.warp if len(fields.warp) else np.zeros(network.reference.shape, np.float32)
    strained = (fields.moves[0] - fields.docked[0])[: network.modelled] - warp
    return replace(fields, warp=warp + _smoothed(network.reference, strained))
