"""STAR tables, read line by line.

Reading by line lets an error give its line number, and lets a subset keep its rows exactly as they were.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from spectralchain.errors import InputError
from spectralchain.readers.limits import LARGEST_NUMBER
from spectralchain.readers.text import read_text

_WORD = re.compile(r"""'.*?'(?=\s|$)|".*?"(?=\s|$)|#.*|\S+""")
_ROWS_AT_ONCE = 20_000


def split_row(line: str) -> list[str]:
    """The values of a row, with their quotes and without a closing comment."""
    if "'" in line or '"' in line or "#" in line:
        return [word for word in _WORD.findall(line) if word[0] != "#"]
    return line.split()


def quoted(value: str) -> str:
    if value and not re.search(r"""\s|^['"#_]""", value):
        return value
    return f"'{value}'" if re.search(r'"(\s|$)', value) else f'"{value}"'


def _unquoted(word: str) -> str:
    return word[1:-1] if len(word) > 1 and word[0] in "'\"" and word[-1] == word[0] else word


@dataclass
class Table:
    """One data block. Column names have no leading underscore and, as STAR asks, match in any case."""

    path: Path
    name: str
    columns: list[str] = field(default_factory=list)
    rows: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)  # the line number of each row
    is_loop: bool = False

    def place(self, column: str) -> int | None:
        names = [name.lower() for name in self.columns]
        return names.index(column.lower()) if column.lower() in names else None

    def __contains__(self, column: str) -> bool:
        return self.place(column) is not None

    def read(self, numbers: Sequence[str], words: Sequence[str] = ()) -> dict[str, np.ndarray]:
        """Those of the named columns that exist, as float or object arrays."""
        places = {name: place for name in [*numbers, *words] if (place := self.place(name)) is not None}
        parts: dict[str, list[np.ndarray]] = {name: [] for name in places}
        for start in range(0, len(self.rows), _ROWS_AT_ONCE):
            rows = [split_row(row) for row in self.rows[start : start + _ROWS_AT_ONCE]]
            self._check_widths(rows, start)
            for name, place in places.items():
                values = [row[place] for row in rows]
                if name in numbers:
                    parts[name].append(self._numbers(name, values, start))
                else:
                    parts[name].append(np.array([_unquoted(value) for value in values], object))
        return {name: np.concatenate(arrays) for name, arrays in parts.items() if arrays}

    def _check_widths(self, rows: list[list[str]], start: int) -> None:
        for index, row in enumerate(rows, start):
            if len(row) != len(self.columns):
                raise InputError(
                    f"{self.path}, line {self.lines[index]}: {len(row)} values for {len(self.columns)} columns. "
                    "The file is truncated, has a stray value, or does not separate its values by blanks. "
                    "Mend that line or export the file again."
                )

    def _numbers(self, column: str, values: list[str], start: int) -> np.ndarray:
        try:
            numbers = np.array(values, float)
        except ValueError:
            numbers = np.array([_number_or_nan(_unquoted(value)) for value in values])
        for index in np.flatnonzero(~(np.abs(numbers) < LARGEST_NUMBER))[:1]:
            hint = " with a decimal point, not a comma" if "," in values[index] else ""
            raise InputError(
                f"{self.path}, line {self.lines[start + index]}: {column} is {values[index]!r}. "
                f"Write a number of ordinary size there{hint}."
            )
        return numbers


def _number_or_nan(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return np.nan


def read_star(path: Path) -> list[Table]:
    return parse_star(read_text(path), path)


def parse_star(text: str, path: Path) -> list[Table]:
    """`path` names the text's source in messages."""
    tables: list[Table] = []
    for number, raw in enumerate(text.split("\n"), 1):
        line = raw.strip()
        if not line or line[0] == "#":
            continue
        if line[:5].lower() == "data_" and len(split_row(line)) == 1:
            tables.append(Table(path, split_row(line)[0][5:]))
        elif not tables:
            continue  # a title above the first block
        elif line[:5].lower() == "loop_":
            if tables[-1].columns:
                tables.append(Table(path, tables[-1].name))
            tables[-1].is_loop = True
        elif line[0] == "_" and not (tables[-1].is_loop and tables[-1].rows):
            _add_label(tables[-1], line, number)
        else:
            tables[-1].rows.append(line)
            tables[-1].lines.append(number)
    if not any(table.columns for table in tables):
        raise InputError(f"{path}: has no data_ block with columns, so it is not a STAR file. Give RELION's own file.")
    return tables


def _add_label(table: Table, line: str, number: int) -> None:
    label, *values = split_row(line)
    if label[1:] in table:
        raise InputError(f"{table.path}, line {number}: the column {label} appears twice. Remove one of them.")
    table.columns.append(label[1:])
    if not table.is_loop:  # name-value pairs make a table of one row
        table.rows = [" ".join([*table.rows, *values])]
        table.lines = table.lines or [number]


def table_text(name: str, columns: Iterable[str], rows: Iterable[str], is_loop: bool = True) -> str:
    if is_loop:
        lines = ["loop_", *(f"_{column} #{place}" for place, column in enumerate(columns, 1)), *rows]
    else:
        lines = [f"_{column} {value}" for column, value in zip(columns, split_row(" ".join(rows)))]
    return f"\n# version 30001\n\ndata_{name}\n\n" + "\n".join(lines) + "\n\n"


def words_of(values: np.ndarray) -> list[str]:
    return [f"{value:.6f}" if isinstance(value, float) else quoted(str(value)) for value in values.tolist()]


def star_text(blocks: Mapping[str, Mapping[str, np.ndarray]]) -> str:
    """The text of blocks given as {block: {column: values}}."""
    return "".join(
        table_text(name, columns, map(" ".join, zip(*map(words_of, columns.values()))))
        for name, columns in blocks.items()
    )
