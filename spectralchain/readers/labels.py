"""A label for each particle, from a file of its own or from a column of the particle file."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from spectralchain.errors import InputError
from spectralchain.readers.arrays import load_binary
from spectralchain.readers.cryosparc import joined_fields
from spectralchain.readers.particles import is_cryosparc
from spectralchain.readers.relion import optics_table, particle_table
from spectralchain.readers.star import read_star
from spectralchain.readers.text import read_text

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "<na>"}
_REMEDY = "Give one label for each particle, in the order of the particle file."


def _tidied(cells: Iterable[object]) -> np.ndarray:
    """(n,) str, with "" for no label. 1, 1.0 and 1,0 are one label."""
    texts = ((cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip() for cell in cells)
    texts = (unicodedata.normalize("NFC", text) for text in texts)  # macOS writes accents as marks of their own
    return np.array(["" if text.lower() in _MISSING else re.sub(r"^(-?\d+)[.,]0+$", r"\1", text) for text in texts])


def _rows(lines: list[str]) -> list[list[str]]:
    """Labels may hold blanks and commas, so a mark separates only if it gives every line as many cells."""
    for mark in "\t;|,":
        rows = list(csv.reader(lines, delimiter=mark, skipinitialspace=True))
        is_decimal = mark == "," and all(re.fullmatch(r"-?\d+,0+", line) for line in lines[1:]) and len(lines) > 1
        if len({len(row) for row in rows}) == 1 and len(rows[0]) > 1 and not is_decimal:
            return rows
    numbered = [line.split(None, 1) for line in lines]
    are_distinct = len({row[0] for row in numbered}) == len(lines) > 2
    if are_distinct and all(len(row) == 2 and row[0].isdecimal() for row in numbered[1:]):
        return [[row[0], row[-1].strip('"')] for row in numbered]
    return [[line[1:-1].replace('""', '"') if re.fullmatch(r'".*"', line) else line] for line in lines]


def _order_of(column: np.ndarray) -> np.ndarray | None:
    """The order that sorts a column which numbers the particles, from 0 or from 1."""
    if not all(cell.isdecimal() and len(cell) < 10 for cell in column.tolist()):
        return None
    numbers = column.astype(int)
    is_index = numbers.min() < 2 and np.array_equal(np.sort(numbers) - numbers.min(), np.arange(len(numbers)))
    return np.argsort(numbers) if is_index else None


def _is_header(rows: list[list[str]]) -> bool:
    """Whether the first row names a column: it has a word that is no other row's label, or is pandas' default."""
    names = [column[0] for column in map(_tidied, zip(*rows)) if column[0] and column[0] not in column[1:]]
    return any(not re.fullmatch(r"[-+.,\d]+", name) for name in names) or rows[0] == ["", "0"]


def _from_text(path: Path) -> np.ndarray:
    lines = [line.strip(" \xa0") for line in read_text(path).split("\n")]
    lines = [line for line in lines if line.strip("\t;,|") and not re.match(r"sep=.$|#( |$)", line)]
    rows = _rows(lines) if lines else []
    if len(rows) == 1:
        rows = [[cell] for cell in (rows[0] if len(rows[0]) > 1 else lines[0].split())]
    # A first row that is like no other is no group, so a header never makes up for a missing label.
    rows = rows[1:] if len(rows) > 2 and _is_header(rows) else rows
    columns = [column for column in map(_tidied, zip(*rows)) if any(column.tolist())]
    orders = [_order_of(column) for column in columns] if len(columns) > 1 else [None]
    labels = [column for column, order in zip(columns, orders) if order is None]
    if len(labels) != 1:
        raise InputError(
            f"{path}: has {len(labels)} columns of labels. Keep one, below at most one line of header. "
            "A column of row numbers may stay, if it has each row's whole number once."
        )
    return labels[0][next((order for order in reversed(orders) if order is not None), slice(None))]


def _from_file(path: Path) -> np.ndarray:
    content = load_binary(path)
    if content is None:
        return _from_text(path)
    if isinstance(content, dict) and len(content) == 1:
        content = next(iter(content.values()))
    values = np.asarray(content, object).squeeze()
    if values.ndim != 1:
        raise InputError(f"{path}: does not hold one list of labels. {_REMEDY}")
    return _tidied(values.tolist())


def _from_column(name: str, path: Path) -> np.ndarray:
    if is_cryosparc(path):
        fields = {key: values for key, values in joined_fields(path, everything=True)[0].items() if values.ndim == 1}
        if name in fields:
            return _tidied(fields[name].tolist())
        names = list(fields)
    else:
        tables, column, group = read_star(path), name.lstrip("_"), "rlnOpticsGroup"
        table = particle_table(tables)
        optics = optics_table(tables, table)
        if column in table:
            return _tidied(table.read([], [column])[column])
        if optics is not None and column in optics and group in table:
            of_group = dict(zip(optics.read([group])[group], optics.read([], [column])[column]))
            return _tidied(of_group[number] for number in table.read([group])[group])
        names = list(dict.fromkeys(table.columns + (optics.columns if optics else [])))
    raise InputError(f"--by {name}: is no file, and no column of {path}. Its columns are: {', '.join(names)}.")


def labels_from_file(path: Path, particles: int, copies: int) -> np.ndarray:
    """(particles,) str, with "" for none. After an expansion by symmetry, the `copies` of an image may share one."""
    labels = _from_file(path)
    if len(labels) not in (particles, particles // copies):
        raise InputError(
            f"{path}: has {len(labels):,} labels, but the run has {particles // copies:,} particles. {_REMEDY}"
        )
    return labels.repeat(particles // len(labels))


def labels_from_column(name: str, particle_file: Path, copies: int) -> np.ndarray:
    """The same, from a column of the particles or of their optics groups."""
    return _from_column(name, particle_file).repeat(copies)
