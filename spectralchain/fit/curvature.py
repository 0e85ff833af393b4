"""Sparse Gauss-Newton matrices of the image loss and of the prior, in the beads' Cartesian coordinates.

The eigenvectors are orthonormal over the particles, so one pair of matrices serves them all.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.spatial import cKDTree

from spectralchain.chain.beads import group_means
from spectralchain.embedding.landmarks import spread_out
from spectralchain.fit.blocks import assemble, blocks_of, own_blocks, sandwich, times
from spectralchain.fit.packed import packed
from spectralchain.fit.solver import System, conjugate_gradients
from spectralchain.fit.springs import TETHER, Prior
from spectralchain.imaging.scene import Likelihood
from spectralchain.runtime.compiled import LANES, kernel, padded
from spectralchain.runtime.parallel import Team

_MOST_NEIGHBOURS = 70
_MOST_PATCHES = 96
_SOLVER_STEPS = 4  # on a spike and on β-galactosidase, they gain nine tenths of what sixty do
_BEADS_TO_SHARE = 1000  # fewer are done before a second thread has woken


@kernel
def _spring_blocks(
    points: np.ndarray, shares: np.ndarray, pairs: np.ndarray, stiffness: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Averaged over shapes (p, 3, s) with these shares (s,)."""
    blocks, diagonal = np.zeros((len(pairs), 3, 3), np.float32), np.zeros((len(points), 3, 3))
    along, sizes = np.empty(points.shape[1:], np.float32), np.empty(len(shares), np.float32)
    for pair in range(len(pairs)):
        first, second = pairs[pair, 0], pairs[pair, 1]
        for axis in range(3):
            for shape in range(len(shares)):
                along[axis, shape] = points[first, axis, shape] - points[second, axis, shape]
        for shape in range(len(shares)):
            square = along[0, shape] ** 2 + along[1, shape] ** 2 + along[2, shape] ** 2
            sizes[shape] = shares[shape] * stiffness[pair] / max(square, np.float32(1e-6))
        for i in range(3):
            for j in range(i + 1):
                total = np.float32(0)
                for shape in range(len(shares)):
                    total += sizes[shape] * along[i, shape] * along[j, shape]
                blocks[pair, i, j] = blocks[pair, j, i] = -total
        for i in range(3):
            for j in range(3):
                diagonal[first, i, j] -= blocks[pair, i, j]
                diagonal[second, i, j] -= blocks[pair, i, j]
    return blocks, diagonal


@kernel
def _overlap_blocks(places: np.ndarray, pairs: np.ndarray, weights: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """For Gaussians of unit width at places (p, 3), whose shifts are seen through a symmetric matrix."""
    blocks, square, shown = np.empty((len(pairs), 3, 3), np.float32), np.zeros((3, 3)), np.empty(3)
    for i, j, k in np.ndindex(3, 3, 3):
        square[i, j] += seen[i, k] * seen[k, j]
    for pair in range(len(pairs)):
        a, b = pairs[pair, 0], pairs[pair, 1]
        x, y, z = places[a, 0] - places[b, 0], places[a, 1] - places[b, 1], places[a, 2] - places[b, 2]
        overlap = weights[a] * weights[b] * np.exp(-0.5 * (x * x + y * y + z * z))
        for i in range(3):
            shown[i] = seen[i, 0] * x + seen[i, 1] * y + seen[i, 2] * z
        for i in range(3):
            for j in range(3):
                blocks[pair, i, j] = overlap * (square[i, j] - shown[i] * shown[j])
    return blocks


def spring_matrix(
    points: np.ndarray,
    pairs: np.ndarray,
    stiffness: np.ndarray,
    tether: float | np.ndarray = TETHER,
    shares: np.ndarray | None = None,
) -> sparse.bsr_matrix:
    """At points (p, 3), or on average over shapes (p, 3, s) with `shares` (s,)."""
    shapes, shares = (points[..., None], np.ones(1)) if shares is None else (points, shares)
    blocks, diagonal = _spring_blocks(
        np.ascontiguousarray(shapes, np.float32), np.float32(shares), pairs, stiffness.astype(np.float32)
    )
    return assemble(pairs, blocks, diagonal + np.multiply.outer(tether, np.eye(3)))


def bead_curvature(likelihood: Likelihood) -> tuple[float, float]:
    """One image's curvature for a lone bead of unit weight, and the distance (Å) over which beads interfere."""
    square = (2 * np.pi) ** 2 * likelihood.band.squares
    power = likelihood.calibration.strength[likelihood.band.shell] * square + 1e-20
    return 2 / 3 * power.sum(), np.sqrt(5 * power.sum() / (power @ square))


def image_matrix(points: np.ndarray, likelihood: Likelihood, images: float = 1) -> sparse.bsr_matrix:
    """For so many images, averaged over viewing directions, with the filter taken as a Gaussian of the same moments."""
    height, width = bead_curvature(likelihood)
    tree, weights = cKDTree(points), likelihood.scene.bead_weights.numpy() * np.sqrt(likelihood.scene.shares)
    if len(points) > _MOST_NEIGHBOURS:
        crowded = np.median(tree.query(points[:: len(points) // 200 + 1], [_MOST_NEIGHBOURS])[0])
        width = min(width, crowded / 4)
    pairs = tree.query_pairs(4 * width, output_type="ndarray")
    weights, seen = weights.astype(float) * np.sqrt(height * images), likelihood.scene.views.visibility.astype(float)
    blocks = _overlap_blocks(points.astype(float) / width, pairs, weights, seen)
    # The extra on the diagonal outweighs the tails that were cut off, so the matrix stays positive.
    return assemble(pairs, blocks, 1.02 * weights[:, None, None] ** 2 * (seen @ seen))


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


def softest_motions(stiffness: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Stiffnesses, ascending, and combinations of the patches' motions that are orthonormal under the mass."""
    scale, ridge = np.trace(stiffness) / np.trace(mass), 1e-5 * np.trace(mass) / len(mass) * np.eye(len(mass))
    values, vectors = eigh(stiffness + scale * ridge, mass + ridge)  # the ridge is for patches that are not independent
    return values.clip(0), vectors


@dataclass(frozen=True)
class Curvature:
    """Along axis k of the strengths, the objective's Hessian is about images + strengths[k] * springs, each (3p, 3p).

    In the mean, which is axis 0 if there are fillers, the fillers are held still and their ties do not act.
    """

    images: sparse.bsr_matrix
    system: System
    modelled: int
    team: Team

    @classmethod
    def of(
        cls, likelihood: Likelihood, image_count: float, points: np.ndarray, prior: Prior, shapes: np.ndarray
    ) -> Curvature:
        """With the beads at `points` (p, 3). The springs are averaged over the landmarks' `shapes` (p, 3, landmarks).

        A step that strains no spring of one shape would strain those of a domain that has turned in another.
        """
        network, stiffness, shares = prior.network, prior.stiffness, prior.landmarks.weights
        team = prior.team if len(points) > _BEADS_TO_SHARE else Team()
        images, (springs, patches) = team.together(
            lambda: image_matrix(points, likelihood, image_count),
            lambda: (
                spring_matrix(shapes, network.pairs, stiffness, prior.tether, shares),
                smooth_motions(points, network.segment),
            ),
        )
        ties = spring_matrix(shapes, network.pairs[network.ties], stiffness[network.ties], 0.0, shares)
        coarse = team.map(partial(sandwich, patches), (springs, images))
        soft, motions = softest_motions(*coarse)
        system = System(
            packed(blocks_of(images)),
            blocks_of(springs),
            blocks_of(ties),
            blocks_of(patches.tobsr((3, 3))),
            blocks_of(patches.T.tobsr((3, 3))),
            np.stack([own_blocks(images), own_blocks(springs)]),
            np.pad(soft, (0, -len(soft) % LANES)).astype(np.float32),
            padded(motions),
            padded(motions.T),
        )
        return cls(images, system, network.modelled, team)

    def solve(self, targets: np.ndarray, strengths: np.ndarray, steps: int = _SOLVER_STEPS) -> np.ndarray:
        """Approximate solutions for targets (3p, K), or for several such side by side."""
        count = targets.shape[1]
        strengths, is_mean = np.resize(strengths, count), np.arange(count) % len(strengths) == 0
        return conjugate_gradients(self.system, targets, strengths, is_mean, 3 * self.modelled, steps, self.team)

    def measured_counts(self, strengths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(p, K) how many of each bead's numbers the images determine, roughly: the resolution matrix's diagonal."""
        # One probe for all, so that axes of equal strength get equal counts, however rounding has turned them.
        probes = np.repeat(rng.choice([-1.0, 1.0], (self.images.shape[0], 1)), len(strengths), 1)
        probes[3 * self.modelled :, 0] = 0
        resolved = probes * self.solve(times(self.images, probes, self.team), strengths)
        return resolved.reshape(-1, 3, len(strengths)).sum(1)
