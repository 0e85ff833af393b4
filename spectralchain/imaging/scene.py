"""Comparing bead models with the observed images: calibration, loss and gradient."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from spectralchain.imaging.band import Band
from spectralchain.imaging.calibration import Calibration, Moments, ShellSums
from spectralchain.imaging.comparison import compared, products_of, whiten
from spectralchain.imaging.images import Images
from spectralchain.imaging.projection import cameras_of, project, project_back, weigh_back
from spectralchain.records import Tilts, taken
from spectralchain.runtime.compiled import kernel

# Gives the beads (batch, p, 3) of a batch of rows.
Shapes = Callable[[np.ndarray], torch.Tensor]


@dataclass(frozen=True)
class Views:
    """How each of n particles is seen."""

    rotations: np.ndarray  # (n, 3, 3)
    shifts: np.ndarray  # (n, 2)
    magnification: np.ndarray  # (n, 2, 2)
    contrast: np.ndarray  # (n,) relative to the average particle; negative for dark ones
    weight: np.ndarray  # (n,) share in the likelihood, 0 to 1
    tilts: Tilts | None = None  # then the pose is in the frame that they turn from
    depths: np.ndarray | None = None  # (n,) Å: the third component of the shifts, which tilts show

    @property
    def whole_shifts(self) -> np.ndarray:
        """(n, 3)."""
        return np.column_stack([self.shifts, np.zeros(len(self.shifts)) if self.depths is None else self.depths])

    def by_image(self) -> Views:
        if (tilts := self.tilts) is None:
            return self
        own = taken(self, tilts.owner)
        shifts = tilts.shifts + (tilts.turns[:, :2] @ own.whole_shifts[..., None])[..., 0]
        return replace(own, rotations=tilts.turns @ own.rotations, shifts=shifts, tilts=None, depths=None)

    @cached_property
    def cameras(self) -> torch.Tensor:
        """(N, 2, 4) of the images."""
        views = self.by_image()
        return cameras_of(views.rotations, views.shifts, views.magnification)

    def weighted(self, factors: np.ndarray) -> Views:
        """With the weights times factors (n,), and the cameras shared."""
        views = replace(self, weight=(self.weight * factors).astype(np.float32))
        vars(views)["cameras"] = self.cameras
        return views

    @cached_property
    def visibility(self) -> np.ndarray:
        """(3, 3) how well the views show a shift in each direction: the root of a matrix, 1 for even views."""
        rotations = self.by_image().rotations
        axes = rotations[:: len(rotations) // 20_000 + 1, :2].reshape(-1, 3)
        values, vectors = np.linalg.eigh(3 * axes.T @ axes / len(axes))
        return vectors * np.sqrt(values.clip(0.01)) @ vectors.T


@kernel
def _held_weights(weights: np.ndarray, beads: np.ndarray, part: np.ndarray, held: np.ndarray) -> np.ndarray:
    table = np.empty((len(held), len(weights)), np.float32)
    for row in range(len(held)):
        own, shares = table[row], held[row]
        for bead in range(len(weights)):
            own[bead] = weights[bead]
        for each in range(len(beads)):
            own[beads[each]] *= shares[part[each]]
    return table


@dataclass(frozen=True)
class Presence:
    """Which of j parts each of n particles holds."""

    part: np.ndarray  # (p,) of each bead, from 1; 0 for those that every particle holds
    held: np.ndarray  # (n, 1 + j) from 0 to 1; the first column is 1

    @property
    def members(self) -> np.ndarray:
        """(j, p) bool."""
        return self.part == np.arange(1, self.held.shape[1])[:, None]

    @cached_property
    def _coming(self) -> tuple[np.ndarray, np.ndarray]:
        """The beads that come and go, and their parts."""
        return np.flatnonzero(self.part).astype(np.uint32), self.part[self.part > 0].astype(np.uint32)

    def times(self, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(rows, p) for the beads' weights (p,)."""
        return _held_weights(weights, *self._coming, self.held[rows].astype(np.float32))


@dataclass(frozen=True)
class Scene:
    """The images, how they were taken, and the weights (p,) of the beads that are to explain them."""

    images: Images
    views: Views
    bead_weights: torch.Tensor
    presence: Presence | None = None

    def presence_in(self, rows: np.ndarray) -> torch.Tensor:
        """(rows, p), or 1 if every particle holds every bead."""
        if self.presence is None:
            return self.on_device(np.ones(1))
        return self.on_device(self.presence.times(np.ones(len(self.presence.part), np.float32), rows))

    def weights_in(self, rows: np.ndarray) -> torch.Tensor:
        """(rows, p), or (p,) if every particle holds every bead."""
        if self.presence is None:
            return self.on_device(self.bead_weights)
        return self.on_device(self.presence.times(self.bead_weights.numpy(), rows))

    @cached_property
    def shares(self) -> np.ndarray:
        """(p,) the share of the particles that hold each bead."""
        if self.presence is None:
            return np.ones(len(self.bead_weights), np.float32)
        return self.presence.held.mean(0, dtype=np.float32)[self.presence.part]

    def coarsened(self, resolution: float) -> Scene:
        """With no finer detail than `resolution` Å, as long as a few shells are left."""
        band = self.images.band
        return replace(self, images=replace(self.images, band=band.narrowed(max(4, int(band.length / resolution)))))

    def on_device(self, array: np.ndarray | torch.Tensor) -> torch.Tensor:
        if isinstance(array, np.ndarray):  # NumPy converts without giving up the interpreter's lock
            array = torch.from_numpy(array.astype(np.float32, copy=False))
        return array.to(self.images.team.device, torch.float32)

    def at_rest(self, points: np.ndarray) -> Shapes:
        """The same beads (p, 3) in every particle."""
        beads = self.on_device(points)
        return lambda rows: beads.expand(len(rows), -1, -1)

    def cameras_in(self, batch: np.ndarray) -> torch.Tensor:
        """(batch, 2, 4)."""
        return self.on_device(self.views.cameras.numpy()[batch])

    def slides_in(self, batch: np.ndarray) -> torch.Tensor | None:
        """(batch, 2, 2): how each image shifts with its particle, or None if just as that does."""
        return None if self.views.tilts is None else self.on_device(self.views.tilts.turns[batch, :2, :2])

    def phases_in(self, batch: np.ndarray, band: Band) -> torch.Tensor:
        """(2, batch or 1, len(band)): a projection times these is its derivative along the particle's shifts."""
        angles, slides = self.on_device(band.angles), self.slides_in(batch)
        return (angles[:, None] if slides is None else slides.permute(2, 0, 1) @ angles) * 1j

    def counts_in(self, batch: np.ndarray) -> torch.Tensor:
        """(batch,) each image's share in the likelihood."""
        return self.on_device(self.views.weight[self.images.owners(batch)])

    def floats_each(self, band: Band) -> int:
        """About how many numbers the work on one image holds at a time."""
        return band.grid**2 + 3 * len(self.bead_weights)

    def project(self, points: torch.Tensor, batch: np.ndarray, band: Band) -> torch.Tensor:
        return project(points, self.weights_in(self.images.owners(batch)), self.cameras_in(batch), band)

    def shell_sums(self, shapes: Shapes, rows: np.ndarray) -> ShellSums:
        band = self.images.band
        terms = self.on_device(band.terms)

        def work(batch: np.ndarray) -> list[torch.Tensor]:
            ctf = self.images.transfer.effective(batch, terms)
            owners = self.images.owners(batch)
            model, contrast = self.project(shapes(owners), batch, band), self.on_device(self.views.contrast[owners])
            return [products_of(model, self.images.observed(batch, band), ctf, contrast, self.counts_in(batch))]

        (totals,) = self.images.add_up(work, rows, self.floats_each(band))
        by_shell = [np.bincount(band.shell, total) for total in totals.double().numpy()]
        return ShellSums(
            Moments(*by_shell[:5]), Moments(*by_shell[5:10]), by_shell[10], self.images.each, self.images.covered
        )

    def explained(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(shells,) nats by which beads at rest at points (p, 3) explain the images better than noise does."""
        sums = self.shell_sums(self.at_rest(points), rows).plain
        return sums.cross.clip(0) ** 2 / sums.model.clip(1e-30) / (sums.observed / sums.count.clip(1e-6)).clip(1e-30)

    def loss_per_image(self, sums: ShellSums, calibration: Calibration) -> float:
        """A particle's negative log-likelihood in nats, relative to that of noise alone."""
        ratio = sums.plain.residual(calibration.scale) / np.maximum(sums.plain.observed, 1e-30)
        return float(np.bincount(self.images.band.shell) @ np.log(np.maximum(ratio, 1e-30))) * sums.each * sums.covered


@dataclass(frozen=True)
class Likelihood:
    """A scene under one calibration. Losses are negative log-likelihoods, less that of noise alone."""

    scene: Scene
    calibration: Calibration

    @cached_property
    def band(self) -> Band:
        return self.scene.images.band.narrowed(self.calibration.shells)

    def coarsened(self, resolution: float) -> Likelihood:
        """With no finer detail than `resolution` Å, as long as a few shells are left."""
        shells = int(np.clip(self.scene.images.band.length / resolution, 3, self.calibration.shells))
        return replace(self, calibration=replace(self.calibration, shells=shells))

    @property
    def floats_each(self) -> int:
        return self.scene.floats_each(self.band)

    @cached_property
    def _tables(self) -> list[torch.Tensor]:
        calibration = self.calibration
        by_frequency = np.stack([calibration.noise, calibration.ice, calibration.scale])[:, self.band.shell]
        return [self.scene.on_device(self.band.terms), self.scene.on_device(np.ascontiguousarray(by_frequency))]

    def whitened(self, batch: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
        """The images with unit noise, and the filter that takes a projection to them, both (batch, len(band))."""
        terms, levels = self._tables
        images = self.scene.images
        contrast = self.scene.on_device(self.scene.views.contrast[images.owners(batch)])
        return whiten(images.observed(batch, self.band), images.transfer.effective(batch, terms), contrast, levels)

    def _compare(self, points: torch.Tensor, batch: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
        return compared(self.scene.project(points, batch, self.band), *self.whitened(batch))

    def losses(self, points: torch.Tensor, batch: np.ndarray) -> torch.Tensor:
        """(batch,) without the particles' weights."""
        return self._compare(points, batch)[0]

    def loss_and_forces(self, points: torch.Tensor, batch: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
        """The weighted loss of a batch, and its gradient with respect to the points (batch, p, 3)."""
        scene = self.scene
        losses, pull = self._compare(points, batch)
        weight = scene.counts_in(batch)
        cameras = scene.cameras_in(batch)
        forces = project_back(
            points, scene.weights_in(scene.images.owners(batch)), cameras, self.band, pull * weight[:, None]
        )
        return (losses * weight).cpu().double().sum(), forces

    def loss_and_weight_gradient(self, points: torch.Tensor, batch: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
        """The weighted loss of a batch, and its gradient (p,) with respect to the beads' weights."""
        scene = self.scene
        losses, pull = self._compare(points, batch)
        weight = scene.counts_in(batch)
        values = weigh_back(points, scene.cameras_in(batch), self.band, pull * weight[:, None])
        return (losses * weight).cpu().double().sum(), (values * scene.presence_in(scene.images.owners(batch))).sum(0)
