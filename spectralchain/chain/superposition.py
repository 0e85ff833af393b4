"""Laying one conformation on another, as a whole and residue by residue.

A pose is a matrix (..., 3, 4) that takes a point x to pose @ (x, 1).
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

_NEIGHBOURS = 24  # residues, within about 10 Å: enough to average out the errors of two models
_ALIKE = 1.5  # Å, by which good models of one domain still differ
_TRIES = 24  # places whose own pose is tried as that of the core


def posed(poses: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(..., v, 3) for points (v, 3)."""
    return points @ poses[..., :3].swapaxes(-1, -2) + poses[..., None, :, 3]


def best_pose(points: np.ndarray, targets: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """What takes points (..., v, 3) nearest to the targets, by least squares with weights (..., v)."""
    weights = np.ones(points.shape[-2]) if weights is None else weights
    shares = (weights / weights.sum(-1, keepdims=True))[..., None]
    start, end = ((shares * each).sum(-2, keepdims=True) for each in (points, targets))
    left, _, right = np.linalg.svd((shares * (targets - end)).swapaxes(-1, -2) @ (points - start))
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    rotation = left @ right
    return np.concatenate([rotation, (end - start @ rotation.swapaxes(-1, -2)).swapaxes(-1, -2)], -1)


def distance_after(pose: np.ndarray, points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """(..., v) Å."""
    return np.linalg.norm(posed(pose, points) - targets, axis=-1)


def _likeness(distances: np.ndarray) -> np.ndarray:
    return 1 / (1 + (distances / _ALIKE) ** 2) ** 2


def core_pose(points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """What brings the most of the points (v, 3) onto their targets, whatever the others do."""
    seeds = points[:: -(-len(points) // _TRIES)]
    near = cKDTree(points).query(seeds, np.arange(min(_NEIGHBOURS, len(points))) + 1)[1]
    poses = np.concatenate([best_pose(points, targets)[None], best_pose(points[near], targets[near])])
    for _ in range(5):
        poses = best_pose(points, targets, _likeness(distance_after(poses, points, targets)))
    return poses[_likeness(distance_after(poses, points, targets)).sum(1).argmax()]


def _guides(trace: np.ndarray, segment: np.ndarray, held: np.ndarray) -> np.ndarray:
    """(m,) the place in `held` of the nearest residue along each one's segment, or else in space."""
    residues = np.arange(len(trace))
    along = cKDTree(np.column_stack([held, len(trace) * segment[held]]))
    nearest = along.query(np.column_stack([residues, len(trace) * segment]))[1]
    return np.where(segment[held[nearest]] == segment, nearest, cKDTree(trace[held]).query(trace)[1])


def residue_poses(trace: np.ndarray, segment: np.ndarray, other: np.ndarray) -> np.ndarray:
    """(m, 3, 4): how each residue and its neighbours go from one trace (m, 3) to another, which has NaN for gaps.

    Differences that are within the errors of two models are left out. A residue in a gap rides on the nearest.
    """
    held = np.flatnonzero(np.isfinite(other[:, 0]))
    start, end = trace[held], other[held]
    apart, near = cKDTree(start).query(start, np.arange(min(_NEIGHBOURS, len(held))) + 1)
    kept = _likeness(np.linalg.norm(end[near] - end[:, None], axis=2) - apart)
    poses = best_pose(start[near], end[near], kept)
    poses = best_pose(start[near], end[near], kept * _likeness(distance_after(poses, start[near], end[near])))
    left = end - posed(poses, start[:, None])[:, 0]
    poses[..., 3] += left * (np.linalg.norm(left, axis=1, keepdims=True) / _ALIKE - 1).clip(0, 1)  # a loop refolds
    return poses[_guides(trace, segment, held)]
