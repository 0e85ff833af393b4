"""Compiled loops over springs in many conformations at once, eight springs at a time.

Points are (p, 3, conformations). The projector (conformations, K) takes a spring's changes of length to its terms, and
is padded to whole vectors both ways.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spectralchain.runtime.compiled import LANES, kernel
from spectralchain.runtime.tiles import strip_product_by_rows


class Springs(NamedTuple):
    pairs: np.ndarray  # (e, 2)
    rest: np.ndarray  # (p, 3, conformations) the points at which the springs are slack
    ties: np.ndarray  # (e,) bool: those whose first term does not count


@kernel
def _length(points: np.ndarray, a: np.uint64, b: np.uint64, lane: int) -> np.float32:
    x = points[a, 0, lane] - points[b, 0, lane]
    y = points[a, 1, lane] - points[b, 1, lane]
    z = points[a, 2, lane] - points[b, 2, lane]
    return np.sqrt(x * x + y * y + z * z + np.float32(1e-6))


@kernel
def _fill_terms(
    points: np.ndarray, springs: Springs, start: int, projector: np.ndarray, lengths: np.ndarray, stretch: np.ndarray,
    terms: np.ndarray,
) -> None:  # fmt: skip
    """Fill the lengths and their changes (8, conformations), and the terms (8, K), of the springs from `start` on."""
    count, rest = min(LANES, len(springs.pairs) - start), springs.rest
    for row in range(count):
        a, b = np.uint64(springs.pairs[start + row, 0]), np.uint64(springs.pairs[start + row, 1])
        for lane in range(points.shape[2]):
            lengths[row, lane] = _length(points, a, b, lane)
        for lane in range(points.shape[2]):
            stretch[row, lane] = lengths[row, lane] - _length(rest, a, b, lane)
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
    points: np.ndarray, springs: Springs, stiffness: np.ndarray, projector: np.ndarray, back: np.ndarray,
    forces: np.ndarray,
) -> float:  # fmt: skip
    """The springs' energy. Its gradient is added to the forces, unless they are empty.

    `back` (K, conformations) takes a spring's terms to its tensions, for a stiffness of 1.
    """
    stretch, terms = np.zeros((LANES, len(projector)), np.float32), np.empty((LANES, projector.shape[1]), np.float32)
    tension, lengths, energy = np.empty_like(stretch), np.empty_like(stretch), 0.0
    for start in range(0, len(stiffness), LANES):
        _fill_terms(points, springs, start, projector, lengths, stretch, terms)
        strip_product_by_rows(terms, (0, 0), back, (0, 0), back.shape, tension, (0, 0), False)
        for row in range(min(LANES, len(stiffness) - start)):
            factor, work = stiffness[start + row], np.float32(0)
            for lane in range(points.shape[2]):
                work += tension[row, lane] * stretch[row, lane]
                tension[row, lane] *= factor / lengths[row, lane]
            energy += 0.5 * factor * work
            a, b = np.uint64(springs.pairs[start + row, 0]), np.uint64(springs.pairs[start + row, 1])
            for axis in range(3 if len(forces) else 0):
                for lane in range(points.shape[2]):
                    force = tension[row, lane] * (points[a, axis, lane] - points[b, axis, lane])
                    forces[a, axis, lane] += force
                    forces[b, axis, lane] -= force
    return energy
