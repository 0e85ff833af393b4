"""Matching beads with a low-resolution reconstruction."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

from spectralchain.imaging.reconstruction import Cube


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
        return np.append(0, self.cube.correlation(*self.halves))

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
        model, volume = self.cube.uneven_part(points, self.weights), self.halves.mean(0)
        reliable = self.reliability.clip(0.05)
        attainable = np.sqrt(2 * reliable / (1 + reliable))[self.cube.shell]
        return float(np.vdot(model, self.filtered(volume, model) / attainable).real)

    def best_shift(self, points: np.ndarray) -> tuple[np.ndarray, int]:
        """The shift of the strongest match within a quarter of the box, and that match's sign."""
        cube, model = self.cube, self.cube.spectrum(points, self.weights)
        sizes = np.sqrt(cube.dot(self.volume, self.volume) * cube.dot(model, model) + 1e-30)[cube.shell]
        match = cube.real_space(self.volume * model.conj() * (cube.shell > 0) / sizes)
        offsets = np.fft.fftfreq(len(match), 1 / cube.length)
        match[offsets[:, None, None] ** 2 + offsets[:, None] ** 2 + offsets**2 > (cube.length / 4) ** 2] = 0
        return offsets[list(np.unravel_index(np.argmax(match), match.shape))], 1 if match.max() > -match.min() else -1

    def field_for(self, points: np.ndarray) -> np.ndarray:
        """The real-space field whose sum over beads like these measures their match."""
        return self.cube.real_space(self.filtered(self.volume, self.cube.spectrum(points, self.weights)))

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
