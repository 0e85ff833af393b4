"""Beads that imitate their atoms as well as beads of one size can.

At the centres of their groups they do not: a long side chain and a round one get the same ball. A fit would mend that
by moving the beads, and so take a perfect model a quarter of an ångström off.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from spectralchain.runtime.compiled import kernel

_SEEN = 0.4  # the width of the overlap of two points, as a share of the resolution
_HOLD = 0.02  # on each bead's centre and weight, against a lone bead's misfit, so that none changes places with another
_STEPS, _STEP, _MOMENTUM = 30, 0.5, 0.7
_LIGHTEST = 0.1  # of a bead's own atoms, since every residue needs a positive weight


@kernel
def _overlap_gradient(first: np.ndarray, second: np.ndarray, pairs: np.ndarray, variance: float) -> np.ndarray:
    """Of the summed Gaussian overlaps of pairs of points with weights (.., 4), with respect to the first."""
    gradient = np.zeros_like(first)
    for pair in range(len(pairs)):
        a, b = pairs[pair, 0], pairs[pair, 1]
        x, y, z = first[a, 0] - second[b, 0], first[a, 1] - second[b, 1], first[a, 2] - second[b, 2]
        height = second[b, 3] * np.exp(-0.5 * (x * x + y * y + z * z) / variance)
        gradient[a, 3] += height
        for axis, apart in enumerate((x, y, z)):
            gradient[a, axis] -= height * first[a, 3] * apart / variance
    return gradient


def settled(beads: np.ndarray, atoms: np.ndarray, size: float, resolution: float) -> np.ndarray:
    """Beads (p, 4) whose density best matches that of atoms (a, 4). Each is a position and a weight.

    `size` is the variance of a group's atoms along an axis, in Å².
    """
    blur = (_SEEN * resolution) ** 2
    among, across, tree = blur + 2 * size, blur + size, cKDTree(beads[:, :3])

    def pairs_with(points: np.ndarray, variance: float) -> np.ndarray:
        found = tree.sparse_distance_matrix(cKDTree(points[:, :3]), 4 * np.sqrt(variance), output_type="ndarray")
        return np.stack([found["i"], found["j"]], 1)

    own, other = pairs_with(beads, among), pairs_with(atoms, across)
    # One over a lone bead's curvature, times the share of it that its neighbours leave a safe step.
    step = _STEP * np.column_stack([among / beads[:, [3, 3, 3]] ** 2, np.full(len(beads), 0.5)])
    moved, velocity = beads, np.zeros_like(beads)
    for _ in range(_STEPS):
        push, pull = _overlap_gradient(moved, moved, own, among), _overlap_gradient(moved, atoms, other, across)
        gradient = push - pull * (among / across) ** 1.5
        velocity = _MOMENTUM * velocity - step * gradient - _STEP * _HOLD * (moved - beads)
        moved = moved + velocity
        moved[:, 3] = np.maximum(moved[:, 3], _LIGHTEST * beads[:, 3])
    return moved
