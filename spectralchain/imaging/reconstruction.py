"""A quick low-resolution reconstruction from a sample of the images."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import fft

from spectralchain.imaging.ctf import monomials
from spectralchain.imaging.images import Images
from spectralchain.imaging.scene import Views


@dataclass(frozen=True)
class Cube:
    """A box's 3D Fourier grid, in FFT order with axes x, y, z."""

    length: float
    shells: int

    @property
    def size(self) -> int:
        return 2 * self.shells + 4

    @cached_property
    def orders(self) -> np.ndarray:
        return np.fft.fftfreq(self.size, 1 / self.size)

    @cached_property
    def radius(self) -> np.ndarray:
        square = self.orders**2
        return np.sqrt(square[:, None, None] + square[:, None] + square)

    @cached_property
    def shell(self) -> np.ndarray:
        """From 1; 0 for the centre and the corners."""
        shell = np.rint(self.radius).astype(int)
        return np.where(shell <= self.shells, shell, 0)

    def dot(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.bincount(self.shell.ravel(), (first.conj() * second).real.ravel())

    def spectra(self, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of point beads: the whole transform, and what is left of it without its spherical average."""
        x, y, z = np.exp(-2j * np.pi / self.length * points.T[:, None] * self.orders[:, None]).astype(np.complex64)
        whole = (x[:, None] * y).reshape(-1, len(points)) @ (z * weights.astype(np.float32)).T
        radii = np.linspace(0, self.radius.max(), 8 * self.size)
        average = np.sinc(2 * radii[:, None] * np.linalg.norm(points, axis=1) / self.length) @ weights
        whole = whole.reshape(self.radius.shape)
        return whole, whole - np.interp(self.radius, radii, average)

    def real_space(self, spectrum: np.ndarray) -> np.ndarray:
        """Sampled twice as finely, with the box's centre at index 0."""
        padded = np.zeros((2 * self.size,) * 3, np.complex64)
        padded[np.ix_(*[self.orders.astype(int)] * 3)] = spectrum
        return fft.irfftn(padded[..., : self.size + 1], padded.shape, norm="forward")


def reconstruct(
    images: Images, views: Views, rows: np.ndarray, half: np.ndarray, cube: Cube
) -> tuple[np.ndarray, np.ndarray]:
    """The transform of the volume, and those (2, ...) of two half-sets without the spherical average."""
    band = images.band.narrowed(cube.shells)
    terms = monomials(band.frequencies).to(images.team.device)

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        return [torch.view_as_real(images.observed(batch, band)), images.transfer.effective(batch, terms)]

    pairs, ctf = images.for_each(work, rows, 3 * len(band))
    cameras = views.cameras.numpy()[rows]
    seen = pairs.view(np.complex64)[..., 0] * np.exp(2j * np.pi * cameras[..., 3] @ band.frequencies.T) * ctf
    ring = np.unique((band.indices**2).sum(1), return_inverse=True)[1]
    average = np.bincount(ring, seen.real.sum(0)) / np.bincount(ring, (ctf**2).sum(0)).clip(1e-12)
    rest = seen - ctf**2 * average[ring]
    # Nearest voxels will do at this resolution: they blur the molecule's edge a little.
    cells = np.rint(band.indices @ cameras[..., :3]).astype(int) % cube.size @ cube.size ** np.arange(2, -1, -1)

    def gridded(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        real, imaginary = (
            np.bincount(cells[chosen].ravel(), part[chosen].ravel(), cube.size**3)
            for part in (values.real, values.imag)
        )
        volume = (real + 1j * imaginary).reshape(cube.radius.shape)
        return volume + np.roll(volume[::-1, ::-1, ::-1], 1, (0, 1, 2)).conj()

    everything = np.ones(len(rows), bool)
    density = gridded(ctf**2 + 0j, everything).real
    density += (
        0.1 * (np.bincount(cube.shell.ravel(), density.ravel()) / np.bincount(cube.shell.ravel()))[cube.shell] + 1e-12
    )
    return gridded(seen, everything) / density, np.stack(
        [2 * gridded(rest, half[rows] == side) / density for side in (0, 1)]
    )
