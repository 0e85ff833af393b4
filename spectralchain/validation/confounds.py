"""Whether an embedding follows something other than shape."""

from __future__ import annotations

import numpy as np


def explained_share(coordinates: np.ndarray, predictors: np.ndarray) -> float:
    """The share of the variance of coordinates (n, q) that predictors (n, f) explain, less what chance would."""
    if not coordinates.size or len(coordinates) < 5 * predictors.shape[1]:
        return 0.0
    design, coordinates = np.column_stack([np.ones(len(predictors)), predictors]), coordinates - coordinates.mean(0)
    residual = coordinates - design @ np.linalg.lstsq(design, coordinates, rcond=1e-8)[0]
    left = (residual**2).sum() / max((coordinates**2).sum(), 1e-30) * len(design) / (len(design) - design.shape[1])
    return max(0.0, float(1 - left)) if coordinates.any() else 0.0


def share_between(values: np.ndarray, group: np.ndarray) -> float:
    """The largest share of a column's variance (n, q) that lies between groups (n,), less what chance would."""
    sizes, shares = np.bincount(group), [0.0]
    free = len(group) - np.count_nonzero(sizes)
    for column in values.astype(float).T if free > 0 else ():
        within = column - (np.bincount(group, column) / sizes.clip(1))[group]
        shares.append(1 - (within @ within / free + 1e-12) / (column.var(ddof=1) + 1e-12))
    return max(shares)


def confounds(values: np.ndarray, rotations: np.ndarray, defocus: np.ndarray, contrast: np.ndarray) -> dict[str, float]:
    """For each thing that is not shape, the largest share that it explains of a leading column of values (n, K)."""
    x, y, z = rotations[:, 2].T
    directions = np.stack([x**i * y**j * z**k for i in range(5) for j in range(5 - i) for k in (0, 1)][1:], 1)

    def powers(column: np.ndarray) -> np.ndarray:
        return ((column - column.mean()) / (column.std() + 1e-9))[:, None] ** [1, 2]

    causes = {"viewing direction": directions, "defocus": powers(defocus), "contrast": powers(contrast)}
    leading = values[:, 1:4].astype(float).T
    return {
        name: max((explained_share(column[:, None], predictors) for column in leading), default=0.0)
        for name, predictors in causes.items()
    }
