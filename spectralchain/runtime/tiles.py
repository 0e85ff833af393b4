"""Small matrix products inside compiled kernels, where a call to the BLAS would cost more than the product."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from spectralchain.runtime.compiled import LANES, broadcast, has_wide_vectors, multiply_add


class _Operands(NamedTuple):
    """In LLVM's terms. The matrices are functions from a row and a column of their part to the pointer to that."""

    left: Callable[[Any, Any], Any]  # by depth, and then by the strip's row
    right: Callable[[Any, Any], Any]
    out: Callable[[Any, Any], Any]
    depth: Any
    adds: Any


def _keep_rolled(builder: Any, back_edge: Any) -> None:
    """Unrolled, the loop runs out of registers and takes twice as long."""
    hint = builder.module.add_metadata(["llvm.loop.unroll.disable"])
    node = builder.module.add_metadata([str(len(builder.module.metadata)), hint])
    node.operands = (node, hint)  # LLVM wants a loop's node to name itself first
    back_edge.set_metadata("llvm.loop", node)


def _tile(builder: Any, given: _Operands, column: Any, lanes: int) -> None:
    """Eight rows of so many lanes from a column on, whose sums stay in registers."""
    vector = ir.VectorType(ir.FloatType(), lanes)
    rows = [column.type(row) for row in range(LANES)]
    targets = [builder.bitcast(given.out(row, column), vector.as_pointer()) for row in rows]
    sums = [cgutils.alloca_once(builder, vector) for _ in rows]
    for total, target in zip(sums, targets):
        builder.store(builder.select(given.adds, builder.load(target, align=4), vector([0.0] * lanes)), total)
    with cgutils.for_range(builder, given.depth) as loop:
        values = builder.load(builder.bitcast(given.right(loop.index, column), vector.as_pointer()), align=4)
        for row, total in zip(rows, sums):
            factor = broadcast(builder, builder.load(given.left(loop.index, row)), lanes)
            builder.store(multiply_add(builder, factor, values, builder.load(total)), total)
        body = builder.block
    _keep_rolled(builder, body.terminator)
    for total, target in zip(sums, targets):
        builder.store(builder.load(total), target, align=4)


def _strip(left: Any, right: Any, out: Any, by_rows: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def part(number: int) -> Callable[[Any, Any], Any]:
            array = context.make_array(signature.args[number])(context, builder, arguments[number])
            width = builder.extract_value(array.shape, 1)

            def at(start: Any, row: Any, column: Any) -> Any:
                return builder.gep(start, [builder.add(builder.mul(row, width), column)])

            first = at(array.data, *cgutils.unpack_tuple(builder, arguments[number + 1]))
            return lambda row, column: at(first, row, column)

        depth, columns = cgutils.unpack_tuple(builder, arguments[4])
        factors = part(0)
        by_depth = (lambda step, row: factors(row, step)) if by_rows else factors
        given = _Operands(by_depth, part(2), part(5), depth, arguments[7])
        whole, done = builder.add(columns, columns.type(LANES - 1)), columns.type(0)
        for lanes in (4 * LANES, 2 * LANES, LANES) if has_wide_vectors(context) else (LANES,):
            stop = builder.and_(whole, whole.type(-lanes))
            with cgutils.for_range_slice(builder, done, stop, stop.type(lanes)) as (column, _):
                _tile(builder, given, column, lanes)
                body = builder.block
            _keep_rolled(builder, body.terminator)
            done = stop

    pair = types.UniTuple(types.int64, 2)
    return types.void(left, pair, right, pair, pair, out, pair, types.boolean), generate


@intrinsic
def strip_product(
    typing: Any, left: Any, left_at: Any, right: Any, right_at: Any, size: Any, out: Any, out_at: Any, adds: Any
) -> Any:
    """Set eight rows of `out` to leftᵀ @ right, or add that to them. `right` has this `size`, and `left` 8 columns.

    The arrays are contiguous float32 matrices, and each is followed by the row and column at which its part starts.
    The columns are rounded up to a multiple of 8. Nothing checks the bounds.
    """
    return _strip(left, right, out, by_rows=False)


@intrinsic
def strip_product_by_rows(
    typing: Any, left: Any, left_at: Any, right: Any, right_at: Any, size: Any, out: Any, out_at: Any, adds: Any
) -> Any:
    """The same for left @ right, where `left` has 8 rows."""
    return _strip(left, right, out, by_rows=True)


@intrinsic
def sum_rows(typing: Any, table: Any, rows: Any, factors: Any, span: Any, out: Any) -> Any:
    """Set out (64,) to the sum of table[rows[i]] * factors[i] over a span of i, for a table that is 64 wide."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        source, places, sizes, target = (
            context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in (0, 1, 2, 4)
        )
        vector = ir.VectorType(ir.FloatType(), LANES**2)
        total = cgutils.alloca_once_value(builder, vector([0.0] * vector.count))
        start, stop = cgutils.unpack_tuple(builder, arguments[3])
        with cgutils.for_range_slice(builder, start, stop, start.type(1)) as (each, _):
            row, factor = (builder.load(builder.gep(data, [each])) for data in (places, sizes))
            values = builder.load(builder.gep(builder.bitcast(source, vector.as_pointer()), [row]), align=4)
            factor = broadcast(builder, factor, vector.count)
            builder.store(multiply_add(builder, values, factor, builder.load(total)), total)
        builder.store(builder.load(total), builder.bitcast(target, vector.as_pointer()), align=4)

    return types.void(table, rows, factors, types.UniTuple(types.int64, 2), out), generate
