"""The one way in which CPU kernels are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir

# Everything but the assumption that no value is NaN or infinite: the fit must be able to notice those.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz", "afn"}
LANES = 8  # floats in the vectors of the kernels that are written in LLVM's terms


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use and keep the result on disk. Kernels are serial and release the GIL."""
    return numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)


def repeated(builder: Any, vector: Any, lane: int) -> Any:
    """An LLVM vector with one of its entries in every place."""
    count = vector.type.count
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), count), [lane] * count))


def broadcast(builder: Any, value: Any, lanes: int = LANES) -> Any:
    """An LLVM vector with a float in every place."""
    empty = ir.Constant(ir.VectorType(value.type, lanes), None)
    return repeated(builder, builder.insert_element(empty, value, ir.IntType(32)(0)), 0)


def multiply_add(builder: Any, first: Any, second: Any, third: Any) -> Any:
    return builder.fadd(builder.fmul(first, second, flags=("contract",)), third, flags=("contract",))
