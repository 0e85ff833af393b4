"""The one way in which CPU kernels are compiled, and what they all need to use vectors."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from llvmlite import ir

# Everything but the assumption that no value is NaN or infinite: the fit must be able to notice those.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz", "afn"}
LANES = 8  # floats in the vectors of the kernels that are written in LLVM's terms
VECTOR = ir.VectorType(ir.FloatType(), LANES)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use and keep the result on disk, if anywhere. Kernels are serial and release the GIL."""
    compiled = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    with suppress(RuntimeError):  # no folder can be written to, as in a read-only container
        compiled.enable_caching()
    return compiled


@kernel
def sine(angle: np.float32) -> np.float32:
    """The library's is not vectorised. This is Taylor's series within a quarter turn, where it is good to 1e-7."""
    turns = angle * np.float32(0.5 / np.pi)
    turns -= np.rint(turns)
    x = np.float32(2 * np.pi) * max(min(turns, np.float32(0.5) - turns), np.float32(-0.5) - turns)
    total = np.float32(1)
    for order in (10, 8, 6, 4, 2):
        total = np.float32(1) - total * (x * x) * np.float32(1 / (order * (order + 1)))
    return x * total


def aligned_zeros(shape: tuple[int, ...], dtype: type = np.float32) -> np.ndarray:
    """Starting on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.zeros(size + 64, np.uint8)
    return room[-room.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


@kernel
def zeros_on_lines(rows: int, width: int) -> np.ndarray:
    """`aligned_zeros` inside a kernel."""
    room = np.zeros(rows * width + 16, np.float32)
    start = -(room.ctypes.data // 4) % 16
    return room[start : start + rows * width].reshape(rows, width)


def padded(matrix: np.ndarray) -> np.ndarray:
    """With zeros up to whole vectors along both axes."""
    whole = aligned_zeros(tuple(size + -size % LANES for size in matrix.shape))
    whole[: len(matrix), : matrix.shape[1]] = matrix
    return whole


def has_wide_vectors(context: Any) -> bool:
    """Whether a kernel is compiled for 32 registers of 16 floats. numba keeps kernels apart by their processors."""
    return "+avx512f" in context.codegen().magic_tuple()[2]


def broadcast(builder: Any, value: Any, lanes: int = LANES) -> Any:
    """An LLVM vector with a float in every place."""
    empty = ir.Constant(ir.VectorType(value.type, lanes), None)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), lanes), [0] * lanes))


def shuffled(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    """These places of two vectors in a row."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


def joined(builder: Any, vectors: list[Any]) -> Any:
    """Four equal vectors as one."""
    count = vectors[0].type.count
    first, second = (shuffled(builder, vectors[i], vectors[i + 1], list(range(2 * count))) for i in (0, 2))
    return shuffled(builder, first, second, list(range(4 * count)))


def multiply_add(builder: Any, first: Any, second: Any, third: Any) -> Any:
    return builder.fadd(builder.fmul(first, second, flags=("contract",)), third, flags=("contract",))
