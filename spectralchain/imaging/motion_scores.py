"""The scores of scores.py for the contrast, the pose and some displacement fields, by a kernel where there is one."""

from __future__ import annotations

import numpy as np
import torch

from spectralchain.imaging import slopes
from spectralchain.imaging.projection import as_pairs, given_once, is_compiled
from spectralchain.imaging.scene import Likelihood, Shapes
from spectralchain.imaging.scores import (
    SPINS,
    Scores,
    along_particles,
    amplitude_channels,
    motion_channels,
    wedge_of,
    weigh_images,
)
from spectralchain.runtime.compiled import LANES


def _turning(cameras: np.ndarray) -> np.ndarray:
    """(batch, 7, 8) as the kernel takes it, for cameras (batch, 2, 4)."""
    turning = np.zeros((len(cameras), 7, LANES), np.float32)
    turning[:, :6, 1:4] = -np.einsum("bsi,kij->bsjk", cameras[..., :3], SPINS[:, :3, :3]).reshape(-1, 6, 3)
    turning[:, 6, 0] = 1
    return turning


def weigh_motions(likelihood: Likelihood, shapes: Shapes, rows: np.ndarray, fields: np.ndarray) -> Scores:
    """As `weigh_images` with the `motion_channels` of fields (q, p, 3)."""
    scene, band = likelihood.scene, likelihood.band
    if not len(fields) or not is_compiled(scene.on_device(np.zeros(0))):
        return weigh_images(likelihood, shapes, rows, motion_channels(likelihood, fields))
    parts = amplitude_channels(likelihood, scene.presence.members) if scene.presence else []
    lines = slopes.lines_of(band, wedge_of(band.indices))
    lanes = slopes.lanes_of(fields)
    spread = slopes.FIRST_FIELD + len(fields)
    count = spread + 3 + len(parts)
    # From the kernel's channels to the parts, the contrast, the shifts, the turns, the motions and the residual
    order = np.r_[spread + 2 : count - 1, 0, spread, spread + 1, 1:spread, count - 1]
    upper = np.minimum.outer(order, order), np.maximum.outer(order, order)

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        owners = scene.images.owners(batch)
        points = shapes(owners)
        weights = np.atleast_2d(given_once(scene.weights_in(owners)))
        cameras = scene.cameras_in(batch).numpy() * np.float32(band.grid / band.length)
        observed, transfer = likelihood.whitened(batch)
        images = torch.stack([*(each(points, batch, observed) for each in parts), observed], 1)
        sums = np.zeros((len(batch), 2, *[count + -count % LANES] * 2), np.float32)
        slopes.weigh(
            given_once(points), weights, cameras, band.waves, lines, lanes, _turning(cameras), spread,
            as_pairs(images), transfer.numpy(), sums,
        )  # fmt: skip
        products = torch.from_numpy(2 * sums[:, :, upper[0], upper[1]])
        products = along_particles(products, scene.slides_in(batch), slice(len(parts) + 1, len(parts) + 3))
        return [products[:, :, :-1, -1], products[:, :, :-1, :-1]]

    scores = Scores(*(each.astype(float) for each in scene.images.for_each(work, rows, likelihood.floats_each)))
    return scores.without_nuisance(len(parts)) if parts else scores
