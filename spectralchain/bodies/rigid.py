"""Rigid poses, as matrices (..., 3, 4) that take a point x to pose @ (x, 1)."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from spectralchain.chain.superposition import posed

HOME = np.eye(3, 4)
_COINCIDENT = 1.4  # Å to the nearest bead, which is over 2 where unlike parts overlap
_COMPARED = 200  # beads


def after(second: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The poses that do the first and then the second."""
    both = second[..., :3] @ first
    both[..., 3] += second[..., 3]
    return both


def turns_about(rotations: np.ndarray, pivots: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Poses that turn by rotations (c, 3, 3) about pivots (c, 3), and then shift."""
    offsets = pivots + shifts - (rotations @ pivots[..., None])[..., 0]
    return np.concatenate([rotations, offsets[..., None]], -1)


def coordinates_of(poses: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(c, 12), whose distances are the root-mean-square distances between the posed points (v, 3)."""
    lifted = np.insert(points, 3, 1, 1)
    values, axes = np.linalg.eigh(lifted.T @ lifted / len(points))
    return (poses @ (axes * np.sqrt(values.clip(0)))).reshape(len(poses), 12)


def separations(first: np.ndarray, second: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(len(first), len(second)) Å, root mean square over the points (v, 3)."""
    return cdist(coordinates_of(first, points), coordinates_of(second, points))


def _swept(turns: np.ndarray) -> np.ndarray:
    """(c, 3, 3) the mean rotation on the way to each rotation vector (c, 3)."""
    angle = np.linalg.norm(turns, axis=1).clip(1e-4)[:, None, None]
    cross = np.cross(np.eye(3), turns[:, None])
    return np.eye(3) + (1 - np.cos(angle)) / angle**2 * cross + (angle - np.sin(angle)) / angle**3 * cross @ cross


def along_hinge(start: np.ndarray, end: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """(c, 3, 4) on the screw motion that is at `start` for a fraction of 0 and at `end` for 1."""
    rotation = end[:, :3] @ start[:, :3].T
    turn = Rotation.from_matrix(rotation).as_rotvec()
    speed = np.linalg.solve(_swept(turn[None])[0], end[:, 3] - rotation @ start[:, 3])
    turns = np.outer(fractions, turn)
    shifts = fractions[:, None] * (_swept(turns) @ speed)
    return after(np.concatenate([Rotation.from_rotvec(turns).as_matrix(), shifts[..., None]], 2), start)


def are_twins(points: np.ndarray, poses: np.ndarray, apart: float) -> np.ndarray:
    """(c,) bool: the poses that only exchange the like parts of a symmetric body (v, 3), in a pose nearer home.

    No image can tell twins apart. They lie over `apart` Å from one another, yet their beads coincide.
    """
    tree, some = cKDTree(points), points[:: len(points) // _COMPARED + 1]
    distance, travel = separations(poses, poses, points), separations(poses, HOME[None], points)[:, 0]
    is_twin = np.zeros(len(poses), bool)
    for far, near in np.argwhere((distance > apart) & (travel[:, None] > travel)):
        taken_back = (posed(poses[far], some) - poses[near][:, 3]) @ poses[near][:, :3]
        is_twin[far] |= np.median(tree.query(taken_back, distance_upper_bound=_COINCIDENT)[0]) < _COINCIDENT
    return is_twin
