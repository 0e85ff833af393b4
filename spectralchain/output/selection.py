"""Selections of rows or ids, written as 0,5,10-20, or kept in a file."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Union

import numpy as np

from spectralchain.errors import InputError
from spectralchain.readers.selections import read_selection

Selection = Union[str, "os.PathLike[str]"]


def parse_ranges(text: str) -> list[tuple[int, int]]:
    """The first and last number of each range."""
    ranges = []
    for item in filter(None, re.split(r"[,\s]+", re.sub(r"\s*-\s*", "-", text))):
        match = re.fullmatch(r"([0-9]{1,18})(?:-([0-9]{1,18}))?", item)
        if match is None or int(match[1]) > int(match[2] or match[1]):
            raise InputError(f"The selection {item!r} is no number, rising range or file. Write it like 0,5,10-20.")
        ranges.append((int(match[1]), int(match[2] or match[1])))
    return ranges


def selected_rows(text: Selection, count: int) -> np.ndarray:
    """Ascending 0-based rows, from ranges or from the file that the text names. An empty text selects all."""
    is_file = not isinstance(text, str) or (not re.fullmatch(r"[\d,\s-]*", text) and os.path.lexists(text))
    ranges = (
        [(row, row) for row in read_selection(Path(text), [count]).tolist()] if is_file else parse_ranges(str(text))
    )
    if str(text).strip() and not ranges:
        raise InputError(f"The selection {text!r} names no particle. Write it like 0,5,10-20, or leave it out for all.")
    chosen = np.full(count, not ranges)
    for first, last in ranges:
        if last >= count:
            raise InputError(
                f"The selection asks for row {last}, but there are {count} particles. Give rows 0 to {count - 1}."
            )
        chosen[first : last + 1] = True
    return np.flatnonzero(chosen)
