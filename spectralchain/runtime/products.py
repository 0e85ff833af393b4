"""A few long rows mixed in many ways, as fields are into shapes. The libraries take three times as long over that."""

from __future__ import annotations

import numpy as np

from spectralchain.runtime.compiled import LANES, kernel
from spectralchain.runtime.tiles import strip_product_by_rows

_COLUMNS = 512  # of the long rows, which stay in the first cache for all the mixtures


@kernel
def _mix(amounts: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """The last strip and the last columns overlap those before, so that nothing needs padding."""
    width = min(_COLUMNS, rows.shape[1] // LANES * LANES)
    for start in range(0, rows.shape[1], width):
        column = min(start, rows.shape[1] - width)
        for first in range(0, len(amounts), LANES):
            row = min(first, len(amounts) - LANES)
            strip_product_by_rows(amounts, (row, 0), rows, (0, column), (len(rows), width), out, (row, column), False)


def mixtures(amounts: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """(n, ...) float32, for amounts (n, K) of some fields (K, ...)."""
    amounts, rows = (np.ascontiguousarray(each, np.float32) for each in (amounts, fields.reshape(len(fields), -1)))
    out = np.empty((len(amounts), rows.shape[1]), np.float32)
    # The kernel checks no bounds, so a mismatch is left for NumPy to refuse.
    if min(out.shape) < LANES or amounts.shape[1] != len(rows):
        np.matmul(amounts, rows, out=out)
    else:
        _mix(amounts, rows, out)
    return out.reshape(len(amounts), *fields.shape[1:])
