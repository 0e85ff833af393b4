"""Compiled loops over springs in many conformations at once, eight springs at a time.

Points are (p, 3, conformations). The projector (conformations, K) takes a spring's changes of length to its terms. Both
are padded to whole vectors. The loops over the conformations are written in LLVM's terms, as they are too short for the
compiler to make the most of.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from spectralchain.runtime.compiled import LANES, broadcast, kernel, multiply_add, zeros_on_lines
from spectralchain.runtime.tiles import strip_product_by_rows


class Springs(NamedTuple):
    pairs: np.ndarray  # (e, 2)
    rest: np.ndarray  # (p, 3, conformations) the points at which the springs are slack
    ties: np.ndarray  # (e,) bool: those whose first term does not count


class _Lanes(NamedTuple):
    """Some conformations of an intrinsic's arrays, whose last axis is that of the conformations."""

    builder: Any
    starts: list[Any]  # pointers to the first of those in each array
    width: Any
    vector: Any

    def at(self, array: int, row: Any) -> Any:
        pointer = self.builder.gep(self.starts[array], [self.builder.mul(row, self.width)])
        return self.builder.bitcast(pointer, self.vector.as_pointer())

    def load(self, array: int, row: Any) -> Any:
        return self.builder.load(self.at(array, row), align=4)

    def store(self, array: int, row: Any, values: Any) -> None:
        self.builder.store(values, self.at(array, row), align=4)

    def rows_of(self, bead: Any) -> list[Any]:
        return [self.builder.add(self.builder.mul(bead, bead.type(3)), bead.type(axis)) for axis in range(3)]

    def apart(self, array: int, a: Any, b: Any) -> list[Any]:
        rows = zip(self.rows_of(a), self.rows_of(b))
        return [self.builder.fsub(self.load(array, first), self.load(array, second)) for first, second in rows]

    def length(self, array: int, a: Any, b: Any) -> Any:
        square = self.vector([float(np.float32(1e-6))] * self.vector.count)
        for each in self.apart(array, a, b):
            square = multiply_add(self.builder, each, each, square)
        kind, name = ir.FunctionType(self.vector, [self.vector]), f"llvm.sqrt.v{self.vector.count}f32"
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), [square])


def _over_conformations(arrays: int, work: Callable[..., None]) -> Any:
    """The code of an intrinsic whose first arguments are so many arrays. `work` gets `_Lanes` and the others."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        given = [context.make_array(signature.args[i])(context, builder, arguments[i]) for i in range(arrays)]
        width = builder.extract_value(given[0].shape, 2)
        done = width.type(0)
        for count in (2 * LANES, LANES):
            stop = builder.and_(width, width.type(-count))
            with cgutils.for_range_slice(builder, done, stop, stop.type(count)) as (lane, _):
                starts = [builder.gep(each.data, [lane]) for each in given]
                work(_Lanes(builder, starts, width, ir.VectorType(ir.FloatType(), count)), *arguments[arrays:])
            done = stop

    return generate


@intrinsic
def _measure(typing: Any, points: Any, rest: Any, lengths: Any, stretch: Any, a: Any, b: Any, row: Any) -> Any:
    """Fill a row with the lengths between two beads, and with their changes."""

    def work(lanes: _Lanes, a: Any, b: Any, row: Any) -> None:
        length, slack = lanes.length(0, a, b), lanes.length(1, a, b)
        lanes.store(2, row, length)
        lanes.store(3, row, lanes.builder.fsub(length, slack))

    return types.void(points, rest, lengths, stretch, *[types.int64] * 3), _over_conformations(4, work)


@intrinsic
def _pull(
    typing: Any, points: Any, forces: Any, lengths: Any, tension: Any, a: Any, b: Any, row: Any, stiffness: Any
) -> Any:
    """Add the forces of a row of tensions to two beads."""

    def work(lanes: _Lanes, a: Any, b: Any, row: Any, stiffness: Any) -> None:
        builder = lanes.builder
        size = builder.fmul(lanes.load(3, row), broadcast(builder, stiffness, lanes.vector.count))
        size = builder.fdiv(size, lanes.load(2, row))
        for along, first, second in zip(lanes.apart(0, a, b), lanes.rows_of(a), lanes.rows_of(b)):
            force = builder.fmul(along, size)
            lanes.store(1, first, builder.fadd(lanes.load(1, first), force))
            lanes.store(1, second, builder.fsub(lanes.load(1, second), force))

    kinds = points, forces, lengths, tension, *[types.int64] * 3, types.float32
    return types.void(*kinds), _over_conformations(4, work)


@kernel
def _fill_terms(
    points: np.ndarray, springs: Springs, start: int, projector: np.ndarray, lengths: np.ndarray, stretch: np.ndarray,
    terms: np.ndarray,
) -> None:  # fmt: skip
    """Fill the lengths and their changes (8, conformations), and the terms (8, K), of the springs from `start` on."""
    count, pairs = min(LANES, len(springs.pairs) - start), springs.pairs
    for row in range(count):
        _measure(points, springs.rest, lengths, stretch, pairs[start + row, 0], pairs[start + row, 1], row)
    strip_product_by_rows(stretch, (0, 0), projector, (0, 0), projector.shape, terms, (0, 0), False)
    for row in range(count):
        if springs.ties[start + row]:
            terms[row, 0] = 0


@kernel
def fill_strain(points: np.ndarray, springs: Springs, projector: np.ndarray, strain: np.ndarray) -> None:
    """Fill each spring's terms (e, K)."""
    stretch, terms = np.zeros((LANES, len(projector)), np.float32), np.empty((LANES, projector.shape[1]), np.float32)
    lengths = np.empty_like(stretch)
    for start in range(0, len(strain), LANES):
        _fill_terms(points, springs, start, projector, lengths, stretch, terms)
        for row in range(min(LANES, len(strain) - start)):
            for term in range(strain.shape[1]):
                strain[start + row, term] = terms[row, term]


@kernel
def add_tension(
    points: np.ndarray, springs: Springs, stiffness: np.ndarray, projector: np.ndarray, strengths: np.ndarray,
    back: np.ndarray, forces: np.ndarray,
) -> float:  # fmt: skip
    """The springs' energy, for padded strengths (K, K). Its gradient is added to the forces, unless they are empty.

    `back` is the projector's transpose.
    """
    stretch, lengths = zeros_on_lines(LANES, len(projector)), zeros_on_lines(LANES, len(projector))
    terms, pulls = zeros_on_lines(LANES, len(back)), zeros_on_lines(LANES, len(back))
    pairs, energy = springs.pairs, 0.0
    for start in range(0, len(stiffness), LANES):
        count = min(LANES, len(stiffness) - start)
        _fill_terms(points, springs, start, projector, lengths, stretch, terms)
        strip_product_by_rows(terms, (0, 0), strengths, (0, 0), strengths.shape, pulls, (0, 0), False)
        for row in range(count):
            work = np.float32(0)
            for first in range(np.uint64(0), np.uint64(len(back)), np.uint64(LANES)):
                for term in range(np.uint64(LANES)):
                    work += terms[row, first + term] * pulls[row, first + term]
            energy += 0.5 * stiffness[start + row] * work
        if len(forces):
            strip_product_by_rows(pulls, (0, 0), back, (0, 0), back.shape, stretch, (0, 0), False)
            for row in range(count):
                own = start + row
                _pull(points, forces, lengths, stretch, pairs[own, 0], pairs[own, 1], row, stiffness[own])
    return energy
