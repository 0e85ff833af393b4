"""RELION particle files, versions 3.0 to 5."""

from __future__ import annotations

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from spectralchain.errors import InputError
from spectralchain.readers.optics_groups import TILT, group_columns, groups_in
from spectralchain.readers.star import Table, read_star
from spectralchain.records import (
    CTF_PHASE_FLIPPED,
    CTF_PREMULTIPLIED,
    CTF_UNTOUCHED,
    Optics,
    OpticsGroup,
    Particles,
    Picks,
)

ANGLES = ("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi")
SHIFTS = ("rlnOriginXAngst", "rlnOriginYAngst")
PIXEL_SHIFTS = ("rlnOriginX", "rlnOriginY")
MAGNIFICATION = ("rlnMagMat00", "rlnMagMat01", "rlnMagMat10", "rlnMagMat11")
SOURCE_FILE = "spectralchainFile"  # the column that names the file which a row came from
_DEFOCUS = ("rlnDefocusU", "rlnDefocusV", "rlnDefocusAngle")
_COORDINATES = ("rlnCoordinateX", "rlnCoordinateY")
_NUMBERS = (
    *ANGLES, *SHIFTS, *PIXEL_SHIFTS, *MAGNIFICATION, *_DEFOCUS, "rlnPhaseShift", "rlnVoltage",
    "rlnSphericalAberration", "rlnAmplitudeContrast", "rlnCtfBfactor", "rlnCtfScalefactor", "rlnImagePixelSize",
    "rlnDetectorPixelSize", "rlnMagnification", "rlnImageSize", "rlnImageDimensionality", "rlnOpticsGroup",
    "rlnRandomSubset", "rlnCtfDataArePhaseFlipped", "rlnCtfDataAreCtfPremultiplied", *TILT, *_COORDINATES,
    "rlnClassNumber", "rlnHelicalTubeID", "rlnCtfDataAreCtfCorrected",
)  # fmt: skip
_TOMOGRAPHY, _STACKED_TILTS = ("rlnTomoName", "rlnTomoParticleName"), "rlnTomoSubTomosAre2DStacks"
_EXTRACT = (
    "Extract 2D stacks, and give their optimisation set: in RELION 5 with 'Write output as 2D stacks', "
    "or with WarpTools ts_export_particles --2d."
)
SUBTOMOGRAMS = f"These are 3D subtomograms, or made from those, so their tilts are summed already. {_EXTRACT}"


def rotations_from_euler(degrees: np.ndarray) -> np.ndarray:
    """RELION's matrices (n, 3, 3) from (n, 3) rot, tilt and psi."""
    return Rotation.from_euler("ZYZ", degrees, degrees=True).as_matrix().transpose(0, 2, 1)


def euler_from_rotations(rotations: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # at a tilt of 0 or 180 the angles are not unique, but still right
        return Rotation.from_matrix(rotations.transpose(0, 2, 1)).as_euler("ZYZ", degrees=True)


def is_body_table(table: Table) -> bool:
    """A multi-body refinement adds one for each body, which RELION reads row by row with the particles."""
    return table.name.startswith("images_body_")


def is_tomography(tables: list[Table]) -> bool:
    """Whether the rows are particles in tomograms. A row for each tilt may name its tomogram too, but has a CTF."""
    if any("rlnImageName" in each and "rlnDefocusU" in each and "rlnGroupName" in each for each in tables):
        return False
    flags = (each.read([_STACKED_TILTS]).get(_STACKED_TILTS, np.zeros(1)) for each in tables if _STACKED_TILTS in each)
    return any(name in each for each in tables for name in _TOMOGRAPHY) or any(each.any() for each in flags)


def _named_data(tables: list[Table]) -> str:
    """The particle file that an optimiser's file names, if any."""
    column = "rlnExperimentalDataStarFile"
    return next((each.read([], [column])[column][0] for each in tables if column in each and each.rows), "")


def particle_table(tables: list[Table]) -> Table:
    path = tables[0].path
    found = [table for table in tables if "rlnImageName" in table and not is_body_table(table)]
    if not found and is_tomography(tables):
        raise InputError(f"{path}: describes tomograms, but no particles' images. {_EXTRACT}")
    if not found and (named := _named_data(tables)):
        raise InputError(f"{path}: only names the particles. Give the file that it names, {named}.")
    if not found:
        raise InputError(f"{path}: no table has the column rlnImageName. Give a particle file, such as run_data.star.")
    if len(found) > 1:
        raise InputError(f"{path}: holds {len(found)} tables of particles. Join them into one with RELION.")
    if not found[0].rows:
        raise InputError(f"{path}: the particle table has no rows. Export the particles again.")
    return found[0]


def read_relion(path: Path, fallback_pixel_size: float | None = None) -> Particles:
    """Read a STAR file. `fallback_pixel_size` scales shifts in pixels when the file has no pixel size."""
    return particles_in(read_star(path), fallback_pixel_size)


def particles_in(tables: list[Table], fallback_pixel_size: float | None = None, has_series: bool = False) -> Particles:
    """One for each row. With `has_series`, their CTFs are in another file."""
    table, path = particle_table(tables), tables[0].path
    own = table.read(_NUMBERS, ("rlnImageName", "rlnMicrographName", SOURCE_FILE))
    values = {**_optics_per_particle(tables, table, own), **own}
    count = len(table.rows)

    def column(name: str, default: float = np.nan) -> np.ndarray:
        return values[name] if name in values else np.full(count, default)

    def columns(names: tuple[str, ...], default: float = np.nan) -> np.ndarray:
        return np.stack([column(name, default) for name in names], 1)

    pixel_size = _pixel_size(values, count)
    shifts = columns(SHIFTS, 0)
    if SHIFTS[0] not in values and PIXEL_SHIFTS[0] in values:
        unit = np.where(np.isfinite(pixel_size) & (pixel_size > 0), pixel_size, fallback_pixel_size or np.nan)
        shifts = columns(PIXEL_SHIFTS, 0) * unit[:, None]
    has_poses = all(name in values for name in ANGLES)
    treatment = np.where(column("rlnCtfDataArePhaseFlipped", 0) != 0, CTF_PHASE_FLIPPED, CTF_UNTOUCHED)
    group, groups = _groups(tables, table, values)
    optics = Optics(
        defocus=columns(_DEFOCUS[:2]),
        defocus_angle=np.radians(column("rlnDefocusAngle", 0)),
        phase_shift=np.radians(column("rlnPhaseShift", 0)),
        voltage_kv=column("rlnVoltage"),
        spherical_aberration_mm=column("rlnSphericalAberration"),
        amplitude_contrast=column("rlnAmplitudeContrast"),
        bfactor=column("rlnCtfBfactor", 0),
        scale=column("rlnCtfScalefactor", 1),
        magnification=np.stack([column(name, one) for name, one in zip(MAGNIFICATION, (1.0, 0.0, 0.0, 1.0))], 1)
        .reshape(-1, 2, 2),
        treatment=np.where(column("rlnCtfDataAreCtfPremultiplied", 0) != 0, CTF_PREMULTIPLIED, treatment),
        group=group,
        groups=groups,
    )  # fmt: skip
    half = column("rlnRandomSubset", 0).astype(int) - 1
    return Particles(
        path,
        rotations_from_euler(columns(ANGLES)) if has_poses else np.full((count, 3, 3), np.nan),
        shifts,
        optics,
        pixel_size,
        column("rlnImageSize", 0).astype(int),
        *_locations(table, values["rlnImageName"]),
        half=half if set(np.unique(half)) == {0, 1} else None,
        problems=_problems(tables, values, has_series),
        files=tuple(dict.fromkeys(values.get(SOURCE_FILE, ()))),
        classes=values["rlnClassNumber"].astype(int) if "rlnClassNumber" in values else None,
        picks=_picks(values["rlnMicrographName"], columns(_COORDINATES), column("rlnHelicalTubeID", -1))
        if "rlnMicrographName" in values
        else None,
    )


def _picks(names: np.ndarray, places: np.ndarray, filaments: np.ndarray) -> Picks:
    known: dict[str, int] = {}
    micrograph = np.array([known.setdefault(name, len(known)) for name in names])
    return Picks(list(known), micrograph, places, filaments.astype(int))


def _groups(
    tables: list[Table], particles: Table, values: dict[str, np.ndarray]
) -> tuple[np.ndarray, tuple[OpticsGroup, ...]]:
    """Each particle's group (n,), and the groups. Up to version 3.0 each particle has a beam tilt of its own."""
    table, count = optics_table(tables, particles), len(particles.rows)
    groups = (OpticsGroup(),) if table is None else groups_in(table)
    tilts = np.column_stack([values.get(name, np.zeros(count)) for name in TILT])
    keys = np.column_stack([values.get("row", np.zeros(count)), tilts])
    distinct, group = np.unique(keys, return_inverse=True, axis=0) if np.ptp(keys, axis=0).any() else (keys[:1], None)
    found = tuple(replace(groups[int(row)], beam_tilt=tuple(tilt)) for row, *tilt in distinct.tolist())
    return np.zeros(count, int) if group is None else group.ravel(), found


def _pixel_size(values: dict[str, np.ndarray], count: int) -> np.ndarray:
    if "rlnImagePixelSize" in values:
        return values["rlnImagePixelSize"]
    if "rlnDetectorPixelSize" in values and "rlnMagnification" in values and values["rlnMagnification"].all():
        return values["rlnDetectorPixelSize"] * 1e4 / values["rlnMagnification"]
    return np.full(count, np.nan)


def stated_pixel_size(tables: list[Table]) -> np.ndarray:
    """(n,) as the file has it, which is the unit of its shifts in pixels; NaN if it has none."""
    table = particle_table(tables)
    own = table.read(_NUMBERS)
    return _pixel_size({**_optics_per_particle(tables, table, own), **own}, len(table.rows))


def _pick_columns(picks: Picks) -> dict[str, np.ndarray]:
    return {
        "rlnMicrographName": np.array(picks.micrographs)[picks.micrograph],
        **(dict(zip(_COORDINATES, picks.place.T)) if np.isfinite(picks.place).all() else {}),
        **({"rlnHelicalTubeID": picks.filament} if picks.filament.min() >= 0 else {}),
    }


def star_blocks(particles: Particles) -> dict[str, dict[str, np.ndarray]]:
    """The optics and particle tables of a RELION 3.1 file that says the same as the record."""
    optics = particles.optics
    shared = {
        "rlnImagePixelSize": particles.pixel_size,
        "rlnImageSize": particles.box,
        "rlnImageDimensionality": np.full(len(particles), 2),
        "rlnVoltage": optics.voltage_kv,
        "rlnSphericalAberration": optics.spherical_aberration_mm,
        "rlnAmplitudeContrast": optics.amplitude_contrast,
        "rlnCtfDataArePhaseFlipped": (optics.treatment == CTF_PHASE_FLIPPED).astype(int),
        "rlnCtfDataAreCtfPremultiplied": (optics.treatment == CTF_PREMULTIPLIED).astype(int),
    }
    if np.any(optics.magnification != np.eye(2)):
        shared.update(zip(MAGNIFICATION, optics.magnification.reshape(-1, 4).T))
    _, first, group = np.unique(np.column_stack([optics.group_numbers, *shared.values()]), True, True, axis=0)
    # RELION takes a file named .mrc for a volume unless it is told otherwise.
    stacks = [name if name.endswith(".mrcs") else f"{name}:mrcs" for name in particles.stacks]
    own = {
        "rlnImageName": np.array(
            [f"{image + 1:06d}@{stacks[stack]}" for image, stack in zip(particles.image, particles.stack)]
        ),
        "rlnOpticsGroup": group.ravel() + 1,
        **dict(zip(ANGLES, euler_from_rotations(particles.rotations).T)),
        **dict(zip(SHIFTS, particles.shifts.T)),
        **dict(zip(_DEFOCUS, [*optics.defocus.T, np.degrees(optics.defocus_angle)])),
        "rlnPhaseShift": np.degrees(optics.phase_shift),
        "rlnCtfBfactor": optics.bfactor,
        "rlnCtfScalefactor": optics.scale,
        **({} if particles.half is None else {"rlnRandomSubset": particles.half + 1}),
        **({} if particles.classes is None else {"rlnClassNumber": particles.classes}),
        **({} if particles.picks is None else _pick_columns(particles.picks)),
    }
    names = group_columns([optics.groups[number] for number in optics.group_numbers[first]])
    return {"optics": {**names, **{name: column[first] for name, column in shared.items()}}, "particles": own}


def optics_table(tables: list[Table], particles: Table) -> Table | None:
    return next((each for each in tables if each is not particles and "rlnOpticsGroup" in each and each.rows), None)


def _optics_per_particle(tables: list[Table], particles: Table, own: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The optics table's columns for each particle, and the "row" that they come from."""
    if (table := optics_table(tables, particles)) is None:
        return {}
    optics = table.read(_NUMBERS)
    numbers = optics["rlnOpticsGroup"]
    if len(set(numbers)) < len(numbers):
        raise InputError(f"{table.path}: two optics groups have the same rlnOpticsGroup. Renumber them.")
    if "rlnOpticsGroup" not in own and len(numbers) > 1:
        raise InputError(
            f"{table.path}: has {len(numbers)} optics groups, but the particles have no rlnOpticsGroup. "
            "Add that column."
        )
    wanted = own.get("rlnOpticsGroup", np.full(len(particles.rows), numbers[0]))
    for row in np.flatnonzero(~np.isin(wanted, numbers))[:1]:
        raise InputError(
            f"{table.path}, line {particles.lines[row]}: optics group {wanted[row]:g} is not in data_optics. Add it."
        )
    order = np.argsort(numbers)
    rows = order[np.searchsorted(numbers[order], wanted)]
    return {"row": rows, **{name: column[rows] for name, column in optics.items()}}


def _locations(table: Table, names: np.ndarray) -> tuple[list[str], np.ndarray, np.ndarray]:
    stacks: dict[str, int] = {}
    stack, image = np.empty(len(names), int), np.empty(len(names), int)
    for row, name in enumerate(names):
        index, at, file = name.partition("@")
        if not at:  # a file of one image
            index, file = "1", name
        if not index.isdecimal() or len(index) > 30 or not 0 < int(index) < 2**31 or not file:
            raise InputError(
                f"{table.path}, line {table.lines[row]}: rlnImageName is {name!r}. "
                "Write it as number@stack, counting from 1."
            )
        stack[row], image[row] = stacks.setdefault(file.lstrip(">"), len(stacks)), int(index) - 1
    return list(stacks), stack, image


def _are_volumes(tables: list[Table], values: dict[str, np.ndarray], has_series: bool) -> bool:
    # A 3D CTF has no defocus beside it. That of a micrograph, under the same label, does.
    has_3d_ctf = any("rlnCtfImage" in table for table in tables) and "rlnDefocusU" not in values
    flags = [each.read([_STACKED_TILTS])[_STACKED_TILTS] for each in tables if _STACKED_TILTS in each and each.rows]
    # Stacks from --real_subtomo are projections of a tomogram.
    is_other = has_series and (not np.all(flags) or np.any(values.get("rlnCtfDataAreCtfCorrected", 0)))
    return bool(np.any(values.get("rlnImageDimensionality", 2) == 3) or has_3d_ctf or is_other)


def _problems(tables: list[Table], values: dict[str, np.ndarray], has_series: bool) -> list[str]:
    if _are_volumes(tables, values, has_series):
        return [SUBTOMOGRAMS]
    problems = []
    if missing := [name for name in ANGLES if name not in values]:
        problems.append(f"There are no 3D poses ({', '.join(missing)} missing). Give a 3D refinement's run_data.star.")
    elif len(values[ANGLES[0]]) > 20 and not values[ANGLES[0]].any() and not values[ANGLES[1]].any():
        problems.append(
            "There are no 3D poses (rlnAngleRot and rlnAngleTilt are all 0, as after 2D classification). "
            "Give a 3D refinement's run_data.star."
        )
    if has_series:
        return problems
    if missing := [name for name in _DEFOCUS[:2] if name not in values]:
        problems.append(f"There is no CTF ({', '.join(missing)} missing). Give particles with CTF estimates.")
    elif "rlnDefocusAngle" not in values and np.any(values["rlnDefocusU"] != values["rlnDefocusV"]):
        problems.append("The defocus is astigmatic but rlnDefocusAngle is missing. Add that column.")
    for first, second in (SHIFTS, PIXEL_SHIFTS):
        if (first in values) != (second in values):
            problems.append(f"Only one of {first} and {second} is present. Add the other.")
    return problems
