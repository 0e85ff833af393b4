"""Domains are classified one by one, but may move together. Then each tells of the others.

The particles are taken to fall into a few groups, within each of which the domains are independent. That can follow a
common path as well as no coupling at all, and its cost does not grow with the domains' combinations.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from spectralchain.embedding.reduction import chosen_from

_GROUPS = 12  # steps along a path that the domains share
_STEPS = 150  # of expectation maximisation, which is slow to find a tight coupling in faint images
_IMAGES = 10_000  # which leave a group's shares an error of about 0.02


def drawn_together(
    likelihoods: Sequence[np.ndarray], shares: Sequence[np.ndarray], weight: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """Each domain's class (n,) in each particle, from its classes' likelihoods (n, c) and its shares (c,) alone."""
    within = [rng.dirichlet(1 + 5 * len(each) * each, _GROUPS).astype(np.float32) * (each > 0) for each in shares]
    sizes = np.ones(_GROUPS, np.float32)

    def posterior(rows: slice) -> tuple[np.ndarray, list[np.ndarray]]:
        in_groups = [table[rows] @ own.T + 1e-20 for table, own in zip(likelihoods, within)]
        return softmax(np.log(sizes + 1e-20) + np.log(in_groups).sum(0), 1), in_groups

    sample = slice(None, None, len(weight) // _IMAGES + 1)
    for _ in range(_STEPS):
        groups, in_groups = posterior(sample)
        groups *= weight[sample, None]
        sizes = groups.sum(0)
        for own, table, in_group in zip(within, likelihoods, in_groups):
            own *= (groups / in_group).T @ table[sample]
            own /= own.sum(1, keepdims=True) + 1e-20
    group = chosen_from(posterior(slice(None))[0], rng)
    return [chosen_from(table * own[group], rng) for table, own in zip(likelihoods, within)]
