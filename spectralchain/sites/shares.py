"""The likeliest shares of some states, from each image's likelihood in each."""

from __future__ import annotations

import numpy as np

from spectralchain.particles.clusters import best_mixture

_ANY_SHARE = 1 / 12  # the variance of a share of which nothing is known


def likeliest(likelihoods: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shares (s,) and their covariance (s, s), from images' likelihoods (n, s) and weights (n,)."""
    shares = best_mixture(likelihoods, weight)[0]
    scores = likelihoods / (likelihoods @ shares)[:, None]
    inverse = np.linalg.inv(scores.T * weight @ scores + np.eye(len(shares)) / _ANY_SHARE)
    # The inverse of Fisher's information, less the part that the shares' fixed sum takes out.
    return shares, inverse - np.outer(inverse.sum(1), inverse.sum(0)) / inverse.sum()


def summed_over(clusters: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(clusters, k) for values (n, k) and each one's cluster (n,)."""
    index = np.unique(clusters, return_inverse=True)[1]
    return np.column_stack([np.bincount(index, column) for column in values.T])


def shares_with_errors(likelihoods: np.ndarray, weight: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """(2, s). The standard errors are at least those that the scatter between clusters (n,) of images shows."""
    shares, covariance = likeliest(likelihoods, weight)
    scores = likelihoods / (likelihoods @ shares)[:, None]
    pulls = summed_over(clusters, weight[:, None] * (scores - np.average(scores, 0, weight)) @ covariance)
    scatter = np.sum(pulls**2, 0) * len(pulls) / max(len(pulls) - 1, 1)
    return np.stack([shares, np.sqrt(np.maximum(np.diag(covariance), scatter))])
