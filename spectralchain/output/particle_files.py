"""Particle files that go back to RELION and cryoSPARC, and the table of what the fit found for each particle."""

from __future__ import annotations

import re
from dataclasses import replace
from datetime import datetime, timezone
from functools import partial
from pathlib import Path

import numpy as np

from spectralchain.output.star_files import pose_columns, with_columns, write_tables
from spectralchain.readers.cryosparc import joined_fields
from spectralchain.readers.particles import is_cryosparc, read_as_stated
from spectralchain.readers.relion import (
    particle_table,
    star_blocks,
)
from spectralchain.readers.star import read_star, star_text
from spectralchain.records import Particles
from spectralchain.settings import ParticleSettings
from spectralchain.store.files import replacing, write_text
from spectralchain.store.ownership import Writer
from spectralchain.store.results import PARTICLE_TABLE, FitResult


def _group_text(name: str, fields: dict[str, np.ndarray], count: int, source: Path) -> str:
    """The .csg file by which cryoSPARC imports a .cs file as a result group."""
    created = datetime.fromtimestamp(int(source.stat().st_mtime), timezone.utc).replace(tzinfo=None)
    lines = [
        f"created: {created}",
        "group:",
        "  description: A state from spectralchain.",
        "  name: particles",
        f"  title: {name}",
        "  type: particle",
        "results:",
    ]
    for result in dict.fromkeys(field.partition("/")[0] for field in fields if re.match(r"\w+/", field)):
        kind = re.sub(r"^alignments_class_\d+$", "alignments3D", re.sub(r"_mode_\d+$", "", result))
        lines += [
            f"  {result}:",
            f"    metafile: '>{name}.cs'",
            f"    num_items: {count}",
            f"    type: particle.{kind}",
        ]
    return "\n".join([*lines, "version: v4.0.0", ""])


def _write_cs(fields: dict[str, np.ndarray], rows: np.ndarray, path: Path) -> None:
    subset = np.empty(len(rows), [(name, column.dtype, column.shape[1:]) for name, column in fields.items()])
    for name, column in fields.items():
        subset[name] = column[rows]
    with replacing(path) as draft, draft.open("wb") as stream:
        np.save(stream, subset)


def subset_files(source: Path, subsets: dict[str, np.ndarray], settings: ParticleSettings) -> dict[str, Writer]:
    """Rows of a particle file, with all their columns, in its own format. The keys are names without a suffix.

    cryoSPARC imports no bare .cs file, so each also gets its .csg, and a STAR file.
    """
    files: dict[str, Writer] = {}
    if is_cryosparc(source):
        fields, particles = joined_fields(source, everything=True)[0], read_as_stated(source, settings)
        for stem, rows in subsets.items():
            files[f"{stem}.cs"] = partial(_write_cs, fields, rows)
            files[f"{stem}.csg"] = partial(write_text, text=_group_text(stem, fields, len(rows), source))
            if not particles.problems:
                files[f"{stem}.star"] = partial(write_text, text=star_text(star_blocks(particles.take(rows))))
        return files
    tables = read_star(source)
    table = particle_table(tables)
    for stem, rows in subsets.items():
        subset = replace(table, rows=[table.rows[row] for row in rows])
        files[f"{stem}.star"] = partial(write_tables, tables=tables, new=subset, rows=rows)
    return files


def write_refined_poses(
    path: Path, particles: Particles, rotations: np.ndarray, shifts: np.ndarray, settings: ParticleSettings
) -> None:
    """A STAR file of all the rows with new poses. One that came from a STAR file keeps every other column."""
    if is_cryosparc(particles.path):
        stated = read_as_stated(particles.path, settings)
        particles = particles if stated.problems else stated.take(np.arange(len(stated)).repeat(particles.copies))
        write_text(path, star_text(star_blocks(replace(particles, rotations=rotations, shifts=shifts))))
        return
    tables = read_star(particles.path)
    table = particle_table(tables)
    rows = np.arange(len(table.rows)).repeat(particles.copies)
    new = pose_columns(tables, rotations, shifts, particles.pixel_size, rows)
    write_tables(path, tables, with_columns(table, rows, new), rows)


def write_particle_table(
    folder: Path, result: FitResult, half: np.ndarray, contrast: np.ndarray, typical: np.ndarray, occupancy: np.ndarray
) -> None:
    excluded = np.isnan(result.values[:, 0])
    status = np.select([excluded, result.junk, ~typical], ["excluded", "junk", "outlier"], "good")
    along = result.places[:, 0] if result.places.size else np.zeros(len(half))
    numbers = np.column_stack([contrast, along, occupancy]).tolist()
    columns = zip(status.tolist(), (half + 1).tolist(), result.held_out.tolist(), numbers)
    rows = (f"{row},{a},{b},{c:d}{''.join(f',{x:.3f}' for x in d)}\n" for row, (a, b, c, d) in enumerate(columns))
    parts = "".join(f",occupancy_{number + 1}" for number in range(occupancy.shape[1]))
    write_text(folder / PARTICLE_TABLE, f"row,status,half,held_out,contrast,main_motion{parts}\n" + "".join(rows))
