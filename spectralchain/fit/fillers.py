"""The weights of the fillers, given how they move."""

from __future__ import annotations

from dataclasses import replace
from itertools import islice

import numpy as np
import torch

from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.lbfgs import descend
from spectralchain.fit.task import Task, calibrated, shapes_of
from spectralchain.imaging.calibration import Calibration
from spectralchain.imaging.scene import Likelihood
from spectralchain.imaging.volumes import Grid, lattice_for

_STEPS, _MOST_IMAGES = 6, 20_000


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


def fit_filler_weights(task: Task, moves: np.ndarray) -> np.ndarray:
    """(f,) under a Gaussian prior as wide as the present weights are large."""
    scene, count, shapes = task.scene, task.network.modelled, shapes_of(task, moves)
    rows = sample_rows(task.training, _MOST_IMAGES, np.random.default_rng(task.seed))
    calibration, start = calibrated(task, shapes), scene.bead_weights[count:]
    precision = 1 / float(start.square().mean() + 1e-9)

    def objective(weights: torch.Tensor) -> tuple[float, torch.Tensor]:
        likelihood = Likelihood(
            replace(scene, bead_weights=torch.cat([scene.bead_weights[:count], weights])), calibration
        )
        loss, gradient = scene.images.add_up(
            lambda batch: likelihood.loss_and_weight_gradient(shapes(batch), batch), rows, likelihood.floats_each
        )
        energy = 0.5 * precision * float(weights.square().sum())
        return task.team.agree((float(loss) + energy, gradient[count:] + precision * weights))

    lattice = lattice_for(Grid.of(scene.images.band))
    inverse = 1 / (_curvature(lattice, calibration) * scene.views.weight[rows].sum() + precision)
    voxels = lattice.voxels_of(task.network.positions[count:])

    def precondition(gradient: torch.Tensor) -> torch.Tensor:
        volume = np.zeros((lattice.size,) * 3, np.float32)
        volume[voxels] = gradient.numpy()
        return task.team.agree(torch.from_numpy(lattice.density(lattice.spectrum(volume) * inverse)[voxels]))

    *_, (weights, _) = islice(descend(objective, start, precondition), _STEPS + 1)
    return weights.numpy()
