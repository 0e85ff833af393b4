"""Dividing the particles into half-sets, and into those that are fitted and those that only judge."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spectralchain.embedding.reduction import sample_rows

_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.1, 4000


@dataclass(frozen=True)
class Split:
    """All are (n,). Rows of one image are never parted."""

    image_ids: np.ndarray
    half: np.ndarray
    held_out: np.ndarray

    def within(self, rows: np.ndarray, side: int) -> np.ndarray:
        return rows[self.half[rows] == side]


def divide(image_ids: np.ndarray, own_half: np.ndarray | None, usable: np.ndarray, seed: int) -> Split:
    """Half-sets, the refinement's own if they are usable, with rows held out evenly from both."""
    rng = np.random.default_rng(seed)
    half_of_image = rng.permutation(image_ids.max() + 1) % 2
    if own_half is not None and 0.3 < own_half[usable].mean() < 0.7:
        half_of_image[image_ids] = own_half
    held = np.zeros(len(half_of_image), bool)
    for side in (0, 1):
        images = np.unique(image_ids[usable & (half_of_image[image_ids] == side)])
        held[sample_rows(images, max(1, min(round(_HELD_OUT_SHARE * len(images)), _MOST_HELD_OUT // 2)), rng)] = True
    return Split(image_ids, half_of_image[image_ids], held[image_ids])
