"""Maps of what the images show beyond a model, by gridding their residuals in Fourier space."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import fft, ndimage

from spectralchain.imaging.band import Band
from spectralchain.imaging.comparison import unshifted
from spectralchain.imaging.gridding import fold, insert
from spectralchain.imaging.scene import Likelihood, Shapes
from spectralchain.imaging.slices import spread_on

_OVERSAMPLING = 2  # the spline's aliases are then 1% at the highest order, and fall as its fourth power
_SPARE = 3  # voxels on each side, for what wraps around
_NARROWEST_CELL = 5.1  # Å
_COMPONENTS_AT_ONCE = 2**17  # their slices then stay in the cache


def bead_transform(points: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    """(size, size, size // 2 + 1), as of a real FFT, for points (p, 3) in periods. They are spread on a finer grid."""
    fine = fft.next_fast_len(int(_OVERSAMPLING * size), real=True)
    volume = spread_on(points % 1, weights, (fine + 2 * _SPARE,) * 3, fine, _SPARE)
    orders = np.fft.fftfreq(size, 1 / size).astype(int)
    for axis in (2, 1, 0):
        volume = np.moveaxis(volume, axis, 0)
        volume[fine : fine + _SPARE] += volume[:_SPARE]
        volume[_SPARE : 2 * _SPARE] += volume[-_SPARE:]
        used, change = (np.arange(size // 2 + 1), fft.rfft) if axis == 2 else (orders, fft.fft)
        sharpening = (np.sinc(used / fine) ** -4).astype(np.float32)[:, None, None]
        volume = np.moveaxis(change(volume[_SPARE:-_SPARE], axis=0)[used] * sharpening, 0, axis)
    return volume


@dataclass(frozen=True)
class Grid:
    """A box's voxels, with axes x, y, z and the map's centre at index 0, and their real Fourier transform."""

    length: float  # Å
    shells: int
    size: int  # voxels along each axis, even

    @classmethod
    def of(cls, band: Band) -> Grid:
        return cls(band.length, band.shells, 2 * fft.next_fast_len(band.shells + 2, real=True))

    @property
    def spacing(self) -> float:
        return self.length / self.size

    @cached_property
    def axis(self) -> np.ndarray:
        """(size,) the voxels' coordinates in Å."""
        return np.fft.fftfreq(self.size, 1 / self.length)

    @cached_property
    def radius(self) -> np.ndarray:
        """Of each frequency, in shells."""
        square = (self.axis / self.spacing).astype(np.float32) ** 2
        return np.sqrt(square[:, None, None] + square[:, None] + square[: self.size // 2 + 1])

    @cached_property
    def shell(self) -> np.ndarray:
        """From 1; 0 for the centre and the corners."""
        shell = np.rint(self.radius).astype(int)
        return np.where(shell <= self.shells, shell, 0)

    @cached_property
    def inside(self) -> np.ndarray:
        """The voxels that every view shows: a ball as wide as the box."""
        square = self.axis**2
        return square[:, None, None] + square[:, None] + square < (self.length / 2 - self.spacing) ** 2

    def by_shell(self, values: np.ndarray) -> np.ndarray:
        """Values (shells,) at each frequency, and 0 outside the band."""
        return np.append(0, values[: self.shells]).astype(np.float32)[self.shell]

    def dot(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """(shells,)."""
        return np.bincount(self.shell.ravel(), (first.conj() * second).real.ravel())[1:]

    def gaussian(self, width: float) -> np.ndarray:
        return np.exp(np.float32(-2 * (np.pi * width / self.length) ** 2) * self.radius**2)

    def density(self, spectrum: np.ndarray) -> np.ndarray:
        """Weight per Å³."""
        return fft.irfftn(spectrum.astype(np.complex64), (self.size,) * 3) / np.float32(self.spacing**3)

    def spectrum(self, density: np.ndarray) -> np.ndarray:
        return fft.rfftn(density.astype(np.float32)) * np.float32(self.spacing**3)

    def of_beads(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The transform of points (p, 3)."""
        return bead_transform(points / self.length, weights, self.size)

    def at(self, density: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(p,) values at points (p, 3)."""
        return ndimage.map_coordinates(density, points.T / self.spacing, order=1, mode="grid-wrap")

    def voxels_of(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """An index of the voxel nearest to each of the points (p, 3)."""
        return tuple(np.rint(points.T / self.spacing).astype(int) % self.size)

    def points_of(self, mask: np.ndarray) -> np.ndarray:
        return self.axis[np.argwhere(mask)]

    def distance_from(self, mask: np.ndarray) -> np.ndarray:
        """Of each voxel from the nearest in the mask, in Å."""
        return fft.ifftshift(ndimage.distance_transform_edt(fft.fftshift(~mask), self.spacing))

    def blobs(self, mask: np.ndarray) -> np.ndarray:
        """A number from 1 for each connected region of the mask."""
        return fft.ifftshift(ndimage.label(fft.fftshift(mask))[0])


def lattice_for(grid: Grid) -> Grid:
    """Its voxels whose indices are all even or all odd are where fillers lie.

    Cells of 1 / √2 of the resolution hold any map. The least width already gives as many beads as a protein has.
    """
    cell = max(grid.length / grid.shells / np.sqrt(2), _NARROWEST_CELL)
    return Grid(grid.length, grid.shells, 2 * round(grid.length / cell))


@dataclass(frozen=True)
class Residual:
    """A reconstruction of the images less the model's, on the images' grey scale."""

    grid: Grid
    spectrum: np.ndarray
    noise: np.ndarray  # a spectrum of like noise with no signal: half the difference of the half-sets
    coverage: np.ndarray  # the sum of squared CTFs at each frequency


def residual_of(
    likelihood: Likelihood,
    shapes: Shapes,
    rows: np.ndarray,
    half: np.ndarray,
    regressor: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Residual:
    """With a `regressor`, which gives (batch, len(band)) for rows, the map is what a unit of it adds to an image."""
    scene, band = likelihood.scene, likelihood.band
    grid, terms = Grid.of(band), scene.on_device(band.terms)
    scale = scene.on_device(likelihood.calibration.scale[band.shell])

    def slices_of(batch: np.ndarray) -> np.ndarray:
        ctf = scene.images.transfer.effective(batch, terms, scene.views.contrast[batch])
        rest = scene.images.observed(batch, band).sub_(scene.project(shapes(batch), batch, band).mul_(scale * ctf))
        ctf = ctf if regressor is None else ctf * scene.on_device(regressor(batch))
        weighted = ctf * scene.on_device(scene.views.weight[batch, None])
        parts = torch.view_as_real(unshifted(rest, weighted, scene.cameras_in(batch), band))
        return torch.cat([parts, (weighted * ctf)[..., None]], 2).cpu().numpy()

    def work(share: np.ndarray) -> list[torch.Tensor]:
        volumes = np.zeros((2, *grid.radius.shape, 3), np.float32)
        for batch in np.array_split(share, -(-len(share) // max(1, _COMPONENTS_AT_ONCE // len(band)))):
            axes = scene.views.cameras.numpy()[batch, :, :3]
            insert(np.float32(band.indices), axes, slices_of(batch), half[batch], np.ones(grid.size, bool), volumes)
        return [torch.from_numpy(volumes)]

    volumes = scene.images.add_up(work, rows, None)[0].numpy()  # one share for each thread, as the volumes are large
    for volume in volumes:
        fold(volume)
    sums, coverage = volumes[..., 0] + 1j * volumes[..., 1], volumes[..., 2].sum(0)
    inside = np.ones_like(coverage)
    # Frequencies that few images reach are shrunk to zero.
    damped = coverage + grid.by_shell(0.02 * grid.dot(coverage, inside) / grid.dot(inside, inside)) + 1e-20
    fading = np.sinc(grid.axis / grid.length) ** 2  # what linear interpolation does to the map

    def finished(total: np.ndarray) -> np.ndarray:
        density = grid.density(total / damped * (grid.shell > 0))
        return grid.spectrum(density / (fading[:, None, None] * fading[:, None] * fading).clip(0.3))

    return Residual(grid, finished(sums[0] + sums[1]), finished(sums[0] - sums[1]), coverage)
