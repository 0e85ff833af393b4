"""Progress bars, shown on a terminal and only when the package's log is."""

from __future__ import annotations

import logging
from typing import Any

from tqdm import tqdm


def progress(label: str, total: int | None, unit: str) -> Any:
    shown = logging.getLogger("spectralchain").isEnabledFor(logging.INFO)
    return tqdm(desc=label, total=total, unit=unit, leave=False, disable=None if shown else True)
