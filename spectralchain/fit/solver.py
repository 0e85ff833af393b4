"""Conjugate gradients on the matrices of curvature.py, for right-hand sides in groups of eight.

Each bead's own block deals with local detail, which a plain diagonal cannot: a bead that hangs on one spring is stiff
along that and loose across it. The soft motions, which it would take hundreds of steps to find, are solved exactly.
"""

from __future__ import annotations

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from spectralchain.fit.blocks import Blocks, multiply, multiply_rows
from spectralchain.fit.packed import Packed, multiply_packed_rows
from spectralchain.runtime.compiled import LANES, VECTOR, aligned_zeros, kernel, multiply_add
from spectralchain.runtime.parallel import Team
from spectralchain.runtime.tiles import strip_product_by_rows

_RUN = 8 * LANES  # numbers in a row: what holds for each lane is repeated to that length, so that loops use vectors
_TINY = np.float32(1e-30)
_RIDGE = 1e-6  # of a block's trace, which outweighs its rounding
_BEADS_AT_ONCE = 4  # whose rows of the matrices fit the first cache


class System(NamedTuple):
    """For p beads and s smooth motions, which are padded to a multiple of 8."""

    images: Packed
    springs: Blocks
    ties: Blocks  # those among the springs that hold fillers
    patches: Blocks  # (3p, s)
    patches_back: Blocks  # the transpose
    diagonals: np.ndarray  # (2, p, 3, 3) the beads' own blocks, of the images and the springs
    soft_stiffness: np.ndarray  # (s,)
    soft_motions: np.ndarray  # (s, s)
    soft_motions_back: np.ndarray


@kernel
def _add(total: np.ndarray, vectors: np.ndarray, factors: np.ndarray) -> None:
    """Add vectors (n, 8) times factors (8,). Here and below, n is a multiple of 8."""
    sums, terms, repeated = total.reshape(-1, _RUN), vectors.reshape(-1, _RUN), factors[np.arange(_RUN) % LANES]
    for row in range(len(sums)):
        for each in range(sums.shape[1]):
            sums[row, each] += repeated[each] * terms[row, each]


@kernel
def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    left, right, sums = first.reshape(-1, _RUN), second.reshape(-1, _RUN), np.zeros(_RUN, np.float32)
    for row in range(len(left)):
        for each in range(left.shape[1]):
            sums[each] += left[row, each] * right[row, each]
    dots = np.zeros(LANES, np.float32)
    for each in range(_RUN):
        dots[each % LANES] += sums[each]
    return dots


@kernel
def _hold(vectors: np.ndarray, is_mean: np.ndarray, free: int) -> None:
    for row in range(free, len(vectors)):
        for lane in range(LANES):
            vectors[row, lane] *= np.float32(1) - is_mean[lane]


@kernel
def _invert(diagonals: np.ndarray, strengths: np.ndarray, inverse: np.ndarray) -> None:
    """Fill (p, 9, 8) with the inverse of each bead's block under each of the strengths (8,)."""
    for bead in range(len(inverse)):
        images, springs, own = diagonals[0, bead], diagonals[1, bead], inverse[bead]
        for lane in range(inverse.shape[2]):
            strength = np.float64(strengths[lane])
            xx, yy = images[0, 0] + strength * springs[0, 0], images[1, 1] + strength * springs[1, 1]
            zz, xy = images[2, 2] + strength * springs[2, 2], images[0, 1] + strength * springs[0, 1]
            xz, yz = images[0, 2] + strength * springs[0, 2], images[1, 2] + strength * springs[1, 2]
            ridge = _RIDGE * (xx + yy + zz) + _TINY
            xx, yy, zz = xx + ridge, yy + ridge, zz + ridge
            first, second, third = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
            scale = 1 / (xx * first + xy * second + xz * third)
            own[0, lane] = scale * first
            own[1, lane] = own[3, lane] = scale * second
            own[2, lane] = own[6, lane] = scale * third
            own[4, lane] = scale * (xx * zz - xz * xz)
            own[5, lane] = own[7, lane] = scale * (xy * xz - xx * yz)
            own[8, lane] = scale * (xx * yy - xy * xy)


@intrinsic
def _add_block_times(typing: Any, blocks: Any, vectors: Any, sums: Any, bead: Any) -> Any:
    """Add a bead's blocks (p, 9, 8) times its vectors (3p, 8) to its sums, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        starts = [context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in range(3)]
        bead = arguments[3]

        def at(array: int, rows: int, row: int) -> Any:
            place = builder.add(builder.mul(bead, bead.type(rows)), bead.type(row))
            return builder.gep(builder.bitcast(starts[array], VECTOR.as_pointer()), [place])

        values = [builder.load(at(1, 3, axis), align=4) for axis in range(3)]
        for row in range(3):
            total = builder.load(at(2, 3, row), align=4)
            for axis, value in enumerate(values):
                total = multiply_add(builder, builder.load(at(0, 9, 3 * row + axis), align=4), value, total)
            builder.store(total, at(2, 3, row), align=4)

    return types.void(blocks, vectors, sums, types.int64), generate


@kernel
def _smooth(system: System, strengths: np.ndarray, inverse: np.ndarray, residual: np.ndarray, out: np.ndarray) -> None:
    count = len(system.soft_stiffness)
    coarse, soft = np.zeros((count, LANES), np.float32), np.empty((count, LANES), np.float32)
    multiply(system.patches_back, residual, coarse)
    for row in range(0, count, LANES):
        strip_product_by_rows(system.soft_motions_back, (row, 0), coarse, (0, 0), coarse.shape, soft, (row, 0), False)
    for row in range(count):
        for lane in range(LANES):
            soft[row, lane] /= np.float32(1) + strengths[lane] * system.soft_stiffness[row]
    for row in range(0, count, LANES):
        strip_product_by_rows(system.soft_motions, (row, 0), soft, (0, 0), soft.shape, coarse, (row, 0), False)
    multiply(system.patches, coarse, out)
    for bead in range(len(inverse)):
        _add_block_times(inverse, residual, out, bead)


class _Tables(NamedTuple):
    """For g groups of eight right-hand sides. All but the last four are (g, n, 8)."""

    solution: np.ndarray
    residual: np.ndarray
    direction: np.ndarray
    smoothed: np.ndarray
    of_images: np.ndarray  # each matrix times the direction
    of_springs: np.ndarray
    of_ties: np.ndarray
    inverse: np.ndarray  # (g, p, 9, 8) of the beads' own blocks
    strengths: np.ndarray  # (g, 8)
    is_mean: np.ndarray
    progress: np.ndarray  # the residual times its smoothed self, or 0 before the first step


@kernel
def _turn(system: System, tables: _Tables, group: int, free: int, is_last: bool) -> None:
    """Go along any direction that has been multiplied, and find the next."""
    residual, direction, smoothed = tables.residual[group], tables.direction[group], tables.smoothed[group]
    strengths, is_mean, previous = tables.strengths[group], tables.is_mean[group], tables.progress[group]
    product = tables.of_images[group]
    _add(product, tables.of_springs[group], strengths)
    if free < 3 * len(system.diagonals[0]):
        _add(product, tables.of_ties[group], -strengths * is_mean)
        _hold(product, is_mean, free)
    step = previous / np.maximum(_dots(direction, product), _TINY)
    _add(tables.solution[group], direction, step)
    if is_last:
        return
    _add(residual, product, -step)
    _smooth(system, strengths, tables.inverse[group], residual, smoothed)
    _hold(smoothed, is_mean, free)
    present = _dots(residual, smoothed)
    _add(smoothed, direction, present / np.maximum(previous, _TINY) * (previous > 0))
    new, old = smoothed.ravel(), direction.ravel()
    for each in range(len(new)):
        old[each] = new[each]
    previous[:] = present


@kernel
def _apply(system: System, tables: _Tables, start: int, stop: int) -> None:
    """For some beads. The matrices come from memory, so a few of their rows serve all groups while they are near."""
    for first in range(start, stop, _BEADS_AT_ONCE):
        last = min(first + _BEADS_AT_ONCE, stop)
        for group in range(len(tables.direction)):
            multiply_packed_rows(system.images, tables.direction[group], tables.of_images[group], first, last)
            multiply_rows(system.springs, tables.direction[group], tables.of_springs[group], first, last)
            multiply_rows(system.ties, tables.direction[group], tables.of_ties[group], first, last)


def _tables_for(system: System, targets: np.ndarray, strengths: np.ndarray, is_mean: np.ndarray, free: int) -> _Tables:
    size, count = targets.shape
    groups = -(-count // LANES)
    lanes = [np.resize(each, (groups, LANES)).astype(np.float32) for each in (strengths, is_mean, [0])]
    vectors = aligned_zeros((7, groups, size + -size % LANES, LANES))
    tables = _Tables._make([*vectors, aligned_zeros((groups, size // 3, 9, LANES)), *lanes])
    for group, residual in enumerate(tables.residual):
        some = targets[:, LANES * group : LANES * (group + 1)]
        residual[:size, : some.shape[1]] = some
        _hold(residual, tables.is_mean[group], free)
        _invert(system.diagonals, tables.strengths[group], tables.inverse[group])
    return tables


def conjugate_gradients(
    system: System, targets: np.ndarray, strengths: np.ndarray, is_mean: np.ndarray, free: int, steps: int, team: Team
) -> np.ndarray:
    """(3p, K) for targets of that shape. In the columns where `is_mean` (K,) is set, only `free` rows may move."""
    tables = _tables_for(system, targets, strengths, is_mean, free)
    work = system.images.starts + system.springs.starts
    cuts = np.searchsorted(work, np.linspace(0, work[-1], team.threads + 1)).tolist()
    for step in range(steps + 1):
        team.each(partial(_turn, system, tables, free=free, is_last=step == steps), range(len(tables.solution)))
        if step < steps:
            team.each(lambda span: _apply(system, tables, *span), list(pairwise(cuts)))
    return np.hstack(list(tables.solution))[: len(targets), : targets.shape[1]]
