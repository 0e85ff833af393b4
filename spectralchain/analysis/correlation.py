"""What maps show: half maps against each other within a mask, and models against maps."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from spectralchain.imaging.gridding import Box
from spectralchain.imaging.slices import spread_on
from spectralchain.store.evidence import SIGNAL, Curve, Gain, Matches

# Å. A mask reaches well past the side chains and fades slowly, so that it adds no correlation of its own.
MASK_REACH, _MASK_BLUR = 9.0, 3.0
_REGION_REACH = 5.0  # Å from a trace atom: its side chain
# Detail counts as unseen from this much finer than the fit's, as masks and deformations mix neighbouring shells.
_MARGIN = 1.04
_FEWEST_SHELLS = 3


def near(box: Box, places: np.ndarray, reach: float) -> np.ndarray:
    """(z, y, x) bool: within `reach` Å of some places (v, 3)."""
    empty = np.ones((box.size,) * 3, bool)
    voxels = np.rint(places / box.voxel).astype(int) + box.size // 2
    empty[tuple(voxels.clip(0, box.size - 1).T[::-1])] = False
    return ndimage.distance_transform_edt(empty, box.voxel) < reach


def soft_mask(box: Box, places: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(near(box, places, MASK_REACH).astype(np.float32), _MASK_BLUR / box.voxel).clip(0, 1)


@dataclass(frozen=True)
class Shells:
    """The Fourier shells of a box, from 1 up to the finest that the images give."""

    box: Box
    finest: float  # Å

    @cached_property
    def resolution(self) -> np.ndarray:
        """(shells,) Å."""
        length = self.box.size * self.box.voxel
        return length / np.arange(1, min(int(length / self.finest + 1e-6), self.box.size // 2) + 1)

    @cached_property
    def _shell(self) -> np.ndarray:
        """Of each frequency of a real transform; 0 for those that are in none."""
        square = np.fft.fftfreq(self.box.size, 1 / self.box.size).astype(np.float32) ** 2
        shell = np.rint(np.sqrt(square[:, None, None] + square[:, None] + square[: len(square) // 2 + 1]))
        return np.where(shell <= len(self.resolution), shell, 0).astype(np.int16)

    def dot(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """(shells,) for two real transforms."""
        products = first.real * second.real + first.imag * second.imag
        products[..., 0] /= 2  # that plane holds each frequency twice
        return np.bincount(self._shell.ravel(), products.ravel())[1:]

    def filtered(self, spectrum: np.ndarray, gains: np.ndarray) -> np.ndarray:
        return fft.irfftn(spectrum * np.append(0, gains).astype(np.float32)[self._shell], (self.box.size,) * 3)

    def samples(self, mask: np.ndarray) -> np.ndarray:
        """(shells,) how many independent numbers a map has within a mask."""
        share = np.mean(np.float32(mask) ** 2, dtype=float) ** 2 / np.mean(np.float32(mask) ** 4, dtype=float)
        return np.maximum(4 * np.pi * np.arange(1, len(self.resolution) + 1) ** 2 * share, 1)

    def correlation(self, halves: Sequence[np.ndarray], mask: np.ndarray) -> np.ndarray:
        first, second = (fft.rfftn(half * mask) for half in halves)
        return self.dot(first, second) / np.sqrt(self.dot(first, first) * self.dot(second, second)).clip(1e-30)

    def unseen(self, curve: Curve, fitted: float) -> np.ndarray:
        """(shells,) bool: those past the fit's resolution, as far as either map has signal. There may be none."""
        beyond = self.resolution < fitted / _MARGIN
        # Both maps have the same say in where the signal ends, so the choice favours neither.
        level = ndimage.uniform_filter1d(np.add(curve.before, curve.after) / 2, _FEWEST_SHELLS)
        ended = np.cumsum(beyond & (level < SIGNAL)) > 0
        return beyond & (~ended | (np.cumsum(beyond) <= _FEWEST_SHELLS))


def gain_in(shells: Shells, curve: Curve, mask: np.ndarray, chosen: np.ndarray) -> Gain:
    """Over the chosen shells. The error takes the two maps' noise as independent, which overstates it."""
    before, after = np.array(curve.before)[chosen], np.array(curve.after)[chosen]
    variances = ((1 - before**2) ** 2 + (1 - after**2) ** 2) / shells.samples(mask)[chosen]
    coarsest, finest = shells.resolution[chosen][[0, -1]].tolist()
    error = max(float(np.sqrt(variances.sum())) / len(before), 1e-3)
    return Gain(coarsest, finest, float(before.mean()), float(after.mean()), error)


def model_spectrum(box: Box, atoms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For atoms (a, 3), in Å from the centre."""
    return fft.rfftn(spread_on(atoms[:, ::-1], weights, (box.size,) * 3, 1 / box.voxel, box.size // 2))


def matches_of(
    shells: Shells,
    models: Iterable[np.ndarray],
    maps: Iterable[np.ndarray],
    places: np.ndarray,
    signal: np.ndarray,
    bands: Sequence[np.ndarray],
) -> list[Matches]:
    """For each band (shells,) bool, the correlations of s models' transforms with s maps', around places (v, 3).

    The models are given the power (shells,) of the maps' `signal`.
    """
    region = near(shells.box, places, _REGION_REACH)

    def vectors(spectrum: np.ndarray, gains: np.ndarray) -> np.ndarray:
        values = np.array([shells.filtered(spectrum, gains * band)[region] for band in bands])
        values -= values.mean(1, keepdims=True)
        return values / np.linalg.norm(values, axis=1, keepdims=True).clip(1e-30)

    power = signal.clip(1e-6 * signal.max())
    drawn = np.stack([vectors(each, np.sqrt(power / shells.dot(each, each).clip(1e-30))) for each in models], 1)
    tables = np.stack([np.einsum("bv,bsv->bs", vectors(each, np.ones(len(power))), drawn) for each in maps], 1)
    found = []
    for band, table, own in zip(bands, tables, drawn):
        lead = np.trace(table) - table.mean(1).sum()
        error = np.linalg.norm(own - own.mean(0)) / np.sqrt(shells.samples(region)[band].sum())
        coarsest, finest = shells.resolution[band][[0, -1]].tolist()
        found.append(Matches(coarsest, finest, table.astype(float).round(4).tolist(), float(lead / max(error, 1e-9))))
    return found
