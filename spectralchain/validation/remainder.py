"""How much the particles still differ from their fitted shapes, in ways too slight to follow one by one.

A molecule also trembles, and no fit gives that to each particle. But an image pulls the beads towards its own truth,
and the pulls of its two sets of wedges share nothing else. Their agreement, over the soft modes, is compared with that
in images simulated from shapes with a known tremble.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy import sparse

from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.blocks import times
from spectralchain.fit.fields import Fields
from spectralchain.fit.motions import Motions, rigid_motions
from spectralchain.fit.task import Task, calibrated, shapes_of
from spectralchain.imaging.projection import project_back
from spectralchain.imaging.scene import Likelihood
from spectralchain.imaging.scores import wedge_of
from spectralchain.particles.modes import elastic_model, soft_modes
from spectralchain.runtime.parallel import Team

_MODES, _FLOPPIEST = 60, 10  # the softest count alike, or a loose end would stand for the whole
_IMAGES, _SIMULATED = 10_000, 400
_NUDGE = 0.05  # Å, root mean square, of the simulated tremble
_DRAWS, _SOLVER_STEPS = 12, 60


def _without(vectors: np.ndarray, directions: np.ndarray) -> np.ndarray:
    basis = np.linalg.qr(directions.T)[0]
    return vectors - vectors @ basis @ basis.T


def _temperature(task: Task, fields: Fields, trembles: np.ndarray) -> tuple[float, float]:
    """The variance of the trembles (q, 3p) that the images hold beyond their fitted shapes, and its error."""
    scene, shapes, rng = task.scene, shapes_of(task, fields.moves), np.random.default_rng(task.seed)
    likelihood = Likelihood(scene, calibrated(task, shapes))
    band, simulated_size = likelihood.band, _NUDGE / np.sqrt(3 * np.mean(np.sum(trembles**2, 0)))
    on_device, second = scene.on_device(trembles), wedge_of(band.indices)
    wedges, rows = scene.on_device(np.stack([~second, second])), sample_rows(task.training, _IMAGES, rng)
    amounts = rng.normal(0, simulated_size, (_SIMULATED, len(trembles)))

    def pulls(batch: np.ndarray, simulated: bool) -> list[torch.Tensor]:
        owners = scene.images.owners(batch)
        points, (observed, transfer) = shapes(owners), likelihood.whitened(batch)
        model, cameras = scene.project(points, batch, band) * transfer, scene.cameras_in(batch)
        if simulated:
            tremble = scene.on_device(amounts[np.searchsorted(rows, owners) % _SIMULATED]) @ on_device
            observed = scene.project(points + tremble.view_as(points), batch, band) * transfer
        rests = ((model - observed) * transfer * each for each in wedges)
        weights = scene.weights_in(owners)
        return [project_back(points, weights, cameras, band, each).flatten(1) @ on_device.T for each in rests]

    def agreement(some: np.ndarray, simulated: bool) -> np.ndarray:
        first, other = scene.images.for_each(lambda batch: pulls(batch, simulated), some, likelihood.floats_each)
        return np.sum(first * other, 1) * scene.views.weight[some]

    seen, expected = agreement(rows, False), agreement(rows[:_SIMULATED], True)
    unit = simulated_size**2 / max(float(expected.mean()), 1e-30)
    return unit * float(seen.mean()), unit * float(seen.std()) / np.sqrt(len(seen))


def _likely(measured: float, error: float, expected: float) -> float:
    """The measure is noisy. Unless it is plain, folds are taken to tremble about as much as the motion bends them."""
    if measured < -2 * error:  # no variance is negative: refined poses have taken up noise from both sets of wedges
        return expected
    width = max(expected, measured - 2 * error)
    return max(0.0, expected + (measured - expected) * width**2 / (width**2 + error**2 + 1e-30))


def _solved(matrix: sparse.bsr_matrix, targets: np.ndarray, team: Team) -> np.ndarray:
    """Conjugate gradients for all targets (3p, k) at once, with the diagonal as the preconditioner."""
    solution, direction, previous = np.zeros_like(targets), np.zeros_like(targets), 1.0
    residual, inverse = targets.copy(), 1 / matrix.diagonal()[:, None]
    for _ in range(_SOLVER_STEPS):
        smoothed = inverse * residual
        present = np.einsum("ik,ik->k", residual, smoothed).clip(1e-30)
        direction, previous = smoothed + present / previous * direction, present
        product = times(matrix, direction, team)
        step = present / np.einsum("ik,ik->k", direction, product).clip(1e-30)
        solution += step * direction
        residual -= step * product
    return solution


def remaining_variance(task: Task, fields: Fields, motions: Motions, to_trace: sparse.csr_matrix) -> np.ndarray:
    """(m,) Å², apart from the `motions`. `to_trace` (m, p) takes the moves of the model's beads to the residues'."""
    points, springs = elastic_model(task, fields)
    modes, stiffness = soft_modes(task, points, springs, _MODES)
    (values, axes), followed = np.linalg.eigh(stiffness), motions.fields.reshape(-1, points.size)
    floor = values[: _FLOPPIEST + 1][-1]
    trembles = _without((axes / np.sqrt(values + floor)).T @ modes.reshape(len(modes), -1), followed)
    bending = float(np.trace(fields.strengths.covariance[1:, 1:]))
    temperature = _likely(*_temperature(task, fields, task.team.agree(trembles)), bending)
    # The same temperature excites the stiffer modes too, which the images cannot measure.
    matrix = (springs + floor / len(points) * sparse.identity(points.size).tobsr((3, 3))).astype(np.float32)
    rng = np.random.default_rng(task.seed)
    pulls = _without(
        rng.choice([-1.0, 1.0], (_DRAWS, points.size)),
        np.vstack([rigid_motions(points), modes.reshape(len(modes), -1)]),
    )
    yields = _solved(matrix, pulls.T.astype(np.float32, "C"), task.team).T
    stiffer = 3 * np.mean((pulls * yields)[:, : 3 * to_trace.shape[0]])  # of the main beads
    of_beads = trembles.reshape(len(trembles), -1, 3)[:, : to_trace.shape[1]].swapaxes(0, 1)
    return task.team.agree(temperature * (stiffer + np.sum((to_trace @ of_beads.reshape(len(of_beads), -1)) ** 2, 1)))
