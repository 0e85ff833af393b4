"""A quick low-resolution reconstruction from a sample of the images, and the matching of beads with it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import fft, ndimage, optimize
from scipy.spatial.transform import Rotation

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


@dataclass(frozen=True)
class Target:
    """The reconstruction, as something that beads can be matched with."""

    cube: Cube
    volume: np.ndarray
    halves: np.ndarray  # without the spherical average
    weights: np.ndarray  # of the beads

    @cached_property
    def reliability(self) -> np.ndarray:
        """The half-sets' Fourier shell correlation."""
        first, second = self.halves
        correlation = self.cube.dot(first, second) / np.sqrt(
            self.cube.dot(first, first) * self.cube.dot(second, second) + 1e-30
        )
        return np.append(0, correlation[1:])

    @property
    def significance(self) -> float:
        voxels = np.bincount(self.cube.shell.ravel())[1:]
        return float(self.reliability[1:] @ np.sqrt(voxels / 2) / np.sqrt(len(voxels)))

    def filtered(self, volume: np.ndarray, model: np.ndarray) -> np.ndarray:
        """The volume, scaled so that its product with the model is a weighted mean of their shell correlations."""
        share = self.reliability.clip(0) ** 2 * np.arange(self.cube.shells + 1)
        sizes = np.sqrt(self.cube.dot(volume, volume) * self.cube.dot(model, model)) + 1e-30
        return volume * (share / max(share.sum(), 1e-30) / sizes)[self.cube.shell]

    def agreement(self, points: np.ndarray) -> float:
        model, volume = self.cube.spectra(points, self.weights)[1], self.halves.mean(0)
        reliable = self.reliability.clip(0.05)
        attainable = np.sqrt(2 * reliable / (1 + reliable))[self.cube.shell]
        return float(np.vdot(model, self.filtered(volume, model) / attainable).real)

    def best_shift(self, points: np.ndarray) -> tuple[np.ndarray, int]:
        """The shift of the strongest match within a quarter of the box, and that match's sign."""
        cube, model = self.cube, self.cube.spectra(points, self.weights)[0]
        sizes = np.sqrt(cube.dot(self.volume, self.volume) * cube.dot(model, model) + 1e-30)[cube.shell]
        match = cube.real_space(self.volume * model.conj() * (cube.shell > 0) / sizes)
        offsets = np.fft.fftfreq(len(match), 1 / cube.length)
        match[offsets[:, None, None] ** 2 + offsets[:, None] ** 2 + offsets**2 > (cube.length / 4) ** 2] = 0
        return offsets[list(np.unravel_index(np.argmax(match), match.shape))], 1 if match.max() > -match.min() else -1

    def field_for(self, points: np.ndarray) -> np.ndarray:
        """The real-space field whose sum over beads like these measures their match."""
        return self.cube.real_space(self.filtered(self.volume, self.cube.spectra(points, self.weights)[0]))

    def scores(self, field: np.ndarray, points: np.ndarray) -> np.ndarray:
        """For placements (..., p, 3): the sum of a real-space field over the beads."""
        pixels = np.moveaxis(points, -1, 0) * (len(field) / self.cube.length)
        return ndimage.map_coordinates(field, pixels, order=1, mode="grid-wrap") @ self.weights[: points.shape[-2]]

    def docked(self, field: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rotation and shift of the nearest best match."""
        middle = points.mean(0)
        radius = np.sqrt(((points - middle) ** 2).sum(1).mean())
        steps = 0.3 * np.concatenate([np.zeros((1, 6)), np.eye(6), -np.eye(6)])

        def loss(move: np.ndarray) -> tuple[float, np.ndarray]:
            turns = Rotation.from_rotvec((move + steps)[:, :3] / radius).as_matrix()
            values = -100 * self.scores(
                field, (points - middle) @ turns.swapaxes(1, 2) + middle + (move + steps)[:, None, 3:]
            )
            return values[0], (values[1:7] - values[7:]) / 0.6

        move = optimize.minimize(loss, np.zeros(6), jac=True, method="L-BFGS-B", options={"maxfun": 25}).x
        rotation = Rotation.from_rotvec(move[:3] / radius).as_matrix()
        return rotation, middle + move[3:] - rotation @ middle
