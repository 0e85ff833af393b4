"""Compiled loops that spread beads on a periodic grid with a cubic B-spline, and gather the gradient back.

A bead covers 4 x 4 pixels. Each row of four is one vector instruction, written in LLVM's terms because the
compiler does not find it. Grids carry three spare rows and columns, so that no bead needs a wrap-around.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from spectralchain.compiled import broadcast, kernel, multiply_add, repeated

_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_FOUR = ir.VectorType(_FLOAT, 4)
# Coefficients of t³, t², t and 1 in the four weights of the spline, and in their derivatives.
_SPLINE = np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]]) / 6
_SLOPE = _SPLINE[:3] * [[3], [2], [1]]


def _polynomial(builder: Any, table: np.ndarray, fraction: Any) -> Any:
    value, *rest = (ir.Constant(_FOUR, [float(np.float32(entry)) for entry in row]) for row in table)
    argument = broadcast(builder, fraction, 4)
    for row in rest:
        value = multiply_add(builder, value, argument, row)
    return value


def _rows(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Pointers to a bead's four rows, from the arguments (grid, corner, width)."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    corner, width = arguments[1:3]
    places = [builder.add(corner, builder.mul(width, width.type(row))) for row in range(4)]
    return [builder.bitcast(builder.gep(data, [place]), _FOUR.as_pointer()) for place in places]


@intrinsic
def _stamp(typing: Any, grid: Any, corner: Any, width: Any, across: Any, down: Any, weight: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        along_x = builder.fmul(_polynomial(builder, _SPLINE, arguments[3]), broadcast(builder, arguments[5], 4))
        along_y = _polynomial(builder, _SPLINE, arguments[4])
        for row, pointer in enumerate(_rows(context, builder, signature, arguments)):
            total = multiply_add(builder, along_x, repeated(builder, along_y, row), builder.load(pointer, align=4))
            builder.store(total, pointer, align=4)

    return types.void(grid, types.int64, types.int64, types.float32, types.float32, types.float32), generate


def _contracted(builder: Any, rows: list[Any], along_x: Any, along_y: Any) -> Any:
    total = ir.Constant(_FOUR, [-0.0] * 4)
    for row, values in enumerate(rows):
        total = multiply_add(builder, values, repeated(builder, along_y, row), total)
    total = builder.fmul(total, along_x)
    for order in ([2, 3, 0, 1], [1, 0, 3, 2]):
        total = builder.fadd(total, builder.shuffle_vector(total, total, ir.Constant(ir.VectorType(_INDEX, 4), order)))
    return builder.extract_element(total, _INDEX(0))


@intrinsic
def _interpolate(typing: Any, grid: Any, corner: Any, width: Any, across: Any, down: Any) -> Any:
    """The value and its two slopes. The compiler drops what a caller does not use."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = [builder.load(pointer, align=4) for pointer in _rows(context, builder, signature, arguments)]
        results = [
            _contracted(builder, rows, _polynomial(builder, x, arguments[3]), _polynomial(builder, y, arguments[4]))
            for x, y in ((_SPLINE, _SPLINE), (_SLOPE, _SPLINE), (_SPLINE, _SLOPE))
        ]
        return context.make_tuple(builder, signature.return_type, results)

    triple = types.UniTuple(types.float32, 3)
    return triple(grid, types.int64, types.int64, types.float32, types.float32), generate


@kernel
def _locate(points: np.ndarray, camera: np.ndarray, size: int, cells: np.ndarray, fractions: np.ndarray) -> None:
    """Fill each bead's first pixel and its offset within the pixel, both (2, p)."""
    flat, period, last = points.ravel(), np.float32(size), np.int32(size - 1)
    for axis in range(2):
        a, b, c, offset = camera[axis]
        offset -= np.float32(1)
        cell, fraction = cells[axis], fractions[axis]
        for bead in range(len(points)):
            place = a * flat[3 * bead] + b * flat[3 * bead + 1] + c * flat[3 * bead + 2] + offset
            place -= period * np.floor(place / period)
            # The clamp keeps rounding, and a NaN, inside the grid.
            whole = min(max(np.int32(place if np.float32(0) < place < np.float32(1e6) else 0), np.int32(0)), last)
            cell[bead], fraction[bead] = whole, place - np.float32(whole)


@kernel
def spread(points: np.ndarray, weights: np.ndarray, cameras: np.ndarray, images: np.ndarray) -> None:
    """Fill images (batch, size, size) from points (batch, p, 3) and cameras (batch, 2, 4) that give pixels.

    Weights are (batch, p), or (1, p) for all images alike.
    """
    count, size = points.shape[1], images.shape[1]
    width = size + 3
    grid = np.empty((width, width), np.float32)
    cells, fractions = np.empty((2, count), np.int32), np.empty((2, count), np.float32)
    # Neighbours along the chain overlap, and a load that overlaps a recent store stalls. So visit them far apart.
    stride = count // 8 + 1
    for index in range(len(points)):
        _locate(points[index], cameras[index], size, cells, fractions)
        grid[:], weight = 0, weights[index % len(weights)]
        for first in range(stride):
            for bead in range(np.uint64(first), np.uint64(count), np.uint64(stride)):
                corner = cells[1, bead] * width + cells[0, bead]
                _stamp(grid, corner, width, fractions[0, bead], fractions[1, bead], weight[bead])
        for row in range(3):
            for column in range(width):
                grid[row, column] += grid[size + row, column]
        for row in range(size):
            source, target = grid[row], images[index, row]
            for column in range(size):
                target[column] = source[column]
            for column in range(3):
                target[column] += source[size + column]


@kernel
def _pad(image: np.ndarray, grid: np.ndarray) -> None:
    size = len(image)
    for row in range(size + 3):
        source, target = image[row - size if row >= size else row], grid[row]
        for column in range(size):
            target[column] = source[column]
        for column in range(3):
            target[size + column] = source[column]


@kernel
def gather(
    points: np.ndarray, weights: np.ndarray, cameras: np.ndarray, images: np.ndarray, forces: np.ndarray
) -> None:
    """Fill forces (batch, p, 3) with the gradient of sum(images * spread(points))."""
    count, size = points.shape[1], images.shape[1]
    width = size + 3
    grid = np.empty((width, width), np.float32)
    cells, fractions = np.empty((2, count), np.int32), np.empty((2, count), np.float32)
    for index in range(len(points)):
        camera, force, weight = cameras[index], forces[index], weights[index % len(weights)]
        _locate(points[index], camera, size, cells, fractions)
        _pad(images[index], grid)
        (ux, uy, uz, _), (vx, vy, vz, _) = camera[0], camera[1]
        for bead in range(count):
            corner = cells[1, bead] * width + cells[0, bead]
            _, u, v = _interpolate(grid, corner, width, fractions[0, bead], fractions[1, bead])
            u, v = u * weight[bead], v * weight[bead]
            force[bead, 0], force[bead, 1], force[bead, 2] = u * ux + v * vx, u * uy + v * vy, u * uz + v * vz


@kernel
def sample(points: np.ndarray, cameras: np.ndarray, images: np.ndarray, values: np.ndarray) -> None:
    """Fill values (batch, p) with the gradient of sum(images * spread(points)) with respect to the weights."""
    count, size = points.shape[1], images.shape[1]
    grid = np.empty((size + 3, size + 3), np.float32)
    cells, fractions = np.empty((2, count), np.int32), np.empty((2, count), np.float32)
    for index in range(len(points)):
        _locate(points[index], cameras[index], size, cells, fractions)
        _pad(images[index], grid)
        for bead in range(count):
            corner = cells[1, bead] * (size + 3) + cells[0, bead]
            values[index, bead] = _interpolate(grid, corner, size + 3, fractions[0, bead], fractions[1, bead])[0]
