"""What changes in some residues, whatever the rest does. A residue changes if it moves against the stillest."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spectralchain.fit.motions import Motions
from spectralchain.sites.core import moving_least, with_regions_at_rest
from spectralchain.sites.regions import SLIGHT, Site

_SMALLEST = 1 / 12  # of the main motion, as for the whole molecule
_CORE = 0.4  # of the residues: either of two like domains, but none of three
_HELD = 0.1  # of the smaller of the two, that a site and the focus must share: ranges overlap a little by mistake


@dataclass(frozen=True)
class Focus:
    members: np.ndarray  # (m,) bool
    parts: np.ndarray  # (j,) bool: those of the parts that come and go which it concerns


def _shares_residues(members: np.ndarray, focus: np.ndarray) -> bool:
    return bool(np.sum(members & focus) > _HELD * min(members.sum(), focus.sum()))


def focus_on(members: np.ndarray, part: np.ndarray, count: int) -> Focus:
    """`part` (m,) is each residue's, from 1 to `count`."""
    return Focus(members, np.array([_shares_residues(part == 1 + each, members) for each in range(count)], bool))


def against_the_rest(fields: np.ndarray, points: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Fields (q, m, 3) with a rigid core at rest, or if there is none, moving least.

    Of two cores, that counts on which the focus (m,) rides, unless the focus is that core itself.
    """
    usual = moving_least(fields, points)
    still = SLIGHT * np.quantile(np.linalg.norm(usual, axis=(0, 2)), 0.9) + 1e-9
    frames = with_regions_at_rest(fields, points, still)
    cores = [(np.linalg.norm(each, axis=(0, 2)) < still, each) for each in frames]
    ranked = [
        (np.mean(members[at_rest]) > 1 - SLIGHT, np.linalg.norm(frame[:, members]), number)
        for number, (at_rest, frame) in enumerate(cores)
        if at_rest.mean() > _CORE
    ]
    return frames[min(ranked)[2]] if ranked else usual


def motions_within(moves: np.ndarray, points: np.ndarray, members: np.ndarray, most: int) -> Motions:
    """The principal motions of some residues (m,), which lie at the points (m, 3) on average.

    The Å are measured over those residues alone. The fields are (q, m, 3), and zero elsewhere.
    """
    varying = moves[1:, : len(points)]
    if not varying.any() or not members.any():
        return Motions(np.zeros((0, *points.shape), np.float32), np.zeros((len(moves), 0)))
    own = against_the_rest(varying, points, members) * members[:, None]
    left, size, right = np.linalg.svd(own.reshape(len(own), -1), full_matrices=False)
    count, root = min(most, int(np.sum(size > size[0] * _SMALLEST))), np.sqrt(members.sum())
    sign = np.where(right[:count] @ moves[0, : len(points)].ravel() < 0, -1, 1)  # away from the reference
    fields = (right[:count] * sign[:, None] * root).reshape(count, *points.shape)
    return Motions(fields.astype(np.float32), np.insert(left[:, :count] * size[:count] * sign / root, 0, 0, 0))


def _site_along(members: np.ndarray, loadings: np.ndarray) -> Site:
    return Site(members, loadings, np.linalg.pinv(loadings))


def _divided(site: Site, members: np.ndarray, own: Motions) -> tuple[list[Site], list[Site]]:
    """What of a site moves the focus (m,), and what does not. Either may be nothing."""
    left, sizes, _ = np.linalg.svd(site.loadings @ site.steps @ own.loadings, full_matrices=False)
    count = int(np.sum(sizes > SLIGHT * own.amplitudes[0])) * _shares_residues(site.members, members)
    if not count:
        return [], [site]
    if count >= len(site.steps):
        return [replace(site, members=site.members & members)], []
    within = left[:, :count]
    rest, spread, _ = np.linalg.svd(site.loadings - within @ within.T @ site.loadings, full_matrices=False)
    inside = _site_along(site.members & members, within * sizes[:count] * np.sqrt(members.mean()))
    return [inside], [_site_along(site.members, (rest * spread)[:, : len(site.steps) - count])]


def sites_within(sites: list[Site], members: np.ndarray, own: Motions) -> tuple[list[Site], list[Site]]:
    """The sites of the focus (m,), which moves by `own`, and all others.

    A motion that is too slight to be a site beside the others is one here.
    """
    divided = [_divided(site, members, own) for site in sites]
    inside, outside = ([site for pair in divided for site in pair[side]] for side in (0, 1))
    return inside or [_site_along(members, own.loadings * np.sqrt(members.mean()))], outside
