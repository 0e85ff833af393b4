"""Paths through the particles: groups of similar particles, in order along a motion or an eigenvector."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from spectralchain.errors import InputError
from spectralchain.settings import TrajectorySettings
from spectralchain.store.results import FitResult

_ENOUGH = 20_000  # particles, for a path or a range
_STRETCH, _SHRUNKEN = 15, 0.06  # residues, and the share of their length: what an even swing of 35° either way costs


def coordinate_along(result: FitResult, eigenvector: int, motion: int = 0) -> np.ndarray:
    """(n,) each particle's place along an eigenvector, or along a principal motion for 0."""
    if not eigenvector:
        return result.places[:, motion] if result.places.size else np.zeros(len(result.values))
    if not 1 <= eigenvector < result.values.shape[1]:
        raise InputError(f"There is no eigenvector {eigenvector}. Give one from 1 to {result.values.shape[1] - 1}.")
    return result.values[:, eigenvector]


def _lengths(result: FitResult, values: np.ndarray) -> np.ndarray:
    """(..., m - 1) the bonds of shapes (..., K), averaged along the chain."""
    bonds = np.linalg.norm(np.diff(result.preview_of(values), axis=-2), axis=-1) * (np.diff(result.segment) == 0)
    return ndimage.uniform_filter1d(bonds, _STRETCH)


def is_shrunken(result: FitResult, values: np.ndarray, proper: np.ndarray) -> np.ndarray:
    """(k,) whether some stretch of the shapes (k, K) is shorter than in the `proper` ones."""
    return np.any(_lengths(result, values) < (1 - _SHRUNKEN) * _lengths(result, proper), -1)


def typical_values(result: FitResult, rows: np.ndarray) -> np.ndarray:
    """(K,) the mean of some particles' values, unless their mean shape is shrunken.

    The mean of a domain that turns far is smaller than the domain, and that of a full turn is a line. Then only the
    particles around the most central one count.
    """
    places = result.places[rows]
    central = places[np.argmin(np.linalg.norm(places - places.mean(0), axis=1))]
    nearest = rows[np.argsort(np.linalg.norm(places - central, axis=1), kind="stable")]
    proper = _lengths(result, result.values[rows[:: len(rows) // 20 + 1]]).mean(0)
    while len(nearest) > 3 and np.any(
        _lengths(result, result.values[nearest].mean(0, dtype=float)) < (1 - _SHRUNKEN) * proper
    ):
        nearest = nearest[: len(nearest) // 2]
    return result.values[nearest].mean(0, dtype=float)


def _least(values: np.ndarray, count: int) -> np.ndarray:
    """The start of a stable argsort, without the rest."""
    last = min(count, len(values)) - 1
    some = np.flatnonzero(values <= np.partition(values, last)[last])
    return some[np.argsort(values[some], kind="stable")[:count]]


def path_groups(result: FitResult, eigenvector: int, frames: int, motion: int = 0) -> list[np.ndarray]:
    """For each frame, the rows of some particles that are alike, from the 1st to the 99th percentile.

    The path follows an eigenvector or, if that is 0, one of the principal motions.
    A plain average over a slice could fall between two branches, where no particle is. So each group gathers around
    a real particle, near the slice's middle and near the frame before.
    """
    rows = result.sound_rows
    along, places = coordinate_along(result, eigenvector, motion)[rows], result.places[rows]
    width = max(5, len(rows) // (2 * frames))
    groups: list[np.ndarray] = []
    for stop in np.linspace(np.quantile(along, 0.01), np.quantile(along, 0.99), frames):
        near = _least(np.abs(along - stop), width)
        middle = places[near].mean(0)
        target = (middle + result.places[groups[-1]].mean(0)) / 2 if groups else middle
        if not eigenvector and places.size:
            target[motion] = stop
        centre = places[near[np.argmin(np.linalg.norm(places[near] - target, axis=1))]]
        groups.append(rows[near[np.argsort(np.linalg.norm(places[near] - centre, axis=1))[: max(3, width // 2)]]])
    return groups


def thinned(result: FitResult) -> FitResult:
    """With all but an even sample of the particles set aside as junk, so that a million take no longer."""
    junk, rows = np.ones(len(result.junk), bool), result.sound_rows
    junk[rows[:: -(-len(rows) // _ENOUGH)]] = False
    return replace(result, junk=junk)


def path_values(result: FitResult, eigenvector: int, motion: int = 0) -> np.ndarray:
    """(frames, K) eigenvector values for previews."""
    groups = path_groups(thinned(result), eigenvector, TrajectorySettings().frames, motion)
    return np.array([typical_values(result, group) for group in groups])


def main_paths(result: FitResult, figures: dict[str, Any]) -> list[np.ndarray]:
    """The values along each motion that the images support. A fit that did not count them gets its first."""
    return [
        path_values(result, 0, motion) for motion in range(min(figures.get("motions") or 1, result.places.shape[1]))
    ]


def travel_of(result: FitResult, paths: list[np.ndarray]) -> np.ndarray:
    """(m,) Å: the furthest that each residue goes from end to end of any path."""
    travel = np.zeros(len(result.motion))
    for frames in map(result.preview_of, paths):
        for number in range(1, len(frames)):
            apart = frames[:number] - frames[number]
            travel = np.maximum(travel, np.sqrt(np.einsum("fmx,fmx->fm", apart, apart).max(0)))
    return travel


def facing_axes(frames: np.ndarray) -> np.ndarray:
    """(3, 3) columns right, up and outward of a screen that shows most of the motion, and then most of the molecule.

    The frames are (f, m, 3).
    """
    centred = frames - frames.mean((0, 1))
    moves, mean = (centred - centred.mean(0)).reshape(-1, 3), centred.mean(0)
    spread = sum(weight * each.T @ each / max(np.sum(each**2), 1e-9) for weight, each in ((1, moves), (0.3, mean)))
    axes = np.linalg.eigh(spread)[1][:, ::-1]
    return axes * [1, 1, np.linalg.det(axes)]  # never a mirror image
