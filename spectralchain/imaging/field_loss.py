"""The loss that a fit descends: that of images whose beads are eigenvector values times displacement fields."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from spectralchain.imaging.comparison import compared_fields, padded_fields
from spectralchain.imaging.scene import Likelihood

_MOST_KEPT = 2**25  # floats, or 128 MB. It is the small passes whose preparation counts.


@dataclass(frozen=True)
class FieldLoss:
    """For some rows of the values (n, K). What does not depend on the fields is kept between calls, if it is small."""

    likelihood: Likelihood
    values: np.ndarray
    rows: np.ndarray
    _kept: dict[bytes, tuple[Any, ...]] = field(default_factory=dict)

    def _prepared(self, batch: np.ndarray) -> tuple[Any, ...]:
        likelihood, scene = self.likelihood, self.likelihood.scene
        if (key := batch.tobytes()) in self._kept:
            return self._kept[key]
        owners = scene.images.owners(batch)
        own, counts, weights = scene.on_device(self.values[owners]), scene.counts_in(batch), scene.weights_in(owners)
        prepared = own, weights, scene.cameras_in(batch), likelihood.band, likelihood.whitened(batch), counts
        floats_each = 3 * len(likelihood.band) + weights.numel() // len(batch)
        if own.device.type == "cpu" and len(self.rows) * scene.images.each * floats_each <= _MOST_KEPT:
            self._kept[key] = prepared
        return prepared

    def __call__(self, fields: torch.Tensor, with_gradient: bool = True) -> tuple[float, torch.Tensor]:
        """The weighted loss at fields (K, p, 3), and its gradient."""
        scene = self.likelihood.scene
        padded = padded_fields(scene.on_device(fields))

        def work(batch: np.ndarray) -> list[torch.Tensor]:
            values, weights, cameras, band, images, counts = self._prepared(batch)
            loss, gradient = compared_fields(values, padded, weights, cameras, band, images, counts, with_gradient)
            return [torch.from_numpy(np.array(loss)), gradient]

        loss, gradient = scene.images.add_up(work, self.rows, self.likelihood.floats_each)
        return float(loss), gradient.unflatten(1, (-1, 3))
