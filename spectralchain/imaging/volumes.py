"""Volumes on a box's voxels, and their Fourier transforms."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from spectralchain.imaging.band import Band
from spectralchain.imaging.slices import spread_on
from spectralchain.runtime.compiled import kernel

_OVERSAMPLING = 2  # the spline's aliases are then 1% at the highest order, and fall as its fourth power
_SPARE = 3  # voxels on each side, for what wraps around
_TAILS = 2  # times the resolution: beads that are further apart do not overlap
_NARROWEST_CELL = 5.1  # Å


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


@kernel
def _mark(points: np.ndarray, reach: float, marks: np.ndarray) -> None:
    """Set the voxels of a cube that are nearer than `reach` to any of the points (p, 3), all in voxels."""
    for x, y, z in points:
        for i in range(max(int(np.ceil(x - reach)), 0), min(int(np.floor(x + reach)) + 1, len(marks))):
            for j in range(max(int(np.ceil(y - reach)), 0), min(int(np.floor(y + reach)) + 1, len(marks))):
                half = np.sqrt(max(reach**2 - (i - x) ** 2 - (j - y) ** 2, 0))
                for k in range(max(int(np.floor(z - half)) + 1, 0), min(int(np.ceil(z + half)), len(marks))):
                    marks[i, j, k] = True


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

    def shell_means(self, values: np.ndarray) -> np.ndarray:
        """At each frequency, the mean of real values over its shell."""
        # The plane z = 0 holds each frequency and its opposite, and the others only one of the two.
        counts = np.broadcast_to(np.minimum(1 + np.arange(values.shape[2]), 2), values.shape)
        sums, sizes = (np.bincount(self.shell.ravel(), each.ravel())[1:] for each in (values * counts, counts))
        return self.by_shell(sums / sizes)

    def dot(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """(shells,)."""
        return np.bincount(self.shell.ravel(), (first.conj() * second).real.ravel())[1:]

    def gaussian(self, width: float) -> np.ndarray:
        return np.exp(np.float32(-2 * (np.pi * width / self.length) ** 2) * self.radius**2)

    def density(self, spectrum: np.ndarray) -> np.ndarray:
        """Weight per Å³."""
        return fft.irfftn(spectrum.astype(np.complex64), (self.size,) * 3) / np.float32(self.spacing**3)

    def fine_density(self, spectrum: np.ndarray) -> np.ndarray:
        """The same on voxels of half the spacing, between which linear interpolation is close."""
        size, volume = self.size, spectrum.astype(np.complex64)
        for axis in (0, 1):  # each is padded only when its turn comes, which halves the work
            volume = fft.ifft(np.insert(volume, [size // 2] * size, 0, axis), axis=axis, overwrite_x=True)
        return fft.irfft(volume, 2 * size) / np.float32((self.spacing / 2) ** 3)

    def spectrum(self, density: np.ndarray) -> np.ndarray:
        return fft.rfftn(density.astype(np.float32)) * np.float32(self.spacing**3)

    def of_beads(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The transform of points (p, 3)."""
        return bead_transform(points / self.length, weights, self.size)

    def at(self, density: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(p,) values at points (p, 3)."""
        return ndimage.map_coordinates(density, points.T / self.spacing, order=1, mode="grid-wrap")

    def smoothly_at(self, spectrum: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(p,) a spectrum's density at points (p, 3), as exactly as `of_beads` gives their transform."""
        fading = np.sinc(self.axis / (2 * self.length)).astype(np.float32) ** 4
        spline = self.fine_density(spectrum / (fading[:, None, None] * fading[:, None] * fading[: spectrum.shape[2]]))
        return ndimage.map_coordinates(spline, 2 * points.T / self.spacing, mode="grid-wrap", prefilter=False)

    def filtered_square(self, points: np.ndarray, weights: np.ndarray, filtering: np.ndarray) -> float:
        """The integral of the density of beads (p, 3) times its filtered self.

        Beads that fill a part of the box need only every so many frequencies, if the filter varies slowly.
        """
        extent = np.ptp(points, axis=0).max() + _TAILS * self.length / self.shells
        step = max(1, int(self.length / extent))
        size = 2 * -(-self.size // (2 * step))
        orders = step * np.fft.fftfreq(size, 1 / size).astype(int)
        x, z = orders.clip(-self.size // 2), np.abs(orders[: size // 2 + 1]).clip(max=self.size // 2)
        power = np.abs(bead_transform(points * step / self.length, weights, size)) ** 2 * filtering[np.ix_(x, x, z)]
        return float(2 * power.sum() - power[..., 0].sum()) * (step / self.length) ** 3

    def voxels_of(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """An index of the voxel nearest to each of the points (p, 3)."""
        return tuple(np.rint(points.T / self.spacing).astype(int) % self.size)

    def points_of(self, mask: np.ndarray) -> np.ndarray:
        return self.axis[np.argwhere(mask)]

    def near(self, points: np.ndarray, distance: float) -> np.ndarray:
        """The voxels within `distance` Å of any of the points (p, 3)."""
        marks = np.zeros((self.size,) * 3, bool)
        _mark(np.ascontiguousarray(points / self.spacing + self.size // 2, float), distance / self.spacing, marks)
        return fft.ifftshift(marks)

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
