"""Sparse matrices of 3 x 3 blocks, times many vectors at once.

The libraries' sparse products run at a tenth of this speed. The sums of a block row stay in vector registers, which
is written in LLVM's terms because the compiler does not find it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from scipy import sparse

from spectralchain.compiled import LANES, broadcast, kernel, multiply_add
from spectralchain.parallel import Team

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_BLOCKS_AT_ONCE = 30_000  # fewer are not worth another thread's while


@intrinsic
def _row_times(typing: Any, blocks: Any, columns: Any, vectors: Any, product: Any, start: Any, stop: Any) -> Any:
    """Set product (3, lanes) to the sum of blocks[b] @ vectors[columns[b]], for b from start to stop."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        entries, places, source, target = (
            context.make_array(kind)(context, builder, array).data for kind, array in zip(signature.args, arguments[:4])
        )
        whole = arguments[4].type
        source, target = (builder.bitcast(each, _VECTOR.as_pointer()) for each in (source, target))
        sums = [cgutils.alloca_once(builder, _VECTOR) for _ in range(9)]
        for total in sums:
            builder.store(ir.Constant(_VECTOR, [0.0] * LANES), total)
        with cgutils.for_range_slice(builder, arguments[4], arguments[5], whole(1)) as (block, _):
            column = builder.sext(builder.load(builder.gep(places, [block])), whole)
            vector, entry = (
                builder.gep(data, [builder.mul(index, whole(size))])
                for data, index, size in ((source, column, 3), (entries, block, 9))
            )
            for number, total in enumerate(sums):
                factor = broadcast(builder, builder.load(builder.gep(entry, [whole(number)])))
                values = builder.load(builder.gep(vector, [whole(number % 3)]), align=4)
                builder.store(multiply_add(builder, factor, values, builder.load(total)), total)
        for axis in range(3):
            x, y, z = (builder.load(total) for total in sums[3 * axis : 3 * axis + 3])
            builder.store(builder.fadd(builder.fadd(x, y), z), builder.gep(target, [whole(axis)]), align=4)

    return types.void(blocks, columns, vectors, product, types.int64, types.int64), generate


@kernel
def _multiply(
    blocks: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    vectors: np.ndarray,
    product: np.ndarray,
    rows: np.ndarray,
) -> None:
    for row in rows:
        for group in range(len(vectors)):
            _row_times(blocks, columns, vectors[group], product[group, row], starts[row], starts[row + 1])


def times(matrix: sparse.bsr_matrix, vectors: torch.Tensor, team: Team) -> torch.Tensor:
    """(3r, K) for a float32 matrix (3r, 3c) of 3 x 3 blocks, and vectors (3c, K)."""
    count, rows = vectors.shape[1], matrix.shape[0] // 3
    padded = torch.nn.functional.pad(vectors, (0, -count % LANES))
    grouped = padded.unflatten(1, (-1, LANES)).transpose(0, 1).contiguous().numpy()
    product = np.empty((len(grouped), rows, 3, LANES), np.float32)
    blocks, columns = np.ascontiguousarray(matrix.data, np.float32), matrix.indices.astype(np.int32, copy=False)
    shares = np.array_split(np.arange(rows), min(2 * team.threads, len(columns) // _BLOCKS_AT_ONCE + 1))
    team.each(lambda share: _multiply(blocks, columns, matrix.indptr, grouped, product, share), shares)
    return torch.from_numpy(product).permute(1, 2, 0, 3).reshape(3 * rows, -1)[:, :count]
