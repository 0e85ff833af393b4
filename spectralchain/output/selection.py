"""Selections of rows, written as 0,5,10-20."""

from __future__ import annotations

import re

import numpy as np

from spectralchain.errors import InputError


def selected_rows(text: str, count: int) -> np.ndarray:
    """Ascending 0-based rows. A range includes both its ends, and an empty text selects all."""
    if not text.strip():
        return np.arange(count)
    chosen = np.zeros(count, bool)
    for item in re.split(r"[,\s]+", re.sub(r"\s*-\s*", "-", text.strip(" ,"))):
        match = re.fullmatch(r"(\d+)(?:-(\d+))?", item)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, -1)
        if not first <= last < count:
            raise InputError(f"The selection {item!r} is not among rows 0 to {count - 1}. Write it like 0,5,10-20.")
        chosen[first : last + 1] = True
    return np.flatnonzero(chosen)
