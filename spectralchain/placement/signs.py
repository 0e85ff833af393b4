"""Which stacks have the opposite contrast to the others. This needs no model, and only the shifts of the poses."""

from __future__ import annotations

import numpy as np
import torch

from spectralchain.imaging.comparison import unshifted
from spectralchain.imaging.scene import Scene

_SHELLS = 8  # a molecule's spherical average fades beyond
_SIGNIFICANT = 5.0  # standard errors, as there may be thousands of stacks
_OPPOSITE = -0.5  # of the usual contrast: nearer to -1 than to a stack of junk


def opposite_stacks(scene: Scene, stack: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The numbers of the stacks whose rows' spherical average is the negative of most particles'. `stack` is (n,)."""
    if not np.ptp(stack[rows]):
        return np.zeros(0, int)
    images = scene.images
    band = images.band.narrowed(_SHELLS)
    terms, by_shell = scene.on_device(band.terms), scene.on_device(np.eye(band.shells)[band.shell])

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        ctf = images.transfer.effective(batch, terms)
        seen = unshifted(images.observed(batch, band), ctf, scene.cameras_in(batch), band)
        return [seen.real @ by_shell, ctf.square() @ by_shell]

    seen, power = images.for_each(work, rows, 8 * len(band))
    noise = np.mean(seen**2 / power.clip(1e-12), 0) + 1e-30
    weight, own = scene.views.weight[rows], stack[rows]
    sums, sizes = (
        np.stack([np.bincount(own, weight * each) for each in (table / noise).T], 1) for table in (seen, power)
    )
    typical = np.sqrt(sizes.sum(0)) + 1e-30
    profile = np.linalg.svd(sums / typical / np.bincount(own, weight).clip(1)[:, None] ** 0.5, False)[2][0] / typical
    score, information = sums @ profile, sizes @ profile**2 + 1e-30
    gain = (score / information)[own]
    usual = np.median(np.abs(gain)) * (1 if np.mean(gain > 0) >= 0.5 else -1)
    is_sure = np.abs(score) > _SIGNIFICANT * np.sqrt(information)
    return images.team.agree(np.flatnonzero(is_sure & (score / information / usual < _OPPOSITE)))
