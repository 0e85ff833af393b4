"""Which atoms are near one another, from a grid of cells.

A relaxation asks this anew after every few steps, and a k-d tree takes several times as long as the steps.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spectralchain.runtime.compiled import kernel

_CELLS_EACH = 8  # at most, for each atom: a few scattered ones get larger cells


class _Cells(NamedTuple):
    """h atoms in order of their cells. Empty cells surround them, so every atom's cell has all its neighbours."""

    atoms: np.ndarray  # (h,)
    points: np.ndarray  # (h, 3) in that order
    of_atom: np.ndarray  # (h,) each one's cell, in the given order
    starts: np.ndarray  # (cells + 1,)
    rows: np.ndarray  # (9,) from a cell to the middles of the rows of three that make up its surroundings


@kernel
def _cells_of(points: np.ndarray, reach: float) -> _Cells:
    low = np.array([points[:, axis].min() for axis in range(3)])
    extent = np.array([points[:, axis].max() for axis in range(3)]) - low
    width = reach
    while np.prod(extent / width + 1) > _CELLS_EACH * len(points):
        width *= 1.25
    shape = (extent / width).astype(np.int64) + 3
    of_atom, counts = np.zeros(len(points), np.int64), np.zeros(shape.prod() + 1, np.int64)
    for atom in range(len(points)):
        for axis in range(3):
            place = min(int((points[atom, axis] - low[axis]) / width), shape[axis] - 3)
            of_atom[atom] = of_atom[atom] * shape[axis] + place + 1
        counts[of_atom[atom] + 1] += 1
    starts = np.cumsum(counts)
    atoms, free = np.empty(len(points), np.int64), starts.copy()
    for atom in range(len(points)):
        atoms[free[of_atom[atom]]] = atom
        free[of_atom[atom]] += 1
    rows = np.array([(x * shape[1] + y) * shape[2] for x in range(-1, 2) for y in range(-1, 2)])
    return _Cells(atoms, points[atoms], of_atom, starts, rows)


@kernel
def _add_near(cells: _Cells, cell: int, point: np.ndarray, reach: float, first: int, found: np.ndarray) -> int:
    """Fill in the atoms within reach of a point in this cell, from the `first` in order on, and return how many."""
    count, points, (x, y, z), square = 0, cells.points, point, reach**2
    for row in cells.rows:
        start, stop = max(first, cells.starts[cell + row - 1]), cells.starts[cell + row + 2]
        for other in range(np.uint64(start), np.uint64(stop)):
            found[np.uint64(count)] = cells.atoms[other]
            count += (points[other, 0] - x) ** 2 + (points[other, 1] - y) ** 2 + (points[other, 2] - z) ** 2 <= square
    return count


@kernel
def _within(points: np.ndarray, some: np.ndarray, reach: float) -> np.ndarray:
    cells, found = _cells_of(points, reach), np.empty(len(points), np.int64)
    is_near = np.zeros(len(points), np.bool_)
    for atom in some:
        for each in range(_add_near(cells, cells.of_atom[atom], points[atom], reach, 0, found)):
            is_near[found[each]] = True
    return is_near


@kernel
def _pairs(points: np.ndarray, among: np.ndarray, reach: float, starts: np.ndarray, exempt: np.ndarray) -> np.ndarray:
    cells, found = _cells_of(points[among], reach), np.empty(len(among), np.int64)
    exempt_from, pairs, count = np.full(len(points), -1), np.empty((8 * len(among), 2), np.int64), 0
    for rank, place in enumerate(cells.atoms):
        atom = among[place]
        for each in range(starts[atom], starts[atom + 1]):
            exempt_from[exempt[each]] = atom
        near = _add_near(cells, cells.of_atom[place], points[atom], reach, rank + 1, found)
        if count + near > len(pairs):
            pairs = np.concatenate((pairs, pairs))
        for each in range(near):
            other = among[found[each]]
            pairs[count, 0], pairs[count, 1] = min(atom, other), max(atom, other)
            count += exempt_from[other] != atom
    return pairs[:count]


def _checked(points: np.ndarray) -> np.ndarray:
    """The kernels would take a NaN for a cell's number."""
    return np.ascontiguousarray(np.asarray_chkfinite(points, float))


def within(points: np.ndarray, some: np.ndarray, reach: float) -> np.ndarray:
    """(h,) bool: the points (h, 3) within `reach` Å of `some` (h,) bool of them."""
    return _within(_checked(points), np.flatnonzero(some), reach)


def pairs_within(points: np.ndarray, among: np.ndarray, reach: float, exempt: sparse.csr_matrix) -> np.ndarray:
    """(e, 2) the ascending pairs `among` some of the points (h, 3) within `reach` Å, less those `exempt` both ways."""
    if not len(among):
        return np.zeros((0, 2), int)
    return _pairs(_checked(points), among, reach, exempt.indptr, exempt.indices)


@kernel
def touching(flags: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The numbers of the groups of atoms (e, k) that hold any with a flag (h,)."""
    numbers, count = np.empty(len(groups), np.int64), 0
    for number in range(len(groups)):
        is_touched = False
        for each in range(groups.shape[1]):
            is_touched |= flags[groups[number, each]]
        numbers[count] = number
        count += is_touched
    return numbers[:count]
