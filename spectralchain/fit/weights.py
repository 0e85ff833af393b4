"""The weights of the beads and the fillers, given how they move."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import torch

from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.lbfgs import descend
from spectralchain.fit.task import Task, calibrated, shapes_of
from spectralchain.imaging.calibration import Calibration
from spectralchain.imaging.scene import Likelihood
from spectralchain.imaging.stand_ins import WORTH_STANDING_IN, Objective, stand_ins, tilted
from spectralchain.imaging.volumes import Grid, lattice_for

_STEPS, _MOST_IMAGES = 6, 20_000
_STAND_INS = 300  # twice what a field takes, as weights are fitted to the finest detail
_LEVEL_SPREAD = 0.25  # B-factors that differ by 100 Å² change a bead's strength at 10 Å by this share
_LEAST_LEVEL = 0.1  # so that a bead can still be pulled back into its density


def _curvature(lattice: Grid, calibration: Calibration) -> np.ndarray:
    """That of one image at each frequency. For fillers at rest that are seen evenly, it is a convolution."""
    size, total = lattice.size, np.zeros(lattice.radius.shape)
    orders, shells = np.fft.fftfreq(size, 1 / size), np.arange(1, calibration.shells + 1)
    for shifts in ((0, 0, 0), (1, 1, 0), (1, 0, 1), (0, 1, 1)):  # the lattice cannot tell these frequencies apart
        x, y, z = (np.roll(orders, shift * size // 2) ** 2 for shift in shifts)
        radius = np.sqrt(x[:, None, None] + y[:, None] + z[: size // 2 + 1]).clip(1)
        # A slice holds 1 / 2r of a shell's voxels.
        total += np.interp(radius, shells, calibration.strength[: len(shells)], right=0) / (2 * radius)
    return total * size**3 / 4


def _fitted(
    task: Task,
    moves: np.ndarray,
    calibration: Calibration,
    beads: slice,
    prior: tuple[torch.Tensor, torch.Tensor],
    precondition: Callable[[torch.Tensor], torch.Tensor],
) -> np.ndarray:
    """The weights of some beads, under a Gaussian `prior` of these means and precisions."""
    scene, shapes, rows = task.scene, shapes_of(task, moves), _rows_of(task)
    means, precisions = prior
    start = scene.bead_weights[beads]

    def loss_of(likelihood: Likelihood, rows: np.ndarray, weights: torch.Tensor) -> tuple[float, torch.Tensor]:
        whole = scene.bead_weights.clone()
        whole[beads] = weights
        own = replace(likelihood, scene=replace(likelihood.scene, bead_weights=whole))
        loss, gradient = own.scene.images.add_up(
            lambda batch: own.loss_and_weight_gradient(shapes(scene.images.owners(batch)), batch), rows, own.floats_each
        )
        return float(loss), gradient[beads]

    likelihood, count = Likelihood(scene, calibration), scene.images.few(_STAND_INS)
    image_loss: Objective = partial(loss_of, likelihood, rows)
    if len(rows) >= WORTH_STANDING_IN * count:
        ideal = stand_ins(likelihood, shapes, rows, np.ones(len(rows)), count, np.random.default_rng(task.seed))
        image_loss = tilted(partial(loss_of, *ideal), start, image_loss(start)[1])

    def objective(weights: torch.Tensor) -> tuple[float, torch.Tensor]:
        loss, gradient = image_loss(weights)
        pull = precisions * (weights - means)
        return task.team.agree((loss + 0.5 * float(pull @ (weights - means)), gradient + pull))

    *_, (weights, _) = islice(descend(objective, start, precondition), _STEPS + 1)
    return weights.numpy()


def _rows_of(task: Task) -> np.ndarray:
    return sample_rows(task.training, min(_MOST_IMAGES, 2 * task.enough), np.random.default_rng(task.seed))


def fit_filler_weights(task: Task, moves: np.ndarray) -> np.ndarray:
    """(f,) under a Gaussian prior as wide as the present weights are large."""
    scene, count = task.scene, task.network.modelled
    calibration, start = calibrated(task, shapes_of(task, moves)), scene.bead_weights[count:]
    precision = 1 / (start.square().mean() + 1e-9)
    lattice = lattice_for(Grid.of(scene.images.band))
    inverse = 1 / (_curvature(lattice, calibration) * scene.views.weight[_rows_of(task)].sum() + float(precision))
    voxels = lattice.voxels_of(task.network.positions[count:])

    def precondition(gradient: torch.Tensor) -> torch.Tensor:
        volume = np.zeros((lattice.size,) * 3, np.float32)
        volume[voxels] = gradient.numpy()
        return task.team.agree(torch.from_numpy(lattice.density(lattice.spectrum(volume) * inverse)[voxels]))

    return _fitted(task, moves, calibration, slice(count, None), (0 * start, precision), precondition)


def fit_levels(task: Task, moves: np.ndarray, nominal: np.ndarray) -> np.ndarray:
    """(p,) the factors by which the images show the model's beads stronger than their `nominal` weights (p,).

    What is loose or exposed is blurred, and so fainter. A fit that cannot make it fainter pulls it apart instead.
    """
    likelihood = Likelihood(task.scene, calibrated(task, shapes_of(task, moves)))
    means = torch.from_numpy(nominal).float()
    precisions = 1 / (_LEVEL_SPREAD * means + 1e-3) ** 2
    of_a_bead = 2 * likelihood.calibration.strength[likelihood.band.shell].sum()
    inverse = 1 / (precisions + float(of_a_bead * task.scene.views.weight[_rows_of(task)].sum()))
    weights = _fitted(task, moves, likelihood.calibration, slice(len(nominal)), (means, precisions), inverse.mul)
    return np.divide(weights, nominal, out=np.ones(len(nominal)), where=nominal > 0).clip(_LEAST_LEVEL)
