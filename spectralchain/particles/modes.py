"""The soft modes of the elastic network: the ways in which a molecule of this shape is most likely to move."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from spectralchain.fit.blocks import sandwich
from spectralchain.fit.curvature import smooth_motions, softest_motions, spring_matrix
from spectralchain.fit.fields import Fields, central_shape, prior_at, spring_landmarks
from spectralchain.fit.motions import rigid_motions
from spectralchain.fit.task import Task


def elastic_model(task: Task, fields: Fields) -> tuple[np.ndarray, sparse.bsr_matrix]:
    """The fit's central shape (p, 3), and the stiffness (3p, 3p) of its springs there."""
    prior = prior_at(task, spring_landmarks(task), fields)[0]
    points = central_shape(prior, fields.moves)
    return points, spring_matrix(points, task.network.pairs, prior.stiffness)


def soft_modes(
    task: Task, points: np.ndarray, springs: sparse.bsr_matrix, count: int = 20
) -> tuple[np.ndarray, np.ndarray]:
    """The q softest modes (q, p, 3) of an elastic model, without the six rigid ones, and their stiffness (q, q)."""
    patches = smooth_motions(points, task.network.segment, beads_per_patch=8)
    # A bead that is too faint to be seen gets little mass, or the softest modes would all be those of such beads.
    seen = np.abs(task.scene.bead_weights.numpy()) / 0.5
    root_mass = np.repeat(seen.clip(0.03, 1), 3)[:, None]
    mass = sparse.diags(root_mass[:, 0] ** 2).tobsr((3, 3))
    _, combinations = softest_motions(sandwich(patches, springs), sandwich(patches, mass))
    rigid = np.linalg.qr(rigid_motions(points).T * root_mass)[0]
    modes = root_mass * (patches @ combinations[:, : 6 + count])
    modes, size, _ = np.linalg.svd(modes - rigid @ (rigid.T @ modes), full_matrices=False)
    modes = (modes / root_mass)[:, size > 0.5] * np.sqrt(len(points))
    return modes.T.reshape(-1, *points.shape), modes.T @ (springs @ modes)
