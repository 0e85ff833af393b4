"""A particle file of either kind, completed by the user's settings and checked against its stacks."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from spectralchain.errors import InputError
from spectralchain.readers.cryosparc import COMPRESSED_MARK, named_by_group, read_cryosparc
from spectralchain.readers.limits import FEWEST_PARTICLES, LARGEST_BOX, MOST_PARTICLES
from spectralchain.readers.optics_groups import read_mtf
from spectralchain.readers.relion import read_relion
from spectralchain.readers.stacks import Stack, open_stack
from spectralchain.readers.text import read_bytes
from spectralchain.records import Particles
from spectralchain.settings import ParticleSettings, flag
from spectralchain.symmetry import expanded, operators_of

_UNSIGNED = "The stacks hold bytes that are marked as signed, but run from 0 to 255. They are read so."


def is_cryosparc(path: Path) -> bool:
    return read_bytes(path, 6) in (b"\x93NUMPY", COMPRESSED_MARK) or path.suffix.lower() == ".cs"


def survey_particles(path: Path, settings: ParticleSettings) -> Particles:
    """Read the file and find its stacks. Whatever would stop a run is listed in `problems`."""
    path = named_by_group(path, "alignments")
    particles = read_cryosparc(path) if is_cryosparc(path) else read_relion(path, settings.pixel_size)
    particles = _with_mtf(_with_settings(_with_stacks(particles, settings), settings), settings.data_dir)
    if len(particles) * len(operators_of(settings.symmetry)) > MOST_PARTICLES >= len(particles):
        raise InputError(f"{path}: {settings.symmetry} would make over {MOST_PARTICLES:,} rows. Give fewer particles.")
    return expanded(replace(particles, problems=[*particles.problems, *_value_problems(particles)]), settings.symmetry)


def read_particles(path: Path, settings: ParticleSettings, need_images: bool = True) -> Particles:
    particles = survey_particles(path, settings)
    if particles.problems and need_images:
        raise InputError(f"{path}: " + "\n".join(particles.problems))
    return particles


def read_as_stated(path: Path, settings: ParticleSettings) -> Particles:
    """A cryoSPARC file with the images that it names, although the fit may have read a downsampled copy of those."""
    stated, settings = read_cryosparc(path), replace(settings, symmetry="")
    for tried in (settings, replace(settings, data_dir="", pixel_size=None)):
        found = survey_particles(path, tried)
        if all(found.stacks) and np.all((found.box == stated.box) | (stated.box == 0)):
            return found
    stated = _with_settings(stated, replace(settings, pixel_size=None))
    return replace(stated, problems=[*stated.problems, *_value_problems(stated)])


def _with_mtf(particles: Particles, data_dir: str) -> Particles:
    """As in RELION, the curves only matter where they differ between the groups."""
    groups = particles.optics.groups
    if len({(each.mtf_file, each.micrograph_pixel) for each in groups}) < 2 or not groups[0].mtf_file:
        return particles
    files = {each.mtf_file: _first_file(_places(each.mtf_file, particles.path, data_dir)) for each in groups}
    for each in groups:
        if files[each.mtf_file] is None or not each.micrograph_pixel:
            lack = "has no rlnMicrographOriginalPixelSize" if files[each.mtf_file] else "has no MTF file that was found"
            return replace(particles, notes=[*particles.notes, f"The group {each.name} {lack}, so no MTF is applied."])
    groups = tuple(
        replace(each, mtf=read_mtf(Path(str(files[each.mtf_file])), each.micrograph_pixel)) for each in groups
    )
    return replace(particles, optics=replace(particles.optics, groups=groups))


def _with_settings(particles: Particles, settings: ParticleSettings) -> Particles:
    notes = list(particles.notes)

    def chosen(name: str, values: np.ndarray) -> np.ndarray:
        given = getattr(settings, name)
        if given is None:
            return values
        if np.isfinite(values).all() and not np.allclose(values, given):
            notes.append(f"{flag(name)} {given:g} replaces the file's {values[0]:g}.")
        return np.full(len(values), float(given))

    optics = replace(
        particles.optics,
        voltage_kv=chosen("voltage", particles.optics.voltage_kv),
        spherical_aberration_mm=chosen("spherical_aberration", particles.optics.spherical_aberration_mm),
        amplitude_contrast=chosen("amplitude_contrast", particles.optics.amplitude_contrast),
    )
    return replace(particles, optics=optics, pixel_size=chosen("pixel_size", particles.pixel_size), notes=notes)


def _value_problems(particles: Particles) -> list[str]:
    optics, problems = particles.optics, []
    for name, values, least, most, unit in (
        ("pixel_size", particles.pixel_size, 0.05, 100, " Å"),
        ("voltage", optics.voltage_kv, 20, 3000, " kV"),
        ("spherical_aberration", optics.spherical_aberration_mm, -1, 20, " mm"),
        ("amplitude_contrast", optics.amplitude_contrast, 0, 1, ""),
    ):
        for value in values[~((values >= least) & (values <= most))][:1]:
            state = "missing" if np.isnan(value) else f"{value:g}{unit}, which is not plausible"
            problems.append(f"The {name.replace('_', ' ')} is {state}. Give it with {flag(name)}.")
    if not particles.problems and not problems:
        numbers = (particles.rotations, particles.shifts, optics.defocus, optics.defocus_angle, optics.phase_shift)
        if not all(np.isfinite(values).all() for values in (*numbers, optics.bfactor)):
            problems.append("Some poses or CTF values are NaN. Remove those particles.")
        elif 0 < np.abs(optics.defocus).max() < 20:
            problems.append("The defocus values seem to be in micrometres. Write them in Å.")
    if not FEWEST_PARTICLES <= len(particles) <= MOST_PARTICLES:
        problems.append(
            f"There are {len(particles)} particles. Give at least {FEWEST_PARTICLES} and at most {MOST_PARTICLES:,}."
        )
    return problems


def _places(name: str, file: Path, data_dir: str) -> list[Path]:
    """Where a stack may be, most likely first. A bare file name is tried last, as it may match another job's."""
    stored = Path(re.sub(r":mrcs?$", "", name))
    folders = [file.absolute().parent, *file.resolve().parents[:4], Path.cwd()]
    places = [Path(data_dir, stored), Path(data_dir, stored.name)] if data_dir else []
    places += [*(folder / stored for folder in folders), folders[0] / stored.name]
    return list(dict.fromkeys(place.absolute() for place in places))


def _first_file(places: list[Path]) -> Path | None:
    return next((place for place in places if os.path.isfile(place)), None)  # noqa: PTH113 (a name may be too long)


def _found_stacks(particles: Particles, data_dir: str) -> Particles:
    """With the stored names replaced by the files that were found. Two spellings of one path become one stack."""
    found, problems, missing, namesakes = list(particles.stacks), [], [], []
    claimed: dict[Path, tuple[int, bool]] = {}
    first = np.arange(len(found))
    for index, name in enumerate(particles.stacks):
        places = _places(name, particles.path, data_dir)
        path = _first_file(places)
        if path is None:
            if name or not particles.problems:  # or the reader has said why
                missing.append(f"{name!r} was looked for at: {', '.join(map(str, places))}")
            found[index] = ""
            continue
        stored = Path(re.sub(r":mrcs?$", "", name))
        found[index], is_namesake = str(path), path.parts[-len(stored.parts) :] != stored.parts
        namesakes += [f"{name!r} was not found, so {path} is used, which has its name"] * is_namesake
        first[index], was_namesake = claimed.setdefault(path.resolve(), (index, is_namesake))
        other = particles.stacks[first[index]]
        if (is_namesake or was_namesake) and os.path.normpath(other) != os.path.normpath(name):
            problems.append(f"Both {other!r} and {name!r} lead to {path}. Keep the stacks' folders apart.")
    if missing:
        problems.insert(0, (
            f"{len(missing)} of {len(found)} image stacks are missing. {missing[0]}. "
            "Give the folder that the stored paths start from with --data-dir."
        ))  # fmt: skip
    notes = (
        [f"{namesakes[0]}{f', and so for {len(namesakes) - 1} more stacks' * (len(namesakes) > 1)}."]
        if namesakes
        else []
    )
    kept, stack = np.unique(first, return_inverse=True)
    return replace(
        particles, stacks=[found[index] for index in kept], stack=stack[particles.stack],
        problems=[*particles.problems, *problems[:3]], notes=[*particles.notes, *notes],
    )  # fmt: skip


def _with_stacks(particles: Particles, settings: ParticleSettings) -> Particles:
    """Find the stacks, and take the box from those."""
    particles = _found_stacks(particles, settings.data_dir)
    problems, notes = [], list(particles.notes)
    boxes, highest = np.zeros((2, len(particles.stacks)), int)
    np.maximum.at(highest, particles.stack, particles.image)
    for index, name in enumerate(particles.stacks):
        try:
            if name:
                stack = _checked_stack(Path(name), int(highest[index]))
                boxes[index] = stack.shape[1]
                notes += [_UNSIGNED] * (stack.dtype == np.uint8 and _UNSIGNED not in notes)
        except InputError as error:
            problems.append(str(error))
    box, pixel_size = np.where(boxes[particles.stack] > 0, boxes[particles.stack], particles.box), particles.pixel_size
    resized = (particles.box > 0) & (box != particles.box)
    if resized.any() and settings.pixel_size is None:
        pixel_size = np.where(resized, pixel_size * particles.box / np.maximum(box, 1), pixel_size)
        row = int(np.argmax(resized * box / np.maximum(particles.box, 1)))
        stated = (
            f"The file describes {particles.box[row]}-pixel images at {particles.pixel_size[row]:g} Å, "
            f"but the stack has {box[row]} pixels."
        )
        if box[row] > particles.box[row]:
            pixel_size = particles.pixel_size
            problems.append(f"{stated} Downsampling cannot have done that. Give the stack's own --pixel-size.")
        else:
            notes.append(
                f"{stated} They are taken as downsampled, at {pixel_size[row]:g} Å per pixel. "
                f"If they were cropped instead, give --pixel-size {particles.pixel_size[row]:g}."
            )
    return replace(
        particles, box=box, pixel_size=pixel_size, problems=[*particles.problems, *problems[:3]], notes=notes
    )


def _checked_stack(path: Path, highest_image: int) -> Stack:
    stack = open_stack(path)
    count, rows, columns = stack.shape
    if highest_image >= count:
        raise InputError(
            f"The particles ask for image {highest_image + 1} of {path}, which holds {count}. Give the matching stack."
        )
    if rows != columns:
        raise InputError(f"{path} has images of {columns} x {rows} pixels. Extract the particles in a square box.")
    if not 16 <= rows <= LARGEST_BOX:
        raise InputError(f"{path} has a box of {rows} pixels. Extract the particles in one of 16 to {LARGEST_BOX}.")
    return stack
