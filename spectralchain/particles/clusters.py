"""Does a distribution over places have distinct states?

Its peaks are joined unless a deep valley parts them, and they are narrow against their distance. A distribution that is
estimated from noisy images forms lumps of its own, so the images must also insist on each valley that is left.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import nnls
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from spectralchain.chain.beads import distinct_pairs
from spectralchain.particles.posteriors import relative, square_distances

RAREST = 0.01  # the smallest share that is called a state: ten of the candidates
_VALLEY = 0.4  # of the lower peak's density: a barrier of about kT
_NEIGHBOURS = 12
_ENCLOSING = 200  # neighbours, among which the rarest share is looked for: twenty times as many as hold it on average
_CACHED_ROWS = 200
_DISTINCT = 2.5  # distance over the sum of two widths. The pieces of an even continuum reach 1.7, and of a ring 2.1.
_LINE = np.linspace(-0.75, 1.75, 21)  # places on the line from one state, at 0, to another, at 1
_NEWTON_STEPS = 12
_SETTLED = 1e-3  # nats that a whole step gains: the weights are then within a twentieth of their error
_CONVINCING = 12.0  # nats, which a valley's two or three free numbers gain by chance less than once in 10,000
# The log-likelihoods (n, s) of the images at shapes that are mixtures (s, c) of the candidates.
Likelihoods = Callable[[np.ndarray], torch.Tensor]


def _spanning_tree(distance: np.ndarray) -> np.ndarray:
    """(c,) each point's parent in the shortest tree. Prim's method, as SciPy's would sort all the distances (c, c)."""
    parent, reach, barred = np.zeros(len(distance), int), distance[0].copy(), np.zeros(len(distance))
    for _ in distance:
        new = np.argmin(reach + barred)
        barred[new] = np.inf
        nearer = distance[new] + barred < reach
        parent[nearer], reach[nearer] = new, distance[new, nearer]
    return parent


def _peaks(places: np.ndarray, weights: np.ndarray, doubt: float) -> np.ndarray:
    """(c,) the peak that each candidate belongs to, from 0."""
    places = places - weights @ places
    distance = cdist(places, places)
    nearest, order = cKDTree(places).query(places, np.arange(min(_ENCLOSING, len(places))) + 1)
    enclosing = nearest[np.arange(len(order)), (weights[order[:, :-1]].cumsum(1) < RAREST).sum(1)]
    width = max(doubt / 2, float(weights @ enclosing), 1e-3)

    def density_at(points: np.ndarray) -> np.ndarray:
        kernels = (square_distances(some, places) for some in np.array_split(points, len(points) // _CACHED_ROWS + 1))
        return np.concatenate(
            [each.div_(-2 * width**2).clamp_(min=-40).exp_().numpy() @ np.float32(weights) for each in kernels]
        )

    density, near = density_at(places), order[:, : _NEIGHBOURS + 1]
    links = np.column_stack([near, _spanning_tree(distance)])  # repeated candidates would be their own only neighbours
    ends = np.sort([np.repeat(np.arange(len(links)), links.shape[1]), links.ravel()], 0)
    first, second = distinct_pairs(ends.T).T
    passes = np.minimum.reduce([density[first], density[second], density_at((places[first] + places[second]) / 2)])
    peak = np.arange(len(places))
    for edge in np.argsort(-passes, kind="stable"):
        if peak[first[edge]] != peak[second[edge]]:
            lower, higher = sorted((peak[first[edge]], peak[second[edge]]), key=density.__getitem__)
            if passes[edge] > _VALLEY * density[lower]:
                peak[peak == lower] = higher
    mass = np.bincount(peak, weights, len(peak))
    tops = np.flatnonzero(mass >= min(RAREST, mass.max()))
    counted = np.flatnonzero(np.isin(peak, tops))
    return np.searchsorted(tops, peak[counted[distance[:, counted].argmin(1)]])


def _mixtures(label: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(states, c) each state's distribution."""
    members = (label == np.arange(label.max() + 1)[:, None]) * weights
    return members / members.sum(1, keepdims=True)


def _neighbours(centres: np.ndarray) -> list[tuple[int, int]]:
    parents = _spanning_tree(cdist(centres, centres))
    return sorted((min(pair), max(pair)) for pair in enumerate(parents.tolist()) if pair[0])


def _joined(label: np.ndarray, pair: tuple[int, int]) -> np.ndarray:
    return np.unique(np.where(label == pair[0], pair[1], label), return_inverse=True)[1]


def _compact(label: np.ndarray, places: np.ndarray, weights: np.ndarray, doubt: float) -> np.ndarray:
    """Join neighbours that are mere pieces of one spread, the least distinct first."""
    while label.max():
        mixtures = _mixtures(label, weights)
        centres, ratios = mixtures @ places, {}
        for pair in _neighbours(centres):
            apart = centres[pair[1]] - centres[pair[0]]
            along, both = places @ apart / np.linalg.norm(apart), mixtures[list(pair)]
            # The weights undo a blur only down to about half the doubt.
            widths = np.sqrt((both @ along**2 - (both @ along) ** 2 - (doubt / 2) ** 2).clip(1e-12))
            ratios[pair] = np.linalg.norm(apart) / widths.sum()
        closest = min(ratios, key=ratios.__getitem__)
        if ratios[closest] > _DISTINCT:
            break
        label = _joined(label, closest)
    return label


def best_mixture(columns: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, float]:
    """The likeliest weights (s,) for likelihoods (n, s), and their log-likelihood. By Newton's method."""
    shares, weights = counts / counts.sum(), np.full(columns.shape[1], 1 / columns.shape[1])
    for _ in range(_NEWTON_STEPS):
        ratios = columns / (columns @ weights)[:, None]
        curvature = ratios.T * shares @ ratios
        root = np.linalg.cholesky(curvature + np.diag(1e-8 * np.diag(curvature) + 1e-12))
        target = nnls(root.T, np.linalg.solve(root, 2 * shares @ ratios - 1), maxiter=100 * len(weights))[0]
        trials = weights + np.outer([0.99, 0.5, 0.1, 0], target / target.sum() - weights)
        scores = counts @ np.log(columns @ trials.T)
        weights = trials[np.argmax(scores)]
        if scores[0] >= scores[-1] and scores.max() - scores[-1] < _SETTLED:
            break
    return weights, float(scores.max())


def _has_valley(line: torch.Tensor, others: torch.Tensor, counts: np.ndarray) -> bool:
    """Whether some density along the line beats all those with one peak. Both are log-likelihoods (n, ...)."""
    both, index = relative(torch.cat([line, others], 1)).double().numpy(), np.arange(len(_LINE))
    weights, free = best_mixture(both, counts)

    def peaked_at(top: int) -> float:  # such a density is a mixture of even ones that reach the peak
        spans = (index[:, None] - top) * (index[:, None] - index) <= 0
        return best_mixture(np.hstack([both[:, index] @ (spans / spans.sum(0)), both[:, len(index) :]]), counts)[1]

    return all(free - peaked_at(top) > _CONVINCING for top in [len(index) // 2, *np.argsort(-weights[index])[:4]])


def states_among(
    places: np.ndarray,
    weights: np.ndarray,
    doubt: float,
    at_candidates: torch.Tensor,
    at: Likelihoods,
    counts: np.ndarray,
) -> np.ndarray:
    """(c,) a state, from 0, for candidates at places (c, q) with these weights.

    `doubt` is the typical error of one particle's place. `at_candidates` (n, c) are the log-likelihoods of images, and
    `counts` (n,) is how much each counts.
    """
    label, proven = _compact(_peaks(places, weights / weights.sum(), doubt), places, weights, doubt), set()
    if not label.max():
        return label
    likelihoods, highest = relative(at_candidates), at_candidates.amax(1, keepdim=True)
    while label.max():
        mixtures = _mixtures(label, weights)
        in_states = likelihoods @ torch.from_numpy(mixtures.T).float()
        posterior = in_states.numpy() * np.bincount(label, weights)
        for pair in _neighbours(mixtures @ places):
            if (members := np.isin(label, pair).tobytes()) in proven:
                continue
            concerned = posterior[:, pair].sum(1) > 1e-3 * posterior.sum(1)
            line = at(np.column_stack([1 - _LINE, _LINE]) @ mixtures[list(pair)]) - highest
            others = in_states[:, np.setdiff1d(np.arange(len(mixtures)), pair)].log()
            if not _has_valley(line[concerned], others[concerned], counts[concerned]):
                label = _compact(_joined(label, pair), places, weights, doubt)
                break
            proven.add(members)
        else:
            break
    return label
