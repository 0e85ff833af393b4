"""Sparse matrices of symmetric 3 x 3 blocks, in 16 bytes a block, for a solver that needs them only roughly.

Its products wait for memory and not for arithmetic. So a block keeps its six numbers as the upper halves of floats,
which is good to 0.4%. That does not suit springs: their softest motions could come out with a negative stiffness.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from spectralchain.fit.blocks import Blocks, row_of_products
from spectralchain.runtime.compiled import LANES, VECTOR, broadcast, kernel

_UPPER, _HALF_STEP = 0xFFFF0000, 0x8000
_KEPT = (0, 1, 2, 4, 5, 8)  # of a flattened block
_AMONG_KEPT = (0, 1, 2, 1, 3, 4, 2, 4, 5)


class Packed(NamedTuple):
    records: np.ndarray  # (b, 4) uint32: three pairs of halves, and the block's column
    starts: np.ndarray  # (r + 1,) of each row's records


@kernel
def _records(bits: np.ndarray, columns: np.ndarray) -> np.ndarray:
    records = np.empty((len(bits), 4), np.uint32)
    for block in range(len(bits)):
        for pair in range(3):
            first, second = bits[block, _KEPT[2 * pair]] + _HALF_STEP, bits[block, _KEPT[2 * pair + 1]] + _HALF_STEP
            records[block, pair] = first & _UPPER | second >> 16
        records[block, 3] = columns[block]
    return records


def packed(matrix: Blocks) -> Packed:
    return Packed(_records(matrix.entries.reshape(-1, 9).view(np.uint32), matrix.columns), matrix.starts)


@intrinsic
def _row_times(typing: Any, records: Any, vectors: Any, product: Any, row: Any, start: Any, stop: Any) -> Any:
    """As in blocks.py."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        words, source, target = (
            context.make_array(kind)(context, builder, array).data for kind, array in zip(signature.args, arguments[:3])
        )
        bits = ir.VectorType(ir.IntType(32), LANES)

        def block_at(number: Any) -> tuple[Any, list[Any]]:
            record = builder.gep(words, [builder.mul(number, number.type(4))])
            *pairs, column = (builder.load(cgutils.gep(builder, record, each)) for each in range(4))
            halves = []
            for pair in (broadcast(builder, each) for each in pairs):
                halves += [builder.and_(pair, bits([_UPPER] * LANES)), builder.shl(pair, bits([16] * LANES))]
            return column, [builder.bitcast(halves[each], VECTOR) for each in _AMONG_KEPT]

        row_of_products(builder, block_at, source, target, *arguments[3:])

    return types.void(records, vectors, product, types.int64, types.int64, types.int64), generate


@kernel
def multiply_packed_rows(matrix: Packed, vectors: np.ndarray, product: np.ndarray, start: int, stop: int) -> None:
    """Fill some block rows of the product (3r, 8) for vectors (3r, 8)."""
    for row in range(start, stop):
        _row_times(matrix.records, vectors, product, row, matrix.starts[row], matrix.starts[row + 1])
