"""Which residues move or go with a domain? The maps of its classes say, and the fewest contacts are broken."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, maximum_flow
from scipy.spatial import cKDTree

from spectralchain.bodies.domains import Contacts
from spectralchain.chain.superposition import posed
from spectralchain.imaging.volumes import Grid

_NEIGHBOURS = 12  # residues whose densities overlap at this resolution, and which therefore move in or out together
# For a spring of unit stiffness, where a residue that is plainly in the wrong place costs a half. Breaking the chain
# then costs as much as three such residues.
_CUT = 0.012
# Of the pull on a point mass, that a misplaced residue shows: it is spread out, and poses and classes have errors.
_SHOWN = 0.4
_BROKEN = 3.0  # Å of stretch at which a spring counts as half cut
_TURN = 4  # residues, within which a spring stands for the chain's own stiffness
_UNITS = 1000  # the flow takes whole numbers


@dataclass(frozen=True)
class ClassMap:
    """What the particles in which a domain has one pose show beyond their shapes."""

    pose: np.ndarray | None  # (3, 4), or none for the particles that lack the domain
    share: float
    pull: np.ndarray  # on the grid's fine voxels
    curvature: np.ndarray  # a spectrum


def _gains(grid: Grid, found: ClassMap, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(m,) nats for each residue: the pull towards the pose, and the pull if it and its neighbours all belong there."""
    distances = np.arange(0, 80, 0.5)
    by_shell = 2 * np.bincount(grid.shell.ravel(), found.curvature.ravel())[1:] / grid.length**3
    overlap = np.sinc(2 * np.outer(distances, np.arange(1, grid.shells + 1) / grid.length)) @ by_shell
    near = cKDTree(points).query(points, min(_NEIGHBOURS, len(points)))[1]

    def between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        apart = np.linalg.norm(first[:, None] - second[near], axis=2)
        return np.sum(np.interp(apart, distances, overlap) * weights[near], 1)

    def pull_at(places: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(found.pull, places.T * 2 / grid.spacing, order=1, mode="grid-wrap")

    pull, whole = -pull_at(points), between(points, points)
    if found.pose is not None:
        moved = posed(found.pose, points)
        pull, whole = pull + pull_at(moved), 2 * whole - between(moved, points) - between(points, moved)
    return weights * pull, weights * whole.clip(0)


def _stretch(contacts: Contacts, pose: np.ndarray | None) -> np.ndarray:
    """(e,) Å²: how each spring would be stretched if just one of its ends took the pose."""
    if pose is None:
        return np.full(len(contacts.pairs), _BROKEN**2)
    ends, moved = contacts.points[contacts.pairs], posed(pose, contacts.points)[contacts.pairs]
    lengths = np.linalg.norm(ends[:, :1] - ends[:, 1:], axis=2)
    return np.mean((np.linalg.norm(moved - ends[:, ::-1], axis=2) - lengths) ** 2, 1)


def _cheapest_side(gains: np.ndarray, pairs: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """(m,) bool with the greatest sum of gains (m,), less the costs (e,) of the pairs (e, 2) that it parts."""
    count = len(gains)
    source, sink, residues = count, count + 1, np.arange(count)
    starts = np.r_[pairs[:, 0], pairs[:, 1], np.full(count, source), residues]
    ends = np.r_[pairs[:, 1], pairs[:, 0], residues, np.full(count, sink)]
    capacity = np.rint(_UNITS * np.r_[costs, costs, gains.clip(0), (-gains).clip(0)]).astype(np.int32)
    graph = sparse.csr_matrix((capacity, (starts, ends)), (count + 2, count + 2))
    spare = graph - maximum_flow(graph, source, sink).flow
    return np.isin(residues, breadth_first_order(spare > 0, source, return_predecessors=False))


def outlined(
    contacts: Contacts, weights: np.ndarray, members: np.ndarray, free: np.ndarray, grid: Grid,
    maps: Sequence[ClassMap], is_sure: bool,
) -> np.ndarray:  # fmt: skip
    """(m,) bool: better `members`, from among the `free` residues. `weights` (m,) are the residues' densities.

    Rough poses pull on right residues too. So unless their classes are sure, only a whole pull changes the outline.
    """
    points, (first, second) = contacts.points, contacts.pairs.T
    pull, whole = np.sum([_gains(grid, found, points, weights) for found in maps], 0)
    whole *= _SHOWN if is_sure else 1
    gains = (pull + (members - 0.5) * whole) / max(np.quantile(whole[members], 0.75), 1e-30)
    stretch = np.average([_stretch(contacts, found.pose) for found in maps], 0, [found.share for found in maps])
    # A contact just breaks. The chain has to give up the length, so it parts where it is stretched least.
    in_chain = (second - first <= _TURN) & (contacts.segment[first] == contacts.segment[second])
    stretch /= _BROKEN**2
    costs = _CUT * contacts.stiffness * np.where(in_chain, np.log1p(stretch), stretch / (1 + stretch))
    chosen = _cheapest_side(np.where(free, gains.clip(-1, 1), -100), contacts.pairs, costs)
    # A distant piece may happen to land in density.
    piece = connected_components(contacts.matrix[chosen][:, chosen], directed=False)[1]
    chosen[chosen] = np.isin(piece, piece[members[chosen]])
    return chosen if 2 * np.sum(chosen & members) > members.sum() else members
