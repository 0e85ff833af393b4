"""Placing the model, and checking that it belongs to these images, against a quick low-resolution reconstruction.

Any blob matches any other on average, so the checks use only what depends on the viewing direction.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import fft, ndimage, optimize
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from spectralchain.imaging.ctf import monomials
from spectralchain.imaging.images import Images
from spectralchain.imaging.scene import Views

log = logging.getLogger(__name__)
_RESOLUTION = 9.0  # Å
_MOST_SHELLS = 20
_MOST_BEADS = 1200


@dataclass(frozen=True)
class Placement:
    """A point x of the model, about the map's centre, belongs at rotation @ x + shift."""

    rotation: np.ndarray
    shift: np.ndarray
    sign: int  # -1 for dark particles
    agreement: float  # correlation with the reconstruction, corrected for its noise
    fault: str  # why the model and the images do not match, or empty


@dataclass(frozen=True)
class _Cube:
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


def _reconstruct(
    images: Images, views: Views, rows: np.ndarray, half: np.ndarray, cube: _Cube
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
class _Target:
    """The reconstruction, as something that beads can be matched with."""

    cube: _Cube
    halves: np.ndarray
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


def _rivals(target: _Target, points: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
    """The agreement that each likely mistake would reach once mended, by a sentence that describes it."""
    field = target.cube.real_space(
        target.filtered(target.halves.mean(0), target.cube.spectra(points, target.weights)[1])
    )
    middle = points.mean(0)

    def docked_agreement(start: np.ndarray) -> float:
        rotation, shift = target.docked(field, start)
        return target.agreement(start @ rotation.T + shift)

    turns = np.concatenate(
        [Rotation.create_group("O").as_matrix(), Rotation.from_quat(rng.normal(size=(800, 4))).as_matrix()]
    )
    rivals = {}
    for hand, sentence in (
        (1, "The model matches far better when turned, so it is in another frame. Fit it into the consensus map."),
        (
            -1,
            "The model's mirror image matches far better, so the poses have the wrong hand. Flip the map and refine again.",
        ),
    ):
        scores = target.scores(field, (points[:100] - middle) @ (hand * turns) + middle)
        rivals[sentence] = max(
            docked_agreement((points - middle) @ (hand * turns[each]) + middle) for each in np.argsort(-scores)[:2]
        )
    factors = [factor for factor in np.geomspace(0.4, 2.5, 25) if abs(factor - 1) > 0.1]
    agreement, factor = max((target.agreement((points - middle) * factor + middle), factor) for factor in factors)
    rivals[
        f"The model matches far better at {factor:.2f} times its size, so the pixel size seems wrong: "
        f"the true one is about {1 / factor:.2f} times the one used. Give it with --pixel-size."
    ] = agreement
    return rivals


def place(
    images: Images, views: Views, rows: np.ndarray, half: np.ndarray, points: np.ndarray, weights: np.ndarray, sign: int
) -> Placement:
    """Place beads (p, 3), given about the map's centre. `sign` is 1 for bright particles, -1 for dark, 0 to measure."""
    rng, length = np.random.default_rng(0), images.band.length
    chosen = rng.permutation(len(points))
    points, weights = _merged(points[chosen], weights[chosen])
    cube = _Cube(length, int(np.clip(length / _RESOLUTION, 3, min(_MOST_SHELLS, images.band.shells))))
    volume, halves = _reconstruct(images, views, rows, half, cube)
    middle = np.average(points, 0, weights)
    start = -middle  # from the centre, so that it does not matter where the model lay
    whole = cube.spectra(points + start, weights)[0]
    low = (cube.shell > 0) / np.sqrt(cube.dot(volume, volume) * cube.dot(whole, whole) + 1e-30)[cube.shell]
    match = cube.real_space(volume * whole.conj() * low)
    offsets = np.fft.fftfreq(len(match), 1 / length)
    match[np.sqrt(offsets[:, None, None] ** 2 + offsets[:, None] ** 2 + offsets**2) > length / 4] = 0
    sign = sign or (1 if match.max() > -match.min() else -1)
    start += offsets[list(np.unravel_index(np.argmax(sign * match), match.shape))]
    target = _Target(cube, sign * halves, weights)
    rotation, shift = target.docked(cube.real_space(target.filtered(sign * volume, whole)), points + start)
    shift += rotation @ start
    placed = points @ rotation.T + shift
    agreement, fault = target.agreement(placed), ""
    log.debug("significance %.1f agreement %.3f %s", target.significance, agreement, target.reliability.round(2))
    if target.significance < 4:
        fault = (
            "The images do not agree with their own poses. Their rows may be out of order with the stack, "
            "the stack may be another job's, or there may be too few of them."
        )
    elif agreement < 0.75:
        best, sentence = max((value, sentence) for sentence, value in _rivals(target, placed, rng).items())
        log.debug("rivals %s %s", best, sentence[:50])
        if best > max(1.3 * agreement, agreement + 0.15, 0.3):
            fault = sentence
        elif agreement < 0.15:
            fault = (
                "The model does not resemble the particles. It may be in another frame than the poses, of the "
                "other hand, or of another molecule, or the pixel size or the contrast setting may be wrong."
            )
    return Placement(rotation, shift, sign, agreement, fault)


def _merged(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At most _MOST_BEADS beads: each further one is merged with the nearest of the first."""
    if len(points) <= _MOST_BEADS:
        return points, weights
    nearest = cKDTree(points[:_MOST_BEADS]).query(points)[1]
    totals = np.bincount(nearest, weights, _MOST_BEADS)
    sums = np.stack([np.bincount(nearest, weights * axis, _MOST_BEADS) for axis in points.T], 1)
    return sums[totals > 0] / totals[totals > 0, None], totals[totals > 0]
