"""Tilt series as RELION 5 and WarpTools extract them: a row and a stack for each particle, and a tomograms file."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from spectralchain.errors import InputError
from spectralchain.readers.locations import first_file, places_of
from spectralchain.readers.relion import SUBTOMOGRAMS, particle_table, particles_in, rotations_from_euler
from spectralchain.readers.star import Table, read_star
from spectralchain.readers.tomograms import PER_TILT, Tomogram, lists_in, read_tomograms
from spectralchain.records import Located, Particles, Picks, Tilts, taken

PARTICLES_FILE, TOMOGRAMS_FILE = "rlnTomoParticlesFile", "rlnTomoTomogramsFile"
ORIGINS = ("rlnOriginXAngst", "rlnOriginYAngst", "rlnOriginZAngst")
_BOX_ANGLES = ("rlnTomoSubtomogramRot", "rlnTomoSubtomogramTilt", "rlnTomoSubtomogramPsi")
CENTRED = tuple(f"rlnCenteredCoordinate{axis}Angst" for axis in "XYZ")
_CORNERED = tuple(f"rlnCoordinate{axis}" for axis in "XYZ")
FLAGS = "rlnTomoVisibleFrames"


@dataclass(frozen=True)
class Extraction:
    """Particles whose stacks have not been looked at, with what that takes. The arrays are of their N images."""

    particles: Particles
    tilt: np.ndarray  # (N,) the row of its series, from 0
    tilts_in_series: np.ndarray  # (N,)
    depth: np.ndarray  # (N,) Å, which has been added to the defocus


def is_optimisation_set(tables: list[Table]) -> bool:
    return any(TOMOGRAMS_FILE in each for each in tables)


def _named(tables: list[Table], column: str, data_dir: str) -> Path:
    path, names = (
        tables[0].path,
        [each.read([], [column])[column][0] for each in tables if column in each and each.rows],
    )
    if not names or not names[0]:
        raise InputError(f"{path}: names no {column}. Give the optimisation set of a refinement or an extraction.")
    if found := first_file(places_of(names[0], path, data_dir)):
        return found
    raise InputError(
        f"{path}: its {column}, {names[0]}, is missing. "
        "Give the folder that the stored paths start from with --data-dir."
    )


def _tomograms_beside(path: Path, data_dir: str) -> Path | None:
    """For a particle file that was given without its set: that of a set beside it which names it, or its namesake."""
    for other in sorted(path.parent.glob("*optimisation_set.star")):
        with suppress(InputError):
            tables = read_star(other)
            if _named(tables, PARTICLES_FILE, data_dir).samefile(path):
                return _named(tables, TOMOGRAMS_FILE, data_dir)
    stems = [path.stem + "_", path.stem[: -len("data")] * path.stem.endswith("_data")]
    return first_file([path.with_name(f"{stem}tomograms.star") for stem in stems if stem or path.stem == "particles"])


def _columns(values: dict[str, np.ndarray], names: tuple[str, ...], count: int, usual: float) -> np.ndarray:
    return np.column_stack([values.get(name, np.full(count, usual)) for name in names])


def _absent(name: str, path: Path | None) -> Tomogram:
    problem = f"The tomogram {name} is not listed in {path}. Give the tomograms file that the particles came from."
    if path is None:
        problem = "These particles are a tilt series, whose geometry is in another file. Give their optimisation set."
    return Tomogram(None, np.zeros((0, 3, 3)), {}, np.full(3, np.nan), np.nan, problem)


def _flags(table: Table, values: dict[str, np.ndarray], series: list[Tomogram], index: np.ndarray) -> list[np.ndarray]:
    """Each particle's (t,) for the tilts of its series, which is `series[index]`."""
    if FLAGS not in values:
        return [np.ones(max(1, len(series[each].turns)), bool) for each in index]
    flags = [each != 0 for each in lists_in(table, FLAGS, values[FLAGS])]
    for row, (own, tomogram) in enumerate(zip(flags, (series[each] for each in index))):
        if tomogram.file and len(own) != len(tomogram.turns):
            raise InputError(
                f"{table.path}, line {table.lines[row]}: {FLAGS} has {len(own)} flags, but {tomogram.file} has "
                f"{len(tomogram.turns)} tilts for {values['rlnTomoName'][row]}. Give the tomograms of the extraction."
            )
        if not own.any():
            raise InputError(f"{table.path}, line {table.lines[row]}: no tilt is flagged. Remove that particle.")
    return flags


def _per_image(series: list[Tomogram], index: np.ndarray, tilt: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The turns (N, 3, 3) and the columns (N,) of these tilts of these series. They are NaN where one is missing."""
    starts = np.cumsum([0, *(len(each.turns) for each in series)])
    rows = np.where(np.diff(starts)[index] > 0, starts[index] + tilt, -1)
    turns = np.concatenate([*(each.turns for each in series), np.full((1, 3, 3), np.nan)])
    read = [each.columns for each in series if each.file]
    columns = {name: np.hstack([*(each[name] for each in read), usual]) for name, usual in PER_TILT.items()}
    return turns[rows], {name: values[rows] for name, values in columns.items()}


def _problems(base: Particles, series: list[Tomogram], depth: np.ndarray, defocus: np.ndarray) -> list[str]:
    missing = list(dict.fromkeys(each.problem for each in series if each.problem))
    if len(missing) > 1:
        missing = [f"{missing[0]} The same goes for {len(missing) - 1} more tomograms."]
    if missing or SUBTOMOGRAMS in base.problems:
        return [SUBTOMOGRAMS] if SUBTOMOGRAMS in base.problems else [*base.problems, *missing]
    lacks = {
        "The tilt series have no rlnDefocusU and rlnDefocusV. Estimate their CTFs first.": defocus,
        "The particles' depths are not known. That takes their three coordinates, and rlnTomoHand and the tomograms' "
        "sizes. Give the files as the extraction wrote them.": depth,
    }
    return [*base.problems, *[sentence for sentence, values in lacks.items() if np.isnan(values).any()][:1]]


def read_extraction(tables: list[Table], data_dir: str) -> Extraction:
    """From the tables of an optimisation set, or of its particle file."""
    path = tables[0].path
    if is_optimisation_set(tables):
        tomograms: Path | None = _named(tables, TOMOGRAMS_FILE, data_dir)
        tables = read_star(_named(tables, PARTICLES_FILE, data_dir))
    else:
        tomograms = _tomograms_beside(path, data_dir)
    table, base = particle_table(tables), particles_in(tables, has_series=True)
    values = table.read([*_BOX_ANGLES, *ORIGINS, *CENTRED, *_CORNERED], ["rlnTomoName", "rlnTomoParticleName", FLAGS])
    if "rlnTomoName" not in values:
        raise InputError(f"{table.path}: has no column rlnTomoName, which names each particle's tomogram. Add it.")
    count, (names, index) = len(base), np.unique(values["rlnTomoName"].astype(str), return_inverse=True)
    anchors = [table.path, *filter(None, [tomograms])]
    listed = {}
    if tomograms and SUBTOMOGRAMS not in base.problems:
        listed = read_tomograms(
            tomograms, list(names), lambda name: first_file(places_of(name, path, data_dir, anchors))
        )
    series = [listed.get(name) or _absent(name, tomograms) for name in names]
    flags = _flags(table, values, series, index)
    counts = np.array([each.sum() for each in flags])
    owner, tilt = np.repeat(np.arange(count), counts), np.concatenate([np.flatnonzero(each) for each in flags])
    turns, stated = _per_image(series, index[owner], tilt)

    frames = rotations_from_euler(_columns(values, _BOX_ANGLES, count, 0))
    origins, half_size = _columns(values, ORIGINS, count, 0), np.array([each.size for each in series])[index] / 2
    # RELION's extraction always writes centred coordinates. Warp counts the particles' pixels from the corner.
    is_warp = CENTRED[0] not in values
    cornered = _columns(values, _CORNERED, count, np.nan) * base.pixel_size[:, None] - half_size
    moved = (frames @ origins[..., None])[..., 0]
    places = (cornered if is_warp else _columns(values, CENTRED, count, np.nan)) - moved
    slope = stated["rlnTomoHand"] * stated["rlnTomoDefocusSlope"] * (-1 if is_warp else 1)
    depth = slope * np.einsum("ni,ni->n", turns[:, 2], places[owner])

    own, dose, per_dose = (
        taken(base.optics, owner),
        stated["rlnMicrographPreExposure"],
        stated["rlnCtfBfactorPerElectronDose"],
    )
    scope = {
        field: np.where(np.isnan(stated[column]), getattr(own, field), stated[column])
        for field, column in (
            ("voltage_kv", "rlnVoltage"),
            ("spherical_aberration_mm", "rlnSphericalAberration"),
            ("amplitude_contrast", "rlnAmplitudeContrast"),
        )
    }
    nominal = np.column_stack([stated["rlnDefocusU"], stated["rlnDefocusV"]])
    optics = replace(
        own, **scope, defocus=nominal + depth[:, None], defocus_angle=np.radians(stated["rlnDefocusAngle"]),
        phase_shift=np.radians(stated["rlnPhaseShift"]), scale=stated["rlnCtfScalefactor"],
        bfactor=stated["rlnCtfBfactor"] + dose * per_dose.clip(0),
        # The extraction has undone the odd aberrations.
        groups=tuple(replace(each, beam_tilt=(0.0, 0.0), odd_zernike=()) for each in own.groups),
    )  # fmt: skip
    labels = values.get("rlnTomoParticleName", np.arange(count)).astype(str)
    tilts = Tilts(
        source=table.path, tomograms=tomograms, located=Located(labels, frames, origins, places + half_size),
        owner=owner, row=owner, turns=turns, shifts=(turns @ moved[owner, :, None])[:, :2, 0], optics=optics,
        stack=base.stack[owner], image=np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner], dose=dose,
        weighted_dose=dose * (per_dose <= 0),
    )  # fmt: skip
    files = [*anchors, *(each.file for each in series if each.file)]
    particles = replace(
        base, path=path, rotations=frames @ base.rotations, shifts=np.zeros((count, 2)), tilts=tilts,
        companions=[each for each in dict.fromkeys(files) if each != path],
        problems=_problems(base, series, depth, nominal),
        picks=Picks(names.tolist(), index, np.full((count, 2), np.nan), np.full(count, -1)),
    )  # fmt: skip
    return Extraction(particles, tilt, np.array([len(each) for each in flags])[owner], depth)
