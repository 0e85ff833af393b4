"""The particles of a tilt series, written back in their own form, and shown where they lie in their tomograms."""

from __future__ import annotations

import csv
import io
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from spectralchain.output.chimerax import tomogram_files
from spectralchain.output.star_files import pose_columns, with_columns, write_tables
from spectralchain.output.wording import as_cell
from spectralchain.readers.optimisation_sets import ORIGINS, PARTICLES_FILE, TOMOGRAMS_FILE
from spectralchain.readers.relion import ANGLES, euler_from_rotations, particle_table
from spectralchain.readers.star import quoted, read_star, table_text
from spectralchain.readers.tilt_rows import GROUP
from spectralchain.records import Particles, Tilts
from spectralchain.store.files import write_text
from spectralchain.store.ownership import Writer

POSITIONS = "positions.csv"
SET = "_optimisation_set.star"


def _tilts(particles: Particles) -> Tilts:
    assert particles.tilts is not None
    return particles.tilts


def set_text(particle_file: Path, tomograms: Path) -> str:
    paths = " ".join(quoted(str(each)) for each in (particle_file, tomograms))
    return table_text("", [PARTICLES_FILE, TOMOGRAMS_FILE], [paths], is_loop=False)


def rows_of(particles: Particles, chosen: np.ndarray) -> np.ndarray:
    """The rows of the source file that some particles have, in the file's order."""
    tilts = _tilts(particles)
    return np.unique(tilts.row[np.isin(tilts.owner, chosen)])


def subsets_of(particles: Particles, subsets: dict[str, np.ndarray], folder: Path, source: Path) -> dict[str, Writer]:
    """A particle file for each, with its optimisation set if it needs one. `source` has the rows of the particles."""
    tilts, tables, files = _tilts(particles), read_star(source), {}
    table = particle_table(tables)
    for stem, chosen in subsets.items():
        rows = rows_of(particles, chosen)
        subset = replace(table, rows=[table.rows[row] for row in rows])
        files[f"{stem}.star"] = partial(write_tables, tables=tables, new=subset, rows=rows)
        if tilts.tomograms:
            # RELION starts any other path at a project's folder, wherever the set lies.
            text = set_text(folder.absolute() / f"{stem}.star", tilts.tomograms.absolute())
            files[stem + SET] = partial(write_text, text=text)
    return dict(files)


def as_written(particles: Particles) -> Particles:
    """With the rows that they have in the file of `write_poses`, where each copy has its own."""
    tilts = _tilts(particles)
    rows = tilts.owner if tilts.tomograms else np.arange(len(tilts.owner))
    return replace(particles, tilts=replace(tilts, row=rows if particles.copies > 1 else tilts.row))


def write_poses(path: Path, particles: Particles, rotations: np.ndarray, shifts: np.ndarray) -> None:
    """The source file, with new rotations (n, 3, 3) and with shifts (n, 3) in the frame that the tilts turn from."""
    tilts = _tilts(particles)
    tables, written = read_star(tilts.source), _tilts(as_written(particles)).row
    chosen = np.unique(written, return_index=True)[1]
    owner, back = tilts.owner[chosen], tilts.located.frames[tilts.owner[chosen]].swapaxes(1, 2)
    if tilts.tomograms:
        new = dict(zip(ANGLES, euler_from_rotations(back @ rotations[owner]).T))
        new.update(zip(ORIGINS, (tilts.located.origins[owner] + (back @ shifts[owner, :, None])[..., 0]).T))
    else:
        turns = tilts.turns[chosen]
        moved = tilts.shifts[chosen] + (turns @ shifts[owner, :, None])[:, :2, 0]
        new = pose_columns(tables, turns @ rotations[owner], moved, particles.pixel_size[owner], tilts.row[chosen])
    if particles.copies > 1:
        names = np.char.add(tilts.located.names[owner], np.char.mod("_%d", 1 + owner % particles.copies))
        new["rlnTomoParticleName" if tilts.tomograms else GROUP] = names
    write_tables(path, tables, with_columns(particle_table(tables), tilts.row[chosen], new), tilts.row[chosen])


def position_files(particles: Particles, states: np.ndarray) -> dict[str, Writer]:
    """A table of each particle's state (n,) and place, and what shows each tomogram's in ChimeraX."""
    located, picks, text = _tilts(particles).located, particles.picks, io.StringIO()
    names, tomogram = (picks.micrographs, picks.micrograph) if picks else ([""], np.zeros(len(states), int))
    is_placed = bool(np.isfinite(located.places).all())
    table = csv.writer(text, lineterminator="\n")
    table.writerow(["row", "particle", "state", "tomogram", "x", "y", "z", "script"])
    for row, (name, state, own, place) in enumerate(zip(located.names, states, tomogram, located.places)):
        where = [*(f"{each:.1f}" for each in place), f"tomograms/{own + 1:03d}.cxc"] if is_placed else [""] * 4
        table.writerow([row, as_cell(name), state, as_cell(names[own]), *where])
    files: dict[str, Writer] = {POSITIONS: partial(write_text, text=text.getvalue())}
    radius = float(particles.box[0] * particles.pixel_size[0]) / 4  # a particle fills about half of its box
    for own in np.unique(tomogram) if is_placed else ():
        shown = (tomogram == own) & (np.arange(len(states)) % particles.copies == 0)
        scripts = tomogram_files(f"{own + 1:03d}", located.places[shown], states[shown], int(states.max()), radius)
        files.update({f"tomograms/{name}": writer for name, writer in scripts.items()})
    return files
