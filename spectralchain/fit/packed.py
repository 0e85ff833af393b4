"""Sparse matrices of symmetric 3 x 3 blocks, in 16 bytes a block, for a solver that needs them only roughly.

Its products wait for memory and not for arithmetic. So a block keeps its six numbers as the upper halves of floats,
which is good to 0.2%. What rounding takes from a row goes to its diagonal, so a uniform shift still strains no spring.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from spectralchain.fit.blocks import Blocks
from spectralchain.runtime.compiled import LANES, VECTOR, broadcast, kernel, multiply_add

_UPPER = 0xFFFF0000
_KEPT = np.array([0, 1, 2, 4, 5, 8])  # of a flattened block
_AMONG_KEPT = (0, 1, 2, 1, 3, 4, 2, 4, 5)
_PIECES = 3  # of eight bits, in which a diagonal block keeps all of a float's


class Packed(NamedTuple):
    records: np.ndarray  # (b, 4) uint32: three pairs of halves, and the block's column
    starts: np.ndarray  # (r + 1,) of each row's records


@kernel
def _record(records: np.ndarray, place: int, column: int, values: np.ndarray) -> None:
    """Store values (6,), and leave in them what rounding has lost."""
    for pair in range(3):
        word = np.uint32(0)
        for half in range(2):
            bits = np.uint32((np.float32(values[2 * pair + half]).view(np.uint32) + 0x8000) & _UPPER)
            values[2 * pair + half] -= np.uint32(bits).view(np.float32)
            word = np.uint32(word | bits >> 16 * half)
        records[place, pair] = word
    records[place, 3] = column


@kernel
def packed(matrix: Blocks) -> Packed:
    count, entries = len(matrix.starts) - 1, matrix.entries.reshape(-1, 9)
    records, starts = np.empty((len(entries) + _PIECES * count, 4), np.uint32), np.zeros(count + 1, np.int64)
    values, diagonal, place = np.empty(6, np.float32), np.empty(6, np.float32), 0
    for row in range(count):
        diagonal[:] = 0
        for block in range(matrix.starts[row], matrix.starts[row + 1]):
            for each in range(6):
                values[each] = entries[block, _KEPT[each]]
            if matrix.columns[block] != row:
                _record(records, place, matrix.columns[block], values)
                place += 1
            for each in range(6):
                diagonal[each] += values[each]
        for _ in range(_PIECES * diagonal.any()):
            _record(records, place, row, diagonal)
            place += 1
        starts[row + 1] = place
    return Packed(records[:place], starts)


@intrinsic
def _add_row(typing: Any, records: Any, vectors: Any, factors: Any, total: Any, row: Any, start: Any, stop: Any) -> Any:
    """To a block row of the total, add the factors times the sum of some records' blocks times their vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        words, *floats = (
            context.make_array(kind)(context, builder, array).data for kind, array in zip(signature.args, arguments[:4])
        )
        source, scale, target = (builder.bitcast(each, VECTOR.as_pointer()) for each in floats)
        whole, bits = arguments[4].type, ir.VectorType(ir.IntType(32), LANES)

        def at(pointer: Any, index: Any, stride: int, offset: int) -> Any:
            return builder.gep(pointer, [builder.add(builder.mul(index, whole(stride)), whole(offset))])

        sums = [cgutils.alloca_once_value(builder, ir.Constant(VECTOR, [0.0] * LANES)) for _ in range(9)]
        with cgutils.for_range_slice(builder, arguments[5], arguments[6], whole(1)) as (record, _):
            column, entries = builder.zext(builder.load(at(words, record, 4, 3)), whole), []
            for pair in range(3):
                word = broadcast(builder, builder.load(at(words, record, 4, pair)))
                entries += [builder.and_(word, bits([_UPPER] * LANES)), builder.shl(word, bits([16] * LANES))]
            for number, own in enumerate(sums):
                entry = builder.bitcast(entries[_AMONG_KEPT[number]], VECTOR)
                values = builder.load(at(source, column, 3, number % 3), align=4)
                builder.store(multiply_add(builder, entry, values, builder.load(own)), own)
        for axis in range(3):
            x, y, z = (builder.load(own) for own in sums[3 * axis : 3 * axis + 3])
            place, product = at(target, arguments[4], 3, axis), builder.fadd(builder.fadd(x, y), z)
            added = multiply_add(builder, builder.load(scale, align=4), product, builder.load(place, align=4))
            builder.store(added, place, align=4)

    return types.void(records, vectors, factors, total, types.int64, types.int64, types.int64), generate


@kernel
def add_rows(
    matrix: Packed, vectors: np.ndarray, factors: np.ndarray, total: np.ndarray, start: int, stop: int
) -> None:
    """To some block rows of the total (3r, 8), add the product with vectors (3r, 8), times factors (8,)."""
    for row in range(start, stop):
        _add_row(matrix.records, vectors, factors, total, row, matrix.starts[row], matrix.starts[row + 1])
