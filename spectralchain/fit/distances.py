"""Distances between pairs of points in many conformations at once, and their gradient."""

from __future__ import annotations

import numpy as np

from spectralchain.runtime.compiled import kernel


@kernel
def distances(points: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """(pairs, conformations) for points (p, 3, conformations) and pairs (pairs, 2)."""
    lengths = np.empty((len(pairs), points.shape[2]), np.float32)
    for pair in range(len(pairs)):
        a, b, length = points[pairs[pair, 0]], points[pairs[pair, 1]], lengths[pair]
        for lane in range(len(length)):
            x, y, z = a[0, lane] - b[0, lane], a[1, lane] - b[1, lane], a[2, lane] - b[2, lane]
            length[lane] = np.sqrt(x * x + y * y + z * z + np.float32(1e-6))
    return lengths


@kernel
def add_forces(points: np.ndarray, pairs: np.ndarray, tension: np.ndarray, forces: np.ndarray) -> None:
    """Add a gradient to forces (p, 3, conformations). Tension is that with respect to a distance, over the distance."""
    for pair in range(len(pairs)):
        first, second, pull = pairs[pair, 0], pairs[pair, 1], tension[pair]
        for axis in range(3):
            a, b, on_a, on_b = points[first, axis], points[second, axis], forces[first, axis], forces[second, axis]
            for lane in range(len(pull)):
                force = pull[lane] * (a[lane] - b[lane])
                on_a[lane] += force
                on_b[lane] -= force
