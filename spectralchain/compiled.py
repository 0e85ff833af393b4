"""The one way in which CPU kernels are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir

# Everything but the assumption that no value is NaN or infinite: the fit must be able to notice those.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz", "afn"}
LANES = 8  # floats in the vectors of the kernels that are written in LLVM's terms
VECTOR = ir.VectorType(ir.FloatType(), LANES)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use and keep the result on disk. Kernels are serial and release the GIL."""
    return numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)


def broadcast(builder: Any, value: Any, lanes: int = LANES) -> Any:
    """An LLVM vector with a float in every place."""
    empty = ir.Constant(ir.VectorType(value.type, lanes), None)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), lanes), [0] * lanes))


def multiply_add(builder: Any, first: Any, second: Any, third: Any) -> Any:
    return builder.fadd(builder.fmul(first, second, flags=("contract",)), third, flags=("contract",))
