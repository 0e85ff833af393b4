"""Between Scipion's sets of particles and the engine's records."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pwem.objects import Acquisition, CTFModel, ParticleFlex, SetOfParticlesFlex, Transform, Volume
from pyworkflow.object import Integer

from spectralchain.errors import InputError
from spectralchain.output.star_files import with_columns, write_tables
from spectralchain.output.tilt_files import SET, set_text
from spectralchain.readers.optics_groups import groups_in
from spectralchain.readers.particles import read_particles
from spectralchain.readers.relion import MAGNIFICATION, particle_table, read_relion, star_blocks
from spectralchain.readers.stacks import read_map_frame
from spectralchain.readers.star import Table, parse_star, read_star, star_text
from spectralchain.readers.tilt_rows import grouped
from spectralchain.records import CTF_PHASE_FLIPPED, CTF_PREMULTIPLIED, CTF_UNTOUCHED, Optics, Particles, Picks, taken
from spectralchain.settings import ParticleSettings
from spectralchain.store.files import write_text

log = logging.getLogger(__name__)
PROGRAM = "spectralchain"
ROW = "_spectralchainRow"  # on an output particle: its row in the run's files
SERIES, SERIES_ROW = "_spectralchainSeries", "_spectralchainSeriesRow"  # of a tilt series: its file, and which it is


@dataclass(frozen=True)
class ParticleTable:
    """A set, read in one pass. What it lacks is NaN, or 0 for poses."""

    particles: Particles
    ids: np.ndarray  # (n,)
    rows: np.ndarray  # (n,) the ROW attribute, or -1
    group_names: np.ndarray  # (n,) str: how tilt series are recognised
    picks: Sequence[Hashable]  # each particle's micrograph and coordinates, or None
    latents: list[np.ndarray]
    series: np.ndarray  # (n,) str: the SERIES attribute, or empty
    series_rows: np.ndarray  # (n,)

    def take(self, order: np.ndarray) -> ParticleTable:
        picks = [self.picks[row] for row in order]
        return replace(taken(self, order), particles=self.particles.take(order), picks=picks, latents=[])


def plain_file_name(name: str) -> str:
    return re.sub(r":mrcs?$", "", name)


def _optics_table(images: Any) -> Table | None:
    text = images.getAcquisition().opticsGroupInfo.get() if images.hasAcquisition() else None
    if not text or "_rlnOpticsGroup" not in text:
        return None
    return next(table for table in parse_star(text, Path("The set's optics table")) if "rlnOpticsGroup" in table)


def optics_groups(images: Any) -> dict[str, np.ndarray]:
    """The columns of the RELION optics table that a set carries, where Scipion has no attribute for them."""
    wanted = ("rlnOpticsGroup", "rlnCtfDataAreCtfPremultiplied", "rlnCtfDataArePhaseFlipped", *MAGNIFICATION)
    return {} if (table := _optics_table(images)) is None else table.read(wanted)


def _with_groups(optics: Optics, images: Any, numbers: np.ndarray) -> Optics:
    """With the aberrations of the set's optics table, for each particle's group number (n,)."""
    if (table := _optics_table(images)) is None or not table.rows:
        return optics
    groups, known = groups_in(table), optics_groups(images)["rlnOpticsGroup"]
    if np.isin(numbers, known).all():
        return replace(optics, group=np.argmax(numbers[:, None] == known, 1), groups=groups)
    if len({(each.beam_tilt, each.odd_zernike, each.even_zernike) for each in groups}) > 1:
        log.warning("The import lost each particle's optics group, so the groups' aberrations are not applied.")
        return optics
    return replace(optics, groups=groups[:1])


def _picks(places: Sequence[Any], filaments: np.ndarray) -> Picks | None:
    """From each particle's micrograph and position, if all have them."""
    if not all(places):
        return None
    names, micrograph = np.unique([name for name, _ in places], return_inverse=True)
    return Picks(names.tolist(), micrograph, np.array([place for _, place in places], float), filaments.astype(int))


def _numbers(item: Any, images: Any) -> list[float | None]:
    ctf = item.getCTF()
    scope = item.getAcquisition() if item.hasAcquisition() else images.getAcquisition()
    return [
        *(
            (ctf.getDefocusU(), ctf.getDefocusV(), ctf.getDefocusAngle(), ctf.getPhaseShift() or 0)
            if ctf
            else [None] * 4
        ),
        *((scope.getVoltage(), scope.getSphericalAberration(), scope.getAmplitudeContrast()) if scope else [None] * 3),
        *(
            item.getAttributeValue(name, default)
            for name, default in (("_rlnCtfBfactor", 0), ("_rlnCtfScalefactor", 1))
        ),
        *(item.getAttributeValue(name, 0) for name in ("_rlnRandomSubset", "_rlnOpticsGroup")),
        item.getClassId() or 0,
        item.getAttributeValue("_rlnHelicalTubeID", -1),
    ]


def _per_particle(groups: dict[str, np.ndarray], numbers: np.ndarray, name: str, default: float) -> np.ndarray:
    values = groups.get(name, np.array([default]))
    if len(values) > 1 and np.isin(numbers, groups["rlnOpticsGroup"]).all():
        return values[np.argmax(numbers[:, None] == groups["rlnOpticsGroup"], 1)]
    if name not in MAGNIFICATION and np.ptp(values):
        raise InputError(
            f"The optics groups differ in {name}, but the import lost each particle's group. "
            "Import one group at a time."
        )
    return np.full(len(numbers), values.mean())


def read_set(images: Any) -> ParticleTable:
    stacks: dict[str, int] = {}
    places, numbers, matrices, names, picks, latents, series = [], [], [], [], [], [], []
    posed = images.hasAlignmentProj()
    for item in images.iterItems():
        index, name = item.getLocation()
        stack = stacks.setdefault(plain_file_name(name), len(stacks))
        places.append((item.getObjId(), item.getAttributeValue(ROW, -1), stack, max(index, 1) - 1))
        numbers.append(_numbers(item, images))
        matrices.append(np.array(item.getTransform().getMatrix()) if posed else np.eye(4))
        names.append(str(item.getAttributeValue("_rlnGroupName", "")))
        series.append((item.getAttributeValue(SERIES, ""), item.getAttributeValue(SERIES_ROW, -1)))
        pick = item.getCoordinate()
        picks.append((pick.getMicName(), pick.getPosition()) if pick and pick.getMicName() else None)
        latents.append(item.getZFlex() if hasattr(item, "getZFlex") else np.zeros(0))
    ids, rows, stack_of, image = np.array(places).T
    u, v, angle, phase, voltage, cs, contrast, bfactor, scale, half, group, classes, tubes = np.array(numbers, float).T
    groups, pixel_size = optics_groups(images), images.getSamplingRate()
    flipped = images.isPhaseFlipped() or _per_particle(groups, group, "rlnCtfDataArePhaseFlipped", 0) != 0
    premultiplied = _per_particle(groups, group, "rlnCtfDataAreCtfPremultiplied", 0) != 0
    magnification = np.stack(
        [_per_particle(groups, group, name, one) for name, one in zip(MAGNIFICATION, (1, 0, 0, 1))], 1
    )
    optics = Optics(
        np.stack([u, v], 1), np.radians(angle), np.radians(phase), voltage, cs, contrast, bfactor, scale,
        magnification.reshape(-1, 2, 2).astype(float),
        np.where(premultiplied, CTF_PREMULTIPLIED, np.where(flipped, CTF_PHASE_FLIPPED, CTF_UNTOUCHED)),
    )  # fmt: skip
    # Scipion keeps the inverse of [rotation | -origin], with the origin in pixels.
    inverse = np.linalg.inv(matrices)
    particles = Particles(
        Path("the input set"), inverse[:, :3, :3], -inverse[:, :2, 3] * pixel_size, _with_groups(optics, images, group),
        np.full(len(ids), float(pixel_size)), np.full(len(ids), images.getXDim() or 0), list(stacks), stack_of, image,
        half=half.astype(int) - 1 if set(half) == {1, 2} else None,
        classes=classes.astype(int) if classes.all() else None, picks=_picks(picks, tubes),
    )  # fmt: skip
    return ParticleTable(particles, ids, rows, np.array(names), picks, latents, *map(np.array, zip(*series)))


def _write_series(table: ParticleTable, path: Path) -> None:
    """The particles' own rows, with the paths that were found, and their optimisation set beside them."""
    if len(set(table.series)) > 1 or np.any(np.diff(table.series_rows) <= 0):
        raise InputError("The particles were joined from several imports of tilt series. Join those in RELION instead.")
    particles = read_particles(Path(table.series[0]), ParticleSettings())
    tilts = particles.tilts
    if tilts is None or table.series_rows[-1] >= len(particles):
        raise InputError(f"{table.series[0]} has changed since it was imported. Import it again.")
    own = np.flatnonzero(np.isin(tilts.owner, table.series_rows))
    rows, first = np.unique(tilts.row[own], return_index=True)
    tables, stacks = read_star(tilts.source), np.array(particles.stacks)[tilts.stack[own[first]]]
    names = stacks if tilts.tomograms else np.char.add(np.char.mod("%06d@", tilts.image[own[first]] + 1), stacks)
    write_tables(path, tables, with_columns(particle_table(tables), rows, {"rlnImageName": names}), rows)
    if tilts.tomograms:
        write_text(path.with_name(path.stem + SET), set_text(Path(path.name), tilts.tomograms.absolute()))


def write_star(table: ParticleTable, path: Path) -> None:
    if any(table.series):
        return _write_series(table, path)
    blocks = star_blocks(table.particles)
    if table.group_names[0]:
        blocks["particles"]["rlnGroupName"] = table.group_names
    # A column that the set lacks is left out, so that the engine names it.
    known = {
        block: {
            name: values for name, values in columns.items() if values.dtype.kind != "f" or np.isfinite(values).all()
        }
        for block, columns in blocks.items()
    }
    write_text(path, star_text(known))
    if table.group_names[0] and grouped(read_relion(path), read_star(path)).tilts:
        raise InputError("These images are a tilt series. Give their STAR file to 'import tilt series' instead.")
    return None


def described_as(particles: Any, rows: Particles) -> Any:
    """An empty set, with the pixel size and the microscope of the first of the rows."""
    optics = rows.optics
    particles.setSamplingRate(float(rows.pixel_size[0]))
    particles.setAlignmentProj()
    particles.setHasCTF(True)
    scope = {"voltage": optics.voltage_kv[0], "sphericalAberration": optics.spherical_aberration_mm[0]}
    particles.setAcquisition(Acquisition(magnification=10_000, amplitudeContrast=optics.amplitude_contrast[0], **scope))
    return particles


def posed_as(particle: Any, rows: Particles, row: int, stack: str) -> Any:
    """An item, with the image, the CTF and the pose of one of the rows."""
    ctf = CTFModel()
    ctf.setStandardDefocus(*rows.optics.defocus[row], np.degrees(rows.optics.defocus_angle[row]))
    particle.setCTF(ctf)
    particle.setLocation(int(rows.image[row]) + 1, stack)
    particle.setTransform(transform_of(rows.rotations[row], rows.shifts[row], rows.pixel_size[row]))
    return particle


def transform_of(rotation: np.ndarray, shift: np.ndarray, pixel_size: float) -> Transform:
    inverse = np.eye(4)
    inverse[:3, :3], inverse[:2, 3] = rotation, -shift / pixel_size
    return Transform(np.linalg.inv(inverse))


def _keys(table: ParticleTable) -> Iterator[Sequence[Hashable]]:
    """Ways to recognise a particle. Ids are not among them: several plugins renumber their outputs."""
    particles = table.particles
    locations = [(particles.stacks[stack], image) for stack, image in zip(particles.stack, particles.image)]
    poses = np.column_stack([particles.rotations.reshape(-1, 9).round(3), particles.optics.defocus.round(-1)]).tolist()
    yield locations
    yield [tuple(pose) for pose in poses]
    yield table.picks


def matching_rows(wanted: ParticleTable, offered: ParticleTable) -> np.ndarray:
    """For each wanted particle, the row of the same particle among those offered."""
    most = 0
    for wanted_keys, offered_keys in zip(_keys(wanted), _keys(offered)):
        row_of = {key: row for row, key in enumerate(offered_keys) if key is not None}
        rows = np.array([row_of.get(key, -1) for key in wanted_keys])
        if len(row_of) == len(offered_keys) and len(set(wanted_keys)) == len(wanted_keys):
            if rows.min() >= 0:
                return rows
            most = max(most, int(np.sum(rows >= 0)))
    raise InputError(
        f"Only {most} of the {len(wanted.ids)} embedded particles can be recognised among the "
        f"{len(offered.ids)} of the "
        "other set, by image file, by pose and defocus, or by micrograph and coordinates. "
        "Give a set of the same particles, or leave the field empty."
    )


def flex_copy(
    protocol: Any,
    source: Any,
    row_of_id: dict[int, int],
    latents: np.ndarray,
    adjust: Callable[[Any, int], None] | None = None,
) -> SetOfParticlesFlex:
    """The chosen particles of a set with their ids, poses and CTFs, and the rows of `latents` (n, q)."""
    output = SetOfParticlesFlex.create(protocol.getPath(), progName=PROGRAM)
    output.copyInfo(source)
    output.setHasCTF(source.getFirstItem().hasCTF())
    output.setFlexInfo(type(output.getFlexInfo())(progName=PROGRAM))
    output.getFlexInfo().setAttr("runFolder", str(protocol.getRunFolder()))
    for item in source.iterItems():
        if (row := row_of_id.get(item.getObjId())) is not None:
            particle = ParticleFlex()
            particle.copyInfo(item)
            particle.setObjId(item.getObjId())
            particle.getFlexInfo().setProgName(PROGRAM)
            particle.setZFlex(latents[row].tolist())
            particle.setZRed(latents[row, :3].tolist())
            setattr(particle, ROW, Integer(row))
            if adjust:
                adjust(particle, row)
            output.append(particle)
    return output


def empty_like(protocol: Any, source: Any, suffix: str) -> SetOfParticlesFlex:
    output = SetOfParticlesFlex.create(protocol.getPath(), suffix=suffix)
    output.copyInfo(source)
    output.setHasCTF(True)
    return output


def volume_of(path: Path, kind: type = Volume) -> Any:
    volume, frame = kind(location=str(path)), read_map_frame(path)
    volume.setSamplingRate(frame.voxel_size)
    volume.setOrigin()
    volume.setShiftsInOrigin(*(frame.centre - frame.shape[0] // 2 * frame.voxel_size).tolist())
    return volume


def run_folder_of(particles: Any, stage: str) -> Path | None:
    """The run that made a set, or the set that it is a subset of, if that run holds the stage."""
    info = particles.getFlexInfo() if hasattr(particles, "getFlexInfo") else None
    folder = info.getAttributeValue("runFolder") if info is not None and info.getProgName() == PROGRAM else None
    return Path(folder) if folder and (Path(folder) / stage).is_dir() else None


def image_problems(images: Any) -> list[str]:
    """What keeps the engine from comparing a model with these images."""
    first, problems = images.getFirstItem(), []
    if not images.hasAlignmentProj():
        problems.append("The particles have no 3D poses. Use the output of a 3D refinement.")
    if not first.hasCTF():
        problems.append("The particles have no CTF. Use particles that were extracted with CTF estimates.")
    if not plain_file_name(first.getFileName()).lower().endswith((".mrc", ".mrcs")):
        problems.append(
            f"{first.getFileName()} is not an MRC stack. Convert the particles, for instance with RELION's preprocess."
        )
    return problems
