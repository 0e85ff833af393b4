"""A particle file of either kind, completed by the user's settings and checked against its stacks."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from spectralchain.errors import InputError
from spectralchain.readers.cryosparc import COMPRESSED_MARK, read_cryosparc
from spectralchain.readers.relion import read_relion
from spectralchain.readers.stacks import open_stack
from spectralchain.readers.text import read_bytes
from spectralchain.records import Particles
from spectralchain.settings import ParticleSettings, flag
from spectralchain.symmetry import expanded, operators_of

FEWEST_PARTICLES, MOST_PARTICLES, LARGEST_BOX = 50, 20_000_000, 4096


def is_cryosparc(path: Path) -> bool:
    return read_bytes(path, 6) in (b"\x93NUMPY", COMPRESSED_MARK) or path.suffix.lower() == ".cs"


def survey_particles(path: Path, settings: ParticleSettings) -> Particles:
    """Read the file and find its stacks. Whatever would stop a run is listed in `problems`."""
    particles = read_cryosparc(path) if is_cryosparc(path) else read_relion(path, settings.pixel_size)
    particles = _with_settings(_with_stacks(particles, settings), settings)
    if len(particles) * len(operators_of(settings.symmetry)) > MOST_PARTICLES >= len(particles):
        raise InputError(f"{path}: {settings.symmetry} would make over {MOST_PARTICLES:,} rows. Give fewer particles.")
    return expanded(replace(particles, problems=[*particles.problems, *_value_problems(particles)]), settings.symmetry)


def read_particles(path: Path, settings: ParticleSettings, need_images: bool = True) -> Particles:
    particles = survey_particles(path, settings)
    if particles.problems and need_images:
        raise InputError(f"{path}: " + "\n".join(particles.problems))
    return particles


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


def _with_stacks(particles: Particles, settings: ParticleSettings) -> Particles:
    """Replace stored names by the files found, and take the box from those."""
    found, problems, missing = list(particles.stacks), [], []
    boxes, highest = np.zeros(len(found), int), np.zeros(len(found), int)
    np.maximum.at(highest, particles.stack, particles.image)
    claimed: dict[Path, str] = {}
    for index, name in enumerate(particles.stacks):
        if not name and particles.problems:  # the reader has said why
            continue
        places = _places(name, particles.path, settings.data_dir)
        path = next((place for place in places if place.is_file()), None)
        if path is None:
            missing.append(f"{name!r} was looked for at: {', '.join(map(str, places))}")
            continue
        found[index] = str(path)
        try:
            names = {Path(claimed.setdefault(path, name)), Path(name)}
            if len(names) > 1 and not all(str(path).endswith(str(each)) for each in names):
                raise InputError(f"Both {claimed[path]!r} and {name!r} lead to {path}. Keep the stacks' folders apart.")
            boxes[index] = _checked_box(path, int(highest[index]))
        except InputError as error:
            problems.append(str(error))
    if missing:
        problems.insert(0, (
            f"{len(missing)} of {len(found)} image stacks are missing. {missing[0]}. "
            "Give the folder that the stored paths start from with --data-dir."
        ))  # fmt: skip
    box = np.where(boxes[particles.stack] > 0, boxes[particles.stack], particles.box)
    pixel_size, notes = particles.pixel_size, list(particles.notes)
    resized = (particles.box > 0) & (box != particles.box)
    if resized.any() and settings.pixel_size is None:
        pixel_size = np.where(resized, pixel_size * particles.box / np.maximum(box, 1), pixel_size)
        row = int(np.argmax(resized))
        notes.append(
            f"The file describes {particles.box[row]}-pixel images at {particles.pixel_size[row]:g} Å, but the stack "
            f"has {box[row]} pixels. They are taken as downsampled, at {pixel_size[row]:g} Å per pixel. "
            f"If they were cropped instead, give --pixel-size {particles.pixel_size[row]:g}."
        )
    problems = [*particles.problems, *problems[:3]]
    return replace(particles, stacks=found, box=box, pixel_size=pixel_size, problems=problems, notes=notes)


def _checked_box(path: Path, highest_image: int) -> int:
    count, rows, columns = open_stack(path).shape
    if highest_image >= count:
        raise InputError(
            f"The particles ask for image {highest_image + 1} of {path}, which holds {count}. Give the matching stack."
        )
    if rows != columns or rows % 2:
        raise InputError(
            f"{path} has images of {columns} x {rows} pixels. An odd or oblong box has no agreed centre. "
            "Extract the particles again in an even, square box."
        )
    if not 16 <= rows <= LARGEST_BOX:
        raise InputError(f"{path} has a box of {rows} pixels. Extract the particles in one of 16 to {LARGEST_BOX}.")
    return rows
