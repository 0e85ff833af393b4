"""The pieces of a model that could move on their own, from its contacts and chains."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from spectralchain.embedding.landmarks import spread_out
from spectralchain.fit.springs import Network

SMALLEST_DOMAIN = 20  # residues; shorter pieces are loops
_LOOP, LOOP_STEP = 10, 5  # residues in a stretch of chain that is tried as a loop, and between two of those
_RESIDUES_PER_MODE, _MODES = 60, (12, 48)  # a mode for each domain that could be told apart, within these limits
_SEEDS_PER_MODE = 4
_SHIFT = 0.1  # about the slow modes' eigenvalues, which makes the Laplacian invertible and them stand out
_COMPACTNESS = 0.8  # a cut's cost is divided by its size to this power: a little above a ball's 2/3, to prefer domains
_ALIKE = 0.75  # the share of their residues that two cuts have in common, if they are one domain


@dataclass(frozen=True)
class Contacts:
    """The graph of m residues, with e springs between their main beads."""

    points: np.ndarray  # (m, 3)
    segment: np.ndarray  # (m,)
    pairs: np.ndarray  # (e, 2)
    stiffness: np.ndarray  # (e,)
    is_paired: np.ndarray  # (m,) bool: tied for good to a residue that is not its neighbour in the chain

    @classmethod
    def of(cls, network: Network, residue: np.ndarray) -> Contacts:
        """`residue` is that of each of the model's beads."""
        count = int(residue.max()) + 1
        own = network.of_model()
        first, second = np.sort(residue[own.pairs], 1).T
        apart = first != second
        summed = sparse.coo_matrix((own.stiffness[apart], (first[apart], second[apart])), (count, count))
        summed.sum_duplicates()
        pairs = np.column_stack([summed.row, summed.col])
        is_paired = np.isin(np.arange(count), residue[own.pairs[~own.can_open & (second - first > 1)]])
        return cls(own.positions[:count], own.segment[:count], pairs, summed.data, is_paired)

    @cached_property
    def matrix(self) -> sparse.csr_matrix:
        half = sparse.csr_matrix((self.stiffness, tuple(self.pairs.T)), (len(self.points),) * 2)
        return half + half.T

    def anchors(self, members: np.ndarray) -> np.ndarray:
        """The residues by which a domain (m,) hangs on the rest: its bonds to it, or else its contacts."""
        crossing = self.pairs[members[self.pairs[:, 0]] != members[self.pairs[:, 1]]]
        first, second = crossing.T
        bonded = (second - first == 1) & (self.segment[first] == self.segment[second])
        ends = np.unique(crossing[bonded] if bonded.any() else crossing)
        return ends[members[ends]] if len(ends) else np.flatnonzero(members)

    def joints(self, domain: np.ndarray) -> np.ndarray:
        """The residues after which the chain goes on in another domain (m,)."""
        return np.flatnonzero((domain[1:] != domain[:-1]) & (self.segment[1:] == self.segment[:-1]))

    def stems(self, members: np.ndarray) -> np.ndarray:
        """The residues at which the chain leaves a domain (m,) and is paired on both sides, so has no linker."""
        joints = self.joints(members)
        joints = joints[self.is_paired[joints] & self.is_paired[joints + 1]]
        return joints + members[joints + 1]


def _slow_modes(contacts: Contacts) -> np.ndarray:
    """(m, k) coordinates in which residues are near if heat would soon flow between them."""
    laplacian = sparse.csgraph.laplacian(contacts.matrix)
    size = laplacian.shape[0]
    count = int(np.clip(size // _RESIDUES_PER_MODE, *_MODES))
    if size < 10 * count:
        values, vectors = eigh(laplacian.toarray(), subset_by_index=(0, count - 1))
    else:
        # SciPy would factorise it as if it were not symmetric, which fills in far more.
        shifted = (laplacian + _SHIFT * sparse.identity(size)).tocsc()
        factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        inverse = LinearOperator(shifted.shape, factors.solve, dtype=float)
        values, vectors = eigsh(laplacian, count, sigma=-_SHIFT, v0=np.cos(np.arange(size)), OPinv=inverse, tol=1e-6)
    return vectors * np.exp(-0.5 * values / max(np.median(values), 1e-9))


def _sweep_cuts(contacts: Contacts, closeness: np.ndarray) -> list[tuple[float, np.ndarray]]:
    """Of the sets of the residues that are closest (m,), the cheapest to cut off in each octave of sizes."""
    count = len(closeness)
    rank = np.empty(count, int)
    rank[np.argsort(-closeness, kind="stable")] = np.arange(count)
    ends = rank.take(contacts.pairs.T)
    first, last = np.minimum(*ends), np.maximum(*ends)
    cut = np.cumsum(np.bincount(first, contacts.stiffness, count) - np.bincount(last, contacts.stiffness, count))
    cost = cut / np.arange(1, count + 1) ** _COMPACTNESS
    found = []
    low = SMALLEST_DOMAIN
    while low <= count // 2:
        size = low + int(np.argmin(cost[low - 1 : min(2 * low, count // 2)]))
        found.append((float(cost[size - 1]), rank < size))
        low *= 2
    return found


def _chain_cuts(contacts: Contacts, chain: np.ndarray) -> list[tuple[float, np.ndarray]]:
    """The same for whole chains (m,). Subunits that interlock share their slow modes, so a sweep cuts them raggedly."""
    names, sizes = np.unique(chain, return_counts=True)
    whole = chain == names[(sizes >= SMALLEST_DOMAIN) & (sizes <= len(chain) // 2), None]
    return [(float(own @ contacts.matrix @ ~own / own.sum() ** _COMPACTNESS), own) for own in whole]


def domains_of(contacts: Contacts, chain: np.ndarray) -> np.ndarray:
    """(d, m) bool: overlapping domains of up to half the molecule, the most loosely attached first."""
    count = len(contacts.points)
    if count < 2 * SMALLEST_DOMAIN:
        return np.zeros((0, count), bool)
    modes = _slow_modes(contacts)
    seeds = spread_out(contacts.points, _SEEDS_PER_MODE * modes.shape[1], np.random.default_rng(0))[0]
    cuts = [cut for seed in seeds for cut in _sweep_cuts(contacts, modes @ modes[seed])]
    cuts += _chain_cuts(contacts, chain)
    ordered = np.array([members for _, members in sorted(cuts, key=lambda cut: cut[0])])
    common = ordered.astype(np.float32) @ ordered.T.astype(np.float32)
    likeness = common / (np.add.outer(common.diagonal(), common.diagonal()) - common)
    kept: list[int] = []
    for number in range(len(ordered)):
        if not np.any(likeness[number, kept] > _ALIKE):
            kept.append(number)
    return ordered[kept]


def _loops_of(contacts: Contacts) -> np.ndarray:
    """(l, m) bool: short overlapping stretches of every segment."""
    count = len(contacts.points)
    starts = np.arange(0, count - _LOOP + 1, LOOP_STEP)
    starts = starts[contacts.segment[starts] == contacts.segment[starts + _LOOP - 1]]
    residues = np.arange(count)
    return (residues >= starts[:, None]) & (residues < starts[:, None] + _LOOP)


def cuts_of(network: Network, residue: np.ndarray, chain: np.ndarray) -> np.ndarray:
    """(d, m) bool: the domains, and then the loops. `residue` is that of each bead, and `chain` of each residue."""
    contacts = Contacts.of(network, residue)
    return np.vstack([domains_of(contacts, chain), _loops_of(contacts)])
