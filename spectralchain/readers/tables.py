"""Tables of numbers in text, as people and spreadsheets save them."""

from __future__ import annotations

import csv
import logging
import re
from pathlib import Path

import numpy as np

from spectralchain.errors import InputError
from spectralchain.readers.text import read_text

log = logging.getLogger(__name__)
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|inf(inity)?)", re.IGNORECASE)
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"}
_COMMENT = re.compile(r"sep=|#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #DIV/0!
_BLANKS = " "


def read_table(path: Path) -> tuple[np.ndarray, list[str], np.ndarray | None]:
    """The numbers (rows, columns), with NaN for missing ones, the header's names if any, and a column named uid."""
    lines = [(number, line.strip(" \xa0")) for number, line in enumerate(read_text(path).split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line.strip(" \t,;|") and not _COMMENT.match(line)]
    separator = _separator([line for _, line in lines[:1] + lines[1:][-50:]], path)
    rows = _without_labels(path, [(number, _cells(line, separator)) for number, line in lines])
    start = next((index for index, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        for number, cells in rows[1:][-1:]:
            _numbers(path, number, cells)  # names what is wrong with the last row
        raise InputError(f"{path}: holds no rows of numbers. Give a table with one row of numbers for each particle.")
    header, body = rows[start - 1][1] if start else [], rows[start:]
    for number, cells in rows[:start]:
        if sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) >= len(cells) / 2 and len(cells) == len(
            body[0][1]
        ):  # a damaged first row, not a title
            _numbers(path, number, cells)
    if len(body) > 1 and _counts_columns(body[0][1]) and not _counts_columns(body[1][1]):
        header, body = body[0][1], body[1:]
    if body[0][1] == ["0"] and len(body) > 3 and all("." in cells[0] for _, cells in body[1:20]):
        header, body = body[0][1], body[1:]  # pandas' header above a lone column
    width = max(_filled(cells) for _, cells in body)
    for number, cells in body:
        if len(cells) < width:
            raise InputError(
                f"{path}, line {number}: {len(cells)} values where other rows have {width}. Give every row as many."
            )
    values = np.array([_numbers(path, number, cells[:width]) for number, cells in body])
    header = header[:width] if len(header) >= width else []
    if "uid" not in (names := [name.lower() for name in header]) or width == 1:
        return values, header, None
    place = names.index("uid")
    return np.delete(values, place, 1), header[:place] + header[place + 1 :], _uids(path, body, place)


def _uids(path: Path, body: list[tuple[int, list[str]]], place: int) -> np.ndarray:
    for number, cells in body:
        if not cells[place].isdecimal() or len(cells[place]) > 20 or int(cells[place]) >= 2**64:
            raise InputError(
                f"{path}, line {number}: the uid {cells[place]!r} is not a whole number, as if it had been rounded. "
                "Write all its digits, or remove the column if the rows are in the particles' order."
            )
    uids = np.array([int(cells[place]) for _, cells in body], np.uint64)
    if len(np.unique(uids)) < len(uids):
        raise InputError(f"{path}: a uid appears twice, so latents cannot be matched to particles. Remove duplicates.")
    return uids


def _separator(lines: list[str], path: Path) -> str:
    for mark in ";|\t":
        if sum(mark in line for line in lines) > len(lines) / 2:
            return mark
    if not sum("," in line for line in lines) > len(lines) / 2:
        return _BLANKS
    last = lines[len(lines) // 2 :]
    if any(re.search(r"\d\s+[-+]?\d", line) for line in last) and not any("." in line for line in last):
        return _BLANKS  # blanks separate, so the commas are decimal
    if not lines[0].startswith(",") and all(re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", line) for line in last):
        raise InputError(
            f"{path}: {last[0]!r} could be one number with a decimal comma, or two. Write decimal points instead."
        )
    return ","


def _cells(line: str, separator: str) -> list[str]:
    if separator == _BLANKS:
        return [cell.strip("\"'") for cell in line.split()]
    cells = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else line.split(separator)
    )
    return [cell.strip().strip("'") for cell in cells]


def _without_labels(path: Path, rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """Leave out columns of names or notes: those with no number in the lower half, beside one that has only numbers."""
    lower = [cells for _, cells in rows[len(rows) // 2 :][-200:]]
    columns = list(zip(*lower)) if len({len(cells) for cells in lower}) == 1 else []

    def is_label(cell: str) -> bool:
        return cell.lower() not in _MISSING and not re.fullmatch(r"\W*[-+\d.,\seE]+\W*[^\W\d]{0,3}|[+-]?inf\w*", cell)

    labels = {place for place, column in enumerate(columns) if all(map(is_label, column))}
    if not labels or not any(all(map(_NUMBER.fullmatch, column)) for column in columns):
        return rows
    log.warning("%s: column %s holds text and is left out. Rows are taken in their order.", path.name, min(labels) + 1)
    return [(number, [cell for place, cell in enumerate(cells) if place not in labels]) for number, cells in rows]


def _filled(cells: list[str]) -> int:
    return max((place for place, cell in enumerate(cells, 1) if cell), default=0)


def _is_data(cells: list[str]) -> bool:
    return any(cells) and all(_NUMBER.fullmatch(cell) or cell.lower() in _MISSING for cell in cells)


def _counts_columns(cells: list[str]) -> bool:
    """Whether this is pandas' default header: 0, 1, 2 and so on, perhaps after an empty cell above the index."""
    names = cells[1:] if not cells[0] else cells
    return len(cells) > 1 and names == [str(place) for place in range(len(names))]


def _numbers(path: Path, line: int, cells: list[str]) -> list[float]:
    for cell in cells:
        if not _NUMBER.fullmatch(cell) and cell.lower() not in _MISSING:
            raise InputError(
                f"{path}, line {line}: {cell!r} is not a plain number. Keep only numbers below the header, "
                "with no units, thousands separators, totals or notes."
            )
    return [np.nan if cell.lower() in _MISSING else float(cell.replace(",", ".")) for cell in cells]
