"""Files that select particles: their rows or a mask, as text, CSV, NumPy or pickle. What is ambiguous is refused."""

from __future__ import annotations

import csv
import logging
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from spectralchain.errors import InputError
from spectralchain.readers.arrays import load_binary
from spectralchain.readers.limits import MOST_PARTICLES
from spectralchain.readers.text import read_text

_REMEDY = "Give the 0-based row of each particle, or a mask with a 0 or a 1 for every particle."
log = logging.getLogger(__name__)
_ITEM = re.compile(r"(?P<first>\d+)\s*-\s*(?P<last>\d+)|(?P<number>\+?\d+(\.\d*)?([eE][+-]?\d+)?)")
# What a spreadsheet leaves of a number, which would pass for a header or a comment
_SPOILT = re.compile(r"""\s*"?(?i:nan|-?inf(inity)?|n/?a|null|none|#[a-z/0]+[!?]|#n/a)"?\s*""")
_TRUTHS = {"true": "1", "false": "0"}


def selection_heading(count: int) -> str:
    return f"# spectralchain selection: rows, from 0, among {count} particles"


def _cells(line: str) -> list[str]:
    line = re.sub(r"(?<=\d)\s*-\s*(?=\d)", "-", line.partition("#")[0])
    cells = next(csv.reader([re.sub(r"[;\t|]", ",", line.strip(" \xa0[]"))], skipinitialspace=True), [])
    return [_TRUTHS.get(word.lower(), word) for cell in cells for word in cell.strip().strip("'").split()]


def _lines_of(path: Path, text: str) -> tuple[list[list[str]], list[str]]:
    """The cells of each line of numbers, and those of the header. Anything else below the header is refused."""
    lines: list[list[str]] = []
    header: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        if _SPOILT.fullmatch(line) or (len(header) == 1 and not lines and re.fullmatch(r"\w+ \d+", line.strip())):
            raise InputError(f"{path}, line {number}: {line[:40]!r} is not a row. {_REMEDY}")
        if not (cells := _cells(line)) or line.startswith("sep="):
            continue
        is_whole = not any(re.search(r"\.\d*[1-9]\d*$", cell) for cell in cells)
        if (
            is_whole
            and all(_ITEM.fullmatch(cell) for cell in cells)
            and (lines or not line.lstrip().startswith((",", ";", '""')))
        ):
            lines.append(cells)
        elif lines or re.fullmatch(r"[-+.\d]+", cells[0]) and not line.lstrip().startswith((",", ";", '""')):
            raise InputError(f"{path}, line {number}: {line[:40]!r} is not a row. {_REMEDY}")
        else:
            header = cells
    return lines, header


def _numbers(path: Path, cells: list[str]) -> np.ndarray:
    parts = []
    for match in filter(None, map(_ITEM.fullmatch, cells)):
        if match["number"]:
            parts.append(np.array([float(match["number"])]))
        elif int(match["first"]) <= int(match["last"]) < MOST_PARTICLES:
            parts.append(np.arange(int(match["first"]), int(match["last"]) + 1))
        else:
            raise InputError(f"{path}: {match[0]!r} is not a rising range of rows. {_REMEDY}")
    return np.concatenate([np.zeros(0), *parts])


def _from_text(path: Path, counts: Collection[int], size: int | None) -> np.ndarray:
    text = read_text(path)
    stated = re.search(r"spectralchain selection: rows\W+from 0\W+among (\d+)", text)
    if stated and counts and int(stated[1]) not in counts:
        raise InputError(f"{path}: was drawn among {stated[1]} particles, but there are {max(counts)}. Draw it again.")
    lines, header = _lines_of(path, text)
    if len(lines) > 1 and {len(each) for each in lines} == {2}:
        if not np.array_equal(np.diff(_numbers(path, [each[0] for each in lines])), np.ones(len(lines) - 1)):
            raise InputError(f"{path}: has two columns, and the first does not count the lines. {_REMEDY}")
        return _numbers(path, [each[1] for each in lines])
    if len(lines) > 1 and min(map(len, lines)) > 2 and "," in text and header:
        raise InputError(f"{path}: is a table of several columns, where one is needed. {_REMEDY}")
    values = _numbers(path, [cell for each in lines for cell in each])
    if header or stated or len(lines) < 2 or lines[0] != ["0"] or text.lstrip().startswith("#"):
        return values
    # pandas writes a 0 above a lone column. Anything that says how many there should be settles it.
    if values.max() <= 1 and len(values) > 2:
        return values[1:] if len(values) - 1 in counts and len(values) not in counts else values
    if 0 in values[1:] or "." in lines[1][0] or len(values) - 1 == size:
        return values[1:]
    if size is None and not np.array_equal(values, np.arange(len(values))) and "-" not in text:
        if path.suffix.lower() not in (".csv", ".tsv"):
            log.warning("%s: its first line, 0, is taken for a row, and not for the header that pandas writes.", path)
            return values
        raise InputError(
            f"{path}: its first line, 0, could be a row or the header that pandas writes. "
            "If it is a row, put a line with the word 'row' above it. If not, remove it."
        )
    return values


def rows_in(path: Path, content: Any, counts: Collection[int] = ()) -> np.ndarray:
    """The 0-based rows, in their order, that an array from a file selects among any of these numbers of particles."""
    try:
        values = np.asarray(
            next(iter(content.values())) if isinstance(content, dict) and len(content) == 1 else content
        )
    except ValueError:
        values = np.array([None])
    is_list = values.dtype.kind in "bfiu" and values.size == max(values.shape, default=0)
    if not is_list or not np.all((values == values.round() if values.dtype.kind == "f" else True) & (values >= 0)):
        raise InputError(f"{path}: is not a selection. {_REMEDY}")
    values = values.ravel()
    if values.dtype == bool or (len(values) > 2 and values.max() <= 1):
        if counts and len(values) not in counts:
            raise InputError(f"{path}: is a mask of {len(values)} particles, but there are {max(counts)}. {_REMEDY}")
        values = np.flatnonzero(values)
    if not len(values) or values.max() >= 2**62:
        raise InputError(f"{path}: selects no particle. {_REMEDY}")
    if len(np.unique(values)) < len(values):
        raise InputError(f"{path}: selects a particle twice, so it may hold labels and not rows. {_REMEDY}")
    return values.astype(np.int64)


def read_selection(path: Path, counts: Collection[int] = (), size: int | None = None) -> np.ndarray:
    """The same for a file. `size` is how many it should select, if that is known."""
    content = load_binary(path)
    return rows_in(path, _from_text(path, counts, size) if content is None else content, counts)
