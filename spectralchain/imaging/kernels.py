"""Compiled loops that spread beads on a periodic grid with a cubic B-spline and transform it, and their gradients.

A bead covers 4 x 4 pixels. Each row of four, or that of four beads, is one vector instruction, written in LLVM's
terms because the compiler does not find it.
Grids carry spare rows and columns, so that no bead is cut by the edge.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from spectralchain.imaging.window import Waves, space_for, transform, transform_back
from spectralchain.runtime.compiled import LANES, broadcast, joined, kernel, multiply_add, shuffled

_APART = 24  # beads that are spread between two neighbours: about as many as the processor has under way
_TOGETHER = 4  # beads that are interpolated at once, whose rows fill the widest registers
_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_FOUR = ir.VectorType(_FLOAT, 4)
# Coefficients of t³, t², t and 1 in the four weights of the spline, and in their derivatives.
_SPLINE = np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]]) / 6
_SLOPE = _SPLINE[:3] * [[3], [2], [1]]


def _repeated(builder: Any, vector: Any, lane: int) -> Any:
    """One of each bead's four entries, in all four places."""
    return shuffled(builder, vector, vector, [place // 4 * 4 + lane for place in range(vector.type.count)])


def _polynomial(builder: Any, table: np.ndarray, fractions: Any) -> Any:
    """A weight for each of the table's columns and each bead, whose fraction is in all those places."""
    rows = np.tile(table, fractions.type.count // table.shape[1]).astype(np.float32).tolist()
    value, *rest = (ir.Constant(fractions.type, row) for row in rows)
    for row in rest:
        value = multiply_add(builder, value, fractions, row)
    return value


def spline_taps(builder: Any, fraction: Any) -> list[list[Any]]:
    """A bead's four weights and their four slopes, each in all the lanes of a vector."""
    table = np.hstack([_SPLINE, np.pad(_SLOPE, ((1, 0), (0, 0)))])
    value = _polynomial(builder, table, broadcast(builder, fraction))
    return [[shuffled(builder, value, value, [first + tap] * LANES) for tap in range(4)] for first in (0, 4)]


def _rows(context: Any, builder: Any, signature: Any, grid: Any, corner: Any) -> list[Any]:
    """Pointers to a bead's four rows. The grid is the first argument."""
    array = context.make_array(signature.args[0])(context, builder, grid)
    width = builder.extract_value(array.shape, 1)
    places = [builder.add(corner, builder.mul(width, width.type(row))) for row in range(4)]
    return [builder.bitcast(builder.gep(array.data, [place]), _FOUR.as_pointer()) for place in places]


@intrinsic
def stamp(typing: Any, grid: Any, corner: Any, across: Any, down: Any, weight: Any) -> Any:
    """Add a bead to a grid, from a place in the flattened grid on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        x, y, size = (broadcast(builder, each, 4) for each in arguments[2:])
        along_x, along_y = builder.fmul(_polynomial(builder, _SPLINE, x), size), _polynomial(builder, _SPLINE, y)
        for row, pointer in enumerate(_rows(context, builder, signature, *arguments[:2])):
            total = multiply_add(builder, along_x, _repeated(builder, along_y, row), builder.load(pointer, align=4))
            builder.store(total, pointer, align=4)

    return types.void(grid, types.int64, types.float32, types.float32, types.float32), generate


def _contracted(builder: Any, rows: list[Any], along_y: Any) -> Any:
    total = builder.fmul(rows[0], _repeated(builder, along_y, 0))
    for row in range(1, 4):
        total = multiply_add(builder, rows[row], _repeated(builder, along_y, row), total)
    return total


def _paired_sums(builder: Any, first: Any, second: Any) -> Any:
    """For each bead, the sums of the two pairs in its four places of the first vector, and then of the second."""
    evens = [4 * bead + place for bead in range(_TOGETHER) for place in (0, 2, 16, 18)]
    return builder.fadd(*(shuffled(builder, first, second, [each + odd for each in evens]) for odd in (0, 1)))


@intrinsic
def _interpolate(typing: Any, grid: Any, corners: Any, across: Any, down: Any, values: Any, bead: Any) -> Any:
    """For four beads from this one on, put the grid's two slopes in place of their fractions, and fill its values."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        starts, *others = (
            builder.gep(context.make_array(signature.args[i])(context, builder, arguments[i]).data, [arguments[5]])
            for i in range(1, 5)
        )
        fours = [builder.bitcast(each, _FOUR.as_pointer()) for each in others]

        def rows_of(number: int) -> list[Any]:
            corner = builder.sext(builder.load(builder.gep(starts, [_INDEX(number)])), arguments[5].type)
            return [builder.load(each, align=4) for each in _rows(context, builder, signature, arguments[0], corner)]

        loaded = [builder.load(each, align=4) for each in fours[:2]]
        x, y = (shuffled(builder, each, each, [place // 4 for place in range(4 * _TOGETHER)]) for each in loaded)
        rows = [joined(builder, list(each)) for each in zip(*map(rows_of, range(_TOGETHER)))]
        level, rising = (_contracted(builder, rows, _polynomial(builder, table, y)) for table in (_SPLINE, _SLOPE))
        taps, slopes = (_polynomial(builder, table, x) for table in (_SPLINE, _SLOPE))
        both = _paired_sums(builder, builder.fmul(level, slopes), builder.fmul(rising, taps))
        value = builder.fmul(level, taps)
        sums = _paired_sums(builder, both, _paired_sums(builder, value, value))
        for place, pointer in enumerate(fours):
            builder.store(shuffled(builder, sums, sums, list(range(place, 4 * _TOGETHER, 4))), pointer, align=4)

    return types.void(grid, corners, across, down, values, types.int64), generate


@kernel
def room_for(count: int) -> tuple[np.ndarray, np.ndarray]:
    """For `locate` and `interpolate`, with spare beads to make up the last four."""
    return np.zeros(count + _TOGETHER, np.int32), np.zeros((3, count + _TOGETHER), np.float32)


@kernel
def locate(
    flat: np.ndarray, camera: np.ndarray, waves: Waves, corners: np.ndarray, fractions: np.ndarray
) -> tuple[Any, Any]:
    """Fill each bead's first pixel and its offset within that. Returns how far the beads reach along x and y."""
    period, middle = np.float32(waves.size), np.float32(waves.size // 2)
    (ux, uy, uz, u0), (vx, vy, vz, v0) = camera[0], camera[1]
    across, down, last, width = fractions[0], fractions[1], np.int32(waves.size - 1), np.int32(waves.width)
    left, right, top, bottom = last, np.int32(0), last, np.int32(0)
    for bead in range(len(corners) - _TOGETHER):
        x, y, z = flat[3 * bead], flat[3 * bead + 1], flat[3 * bead + 2]
        u, v = ux * x + uy * y + uz * z + (u0 + middle), vx * x + vy * y + vz * z + (v0 + middle)
        u, v = u - period * np.floor(u / period), v - period * np.floor(v / period)
        # The clamps keep rounding, and a NaN, inside the grid.
        column = min(np.int32(u if np.float32(0) < u < np.float32(1e6) else np.float32(0)), last)
        row = min(np.int32(v if np.float32(0) < v < np.float32(1e6) else np.float32(0)), last)
        corners[bead] = np.int32(row * width) + column + np.int32(width + 1)
        across[bead], down[bead] = u - np.float32(column), v - np.float32(row)
        left, right, top, bottom = min(left, column), max(right, column), min(top, row), max(bottom, row)
    return max(waves.origin - left, right + 5 - waves.origin, 1), max(waves.origin - top, bottom + 5 - waves.origin, 1)


@kernel
def spread(grid: np.ndarray, corners: np.ndarray, fractions: np.ndarray, weight: np.ndarray) -> None:
    # Neighbours along the chain overlap, and a load that overlaps a recent store stalls. So visit them far apart.
    count, across, down = np.uint64(len(weight)), fractions[0], fractions[1]
    stride = np.uint64(len(weight) // _APART + 1)
    for first in range(stride):
        bead = first
        while bead < count:
            stamp(grid, corners[bead], across[bead], down[bead], weight[bead])
            bead += stride


@kernel
def interpolate(grid: np.ndarray, corners: np.ndarray, fractions: np.ndarray) -> None:
    """Replace the rows of the fractions by the grid's slopes along x and y, and its value, at each bead."""
    across, down, values = fractions[0], fractions[1], fractions[2]
    for bead in range(0, len(corners) - _TOGETHER, _TOGETHER):
        _interpolate(grid, corners, across, down, values, bead)


@kernel
def fill_forces(slopes: np.ndarray, weight: np.ndarray, axes: np.ndarray, force: np.ndarray) -> None:
    """Fill the flattened force (3p,) from the slopes that were interpolated."""
    (ux, uy, uz, _), (vx, vy, vz, _) = axes[0], axes[1]
    across, down = slopes[0], slopes[1]
    for bead in range(len(weight)):
        u, v = across[bead] * weight[bead], down[bead] * weight[bead]
        force[3 * bead], force[3 * bead + 1], force[3 * bead + 2] = u * ux + v * vx, u * uy + v * vy, u * uz + v * vz


@kernel
def project(points: np.ndarray, weights: np.ndarray, cameras: np.ndarray, waves: Waves, spectra: np.ndarray) -> None:
    """Fill spectra (batch, 2f) from points (batch, p, 3), weights (batch, p) and cameras (batch, 2, 4) to pixels.

    Here and below, points or weights that are the same in all images may be given once.
    """
    space, (corners, fractions) = space_for(waves), room_for(points.shape[1])
    for index in range(len(cameras)):
        reach = locate(points[index % len(points)].ravel(), cameras[index], waves, corners, fractions)
        spread(space.grid, corners, fractions, weights[index % len(weights)])
        transform(waves, space, reach, spectra[index])


@kernel
def gather(
    points: np.ndarray, weights: np.ndarray, cameras: np.ndarray, waves: Waves, spectra: np.ndarray,
    values: np.ndarray, forces: np.ndarray,
) -> None:  # fmt: skip
    """Fill the gradient of 2 Re(sum(conj(spectra) * projection)) with respect to the weights and to the points.

    These are values (batch, p) and forces (batch, p, 3). Either may be empty.
    """
    space, (corners, fractions) = space_for(waves), room_for(points.shape[1])
    for index in range(len(cameras)):
        reach = locate(points[index % len(points)].ravel(), cameras[index], waves, corners, fractions)
        transform_back(waves, space, reach, spectra[index])
        interpolate(space.grid, corners, fractions)
        if len(values):
            value, found = values[index], fractions[2]
            for bead in range(len(value)):
                value[bead] = found[bead]
        if len(forces):
            fill_forces(fractions, weights[index % len(weights)], cameras[index], forces[index].ravel())
