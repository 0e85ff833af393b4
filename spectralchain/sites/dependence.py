"""How each two sites depend on one another, in the distribution that has the noise of single particles taken out."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np


@dataclass(frozen=True)
class Dependence:
    """For q pairs of sites. A site has *changed* if it is in the state further from the model, or is absent."""

    pairs: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), int))  # (q, 2) from 0
    correlation: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))  # (q, 2) with its standard error
    # (q, 2, 4) the shares in which neither has changed, the second, the first and both, and their standard errors.
    # They are NaN unless both sites have two states.
    joint: np.ndarray = field(default_factory=lambda: np.zeros((0, 2, 4)))


def _with_error(estimates: np.ndarray) -> np.ndarray:
    return np.stack([estimates[0], estimates[1:].std(0, ddof=1)])


def _pair(both: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    weights = weights / weights.sum(1, keepdims=True).clip(1e-30)
    centred = both - (weights @ both)[:, None]
    moments = np.einsum("bc,bci,bcj->bij", weights, centred, centred)
    correlation = _with_error(moments[:, 0, 1] / np.sqrt(moments[:, 0, 0] * moments[:, 1, 1]).clip(1e-30))
    states = [np.unique(each, return_inverse=True) for each in both.T]
    if all(len(values) == 2 for values, _ in states):
        return correlation, _with_error(weights @ np.eye(4)[2 * states[0][1] + states[1][1]])
    if any(len(values) > len(both) // 4 for values, _ in states):
        # The candidates are only a sample of a continuum, which the images reweight no finer than they can see.
        correlation[1] = np.hypot(correlation[1], (1 - correlation[0] ** 2) / np.sqrt(len(both)))
    return correlation, np.full((2, 4), np.nan)


def dependence_of(places: np.ndarray, weights: np.ndarray) -> Dependence:
    """For c candidates' places (c, t) at the sites, which grow away from the model and are NaN where one is absent.

    The weights (1 + replicates, c) are the distribution, and others that scatter about it as it does about the truth.
    """
    pairs, found = [], []
    for pair in combinations(range(places.shape[1]), 2):
        own = np.isfinite(places[:, pair]).all(1)
        if own.any() and np.ptp(places[own][:, pair], axis=0).all():
            pairs.append(pair)
            found.append(_pair(places[own][:, pair], weights[:, own]))
    return Dependence(np.array(pairs), *map(np.array, zip(*found))) if pairs else Dependence()
