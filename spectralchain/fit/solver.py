"""Conjugate gradients on the matrices of curvature.py, for right-hand sides in groups of eight.

The diagonal deals with local detail. The soft motions, which it would take hundreds of steps to find, are solved
exactly.
"""

from __future__ import annotations

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spectralchain.fit.blocks import Blocks, multiply, multiply_rows
from spectralchain.fit.packed import Packed, multiply_packed_rows
from spectralchain.runtime.compiled import LANES, aligned_zeros, kernel
from spectralchain.runtime.parallel import Team
from spectralchain.runtime.tiles import strip_product_by_rows

_RUN = 8 * LANES  # numbers in a row: what holds for each lane is repeated to that length, so that loops use vectors
_TINY = np.float32(1e-30)
_BEADS_AT_ONCE = 4  # whose rows of the matrices fit the first cache


class System(NamedTuple):
    """For p beads and s smooth motions, which are padded to a multiple of 8."""

    images: Packed
    springs: Blocks
    ties: Blocks  # those among the springs that hold fillers
    patches: Blocks  # (3p, s)
    patches_back: Blocks  # the transpose
    diagonals: np.ndarray  # (2, 3p) of the images and the springs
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
    sums, terms, factors = out.ravel(), residual.ravel(), inverse.ravel()
    for each in range(len(sums)):
        sums[each] += factors[each] * terms[each]


class _Tables(NamedTuple):
    """For g groups of eight right-hand sides. All but the last three are (g, n, 8)."""

    solution: np.ndarray
    residual: np.ndarray
    direction: np.ndarray
    smoothed: np.ndarray
    inverse: np.ndarray  # of the diagonal
    of_images: np.ndarray  # each matrix times the direction
    of_springs: np.ndarray
    of_ties: np.ndarray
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
    if free < len(system.diagonals[0]):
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
    tables = _Tables(*aligned_zeros((8, groups, size + -size % LANES, LANES)), *lanes)
    images, springs = system.diagonals[..., None]
    for group, (residual, inverse) in enumerate(zip(tables.residual, tables.inverse)):
        some = targets[:, LANES * group : LANES * (group + 1)]
        residual[:size, : some.shape[1]] = some
        _hold(residual, tables.is_mean[group], free)
        inverse[:size] = 1 / (images + tables.strengths[group] * springs)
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
