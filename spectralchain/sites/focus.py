"""What changes in some residues, whatever the rest does. A residue changes if it moves against the stillest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spectralchain.fit.motions import Motions
from spectralchain.sites.regions import SLIGHT, Site, against_the_core

_SMALLEST = 1 / 12  # of the main motion, as for the whole molecule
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


def motions_within(moves: np.ndarray, points: np.ndarray, members: np.ndarray, most: int) -> Motions:
    """The principal motions of some residues (m,), which lie at the points (m, 3) on average. Their Å are those's.

    The fields are (q, m, 3), and zero elsewhere.
    """
    varying = moves[1:, : len(points)]
    if not varying.any() or not members.any():
        return Motions(np.zeros((0, *points.shape), np.float32), np.zeros((len(moves), 0)))
    own = against_the_core(varying, points) * members[:, None]
    left, size, right = np.linalg.svd(own.reshape(len(own), -1), full_matrices=False)
    count, root = min(most, int(np.sum(size > size[0] * _SMALLEST))), np.sqrt(members.sum())
    sign = np.where(right[:count] @ moves[0, : len(points)].ravel() < 0, -1, 1)  # away from the reference
    fields = (right[:count] * sign[:, None] * root).reshape(count, *points.shape)
    return Motions(fields.astype(np.float32), np.insert(left[:, :count] * size[:count] * sign / root, 0, 0, 0))


def sites_within(sites: list[Site], members: np.ndarray, own: Motions) -> list[tuple[Site, Site | None]]:
    """The sites of the focus (m,), which moves by `own`. Each comes with the site of the whole that it stands for.

    A motion that is too slight to be a site beside the others is one here.
    """
    sizes = np.array([np.linalg.norm(site.loadings @ site.steps @ own.loadings) for site in sites])
    found: list[tuple[Site, Site | None]] = [
        (Site(site.members & members, site.loadings, site.steps), site)
        for site, size in zip(sites, sizes)
        if _shares_residues(site.members, members) and size > SLIGHT * np.linalg.norm(own.loadings)
    ]
    loadings = own.loadings * np.sqrt(members.mean())
    return found or [(Site(members, loadings, np.linalg.pinv(loadings)), None)]
