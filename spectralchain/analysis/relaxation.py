"""Relaxing a model: the reference's stereochemistry and no new clashes, as near to the fitted trace as those allow."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from spectralchain.analysis.geometry import angles_of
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
_SKIN = 1.2  # Å by which the list of contacts reaches further than they act
_STEPS, _MOST_ROUNDS = 40, 25
_EASED = 0.03  # of the contacts' and torsions' stiffness at first, which lets tangled atoms pass each other
# A knot is a minimum with an angle or an overlap beyond these, in degrees and Å. Its atoms are shaken and tried again.
_KNOT_ANGLE, _KNOT_OVERLAP, _KNOT_REACH, _SHAKE, _TRIES = 13.0, 0.5, 2.6, 0.7, 4
_SETTLED = 2e-5  # energy for each atom, gained in a step


def _frames(points: np.ndarray, triples: np.ndarray) -> np.ndarray:
    """(r, 3, 3) with the axes as rows."""
    first, second = (points[triples[:, 1:]] - points[triples[:, :1]]).swapaxes(0, 1)
    frames = np.stack([first, np.cross(first, second), np.cross(first, np.cross(first, second))], 1)
    return frames / np.linalg.norm(frames, axis=2, keepdims=True).clip(1e-9)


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
    def _angles(self) -> np.ndarray:
        return angles_of(self.topology.points, self.topology.corners)

    def _contacts(self, points: np.ndarray, skin: float = _SKIN) -> Any:
        """Atoms repel within their radii, or within their distance in the reference if that is less."""
        topology = self.topology
        pairs = topology.contacts(points, 2 * topology.radius.max() + skin)
        usual = np.where(topology.polar[pairs].all(1), _HYDROGEN_BOND, topology.radius[pairs].sum(1))
        closest = np.minimum(usual, lengths_of(topology.points, pairs))
        return pairs.astype(np.uint32), np.column_stack([closest, np.full(len(pairs), _OVERLAP**-2)])

    def _settled(self, points: np.ndarray, held: Any, eased: np.ndarray) -> tuple[np.ndarray, float]:
        """A minimum and its energy. The contacts and torsions of the `eased` atoms (h,) bool give way at first."""
        distances, volumes, torsions = self._bonded
        for number in range(_MOST_ROUNDS):
            contacts, turns, is_early = self._contacts(points), torsions, number < 2 and eased.any()
            if is_early:
                turns = (torsions[0], torsions[1].copy())
                contacts[1][eased[contacts[0]].any(1), 1] *= _EASED
                turns[1][eased[torsions[0]].any(1) & (self.topology.kinds != PLANE), 2] *= _EASED
            terms = (distances, contacts, volumes, turns, held)
            points, gain = descend(points, terms, _STEPS, _SKIN, 4 / _BOND**2)
            if gain < _SETTLED * len(points) and not is_early:
                break
        return points, energy_of(points, terms, np.empty_like(points))

    def _strained(self, points: np.ndarray) -> np.ndarray:
        """The heavy atoms that are in a knot."""
        corners, (pairs, numbers) = self.topology.corners, self._contacts(points, -_KNOT_OVERLAP)
        bent = np.abs(angles_of(points, corners) - self._angles) > _KNOT_ANGLE
        return np.append(corners[bent], pairs[lengths_of(points, pairs) < numbers[:, 0] - _KNOT_OVERLAP]).astype(int)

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
        points, energy = self._settled(points[topology.heavy], held, np.full(len(topology.heavy), start is None))
        for _ in range(_TRIES):
            if not len(strained := self._strained(points)):
                break
            knots = np.isfinite(cKDTree(points[strained]).query(points, distance_upper_bound=_KNOT_REACH)[0])
            shaken = points + knots[:, None] * rng.normal(0, _SHAKE, points.shape)
            points, energy = min((points, energy), self._settled(shaken, held, knots), key=lambda each: each[1])
        light, triples = topology.riders[:, 0], topology.riders[:, 1:]
        arms = _frames(topology.points, triples) @ (reference.atoms[light] - topology.points[triples[:, 0]])[..., None]
        atoms = np.empty_like(carried)
        atoms[topology.heavy], atoms[light] = points, points[triples[:, 0]] + (_frames(points, triples) * arms).sum(1)
        return atoms
