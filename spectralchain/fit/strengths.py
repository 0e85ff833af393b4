"""The strengths of the prior, which the images choose (MacKay's evidence rule).

The eigenvectors' strains are not independent. A reference at one end of a path, say, differs from the mean just as the
motion does, and then each helps to measure the other. So the strengths are a matrix, kept as its eigendecomposition.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_STIFFEST = 1e6
_CHANCE = 10  # numbers for each eigenvector, that a correlation must rest on to count by half


@dataclass(frozen=True)
class Strengths:
    """The combination axes[:, k] of K eigenvectors' fields pays values[k] / 2 times its strain energy."""

    values: np.ndarray  # (K,); 0 until they have been set
    axes: np.ndarray  # (K, K) orthonormal

    @classmethod
    def apart(cls, values: np.ndarray) -> Strengths:
        return cls(values, np.eye(len(values)))

    @classmethod
    def of(cls, covariance: np.ndarray, mean_apart: bool) -> Strengths:
        """With `mean_apart` the first axis is the constant alone, as fillers need, whose mean is held."""
        variances, axes, rest = np.diag(covariance).copy(), np.eye(len(covariance)), slice(int(mean_apart), None)
        values, vectors = np.linalg.eigh(covariance[rest, rest])
        variances[rest], axes[rest, rest] = values[::-1], vectors[:, ::-1]
        return cls(1 / variances.clip(1 / _STIFFEST), axes)

    @property
    def matrix(self) -> np.ndarray:
        return self.axes * self.values @ self.axes.T

    @property
    def covariance(self) -> np.ndarray:
        return self.axes / self.values @ self.axes.T

    def more_probable(
        self, energies: np.ndarray, measured: np.ndarray, limits: tuple[float, float], mean_apart: bool
    ) -> Strengths:
        """A step of the rule, by which no variance changes by a factor beyond the limits.

        `energies` (K, K) are the products of the fields' strains. `measured` (K,) is how many numbers the images
        determine along each axis.
        """
        unit = self.axes / np.sqrt(measured / self.values)
        trust = np.sqrt(measured / (measured + _CHANCE * len(measured)))
        ratios = unit.T @ energies @ unit * np.maximum(np.outer(trust, trust), np.eye(len(trust)))
        if mean_apart:
            ratios[0, 1:] = ratios[1:, 0] = 0
        factors, turn = np.linalg.eigh(ratios)
        root = self.axes / np.sqrt(self.values) @ turn
        return Strengths.of(root * factors.clip(*limits) @ root.T, mean_apart)
