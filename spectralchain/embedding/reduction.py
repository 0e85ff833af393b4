"""Preparing latents for the graph: fewer dimensions, and no say for outliers."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

_MOST_DIMENSIONS = 16
_SAMPLE = 5000


def chosen_from(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(n,) a column for each row of weights (n, c), drawn in proportion to them."""
    running = np.cumsum(weights, 1)
    return np.sum(running[:, :-1] < rng.random((len(weights), 1)) * running[:, -1:], 1)


def sample_rows(rows: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """At most `count` of the rows, in their order."""
    return rows if len(rows) <= count else np.sort(rng.choice(rows, count, replace=False))


def principal_axes(sample: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(dimension, q) axes of a centred sample that stand above its noise. Few dimensions are kept as they are.

    Columns are never standardised: that would inflate an autoencoder's collapsed dimensions.
    """
    if sample.shape[1] <= _MOST_DIMENSIONS:
        return np.eye(sample.shape[1], dtype=sample.dtype)
    axes = rng.normal(size=(sample.shape[1], min(2 * _MOST_DIMENSIONS, *sample.shape))).astype(sample.dtype)
    for _ in range(2):  # a randomised SVD
        axes = np.linalg.qr(sample.T @ np.linalg.qr(sample @ axes)[0])[0]
    _, size, turn = np.linalg.svd(sample @ axes, full_matrices=False)
    floor = size[len(size) * 3 // 4]  # noise has a flat spectrum
    return axes @ turn[: int(np.clip(np.sum(size > 1.3 * floor), 1, _MOST_DIMENSIONS))].T


def reduce_latents(latents: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The centre (dimension,) and axes (dimension, q) that take latents to the graph's coordinates."""
    sample = latents[sample_rows(rows, _SAMPLE, rng)]
    centre = np.median(sample[:: max(1, len(sample) // 100)], axis=0)
    sample = np.subtract(sample, centre, out=sample).astype(np.float32, copy=False)
    square = np.einsum("ij,ij->i", sample, sample)
    sample[square > 25 * np.quantile(square, 0.9)] = 0  # a few wild rows would otherwise take an axis each
    sample -= sample.mean(0)
    return centre, principal_axes(sample, rng)


def is_typical(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(n,) False for points far from any well-populated region."""
    distinct = np.unique(points[sample_rows(np.arange(len(points)), 1500, rng)], axis=0)
    if len(distinct) < 30:
        return np.ones(len(points), bool)
    reach = cKDTree(distinct).query(points, [max(5, len(distinct) // 150)])[0][:, 0]
    spread = np.quantile(np.linalg.norm(distinct - np.median(distinct, axis=0), axis=1), 0.75)
    return reach <= max(3 * np.quantile(reach, 0.75), 0.5 * spread)
