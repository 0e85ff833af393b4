"""A start for local changes: a stretch of chain that swings about its two ends, as a loop does when it flips.

A loop that has moved further than its own width feels no pull, and is too small for the coarse model. But its density
comes and goes with the latents, and so does that of its other place. So each such stretch is tried at every angle.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage, sparse
from scipy.spatial.distance import cdist

from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.task import Task, calibrated, shapes_of
from spectralchain.imaging.scene import Likelihood

_RESOLUTION = 8.0  # Å, at which a loop that is nearly right still counts
_IMAGES, _SITES = 4000, 4
_LENGTHS = range(4, 25)  # residues: shorter stretches need no search, and longer ones are domains
_ANGLES = np.radians([each for each in range(-165, 181, 15) if abs(each) > 15])
_REACH, _SPACING = 20.0, 2.5  # Å, of the lattice around a site
_FAR = 4.0  # Å: a bead that moves less is within the reach of the fit
_FINALISTS = 200
_LEAST_SHARE = 0.15  # the standard deviation of the share of the particles that have swung, over the latents
# Density that only vanishes is disorder, and density that only appears is a ligand. The lesser of the two amounts is
# under a tenth of the greater there, and nearly equal to it in a swing.
_BALANCE = 0.4
_LEAST_GAIN = 50.0  # nats; noise reaches about 25, in 16 eigenvectors and thousands of tries


@dataclass(frozen=True)
class _Swing:
    ends: np.ndarray  # (2,) the beads that the axis goes through
    members: np.ndarray  # beads
    angle: float

    def of(self, shapes: np.ndarray) -> np.ndarray:
        """The members' new places (..., members, 3) in shapes (..., p, 3)."""
        return _swung(shapes, self.ends[:, None], self.members, np.array(self.angle))


def _swung(shapes: np.ndarray, ends: np.ndarray, members: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The members' places after each turn about the axis through their `ends`, which are (2, members) or (2, 1)."""
    first, last = shapes[..., ends[0], :], shapes[..., ends[1], :]
    axis, arms = (last - first) / np.linalg.norm(last - first, axis=-1, keepdims=True), shapes[..., members, :] - first
    along, angles = axis * (arms * axis).sum(-1, keepdims=True), angles[..., None, None]
    return first + along + np.cos(angles) * (arms - along) + np.sin(angles) * np.cross(axis, arms)


@dataclass(frozen=True)
class _Search:
    """The images' residuals, regressed on the eigenvectors."""

    task: Task
    moves: np.ndarray
    likelihood: Likelihood
    rows: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return self.task.network.positions + self.moves[0]

    def _pulls(
        self, wanted: Callable[[torch.Tensor, torch.Tensor, np.ndarray], torch.Tensor], count: int
    ) -> np.ndarray:
        """(K, count) nats per image for a unit of weight. `wanted` takes a batch's values, beads and rows."""
        task, scene, shapes = self.task, self.task.scene, shapes_of(self.task, self.moves)

        def work(batch: np.ndarray) -> list[torch.Tensor]:
            values = scene.on_device(task.values[batch])
            return [values.T @ wanted(values, shapes(batch), batch)]

        (total,) = scene.images.add_up(work, self.rows, self.likelihood.floats_each + count)
        return total.numpy() / len(self.rows)

    def pulls_on_beads(self) -> np.ndarray:
        """(K, p) at the beads, wherever each image has them."""
        return self._pulls(lambda _, beads, rows: self.likelihood.wanted_at(beads, beads, rows), len(self.mean))

    def pulls_at(self, points: np.ndarray, maps: np.ndarray) -> np.ndarray:
        """(K, v) at points (v, 3), which are carried by the eigenvectors' values times affine maps (K, 4, 4)."""
        places, carriers = map(self.task.scene.on_device, (points, maps))

        def wanted(values: torch.Tensor, beads: torch.Tensor, rows: np.ndarray) -> torch.Tensor:
            carried = torch.tensordot(values, carriers, 1)
            return self.likelihood.wanted_at(places.expand(len(rows), -1, -1), beads, rows, carried)

        return self._pulls(wanted, len(points))

    def curvature(self) -> Callable[[np.ndarray, np.ndarray], float]:
        """Of an image's loss, for the amplitude of points (v, 3) with weights (v,), over all views."""
        band, distances = self.likelihood.band, np.arange(0, 100, 0.25)
        power = 2 * np.bincount(band.shell) * self.likelihood.calibration.strength[: band.shells]
        overlap = np.sinc(2 * np.outer(distances, np.arange(1, band.shells + 1) / band.length)) @ power
        return lambda points, weights: max(
            weights @ np.interp(cdist(points, points), distances, overlap) @ weights, 1e-9
        )


def _sites(search: _Search, residue: np.ndarray) -> Iterator[int]:
    """The middles of the stretches of five residues whose density varies most with the latents, if it does enough."""
    weights, mean = search.task.scene.bead_weights.numpy()[: len(residue)], search.mean[: len(residue)]
    to_residues = sparse.csr_matrix((weights, (residue, np.arange(len(residue)))))
    pulls = to_residues @ search.pulls_on_beads()[1:, : len(residue)].T
    strength = np.linalg.norm(5 * ndimage.uniform_filter1d(pulls, 5, 0, mode="constant"), axis=1)
    curvature = search.curvature()
    for _ in range(_SITES):
        site = int(np.argmax(strength))
        own = np.abs(residue - site) <= 2
        size = curvature(mean[own], weights[own])
        if strength[site] > _LEAST_SHARE * size and len(search.rows) * strength[site] ** 2 / size > _LEAST_GAIN:
            yield site
        strength[np.linalg.norm(mean[: len(strength)] - mean[site], axis=1) < 0.75 * _REACH] = 0


def _interpolation(places: np.ndarray, inside: np.ndarray, used: np.ndarray) -> sparse.csr_matrix:
    """(v, used nodes) linear weights for places (v, 3) in a lattice. Those that are not `inside` get none."""
    places = np.where(inside[:, None], places, 0)
    cells, size = places.astype(np.int32), len(used)
    x, y, z = (np.stack([1 - each, each]) for each in (places - cells).astype(np.float32).T)
    weights = ((x * inside)[:, None, None] * y[:, None] * z).reshape(8, -1).T
    strides = np.array([size**2, size, 1])
    corners = (cells @ strides)[:, None] + np.argwhere(np.ones((2, 2, 2))) @ strides
    nodes = (used.cumsum(dtype=np.int32) - used.ravel()).clip(max=used.sum() - 1)[corners]
    return sparse.csr_matrix(
        (weights.ravel(), nodes.ravel(), 8 * np.arange(len(places) + 1)), (len(places), used.sum())
    )


def _pulls_near(search: _Search, site: int, points: np.ndarray) -> np.ndarray:
    """(K, v) at points (v, 3) of the mean structure, from a lattice that rides on the beads around a site.

    Points beyond its reach get none.
    """
    mean, size = search.mean, round(2 * _REACH / _SPACING) + 1
    near = np.argsort(np.linalg.norm(mean - mean[site], axis=1))[:100]
    maps = np.zeros((len(search.moves), 4, 4))
    maps[:, :3] = (np.linalg.pinv(np.insert(mean[near] - mean[site], 3, 1, 1)) @ search.moves[:, near]).swapaxes(1, 2)
    maps[0] = np.eye(4)
    maps[0, :3, 3] = mean[site]
    places = (points - mean[site] + _REACH) / _SPACING
    inside = np.all((places >= 0) & (places < size - 1), 1)
    cells = np.zeros((size,) * 3, bool)
    cells[tuple(places[inside].astype(int).T)] = True
    used = ndimage.binary_dilation(cells, np.ones((2, 2, 2)), origin=-1)  # their corners, about half of the lattice
    lattice = search.pulls_at(np.argwhere(used) * _SPACING - _REACH, maps).T.copy()
    return (_interpolation(places, inside, used) @ lattice).T


def _amounts(
    curvature: Callable[[np.ndarray, np.ndarray], float], sides: list[tuple[np.ndarray, np.ndarray]], pulls: np.ndarray
) -> np.ndarray:
    """(2,) of two densities, each of points and weights, fitted together to their pulls (2,), as they overlap."""
    first, second = (curvature(*side) for side in sides)
    shared = (curvature(*map(np.concatenate, zip(*sides))) - first - second) / 2
    return np.linalg.solve([[first, shared], [shared, second]], pulls)


def _best_swing(search: _Search, residue: np.ndarray, site: int) -> tuple[_Swing, np.ndarray] | None:
    """With the share of the particles that make it, as coefficients (K,) of the eigenvectors."""
    mean, segment, weights = search.mean, search.task.network.segment, search.task.scene.bead_weights.numpy()
    stretches = [
        (np.array([first, last]), np.flatnonzero((residue > first) & (residue < last)))
        for first, last in ((first, first + length + 1) for length in _LENGTHS for first in range(site - length, site))
        if first >= 0 and last <= residue.max() and segment[first] == segment[last]
    ]
    if not stretches:
        return None
    swings = [_Swing(*each, angle) for angle in _ANGLES for each in stretches]
    counts, moving = [len(own) for _, own in stretches], np.concatenate([own for _, own in stretches])
    ends = np.repeat([pair for pair, _ in stretches], counts, 0).T
    places, members = _swung(mean, ends, moving, _ANGLES), np.tile(moving, len(_ANGLES))
    bounds, travel = np.cumsum([0, *counts * len(_ANGLES)]), np.linalg.norm(places - mean[moving], axis=2).ravel()
    starts, places = bounds[:-1], places.reshape(-1, 3)
    stay, which = np.unique(members, return_inverse=True)
    density = _pulls_near(search, site, np.concatenate([places, mean[stay]]))
    gained, lost = density[:, : len(members)] * weights[members], density[:, len(members) + which] * weights[members]
    pulls = np.add.reduceat(gained - lost, starts, 1)
    rough = (pulls[1:] ** 2).sum(0) / np.add.reduceat((travel / _FAR).clip(max=1) ** 2, starts).clip(1)
    curvature, finalists = search.curvature(), np.argsort(-rough)[:_FINALISTS]

    def size(number: int) -> float:
        own, new = swings[number].members, places[bounds[number] : bounds[number + 1]]
        return curvature(np.vstack([new, mean[own]]), np.append(weights[own], -weights[own]))

    sizes = np.array([size(each) for each in finalists])
    gains = len(search.rows) * (pulls[1:, finalists] ** 2).sum(0) / sizes / 2
    best = finalists[np.argmax(gains)]
    shares, own = pulls[:, best] / sizes[np.argmax(gains)], slice(*bounds[best : best + 2])
    far = travel[own] > _FAR
    sides = [(places[own][far], weights[members[own][far]]), (mean[members[own][far]], -weights[members[own][far]])]
    evidence = np.array([each[1:, own] @ far @ shares[1:] for each in (gained, -lost)])
    appears, vanishes = _amounts(curvature, sides, evidence)
    balanced = min(appears, vanishes) > _BALANCE * max(appears, vanishes, 0)
    found = balanced and gains.max() > _LEAST_GAIN and np.linalg.norm(shares[1:]) > _LEAST_SHARE
    return (swings[best], shares) if found else None


def with_swings(
    task: Task, residue: np.ndarray, moves: np.ndarray, is_better: Callable[[np.ndarray, np.ndarray], bool]
) -> np.ndarray:
    """Moves (K, p, 3) with the swings that the images ask for, each if it `is_better` than the moves without it.

    `residue` is that of each of the model's beads.
    """
    coarse = replace(task, scene=task.scene.coarsened(_RESOLUTION))
    likelihood = Likelihood(coarse.scene, calibrated(coarse, shapes_of(task, moves)))
    rng = np.random.default_rng(task.seed)
    search = _Search(coarse, moves, likelihood, sample_rows(task.training, _IMAGES, rng))
    values = task.values[sample_rows(task.training, 1000, rng)]
    swung = np.zeros(len(residue), bool)
    for site in task.team.agree(list(_sites(search, residue))):
        if swung[np.abs(residue - site) <= 2].any():  # what a swing leaves over is for the fit
            continue
        found = task.team.agree(_best_swing(search, residue, site))
        if found is None:
            break
        (swing, shares), moves = found, search.moves.copy()
        used = np.append(swing.ends, swing.members)
        shapes = task.network.positions[used] + np.tensordot(values, moves[:, used], 1)
        change = _Swing(np.arange(2), np.arange(2, len(used)), swing.angle).of(shapes) - shapes[:, 2:]
        change *= (values @ shares).clip(0, 1)[:, None, None]
        moves[:, swing.members] += np.tensordot(np.linalg.pinv(values), change, 1)
        if is_better(moves, search.moves):
            search, swung[swing.members] = replace(search, moves=moves), True
    return search.moves
