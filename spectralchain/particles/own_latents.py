"""Latents from the images themselves, for when no upstream program has given any.

Both routes choose a small space of ways in which the molecule might vary, estimate the covariance there from a sample
of the images, and give each particle regularised coordinates along the principal components.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import eigh
from scipy.spatial import cKDTree

from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.curvature import smooth_motions, softest_motions, spring_matrix
from spectralchain.fit.evidence import (
    Channel,
    Evidence,
    centred,
    motion_channels,
    posterior,
    regression,
    wedge_of,
    weigh_images,
    weighted_covariance,
)
from spectralchain.fit.fields import Fields, prior_at, spring_landmarks
from spectralchain.fit.task import Task, assess, shapes_of
from spectralchain.imaging.projection import project
from spectralchain.imaging.scene import Likelihood, Shapes
from spectralchain.progress import progress

_CANDIDATES = 20
_MOST_COMPONENTS = 4
_SAMPLE = 10_000
_VOXELS = 500


@dataclass(frozen=True)
class Space:
    """Ways to vary, as orthonormal rows (q, ...), and how they become channels."""

    likelihood: Likelihood
    vectors: np.ndarray
    channels: Callable[[np.ndarray], list[Channel]]

    def weigh(self, shapes: Shapes, rows: np.ndarray) -> Evidence:
        return weigh_images(self.likelihood, shapes, rows, self.channels(self.vectors)).without_nuisance()


def soft_modes(task: Task, mean: Fields, likelihood: Likelihood) -> tuple[Space, np.ndarray]:
    """The q softest normal modes of the elastic network about the mean structure, without the six rigid ones.

    Also returns their stiffness matrix (q, q).
    """
    points = task.network.positions + mean.moves[0]
    stiffness = prior_at(task, spring_landmarks(task), mean)[0].stiffness
    patches = smooth_motions(points, task.network.segment, beads_per_patch=8)
    springs = spring_matrix(points, task.network.pairs, stiffness)
    # A bead that is too faint to be seen gets little mass, or the softest modes would all be those of such beads.
    seen = np.abs(task.scene.bead_weights.numpy()) / 0.5
    root_mass = np.repeat(seen.clip(0.03, 1), 3)[:, None]
    _, combinations = softest_motions(patches, springs, sparse.diags(root_mass[:, 0] ** 2).tobsr((3, 3)))
    slides = np.broadcast_to(np.eye(3)[:, None], (3, *points.shape))
    rigid = np.linalg.qr(np.concatenate([slides, np.cross(slides, points)]).reshape(6, -1).T * root_mass)[0]
    modes = root_mass * (patches @ combinations[:, : 6 + _CANDIDATES])
    modes, size, _ = np.linalg.svd(modes - rigid @ (rigid.T @ modes), full_matrices=False)
    modes = (modes / root_mass)[:, size > 0.5] * np.sqrt(len(points))
    space = Space(likelihood, modes.T.reshape(-1, *points.shape), lambda fields: motion_channels(likelihood, fields))
    return space, modes.T @ (springs @ modes)


def _voxels(points: np.ndarray) -> tuple[np.ndarray, float]:
    """A grid of about _VOXELS points that covers the molecule with room to move, and its spacing."""
    tree, spacing = cKDTree(points), 4.0
    while True:
        axes = [np.arange(low - 12, high + 12, spacing) for low, high in zip(points.min(0), points.max(0))]
        grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
        grid = grid[tree.query(grid)[0] < 4 + 0.6 * spacing]
        if len(grid) <= _VOXELS:
            return grid, spacing
        spacing *= max(1.03, (len(grid) / _VOXELS) ** 0.3)


def _eigenvolumes(task: Task, mean: Fields, likelihood: Likelihood, rows: np.ndarray) -> Space:
    """The leading principal components of low-resolution volumes, from back-projected residual images.

    The model supplies the mean volume and the extent of the grid, but no idea of how the molecule moves.
    """
    scene, shapes = task.scene, shapes_of(task, mean.moves)
    grid, spacing = _voxels(task.network.positions + mean.moves[0])
    likelihood = likelihood.coarsened(2 * spacing)
    band, voxels = likelihood.band, scene.on_device(grid)
    frequencies, second = scene.on_device(2 * np.pi * band.frequencies), wedge_of(band.indices)
    wedges = scene.on_device(np.stack([~second, second]))

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        observed, transfer = likelihood.whitened(batch)
        model = scene.project(shapes(batch), batch, band) * transfer
        contrast = (model.conj() * observed).real.sum(1) / model.abs().square().sum(1).clamp(min=1e-20)
        residual = ((observed - contrast[:, None] * model) * transfer)[:, None] * wedges
        cameras = scene.on_device(scene.views.cameras[batch])
        phase = frequencies @ (cameras[..., :3] @ voxels.T + cameras[..., 3:])
        first, other = (residual.real @ phase.cos() - residual.imag @ phase.sin()).unbind(1)
        return [first.sum(0), other.sum(0), first.T @ other, first.T @ first + other.T @ other]

    first, other, cross, power = (
        each.double().numpy() for each in scene.images.add_up(work, rows, len(grid) * len(band))
    )
    cross -= np.outer(first, other) / len(rows)
    # The power is nearly all noise, so it stands for the sampling, the CTFs and the noise's colour together.
    ridge = 0.1 * np.trace(power) / len(power) * np.eye(len(power))
    volumes = np.linalg.qr(eigh(cross + cross.T, power + ridge)[1][:, -_CANDIDATES:])[0].T

    def channel(volume: np.ndarray) -> Channel:
        weights = scene.on_device(volume).contiguous()
        return lambda _, batch, __: project(
            voxels.expand(len(batch), -1, -1), weights, scene.on_device(scene.views.cameras[batch]), band
        )

    return Space(likelihood, volumes, lambda vectors: [channel(volume) for volume in vectors])


def _principal(space: Space, evidence: Evidence) -> tuple[Space, np.ndarray]:
    """The space of the leading principal components, and their variances."""
    variances, axes = np.linalg.eigh(weighted_covariance(centred(evidence)))
    # The most negative eigenvalue shows how large a positive one can be by chance.
    count = int(np.clip(np.sum(variances > max(-1.5 * variances[0], variances[-1] / 100)), 1, _MOST_COMPONENTS))
    vectors = np.tensordot(axes[:, ::-1][:, :count].T, space.vectors, 1)
    return replace(space, vectors=vectors), variances[::-1][:count].clip(1e-6)


def estimate_latents(task: Task, mean: Fields, route: str) -> np.ndarray:
    """(n, q) latents for a task whose one eigenvector is the constant, given its fit `mean`."""
    shapes, rows = shapes_of(task, mean.moves), np.flatnonzero(np.isfinite(task.values[:, 0]))
    likelihood = Likelihood(task.scene, assess(task, shapes).calibration)
    rng = np.random.default_rng(task.seed)
    if route == "modes":
        space = soft_modes(task, mean, likelihood)[0]
    else:
        space = _eigenvolumes(task, mean, likelihood, sample_rows(rows, 10 * _SAMPLE, rng))
    sample = sample_rows(rows, _SAMPLE, rng)
    space, variances = _principal(space, space.weigh(shapes, sample))
    centre = regression(space.weigh(shapes, sample), np.ones((len(sample), 1)))[0]
    latents = np.full((len(task.values), len(variances)), np.nan)
    with progress("Placing particles", len(rows), "image") as bar:
        for block in np.array_split(rows, -(-len(rows) // _SAMPLE)):
            latents[block] = posterior(space.weigh(shapes, block).about(-centre), np.diag(variances))[0]
            bar.update(len(block))
    return latents
