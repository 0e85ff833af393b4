"""Projections of many volumes at once, as central slices of their Fourier transforms.

The volumes' values at one frequency lie side by side, so a slice of forty costs about what two sets of beads do.
A volume is a *density*: the coefficients of cubic B-splines on a cube of `band.grid` voxels, with the map's centre
at voxel `band.grid // 2`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from scipy import ndimage

from spectralchain.imaging.band import Band
from spectralchain.imaging.kernels import stamp
from spectralchain.imaging.projection import is_compiled
from spectralchain.runtime.compiled import LANES, aligned_zeros, broadcast, kernel, multiply_add, zeros_on_lines
from spectralchain.runtime.parallel import Team

OVERSAMPLING = 1.5  # of the box, which is about twice for a particle that fills three quarters of it
_EDGE = np.float32(1e-3)  # voxels, that keep a place inside the table
_APART = 16  # points that are spread between two neighbours, whose overlapping stores would stall
_AHEAD = 6  # frequencies, which take about as long as the memory does to answer
_PAIR = 2 * LANES  # words in a cache line, and in the widest registers
_CORNERS = list(product((0, 1), repeat=3))


@kernel
def _spread(places: np.ndarray, scale: np.float32, origin: np.ndarray, weights: np.ndarray, volume: np.ndarray) -> None:
    (depth, height, width), one = volume.shape, np.float32(1)
    rows, stride = volume.reshape(depth * height, width), len(places) // _APART + 1
    for first in range(stride):
        for point in range(first, len(places), stride):
            x, y = scale * places[point, 0] + origin[0], scale * places[point, 1] + origin[1]
            z = scale * places[point, 2] + origin[2]
            if not (1 <= x < depth - 2 and 1 <= y < height - 2 and 1 <= z < width - 2):
                continue
            i, j, k = int(x), int(y), int(z)
            t, down, across = x - np.float32(i), y - np.float32(j), z - np.float32(k)
            u, corner, weight = one - t, ((i - 1) * height + j - 1) * width + k - 1, weights[point] / np.float32(6)
            near = np.float32(4) - np.float32(3) * t * t * (one + u)
            far = np.float32(4) - np.float32(3) * u * u * (one + t)
            for plane, tap in enumerate((u * u * u, near, far, t * t * t)):
                stamp(rows, corner + plane * height * width, across, down, weight * tap)


def spread_on(
    points: np.ndarray, weights: np.ndarray, shape: tuple[int, ...], scale: float, origin: np.ndarray | int
) -> np.ndarray:
    """A volume of this shape, for points (v, 3) that lie at voxels scale * points + origin. Others are left out."""
    volume, (places, sizes) = (
        np.zeros(shape, np.float32),
        (np.ascontiguousarray(each, "f") for each in (points, weights)),
    )
    _spread(places, np.float32(scale), np.full(3, origin, np.float32), sizes, volume)
    return volume


def density_of(points: np.ndarray, weights: np.ndarray, band: Band) -> np.ndarray:
    """For points (v, 3) in Å."""
    return spread_on(points, weights, (band.grid,) * 3, band.grid / band.length, band.grid // 2)


def slope_of(points: np.ndarray, weights: np.ndarray, field: np.ndarray, band: Band) -> np.ndarray:
    """The derivative of the density along a displacement field (v, 3)."""
    step = 0.2 / float(np.linalg.norm(field, axis=1).max() + 1e-12)
    moved = np.concatenate([points + step * field, points - step * field])
    return density_of(moved, np.concatenate([weights, -weights]) / (2 * step), band)


@intrinsic
def _blend(
    typing: Any, table: Any, corner: Any, strides: Any, weights: Any, sign: Any, out: Any, place: Any, lanes: Any
) -> Any:
    """Write so many `lanes` of real parts, interpolated between eight corners, to a place in `out`.

    The imaginary parts go a row further, times the sign. A word of the table holds both parts, each as the upper half
    of a float.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        source, target = (context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 5))
        count, width = lanes.literal_value, builder.extract_value(target.shape, 1)
        words, vector = ir.VectorType(ir.IntType(32), count), ir.VectorType(ir.FloatType(), count)
        totals = [vector([-0.0] * count)] * 2
        for corner, weight in zip(_CORNERS, cgutils.unpack_tuple(builder, arguments[3])):
            offset = arguments[1]
            for axis in np.flatnonzero(corner).tolist():
                offset = builder.add(offset, builder.extract_value(arguments[2], axis))
            both = builder.load(builder.bitcast(builder.gep(source.data, [offset]), words.as_pointer()), align=4)
            parts = builder.shl(both, words([16] * count)), builder.and_(both, words([-(1 << 16)] * count))
            totals = [
                multiply_add(builder, builder.bitcast(part, vector), broadcast(builder, weight, count), total)
                for part, total in zip(parts, totals)
            ]
        totals[1] = builder.fmul(totals[1], broadcast(builder, arguments[4], count))
        for total, start in zip(totals, (arguments[6], builder.add(arguments[6], width))):
            builder.store(total, builder.bitcast(builder.gep(target.data, [start]), vector.as_pointer()), align=4)

    if not isinstance(lanes, types.IntegerLiteral):
        return None
    three, eight = types.UniTuple(types.int64, 3), types.UniTuple(types.float32, 8)
    return types.void(table, types.int64, three, eight, types.float32, out, types.int64, lanes), generate


@intrinsic
def _fetch(typing: Any, table: Any, place: Any) -> Any:
    """Have the cache load a place in the flattened table, without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        pointer, flag = builder.bitcast(builder.gep(start, [arguments[1]]), ir.IntType(8).as_pointer()), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, flag, flag, flag])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
        builder.call(fetch, [pointer, flag(0), flag(3), flag(1)])  # to be read, kept near, and data

    return types.void(table, types.int64), generate


@kernel
def _within(value: np.float32, limit: np.float32) -> np.float32:
    return value if -limit < value < limit else limit if value > 0 else -limit if value < 0 else np.float32(0)


@kernel
def locate_slice(
    table: np.ndarray, axes: np.ndarray, indices: np.ndarray, gains: np.ndarray, corners: np.ndarray,
    weights: np.ndarray,
) -> None:  # fmt: skip
    """For frequencies (f, 2) of one image, whose axes (2, 3) are in the voxels of `Table.words`.

    Fills their first corners. The weights' rows are each corner's weight times the gains (f,), the signs of z, and the
    three offsets from the first corner.
    """
    side, depth, reach = np.int32(table.shape[1]), np.int32(table.shape[2]), np.float32(table.shape[2] - 1)
    (a, b, c), (d, e, f), last, flat = axes[0], axes[1], reach - _EDGE, indices.ravel()
    signs, across, down, up = weights[8], weights[9], weights[10], weights[11]
    for point in range(len(indices)):
        u, v = flat[2 * point], flat[2 * point + 1]
        sign = np.float32(-1 if u * c + v * f < 0 else 1)
        x, y = _within(sign * (u * a + v * d), last) + reach, _within(sign * (u * b + v * e), last) + reach
        z = _within(sign * (u * c + v * f), last)
        i, j, k = np.int32(x), np.int32(y), np.int32(z)
        corners[point] = np.int32(np.int32(i * side + j) * depth) + k
        across[point], down[point], up[point] = x - np.float32(i), y - np.float32(j), z - np.float32(k)
        signs[point] = sign
    for corner in range(8):
        x, y, z = np.float32(corner < 4), np.float32(corner % 4 < 2), np.float32(corner % 2 < 1)  # the opposite one
        own = weights[corner]
        for point in range(len(indices)):
            own[point] = gains[point] * abs((x - across[point]) * (y - down[point]) * (z - up[point]))


@kernel
def room_for_slice(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The corners and the weights of up to so many frequencies."""
    # An odd number of cache lines, or the rows would compete for a few places in the cache.
    return np.zeros(count + _AHEAD, np.int32), zeros_on_lines(12, _PAIR * ((count // _PAIR + 1) | 1))


@kernel
def fill_slice(
    table: np.ndarray, corners: np.ndarray, weights: np.ndarray, span: tuple[int, int], out: np.ndarray
) -> None:
    """Fill the first rows and columns of out (2f, ...) with a span of the frequencies that were located."""
    width, start = table.shape[3], 0
    strides = (table.shape[1] * table.shape[2] * width, table.shape[2] * width, width)
    for point in range(np.uint64(span[0]), np.uint64(span[1])):
        coming = corners[point + np.uint64(_AHEAD)] * width
        for line in range(coming, coming + 2 * width, _PAIR):
            for offset in (0, strides[1], strides[0], strides[0] + strides[1]):
                _fetch(table, line + offset)
        near = weights[0, point], weights[1, point], weights[2, point], weights[3, point]
        far = weights[4, point], weights[5, point], weights[6, point], weights[7, point]
        corner, sign = corners[point] * width, weights[8, point]
        for lane in range(0, width - LANES, _PAIR):
            _blend(table, corner + lane, strides, near + far, sign, out, start + lane, _PAIR)
        if width % _PAIR:
            _blend(table, corner + width - LANES, strides, near + far, sign, out, start + width - LANES, LANES)
        start += 2 * out.shape[1]


def slice_with_torch(
    table: torch.Tensor, places: torch.Tensor, signs: torch.Tensor, gains: torch.Tensor
) -> torch.Tensor:
    """The plain path for any device: (v, 2, width) at places (v, 3) in the table."""
    whole, total = places.floor(), places.new_zeros(len(places), 2, table.shape[3])
    for corner in torch.tensor(_CORNERS).to(places.device):
        weight = (1 - (places - whole - corner).abs()).prod(1) * gains
        total += table[(whole.long() + corner).unbind(1)].transpose(1, 2) * weight[:, None, None]
    total[:, 1] *= signs[:, None]
    return total


@dataclass(frozen=True)
class Table:
    """The transforms of some densities, for the half of all frequencies with z ≥ 0."""

    # (2r + 1, 2r + 1, r + 1, width, 2): real and imaginary parts; spare columns are 0. Slicing waits on memory, so they
    # have 16 bits. That rounds them by 0.2%, a tenth of what the interpolation does.
    values: torch.Tensor

    @classmethod
    def of(cls, densities: dict[int, np.ndarray], columns: int, band: Band, team: Team) -> Table:
        """With each density in the column that is its key."""
        reach, size, width = int(1.03 * OVERSAMPLING * (band.shells + 0.5)) + 2, band.grid, columns + -columns % LANES
        cycles, voxels = np.arange(-reach, reach + 1)[:, None] / (OVERSAMPLING * size), np.arange(size) - size // 2
        # The divisors undo the blur of the splines, and the fading that linear interpolation will cause.
        waves = (
            np.exp(-2j * np.pi * cycles * voxels) / np.sinc(cycles) ** 4 / np.sinc(voxels / (OVERSAMPLING * size)) ** 2
        )
        box = ndimage.find_objects(np.int8(sum(each != 0 for each in densities.values()) > 0)) or [(slice(1),) * 3]
        along_x, along_y, along_z = (torch.from_numpy(waves[:, used]).to(torch.complex64) for used in box[0])
        along_z, pieces = torch.view_as_real(along_z[reach:].T.contiguous()).flatten(1), np.array(list(densities))
        planes = torch.empty(along_x.shape[1], len(waves), reach + 1, width, dtype=torch.complex64)
        words = aligned_zeros((len(waves), *planes.shape[1:]), np.int32)
        values = torch.from_numpy(words).view(torch.bfloat16).unflatten(3, (width, 2))

        def fill_plane(x: int) -> None:
            plane = np.zeros((width, along_y.shape[1], len(along_z)), np.float32)
            plane[pieces] = [each[box[0]][x] for each in densities.values()]
            lines = torch.view_as_complex((torch.from_numpy(plane) @ along_z).unflatten(-1, (-1, 2)))
            torch.matmul(along_y, lines.permute(1, 2, 0).flatten(1), out=planes[x].flatten(1))

        def fill(y: int) -> None:
            """No slice reaches the cube's corners."""
            near = min(reach, int(np.sqrt((reach + 1) ** 2 - (y - reach) ** 2)))
            rows = slice(reach - near, reach + near + 1)
            own = values[rows, y, : near + 1]
            own[:] = torch.view_as_real(along_x[rows] @ planes[:, y, : near + 1].flatten(1)).view(own.shape)

        team.each(fill_plane, range(len(planes)))
        team.each(fill, range(len(waves)))
        return cls(values.to(team.device))

    @cached_property
    def words(self) -> np.ndarray:
        """(2r + 1, 2r + 1, r + 1, width) as kernels take it."""
        return self.values.flatten(3).view(torch.int32).numpy()

    def sliced(self, axes: torch.Tensor, indices: torch.Tensor, gains: torch.Tensor) -> torch.Tensor:
        """(batch, f, 2, width) at frequencies (f, 2) of images whose axes are (batch, 2, 3), times gains (batch, f)."""
        axes = OVERSAMPLING * axes
        if is_compiled(axes):
            out = np.empty((*gains.shape, 2, self.values.shape[3]), np.float32)
            room = room_for_slice(len(indices))
            for own, gain, rows in zip(axes.numpy(), gains.numpy(), out.reshape(len(out), -1, out.shape[3])):
                locate_slice(self.words, own, indices.numpy(), gain, *room)
                fill_slice(self.words, *room, (0, len(gain)), rows)
            return torch.from_numpy(out)
        reach, places = self.values.shape[2] - 1, (indices @ axes).flatten(0, 1)
        signs = torch.where(places[:, 2] < 0, -1.0, 1.0)
        places = places.mul_(signs[:, None]).nan_to_num_().clamp_(-reach, reach - float(_EDGE))
        places[:, :2] += reach
        return slice_with_torch(self.values, places, signs, gains.flatten()).unflatten(0, gains.shape)
