"""Sparse matrices of 3 x 3 blocks, times many vectors at once.

The libraries' sparse products run at a tenth of this speed. The sums of a block row stay in vector registers, which
is written in LLVM's terms because the compiler does not find it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from scipy import sparse

from spectralchain.runtime.compiled import LANES, VECTOR, broadcast, kernel, multiply_add
from spectralchain.runtime.parallel import Team


def row_of_products(
    builder: Any, block_at: Callable[[Any], tuple[Any, list[Any]]], source: Any, target: Any, row: Any, start: Any,
    stop: Any,
) -> None:  # fmt: skip
    """The code that sets a block row of the target. `block_at` gives a block's column, and its entries as vectors."""
    whole = row.type
    source, target = (builder.bitcast(each, VECTOR.as_pointer()) for each in (source, target))
    target = builder.gep(target, [builder.mul(row, whole(3))])
    sums = [cgutils.alloca_once_value(builder, VECTOR([0.0] * LANES)) for _ in range(9)]
    with cgutils.for_range_slice(builder, start, stop, whole(1)) as (block, _):
        column, factors = block_at(block)
        vector = builder.gep(source, [builder.mul(builder.sext(column, whole), whole(3))])
        for number, total in enumerate(sums):
            values = builder.load(builder.gep(vector, [whole(number % 3)]), align=4)
            builder.store(multiply_add(builder, factors[number], values, builder.load(total)), total)
    for axis in range(3):
        x, y, z = (builder.load(total) for total in sums[3 * axis : 3 * axis + 3])
        builder.store(builder.fadd(builder.fadd(x, y), z), builder.gep(target, [whole(axis)]), align=4)


@intrinsic
def _row_times(
    typing: Any, blocks: Any, columns: Any, vectors: Any, product: Any, row: Any, start: Any, stop: Any
) -> Any:
    """Set a block row of the product to the sum of blocks[b] @ vectors[columns[b]], for b from start to stop."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        entries, places, source, target = (
            context.make_array(kind)(context, builder, array).data for kind, array in zip(signature.args, arguments[:4])
        )

        def block_at(number: Any) -> tuple[Any, list[Any]]:
            block = builder.gep(entries, [builder.mul(number, number.type(9))])
            column = builder.load(builder.gep(places, [number]))
            return column, [broadcast(builder, builder.load(cgutils.gep(builder, block, each))) for each in range(9)]

        row_of_products(builder, block_at, source, target, *arguments[4:])

    return types.void(blocks, columns, vectors, product, types.int64, types.int64, types.int64), generate


@intrinsic
def _add_times(
    typing: Any, entries: Any, start: Any, down: Any, across: Any, vectors: Any, triple: Any, sums: Any, row: Any
) -> Any:
    """Add a block of the flattened entries, with these strides, times a triple of vectors to three rows of the sums."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        block, source, target = (
            context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in (0, 4, 6)
        )
        source, target, whole = (
            *(builder.bitcast(each, VECTOR.as_pointer()) for each in (source, target)),
            arguments[1].type,
        )

        def at(pointer: Any, *steps: tuple[Any, int]) -> Any:
            for step, times in steps:
                pointer = builder.gep(pointer, [builder.mul(step, whole(times))])
            return pointer

        values = [builder.load(at(source, (arguments[5], 3), (whole(1), j)), align=4) for j in range(3)]
        for i in range(3):
            place = at(target, (arguments[7], 1), (whole(1), i))
            total = builder.load(place, align=4)
            for j in range(3):
                factor = builder.load(at(block, (arguments[1], 1), (arguments[2], i), (arguments[3], j)))
                total = multiply_add(builder, broadcast(builder, factor), values[j], total)
            builder.store(total, place, align=4)

    whole = types.int64
    return types.void(entries, whole, whole, whole, vectors, whole, sums, whole), generate


class Blocks(NamedTuple):
    """A matrix as kernels take it."""

    entries: np.ndarray  # (b, 3, 3) float32
    columns: np.ndarray  # (b,) int32
    starts: np.ndarray  # (r + 1,) of each row's blocks


def blocks_of(matrix: sparse.bsr_matrix) -> Blocks:
    entries = np.ascontiguousarray(matrix.data, np.float32)
    return Blocks(entries, matrix.indices.astype(np.int32, copy=False), matrix.indptr.astype(np.int32, copy=False))


@kernel
def multiply_rows(matrix: Blocks, vectors: np.ndarray, product: np.ndarray, start: int, stop: int) -> None:
    """Fill some block rows of the product (3r, 8) for vectors (3c, 8)."""
    for row in range(start, stop):
        _row_times(matrix.entries, matrix.columns, vectors, product, row, matrix.starts[row], matrix.starts[row + 1])


@kernel
def multiply(matrix: Blocks, vectors: np.ndarray, product: np.ndarray) -> None:
    multiply_rows(matrix, vectors, product, 0, len(matrix.starts) - 1)


def times(matrix: sparse.bsr_matrix, vectors: np.ndarray, team: Team) -> np.ndarray:
    """(3r, K) for a matrix (3r, 3c) of 3 x 3 blocks, and vectors (3c, K)."""
    count = vectors.shape[1]

    def group(start: int) -> np.ndarray:
        padded, product = np.zeros((len(vectors), LANES), np.float32), np.empty((matrix.shape[0], LANES), np.float32)
        padded[:, : count - start] = vectors[:, start : start + LANES]
        multiply(blocks_of(matrix), padded, product)
        return product[:, : count - start]

    return np.hstack(team.map(group, range(0, count, LANES)))


@kernel
def _assembled(pairs: np.ndarray, blocks: np.ndarray, diagonal: np.ndarray) -> Blocks:
    starts = np.ones(len(diagonal) + 1, np.int32)
    for end in pairs.ravel():
        starts[end + 1] += 1
    starts = (np.cumsum(starts) - 1).astype(np.int32)
    entries, columns, free = np.empty((starts[-1], 9), np.float32), np.empty(starts[-1], np.int32), starts[:-1] + 1
    for row in range(len(diagonal)):
        columns[starts[row]] = row
        for entry in range(9):
            entries[starts[row], entry] = diagonal[row, entry]
    for pair in range(len(pairs)):
        for side in range(2):
            row = pairs[pair, side]
            columns[free[row]] = pairs[pair, 1 - side]
            for entry in range(9):
                entries[free[row], entry] = blocks[pair, entry]
            free[row] += 1
    return Blocks(entries.reshape(-1, 3, 3), columns, starts)


def assemble(pairs: np.ndarray, blocks: np.ndarray, diagonal: np.ndarray) -> sparse.bsr_matrix:
    """(3p, 3p) from symmetric blocks (e, 3, 3) at pairs (e, 2) and blocks (p, 3, 3) on the diagonal."""
    flat = (np.ascontiguousarray(each, np.float32).reshape(-1, 9) for each in (blocks, diagonal))
    return sparse.bsr_matrix(tuple(_assembled(np.ascontiguousarray(pairs, np.int64), *flat)), (3 * len(diagonal),) * 2)


def own_blocks(matrix: sparse.bsr_matrix) -> np.ndarray:
    """(p, 3, 3) those on the diagonal of an assembled matrix."""
    rows = np.repeat(np.arange(len(matrix.indptr) - 1, dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    return matrix.data[np.flatnonzero(matrix.indices == rows)]


@kernel
def _sandwich(matrix: Blocks, motions: np.ndarray, patches: np.ndarray, count: int) -> np.ndarray:
    """Each bead has motions (p, s, 3, 8), of which six count, in its patches (p, s)."""
    total, pulls = np.zeros((count, count, 6, LANES), np.float32), np.zeros((count, 3, LANES), np.float32)
    touched, is_touched = np.empty(count + 1, np.int64), np.zeros(count, np.bool_)
    for row in range(len(motions)):
        used = 0
        for block in range(matrix.starts[row], matrix.starts[row + 1]):
            other = matrix.columns[block]
            for share in range(patches.shape[1]):
                patch = patches[other, share]
                touched[used] = patch
                used, is_touched[patch] = used + (not is_touched[patch]), True
                _add_times(matrix.entries, 9 * block, 3, 1, motions, other * patches.shape[1] + share, pulls, 3 * patch)
        for patch in touched[:used]:
            for share in range(patches.shape[1]):
                own, target = 3 * LANES * (row * patches.shape[1] + share), 6 * (patches[row, share] * count + patch)
                _add_times(motions, own, 1, LANES, pulls, patch, total, target)
                _add_times(motions, own + 3, 1, LANES, pulls, patch, total, target + 3)
            pulls[patch], is_touched[patch] = 0, False
    return total


def sandwich(patches: sparse.bsr_matrix, matrix: sparse.bsr_matrix) -> np.ndarray:
    """patchesᵀ @ matrix @ patches, for patches (3p, 6c) with equally many blocks of 3 x 6 in each row."""
    beads, size = matrix.shape[0] // 3, patches.shape[1]
    motions = np.pad(patches.data, ((0, 0), (0, 0), (0, LANES - 6))).reshape(beads, -1, 3, LANES)
    total = _sandwich(blocks_of(matrix), motions, patches.indices.reshape(beads, -1).astype(np.int64), size // 6)
    return total[..., :6].swapaxes(1, 2).reshape(size, size).astype(float)
