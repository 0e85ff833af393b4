"""Sparse Gauss-Newton matrices of the image loss and of the prior, in the beads' Cartesian coordinates.

The eigenvectors are orthonormal over the particles, so one pair of matrices serves them all.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import eigh
from scipy.spatial import cKDTree

from spectralchain.chain.beads import group_means
from spectralchain.embedding.landmarks import spread_out
from spectralchain.fit.blocks import times
from spectralchain.fit.springs import TETHER, Prior
from spectralchain.imaging.scene import Likelihood
from spectralchain.parallel import Team

_MOST_NEIGHBOURS = 70
_MOST_PATCHES = 96
_SOLVER_STEPS = 10


def _assemble(pairs: np.ndarray, blocks: np.ndarray, diagonal: np.ndarray) -> sparse.bsr_matrix:
    """(3p, 3p) from symmetric blocks (e, 3, 3) at pairs (e, 2) and blocks (p, 3, 3) on the diagonal."""
    own = np.arange(len(diagonal))
    rows, columns = np.concatenate([*pairs.T, own]), np.concatenate([*pairs.T[::-1], own])
    order = np.argsort(rows * len(own) + columns)
    data = np.concatenate([blocks, blocks, diagonal], dtype=np.float32)[order]
    starts = np.searchsorted(rows[order], np.arange(len(own) + 1))
    return sparse.bsr_matrix((data, columns[order], starts), (3 * len(own),) * 2)


def spring_matrix(
    points: np.ndarray, pairs: np.ndarray, stiffness: np.ndarray, tether: float | np.ndarray = TETHER
) -> sparse.bsr_matrix:
    along = points[pairs[:, 0]] - points[pairs[:, 1]]
    along /= np.linalg.norm(along, axis=1, keepdims=True).clip(1e-3)
    blocks = stiffness[:, None, None] * along[:, :, None] * along[:, None]
    ends = sparse.csr_matrix(
        (np.ones(pairs.size), (pairs.ravel(), np.arange(pairs.size) // 2)), (len(points), len(pairs))
    )
    return _assemble(
        pairs, -blocks, (ends @ blocks.reshape(-1, 9)).reshape(-1, 3, 3) + np.multiply.outer(tether, np.eye(3))
    )


def bead_curvature(likelihood: Likelihood) -> tuple[float, float]:
    """One image's curvature for a lone bead of unit weight, and the distance (Å) over which beads interfere."""
    square = (2 * np.pi) ** 2 * (likelihood.band.frequencies**2).sum(1)
    power = likelihood.calibration.strength[likelihood.band.shell] * square + 1e-20
    return 2 / 3 * power.sum(), np.sqrt(5 * power.sum() / (power @ square))


def image_matrix(points: np.ndarray, likelihood: Likelihood) -> sparse.bsr_matrix:
    """For one image, averaged over viewing directions, with the filter taken as a Gaussian of the same moments."""
    height, width = bead_curvature(likelihood)
    tree, weights = cKDTree(points), likelihood.scene.bead_weights.numpy() * np.sqrt(likelihood.scene.shares)
    if len(points) > _MOST_NEIGHBOURS:
        crowded = np.median(tree.query(points[:: len(points) // 200 + 1], [_MOST_NEIGHBOURS])[0])
        width = min(width, crowded / 4)
    pairs = tree.query_pairs(4 * width, output_type="ndarray")
    apart = (points[pairs[:, 0]] - points[pairs[:, 1]]) / width
    overlap = height * weights[pairs].prod(1) * np.exp(-0.5 * (apart**2).sum(1))
    blocks = overlap[:, None, None] * (np.eye(3) - apart[:, :, None] * apart[:, None])
    # The extra on the diagonal outweighs the tails that were cut off, so the matrix stays positive.
    own, seen = 1.02 * height * weights[:, None, None] ** 2 * np.eye(3), likelihood.scene.views.visibility
    return _assemble(pairs, np.einsum("ij,ejk,kl->eil", seen, blocks, seen, optimize=True), own @ seen @ seen)


def smooth_motions(points: np.ndarray, segment: np.ndarray, beads_per_patch: int = 20) -> sparse.bsr_matrix:
    """(3p, 6c): the rigid motions of c overlapping patches, which between them hold a molecule's soft motions."""
    # Giving each bead its segment's centre as further coordinates keeps patches from straddling two chains.
    places = np.concatenate([points, group_means(points, segment)[segment]], 1)
    seeds, nearest = spread_out(
        places, int(np.clip(len(points) // beads_per_patch, 1, _MOST_PATCHES)), np.random.default_rng(0)
    )
    for _ in range(4):
        sizes = np.bincount(nearest, minlength=len(seeds))
        middles = (np.stack([np.bincount(nearest, axis, len(seeds)) for axis in places.T], 1) / sizes.clip(1)[:, None])[
            sizes > 0
        ]
        distance, patches = cKDTree(middles).query(places, list(range(1, min(4, len(middles)) + 1)))
        nearest = patches[:, 0]
    share = np.exp((distance[:, :1] ** 2 - distance**2) / (np.mean(distance[:, 0] ** 2) + 1e-6))
    share /= share.sum(1, keepdims=True)
    arms = (points[:, None] - middles[patches, :3]) / 10
    slides = np.broadcast_to(np.eye(3), (*patches.shape, 3, 3))
    blocks = share[..., None, None] * np.concatenate([slides, np.cross(np.eye(3), arms[..., None, :])], -2).swapaxes(
        -1, -2
    )
    starts = np.arange(len(points) + 1) * patches.shape[1]
    shape = (3 * len(points), 6 * len(middles))
    return sparse.bsr_matrix((blocks.reshape(-1, 3, 6).astype(np.float32), patches.ravel(), starts), shape)


def softest_motions(
    patches: sparse.bsr_matrix, springs: sparse.bsr_matrix, measure: sparse.bsr_matrix
) -> tuple[np.ndarray, np.ndarray]:
    """Stiffnesses, ascending, and combinations of the patches' motions that are orthonormal under `measure`."""
    stiffness, mass = ((patches.T @ (matrix @ patches)).toarray().astype(float) for matrix in (springs, measure))
    scale, ridge = np.trace(stiffness) / np.trace(mass), 1e-5 * np.trace(mass) / len(mass) * np.eye(len(mass))
    values, vectors = eigh(stiffness + scale * ridge, mass + ridge)  # the ridge is for patches that are not independent
    return values.clip(0), vectors


@dataclass(frozen=True)
class Curvature:
    """Along axis k of the strengths, the objective's Hessian is about images + strengths[k] * springs, each (3p, 3p).

    In the mean, which is axis 0 if there are fillers, the fillers are held still and their ties do not act.
    """

    images: sparse.bsr_matrix
    springs: sparse.bsr_matrix
    ties: sparse.bsr_matrix | None  # those among the springs
    modelled: int
    diagonals: torch.Tensor  # (2, 3p, 1)
    patches: tuple[sparse.bsr_matrix, sparse.bsr_matrix]  # the smooth motions and their transpose
    soft_stiffness: torch.Tensor  # (6c, 1)
    soft_motions: torch.Tensor  # (6c, 6c)
    team: Team

    @classmethod
    def of(cls, images: sparse.bsr_matrix, points: np.ndarray, prior: Prior) -> Curvature:
        """With the beads at `points` (p, 3)."""
        network, stiffness = prior.network, prior.stiffness
        springs, patches = (
            spring_matrix(points, network.pairs, stiffness, prior.tether),
            smooth_motions(points, network.segment),
        )
        ties = None
        if network.ties.any():
            ties = spring_matrix(points, network.pairs[network.ties], stiffness[network.ties], 0.0)
        diagonals = torch.from_numpy(np.stack([images.diagonal(), springs.diagonal()]))[..., None]
        soft, motions = (torch.from_numpy(each).float() for each in softest_motions(patches, springs, images))
        both_ways = patches.tobsr((3, 3)), patches.T.tobsr((3, 3))
        return cls(images, springs, ties, network.modelled, diagonals, both_ways, soft[:, None], motions, prior.team)

    def _held(self, vectors: torch.Tensor) -> torch.Tensor:
        vectors[3 * self.modelled :, 0] = 0
        return vectors

    def solve(self, targets: torch.Tensor, strengths: np.ndarray, steps: int = _SOLVER_STEPS) -> torch.Tensor:
        """Approximate solutions (3p, K) by conjugate gradients, all columns at once.

        The diagonal deals with local detail. The soft motions, which it would take hundreds of steps to find, are
        solved exactly.
        """
        strength = torch.from_numpy(strengths).float()
        inverse = 1 / (self.diagonals[0] + strength * self.diagonals[1])
        soft_inverse = 1 / (1 + strength * self.soft_stiffness)

        def smooth(residual: torch.Tensor) -> torch.Tensor:
            soft = self.soft_motions @ (
                soft_inverse * (self.soft_motions.T @ times(self.patches[1], residual, self.team))
            )
            return self._held(times(self.patches[0], soft, self.team).addcmul_(residual, inverse))

        solution, residual = torch.zeros_like(targets), self._held(targets.clone())
        direction = smooth(residual)
        size = (residual * direction).sum(0)
        for _ in range(steps):
            product = times(self.images, direction, self.team).addcmul_(
                times(self.springs, direction, self.team), strength
            )
            if self.ties is not None:
                product[:, :1] -= strength[0] * times(self.ties, direction[:, :1], self.team)
                self._held(product)
            step = size / (direction * product).sum(0).clamp_(min=1e-30)
            solution.addcmul_(direction, step)
            residual.addcmul_(product, step, value=-1)
            smoothed = smooth(residual)
            size, previous = (residual * smoothed).sum(0), size
            direction = smoothed.addcmul_(direction, size / previous.clamp_(min=1e-30))
        return solution

    def measured_counts(self, strengths: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """(K,) how many numbers the images determine for each eigenvector, and how many they determine well.

        These are the traces of the resolution matrix and of its square.
        """
        # One probe for all, so that axes of equal strength get equal counts, however rounding has turned them.
        probe = torch.from_numpy(rng.choice([-1.0, 1.0], (self.images.shape[0], 1))).float()
        probes = self._held(probe.repeat(1, len(strengths)))
        once = self.solve(times(self.images, probes, self.team), strengths)
        measured = (probes * once).sum(0).numpy().clip(1.0)
        return measured, (probes * self.solve(times(self.images, once, self.team), strengths)).sum(0).numpy().clip(
            0, measured
        )
