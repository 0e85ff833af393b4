"""What the stacks of a tilt series say that its files leave open: which tilts they hold, and what was done to them.

Noise that was multiplied by a CTF has that CTF's zeros. That shows whether it was, and with which sign of the depth.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from spectralchain.errors import InputError
from spectralchain.readers.optimisation_sets import Extraction
from spectralchain.readers.stacks import open_stack
from spectralchain.records import CTF_PREMULTIPLIED, Optics, Particles, Tilts, dose_rate, taken

_JUDGES = 120  # images; each alone is right nine times in ten
_SURE = 4.0  # standard errors
_LEAKED = {False: 0.01, True: 0.15}  # of the power at a zero: by rounding alone, and through a mask
_FAINTEST = 0.05  # of a dose weight, below which rounding hides the zeros


def with_stack_layout(particles: Particles, found: Extraction) -> Particles:
    """For particles whose stacks have been found. WarpTools used to store every tilt, flagged or not."""
    tilts, depths = particles.tilts, np.zeros(len(particles.stacks), int)
    assert tilts is not None
    try:
        depths[:] = [open_stack(Path(name)).shape[0] if name else 0 for name in particles.stacks]
    except InputError:  # the check of the stacks says why
        return particles
    held, flagged = depths[tilts.stack], np.bincount(tilts.owner)[tilts.owner]
    wrong = np.flatnonzero((held > 0) & (held != flagged) & (held != found.tilts_in_series))
    if len(wrong):
        at, others = wrong[0], len(np.unique(tilts.stack[wrong])) - 1
        problem = (
            f"{particles.stacks[tilts.stack[at]]} holds {held[at]} images, which fits neither the {flagged[at]} that "
            f"rlnTomoVisibleFrames flags nor the {found.tilts_in_series[at]} tilts of its series"
            f"{f', and so for {others} more stacks' * bool(others)}. Give the stacks and files of one extraction."
        )
        image = np.minimum(tilts.image, (held - 1).clip(0))
        return replace(particles, tilts=replace(tilts, image=image), problems=[*particles.problems, problem])
    return replace(particles, tilts=replace(tilts, image=np.where(held > flagged, found.tilt, tilts.image)))


def _pixels(particles: Particles, tilts: Tilts, images: np.ndarray) -> np.ndarray:
    stacks = [open_stack(Path(particles.stacks[each])) for each in tilts.stack[images]]
    return np.nan_to_num(np.concatenate([stack.read(tilts.image[[each]]) for stack, each in zip(stacks, images)]))


def _is_masked(pixels: np.ndarray) -> bool:
    """RELION sets all outside the inscribed circle to zero."""
    corners = pixels[:, [0, 1, 0, -1, -2, -1], [0, 0, 1, -1, -1, -2]]
    return bool(np.all(np.ptp(corners, axis=1) <= 1e-4 * pixels.std((1, 2))))


def _squared_ctf(optics: Optics, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(images, f) at frequencies (f,) in 1/Å, without an envelope."""
    square, wavelength = x**2 + y**2, optics.wavelength[:, None]
    lean = np.cos(2 * (np.arctan2(y, x) - optics.defocus_angle[:, None]))
    defocus = optics.defocus.mean(1, keepdims=True) - np.diff(optics.defocus) / 2 * lean
    spherical = 1e7 * optics.spherical_aberration_mm[:, None] * wavelength**2 * square / 2
    offset = optics.phase_shift + np.arcsin(optics.amplitude_contrast)
    return np.sin(np.pi * wavelength * square * (defocus - spherical) + offset[:, None]) ** 2


def _misfit(power: np.ndarray, expected: np.ndarray, shell: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """(images,) nats, for powers (images, f) at any level in each image and in each shell (f,)."""
    ratio = power / expected * counted
    for _ in range(3):
        ratio /= (ratio.sum(1, keepdims=True) / counted.sum(1, keepdims=True).clip(1)).clip(1e-30)
        ratio /= (np.bincount(shell, ratio.sum(0)) / np.bincount(shell, counted.sum(0)).clip(1))[shell].clip(1e-30)
    return np.sum((ratio - np.log(ratio + 1e-9)) * counted, 1)


def _is_surely_less(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.sum(second - first) > _SURE * np.linalg.norm(second - first - np.mean(second - first)) + 1)


def as_the_images_are(particles: Particles, depth: np.ndarray | None) -> Particles:
    """For particles with no problems. `depth` (N,) is what has been added to each image's defocus, if that is known."""
    tilts, depth = particles.tilts, np.zeros(len(particles.by_image())) if depth is None else depth
    assert tilts is not None
    box, pixel_size = int(particles.box[0]), float(particles.pixel_size[0])
    alike = (particles.box == box) & (particles.pixel_size == pixel_size)
    usable = np.flatnonzero(alike[tilts.owner] & (tilts.optics.scale != 0) & (tilts.dose <= np.median(tilts.dose)))
    usable = usable[np.abs(depth[usable]) >= np.median(np.abs(depth[usable]))] if len(usable) else np.arange(1)
    judges = usable[:: -(-len(usable) // _JUDGES)]
    pixels, optics = _pixels(particles, tilts, judges), taken(tilts.optics, judges)
    tilts, leaked = replace(tilts, is_masked=_is_masked(pixels)), _LEAKED[_is_masked(pixels)]
    x, y = (each.ravel() for each in np.meshgrid(np.fft.rfftfreq(box, pixel_size), np.fft.fftfreq(box, pixel_size)))
    power, square = np.abs(np.fft.rfft2(pixels)).reshape(len(pixels), -1) ** 2, x**2 + y**2
    weight = np.exp(-tilts.weighted_dose[judges, None] * dose_rate(square) - optics.bfactor[:, None] * square / 4)
    shell = np.rint(np.sqrt(square) * box * pixel_size).astype(int)
    counted = (weight > _FAINTEST) & (shell > box // 8) & (x > 0) & (power > 0)  # the particle outshines coarser noise

    def misfit(change: np.ndarray) -> np.ndarray:
        ctf = _squared_ctf(replace(optics, defocus=optics.defocus + change[:, None]), x, y)
        return _misfit(power, (weight**2 * (ctf + leaked)).clip(1e-9), shell, counted)

    stated, notes = misfit(0 * depth[judges]), list(particles.notes)
    if CTF_PREMULTIPLIED not in optics.treatment:
        if _is_surely_less(stated, _misfit(power, np.ones_like(power), shell, counted)):
            notes.append("The images are premultiplied by their CTFs, although nothing marks them.")
            tilts = replace(tilts, optics=replace(tilts.optics, treatment=np.full(len(depth), CTF_PREMULTIPLIED)))
    elif _is_surely_less(misfit(-2 * depth[judges]), stated):
        notes.append("The depth changes the defocus with the other sign than the files say, as the images show.")
        tilts = replace(tilts, optics=replace(tilts.optics, defocus=tilts.optics.defocus - 2 * depth[:, None]))
    return replace(particles, tilts=tilts, notes=notes)
