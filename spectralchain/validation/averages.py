"""Averages of like views, in which the eye can compare the images with the model. A single image is noise to it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch.nn.functional import affine_grid, grid_sample

from spectralchain.fit.task import Task, assess, mean_only, shapes_of
from spectralchain.imaging.band import images_of
from spectralchain.imaging.scene import Likelihood, Shapes

_MOST_VIEWS, _SHARE = 60, 0.08  # so many of a group's directions lie within 23° of one, or of its opposite


def views_averaged(group_size: int) -> int:
    return int(np.clip(_SHARE * group_size, 1, _MOST_VIEWS))


def averaged_views(task: Task, fitted: Shapes, centres: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
    """(3, groups, size, size): observed, the reference's and the fit's, over the rows most like each centre's view."""
    scene, unmoved = task.scene, shapes_of(mean_only(task), np.zeros((1, *task.network.positions.shape)))
    likelihood = Likelihood(scene, assess(task, fitted).calibration)
    band, rotations, count = likelihood.band, scene.views.rotations, views_averaged(min(map(len, groups)))
    size, frequencies = max(64, band.grid), scene.on_device(2 * np.pi * band.frequencies.T)

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        observed, transfer = likelihood.whitened(batch)
        models = [scene.project(shapes(batch), batch, band) * transfer for shapes in (unmoved, fitted)]
        phases = scene.on_device(scene.views.cameras[batch, :, 3]) @ frequencies
        # Each frequency counts as far as it holds signal, which also undoes the CTF's signs.
        spectra = torch.stack([observed, *models], 1) * (transfer * torch.complex(phases.cos(), phases.sin()))[:, None]
        return [images_of(spectra.cpu(), band, size)]

    averages = np.zeros((3, len(groups), size, size), np.float32)
    for column, (centre, group) in enumerate(zip(centres, groups)):
        rows = group[np.argsort(-np.abs(rotations[group, 2] @ rotations[centre, 2]), kind="stable")[:count]]
        left, _, right = np.linalg.svd(rotations[rows, :2] @ rotations[centre, :2].T)
        images = torch.from_numpy(scene.images.for_each(work, rows, likelihood.floats_each)[0])
        turns, middle = left @ right, np.full(2, 1 / size)  # pixel N // 2 is not quite the middle of the picture
        maps = torch.from_numpy(np.concatenate([turns, (middle - turns @ middle)[..., None]], 2)).float()
        turned = grid_sample(images, affine_grid(maps, list(images.shape), align_corners=False), align_corners=False)
        averages[:, column] = turned.mean(0).numpy()
    return averages
