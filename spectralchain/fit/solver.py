"""Conjugate gradients on the matrices of curvature.py, for eight right-hand sides at once.

The diagonal deals with local detail. The soft motions, which it would take hundreds of steps to find, are solved
exactly.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spectralchain.fit.blocks import Blocks, multiply
from spectralchain.runtime.compiled import LANES, kernel
from spectralchain.runtime.tiles import tile_product_by_rows

_RUN = 8 * LANES  # numbers in a row: what holds for each lane is repeated to that length, so that loops use vectors
_TINY = np.float32(1e-30)


class System(NamedTuple):
    """For p beads and s smooth motions, which are padded to a multiple of 8."""

    images: Blocks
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
        tile_product_by_rows(system.soft_motions_back, (row, 0), coarse, (0, 0), count, soft, (row, 0), False)
    for row in range(count):
        for lane in range(LANES):
            soft[row, lane] /= np.float32(1) + strengths[lane] * system.soft_stiffness[row]
    for row in range(0, count, LANES):
        tile_product_by_rows(system.soft_motions, (row, 0), soft, (0, 0), count, coarse, (row, 0), False)
    multiply(system.patches, coarse, out)
    sums, terms, factors = out.ravel(), residual.ravel(), inverse.ravel()
    for each in range(len(sums)):
        sums[each] += factors[each] * terms[each]


@kernel
def conjugate_gradients(
    system: System, targets: np.ndarray, strengths: np.ndarray, is_mean: np.ndarray, free: int, steps: int
) -> np.ndarray:
    """(3p, 8) for targets of that shape. In the lanes where `is_mean` is 1, only the first `free` rows may move."""
    size = len(targets)
    tables = np.zeros((7, size + -size % LANES, LANES), np.float32)
    solution, residual, direction, smoothed = tables[0], tables[1], tables[2], tables[3]
    product, term, inverse = tables[4], tables[5], tables[6]
    for row in range(size):
        for lane in range(LANES):
            residual[row, lane] = targets[row, lane]
            inverse[row, lane] = 1 / (system.diagonals[0, row] + strengths[lane] * system.diagonals[1, row])
    _hold(residual, is_mean, free)
    previous = np.ones(LANES, np.float32)
    for _ in range(steps):
        _smooth(system, strengths, inverse, residual, smoothed)
        _hold(smoothed, is_mean, free)
        present = _dots(residual, smoothed)
        _add(smoothed, direction, present / np.maximum(previous, _TINY))
        direction, smoothed, previous = smoothed, direction, present
        multiply(system.images, direction, product)
        multiply(system.springs, direction, term)
        _add(product, term, strengths)
        if free < size:
            multiply(system.ties, direction, term)
            _add(product, term, -strengths * is_mean)
            _hold(product, is_mean, free)
        step = present / np.maximum(_dots(direction, product), _TINY)
        _add(solution, direction, step)
        _add(residual, product, -step)
    return solution[:size]
