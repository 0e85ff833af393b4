"""Sites: the regions of a molecule that change on their own.

The principal motions mix all that moves. They are turned until each is as local as it can be, and those that then
share a region are one site's. A site may lie within another, as a ribosome's head does in its small subunit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.sparse.csgraph import connected_components

from spectralchain.chain.stretches import best_stretches
from spectralchain.fit.motions import Motions
from spectralchain.sites.core import STILL, against_the_core, most_local

_SHARED = 0.6  # the overlap of two motions' regions, from 0 to 1, beyond which they are one site's
_BEYOND = 1 / 3  # of a motion's variance, which must lie where another is still for that to be within it
SLIGHT = 0.15  # of the largest motion: what moves less is a site's surroundings giving way, and no site
_MOVING = 0.2  # of a site's largest motion, that its residues exceed
_TOLL = 1.5  # three residues that are plainly in or out, for each end of a range
_TIED = 0.8  # of two sites' variances, that each must predict of the other for them to be one
_DETERMINED = 0.6  # the share of a coordinate's variance that earlier ones predict, if it is only their path's bend


@dataclass(frozen=True)
class Site:
    members: np.ndarray  # (m,) bool
    loadings: np.ndarray  # (K, d): eigenvector values times these are its coordinates, in Å over the whole molecule
    steps: np.ndarray  # (d, K): the change of the values that moves a coordinate by 1 and leaves all others


def _site(members: np.ndarray, loadings: np.ndarray, steps: np.ndarray) -> Site:
    """With its coordinates turned to be principal."""
    axes = np.linalg.svd(loadings, full_matrices=False)[2]
    return Site(members, loadings @ axes.T, axes @ steps)


def _nested(travel: np.ndarray) -> np.ndarray:
    """(q, q) whether the second of two motions lies within the first, from their moves (q, m) of unit length."""
    is_still = travel < STILL * np.sort(travel)[:, -10:].mean(1, keepdims=True)
    beyond = travel**2 @ is_still.T
    return (beyond > _BEYOND) & (beyond.T < STILL)


def _gives_way(mixing: np.ndarray, own: np.ndarray) -> bool:
    """Whether some (q,) of the local motions, with coordinates (q, q), are slight overall and follow the others.

    A linker between two domains goes far, but only where they take it.
    """
    if np.linalg.norm(mixing[:, own]) >= SLIGHT * np.linalg.norm(mixing, axis=0).max():
        return False
    followed = mixing[:, ~own] @ np.linalg.lstsq(mixing[:, ~own], mixing[:, own], rcond=None)[0]
    return bool(np.sum(followed**2) > _DETERMINED * np.sum(mixing[:, own] ** 2))


def sites_of(motions: Motions, points: np.ndarray, segment: np.ndarray) -> list[Site]:
    """In the order of the chain. The first m beads are the residues', and lie at points (m, 3) on average."""
    count = len(points)
    fields = against_the_core(motions.fields[:, :count] * motions.amplitudes[:, None, None], points)
    left, size, right = np.linalg.svd(fields.reshape(len(fields), -1), full_matrices=False)
    turn = most_local(right.reshape(fields.shape))
    # From the principal coordinates at unit variance to those of the local motions
    mixing = left * size.clip(1e-6 * size[0]) @ turn.T / np.sqrt(count)
    # Where everything moves, each motion has a core of its own.
    local = [against_the_core(field[None], points)[0] for field in (turn @ right).reshape(fields.shape)]
    travel = np.linalg.norm(local, axis=2)
    travel /= np.linalg.norm(travel, axis=1, keepdims=True).clip(1e-12)
    nested = _nested(travel)
    site = connected_components((travel @ travel.T > _SHARED) & ~nested & ~nested.T, directed=False)[1]
    loadings, steps = (
        motions.loadings / motions.amplitudes @ mixing,
        np.linalg.inv(mixing) @ (motions.loadings / motions.amplitudes).T,
    )
    spread = travel * np.linalg.norm(mixing, axis=0)[:, None]
    reach = np.array([np.linalg.norm(spread[site == each], axis=0) for each in range(site.max() + 1)])
    reach[[_gives_way(mixing, site == each) for each in range(len(reach))]] = 0
    peaks = np.sort(reach)[:, -10:].mean(1)
    sites = []
    for number in np.flatnonzero(peaks >= SLIGHT * peaks.max()):
        own = site == number
        gains = (reach[number] / (2 * _MOVING * peaks[number]) - 0.5).clip(max=0.5)
        is_own = np.isin(reach.argmax(0), site[own | (nested | nested.T)[own].any(0)])
        members = best_stretches(np.where(is_own, gains, -0.5), segment, _TOLL)
        members = members if members.any() else reach[number] >= peaks[number] / 2
        sites.append(_site(members, loadings[:, own], steps[own]))
    return sorted(sites, key=lambda each: int(each.members.argmax()))


def sites_among(dense: np.ndarray, motions: Motions, points: np.ndarray, segment: np.ndarray) -> list[Site]:
    """The same of the residues (m,) that have density. The others only follow, and may swing furthest."""
    own, place = np.flatnonzero(dense), np.cumsum(dense) - 1
    found = sites_of(replace(motions, fields=motions.fields[:, own]), points[own], segment[own])
    return [replace(site, members=site.members[place] & dense) for site in found]


def travel_of(members: np.ndarray, change: np.ndarray, points: np.ndarray) -> float:
    """Å that a site's residues (m,) go on average against the stillest, in a change (m, 3) of the points."""
    return float(np.linalg.norm(against_the_core(change[None], points)[0, members], axis=1).mean())


def _left_by(known: np.ndarray, wanted: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(k,) the shares of some variances (c, k) that a cubic in `known` (c, d) leaves, under weights (c,)."""
    root = np.sqrt(weights / weights.sum())[:, None]
    known, wanted = (each - root[:, 0] ** 2 @ each for each in (known, wanted))
    known = np.insert(known / np.linalg.norm(root * known, axis=0).clip(1e-9), 0, 1, 1)
    powers = combinations_with_replacement(range(known.shape[1]), 3)
    terms, wanted = root * np.column_stack([known[:, each].prod(1) for each in powers]), root * wanted
    rest = wanted - terms @ np.linalg.lstsq(terms, wanted, rcond=None)[0]
    return ((rest**2).sum(0) + 1e-30) / ((wanted**2).sum(0) + 1e-30)


def independent_motions(places: np.ndarray, weights: np.ndarray) -> int:
    """How many of the principal coordinates (c, d) of candidates with weights (c,) do not follow from earlier ones."""
    centred, free = places - np.average(places, 0, weights), [0]
    for number in range(1, places.shape[1]):
        # On a closed loop, a coordinate follows from another but for its sign.
        if np.all(_left_by(centred[:, free], centred[:, [number]] ** np.array([1, 2]), weights) >= 1 - _DETERMINED):
            free.append(number)
    return len(free)


def joined_where_tied(sites: list[Site], values: np.ndarray, weights: np.ndarray) -> list[Site]:
    """Regions that only ever move together are one site. The candidates have values (c, K) and weights (c,).

    A path that bends spans several motions, and turning those to be local gives each of its domains one.
    """
    if len(sites) < 2:
        return sites
    places = np.column_stack([values @ site.loadings[:, 0] for site in sites])
    follows = np.array([_left_by(own[:, None], places, weights) < 1 - _TIED for own in places.T])
    group = connected_components(follows & follows.T, directed=False)[1]
    joined = []
    for number in range(group.max() + 1):
        own = [site for site, each in zip(sites, group) if each == number]
        members, loadings = np.any([site.members for site in own], 0), np.hstack([site.loadings for site in own])
        joined.append(_site(members, loadings, np.vstack([site.steps for site in own])))
    return joined
