"""Volumes along which the images vary, found with no idea of how the molecule moves.

What the images leave unexplained is back-projected onto voxels, and its covariance is taken across the two sets of
wedges. That is done for the whole particle on coarse voxels, which shows large motions, and in small windows of fine
voxels, where a loop stands out that the noise of the whole would bury.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial import cKDTree

from spectralchain.imaging.band import Band
from spectralchain.imaging.probe import Probe
from spectralchain.imaging.projection import weigh_back
from spectralchain.imaging.scores import wedge_of
from spectralchain.imaging.slices import density_of

_COARSE_VOXELS, _WINDOW_VOXELS = 500, 64
_FINEST = 4.5  # Å between voxels
_BLUR = 0.5  # of a voxel's spacing, which hides the lattice
_MOST_WHOLE, _MOST_LOCAL = 16, 16
_ABOVE_CHANCE = 1.25  # times the most negative eigenvalue, which shows how large a positive one can be by chance


@dataclass(frozen=True)
class _Voxels:
    points: np.ndarray  # (v, 3)
    spacing: float
    windows: np.ndarray  # (w, u) the voxels of each

    def blur(self, band: Band) -> np.ndarray:
        return np.exp(-2 * (np.pi * _BLUR * self.spacing) ** 2 * band.squares)

    def density(self, window: int, weights: np.ndarray, band: Band) -> np.ndarray:
        sharp = density_of(self.points[self.windows[window]], weights, band)
        return ndimage.gaussian_filter(sharp, _BLUR * self.spacing * band.grid / band.length, mode="constant")


def _lattice_near(points: np.ndarray, spacing: float, margin: float) -> np.ndarray:
    """A lattice through the map's centre, so that a small change to the points adds or drops only a few voxels."""
    low, high = (points.min(0) - margin) // spacing, (points.max(0) + margin) // spacing
    lattice = spacing * np.stack(np.meshgrid(*map(np.arange, low, high + 1)), -1).reshape(-1, 3)
    return lattice[np.isfinite(cKDTree(points).query(lattice, distance_upper_bound=margin)[0])]


def _whole(occupied: np.ndarray) -> _Voxels:
    spacing = _FINEST
    while len(points := _lattice_near(occupied, spacing, 4 + 0.6 * spacing)) > _COARSE_VOXELS:
        spacing *= 1.06
    return _Voxels(points, spacing, np.arange(len(points))[None])


def _local(beads: np.ndarray, band: Band) -> _Voxels:
    spacing = max(_FINEST, 0.7 * band.resolution)
    points, centres = (
        _lattice_near(beads, spacing, 8 + 0.3 * spacing),
        _lattice_near(beads, 2.7 * spacing, 1.5 * spacing),
    )
    nearest = list(range(1, min(_WINDOW_VOXELS, len(points)) + 1))
    return _Voxels(points, spacing, cKDTree(points).query(centres if len(centres) else beads[:1], nearest)[1])


def _spectra(cross: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each window's eigenvalues (w, u), descending, and vectors (w, u, u) as rows."""
    # The power is nearly all noise, so it stands for the sampling, the CTFs and the noise's colour together.
    ridge = (0.1 * np.einsum("wii->w", power) / power.shape[1] + 1e-30)[:, None, None] * np.eye(power.shape[1])
    whitening = np.linalg.inv(np.linalg.cholesky(power + ridge))
    values, vectors = np.linalg.eigh(whitening @ (cross + cross.swapaxes(1, 2)) @ whitening.swapaxes(1, 2))
    return values[:, ::-1], vectors.swapaxes(1, 2)[:, ::-1] @ whitening


def eigenvolumes(probe: Probe, occupied: np.ndarray, rows: np.ndarray, least: int) -> list[np.ndarray]:
    """Densities that vary beyond the probe's channels, or at `least` the likeliest. `occupied` (v, 3) is dense."""
    scene, band = probe.likelihood.scene, probe.likelihood.band
    scales, second = (_whole(occupied), _local(probe.points, band)), wedge_of(band.indices)
    filters = [scene.on_device(np.stack([~second, second]) * each.blur(band)) for each in scales]

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        rest, cameras, sums = probe.unexplained(batch), scene.cameras_in(batch), []
        for voxels, wedges in zip(scales, filters):
            points = scene.on_device(voxels.points).expand(len(batch), -1, -1).contiguous()
            first, other = (
                scene.images.summed(weigh_back(points, cameras, band, rest * each), batch).T[voxels.windows]
                for each in wedges
            )
            both = torch.cat([first, other], 2)
            sums += [first.sum(2), other.sum(2), first @ other.transpose(1, 2), both @ both.transpose(1, 2)]
        return sums

    sums = [each.double().numpy() for each in scene.images.add_up(work, rows, probe.likelihood.floats_each // 2)]
    found: list[np.ndarray] = []
    for voxels, (first, other, cross, power), most in zip(scales, (sums[:4], sums[4:]), (_MOST_WHOLE, _MOST_LOCAL)):
        values, vectors = _spectra(cross - first[..., None] * other[:, None] / len(rows), power)
        count = int(np.clip(np.sum(values > -_ABOVE_CHANCE * values.min()), 0 if found else least, most))
        for window, rank in zip(*np.unravel_index(np.argsort(-values.ravel())[:count], values.shape)):
            found.append(voxels.density(window, vectors[window, rank], band))
    return scene.images.team.agree(found)
