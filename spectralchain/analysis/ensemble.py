"""A few weighted shapes that stand for a distribution of many."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from spectralchain.embedding.landmarks import spread_out

_STEPS = 30
_SLIGHT, _CLEARINGS = 0.05, 5  # of an even share, that a shape must have; each clearing frees shapes for the next
_SOFTNESS = 1e-3  # of the places' variance; a mean is matched only along directions in which the shapes differ more


def _clusters(points: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """(c,) from 0, by weighted k-means."""
    rng = np.random.default_rng(0)
    likely = points[rng.choice(len(points), 4000, p=weights)]
    centres = likely[spread_out(np.insert(likely, 0, 1e-3, 1), count, rng)[0]]
    for _ in range(_STEPS):
        label = np.unique(cdist(points, centres).argmin(1), return_inverse=True)[1]
        members = (label == np.arange(label.max() + 1)[:, None]) * weights
        centres = members @ points / members.sum(1, keepdims=True)
    return label


def _shared_out(count: int, costs: np.ndarray, most: np.ndarray) -> np.ndarray:
    """(s,) one shape for each state, and the others to where they take the most variance (s,) away."""
    counts = np.ones(len(costs), int)
    for _ in range(min(count, most.sum()) - len(costs)):
        counts[np.argmax(np.where(counts < most, costs / (counts * (counts + 1)), -1))] += 1
    return counts


def _matched(weights: np.ndarray, places: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The weights (k,) nearest to these under which the places (k, q) have that mean, as far as they can."""
    away = (places - mean) / np.sqrt(weights @ np.sum((places - mean) ** 2, 1) + 1e-12)
    tilt = np.zeros(len(mean))
    for _ in range(_STEPS):
        found = softmax(np.log(weights) + away @ tilt)
        curvature = away.T * found @ away + _SOFTNESS * np.eye(len(mean))
        tilt -= np.linalg.solve(curvature, found @ away + _SOFTNESS * tilt) / 2
    return found


def _mixtures(places: np.ndarray, weights: np.ndarray, members: list[np.ndarray], count: int) -> np.ndarray:
    """(k, c) the weights, divided among up to `count` clusters of the states' members."""
    costs = [weights[own] @ np.sum((places[own] - np.average(places[own], 0, weights[own])) ** 2, 1) for own in members]
    mixtures = []
    for own, size in zip(members, _shared_out(count, np.array(costs), np.array([len(own) for own in members]))):
        label = _clusters(places[own], weights[own] / weights[own].sum(), size)
        mixtures += [np.bincount(own, weights[own] * (label == each), len(places)) for each in range(label.max() + 1)]
    return np.array(mixtures)


def _without_strays(places: np.ndarray, weights: np.ndarray, members: list[np.ndarray], count: int) -> np.ndarray:
    """The same. Candidates far from any state keep a trace of weight, and would give shapes that no particle has."""
    for _ in range(_CLEARINGS):
        table = _mixtures(places, weights, members, count)
        is_stray = table[table.sum(1) < _SLIGHT / count].any(0)
        kept = [own if is_stray[own].all() else own[~is_stray[own]] for own in members]
        if sum(map(len, kept)) == sum(map(len, members)):
            break
        weights = weights.copy()
        for own, left in zip(members, kept):
            weights[left] *= weights[own].sum() / weights[left].sum()
        members = kept
    return table


def ensemble_of(
    places: np.ndarray, weights: np.ndarray, state: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` mixtures (k, c) of candidates at places (c, q), and their weights (k,), the largest first.

    No mixture joins two states (c,), as no particle has a shape between those. If there are too few for every state,
    the commonest are kept, and weighted so that each site still changes as often as it does.
    """
    weights = weights.clip(1e-12) / weights.clip(1e-12).sum()
    state = np.unique(state, return_inverse=True)[1]
    members = [
        np.flatnonzero(state == each) for each in np.argsort(-np.bincount(state, weights), kind="stable")[:count]
    ]
    table = _without_strays(places, weights, members, count)
    shares, table = table.sum(1), table / table.sum(1, keepdims=True)
    left_out = ~np.isin(state, state[table.any(0)])
    if left_out.any():
        shares += np.bincount(cdist(places[left_out], table @ places).argmin(1), weights[left_out], len(shares))
        shares = _matched(shares, table @ places, weights @ places)
    order = np.argsort(-shares, kind="stable")
    return table[order], shares[order]
