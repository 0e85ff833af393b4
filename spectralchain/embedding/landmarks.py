"""A few particles that stand for all of them, wherever a cost does not involve the images."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spectralchain.embedding.reduction import sample_rows


@dataclass(frozen=True)
class Landmarks:
    values: np.ndarray  # (landmarks, K) eigenvectors
    weights: np.ndarray  # (landmarks,) the share of particles that each stands for

    @cached_property
    def projector(self) -> np.ndarray:
        """(K, landmarks): takes a function's values at the landmarks to its coefficients."""
        root = np.sqrt(self.weights)
        return np.linalg.pinv(self.values * root[:, None], 1e-3) * root


def spread_out(points: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` distinct rows by k-means++ seeding, which reaches rare states too, and each point's nearest."""
    points = points.astype(np.float32)
    square = np.einsum("ij,ij->i", points, points)
    chosen: list[int] = []
    nearest, distance = np.zeros(len(points), int), np.full(len(points), 1e30)
    while len(chosen) < count and distance.max() > 1e-5 * square.max():
        # A race of exponentials: unlike a running sum, it keeps its winner when the points change a little.
        pick = int(np.argmax(distance / rng.standard_exponential(len(points))))
        new = np.maximum(square + square[pick] - 2 * (points @ points[pick]), 0)
        nearest[new < distance] = len(chosen)
        distance = np.minimum(distance, new)
        chosen.append(pick)
    return np.array(chosen), nearest


def landmarks_of(values: np.ndarray, count: int, rng: np.random.Generator) -> Landmarks:
    """Choose among eigenvector values (n, K), of which NaN rows are left out."""
    sample = values[sample_rows(np.flatnonzero(np.isfinite(values[:, 0])), max(5000, 8 * count), rng)]
    chosen, nearest = spread_out(sample, count, rng)
    return Landmarks(sample[chosen], np.bincount(nearest, minlength=len(chosen)) / len(sample))
