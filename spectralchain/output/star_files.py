"""Writing a STAR file back with other rows or other poses, and all else as it was."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from spectralchain.readers.relion import (
    ANGLES,
    PIXEL_SHIFTS,
    SHIFTS,
    euler_from_rotations,
    is_body_table,
    particle_table,
    stated_pixel_size,
)
from spectralchain.readers.star import Table, split_row, table_text, words_of
from spectralchain.store.files import write_text


def write_tables(path: Path, tables: list[Table], new: Table, rows: np.ndarray) -> None:
    """With a new particle table, which has these rows of the old one. The bodies' tables follow suit."""
    old = particle_table(tables)
    bodies = {
        id(each): [each.rows[row] for row in rows]
        for each in tables
        if is_body_table(each) and len(each.rows) == len(old.rows)
    }
    tables = [
        new if each is old else replace(each, rows=bodies.get(id(each), each.rows)) for each in tables if each.columns
    ]
    write_text(path, "".join(table_text(table.name, table.columns, table.rows, table.is_loop) for table in tables))


def pose_columns(
    tables: list[Table], rotations: np.ndarray, shifts: np.ndarray, pixel_size: np.ndarray, rows: np.ndarray
) -> dict[str, np.ndarray]:
    """For some rows of the file, with the shifts in the unit that it has."""
    table, new = particle_table(tables), dict(zip(ANGLES, euler_from_rotations(rotations).T))
    in_angstroms = SHIFTS[0] in table or any(each is not table and "rlnOpticsGroup" in each for each in tables)
    if in_angstroms:
        new.update(zip(SHIFTS, shifts.T))
    if PIXEL_SHIFTS[0] in table or not in_angstroms:
        unit = stated_pixel_size(tables)[rows]
        new.update(zip(PIXEL_SHIFTS, shifts.T / np.where(unit > 0, unit, pixel_size)))
    return new


def with_columns(table: Table, rows: np.ndarray, new: dict[str, np.ndarray]) -> Table:
    """Some rows of a table, with these columns (rows,) replaced or added."""
    changed = replace(table, columns=table.columns + [name for name in new if name not in table], rows=[])
    places, added = [changed.place(name) or 0 for name in new], len(changed.columns) - len(table.columns)
    for row, cells in zip(rows, zip(*map(words_of, new.values()))):
        words = split_row(table.rows[row]) + [""] * added
        for place, cell in zip(places, cells):
            words[place] = cell
        changed.rows.append(" ".join(words))
    return changed
