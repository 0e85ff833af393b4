"""Weighing images: scores for the amounts of fixed volumes that an image holds beside one shape.

An image is exactly linear in those amounts. So this gives its likelihood for any shape that the volumes span, however
far that is from the first, where scores.py can only linearise a motion.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from spectralchain.imaging.comparison import unshifted
from spectralchain.imaging.projection import is_compiled
from spectralchain.imaging.scene import Likelihood, Shapes
from spectralchain.imaging.scores import OWN, Scores, along_particles, wedge_of
from spectralchain.imaging.slices import OVERSAMPLING, Table, fill_slice, locate_slice, room_for_slice, slope_of
from spectralchain.runtime.compiled import LANES, kernel, zeros_on_lines
from spectralchain.runtime.tiles import strip_product, strip_product_by_rows

MOST_VOLUMES = 33  # with the other channels, five vectors wide
# Shells of a table of so many volumes, which then takes 60 and 170 MB. A search makes many passes, and needs no detail.
COARSE_SHELLS, FINE_SHELLS = 28, 40
_AT_ONCE = 8  # images, on the torch path
_FREQUENCIES_AT_ONCE = 32  # whose slices fit the first cache


class _ByWedge(NamedTuple):
    """A band's f frequencies, sorted by their set of wedges."""

    indices: np.ndarray  # (f, 2)
    order: np.ndarray  # (f,) their places in the band
    split: int  # how many the first set has
    angle: np.float32  # the phase that a shift of 1 Å gives the first order


class _Centred(NamedTuple):
    """A batch of images, with their phases about the map's centre."""

    cameras: torch.Tensor  # (batch, 2, 4)
    transfer: torch.Tensor  # (batch, f)
    base: torch.Tensor  # (batch, f, 2) the filtered images of their shapes
    observed: torch.Tensor


@kernel
def _complete(
    columns: np.ndarray, band: _ByWedge, span: tuple[int, int], model: np.ndarray, seen: np.ndarray, count: int
) -> None:
    """Add the shape's image to the slices of a span of frequencies, with its shifts, and the residual at `count`."""
    for each in range(np.uint64(span[0]), np.uint64(span[1])):
        place, real = np.uint64(band.order[each]), np.uint64(2) * (each - np.uint64(span[0]))
        imaginary, u, v = real + np.uint64(1), band.angle * band.indices[each, 0], band.angle * band.indices[each, 1]
        a, b = columns[real, 0] + model[place, 0], columns[imaginary, 0] + model[place, 1]
        columns[real, 0], columns[real, 1], columns[real, 2] = a, -b * u, -b * v
        columns[imaginary, 0], columns[imaginary, 1], columns[imaginary, 2] = b, a * u, a * v
        columns[real, count], columns[imaginary, count] = seen[place, 0] - a, seen[place, 1] - b


@kernel
def _products(
    table: np.ndarray, axes: np.ndarray, band: _ByWedge, transfer: np.ndarray, base: np.ndarray, observed: np.ndarray,
    products: np.ndarray,
) -> None:  # fmt: skip
    """Fill those of `Probe._products`, a few frequencies at a time."""
    width, count = table.shape[3], products.shape[2] - 1
    columns, total = zeros_on_lines(2 * _FREQUENCIES_AT_ONCE, width), zeros_on_lines(width, width)
    corners, weights = room_for_slice(len(band.order))
    for image in range(len(axes)):
        model, seen = base[image], observed[image]
        locate_slice(table, axes[image], band.indices, transfer[image][band.order], corners, weights)
        for wedge, (first, last) in enumerate(((0, band.split), (band.split, len(band.order)))):
            total[:] = 0
            for start in range(first, last, _FREQUENCIES_AT_ONCE):
                stop = min(start + _FREQUENCIES_AT_ONCE, last)
                fill_slice(table, corners, weights, (start, stop), columns)
                _complete(columns, band, (start, stop), model, seen, count)
                for row in range(0, width, LANES):
                    size = 2 * (stop - start), width - row
                    strip_product(columns, (0, row), columns, (0, row), size, total, (row, row), True)
            own = products[image, wedge]
            for row in range(np.uint64(count + 1)):
                for column in range(row, np.uint64(count + 1)):
                    own[row, column] = own[column, row] = np.float32(2) * total[row, column]


@kernel
def _mix(
    table: np.ndarray, axes: np.ndarray, band: _ByWedge, transfer: np.ndarray, base: np.ndarray, observed: np.ndarray,
    mixing: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """Fill sums (batch, f, 2) with the same columns times a mixing (batch, 2, c + 1)."""
    width, count = table.shape[3], mixing.shape[2] - 1
    columns, factors = zeros_on_lines(2 * _FREQUENCIES_AT_ONCE, width), zeros_on_lines(width, LANES)
    mixed, (corners, weights) = zeros_on_lines(len(columns), LANES), room_for_slice(len(band.order))
    for image in range(len(axes)):
        model, seen, own = base[image], observed[image], sums[image]
        locate_slice(table, axes[image], band.indices, transfer[image][band.order], corners, weights)
        for wedge, (first, last) in enumerate(((0, band.split), (band.split, len(band.order)))):
            for channel in range(count + 1):
                factors[channel, 0] = mixing[image, wedge, channel]
            for start in range(first, last, _FREQUENCIES_AT_ONCE):
                stop = min(start + _FREQUENCIES_AT_ONCE, last)
                fill_slice(table, corners, weights, (start, stop), columns)
                _complete(columns, band, (start, stop), model, seen, count)
                for row in range(0, 2 * (stop - start), LANES):
                    strip_product_by_rows(columns, (row, 0), factors, (0, 0), factors.shape, mixed, (row, 0), False)
                for each in range(stop - start):
                    place = band.order[start + each]
                    own[place, 0], own[place, 1] = mixed[2 * each, 0], mixed[2 * each + 1, 0]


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
    def _by_wedge(self) -> _ByWedge:
        band = self.likelihood.band
        second, angle = wedge_of(band.indices), np.float32(2 * np.pi / band.length)
        order = np.lexsort((*band.indices.T, second))  # row by row, so that neighbours share the table's voxels
        indices = band.indices[order].astype(np.float32, "C")
        return _ByWedge(indices, order.astype(np.uint32), int(np.sum(~second)), angle)

    def _centred(self, batch: np.ndarray) -> _Centred:
        scene, band, cameras = self.likelihood.scene, self.likelihood.band, self.likelihood.scene.cameras_in(batch)
        base = scene.project(self.shapes(scene.images.owners(batch)), batch, band)
        observed, transfer = self.likelihood.whitened(batch)
        images = unshifted(base, transfer, cameras, band), unshifted(observed, torch.ones_like(transfer), cameras, band)
        return _Centred(cameras, transfer, *map(torch.view_as_real, images))

    def _for_kernel(self, images: _Centred) -> tuple[object, ...]:
        axes = OVERSAMPLING * images.cameras.numpy()[..., :3]
        return self.table.words, axes, self._by_wedge, *(each.numpy() for each in images[1:])

    def _columns(self, images: _Centred) -> Iterator[tuple[slice, list[torch.Tensor]]]:
        """The torch path: for a few images at a time, each set of wedges' channels and residual (few, 2f, c + 1)."""
        band, scene, count = self._by_wedge, self.likelihood.scene, self.channels
        indices, order = scene.on_device(band.indices), torch.from_numpy(band.order.astype(int))
        transfer, base, observed = (each.index_select(1, order.to(each.device)) for each in images[1:])
        angles = indices * float(band.angle)
        for part in (slice(start, start + _AT_ONCE) for start in range(0, len(transfer), _AT_ONCE)):
            columns = self.table.sliced(images.cameras[part, :, :3], indices, transfer[part])[..., : count + 1]
            model = base[part] + columns[..., 0]
            columns[..., 0], columns[..., count] = model, observed[part] - model
            columns[:, :, 0, 1:3], columns[:, :, 1, 1:3] = -model[..., 1:] * angles, model[..., :1] * angles
            yield part, [each.flatten(1, 2) for each in (columns[:, : band.split], columns[:, band.split :])]

    def _products(self, images: _Centred) -> torch.Tensor:
        """(batch, 2, c + 1, c + 1) of the channels and the residual."""
        if not is_compiled(images.transfer):
            parts = [[2 * each.transpose(1, 2) @ each for each in wedges] for _, wedges in self._columns(images)]
            return torch.cat([torch.stack(each, 1) for each in parts])
        products = np.empty((len(images.transfer), 2, self.channels + 1, self.channels + 1), np.float32)
        _products(*self._for_kernel(images), products)
        return torch.from_numpy(products)

    def _mixed(self, images: _Centred, mixing: torch.Tensor) -> torch.Tensor:
        """(batch, f, 2) sums of the channels and the residual, by a mixing (batch, 2, c + 1)."""
        if is_compiled(mixing):
            sums = torch.empty_like(images.observed)
            _mix(*self._for_kernel(images), mixing.numpy(), sums.numpy())
            return sums
        parts = [
            torch.cat([each @ mixing[part, side, :, None] for side, each in enumerate(wedges)], 1)
            for part, wedges in self._columns(images)
        ]
        return torch.cat(parts).reshape(len(mixing), -1, 2)[:, self._by_wedge.order.argsort()]

    def _for_particles(self, batch: np.ndarray) -> list[torch.Tensor]:
        return [along_particles(self._products(self._centred(batch)), self.likelihood.scene.slides_in(batch))]

    def weigh(self, rows: np.ndarray) -> Scores:
        """In single precision, as there are many channels."""
        scene = self.likelihood.scene
        order = _by_view(scene.views.rotations[rows])
        (products,) = scene.images.for_each(self._for_particles, rows, self.likelihood.floats_each, order)
        return Scores(products[..., :-1, -1], products[..., :-1, :-1])

    def unexplained(self, batch: np.ndarray) -> torch.Tensor:
        """(batch, len(band)) what the channels cannot explain in each set of wedges, as a pull on a projection."""
        images = self._centred(batch)
        products = self._products(images)
        information, score = products[..., :-1, :-1], products[..., :-1, -1]
        ridge = torch.diag_embed(1e-3 * information.diagonal(0, -2, -1) + 1e-12)
        amounts = torch.linalg.solve(information + ridge, score[..., None])[..., 0]
        rest = self._mixed(images, torch.cat([-amounts, torch.ones_like(amounts[..., :1])], 2).contiguous())
        return unshifted(torch.view_as_complex(rest), images.transfer, -images.cameras, self.likelihood.band)
