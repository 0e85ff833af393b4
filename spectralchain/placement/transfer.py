"""Whether the images carry the CTF that their rows state, judged against the likely mistakes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from spectralchain.imaging.ctf import Transfer
from spectralchain.imaging.scene import Scene
from spectralchain.records import CTF_PHASE_FLIPPED, CTF_UNTOUCHED

# Near 1 the steps are fine enough to interpolate. A negative defocus is a mixed-up sign convention.
_FACTORS = np.array(
    [0.1, 0.18, 0.25, 0.35, 0.5, 0.62, 0.73, 0.83, 0.92, 1, 1.09, 1.2, 1.37, 1.6, 2, 2.8, 4, 5.6, 10, -1]
)
_SIGNIFICANT = 5.0  # standard errors; a little more than usual, as the best of some twenty rivals is taken
_TREATMENTS = {CTF_PHASE_FLIPPED: "The images are phase-flipped", CTF_UNTOUCHED: "The images are not phase-flipped"}
Ctf = Callable[[np.ndarray], torch.Tensor]  # gives (batch, len(band)) for rows


@dataclass(frozen=True)
class Rival:
    """A CTF that explains the images better than the stated one."""

    cause: str
    treatment: int | None = None  # what was really done to the images, if that is the difference
    factor: float | None = None  # on the defocus, if that is
    kept: float = 1.0  # the share of the rival's information on positions that the stated CTF keeps


def _defocus_rival(factor: float) -> Rival:
    return Rival(f"The images look as if their defocus were about {factor:.2f} times the stated one", factor=factor)


def _explained(scene: Scene, points: np.ndarray, rows: np.ndarray, ctfs: Sequence[Ctf]) -> np.ndarray:
    """(rows, ctfs, shells) nats that the beads explain under each CTF, with a grey scale of its own for each shell."""
    band, beads = scene.images.band, scene.on_device(points)
    shells = scene.on_device(np.eye(band.shells)[band.shell])

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        model = scene.project(beads.expand(len(batch), -1, -1), batch, band)
        model *= scene.on_device(scene.views.contrast[batch, None] * scene.views.weight[batch, None])
        observed = scene.images.observed(batch, band)
        cross, power = (model.conj() * observed).real, model.abs().square()
        sums = [torch.stack([cross * each, power * each.square()], 1) @ shells for each in (ctf(batch) for ctf in ctfs)]
        return [*torch.stack(sums, 2).unbind(1), observed.abs().square() @ shells]

    cross, power, observed = (each.astype(float) for each in scene.images.for_each(work, rows, 4 * len(band)))
    scale = cross.sum(0).clip(0) / power.sum(0).clip(1e-30)
    return (2 * scale * cross - scale**2 * power) / (observed.mean(0) / np.bincount(band.shell)).clip(1e-30)


def best_rival(scene: Scene, points: np.ndarray, rows: np.ndarray) -> Rival | None:
    """For the placed beads (p, 3). None if no rival is significantly better than the stated CTF."""
    transfer, terms = scene.images.transfer, scene.on_device(scene.images.band.terms)
    average = transfer.effective(rows[:: len(rows) // 200 + 1], terms).mean(0)

    def changed(change: Callable[[Transfer], Transfer]) -> Ctf:
        return lambda batch: change(transfer.of(batch)).effective(np.arange(len(batch)), terms)

    rivals = {_defocus_rival(each): changed(partial(Transfer.defocused, factor=each)) for each in _FACTORS.tolist()}
    for treatment, cause in _TREATMENTS.items():
        rivals[Rival(cause, treatment)] = changed(partial(Transfer.treated, treatment=treatment))
    rivals[Rival("The average CTF suits an image better than its own, which may be another particle's")] = lambda _: (
        average
    )
    rivals[Rival("The images look as if they had no CTF, or had been corrected for it")] = lambda _: torch.ones_like(
        average
    )
    nats, stated = _explained(scene, points, rows, list(rivals.values())), int(np.argmax(_FACTORS == 1))
    totals = nats.sum((0, 2))
    best = int(np.argmax(totals))
    lead = (nats[:, best] - nats[:, stated]).sum(1)
    if not lead.sum() > _SIGNIFICANT * np.linalg.norm(lead - lead.mean()):
        return None
    rival = list(rivals)[best]
    if 0 < best < len(_FACTORS) - 2:
        bend, slope, _ = np.polyfit(np.log(_FACTORS[best - 1 : best + 2]), totals[best - 1 : best + 2], 2)
        rival = _defocus_rival(float(np.exp(-slope / (2 * bend))))
    information = nats.sum(0) @ np.arange(1, nats.shape[2] + 1) ** 2
    return replace(rival, kept=float(information[stated] / information[best]))
