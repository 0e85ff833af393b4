"""Relaxing a model: the reference's stereochemistry and no new clashes, as near to the fitted trace as those allow."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from spectralchain.analysis.geometry import angles_of
from spectralchain.analysis.neighbours import touching, within
from spectralchain.analysis.strain import descend, energy_of
from spectralchain.analysis.topology import PLANE, Topology, lengths_of, torsions_of, volumes_of
from spectralchain.records import Reference

# Each restraint's stiffness is one over the square of the deviation that is usual in well-refined structures.
_BOND, _ACROSS_ANGLE, _OVERLAP = 0.02, 0.035, 0.1  # Å; the second is about 2.5°
_VOLUME = 0.2  # Å³
_TORSIONS = np.radians([35.0, 8.0, 5.0, 4.0])  # by kind: a rotamer, φ or ψ, a plane, a marginal φ or ψ
_TRACE, _OTHER = 0.3, 2.0  # Å from where the fit carried them: about its error within a fold, and a side chain's reach
_ABSENT = 0.05  # of those two stiffnesses, for residues that the particle lacks, which give way to the others
_HYDROGEN_BOND = 2.6  # Å
_BASE_EDGES = ("N1", "N2", "N3", "N4", "N6", "N7", "O2", "O4", "O6")
# Å: the longest hydrogen bond, which is less than bases stack at; its usual deviation; and the change of the distance
# between two sugars from which their pair is open.
_PAIRING, _PAIRED, _OPENED = 3.2, 0.1, 3.0
_SKIN = 1.2  # Å by which the list of contacts reaches further than they act
_STEPS, _MOST_ROUNDS = 40, 25
_EASED = 0.03  # of the contacts' and torsions' stiffness at first, which lets tangled atoms pass each other
# A knot is a minimum with an angle or an overlap beyond these, in degrees and Å. Its atoms are shaken and tried again.
_KNOT_ANGLE, _KNOT_OVERLAP, _KNOT_REACH, _SHAKE, _TRIES = 13.0, 0.5, 2.6, 0.7, 4
_SETTLED = 2e-5  # energy for each atom, gained in a step
# An atom is restless if a round has moved it by so many Å, or leaves a force on it that a bond feels at 0.002 Å.
_STIR, _PUSH = 0.1, 5.0
_YIELDING, _SURROUNDINGS = 4.0, 5.0  # Å around those in which atoms move too, and around these in which others push
_FEW_ATOMS = 5000  # which are so quick that all of them move to the end
_FIXED = 4 / _BOND**2  # the stiffness of an atom with four bonds, by which the surroundings are held


def _frames(points: np.ndarray, triples: np.ndarray) -> np.ndarray:
    """(r, 3, 3) with the axes as rows."""
    first, second = (points[triples[:, 1:]] - points[triples[:, :1]]).swapaxes(0, 1)
    frames = np.stack([first, np.cross(first, second), np.cross(first, np.cross(first, second))], 1)
    return frames / np.linalg.norm(frames, axis=2, keepdims=True).clip(1e-9)


def _around(points: np.ndarray, some: np.ndarray, reach: float) -> np.ndarray:
    """(h,) bool: the points within `reach` Å of some (h,). If those are most, finding the others would not pay."""
    return some | True if some.mean() > 0.2 else within(points, some, reach)


def _yielding(points: np.ndarray, some: np.ndarray) -> np.ndarray:
    """(h,) bool: the atoms that move with some (h,)."""
    return some | True if len(points) <= _FEW_ATOMS else _around(points, some, _YIELDING)


@dataclass(frozen=True)
class Relaxer:
    reference: Reference
    topology: Topology

    @cached_property
    def _bonded(self) -> list[Any]:
        """The distances, the volumes and the torsions, as strain.py takes them."""
        topology, points = self.topology, self.topology.points
        groups = (topology.bonds, topology.steps, topology.corners[:, ::2])
        pairs, widths = np.concatenate(groups), np.repeat([_BOND, _BOND, _ACROSS_ANGLE], list(map(len, groups)))
        volumes, angles = volumes_of(points, topology.centres), torsions_of(points, topology.torsions)
        terms = (
            (pairs, [lengths_of(points, pairs), widths**-2]),
            (topology.centres, [volumes, np.full(len(volumes), _VOLUME**-2)]),
            (topology.torsions, [np.cos(angles), np.sin(angles), _TORSIONS[topology.kinds] ** -2, topology.periods]),
        )
        return [(np.ascontiguousarray(atoms, np.uint32), np.column_stack(numbers)) for atoms, numbers in terms]

    @cached_property
    def _base_pairs(self) -> np.ndarray:
        """(e, 2) the hydrogen bonds between the reference's bases."""
        reference, topology = self.reference, self.topology
        in_polymer = reference.nucleic[reference.carrier] & (reference.unit < len(reference.trace))
        in_base = (in_polymer & np.isin(reference.atom_name, _BASE_EDGES))[topology.heavy]
        atoms = np.flatnonzero(in_base & (topology.conformer == 0))
        pairs = atoms[cKDTree(topology.points[atoms]).query_pairs(_PAIRING, output_type="ndarray")]
        return pairs[np.diff(reference.unit[topology.heavy][pairs])[:, 0] != 0]

    def _paired(self, carried: np.ndarray) -> Any:
        """The restrained distances, with those of the base pairs that the fit has not opened in these heavy atoms."""
        pairs, reference = self._base_pairs, self.reference
        trace = carried[np.flatnonzero(reference.is_trace[self.topology.heavy])]
        residues = reference.carrier[self.topology.heavy][pairs]
        pairs = pairs[np.abs(lengths_of(trace, residues) - lengths_of(reference.trace, residues)) < _OPENED]
        numbers = np.column_stack([lengths_of(self.topology.points, pairs), np.full(len(pairs), _PAIRED**-2)])
        bonds, usual = self._bonded[0]
        return np.concatenate([bonds, pairs.astype(np.uint32)]), np.concatenate([usual, numbers])

    @cached_property
    def _angles(self) -> np.ndarray:
        return angles_of(self.topology.points, self.topology.corners)

    def _contacts(self, points: np.ndarray, skin: float, among: np.ndarray) -> Any:
        """Atoms repel within their radii, or within their distance in the reference if that is less."""
        topology = self.topology
        pairs = topology.contacts(points, 2 * topology.radius.max() + skin, among)
        polar, radius = topology.polar.take(pairs.T), topology.radius.take(pairs.T)
        usual = np.where(polar[0] & polar[1], _HYDROGEN_BOND, radius[0] + radius[1])
        closest = np.minimum(usual, lengths_of(topology.points, pairs))
        return pairs.astype(np.uint32), np.column_stack([closest, np.full(len(pairs), _OVERLAP**-2)])

    def _round(
        self, points: np.ndarray, free: np.ndarray, bonded: list[Any], held: Any, eased: np.ndarray
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """Some steps of the `free` atoms (h,) bool. Returns all the points, the last gain, and who is still restless.

        The contacts and torsions of the `eased` atoms give way.
        """
        atoms = np.flatnonzero(_around(points, free, _SURROUNDINGS))
        index = np.zeros(len(points), np.uint32)
        index[atoms] = np.arange(len(atoms))
        terms = []
        for kind, (groups, numbers) in enumerate([bonded[0], self._contacts(points, _SKIN, atoms), *bonded[1:]]):
            own = touching(free, groups)
            groups, numbers = groups.take(own, 0), numbers.take(own, 0)
            if kind == 1:
                numbers[touching(eased, groups), 1] *= _EASED
            elif kind == 3:
                loose = touching(eased, groups)
                numbers[loose[self.topology.kinds[own[loose]] != PLANE], 2] *= _EASED
            terms.append((index.take(groups), numbers))
        is_free = free[atoms]
        terms.append(
            (np.where(is_free[:, None], held[0][atoms], points[atoms]), np.where(is_free, held[1][atoms], _FIXED))
        )
        found, gain = descend(points[atoms], tuple(terms), _STEPS, _SKIN, _FIXED)
        energy_of(found, tuple(terms), forces := np.empty_like(found))
        moved, restless = points.copy(), np.zeros(len(points), bool)
        moved[atoms[is_free]] = found[is_free]
        restless[atoms] = is_free & (np.abs(found - points[atoms]).max(1) > _STIR)
        restless[atoms] |= is_free & (np.abs(forces).max(1) > _PUSH)
        return moved, gain, restless

    def _settled(self, points: np.ndarray, free: np.ndarray, held: Any, eased: np.ndarray) -> np.ndarray:
        """A minimum near the `free` atoms (h,) bool. Only what is still restless goes on, which is soon little."""
        bonded = [self._paired(held[0]), *self._bonded[1:]]
        for _ in range(2 * eased.any()):
            points = self._round(points, free, bonded, held, eased)[0]
        for _ in range(_MOST_ROUNDS - 2 * eased.any()):
            points, gain, restless = self._round(points, free, bonded, held, eased & False)
            if gain < _SETTLED * len(points) or not (free := _yielding(points, restless)).any():
                break
        return points

    def _energy(self, points: np.ndarray, held: Any) -> float:
        contacts = self._contacts(points, 0.0, np.arange(len(points)))
        return energy_of(points, (self._paired(held[0]), contacts, *self._bonded[1:], held), np.empty_like(points))

    def _strained(self, points: np.ndarray) -> np.ndarray:
        """(h,) bool: the heavy atoms that are in a knot."""
        corners, (pairs, numbers) = (
            self.topology.corners,
            self._contacts(points, -_KNOT_OVERLAP, np.arange(len(points))),
        )
        strained = np.zeros(len(points), bool)
        strained[corners[np.abs(angles_of(points, corners) - self._angles) > _KNOT_ANGLE]] = True
        strained[pairs[lengths_of(points, pairs) < numbers[:, 0] - _KNOT_OVERLAP]] = True
        return strained

    def knotted(self, atoms: np.ndarray) -> list[int]:
        """The residues of a relaxed model (a, 3) that are still in a knot."""
        return np.unique(
            self.reference.carrier[self.topology.heavy[self._strained(atoms[self.topology.heavy])]]
        ).tolist()

    def relaxed(self, carried: np.ndarray, occupancy: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        """(a, 3) for atoms as the chain carried them, and the residues' occupancy (m,). It searches from `start`."""
        topology, reference, rng = self.topology, self.reference, np.random.default_rng(0)
        tethers = np.where(reference.is_trace, _TRACE, _OTHER) ** -2.0 * occupancy.clip(_ABSENT)[reference.carrier]
        held, points = (carried[topology.heavy], tethers[topology.heavy]), carried if start is None else start
        everywhere = np.ones(len(topology.heavy), bool)
        points = self._settled(points[topology.heavy], everywhere, held, everywhere & (start is None))
        strained, energy = self._strained(points), None
        for _ in range(_TRIES * strained.any()):
            knots, energy = _around(points, strained, _KNOT_REACH), energy or self._energy(points, held)
            shaken = points + knots[:, None] * rng.normal(0, _SHAKE, points.shape)
            shaken = self._settled(shaken, _yielding(points, knots), held, knots)
            if (other := self._energy(shaken, held)) < energy:
                points, energy = shaken, other
                if not (strained := self._strained(points)).any():
                    break
        light, triples = topology.riders[:, 0], topology.riders[:, 1:]
        arms = _frames(topology.points, triples) @ (reference.atoms[light] - topology.points[triples[:, 0]])[..., None]
        atoms = np.empty_like(carried)
        atoms[topology.heavy], atoms[light] = points, points[triples[:, 0]] + (_frames(points, triples) * arms).sum(1)
        return atoms
