"""Dividing the particles into half-sets, and into those that are fitted and those that only judge.

Rows that share pixels share their noise, and would agree by that alone. So they always stay on one side.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spectralchain.embedding.reduction import sample_rows
from spectralchain.overlaps import Overlaps

_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.1, 4000
_LEAST_SHARE = 0.3  # of the particles, in the smaller half-set; it then still has 84% of an even split's precision


@dataclass(frozen=True)
class Split:
    """All arrays are (n,)."""

    image_ids: np.ndarray  # equal for the rows of one particle
    half: np.ndarray
    held_out: np.ndarray
    notes: tuple[str, ...] = ()

    def within(self, rows: np.ndarray, side: int) -> np.ndarray:
        return rows[self.half[rows] == side]


def on_one_side(half: np.ndarray, units: np.ndarray) -> np.ndarray:
    """(n,) with all the rows of a unit on the side of its first."""
    return half[np.unique(units, return_index=True)[1]][units]


def _is_even(half: np.ndarray) -> bool:
    return bool(_LEAST_SHARE < half.mean() < 1 - _LEAST_SHARE)


def _drawn(units: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(n,) units of like size take turns."""
    sizes, rank = np.bincount(units), rng.permutation(units.max() + 1)
    return (np.argsort(np.lexsort((rank, sizes))) % 2)[units]


def divide(overlaps: Overlaps, own_half: np.ndarray | None, usable: np.ndarray, seed: int) -> Split:
    """Half-sets, the refinement's own if they are usable, with rows held out evenly from both."""
    rng, units, notes = np.random.default_rng(seed), overlaps.stretch, []
    half = _drawn(units, rng)
    if not _is_even(half[usable]) and units.max() < overlaps.particle.max():
        units = overlaps.particle
        half = _drawn(units, rng)
        notes.append("The filaments are too few to be kept whole, so the half-sets may agree more than they should.")
    if own_half is not None and _is_even(kept := on_one_side(own_half, units)[usable]):
        half, moved = on_one_side(own_half, units), int(np.sum(kept != own_half[usable]))
        notes += [f"{moved:,} rows changed their half-set, to join rows that share their pixels."] * bool(moved)
    elif own_half is not None:
        sizes = " and ".join(f"{size:,}" for size in np.bincount(own_half[usable], minlength=2))
        notes.append(f"The file's half-sets, of {sizes} particles, cannot be used. All commands use a new split.")
    held, most = np.zeros(units.max() + 1, bool), _MOST_HELD_OUT * (units.max() + 1) // (overlaps.particle.max() + 1)
    for side in (0, 1):
        own = np.unique(units[usable & (half == side)])
        held[sample_rows(own, max(1, min(round(_HELD_OUT_SHARE * len(own)), most // 2)), rng)] = True
    return Split(overlaps.particle, half, held[units], tuple(notes))
