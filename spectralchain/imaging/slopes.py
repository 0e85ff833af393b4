"""A compiled kernel that weighs an image against the slopes of a projection along many motions at once.

Each pixel of the grid is a vector: the projection, its slopes along three turns, and those along the motions. So a bead
is located and spread once for eight of them. The transform is that of window.py, on vectors.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from spectralchain.imaging.band import Band
from spectralchain.imaging.kernels import locate, room_for, spline_taps
from spectralchain.imaging.window import Waves
from spectralchain.runtime.compiled import LANES, VECTOR, aligned_zeros, broadcast, kernel, multiply_add, zeros_on_lines
from spectralchain.runtime.tiles import strip_product

FIRST_FIELD = 4  # lanes before it hold the projection and its turns
_TOGETHER = 4  # lines that are transformed at once, which fill the widest registers


class Lines(NamedTuple):
    """A band's f frequencies, sorted by their order along x and then by their set of wedges."""

    order: np.ndarray  # (f,) their places in the band
    starts: np.ndarray  # (2 orders + 1,) of each line's two sets
    heights: np.ndarray  # (f,) their orders along y, without the sign
    signs: np.ndarray  # (f,)
    angles: np.ndarray  # (f, 2) the phase that a shift of 1 Å gives


def lines_of(band: Band, in_second: np.ndarray) -> Lines:
    key = 2 * band.indices[:, 0] + in_second
    order = np.argsort(key, kind="stable")
    starts = np.searchsorted(key[order], np.arange(2 * band.indices[:, 0].max() + 3))
    y = band.indices[order, 1]
    angles = np.ascontiguousarray(band.angles.T[order])
    return Lines(order.astype(np.uint32), starts, np.abs(y), np.sign(y).astype(np.float32), angles)


def lanes_of(fields: np.ndarray) -> np.ndarray:
    """(groups, 3p, 8) for fields (q, p, 3), which start at `FIRST_FIELD`."""
    count = FIRST_FIELD + len(fields)
    flat = np.pad(fields.reshape(len(fields), 3 * fields.shape[1]), ((FIRST_FIELD, -count % LANES), (0, 0)))
    lanes = aligned_zeros((len(flat) // LANES, flat.shape[1], LANES))
    lanes[:] = flat.reshape(len(lanes), LANES, -1).swapaxes(1, 2)
    return lanes


def _vectors(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """The function from a number to the pointer to that vector of a flattened array."""
    data = builder.bitcast(context.make_array(kind)(context, builder, array).data, VECTOR.as_pointer())
    return lambda place: builder.gep(data, [ir.IntType(64)(place) if isinstance(place, int) else place])


@intrinsic
def _stamp(
    typing: Any, grid: Any, fields: Any, turning: Any, places: Any, point: Any, axes: Any, fractions: Any, weight: Any
) -> Any:
    """Add a bead's slopes to a grid (pixels, 8). `places` are its first pixel, the grid's width and its first field.

    It moves by its three fields, seen along the camera's two axes, and by its point times the first six rows of
    `turning`. The seventh is how much of the bead itself each lane gets.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pixel, field, turn = (_vectors(context, builder, *each) for each in zip(signature.args[:3], arguments))
        corner, width, first = (builder.extract_value(arguments[3], i) for i in range(3))
        size, moves = broadcast(builder, arguments[7]), []
        for side in range(2):
            move = ir.Constant(VECTOR, [-0.0] * LANES)
            for axis in range(3):
                own = builder.load(field(builder.add(first, first.type(axis))), align=4)
                along = broadcast(builder, builder.extract_value(arguments[5], 3 * side + axis))
                arm = broadcast(builder, builder.extract_value(arguments[4], axis))
                move = multiply_add(builder, own, along, move)
                move = multiply_add(builder, builder.load(turn(3 * side + axis), align=4), arm, move)
            moves.append(builder.fmul(move, size))
        amount = builder.fmul(builder.load(turn(6), align=4), size)
        (x, x_slope), (y, y_slope) = (spline_taps(builder, builder.extract_value(arguments[6], i)) for i in range(2))
        for column in range(4):
            across = multiply_add(builder, moves[0], x_slope[column], builder.fmul(amount, x[column]))
            down = builder.fmul(moves[1], x[column])
            for row in range(4):
                offset = builder.add(builder.mul(width, width.type(row)), width.type(column))
                pointer = pixel(builder.add(corner, offset))
                total = multiply_add(builder, across, y[row], builder.load(pointer, align=4))
                builder.store(multiply_add(builder, down, y_slope[row], total), pointer, align=4)

    real = types.float32
    tuples = types.UniTuple(types.int64, 3), types.UniTuple(real, 3), types.UniTuple(real, 6), types.UniTuple(real, 2)
    return types.void(grid, fields, turning, *tuples, real), generate


@intrinsic
def _mix(typing: Any, source: Any, places: Any, factors: Any, target: Any, place: Any) -> Any:
    """Set a vector of the flattened target to the sum of two of the source's, each times its factor."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        given, wanted = (_vectors(context, builder, signature.args[i], arguments[i]) for i in (0, 3))
        total = ir.Constant(VECTOR, [-0.0] * LANES)
        for number in range(2):
            term = builder.load(given(builder.extract_value(arguments[1], number)), align=4)
            total = multiply_add(builder, term, broadcast(builder, builder.extract_value(arguments[2], number)), total)
        builder.store(total, wanted(arguments[4]), align=4)

    pairs = types.UniTuple(types.int64, 2), types.UniTuple(types.float32, 2)
    return types.void(source, *pairs, target, types.int64), generate


@kernel
def _spread(
    grid: np.ndarray, width: int, points: np.ndarray, weights: np.ndarray, camera: np.ndarray, corners: np.ndarray,
    fractions: np.ndarray, fields: np.ndarray, turning: np.ndarray,
) -> None:  # fmt: skip
    axes = camera[0, 0], camera[0, 1], camera[0, 2], camera[1, 0], camera[1, 1], camera[1, 2]
    for bead in range(np.uint64(len(weights))):
        point = points[bead, 0], points[bead, 1], points[bead, 2]
        places = np.int64(corners[bead]), width, 3 * np.int64(bead)
        _stamp(grid, fields, turning, places, point, axes, (fractions[0, bead], fractions[1, bead]), weights[bead])


@kernel
def _transform_lines(
    table: np.ndarray, lines: tuple[int, int, int], reach: int, waves: Waves, needed: int, folded: np.ndarray,
    out: np.ndarray, column: int,
) -> None:  # fmt: skip
    """Fill vectors of `out`, from a column on, with the sums of cosines and of sines along lines of the flat table.

    `lines` are the first one's origin, the step to the next one's, and how many there are.
    """
    one, lower, (first, apart, count) = np.float32(1), len(folded) // 2, lines
    for line in range(count):
        for step in range(reach):
            places = first + line * apart + step, first + line * apart - step
            _mix(table, places, (one, np.float32(step > 0)), folded, _TOGETHER * step + line)
            _mix(table, places, (one, -one), folded, _TOGETHER * (lower + step) + line)
    size = reach, LANES * count
    for side in range(2):
        for order in range(side * waves.orders, side * waves.orders + needed, LANES):
            strip_product(waves.forth, (0, order), folded, (side * lower, 0), size, out, (order, LANES * column), False)


@kernel
def _put_line(
    both: np.ndarray, first: int, lines: Lines, span: tuple[int, int], gains: np.ndarray, columns: np.ndarray,
    group: int,
) -> None:  # fmt: skip
    """Fill one vector of the rows (2f, w) of a span of frequencies, from the sums of their line's cosines and sines.

    Those are the vectors `first` and the next in each row of `both`.
    """
    tiles, place = columns.shape[1] // LANES, group
    for each in range(np.uint64(span[0]), np.uint64(span[1])):
        cosines, gain = _TOGETHER * np.int64(lines.heights[each]) + first, gains[lines.order[each]]
        sines, signed = cosines + _TOGETHER * (len(both) // 2), -gain * lines.signs[each]
        _mix(both, (cosines, sines + 1), (gain, signed), columns, place)
        _mix(both, (cosines + 1, sines), (-gain, signed), columns, place + tiles)
        place += 2 * tiles


@kernel
def _put_images(
    lines: Lines, span: tuple[int, int], gains: np.ndarray, images: np.ndarray, columns: np.ndarray, first: int
) -> None:
    """Fill those rows from column `first` on with the two shifts, the images but the last, and that one's residual."""
    one, two, shift, last = np.uint64(1), np.uint64(2), np.uint64(first), np.uint64(len(images) - 1)
    for each in range(np.uint64(span[0]), np.uint64(span[1])):
        row, place = two * (each - np.uint64(span[0])), np.uint64(lines.order[each])
        real, imaginary, x, y = columns[row, 0], columns[row + one, 0], lines.angles[each, 0], lines.angles[each, 1]
        columns[row, shift], columns[row + one, shift] = -x * imaginary, x * real
        columns[row, shift + one], columns[row + one, shift + one] = -y * imaginary, y * real
        columns[row, shift + two + last] = images[last, two * place] - real
        columns[row + one, shift + two + last] = images[last, two * place + one] - imaginary
    for other in range(last):
        for each in range(np.uint64(span[0]), np.uint64(span[1])):
            row, place = two * (each - np.uint64(span[0])), np.uint64(lines.order[each])
            columns[row, shift + two + other] = gains[place] * images[other, two * place]
            columns[row + one, shift + two + other] = gains[place] * images[other, two * place + one]


@kernel
def weigh(
    points: np.ndarray, weights: np.ndarray, cameras: np.ndarray, waves: Waves, lines: Lines, fields: np.ndarray,
    turning: np.ndarray, spread: int, images: np.ndarray, transfer: np.ndarray, products: np.ndarray,
) -> None:  # fmt: skip
    """Add to the upper tiles of products (batch, 2, w, w) those of the filtered channels, for each set of wedges.

    The first `spread` are the projection and its slopes. Two shifts follow, and then the images (batch, e, 2f). The
    last of those is the observed one, and gives the residual. `turning` (batch, 7, 8) is as for `_stamp`.
    """
    width, orders, origin, groups = waves.width, waves.orders, waves.origin, len(fields)
    grid, halves = zeros_on_lines(width * width, LANES), zeros_on_lines(groups * 2 * orders, width * LANES)
    folded, both = zeros_on_lines(width, _TOGETHER * LANES), zeros_on_lines(2 * orders, _TOGETHER * LANES)
    columns, still = zeros_on_lines(4 * orders, products.shape[2]), np.zeros_like(turning[0])
    corners, fractions = room_for(points.shape[1])
    for image in range(len(cameras)):
        beads, sizes = points[image % len(points)], weights[image % len(weights)]
        gains, seen = transfer[image], images[image]
        across, down = locate(beads.ravel(), cameras[image], waves, corners, fractions)
        for group in range(groups):
            own = still if group else turning[image]
            half = halves[2 * orders * group :]
            _spread(grid, width, beads, sizes, cameras[image], corners, fractions, fields[group], own)
            for row in range(origin + 1 - down, origin + down, _TOGETHER):
                rows = row * width + origin, width, min(_TOGETHER, origin + down - row)
                _transform_lines(grid, rows, across, waves, len(lines.starts) // 2, folded, half, row)
                for middle in range(rows[0], rows[0] + rows[2] * width, width):
                    grid[middle + 1 - across : middle + across].ravel()[:] = 0
        for x in range(len(lines.starts) // 2):
            start, stop = lines.starts[2 * x], lines.starts[2 * x + 2]
            needed = lines.heights[start:stop].max() + 1
            for side in range(0, 2 * groups, _TOGETHER):  # each group has its cosines and its sines along x
                sides = (side * orders + x) * width + origin, orders * width, min(_TOGETHER, 2 * groups - side)
                _transform_lines(halves, sides, down, waves, needed, folded, both, 0)
                for pair in range(0, sides[2], 2):
                    _put_line(both, pair, lines, (start, stop), gains, columns, (side + pair) // 2)
            _put_images(lines, (start, stop), gains, seen, columns, spread)
            for wedge in range(2):
                first, total = 2 * (lines.starts[2 * x + wedge] - start), products[image, wedge]
                depth = 2 * (lines.starts[2 * x + wedge + 1] - start) - first
                for row in range(0, len(total), LANES):
                    size = depth, len(total) - row
                    strip_product(columns, (first, row), columns, (first, row), size, total, (row, row), True)
