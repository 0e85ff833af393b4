"""Small matrix products inside compiled kernels, where a call to the BLAS would cost more than the product."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from spectralchain.runtime.compiled import LANES, VECTOR, broadcast, multiply_add


def _keep_rolled(builder: Any, back_edge: Any) -> None:
    """Unrolled, the loop runs out of registers and takes twice as long."""
    hint = builder.module.add_metadata(["llvm.loop.unroll.disable"])
    node = builder.module.add_metadata([str(len(builder.module.metadata)), hint])
    node.operands = (node, hint)  # LLVM wants a loop's node to name itself first
    back_edge.set_metadata("llvm.loop", node)


def _tile(left: Any, right: Any, out: Any, by_rows: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        whole = arguments[4].type

        def rows_of(number: int) -> Any:
            array = context.make_array(signature.args[number])(context, builder, arguments[number])
            width = builder.extract_value(array.shape, 1)
            row, column = cgutils.unpack_tuple(builder, arguments[number + 1])
            start = builder.gep(array.data, [builder.add(builder.mul(row, width), column)])
            return lambda step: builder.gep(start, [builder.mul(step, width)])

        def as_vector(pointer: Any) -> Any:
            return builder.bitcast(pointer, VECTOR.as_pointer())

        first, second, result = rows_of(0), rows_of(2), rows_of(5)
        targets = [as_vector(result(whole(row))) for row in range(LANES)]
        sums = [cgutils.alloca_once(builder, VECTOR) for _ in targets]
        for total, target in zip(sums, targets):
            nothing = ir.Constant(VECTOR, [0.0] * LANES)
            builder.store(builder.select(arguments[7], builder.load(target, align=4), nothing), total)
        with cgutils.for_range(builder, arguments[4]) as loop:
            values = builder.load(as_vector(second(loop.index)), align=4)
            for row, total in enumerate(sums):
                down, across = (whole(row), loop.index) if by_rows else (loop.index, whole(row))
                factor = broadcast(builder, builder.load(builder.gep(first(down), [across])))
                builder.store(multiply_add(builder, factor, values, builder.load(total)), total)
            body = builder.block
        _keep_rolled(builder, body.terminator)
        for total, target in zip(sums, targets):
            builder.store(builder.load(total), target, align=4)

    place = types.UniTuple(types.int64, 2)
    return types.void(left, place, right, place, types.int64, out, place, types.boolean), generate


@intrinsic
def tile_product(
    typing: Any, left: Any, left_at: Any, right: Any, right_at: Any, depth: Any, out: Any, out_at: Any, adds: Any
) -> Any:
    """Set a tile of 8 x 8 in `out` to leftᵀ @ right, each `depth` x 8, or add that to it.

    The arrays are contiguous float32 matrices, and each is followed by the row and column at which its part starts.
    The 64 sums stay in vector registers. Nothing checks the bounds.
    """
    return _tile(left, right, out, by_rows=False)


@intrinsic
def tile_product_by_rows(
    typing: Any, left: Any, left_at: Any, right: Any, right_at: Any, depth: Any, out: Any, out_at: Any, adds: Any
) -> Any:
    """The same for left @ right, where the part of `left` is 8 x `depth`."""
    return _tile(left, right, out, by_rows=True)
