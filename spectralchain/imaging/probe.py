"""Weighing images: scores for the amounts of fixed volumes that an image holds beside one shape.

An image is exactly linear in those amounts. So this gives its likelihood for any shape that the volumes span, however
far that is from the first, where scores.py can only linearise a motion.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from spectralchain.imaging.comparison import unshifted
from spectralchain.imaging.projection import is_compiled
from spectralchain.imaging.scene import Likelihood, Shapes
from spectralchain.imaging.scores import OWN, Scores, along_particles, wedge_of
from spectralchain.imaging.slices import OVERSAMPLING, Table, fill_slice, locate_slice, room_for_slice, slope_of
from spectralchain.runtime.compiled import LANES, kernel, zeros_on_lines
from spectralchain.runtime.tiles import strip_product

MOST_VOLUMES = 33  # with the other channels, five vectors wide
# Shells of a table of so many volumes, which then takes 60 and 170 MB. A search makes many passes, and needs no detail.
COARSE_SHELLS, FINE_SHELLS = 28, 40
_AT_ONCE = 8  # images, on the torch path
_FREQUENCIES_AT_ONCE = 32  # whose slices fit the first cache


@kernel
def _products(
    table: np.ndarray, axes: np.ndarray, indices: np.ndarray, order: np.ndarray, split: int, angle: float,
    transfer: np.ndarray, base: np.ndarray, observed: np.ndarray, products: np.ndarray,
) -> None:  # fmt: skip
    """The products of `Probe._compared`, a few frequencies at a time. Only `indices` are in the wedges' `order` yet."""
    width, count = table.shape[3], products.shape[2] - 1
    columns, total = zeros_on_lines(2 * _FREQUENCIES_AT_ONCE, width), zeros_on_lines(width, width)
    corners, weights = room_for_slice(len(indices))
    for image in range(len(axes)):
        gains, model, seen = transfer[image][order], base[image], observed[image]
        locate_slice(table, axes[image], indices, gains, corners, weights)
        for wedge, (first, last) in enumerate(((0, split), (split, len(indices)))):
            total[:] = 0
            for start in range(first, last, _FREQUENCIES_AT_ONCE):
                stop = min(start + _FREQUENCIES_AT_ONCE, last)
                fill_slice(table, corners, weights, (start, stop), columns)
                for each in range(np.uint64(start), np.uint64(stop)):
                    place, real = np.uint64(order[each]), np.uint64(2) * (each - np.uint64(start))
                    imaginary, u, v = real + np.uint64(1), angle * indices[each, 0], angle * indices[each, 1]
                    a, b = columns[real, 0] + model[place, 0], columns[imaginary, 0] + model[place, 1]
                    columns[real, 0], columns[real, 1], columns[real, 2] = a, -b * u, -b * v
                    columns[imaginary, 0], columns[imaginary, 1], columns[imaginary, 2] = b, a * u, a * v
                    columns[real, count], columns[imaginary, count] = seen[place, 0] - a, seen[place, 1] - b
                for row in range(0, width, LANES):
                    size = 2 * (stop - start), width - row
                    strip_product(columns, (0, row), columns, (0, row), size, total, (row, row), True)
            own = products[image, wedge]
            for row in range(count + 1):
                for column in range(row, count + 1):
                    own[row, column] = own[column, row] = 2 * total[row, column]


def _by_view(rotations: np.ndarray) -> np.ndarray:
    """An order in which each image's slice lies near the last one's, and so is mostly in the cache already."""
    x, y, z = (rotations[:, 2] * np.where(rotations[:, 2, 2:] < 0, -1, 1)).T
    return np.lexsort((np.arctan2(y, x), np.round(np.arccos(z.clip(max=1)) * np.sqrt(len(z)) / 8)))


def within_tables(likelihood: Likelihood, most: int = COARSE_SHELLS) -> Likelihood:
    shells = min(likelihood.calibration.shells, most)
    return replace(likelihood, calibration=replace(likelihood.calibration, shells=shells))


@dataclass(frozen=True)
class Probe:
    """Its channels are those of any scores, followed by one for each volume."""

    likelihood: Likelihood  # within tables
    points: np.ndarray  # (p, 3) a typical shape
    shapes: Shapes
    table: Table
    channels: int

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        points: np.ndarray,
        volumes: Sequence[np.ndarray],
        surplus: np.ndarray | None = None,
        shapes: Shapes | None = None,
    ) -> Probe:
        """`surplus` is a density that every image holds beside its shape. Without `shapes`, that is `points`."""
        scene, band = likelihood.scene, likelihood.band
        weights = scene.bead_weights.numpy() * scene.shares
        turns = [slope_of(points, weights, points @ spin, band) for spin in np.cross(np.eye(3)[:, None], np.eye(3))]
        densities = dict(enumerate([*turns, *volumes], OWN - 3)) | ({} if surplus is None else {0: surplus})
        count = OWN + len(volumes)
        table = Table.of(densities, count + 1, band, scene.images.team)
        return cls(likelihood, points, shapes or scene.at_rest(points), table, count)

    @cached_property
    def _by_wedge(self) -> tuple[torch.Tensor, torch.Tensor, int]:
        """The order that sorts the frequencies by wedge, those frequencies, and how many the first wedges have."""
        scene, band = self.likelihood.scene, self.likelihood.band
        second = wedge_of(band.indices)
        order = np.lexsort((*band.indices.T, second))  # row by row, so that neighbours share the table's voxels
        return (
            torch.from_numpy(order).to(scene.images.team.device),
            scene.on_device(np.ascontiguousarray(band.indices[order])),
            int(np.sum(~second)),
        )

    def _centred(self, batch: np.ndarray) -> tuple[torch.Tensor, ...]:
        """The filters (batch, f), and the shape's and the observed images (batch, f, 2) about the map's centre."""
        scene, band, cameras = self.likelihood.scene, self.likelihood.band, self.likelihood.scene.cameras_in(batch)
        base = scene.project(self.shapes(scene.images.owners(batch)), batch, band)
        observed, transfer = self.likelihood.whitened(batch)
        images = unshifted(base, transfer, cameras, band), unshifted(observed, torch.ones_like(transfer), cameras, band)
        return transfer, *map(torch.view_as_real, images)

    def _products(self, batch: np.ndarray) -> torch.Tensor:
        (order, indices, split), size = self._by_wedge, self.channels + 1
        if not is_compiled(indices):
            return self._compared(batch, False)[0]
        axes = OVERSAMPLING * self.likelihood.scene.views.cameras.numpy()[batch, :, :3]
        images, angle = (each.numpy() for each in self._centred(batch)), 2 * np.pi / self.likelihood.band.length
        products = np.empty((len(batch), 2, size, size), np.float32)
        _products(self.table.words, axes, indices.numpy(), order.numpy(), split, np.float32(angle), *images, products)
        return torch.from_numpy(products)

    def _compared(self, batch: np.ndarray, with_rest: bool) -> tuple[torch.Tensor, torch.Tensor]:
        """Products (batch, 2, c + 1, c + 1) of the channels and the residual, and what the channels leave of that."""
        scene, count = self.likelihood.scene, self.channels
        (order, indices, split), cameras = self._by_wedge, scene.cameras_in(batch)
        filters, *images = self._centred(batch)
        transfer, base, observed = (each.index_select(1, order) for each in (filters, *images))
        angles = indices * (2 * np.pi / self.likelihood.band.length)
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
        rest = torch.view_as_complex(torch.cat(rests).unflatten(1, (-1, 2)))[:, order.argsort()]
        return torch.cat(products), unshifted(rest, filters, -cameras, self.likelihood.band)

    def _for_particles(self, batch: np.ndarray) -> list[torch.Tensor]:
        return [along_particles(self._products(batch), self.likelihood.scene.slides_in(batch))]

    def weigh(self, rows: np.ndarray) -> Scores:
        """In single precision, as there are many channels."""
        scene = self.likelihood.scene
        order = _by_view(scene.views.rotations[rows])
        (products,) = scene.images.for_each(self._for_particles, rows[order], self.likelihood.floats_each)
        products = products[np.argsort(order)]
        return Scores(products[..., :-1, -1], products[..., :-1, :-1])

    def unexplained(self, batch: np.ndarray) -> torch.Tensor:
        """(batch, len(band)) what the channels cannot explain in each set of wedges, as a pull on a projection."""
        return self._compared(batch, True)[1]
