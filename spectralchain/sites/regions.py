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
from spectralchain.fit.motions import Motions, rigid_motions

_SHARED = 0.6  # the overlap of two motions' regions, from 0 to 1, beyond which they are one site's
_STILL = 0.1  # of a motion's largest move
_BEYOND = 1 / 3  # of a motion's variance, which must lie where another is still for that to be within it
SLIGHT = 0.15  # of the largest motion: what moves less is a site's surroundings giving way, and no site
_MOVING = 0.2  # of a site's largest motion, that its residues exceed
_TOLL = 1.5  # three residues that are plainly in or out, for each end of a range
_DETERMINED = 0.6  # the share of a coordinate's variance that earlier ones predict, if it is only their path's bend


@dataclass(frozen=True)
class Site:
    members: np.ndarray  # (m,) bool
    loadings: np.ndarray  # (K, d): eigenvector values times these are its coordinates, in Å over the whole molecule
    steps: np.ndarray  # (d, K): the change of the values that moves a coordinate by 1 and leaves all others


def against_the_core(fields: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Fields (q, m, 3) in the frame in which the residues' motions add up to least, which is that of the stillest."""
    rigid, flat = rigid_motions(points - points.mean(0)), fields.reshape(len(fields), -1)
    rest = flat
    for _ in range(30):
        size = np.sqrt((rest.reshape(fields.shape) ** 2).sum((0, 2)))
        weighted = rigid / np.repeat(size + 0.01 * size.mean(), 3)
        rest = flat - np.linalg.lstsq(weighted @ rigid.T, weighted @ flat.T, rcond=None)[0].T @ rigid
    return rest.reshape(fields.shape)


def _most_local(fields: np.ndarray) -> np.ndarray:
    """(q, q) the rotation of orthonormal fields (q, m, 3) that gathers each in the fewest residues (quartimax)."""
    turn = np.eye(len(fields))
    for _ in range(200):
        turned = np.tensordot(turn, fields, 1)
        left, _, right = np.linalg.svd(np.einsum("qm,qmi,rmi->qr", (turned**2).sum(2), turned, fields, optimize=True))
        turn, before = left @ right, turn
        if np.abs(turn - before).max() < 1e-5:
            break
    return turn


def _nested(travel: np.ndarray) -> np.ndarray:
    """(q, q) whether the second of two motions lies within the first, from their moves (q, m) of unit length."""
    is_still = travel < _STILL * np.sort(travel)[:, -10:].mean(1, keepdims=True)
    beyond = travel**2 @ is_still.T
    return (beyond > _BEYOND) & (beyond.T < _STILL)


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
    turn = _most_local(right.reshape(fields.shape))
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
        axes = np.linalg.svd(loadings[:, own], full_matrices=False)[2]
        members = members if members.any() else reach[number] >= peaks[number] / 2
        sites.append(Site(members, loadings[:, own] @ axes.T, axes @ steps[own]))
    return sorted(sites, key=lambda each: int(each.members.argmax()))


def sites_among(dense: np.ndarray, motions: Motions, points: np.ndarray, segment: np.ndarray) -> list[Site]:
    """The same of the residues (m,) that have density. The others only follow, and may swing furthest."""
    own, place = np.flatnonzero(dense), np.cumsum(dense) - 1
    found = sites_of(replace(motions, fields=motions.fields[:, own]), points[own], segment[own])
    return [replace(site, members=site.members[place] & dense) for site in found]


def travel_of(members: np.ndarray, change: np.ndarray, points: np.ndarray) -> float:
    """Å that a site's residues (m,) go on average against the stillest, in a change (m, 3) of the points."""
    return float(np.linalg.norm(against_the_core(change[None], points)[0, members], axis=1).mean())


def independent_motions(places: np.ndarray, weights: np.ndarray) -> int:
    """How many of the principal coordinates (c, d) of candidates with weights (c,) do not follow from earlier ones."""
    root = np.sqrt(weights / weights.sum())[:, None]
    centred = places - root[:, 0] ** 2 @ places
    unit = centred / np.linalg.norm(root * centred, axis=0).clip(1e-9)
    free = [0]
    for number in range(1, places.shape[1]):
        known = np.insert(unit[:, free], 0, 1, 1)
        terms = root * np.column_stack(
            [known[:, each].prod(1) for each in combinations_with_replacement(range(len(free) + 1), 3)]
        )
        # On a closed loop, a coordinate follows from another but for its sign.
        wanted = unit[:, [number]] ** np.array([1, 2])
        wanted = root * (wanted - root[:, 0] ** 2 @ wanted)
        rest = wanted - terms @ np.linalg.lstsq(terms, wanted, rcond=None)[0]
        if np.all((rest**2).sum(0) >= (1 - _DETERMINED) * (wanted**2).sum(0)):
            free.append(number)
    return len(free)
