"""Whether the images carry the CTF that their rows state, judged against the likely mistakes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from spectralchain.imaging.comparison import compared, products_of
from spectralchain.imaging.ctf import Transfer
from spectralchain.imaging.scene import Scene
from spectralchain.records import CTF_PHASE_FLIPPED, CTF_UNTOUCHED

# Near 1 the steps are fine enough to interpolate. A negative defocus is a mixed-up sign convention.
_FACTORS = np.array(
    [0.1, 0.18, 0.25, 0.35, 0.5, 0.62, 0.73, 0.83, 0.92, 1, 1.09, 1.2, 1.37, 1.6, 2, 2.8, 4, 5.6, 10, -1]
)
_PHASE_SHIFTS = (45, 90, 135, -45, -90)  # degrees; a phase plate gives 30 to 150
_SIGNIFICANT = 5.0  # standard errors; a little more than usual, as the best of some thirty rivals is taken
_TREATMENTS = {CTF_PHASE_FLIPPED: "The images are phase-flipped", CTF_UNTOUCHED: "The images are not phase-flipped"}
_ANOTHERS = "The average CTF suits an image better than its own, which may be another particle's"
_NONE = "The images look as if they had no CTF, or had been corrected for it"
Ctf = Callable[[np.ndarray], torch.Tensor]  # gives (batch, len(band)) for rows


@dataclass(frozen=True)
class Rival:
    """A CTF that explains the images better than the stated one."""

    cause: str
    treatment: int | None = None  # what was really done to the images, if that is the difference
    factor: float | None = None  # on the defocus, if that is
    phase_shift: int | None = None  # degrees that are missing, if that is
    kept: float = 1.0  # the share of the rival's information on positions that the stated CTF keeps


def _defocus_rival(factor: float) -> Rival:
    return Rival(f"The images look as if their defocus were about {factor:.2f} times the stated one", factor=factor)


def _models_and_images(scene: Scene, points: np.ndarray, batch: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
    """The beads' projections with no CTF, and the images."""
    band, views, owners = scene.images.band, scene.views, scene.images.owners(batch)
    model = scene.project(scene.on_device(points).expand(len(batch), -1, -1), batch, band)
    gain = scene.on_device(views.contrast[owners, None] * views.weight[owners, None])
    return model * gain, scene.images.observed(batch, band)


def _explained(scene: Scene, points: np.ndarray, rows: np.ndarray, ctfs: Sequence[Ctf]) -> tuple[np.ndarray, ...]:
    """(ctfs, shells) three times: the nats that the beads explain under each CTF, their grey scale, and the noise."""
    band = scene.images.band

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        pair, ones = _models_and_images(scene, points, batch), scene.on_device(np.ones(len(batch)))
        return [torch.stack([products_of(*pair, ctf(batch), ones, ones)[:3] for ctf in ctfs], 1)]

    sums = scene.images.add_up(work, rows, scene.floats_each(band) + 8 * len(band))[0].double().numpy()
    observed, cross, power = sums @ np.eye(band.shells)[band.shell]
    scale, noise = (
        cross.clip(0) / power.clip(1e-30),
        (observed / len(scene.images.of(rows)) / np.bincount(band.shell)).clip(1e-30),
    )
    return scale * cross / noise, scale, noise


def _leads(
    scene: Scene, points: np.ndarray, rows: np.ndarray, ctfs: Sequence[Ctf], scales: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """(rows,) nats by which each image prefers the first of two CTFs, at their scales (2, shells)."""
    band = scene.images.band
    gains, whitening = (scene.on_device(each[..., band.shell]) for each in (scales * noise**-0.5, noise**-0.5))

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        model, observed = _models_and_images(scene, points, batch)
        first, second = (
            compared(model.clone(), observed * whitening, ctf(batch) * gain)[0] for ctf, gain in zip(ctfs, gains)
        )
        return [second - first]

    return scene.images.for_each(work, rows, scene.floats_each(band) + 8 * len(band))[0].astype(float)


def best_rival(scene: Scene, points: np.ndarray, rows: np.ndarray) -> Rival | None:
    """For the placed beads (p, 3). None if no rival is significantly better than the stated CTF.

    Premultiplied tilts have the stated CTF's zeros whatever the microscope did, so none of these rivals fits them.
    """
    transfer, terms = scene.images.transfer, scene.on_device(scene.images.band.terms)
    if transfer.is_weighted:
        return None
    average = transfer.effective(scene.images.of(rows[:: len(rows) // 200 + 1]), terms).mean(0)

    def changed(change: Callable[[Transfer], Transfer]) -> Ctf:
        return lambda batch: change(transfer.of(batch)).effective(np.arange(len(batch)), terms)

    rivals = {_defocus_rival(each): changed(partial(Transfer.defocused, factor=each)) for each in _FACTORS.tolist()}
    for treatment, cause in _TREATMENTS.items():
        rivals[Rival(cause, treatment)] = changed(partial(Transfer.treated, treatment=treatment))
    for degrees in _PHASE_SHIFTS:
        cause = f"The images look as if their phase shift were about {degrees:+}° off the stated one"
        rivals[Rival(cause, phase_shift=degrees)] = changed(partial(Transfer.shifted, radians=np.radians(degrees)))

    def common(values: torch.Tensor) -> Ctf:
        return lambda batch: values.repeat(len(batch), 1)

    rivals[Rival(_ANOTHERS)], rivals[Rival(_NONE)] = common(average), common(torch.ones_like(average))
    ctfs, stated = list(rivals.values()), int(np.argmax(_FACTORS == 1))
    nats, scales, noise = _explained(scene, points, rows, ctfs)
    totals = nats.sum(1)
    best = scene.images.team.agree(int(np.argmax(totals)))
    if best == stated:
        return None
    lead = _leads(scene, points, rows, [ctfs[best], ctfs[stated]], scales[[best, stated]], noise[stated])
    if not lead.sum() > _SIGNIFICANT * np.linalg.norm(lead - lead.mean()):
        return None
    rival = list(rivals)[best]
    if 0 < best < len(_FACTORS) - 2:
        bend, slope, _ = np.polyfit(np.log(_FACTORS[best - 1 : best + 2]), totals[best - 1 : best + 2], 2)
        rival = _defocus_rival(float(np.exp(-slope / (2 * bend))))
    information = nats @ np.arange(1, nats.shape[1] + 1) ** 2
    return replace(rival, kept=float(information[stated] / information[best]))
