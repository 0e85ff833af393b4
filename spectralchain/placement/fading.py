"""How the signal of a tilt series fades with the dose and the tilt, beyond what its files state."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.optimize import least_squares

from spectralchain.imaging.band import Band
from spectralchain.imaging.scene import Scene
from spectralchain.imaging.series import basis_of
from spectralchain.records import Tilts, dose_rate

# How far each number may plausibly be from what is stated: as much again as the published curve, a tenth for every ten
# electrons, and one more power of the cosine. These only matter where the images say next to nothing.
_PLAUSIBLE = np.array([1.0, 0.01, 1.0])
_INFORMATION_KEPT = 0.9  # the last tenth would take nearly half the time, and make errors a twentieth smaller
_TOLD_AT = 20.0  # Å


def _basis_by_shell(band: Band) -> np.ndarray:
    """(3, shells) of an envelope."""
    return basis_of(band.terms).double().numpy() @ np.eye(band.shells)[band.shell] / np.bincount(band.shell)


def _causes(tilts: Tilts) -> np.ndarray:
    """(N, 3, 3): the change of each image's envelope for a unit of each number of a fading."""
    causes = np.zeros((len(tilts.dose), 3, 3))
    causes[:, 0, 2] = causes[:, 1, 0] = -tilts.dose
    causes[:, 2, 0] = np.log(np.abs(tilts.turns[:, 2, 2]).clip(0.1))
    return causes


@dataclass(frozen=True)
class Fading:
    """The signal is exp(-dose (a rate(k) + b)) cos(tilt)^c times the stated one, where the rate is the published."""

    numbers: tuple[float, ...]  # a, b and c

    def applied_to(self, scene: Scene, tilts: Tilts) -> Scene:
        transfer = scene.images.transfer.faded(self.envelopes(tilts))
        return replace(scene, images=replace(scene.images, transfer=transfer))

    def envelopes(self, tilts: Tilts) -> np.ndarray:
        return (np.array(self.numbers) @ _causes(tilts)).astype(np.float32)

    def sentence(self, tilts: Tilts, resolution: float) -> str:
        late, early = tilts.dose >= np.quantile(tilts.dose, 0.9), tilts.dose <= np.quantile(tilts.dose, 0.1)
        square = max(_TOLD_AT, resolution) ** -2
        stated = np.log(np.abs(tilts.optics.scale).clip(1e-3)) - tilts.optics.bfactor * square / 4
        stated -= tilts.weighted_dose * dose_rate(square)
        measured = stated + self.envelopes(tilts) @ [1, square, dose_rate(square)]
        left, said = (np.exp(each[late].mean() - each[early].mean()) for each in (measured, stated))
        return (
            f"At {square**-0.5:.0f} Å the last tilts keep {left:.0%} of the first ones' signal, where the files say "
            f"{said:.0%}. Each is weighted by what was measured."
        )


def without_faint_tilts(scene: Scene, points: np.ndarray, rows: np.ndarray) -> Scene:
    """Without the images that say least of where the beads (p, 3) are. Some particles `rows` show which those are."""
    images, tilts, series = scene.images, scene.views.tilts, scene.images.transfer.series
    assert tilts is not None and series is not None
    logarithms = series.actual @ _basis_by_shell(images.band)
    worth = scene.explained(points, rows) * np.arange(1, images.band.shells + 1) ** 2
    each = np.exp(2 * logarithms) @ (worth / np.exp(2 * logarithms).mean(0).clip(1e-30))
    order = np.argsort(-each, kind="stable")
    least = each[order[np.searchsorted(np.cumsum(each[order]), _INFORMATION_KEPT * each.sum())]]
    best = np.maximum.reduceat(each, np.flatnonzero(np.diff(tilts.owner, prepend=-1)))[tilts.owner]
    kept = images.team.agree(np.flatnonzero(each >= np.minimum(least, best)))
    fewer = replace(images, slot=images.slot[kept], transfer=images.transfer.of(kept), owner=tilts.owner[kept])
    return replace(scene, images=fewer, views=replace(scene.views, tilts=tilts.only(kept)))


def measure_fading(scene: Scene, tilts: Tilts, points: np.ndarray, rows: np.ndarray) -> Fading:
    """For the placed beads (p, 3), on some particles. Each shell has a grey scale of its own."""
    images, band, shapes = scene.images, scene.images.band, scene.at_rest(points)
    terms, by_shell = scene.on_device(band.terms), scene.on_device(np.eye(band.shells)[band.shell])

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        ctf = images.transfer.effective(batch, terms, scene.views.contrast[images.owners(batch)])
        model = torch.view_as_real(scene.project(shapes(batch), batch, band) * ctf)
        seen = torch.view_as_real(images.observed(batch, band))
        return [(first * second).sum(2) @ by_shell for first, second in ((model, seen), (model, model), (seen, seen))]

    chosen = images.of(rows)
    cross, power, observed = (
        each.astype(float) for each in images.for_each_image(work, chosen, scene.floats_each(band))
    )
    noise = observed.mean(0) / np.bincount(band.shell) / 2 + 1e-30
    size = np.sqrt(power / noise) + 1e-30
    target = cross / noise / size
    slopes = _causes(tilts)[chosen] @ _basis_by_shell(band)

    def misfit(numbers: np.ndarray) -> np.ndarray:
        model = size * np.exp((numbers @ slopes).clip(-20, 20))
        scale = np.sum(model * target, 0).clip(0) / np.sum(model**2, 0)
        return np.append(scale * model - target, numbers / _PLAUSIBLE)

    found = least_squares(misfit, np.zeros(3), x_scale=_PLAUSIBLE).x
    return images.team.agree(Fading(tuple(found.round(5).tolist())))
