"""Selections of rows or ids, written as 0,5,10-20."""

from __future__ import annotations

import re

import numpy as np

from spectralchain.errors import InputError


def parse_ranges(text: str) -> list[tuple[int, int]]:
    """The first and last number of each range."""
    ranges = []
    for item in filter(None, re.split(r"[,\s]+", re.sub(r"\s*-\s*", "-", text))):
        match = re.fullmatch(r"(\d+)(?:-(\d+))?", item)
        if match is None or int(match[1]) > int(match[2] or match[1]):
            raise InputError(f"The selection {item!r} is neither a number nor a rising range. Write it like 0,5,10-20.")
        ranges.append((int(match[1]), int(match[2] or match[1])))
    return ranges


def selected_rows(text: str, count: int) -> np.ndarray:
    """Ascending 0-based rows. An empty text selects all."""
    ranges = parse_ranges(text)
    chosen = np.full(count, not ranges)
    for first, last in ranges:
        if last >= count:
            raise InputError(
                f"The selection asks for row {last}, but there are {count} particles. Give rows 0 to {count - 1}."
            )
        chosen[first : last + 1] = True
    return np.flatnonzero(chosen)
