"""A search around each particle's given pose, together with its shape.

In a faint image a wrong turn and a wrong shape can make up for each other, and steps along the gradient stay in the
first such pair that they meet. So all likely turns and shifts are tried, on a few shapes that stand for all.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from scipy.special import ndtri

from spectralchain.chain.beads import compact_groups, group_means
from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.motions import Motions
from spectralchain.fit.task import Task, calibrated, shapes_of
from spectralchain.imaging.comparison import unshifted
from spectralchain.imaging.probe import within_tables
from spectralchain.imaging.scene import Likelihood, Views
from spectralchain.imaging.scores import SHIFT, TURN
from spectralchain.imaging.slices import Table, density_of
from spectralchain.imaging.templates import matched
from spectralchain.particles.refinement import Refinement
from spectralchain.runtime.compiled import LANES
from spectralchain.runtime.progress import progress

_RESOLUTION = 9.0  # Å, which holds most of what a faint image says of its pose
_STEP = 1 / 7  # of the resolution: from so near, the gradient leads to the right peak
_WIDER = 1.3  # than the measured spread, since an image's pull levels off where its pose is far out
_REACH = 2.7  # standard deviations
_FEWEST_TURNS, _MOST_TURNS = 6, 100  # the gradient reaches as far as fewer do, and more gain little
# Its multiples fill a cube evenly, however many are taken. The number is the root of x⁴ = x + 1.
_EVEN_STRIDE = 1.2207440846 ** -np.arange(1.0, 4)
_SHAPED = 3000  # particles, among which the shapes are chosen
_BLOCK = 2000


def _turns(spread: float, step: float) -> np.ndarray:
    """(t, 3) rotation vectors that sample a Gaussian evenly, about a step apart near its middle. Both are radians."""
    count = min(_MOST_TURNS, int(np.ceil((np.sqrt(2 * np.pi) * spread / step) ** 3)))
    return spread * ndtri((0.5 + np.arange(count)[:, None] * _EVEN_STRIDE) % 1)


def _shifts(spread: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    """(s, 2) Å on a grid, and (s,) the logarithm of a Gaussian there."""
    step = max(step, _REACH * spread / 4)
    line = step * np.arange(-4, 5)
    shifts = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    squares = np.sum(shifts**2, 1) / max(spread, 1e-3) ** 2
    return shifts[squares < _REACH**2], -squares[squares < _REACH**2] / 2


def _typical(task: Task, motions: Motions) -> tuple[np.ndarray, np.ndarray]:
    """The rows (k,) of particles that stand for groups of like ones, and the groups' shares."""
    rows = sample_rows(task.training[task.scene.views.weight[task.training] > 0], _SHAPED, np.random.default_rng(0))
    places, presence = np.insert(task.values[rows] @ motions.loadings, 0, 0, 1), task.scene.presence
    if presence is not None:  # a part that is gone changes an image as a wide motion does
        places = np.column_stack([places, _RESOLUTION * presence.held[rows, 1:] * np.sqrt(presence.members.mean(1))])
    group = compact_groups(places, np.zeros(len(rows), int), LANES)
    distances = np.linalg.norm(places - group_means(places, group)[group], axis=1)
    nearest = [np.argmin(np.where(group == each, distances, np.inf)) for each in range(group.max() + 1)]
    return rows[nearest], np.bincount(group) / len(rows)


def searched(
    task: Task, moves: np.ndarray, motions: Motions, given: Views, previous: Refinement, rows: np.ndarray
) -> Refinement:
    """With the rows' poses at their posterior means, unless the given poses are too good to need a search."""
    team, shapes = task.team, shapes_of(task, moves)
    likelihood = Likelihood(replace(task.scene, views=given), calibrated(task, shapes))
    likelihood = within_tables(likelihood.coarsened(_RESOLUTION))
    scene, band, images = likelihood.scene, likelihood.band, task.scene.images
    step, radius = _STEP * band.resolution, np.sqrt(np.mean(np.sum(task.network.reference**2, 1)) * 2 / 3)
    turns = _turns(_WIDER * np.sqrt(previous.spread[TURN].mean()), step / radius)
    if len(turns) < _FEWEST_TURNS:
        return previous
    shifts, of_shifts = _shifts(_WIDER * np.sqrt(previous.spread[SHIFT].mean()), step)
    typical, shares = team.agree(_typical(task, motions))
    weights = scene.weights_in(typical).expand(len(typical), -1)
    beads = zip(shapes(typical).cpu().numpy(), weights.cpu().numpy())
    densities = [density_of(points, own, band) for points, own in beads]
    table = Table.of(dict(enumerate(densities)), len(densities), band, team)
    rotations, indices = scene.on_device(Rotation.from_rotvec(turns).as_matrix()), scene.on_device(band.indices)
    prior, precision = scene.on_device(of_shifts[:, None] + np.log(shares)), 1 / float(previous.spread[0])
    angles, tried = scene.on_device(band.angles), [scene.on_device(each) for each in (shifts, turns)]

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        observed, transfer = likelihood.whitened(batch)
        cameras, slides = scene.cameras_in(batch), scene.slides_in(batch)
        centred = unshifted(observed, torch.ones_like(transfer), cameras, band)
        phases = -angles.T @ (tried[0].T[None] if slides is None else slides @ tried[0].T)
        products = matched(table, cameras[:, None, :, :3] @ rotations, indices, transfer, centred, phases)
        score, information = (images.summed(each[..., : len(shares)], batch) + precision for each in products)
        logarithms = (score.square_() / information - information.log()) / 2 + prior
        posterior = logarithms.flatten(1).softmax(1).view_as(logarithms)
        means = torch.cat([posterior.sum((1, 3)) @ tried[0], posterior.sum((2, 3)) @ tried[1]], 1)
        _, particle, counts = np.unique(images.owners(batch), return_inverse=True, return_counts=True)
        return [means[particle] / scene.on_device(counts[particle, None])]

    found = np.column_stack([previous.shifts, previous.turns])
    with progress("Searching poses", len(rows), "image") as bar:
        for block in np.array_split(rows, -(-len(rows) // _BLOCK)):
            found[block] = images.for_each(work, block, 2 * LANES * len(turns) * len(shifts))[0]
            bar.update(len(block))
    found[rows] *= previous.sound[rows, None]
    return team.agree(replace(previous, shifts=found[:, :2], turns=found[:, 2:], settled=False))
