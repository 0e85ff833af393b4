"""The last check of a fit, domain by domain. Is it better than the reference, and does the density still vary there?"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from spectralchain.bodies.domains import SMALLEST_DOMAIN
from spectralchain.bodies.leads import Pieces, Variation, pieces_of, variation_of
from spectralchain.chain.beads import compact_groups
from spectralchain.chain.superposition import posed
from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.motions import internal
from spectralchain.fit.task import Task, calibrated, shapes_of
from spectralchain.imaging.residual_maps import add_into_maps
from spectralchain.imaging.scene import Likelihood
from spectralchain.validation.motion import SIGNIFICANT

_DOMAIN_RESIDUES, _MOST_DOMAINS = 100, 40
_STILL = 0.5  # Å, root mean square: the mean of a domain that moves more is no shape to compare with the reference's
_NEIGHBOURS = 24  # beads, over which a domain that returns to the reference is blended with those that do not
_FAINT = 0.3  # of its density, that a domain must lack to be elsewhere; a loose fold lacks less
_CLEAR = 6.0  # standard errors, which none of some thousand pieces reaches by chance
_UNSEEN = 2.0  # times the size that is measured, as the pose takes up half of a pull
_LEVELS_OFF = 1.0  # Å: a pull grows ever less with the distance, and one that measures this stands for twice as much
UNFOLLOWED = 2.0  # Å, from which a doubt is worth a warning


@dataclass(frozen=True)
class Check:
    mean: np.ndarray  # (p, 3) Å: the moves to the mean structure that stand
    returned: np.ndarray  # (m,) bool: where the fit was no better than the reference
    doubt: np.ndarray  # (m,) Å, root mean square: what the density does and the model does not


def _no_better(
    task: Task, likelihood: Likelihood, moves: np.ndarray, residue: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The beads (p,) whose domain the held-out images' map prefers as in the reference, and their way back."""
    network, count = task.network, int(residue.max()) + 1
    mean = network.reference + moves[0, : network.modelled]
    domains = int(np.clip(count // _DOMAIN_RESIDUES, 1, _MOST_DOMAINS))
    domain = compact_groups(network.reference[:count], network.segment[:count], domains)[residue]
    motion = np.sqrt((internal(moves[1:, : network.modelled], mean).reshape(-1, len(mean), 3) ** 2).sum((0, 2)))
    maps = add_into_maps(likelihood, shapes_of(task, moves), task.held_out, np.zeros((len(task.values), 1), int), 1)
    grid, weights = maps.grid, task.scene.bead_weights.numpy() * task.scene.shares
    # The reference as it was placed, and as it lies best on the fit
    own_moves = moves[:1, : network.modelled]
    ways = np.stack([-own_moves[0], -internal(own_moves, network.reference).reshape(-1, 3)])
    pulls = grid.smoothly_at(maps.pull(0), np.vstack([mean, *(mean + ways)])).reshape(-1, len(mean))
    curvature = maps.curvature(0)

    def gain(way: int, own: np.ndarray) -> float:
        if motion[own].mean() > _STILL:
            return 0.0
        change = np.vstack([mean[own] + ways[way, own], mean[own]]), np.append(weights[own], -weights[own])
        cost = grid.filtered_square(*change, curvature) / 2
        return max(0.0, float(weights[own] @ (pulls[1 + way, own] - pulls[0, own])) - cost)

    members = [np.flatnonzero(domain == each) for each in range(domain.max() + 1)]
    gains = task.team.by_leader(lambda: np.array([[gain(way, own) for own in members] for way in range(len(ways))]))
    best = int(gains.sum(1).argmax())
    return gains[best, domain] > 0, ways[best]


def _doubts(pieces: Pieces, found: Variation, in_parts: np.ndarray) -> np.ndarray:
    """(m,) Å: for each residue, the most that any of its pieces clearly does. Those `in_parts` (m,) come and go."""
    count = pieces.members.shape[1]
    doubt = np.zeros(count)
    sizes = pieces.members.sum(1)
    varies = found.significance > _CLEAR
    lack = found.lack * (
        (found.lack > _FAINT) & (found.lack_significance > 2 * SIGNIFICANT) & (sizes >= SMALLEST_DOMAIN)
    )
    for number in np.flatnonzero((varies | (lack > 0)) & ~found.is_of_parts(pieces.members, in_parts)):
        own = np.flatnonzero(pieces.members[number])
        points = pieces.points[own]
        size = _UNSEEN * found.shift[number] * (1 + (found.shift[number] / _LEVELS_OFF) ** 2)
        shifts = np.linalg.norm(posed(found.hinge[number], points) - points, axis=1) * size
        # Density that is not where it should be has gone about as far as the piece is large.
        gone = max(found.amount[number] * varies[number], lack[number]) * np.sqrt(points.var(0).sum())
        doubt[own] = np.maximum(doubt[own], np.hypot(shifts * varies[number], gone))
    return doubt


def last_check(
    task: Task, moves: np.ndarray, residue: np.ndarray, cuts: np.ndarray, image_ids: np.ndarray, images: int
) -> Check:
    """Of moves (K, p, 3), on so many `images`. `residue` is that of each of the model's beads, as for its `cuts`."""
    network, shapes = task.network, shapes_of(task, moves)
    likelihood = Likelihood(task.scene, calibrated(task, shapes))
    returned, back = _no_better(task, likelihood, moves, residue)
    near = cKDTree(network.reference).query(network.reference, min(_NEIGHBOURS, network.modelled))[1]
    mean = moves[0].copy()
    mean[: network.modelled] += back * returned[near].mean(1, keepdims=True)
    pieces = replace(pieces_of(task, cuts, residue), points=network.positions + moves[0])
    doubt = np.zeros(pieces.members.shape[1])
    if len(pieces.members):
        rows = sample_rows(task.placed, images, np.random.default_rng(task.seed))
        found = variation_of(likelihood, shapes, pieces, rows, image_ids)
        doubt = _doubts(pieces, found, task.scene.shares[: len(doubt)] < 1)
    return task.team.agree(Check(mean, returned[: len(doubt)], doubt))
