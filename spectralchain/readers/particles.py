"""A particle file of either kind, completed by the user's settings and checked against its stacks."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from spectralchain.errors import InputError
from spectralchain.readers.cryosparc import COMPRESSED_MARK, named_by_group, read_cryosparc
from spectralchain.readers.limits import LARGEST_BOX, MOST_PARTICLES, fewest_for
from spectralchain.readers.locations import first_file, places_of
from spectralchain.readers.optics_groups import read_mtf
from spectralchain.readers.optimisation_sets import is_optimisation_set, read_extraction
from spectralchain.readers.relion import SUBTOMOGRAMS, is_tomography, particles_in
from spectralchain.readers.stacks import Stack, open_stack
from spectralchain.readers.star import read_star
from spectralchain.readers.text import read_bytes
from spectralchain.readers.tilt_images import as_the_images_are, with_stack_layout
from spectralchain.readers.tilt_rows import grouped
from spectralchain.records import Particles, Tilts, taken
from spectralchain.settings import ParticleSettings, flag
from spectralchain.symmetry import expanded, operators_of

_UNSIGNED = "The stacks hold bytes that are marked as signed, but run from 0 to 255. They are read so."
_ODD = ["The tilts have an odd box. Extract them in an even one."]


def is_cryosparc(path: Path) -> bool:
    return read_bytes(path, 6) in (b"\x93NUMPY", COMPRESSED_MARK) or path.suffix.lower() == ".cs"


def _checked(particles: Particles, settings: ParticleSettings) -> Particles:
    """For single images whose stacks have been found."""
    return _with_mtf(_with_settings(_with_boxes(particles, settings), settings), settings.data_dir)


def _led_by_first(particles: Particles, tilts: Tilts) -> Particles:
    first = np.searchsorted(tilts.owner, np.arange(len(particles)))
    optics = taken(tilts.optics, first)
    return replace(particles, tilts=tilts, optics=optics, stack=tilts.stack[first], image=tilts.image[first])


def _checked_series(particles: Particles, settings: ParticleSettings, depth: np.ndarray | None = None) -> Particles:
    """The same for a tilt series. `depth` (N,) is what has been added to each image's defocus."""
    images, tilts = _checked(particles.by_image(), settings), particles.tilts
    assert tilts is not None
    first = np.searchsorted(tilts.owner, np.arange(len(particles)))
    problems = images.problems + _ODD * bool(np.any(images.box % 2))
    particles = replace(
        _led_by_first(particles, replace(tilts, optics=images.optics)), pixel_size=images.pixel_size[first],
        box=images.box[first], problems=problems, notes=images.notes,
    )  # fmt: skip
    if not problems and not _value_problems(particles):
        particles = as_the_images_are(particles, depth)
    assert particles.tilts is not None
    # Warp leaves a tilt that was switched off blank. A particle keeps one image at least, and may then be junk.
    is_used = particles.tilts.optics.scale != 0
    is_used[first] |= np.bincount(tilts.owner, is_used) == 0
    return _led_by_first(particles, particles.tilts.only(np.flatnonzero(is_used)))


def _of_star(path: Path, settings: ParticleSettings) -> Particles:
    tables = read_star(path)
    if is_optimisation_set(tables) or is_tomography(tables):
        found = read_extraction(tables, settings.data_dir)
        if SUBTOMOGRAMS in found.particles.problems:
            return replace(found.particles, tilts=None)
        particles = with_stack_layout(_found_stacks(found.particles, settings.data_dir), found)
        return _checked_series(particles, settings, found.depth)
    particles = grouped(particles_in(tables, settings.pixel_size), tables)
    if SUBTOMOGRAMS in particles.problems:
        return particles
    return (_checked_series if particles.tilts else _checked)(_found_stacks(particles, settings.data_dir), settings)


def survey_particles(path: Path, settings: ParticleSettings) -> Particles:
    """Read the file and find its stacks. Whatever would stop a run is listed in `problems`."""
    path = named_by_group(path, "alignments")
    particles = (
        _checked(_found_stacks(read_cryosparc(path), settings.data_dir), settings)
        if is_cryosparc(path)
        else _of_star(path, settings)
    )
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
    files = {each.mtf_file: first_file(places_of(each.mtf_file, particles.path, data_dir)) for each in groups}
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
    if SUBTOMOGRAMS in particles.problems:
        return []
    optics, problems = particles.tilts.optics if particles.tilts else particles.optics, []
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
    if not fewest_for(particles) <= len(particles) <= MOST_PARTICLES:
        problems.append(
            f"There are {len(particles)} particles{' in this tilt series' * bool(particles.tilts)}. "
            f"Give at least {fewest_for(particles)} and at most {MOST_PARTICLES:,}."
        )
    return problems


def _found_stacks(particles: Particles, data_dir: str) -> Particles:
    """With the stored names replaced by the files that were found. Two spellings of one path become one stack."""
    found, problems, missing, namesakes = list(particles.stacks), [], [], []
    claimed: dict[Path, tuple[int, bool]] = {}
    first = np.arange(len(found))
    for index, name in enumerate(particles.stacks):
        places = places_of(name, particles.path, data_dir, particles.companions if particles.tilts else ())
        path = first_file(places)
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
    tilts = particles.tilts and replace(particles.tilts, stack=stack[particles.tilts.stack])
    return replace(
        particles, stacks=[found[index] for index in kept], stack=stack[particles.stack], tilts=tilts,
        problems=[*particles.problems, *problems[:3]], notes=[*particles.notes, *notes],
    )  # fmt: skip


def _with_boxes(particles: Particles, settings: ParticleSettings) -> Particles:
    """Those of the stacks."""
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
