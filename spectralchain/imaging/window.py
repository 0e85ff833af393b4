"""The Fourier transform of the window of a grid that a molecule covers, at just the frequencies of a band.

It is a small matrix product along each axis, on data that stay in the core's cache. An FFT does fewer sums, but on the
whole grid and for all frequencies, and is slower. The rows on either side of the origin are first added and subtracted,
so that the cosines and the sines each need only half of them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spectralchain.runtime.compiled import LANES, aligned_zeros, kernel
from spectralchain.runtime.tiles import strip_product


class Waves(NamedTuple):
    """Tables for the orders 0 to s - 1, where s is a multiple of 8. They also undo the blur of the cubic B-spline."""

    size: int  # pixels in a period
    origin: int  # the grid's row and column of the image's centre
    width: int  # of the grid, and of every other table, so that a tile may overshoot
    orders: int  # s
    forth: np.ndarray  # (width, width): by distance from the origin, s cosines and then s sines
    back: np.ndarray  # its transpose
    needed: np.ndarray  # (s / 8,) how many orders along x the band has, for each tile of orders along y
    places: np.ndarray  # (f,) where each frequency's orders are in a flattened table
    turned: np.ndarray  # (f,) the same in its transpose
    signs: np.ndarray  # (f,) of the order along y


class Space(NamedTuple):
    """Working tables, each (width, width)."""

    grid: np.ndarray
    folded: np.ndarray
    half: np.ndarray  # transformed along y
    both: np.ndarray


def waves_for(indices: np.ndarray, size: int) -> Waves:
    """For frequencies (f, 2) with x ≥ 0, and a period of `size` pixels."""
    (x, y), top, origin = indices.T, int(np.abs(indices).max()), size // 2 + 2
    order = np.arange(top + 1 + -(top + 1) % LANES)
    # An odd number of vectors, or a column's entries would compete for a few places in the cache.
    width = LANES * ((2 * origin // LANES + 3) | 1)
    angles, forth = 2 * np.pi * np.outer(np.arange(width), order) / size, aligned_zeros((width, width))
    gain = np.sinc(order.clip(max=top) / size) ** -4.0
    forth[:, : 2 * len(order)] = np.hstack([gain * np.cos(angles), gain * np.sin(angles)])
    needed = np.array([x[np.abs(y) >= least].max(initial=0) + 1 for least in order[::LANES]])
    places, turned = (np.abs(y) * width + x).astype(np.uint32), (x * width + np.abs(y)).astype(np.uint32)
    back = np.add(forth.T, 0, out=aligned_zeros(forth.shape))
    return Waves(size, origin, width, len(order), forth, back, needed, places, turned, np.sign(y).astype(np.float32))


@kernel
def space_for(waves: Waves) -> Space:
    tables = np.zeros((4, waves.width, waves.width), np.float32)
    return Space(tables[0], tables[1], tables[2], tables[3])


@kernel
def _fold(table: np.ndarray, origin: int, reach: int, start: int, columns: int, folded: np.ndarray) -> None:
    """Fill the upper half of `folded` with sums of rows, and the lower with differences."""
    for row in range(reach):
        sums, differences = folded[row], folded[len(folded) // 2 + row]
        below, above, other = table[origin + row], table[origin - row], np.float32(row > 0)
        for column in range(np.uint64(columns)):
            first, second = below[np.uint64(start) + column], above[np.uint64(start) + column]
            sums[column], differences[column] = first + other * second, first - second


@kernel
def _unfold(folded: np.ndarray, origin: int, reach: int, start: int, columns: int, table: np.ndarray) -> None:
    for row in range(reach):
        sums, differences = folded[row], folded[len(folded) // 2 + row]
        below, above = table[origin + row], table[origin - row]
        for column in range(np.uint64(columns)):
            below[np.uint64(start) + column] = sums[column] + differences[column]
        for column in range(np.uint64(columns)):
            above[np.uint64(start) + column] = sums[column] - differences[column]


@kernel
def transform(waves: Waves, space: Space, reach: tuple[int, int], spectrum: np.ndarray) -> None:
    """Fill the spectrum (2f,) from the pixels less than `reach` from the origin along x and y, and empty the grid."""
    (grid, folded, half, both), (across, down), origin, orders = space, reach, waves.origin, waves.orders
    start, columns, lower = origin + 1 - across, 2 * across - 1, waves.width // 2
    _fold(grid, origin, down, start, columns, folded)
    grid[origin + 1 - down : origin + down].ravel()[:] = 0
    for side in range(2):
        y = side * orders
        for x in range(0, columns, LANES):
            strip_product(folded, (side * lower, x), waves.forth, (0, y), (down, orders), half, (start + x, y), False)
    _fold(half, origin, across, 0, 2 * orders, folded)
    for y in range(0, 2 * orders, LANES):
        size = across, waves.needed[y % orders // LANES]
        for side in range(2):
            x = side * orders
            strip_product(folded, (side * lower, y), waves.forth, (0, x), size, both, (y, x), False)
    flat, sine_x, sine_y = both.ravel(), np.uint64(orders), np.uint64(orders * waves.width)
    for each in range(len(waves.places)):
        place, sign = waves.places[each], waves.signs[each]
        spectrum[2 * each] = flat[place] - sign * flat[place + sine_x + sine_y]
        spectrum[2 * each + 1] = -flat[place + sine_x] - sign * flat[place + sine_y]


@kernel
def transform_back(waves: Waves, space: Space, reach: tuple[int, int], spectrum: np.ndarray) -> None:
    """Fill the same pixels with the gradient of 2 Re(sum(conj(spectrum) * their transform))."""
    (grid, folded, half, both), (across, down), origin, orders = space, reach, waves.origin, waves.orders
    start, columns, lower = origin + 1 - across, 2 * across - 1, waves.width // 2
    # The products need orders along x as rows, so `both` and `half` are now the transposes of those above.
    flat, sine_x, sine_y = both.ravel(), np.uint64(orders * waves.width), np.uint64(orders)
    flat[: 2 * orders * waves.width] = 0
    for each in range(len(waves.places)):
        place, sign = waves.turned[each], waves.signs[each]
        real, imaginary = np.float32(2) * spectrum[2 * each], np.float32(2) * spectrum[2 * each + 1]
        flat[place] += real
        flat[place + sine_x + sine_y] -= sign * real
        flat[place + sine_x] -= imaginary
        flat[place + sine_y] -= sign * imaginary
    for y in range(0, 2 * orders, LANES):
        size = waves.needed[y % orders // LANES], across
        for side in range(2):
            x = side * orders
            strip_product(both, (x, y), waves.back, (x, 0), size, folded, (y, side * lower), False)
    for y in range(2 * orders):
        sums, row = folded[y], half[y]
        for x in range(np.uint64(across)):
            row[np.uint64(across - 1) + x] = sums[x] + sums[np.uint64(lower) + x]
        for x in range(np.uint64(across)):
            row[np.uint64(across - 1) - x] = sums[x] - sums[np.uint64(lower) + x]
    for side in range(2):
        first = side * orders
        for y in range(0, down, LANES):
            strip_product(
                waves.back, (first, y), half, (first, 0), (orders, columns), folded, (side * lower + y, 0), False
            )
    _unfold(folded, origin, down, start, columns, grid)
