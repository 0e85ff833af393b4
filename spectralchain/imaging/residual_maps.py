"""Adding images into maps. What is added is each image's residual, weighted as its likelihood weighs it.

For particles of fixed shapes, these maps hold all that the images say about any density that they share.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from spectralchain.imaging.comparison import unshifted
from spectralchain.imaging.gridding import add_slices, fold
from spectralchain.imaging.scene import Likelihood, Shapes
from spectralchain.imaging.scores import wedge_of
from spectralchain.imaging.volumes import Grid

_COMPONENTS_AT_ONCE = 2**17  # their slices then stay in the cache
_DAMPING = 0.02  # of a shell's mean coverage: frequencies that fewer images reach are shrunk to zero
_FAINTEST = 0.3  # the most fading that is undone, which only the box's corners reach


def _unfaded(grid: Grid, spectrum: np.ndarray) -> np.ndarray:
    """Without the fading towards the edges that linear interpolation causes."""
    fading = np.sinc(grid.axis / grid.length) ** 2
    density = grid.density(spectrum * (grid.shell > 0))
    return grid.spectrum(density / (fading[:, None, None] * fading[:, None] * fading).clip(_FAINTEST))


@dataclass(frozen=True)
class MapSums:
    """For c classes of particles, at each frequency of a grid."""

    grid: Grid
    scale: np.ndarray  # (shells,) from the beads' weights to the images' grey scale
    volumes: np.ndarray  # (c, ..., 3): CTF times residual, in two parts, and CTF², both over the noise's variance

    def _sums(self, number: int) -> np.ndarray:
        return self.volumes[number, ..., 0] + 1j * self.volumes[number, ..., 1]

    def pull(self, number: int) -> np.ndarray:
        """A spectrum: the nats that a class gains for each unit of weight that is added at a place."""
        return _unfaded(self.grid, self._sums(number)) * self.grid.by_shell(self.scale) * self.grid.length**3

    def curvature(self, number: int) -> np.ndarray:
        """The filter that takes the spectrum of some added density to the pull that it would take away."""
        return self.volumes[number, ..., 2] * self.grid.by_shell(self.scale**2) * self.grid.length**3


def add_into_maps(
    likelihood: Likelihood,
    shapes: Shapes,
    rows: np.ndarray,
    classes: np.ndarray,
    count: int,
    regressors: np.ndarray | None = None,
) -> MapSums:
    """`count` maps. Each particle goes into those in its row of `classes` (n, k): from 0, or -1 for none.

    With r `regressors` (n, 2, r), one for each set of wedges, there are r times as many maps, of what a unit of each
    regressor adds to an image.
    """
    scene, band, calibration = likelihood.scene, likelihood.band, likelihood.calibration
    grid, owners = Grid.of(band), scene.images.owners
    unscaled = Likelihood(scene, replace(calibration, scale=np.ones_like(calibration.scale)))
    scale = scene.on_device(calibration.scale[band.shell])
    indices, wedge = scene.on_device(band.indices), wedge_of(band.indices).astype(int)
    sets = 1 if regressors is None else regressors.shape[2]

    def slices_of(batch: np.ndarray) -> torch.Tensor:
        observed, filters = unscaled.whitened(batch)
        rest = observed.sub_(scene.project(shapes(owners(batch)), batch, band).mul_(scale * filters))
        weighted = filters * scene.counts_in(batch)[:, None]
        parts = torch.view_as_real(unshifted(rest, weighted, scene.cameras_in(batch), band))
        return torch.cat([parts, (weighted * filters)[..., None]], 2)

    def regressed(slices: torch.Tensor, batch: np.ndarray, number: int) -> torch.Tensor:
        if regressors is None:
            return slices
        factors = regressors[owners(batch), :, number, None].astype(np.float32) ** np.array([1, 1, 2], np.float32)
        return slices * scene.on_device(factors.take(wedge, 1))

    def work(share: np.ndarray) -> list[torch.Tensor]:
        volumes = indices.new_zeros((sets * count, *grid.radius.shape, 3))
        # Particles of like classes follow one another, so that few maps are in use at a time.
        share = share[np.lexsort(classes[owners(share)].T)]
        for batch in np.array_split(share, -(-len(share) // max(1, _COMPONENTS_AT_ONCE // len(band)))):
            slices, axes = slices_of(batch), scene.cameras_in(batch)[..., :3]
            for number, own in enumerate(volumes.split(count)):
                add_slices(indices, axes, regressed(slices, batch, number), classes[owners(batch)], own)
        return [volumes]

    volumes = scene.images.add_up(work, rows, None)[0].numpy()  # one share for each thread, as the volumes are large
    scene.images.team.each(fold, list(volumes))
    return MapSums(grid, calibration.scale, volumes)


@dataclass(frozen=True)
class Residual:
    """A reconstruction of the images less the model's, on the images' grey scale."""

    grid: Grid
    spectrum: np.ndarray
    noise: np.ndarray  # a spectrum of like noise with no signal: half the difference of the half-sets
    coverage: np.ndarray  # the inverse of the noise's variance at each frequency


def _residual(grid: Grid, first: np.ndarray, second: np.ndarray) -> Residual:
    coverage = first[..., 2] + second[..., 2]
    ones = np.ones_like(coverage)
    damped = coverage + grid.by_shell(_DAMPING * grid.dot(coverage, ones) / grid.dot(ones, ones)) + 1e-20
    spectra = [_unfaded(grid, (each[..., 0] + 1j * each[..., 1]) / damped) for each in (first + second, first - second)]
    return Residual(grid, spectra[0], spectra[1], coverage)


def residuals_of(
    likelihood: Likelihood, shapes: Shapes, rows: np.ndarray, half: np.ndarray, regressors: np.ndarray | None
) -> list[Residual]:
    """One for each of the `regressors` of `add_into_maps`. `half` (n,) is 0 or 1."""
    maps = add_into_maps(likelihood, shapes, rows, half[:, None], 2, regressors)
    pairs = zip(maps.volumes[::2], maps.volumes[1::2])
    return likelihood.scene.images.team.together(*(partial(_residual, maps.grid, *pair) for pair in pairs))


def residual_of(likelihood: Likelihood, shapes: Shapes, rows: np.ndarray, half: np.ndarray) -> Residual:
    return residuals_of(likelihood, shapes, rows, half, None)[0]
