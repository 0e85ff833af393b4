"""The elastic network that is the fit's prior.

Each spring's change of length is itself expanded in the eigenvectors. The energy is the stiffness-weighted
squares of these terms, times their strengths. Lengths do not change when a domain turns, however far. They count from
the shapes that the docked domains give, so that the network only has to hold what the fit adds to those.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from spectralchain.chain.beads import Beads, Fillers, distinct_pairs
from spectralchain.embedding.landmarks import Landmarks
from spectralchain.fit.distances import distances
from spectralchain.fit.strengths import Strengths
from spectralchain.fit.tension import Springs, add_tension, fill_strain
from spectralchain.runtime.compiled import LANES, aligned_zeros, padded
from spectralchain.runtime.parallel import Outcome, Team

REACH = 13.0  # Å between main beads
_SIDE_REACH = 7.5  # Å, for side chains and ligands
_FEWEST_SPRINGS = 12  # a bead with fewer, at the tip of a side chain or in a nucleotide, would swing freely
# Stiffnesses, relative to a contact of main beads at _CONTACT Å. Side chains are loose, so that they and not the
# backbone take up what beads cannot imitate in experimental images.
_CONTACT = 7.0
_BOND, _NEAR_IN_CHAIN, _WITHIN_RESIDUE, _SIDE_CONTACT, _HELD_RIGID = 30.0, 7.0, 5.0, 0.3, 5.0
# Fillers as dense as protein are as stiff as its contacts make it, and hold on to it as its side chains do.
_AMONG_FILLERS, _TO_FILLERS = 5.0, 0.5
# Nucleotides that are paired, stacked or in a row hold as a residue does. A helix is then a rod, which bends.
_PAIRED, _STACKING = 3.0, 5.5  # the stiffness, and the Å between two of their beads
_ACROSS_HELIX = 19.0  # Å between main beads, which spans a base pair from backbone to backbone
_FAINTEST = 0.05  # of that, so that no filler is loose
# A contact has lost half its stiffness at twice the typical stretch, or at 1 Å, and an interface at half of that: its
# mean over many contacts is far less noisy. So the more rigid the folds prove, the more freely a hinge gives.
_YIELD, _LONGEST_YIELD, _INTERFACE_YIELD = 2.0, 1.0, 0.5
_BROKEN = 7.0  # times the typical stretch: such a contact no longer speaks for how rigid the folds are
_HOLDING = 3  # springs, which fix a bead among its neighbours
# Of the stretch that the prior expects. Fits to ample images show about half of it, and to faint ones a tenth.
_LEAST_SHOWN = 0.15
_SHORTEST_STRETCH = 1e-3  # Å, the rounding of a model file
# Each bead is also tied to its reference position, so weakly that this only pins what no spring does.
# This tie yields at 1 Å too.
TETHER = 1e-3
_SPRINGS_AT_ONCE = 4096


@dataclass(frozen=True)
class Network:
    """e springs between p beads. The model's beads come first, and any fillers follow."""

    positions: np.ndarray  # (p, 3) the reference
    segment: np.ndarray  # (p,)
    pairs: np.ndarray  # (e, 2)
    stiffness: np.ndarray  # (e,)
    can_open: np.ndarray  # (e,) bool: a contact, not a bond
    modelled: int  # how many beads are the model's
    residues: int  # how many of those, the first, are main beads

    @property
    def reference(self) -> np.ndarray:
        """The positions of the model's beads."""
        return self.positions[: self.modelled]

    @cached_property
    def ties(self) -> np.ndarray:
        """(e,) bool: the springs of fillers. They act on motions only, and leave the mean structure free."""
        return self.pairs[:, 1] >= self.modelled

    def only(self, springs: np.ndarray) -> Network:
        return replace(
            self, pairs=self.pairs[springs], stiffness=self.stiffness[springs], can_open=self.can_open[springs]
        )

    def of_model(self) -> Network:
        own = slice(self.modelled)
        return replace(self.only(~self.ties), positions=self.positions[own], segment=self.segment[own])

    @cached_property
    def lengths(self) -> np.ndarray:
        return distances(np.ascontiguousarray(self.positions[..., None], np.float32), self.pairs)

    def swelling(self, stretch: np.ndarray) -> float:
        """The median factor by which contacts have lengthened, given the springs' mean changes of length (e,).

        Only a wrong scale takes it far from 1.
        """
        inner = self.can_open & ~self.ties & (self.segment[self.pairs[:, 0]] == self.segment[self.pairs[:, 1]])
        return 1 + float(np.median(stretch[inner] / self.lengths[inner, 0])) if inner.any() else 1.0

    def typical_strain(self, moves: np.ndarray) -> float:
        """The median share of their length by which moves (modelled, 3) change the model's contacts, either way."""
        contacts = self.can_open & ~self.ties
        lengths = distances((self.reference + moves)[..., None].astype(np.float32), self.pairs[contacts])
        return float(np.median(np.abs(lengths / self.lengths[contacts] - 1))) if contacts.any() else 0.0

    def local_swelling(self, stretch: np.ndarray) -> np.ndarray:
        """(m,) the same around each residue.

        Three quarters of a residue's contacts must agree, as a domain that opens lengthens up to half of them.
        """
        (first, second), residues = self.pairs.T, self.residues
        inner = self.can_open & (second < residues) & (self.segment[first] == self.segment[second])
        residue, factor = self.pairs[inner].ravel(), np.repeat(1 + stretch[inner] / self.lengths[inner, 0], 2)
        ordered, counts = np.append(factor[np.lexsort((factor, residue))], 1), np.bincount(residue, minlength=residues)
        low, high = (ordered[counts.cumsum() - counts + counts * quarter // 4] for quarter in (1, 3))
        return np.where(counts > 0, np.clip(1, low, high), 1)

    @cached_property
    def _interface(self) -> np.ndarray:
        """(e,) a number from 1 for the contacts between each two segments of the model, and 0 for other springs."""
        first, second = np.sort(self.segment[self.pairs], 1).T
        between = self.can_open & ~self.ties & (first != second)
        return np.unique(np.append(0, between * (first * (second.max() + 1) + second)), return_inverse=True)[1][1:]

    @cached_property
    def _compliance(self) -> float:
        """A typical contact's variance under a strength of 1, as the springs share the coordinates' energy."""
        contacts = self.stiffness[self.can_open]
        return self.positions.size / len(self.pairs) / float(np.median(contacts)) if len(contacts) else 0.0

    def typical_square(self, strain: np.ndarray, strengths: Strengths) -> float:
        """Å² by which the median contact has stretched, given the terms (e, K), or more if the prior expects far more.

        A fit to faint images shows little of the true stretch. Taken alone, that would let ever more contacts break,
        and the few that are left would make the prior ever stiffer.
        """
        contacts = (strain[self.can_open] ** 2).sum(1)
        expected = self._compliance * np.sum(1 / strengths.values) if strengths.values.any() else 0.0
        shown = float(np.median(contacts)) if len(contacts) else 0.0
        return max(shown, _LEAST_SHOWN**2 * expected, _SHORTEST_STRETCH**2)

    def softened(self, strain: np.ndarray, typical: float) -> np.ndarray:
        """(e,) stiffness under a Cauchy loss, given the terms (e, K): a contact that has stretched resists less.

        So does a whole interface that is more strained than the folds are. Those of its contacts that happen to have
        kept their length would otherwise bend both sides. A bond gives way only to shortening, since a particle of
        doubtful place has a mean of shapes, and that is smaller than they are.
        """
        square = (strain**2).sum(1)
        square /= min(_YIELD**2 * typical, _LONGEST_YIELD**2)
        means = np.bincount(self._interface, square) / np.bincount(self._interface).clip(1)
        slipped = (means - means[0]).clip(0)[self._interface] / _INTERFACE_YIELD**2
        return self.stiffness / (1 + (self.can_open | (strain[:, 0] < 0)) * square) / (1 + slipped)

    def parted(self, strain: np.ndarray, domain: np.ndarray) -> Network:
        """Without the contacts that moving domains (p,) break, given the terms (e, K) of their motion."""
        between = self.can_open & (domain[self.pairs[:, 0]] != domain[self.pairs[:, 1]])
        return replace(self, stiffness=self.stiffness / (1 + between * (strain**2).sum(1) / _LONGEST_YIELD**2))

    def unbroken(self, strain: np.ndarray, typical: float) -> np.ndarray:
        """(e,) from 0 to 1."""
        square = (strain**2).sum(1)
        return 1 / (1 + (square / (_BROKEN**2 * typical)) ** 2)

    def held_by(self, unbroken: np.ndarray) -> np.ndarray:
        """(p,) from 0 to 1: how far the springs that are `unbroken` (e,) hold each bead."""
        return (np.bincount(self.pairs.ravel(), np.repeat(unbroken, 2), len(self.positions)) / _HOLDING).clip(max=1)

    @property
    def has_fillers(self) -> bool:
        return len(self.positions) > self.modelled


def _paired(beads: Beads, nucleic: np.ndarray, pairs: np.ndarray, length: np.ndarray) -> np.ndarray:
    """(e,) bool: the springs (e, 2) between two nucleotides whose bases touch."""
    first, second = np.sort(beads.residue[pairs], 1).T
    couple = first * len(nucleic) + second
    touch = nucleic[first] & nucleic[second] & (pairs[:, 0] >= len(nucleic)) & (length < _STACKING)
    return np.isin(couple, couple[touch])


def network_of(beads: Beads, segment: np.ndarray, rigid_group: np.ndarray, nucleic: np.ndarray) -> Network:
    """The last three are (m,). Residues of one rigid group, numbered from 1, are tied firmly."""
    count, points = len(segment), beads.positions
    main = cKDTree(points[:count])
    backbone = [np.stack([np.arange(count - step), np.arange(step, count)], 1) for step in (1, 2, 3)]
    nearest = cKDTree(points).query(points, list(range(2, min(len(points), _FEWEST_SPRINGS + 1) + 1)))[1]
    nucleotides = np.flatnonzero(nucleic)
    pairs = np.concatenate([
        nucleotides[cKDTree(points[nucleotides]).query_pairs(_ACROSS_HELIX, output_type="ndarray")],
        main.query_pairs(REACH, output_type="ndarray"),
        cKDTree(points).query_pairs(_SIDE_REACH, output_type="ndarray"),
        *(each[segment[each[:, 0]] == segment[each[:, 1]]] for each in backbone),
        np.stack([np.repeat(np.arange(len(points)), nearest.shape[1]), nearest.ravel()], 1),
        np.stack([beads.residue[count:], np.arange(count, len(points))], 1),
    ])  # fmt: skip
    pairs = distinct_pairs(np.sort(pairs, 1))
    length = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    pairs, length = pairs[length > 0.5], length[length > 0.5]
    first, second = beads.residue[pairs].T
    apart = np.where(segment[first] == segment[second], np.abs(first - second), count)
    both_main = pairs[:, 1] < count
    stiffness = (_CONTACT / np.maximum(length, 4.0)) ** 1.5 * np.where(both_main, 1, _SIDE_CONTACT)
    stiffness *= np.where(both_main & (apart <= 4), _NEAR_IN_CHAIN, 1)
    bonded = (apart == 0) | (both_main & (apart == 1))
    stiffness[bonded] = np.where(both_main, _BOND, _WITHIN_RESIDUE)[bonded]
    paired = _paired(beads, nucleic, pairs, length) & ~bonded
    stiffness[paired] = np.maximum(stiffness[paired], _PAIRED)
    held = (rigid_group[first] > 0) & (rigid_group[first] == rigid_group[second]) & ~bonded
    stiffness[held] *= _HELD_RIGID
    return Network(points, segment[beads.residue], pairs, stiffness, ~(bonded | paired | held), len(points), count)


def with_fillers(network: Network, mean: np.ndarray, fillers: Fillers, protein_density: float) -> Network:
    """Tie fillers to their neighbours in the mean structure, whose moves are `mean` (p, 3).

    A tie is as stiff as its fillers are dense, so a domain carries what is attached to it but not the faint margins.
    """
    if not len(fillers.weights):
        return network
    count, tree = network.modelled, cKDTree(fillers.positions)
    step = float(tree.query(fillers.positions[:100], [2])[0].min()) if len(fillers.weights) > 1 else _SIDE_REACH / 2
    among = tree.query_pairs(1.2 * step, output_type="ndarray")  # the 14 nearest, which make the lattice rigid
    across = cKDTree(network.positions + mean).sparse_distance_matrix(tree, _SIDE_REACH, output_type="ndarray")
    solidity = (np.abs(fillers.weights) / (protein_density * 0.77 * step**3)).clip(_FAINTEST, 1)
    pairs = np.concatenate([among + count, np.stack([across["i"], across["j"] + count], 1)])
    stiffness = np.append(_AMONG_FILLERS * np.sqrt(solidity[among].prod(1)), _TO_FILLERS * solidity[across["j"]])
    return Network(
        np.concatenate([network.positions, fillers.positions]),
        np.append(network.segment, network.segment.max() + 1 + fillers.region),
        np.concatenate([network.pairs, pairs]),
        np.append(network.stiffness, stiffness),
        np.append(network.can_open, np.ones(len(pairs), bool)),
        count,
        network.residues,
    )


def _whole_vectors(points: np.ndarray) -> np.ndarray:
    """Points (p, 3, landmarks) as the kernels take them."""
    spare = -points.shape[2] % LANES
    return np.pad(points, ((0, 0), (0, 0), (0, spare))) if spare else np.ascontiguousarray(points)


@dataclass(frozen=True)
class Prior:
    """The network's energy at fixed stiffnesses (e,) and strengths, measured on landmarks."""

    network: Network
    landmarks: Landmarks
    rest: np.ndarray  # (p, 3, landmarks) the shapes that have no energy
    stiffness: np.ndarray
    tether: np.ndarray  # (p,)
    strengths: Strengths
    team: Team

    @cached_property
    def _projector(self) -> np.ndarray:
        """(landmarks, K), padded."""
        return padded(self.landmarks.projector.T)

    @cached_property
    def _rest(self) -> np.ndarray:
        return _whole_vectors(self.rest)

    def _lanes(self, work: Callable[[list[tuple[slice, Springs]]], Outcome]) -> list[Outcome]:
        network, parts = self.network, range(0, len(self.stiffness), _SPRINGS_AT_ONCE)
        cuts = [slice(start, start + parts.step) for start in parts]
        return self.team.lanes(
            lambda own: work([(cut, Springs(network.pairs[cut], self._rest, network.ties[cut])) for cut in own]), cuts
        )

    def strain(self, points: np.ndarray) -> np.ndarray:
        """(e, K) each spring's terms, for the landmarks' beads (p, 3, landmarks)."""
        strain = np.empty((len(self.stiffness), len(self.landmarks.projector)), np.float32)
        points = _whole_vectors(points)
        self._lanes(lambda parts: [fill_strain(points, some, self._projector, strain[cut]) for cut, some in parts])
        return strain

    def energy_and_forces(self, points: np.ndarray, with_forces: bool = True) -> tuple[float, np.ndarray]:
        """For the landmarks' beads (p, 3, landmarks). The gradient has the same shape, or is empty."""
        projector, stiffness = self.landmarks.projector.astype(np.float32), self.stiffness.astype(np.float32)
        strengths, whole = self.strengths.matrix.astype(np.float32), _whole_vectors(points)
        tables = self._projector, padded(strengths), padded(projector)

        def lane(parts: list[tuple[slice, Springs]]) -> tuple[float, np.ndarray]:
            forces = aligned_zeros((len(points) * with_forces, *whole.shape[1:]))
            energies = [add_tension(whole, some, stiffness[cut], *tables, forces) for cut, some in parts]
            return sum(energies), forces

        moves = (points - self.rest).reshape(-1, points.shape[2]) @ projector.T
        pull = np.repeat(np.float32(self.tether), 3)[:, None] * (moves @ strengths)
        energy = 0.5 * float(np.vdot(pull, moves))
        forces = (pull[: len(pull) * with_forces] @ projector).reshape(-1, *points.shape[1:])
        for lane_energy, lane_forces in self._lanes(lane):
            energy += lane_energy
            forces += lane_forces[..., : points.shape[2]]
        return energy, forces
