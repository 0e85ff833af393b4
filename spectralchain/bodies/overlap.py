"""A compiled sum of a map over a body's points, in many poses."""

from __future__ import annotations

from functools import reduce
from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from spectralchain.runtime.compiled import LANES, VECTOR, broadcast, joined, kernel, multiply_add


@intrinsic
def _weighted_sum(typing: Any, volume: Any, corners: Any, fractions: Any, weights: Any) -> Any:
    """Of a cube's values at points with these first voxels (v,) and offsets (3, v). A vector holds eight corners."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cube, starts, offsets, sizes = (
            context.make_array(kind)(context, builder, array) for kind, array in zip(signature.args, arguments)
        )
        side, count = builder.extract_value(cube.shape, 1), builder.extract_value(sizes.shape, 0)
        plane, total = builder.mul(side, side), cgutils.alloca_once_value(builder, VECTOR([0.0] * LANES))
        pair = ir.VectorType(ir.FloatType(), 2).as_pointer()
        with cgutils.for_range(builder, count) as loop:
            first = builder.gep(cube.data, [builder.load(builder.gep(starts.data, [loop.index]))])
            pointers = [builder.gep(first, [step]) for step in (side.type(0), side, plane, builder.add(plane, side))]
            values = joined(builder, [builder.load(builder.bitcast(each, pair), align=4) for each in pointers])
            shares = broadcast(builder, builder.load(builder.gep(sizes.data, [loop.index])))
            for axis, is_far in enumerate(np.array(list(product((0.0, 1.0), repeat=3))).T):
                place = builder.add(builder.mul(count, count.type(axis)), loop.index)
                offset = broadcast(builder, builder.load(builder.gep(offsets.data, [place])))
                own = multiply_add(builder, offset, VECTOR((2 * is_far - 1).tolist()), VECTOR((1 - is_far).tolist()))
                shares = builder.fmul(shares, own)
            builder.store(multiply_add(builder, values, shares, builder.load(total)), total)
        sums = builder.load(total)
        return reduce(builder.fadd, [builder.extract_element(sums, side.type(lane)) for lane in range(LANES)])

    return types.float32(volume, corners, fractions, weights), generate


@kernel
def overlaps(volume: np.ndarray, poses: np.ndarray, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(c,) weighted sums of a volume at the points (3, v), for poses (c, 3, 4) that give voxels.

    The volume is periodic, with its first two planes along each axis repeated at the end.
    """
    side, period = np.int32(len(volume)), np.float32(len(volume) - 2)
    corners, fractions = np.empty(len(weights), np.int32), np.empty(points.shape, np.float32)
    totals, x, y, z = np.zeros(len(poses)), points[0], points[1], points[2]
    for number in range(len(poses)):
        corners[:] = 0
        for axis in range(3):
            a, b, c = poses[number, axis, 0], poses[number, axis, 1], poses[number, axis, 2]
            shift = poses[number, axis, 3]
            for point in range(len(weights)):
                place = a * x[point] + b * y[point] + c * z[point] + shift
                place -= period * np.floor(place / period)
                corners[point] = np.int32(corners[point] * side) + np.int32(place)
                fractions[axis, point] = place - np.float32(np.int32(place))
        totals[number] = _weighted_sum(volume, corners, fractions, weights)
    return totals
