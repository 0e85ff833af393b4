"""Making one data set of groups that differ in contrast, frame, scale, sharpness or noise."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from spectralchain.embedding.reduction import sample_rows
from spectralchain.groups import Division
from spectralchain.imaging.scene import Scene
from spectralchain.placement.levels import levels_of
from spectralchain.placement.register import Frame, frames_of
from spectralchain.placement.signs import opposite_stacks
from spectralchain.records import Particles

_IMAGES, _MOST_EACH, _FEWEST_EACH = 4000, 1000, 30  # in all, and of one group; fewer would settle nothing
_NAMED = 3


@dataclass(frozen=True)
class Merged:
    """A scene whose n particles have been made alike."""

    scene: Scene
    gain: np.ndarray  # (n,) of the signal in the stored image; negative in a stack of opposite contrast
    blur: np.ndarray  # (n,) Å², a B-factor of that signal
    scale: np.ndarray  # (n,) how many times larger than the others an image shows the molecule
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    fading: tuple[float, ...] = ()  # of a tilt series


def _some(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)


def _with_contrast(scene: Scene, factors: np.ndarray) -> Scene:
    return replace(scene, views=replace(scene.views, contrast=scene.views.contrast * factors))


def with_one_sign(scene: Scene, particles: Particles, rows: np.ndarray, measure: bool) -> Merged:
    opposite = opposite_stacks(scene, particles.stack, rows) if measure else np.zeros(0, int)
    signs = np.where(np.isin(particles.stack, opposite), -1.0, 1.0)
    names = _some([particles.stacks[each] for each in opposite])
    warnings = (f"The contrast in {names} is the opposite of the other stacks'. It is used with its own sign.",)
    return Merged(_with_contrast(scene, signs), signs, 0 * signs, np.ones(len(signs)), (), warnings * bool(names))


def _samples(division: Division, rows: np.ndarray) -> list[np.ndarray]:
    """Some rows of each group, or none of one that is too small to measure."""
    rng, size = np.random.default_rng(0), int(np.clip(_IMAGES // len(division.names), _FEWEST_EACH, _MOST_EACH))
    order = rows[np.argsort(division.group[rows], kind="stable")]
    members = np.split(order, np.cumsum(np.bincount(division.group[rows], minlength=len(division.names)))[:-1])
    return [sample_rows(each, size, rng) if len(each) >= _FEWEST_EACH else each[:0] for each in members]


def _frame_sentence(division: Division, frames: dict[int, Frame], middle: np.ndarray) -> str:
    def told(number: int, frame: Frame) -> str:
        turn, move = (
            np.degrees(Rotation.from_matrix(frame.rotation).magnitude()),
            np.linalg.norm(frame(middle) - middle),
        )
        size = f", at {frame.scale:.3f} times the size" * (frame.scale != 1)
        return f"{division.names[number]} by {turn:.1f}° and {move:.1f} Å{size}"

    is_scaled = any(frame.scale != 1 for frame in frames.values())
    return (
        f"The {division.kind} are out of register: {_some([told(*each) for each in frames.items()])}. "
        f"They have been brought to {division.names[np.bincount(division.group).argmax()]}."
        + " A difference in size is taken for an error of the pixel size, so calibrate that."
        * is_scaled
    )


def in_register(merged: Merged, points: np.ndarray, division: Division, rows: np.ndarray) -> Merged:
    """For the placed beads (p, 3). The same object, if nothing changes."""
    frames = frames_of(merged.scene, points, division, _samples(division, rows))
    if not frames:
        return merged
    views, scale = merged.scene.views, merged.scale.copy()
    for number, frame in frames.items():
        views = frame.applied_to(views, np.flatnonzero(division.group == number))
        scale[division.group == number] *= frame.scale
    warnings = (*merged.warnings, _frame_sentence(division, frames, points.mean(0)))
    return replace(merged, scene=replace(merged.scene, views=views), scale=scale, warnings=warnings)


def levelled(merged: Merged, points: np.ndarray, division: Division, rows: np.ndarray) -> Merged:
    """With each group's own strength of signal, and one noise for all. The images are filtered in place."""
    levels = levels_of(merged.scene, points, _samples(division, rows)) if division.is_acquired else {}
    if not levels:
        return merged
    table = np.tile([1.0, 0.0, 1.0, 0.0], (len(division.names), 1))
    for number, (signal, noise) in levels.items():
        table[number] = signal.factor, signal.blur, noise.factor, noise.blur
    (gain, blur, noise_gain, noise_blur), images = table[division.group].T, merged.scene.images
    images.filter(1 / noise_gain, -noise_blur)
    scene = replace(
        merged.scene,
        images=replace(
            images, transfer=images.transfer.blurred((blur - noise_blur)[images.owners(np.arange(len(images.slot)))])
        ),
    )
    note = (
        f"The {division.kind} differ in signal or noise, which is allowed for in "
        f"{_some([division.names[each] for each in levels])}."
    )
    return replace(
        merged, scene=_with_contrast(scene, gain / noise_gain), gain=merged.gain * gain, blur=merged.blur + blur,
        notes=(*merged.notes, note),
    )  # fmt: skip
