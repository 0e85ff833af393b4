"""Averages of like views, in which the eye can compare the images with the model. A single image is noise to it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch.nn.functional import grid_sample

from spectralchain.fit.task import Task, calibrated, mean_only, shapes_of
from spectralchain.imaging.band import images_of
from spectralchain.imaging.comparison import unshifted
from spectralchain.imaging.scene import Likelihood, Shapes

_MOST_VIEWS, _SHARE = 60, 0.08  # so many of a group's directions lie within 23° of one, or of its opposite


def views_averaged(group_size: int) -> int:
    return int(np.clip(_SHARE * group_size, 1, _MOST_VIEWS))


def averaged_views(task: Task, fitted: Shapes, centres: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
    """(3, groups, size, size): observed, the reference's and the fit's, over the rows most like each centre's view."""
    scene, unmoved = task.scene, shapes_of(mean_only(task), np.zeros((1, *task.network.positions.shape)))
    likelihood = Likelihood(scene, calibrated(task, fitted))
    band, rotations, count = likelihood.band, scene.views.by_image().rotations, views_averaged(min(map(len, groups)))
    groups = [scene.images.of(rows) for rows in groups]
    centres = np.array([scene.images.of(row[None])[0] for row in centres])
    size = max(64, band.grid)

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        observed, transfer = likelihood.whitened(batch)
        models = [
            scene.project(shapes(scene.images.owners(batch)), batch, band) * transfer for shapes in (unmoved, fitted)
        ]
        # Each frequency counts as far as it holds signal, which also undoes the CTF's signs.
        spectra = [unshifted(each, transfer, scene.cameras_in(batch), band) for each in (observed, *models)]
        return [torch.stack(spectra, 1)]

    def averaged(centre: int, rows: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        left, _, right = np.linalg.svd(rotations[rows, :2] @ rotations[centre, :2].T)
        turns = (left @ right).astype(np.float32)
        middle = 1 / size  # pixel N // 2 is not quite the middle of the picture
        axis = np.linspace(-1, 1, size, endpoint=False, dtype=np.float32)
        places = np.stack(np.meshgrid(axis, axis), 2).reshape(-1, 2) @ turns.swapaxes(1, 2) + middle
        images = images_of(torch.from_numpy(spectra), band, size)
        grid = torch.from_numpy(places).unflatten(1, (size, size))
        return grid_sample(images, grid, align_corners=False).mean(0).numpy()

    alike = [
        group[np.argsort(-np.abs(rotations[group, 2] @ rotations[centre, 2]), kind="stable")[:count]]
        for centre, group in zip(centres, groups)
    ]
    spectra = [scene.images.for_each_image(work, rows, likelihood.floats_each)[0] for rows in alike]
    return np.stack(task.team.together(*(partial(averaged, *each) for each in zip(centres, alike, spectra))), 1)
