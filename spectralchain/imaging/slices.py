"""Projections of many volumes at once, as central slices of their Fourier transforms.

The volumes' values at one frequency lie side by side, so a slice of forty costs about what two sets of beads do.
A volume is a *density*: the coefficients of cubic B-splines on a cube of `band.grid` voxels, with the map's centre
at voxel `band.grid // 2`.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from spectralchain.compiled import LANES, VECTOR, broadcast, kernel, multiply_add
from spectralchain.imaging.band import Band
from spectralchain.imaging.kernels import stamp
from spectralchain.imaging.projection import is_compiled
from spectralchain.parallel import Team

MOST_SHELLS = 28  # the table of 40 volumes then takes 110 MB
OVERSAMPLING = 1.5  # of the box, which is about twice for a particle that fills three quarters of it
_EDGE = np.float32(1e-3)  # voxels, that keep a place inside the table
_CORNERS = list(product((0, 1), repeat=3))


@kernel
def _spread(places: np.ndarray, weights: np.ndarray, volume: np.ndarray) -> None:
    size, one = len(volume), np.float32(1)
    rows = volume.reshape(size * size, size)
    for point in range(len(places)):
        x, y, z = places[point, 0], places[point, 1], places[point, 2]
        if not (1 <= x < size - 2 and 1 <= y < size - 2 and 1 <= z < size - 2):
            continue
        i, j, k = int(x), int(y), int(z)
        t, down, across = x - np.float32(i), y - np.float32(j), z - np.float32(k)
        u, corner, weight = one - t, ((i - 1) * size + j - 1) * size + k - 1, weights[point] / np.float32(6)
        near, far = np.float32(4) - np.float32(3) * t * t * (one + u), np.float32(4) - np.float32(3) * u * u * (one + t)
        for plane, tap in enumerate((u * u * u, near, far, t * t * t)):
            stamp(rows, corner + plane * size * size, across, down, weight * tap)


def spread_on(places: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    """(size, size, size) for places (v, 3) in voxels. Those outside the box are left out."""
    volume = np.zeros((size,) * 3, np.float32)
    _spread(np.ascontiguousarray(places, np.float32), np.ascontiguousarray(weights, np.float32), volume)
    return volume


def density_of(points: np.ndarray, weights: np.ndarray, band: Band) -> np.ndarray:
    """For points (v, 3) in Å."""
    return spread_on(points * (band.grid / band.length) + band.grid // 2, weights, band.grid)


def slope_of(points: np.ndarray, weights: np.ndarray, field: np.ndarray, band: Band) -> np.ndarray:
    """The derivative of the density along a displacement field (v, 3)."""
    step = 0.2 / float(np.linalg.norm(field, axis=1).max() + 1e-12)
    moved = np.concatenate([points + step * field, points - step * field])
    return density_of(moved, np.concatenate([weights, -weights]) / (2 * step), band)


@intrinsic
def _blend(typing: Any, table: Any, corner: Any, strides: Any, fractions: Any, gain: Any, out: Any, place: Any) -> Any:
    """Write a vector of values, interpolated between eight corners and times `gain`, to a place in `out`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        source, target = (context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in (0, 5))
        total = ir.Constant(VECTOR, [0.0] * LANES)
        for corner in _CORNERS:
            offset, weight = arguments[1], arguments[4]
            for axis, far in enumerate(corner):
                share = builder.extract_value(arguments[3], axis)
                weight = builder.fmul(weight, share if far else builder.fsub(share.type(1), share))
                offset = builder.add(offset, builder.extract_value(arguments[2], axis)) if far else offset
            values = builder.load(builder.bitcast(builder.gep(source, [offset]), VECTOR.as_pointer()), align=4)
            total = multiply_add(builder, values, broadcast(builder, weight), total)
        builder.store(total, builder.bitcast(builder.gep(target, [arguments[6]]), VECTOR.as_pointer()), align=4)

    whole, real = types.int64, types.float32
    return types.void(table, whole, types.UniTuple(whole, 3), types.UniTuple(real, 3), real, out, whole), generate


@kernel
def _within(value: np.float32, limit: np.float32) -> np.float32:
    return value if -limit < value < limit else limit if value > 0 else -limit if value < 0 else np.float32(0)


@kernel
def fill_slice(table: np.ndarray, axes: np.ndarray, indices: np.ndarray, gains: np.ndarray, out: np.ndarray) -> None:
    """Fill out (2f, width) at frequencies (f, 2) of one image, whose axes (2, 3) are in the table's voxels."""
    width, reach = table.shape[4], np.float32(table.shape[2] - 1)
    strides, last = (table.shape[1] * table.shape[2] * 2 * width, table.shape[2] * 2 * width, 2 * width), reach - _EDGE
    for point in range(len(indices)):
        u, v = indices[point, 0], indices[point, 1]
        sign = np.float32(-1 if u * axes[0, 2] + v * axes[1, 2] < 0 else 1)
        x, y, z = u * axes[0, 0] + v * axes[1, 0], u * axes[0, 1] + v * axes[1, 1], u * axes[0, 2] + v * axes[1, 2]
        x, y, z = _within(sign * x, last) + reach, _within(sign * y, last) + reach, _within(sign * z, last)
        i, j, k = int(x), int(y), int(z)
        corner, start = i * strides[0] + j * strides[1] + k * strides[2], 2 * width * point
        fractions = (x - np.float32(i), y - np.float32(j), z - np.float32(k))
        for lane in range(0, width, LANES):
            _blend(table, corner + lane, strides, fractions, gains[point], out, start + lane)
        for lane in range(width, 2 * width, LANES):
            _blend(table, corner + lane, strides, fractions, gains[point] * sign, out, start + lane)


def slice_with_torch(
    table: torch.Tensor, places: torch.Tensor, signs: torch.Tensor, gains: torch.Tensor
) -> torch.Tensor:
    """The plain path for any device: (v, 2, width) at places (v, 3) in the table."""
    whole, total = places.floor(), table.new_zeros(len(places), *table.shape[3:])
    for corner in torch.tensor(_CORNERS).to(places.device):
        weight = (1 - (places - whole - corner).abs()).prod(1) * gains
        total += table[(whole.long() + corner).unbind(1)] * weight[:, None, None]
    total[:, 1] *= signs[:, None]
    return total


@dataclass(frozen=True)
class Table:
    """The transforms of some densities, for the half of all frequencies with z ≥ 0."""

    values: torch.Tensor  # (2r + 1, 2r + 1, r + 1, 2, width): real and imaginary parts; spare columns are 0

    @classmethod
    def of(cls, densities: dict[int, np.ndarray], columns: int, band: Band, team: Team) -> Table:
        """With each density in the column that is its key."""
        reach, size = int(1.03 * OVERSAMPLING * (band.shells + 0.5)) + 2, band.grid
        cycles, voxels = np.arange(-reach, reach + 1)[:, None] / (OVERSAMPLING * size), np.arange(size) - size // 2
        # The divisors undo the blur of the splines, and the fading that linear interpolation will cause.
        waves = (
            np.exp(-2j * np.pi * cycles * voxels) / np.sinc(cycles) ** 4 / np.sinc(voxels / (OVERSAMPLING * size)) ** 2
        )
        both = torch.from_numpy(waves).to(torch.complex64)
        along_z = torch.view_as_real(both[reach:].T.contiguous()).flatten(1)
        values = torch.zeros(len(both), len(both), reach + 1, 2, columns + -columns % LANES)

        def fill(column: int) -> None:
            lines = torch.view_as_complex(
                (torch.from_numpy(densities[column]).float() @ along_z).unflatten(-1, (-1, 2))
            )
            values[..., column] = torch.view_as_real(both @ (both @ lines).flatten(1)).view(values.shape[:4])

        team.each(fill, list(densities))
        return cls(values.to(team.device))

    def sliced(self, axes: torch.Tensor, indices: torch.Tensor, gains: torch.Tensor) -> torch.Tensor:
        """(batch, f, 2, width) at frequencies (f, 2) of images whose axes are (batch, 2, 3), times gains (batch, f)."""
        axes = OVERSAMPLING * axes
        if is_compiled(axes):
            out = np.empty((*gains.shape, *self.values.shape[3:]), np.float32)
            for own, gain, rows in zip(axes.numpy(), gains.numpy(), out.reshape(len(out), -1, out.shape[3])):
                fill_slice(self.values.numpy(), own, indices.numpy(), gain, rows)
            return torch.from_numpy(out)
        reach, places = self.values.shape[2] - 1, (indices @ axes).flatten(0, 1)
        signs = torch.where(places[:, 2] < 0, -1.0, 1.0)
        places = places.mul_(signs[:, None]).nan_to_num_().clamp_(-reach, reach - float(_EDGE))
        places[:, :2] += reach
        return slice_with_torch(self.values, places, signs, gains.flatten()).unflatten(0, gains.shape)
