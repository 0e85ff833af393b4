"""All checks of the model, the poses and the CTF that precede the fit, and which cause to name when several fail."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spectralchain.chain.beads import Beads
from spectralchain.imaging.ctf import Transfer
from spectralchain.imaging.scene import Scene
from spectralchain.placement.docking import Placement, place
from spectralchain.placement.size import LEAST_NATS, Size, fine_part, measure_size
from spectralchain.placement.transfer import Rival, best_rival
from spectralchain.records import CTF_PHASE_FLIPPED, CTF_UNTOUCHED
from spectralchain.settings import ImageSettings

_CTF_IMAGES = 2000
# A pixel size that is 5% off must be caught. On right ones, the ruler is off by up to 1.6% beyond its noise.
_WRONG_SIZE, _RULER_BIAS = 0.035, 0.016
_RULER_ERRORS = 4.0  # standard errors, as weak detail is also the most biased
_OUTLINE_ERROR = 0.04  # half a step of the docking's search
_WORTH_MOVING = 8.0  # nats; six free numbers gain more from noise one time in a hundred
_USABLE_CTF = 0.6  # share of the information on positions that is kept; a defocus 10% off keeps about 0.7


@dataclass(frozen=True)
class Checked:
    scene: Scene  # with the images' true sign and treatment
    placement: Placement
    fault: str  # why the fit should not go on, or empty
    warning: str
    found_flipped: bool  # although nothing marked the images


def _with_transfer(scene: Scene, transfer: Transfer) -> Scene:
    return replace(scene, images=replace(scene.images, transfer=transfer))


def _wrong_size(size: Size, rival: Rival | None) -> tuple[float, str] | None:
    """How many times too large the pixel size is, and the evidence."""
    if rival and rival.factor and 0.2 < rival.factor < 5:
        # A pixel size that is f times too large also makes the defocus look f² times too small.
        factor = rival.factor**0.5
        if abs(factor - 1) > _WRONG_SIZE and np.isinf(size.error) and 0.5 < rival.factor < 2:
            return factor, "Unless the defocus values or the voltage are wrong, the CTF says"
        is_nearer = np.isfinite(size.error) and abs(size.factor - factor) < abs(size.factor - 1) + _RULER_BIAS
        if abs(factor - 1) > _WRONG_SIZE and is_nearer:
            return factor, "Both the CTF and the model's fine detail say"
    if abs(size.factor - 1) > max(_WRONG_SIZE, _RULER_BIAS + _RULER_ERRORS * size.error):
        return size.factor, "The model's fine detail says"
    return None


def _ctf_sentence(rival: Rival) -> str:
    remedy = "Check the defocus values and --voltage, or estimate the CTF again."
    if rival.phase_shift is not None:
        remedy = "With a phase plate, rlnPhaseShift must be there, in degrees. Estimate the CTF with its phase shift."
    if rival.treatment is not None:
        remedy = f"Give --phase-flipped {'yes' if rival.treatment == CTF_PHASE_FLIPPED else 'no'}."
    return f"The CTF does not match the images. {rival.cause}. {remedy}"


@dataclass(frozen=True)
class _Attempt:
    """The model placed under one assumption about the CTF and its size."""

    scene: Scene
    placement: Placement
    beads: Beads
    rival: Rival | None

    @property
    def at_best_defocus(self) -> Scene:
        if self.rival is None or self.rival.factor is None:
            return self.scene
        return _with_transfer(self.scene, self.scene.images.transfer.defocused(self.rival.factor))


def _attempt(scene: Scene, beads: Beads, rows: np.ndarray, half: np.ndarray, sign: int) -> _Attempt:
    team, given = scene.images.team, beads.positions
    placement = team.agree(place(scene.images, scene.views, rows, half, given, beads.weights, sign))
    scene = replace(scene, views=replace(scene.views, contrast=scene.views.contrast * placement.sign))
    placed, some = (
        given @ placement.rotation.T + placement.shift,
        rows[:: -(-len(rows) // scene.images.few(_CTF_IMAGES))],
    )
    # A model stays where the user put it unless the images clearly prefer the docked place. Density that the model
    # lacks pulls on the docking, so a move that clearly loses fine detail is refused too.
    nats = np.array([scene.explained(points, some) for points in (given, placed)])
    gain, fine_gain = team.agree((np.diff(nats.sum(1))[0], np.diff(fine_part(nats, scene.images.band))[0]))
    is_lost = bool(placement.fault) and placement.factor == 1
    if np.linalg.norm(given.mean(0)) < scene.images.band.length / 4 and (
        gain < _WORTH_MOVING or fine_gain < -LEAST_NATS or is_lost
    ):
        placement, placed = replace(placement, rotation=np.eye(3), shift=np.zeros(3), was_turned=False), given
    return _Attempt(scene, placement, replace(beads, positions=placed), team.agree(best_rival(scene, placed, some)))


def check(
    scene: Scene,
    beads: Beads,
    segment: np.ndarray,
    rows: np.ndarray,
    half: np.ndarray,
    pixel_size: float,
    settings: ImageSettings,
) -> Checked:
    """Place the beads among the images `rows`. `segment` (m,) is that of each residue."""
    team, sign = scene.images.team, {"auto": 0, "bright": 1, "dark": -1}[settings.contrast]
    if settings.phase_flipped != "auto":
        treatment = CTF_PHASE_FLIPPED if settings.phase_flipped == "yes" else CTF_UNTOUCHED
        scene = _with_transfer(scene, scene.images.transfer.treated(treatment))
    tried = _attempt(scene, beads, rows, half, sign)
    flipped = settings.phase_flipped == "auto" and getattr(tried.rival, "treatment", None) == CTF_PHASE_FLIPPED
    if flipped:
        scene = _with_transfer(scene, scene.images.transfer.treated(CTF_PHASE_FLIPPED))
        tried = _attempt(scene, beads, rows, half, sign)
    placement, rival = tried.placement, tried.rival
    ctf = _ctf_sentence(rival) if rival else ""
    serious = rival is not None and (rival.kept < _USABLE_CTF or not 0.7 < (rival.factor or 0) < 1.4)
    if rival and rival.phase_shift is not None:  # which spoils every ruler
        return Checked(tried.scene, placement, ctf, "", flipped)

    def ruled(each: _Attempt) -> Size:
        return team.agree(measure_size(each.at_best_defocus, each.placement.target, each.beads, segment, rows))

    if placement.fault and placement.factor == 1:
        # A wrong CTF spoils the reconstruction, and then passes for any other fault.
        is_ctf = serious and not _attempt(tried.at_best_defocus, beads, rows, half, 1).placement.fault
        fault = placement.fault + (" Check --contrast too." if sign else "") + (f" {ctf}" if serious else "")
        return Checked(tried.scene, placement, ctf if is_ctf else fault, "", flipped)
    size = ruled(tried)
    wrong = _wrong_size(size, rival)
    if placement.fault:
        # A model that lacks much of the particle also matches better when enlarged, but not in its fine detail.
        resized = _attempt(scene, replace(beads, positions=beads.positions * placement.factor), rows, half, sign)
        if (other := ruled(resized)).nats >= size.nats:
            total = replace(other, factor=other.factor * placement.factor, error=min(other.error, _OUTLINE_ERROR))
            wrong = _wrong_size(total, resized.rival) or (placement.factor, "The model's outline says")
    if wrong:
        fault = (
            f"{wrong[1]} that the pixel size is not {pixel_size:.4g} Å but about {pixel_size / wrong[0]:.3g} Å, "
            f"which is about {1 / wrong[0]:.2f} times that. Give it with --pixel-size."
        )
        return Checked(tried.scene, placement, fault, "", flipped)
    return Checked(tried.scene, placement, ctf if serious else "", "" if serious else ctf, flipped)
