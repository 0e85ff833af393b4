"""Evidence about the amounts of fixed volumes that an image holds beside one shape.

An image is exactly linear in those amounts. So this gives its likelihood for any shape that the volumes span, however
far that is from the first, where evidence.py can only linearise a motion.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from spectralchain.fit.evidence import OWN, Evidence, wedge_of
from spectralchain.imaging.scene import Likelihood
from spectralchain.imaging.slices import MOST_SHELLS, Table, slope_of

_AT_ONCE = 8  # images whose slices fit a core's cache


def within_tables(likelihood: Likelihood) -> Likelihood:
    shells = min(likelihood.calibration.shells, MOST_SHELLS)
    return replace(likelihood, calibration=replace(likelihood.calibration, shells=shells))


@dataclass(frozen=True)
class Probe:
    """Its channels are those of any evidence, followed by one for each volume."""

    likelihood: Likelihood  # within tables
    points: np.ndarray  # (p, 3) the shape
    table: Table
    channels: int

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        points: np.ndarray,
        volumes: Sequence[np.ndarray],
        surplus: np.ndarray | None = None,
    ) -> Probe:
        """`surplus` is a density that every image holds beside the shape."""
        scene, band = likelihood.scene, likelihood.band
        weights = scene.bead_weights.numpy() * scene.shares
        turns = [slope_of(points, weights, points @ spin, band) for spin in np.cross(np.eye(3)[:, None], np.eye(3))]
        densities = dict(enumerate([*turns, *volumes], OWN - 3)) | ({} if surplus is None else {0: surplus})
        count = OWN + len(volumes)
        return cls(likelihood, points, Table.of(densities, count + 1, band, scene.images.team), count)

    @cached_property
    def _by_wedge(self) -> tuple[torch.Tensor, torch.Tensor, int]:
        """The order that sorts the frequencies by wedge, those frequencies, and how many the first wedges have."""
        scene, band = self.likelihood.scene, self.likelihood.band
        second = wedge_of(band.indices)
        order = np.argsort(second, kind="stable")
        return (
            torch.from_numpy(order).to(scene.images.team.device),
            scene.on_device(band.indices[order]),
            int(np.sum(~second)),
        )

    def _compared(self, batch: np.ndarray, with_rest: bool) -> tuple[torch.Tensor, torch.Tensor]:
        """Products (batch, 2, c + 1, c + 1) of the channels and the residual, and what the channels leave of that."""
        scene, band, count = self.likelihood.scene, self.likelihood.band, self.channels
        (order, indices, split), cameras = self._by_wedge, scene.on_device(scene.views.cameras[batch])
        observed, transfer = (each[:, order] for each in self.likelihood.whitened(batch))
        base = scene.project(scene.on_device(self.points).expand(len(batch), -1, -1), batch, band)[:, order] * transfer
        angles = indices * (2 * np.pi / band.length)
        shifts = cameras[..., 3] @ angles.T
        centring = torch.complex(shifts.cos(), shifts.sin())
        base, observed = torch.view_as_real(base * centring), torch.view_as_real(observed * centring)
        products, rests = [], []
        for part in (slice(start, start + _AT_ONCE) for start in range(0, len(batch), _AT_ONCE)):
            columns = self.table.sliced(cameras[part, :, :3], indices, transfer[part])
            model = base[part] + columns[..., 0]
            columns[..., 0], columns[..., count] = model, observed[part] - model
            columns[:, :, 0, 1:3], columns[:, :, 1, 1:3] = -model[..., 1:] * angles, model[..., :1] * angles
            wedges = [each.flatten(1, 2) for each in (columns[:, :split], columns[:, split:])]
            products.append(
                torch.stack([2 * each.transpose(1, 2) @ each for each in wedges], 1)[..., : count + 1, : count + 1]
            )
            if with_rest:
                information, score = products[-1][..., :count, :count], products[-1][..., :count, count:]
                ridge = torch.diag_embed(1e-3 * information.diagonal(0, -2, -1) + 1e-12)
                amounts = torch.linalg.solve(information + ridge, score).unbind(1)
                rests.append(
                    torch.cat([w[..., count] - (w[..., :count] @ a)[..., 0] for w, a in zip(wedges, amounts)], 1)
                )
        if not with_rest:
            return torch.cat(products), transfer
        rest = torch.view_as_complex(torch.cat(rests).unflatten(1, (-1, 2))) * centring.conj() * transfer
        return torch.cat(products), rest[:, order.argsort()]

    def weigh(self, rows: np.ndarray) -> Evidence:
        images = self.likelihood.scene.images
        (products,) = images.for_each(lambda batch: self._compared(batch, False)[:1], rows, self.likelihood.floats_each)
        return Evidence(products[..., :-1, -1].astype(float), products[..., :-1, :-1].astype(float))

    def unexplained(self, batch: np.ndarray) -> torch.Tensor:
        """(batch, len(band)) what the channels cannot explain in each set of wedges, as a pull on a projection."""
        return self._compared(batch, True)[1]
