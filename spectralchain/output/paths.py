"""Paths through the particles: groups of similar particles, in order along a motion or an eigenvector."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from spectralchain.errors import InputError
from spectralchain.settings import TrajectorySettings
from spectralchain.store.results import FitResult

_STRETCH, _SHRUNKEN = 15, 0.06  # residues, and the share of their length: what an even swing of 35° either way costs


def coordinate_along(result: FitResult, eigenvector: int) -> np.ndarray:
    """(n,) each particle's place along an eigenvector, or along the main motion for 0."""
    if not eigenvector:
        return result.places[:, 0] if result.places.size else np.zeros(len(result.values))
    if not 1 <= eigenvector < result.values.shape[1]:
        raise InputError(f"There is no eigenvector {eigenvector}. Give one from 1 to {result.values.shape[1] - 1}.")
    return result.values[:, eigenvector]


def typical_values(result: FitResult, rows: np.ndarray) -> np.ndarray:
    """(K,) the mean of some particles' values, unless their mean shape is shrunken.

    The mean of a domain that turns far is smaller than the domain, and that of a full turn is a line. Then only the
    particles around the most central one count.
    """

    def lengths(values: np.ndarray) -> np.ndarray:
        bonds = np.linalg.norm(np.diff(result.preview_of(values), axis=-2), axis=-1) * (np.diff(result.segment) == 0)
        return ndimage.uniform_filter1d(bonds, _STRETCH)

    places = result.places[rows]
    central = places[np.argmin(np.linalg.norm(places - places.mean(0), axis=1))]
    nearest = rows[np.argsort(np.linalg.norm(places - central, axis=1), kind="stable")]
    proper = lengths(result.values[rows[:: len(rows) // 20 + 1]]).mean(0)
    while len(nearest) > 3 and np.any(lengths(result.values[nearest].mean(0, dtype=float)) < (1 - _SHRUNKEN) * proper):
        nearest = nearest[: len(nearest) // 2]
    return result.values[nearest].mean(0, dtype=float)


def path_groups(result: FitResult, eigenvector: int, frames: int) -> list[np.ndarray]:
    """For each frame, the rows of some particles that are alike, from the 1st to the 99th percentile.

    A plain average over a slice could fall between two branches, where no particle is. So each group gathers around
    a real particle, near the slice's middle and near the frame before.
    """
    rows = result.sound_rows
    along, places = coordinate_along(result, eigenvector)[rows], result.places[rows]
    width = max(5, len(rows) // (2 * frames))
    groups: list[np.ndarray] = []
    for stop in np.linspace(np.quantile(along, 0.01), np.quantile(along, 0.99), frames):
        near = np.argsort(np.abs(along - stop), kind="stable")[:width]
        middle = places[near].mean(0)
        target = (middle + result.places[groups[-1]].mean(0)) / 2 if groups else middle
        if not eigenvector and places.size:
            target[0] = stop
        centre = places[near[np.argmin(np.linalg.norm(places[near] - target, axis=1))]]
        groups.append(rows[near[np.argsort(np.linalg.norm(places[near] - centre, axis=1))[: max(3, width // 2)]]])
    return groups


def path_values(result: FitResult, eigenvector: int) -> np.ndarray:
    """(frames, K) eigenvector values for previews."""
    return np.array(
        [typical_values(result, group) for group in path_groups(result, eigenvector, TrajectorySettings().frames)]
    )
