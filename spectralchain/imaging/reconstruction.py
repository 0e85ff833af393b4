"""A quick low-resolution reconstruction from a sample of the images."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import fft

from spectralchain.imaging.comparison import unshifted
from spectralchain.imaging.images import Images
from spectralchain.imaging.scene import Views

_BEADS_AT_ONCE = 256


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

    def correlation(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """(shells,) of two transforms, from the first shell."""
        return (self.dot(first, second) / np.sqrt(self.dot(first, first) * self.dot(second, second) + 1e-30))[1:]

    def spectrum(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of point beads."""
        total = np.zeros((self.size**2, self.size), np.complex64)
        for start in range(0, len(points), _BEADS_AT_ONCE):
            part = slice(start, start + _BEADS_AT_ONCE)
            phases = (-2 * np.pi / self.length * points[part].T[:, None] * self.orders[:, None]).astype(np.float32)
            x, y, z = np.cos(phases) + 1j * np.sin(phases)
            total += (x[:, None] * y).reshape(len(total), -1) @ (z * weights[part].astype(np.float32)).T
        return total.reshape(self.radius.shape)

    def uneven_part(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """What is left of that without its spherical average."""
        radii = np.linspace(0, self.radius.max(), 8 * self.size)
        average = np.sinc(2 * radii[:, None] * np.linalg.norm(points, axis=1) / self.length) @ weights
        return self.spectrum(points, weights) - np.interp(self.radius, radii, average)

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
    terms, indices = band.terms.to(images.team.device), torch.from_numpy(band.indices).float()

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        ctf, cameras = (
            images.transfer.effective(batch, terms, np.sign(views.contrast[images.owners(batch)])),
            views.cameras[batch],
        )
        seen = torch.view_as_real(unshifted(images.observed(batch, band), ctf, cameras.to(ctf.device), band))
        # Nearest voxels will do at this resolution: they blur the molecule's edge a little.
        x, y, z = (cameras[..., :3].transpose(1, 2) @ indices.T).round_().int().remainder_(cube.size).unbind(1)
        return [*seen.unbind(2), ctf.square(), (x * cube.size + y) * cube.size + z]

    chosen = images.of(rows)
    real, imaginary, power, cells = images.for_each_image(work, chosen, 8 * len(band))
    ring = np.unique((band.indices**2).sum(1), return_inverse=True)[1]
    average = np.bincount(ring, real.sum(0)) / np.bincount(ring, power.sum(0)).clip(1e-12)
    cells = (cells + (half[images.owners(chosen)] == 1)[:, None] * cube.size**3).ravel()

    def gridded(values: np.ndarray, parity: int = 1) -> np.ndarray:
        """(2, ...) for the half-sets, with the opposite frequencies added."""
        volumes = np.bincount(cells, values.ravel(), 2 * cube.size**3).reshape(2, *cube.radius.shape)
        return volumes + parity * np.roll(volumes[:, ::-1, ::-1, ::-1], 1, (1, 2, 3))

    density, seen = gridded(power).sum(0), gridded(real) + 1j * gridded(imaginary, -1)
    by_shell = np.bincount(cube.shell.ravel(), density.ravel()) / np.bincount(cube.shell.ravel())
    density += 0.1 * by_shell[cube.shell] + 1e-12
    return seen.sum(0) / density, 2 * (seen - gridded(power * np.float32(average[ring]))) / density
