"""A few noise-free images that stand in for many, so that a fit's steps need not pass over them all.

A loss's slope needs every image, since that is where their noise averages out. Its curvature does not depend on what
the images show, but only on their views and shapes, and a few hundred sample those well. So the slope is measured
once, and the steps that follow are taken on images of the start itself (a Gauss-Newton method).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from spectralchain.imaging.scene import Likelihood, Shapes

Objective = Callable[[torch.Tensor], tuple[float, torch.Tensor]]  # a loss and its gradient, which may be empty
# Times as many images as stand-ins. With fewer they save little, and the images' own loss holds further from the start.
WORTH_STANDING_IN = 4
_AT_ONCE = 32  # images


def _chosen(importance: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` places in proportion to their importance (n,), and how many of the n each stands for."""
    expected = importance * (count / importance.sum())
    marks = np.arange(count) + rng.random(count)
    places, times = np.unique(
        np.searchsorted(np.cumsum(expected), marks).clip(max=len(expected) - 1), return_counts=True
    )
    return places, times / expected[places].clip(1e-9)


def stand_ins(
    likelihood: Likelihood, shapes: Shapes, rows: np.ndarray, leverage: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[Likelihood, np.ndarray]:
    """The likelihood of images that the shapes explain exactly, and their rows, which weigh as much as all the `rows`.

    Particles of high `leverage` (rows,), as those of a rare state are, are chosen more often and weigh less.
    """
    scene, band, images = likelihood.scene, likelihood.band, likelihood.scene.images
    places, standing = _chosen(scene.views.weight[rows] * leverage.astype(float), count, rng)
    factors = np.zeros(len(scene.views.weight))
    factors[rows[places]] = standing
    # A process that has none of them still needs a particle to show the shape of its sums.
    spare = images.owners(np.flatnonzero(images.slot >= 0)[:1])
    own = images.of(np.union1d(rows[places], spare))
    own = own[images.slot[own] >= 0]
    slot = np.full(len(images.slot), -1)
    slot[own] = np.arange(len(own))
    spectra = np.empty((len(own), len(band)), np.complex64)
    terms, scale = scene.on_device(band.terms), scene.on_device(likelihood.calibration.scale[band.shell])

    def draw(batch: np.ndarray) -> None:
        owners = images.owners(batch)
        filters = images.transfer.effective(batch, terms, scene.views.contrast[owners]).mul_(scale)
        spectra[slot[batch]] = scene.project(shapes(owners), batch, band).mul_(filters).cpu().numpy()

    images.team.each(draw, np.array_split(own, -(-len(own) // _AT_ONCE)))
    ideal = replace(images, band=band, spectra=spectra, slot=slot)
    return replace(likelihood, scene=replace(scene, images=ideal, views=scene.views.weighted(factors))), rows[places]


def tilted(objective: Objective, start: torch.Tensor, slope: torch.Tensor) -> Objective:
    """The stand-ins' objective, which is flat at the start, with the slope that the real images have there."""

    def sloping(point: torch.Tensor) -> tuple[float, torch.Tensor]:
        loss, gradient = objective(point)
        rise = float(np.vdot(slope.numpy(), (point - start).numpy()))
        return loss + rise, gradient + slope if gradient.numel() else gradient

    return sloping
