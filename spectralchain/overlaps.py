"""Which rows of a particle file show the same pixels: copies of an image, duplicate picks, and filaments."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from spectralchain.records import Particles, Picks

_SAME_CENTRE = 10.0  # Å; two refinements of one particle agree to a few, and no two molecules are this close
_SAME_DEFOCUS = 1000.0  # Å, which two estimates for one place differ by at most
_MOST_PICKS = 8  # of one particle; a longer chain of near picks is a filament that the file does not name
_PLACEHOLDERS = 0.1  # if the distinct places are fewer than this share of the images, they are not real ones
_NAMED = 3


@dataclass(frozen=True)
class Overlaps:
    """Numbers (n,) from 0, in the order of first appearance."""

    particle: np.ndarray  # equal for the rows of one image, and for picks of one particle
    stretch: np.ndarray  # also for the segments of one filament


def _joined(count: int, pairs: list[np.ndarray]) -> np.ndarray:
    """(count,) the connected sets, for pairs (2, e)."""
    ends = np.hstack(pairs)
    return connected_components(coo_matrix((np.ones(ends.shape[1], bool), tuple(ends)), (count, count)), False)[1]


def _near_pairs(particles: Particles, picks: Picks, first: np.ndarray) -> list[np.ndarray]:
    """Pairs (2, e) of the images, whose `first` rows are given, that are centred on one place."""
    if particles.tilts and np.isfinite(places := particles.tilts.located.places[first]).all():
        points = np.column_stack([places / _SAME_CENTRE, 2 * picks.micrograph[first]])
        return [cKDTree(points).query_pairs(1, output_type="ndarray").T]
    # Two jobs put one micrograph in different folders, and cryoSPARC puts a number before its name.
    stems = [re.sub(r"^\d{15,}_", "", PurePath(name).name) for name in picks.micrographs]
    micrograph = np.unique(stems, return_inverse=True)[1][picks.micrograph]
    images = np.flatnonzero(np.isfinite(picks.place[first]).all(1) & (picks.filament[first] < 0))
    rows, optics, pairs = first[images], particles.optics, []
    if len(np.unique(np.column_stack([micrograph[rows], picks.place[rows]]), axis=0)) <= _PLACEHOLDERS * len(first):
        return []
    # No file says what a pixel of the micrograph is. It is the detector's, or twice that, or the image's.
    stated = np.array([each.micrograph_pixel for each in optics.groups])[optics.group_numbers[rows]]
    apart = np.column_stack([2 * micrograph[rows], optics.defocus[rows].mean(1) / _SAME_DEFOCUS])
    for pixel in (particles.pixel_size[rows], *([stated, 2 * stated] if stated.all() else [])):
        points = np.column_stack([(picks.place[rows] * pixel[:, None] - particles.shifts[rows]) / _SAME_CENTRE, apart])
        near = cKDTree(points).query(points, _MOST_PICKS, distance_upper_bound=1)[1]
        own, column = np.nonzero(near < len(rows))
        pairs.append(images[np.stack([own, near[own, column]])])
    return pairs


def overlaps_of(particles: Particles) -> Overlaps:
    ids, picks = particles.image_ids(), particles.picks
    if picks is None:
        return Overlaps(ids, ids)
    first = np.unique(ids, return_index=True)[1]
    each = np.arange(len(first))
    near = [np.stack([each, each]), *_near_pairs(particles, picks, first)]
    place = _joined(len(each), near)
    is_duplicate = np.bincount(place)[place] <= _MOST_PICKS
    keys = np.column_stack([picks.micrograph[first], picks.filament[first]])
    _, leader, filament = np.unique(keys, True, True, axis=0)
    along = np.stack([each, leader[filament.ravel()]])[:, picks.filament[first] >= 0]
    particle = _joined(len(each), [pairs[:, is_duplicate[pairs[0]]] for pairs in near])
    return Overlaps(particle[ids], _joined(len(each), [*near, along])[ids])


def duplicates_warning(particles: Particles, overlaps: Overlaps) -> str:
    """Empty if there are none."""
    first = np.unique(particles.image_ids(), return_index=True)[1]
    leader = np.unique(overlaps.particle, return_index=True)[1][overlaps.particle]
    again = first[leader[first] != first]
    if not len(again):
        return ""
    pairs = ", ".join(f"{leader[row] // particles.copies} and {row // particles.copies}" for row in again[:_NAMED])
    return (
        f"{len(again):,} of the {len(first):,} images are duplicate picks of another, such as rows {pairs} (from 0). "
        "Picks of one particle count once, in one half-set. RELION's Subset selection can remove them."
    )
