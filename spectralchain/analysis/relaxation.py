"""Relaxing a model: the reference's stereochemistry and no new clashes, as near to the fitted trace as those allow."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spectralchain.analysis.strain import descend
from spectralchain.analysis.topology import Topology, lengths_of, torsions_of, volumes_of
from spectralchain.records import Reference

# Each restraint's stiffness is one over the square of the deviation that is usual in well-refined structures.
_BOND, _ACROSS_ANGLE, _OVERLAP = 0.02, 0.035, 0.1  # Å; the second is about 2.5°
_VOLUME = 0.2  # Å³
_TORSIONS = np.radians([35.0, 12.0, 5.0])  # by kind: a rotamer, φ or ψ, a plane
_TRACE, _OTHER = 0.3, 2.0  # Å from where the fit carried them: about its error within a fold, and a side chain's reach
_ABSENT = 0.05  # of those two stiffnesses, for residues that the particle lacks, which give way to the others
_HYDROGEN_BOND = 2.6  # Å
_SKIN = 1.2  # Å by which the list of contacts reaches further than they act
_STEPS, _MOST_ROUNDS = 40, 25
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

    def _contacts(self, points: np.ndarray) -> Any:
        """Atoms repel within their radii, or within their distance in the reference if that is less."""
        topology = self.topology
        pairs = topology.contacts(points, 2 * topology.radius.max() + _SKIN)
        usual = np.where(topology.polar[pairs].all(1), _HYDROGEN_BOND, topology.radius[pairs].sum(1))
        closest = np.minimum(usual, lengths_of(topology.points, pairs))
        return pairs.astype(np.uint32), np.column_stack([closest, np.full(len(pairs), _OVERLAP**-2)])

    def relaxed(self, carried: np.ndarray, occupancy: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        """(a, 3) for atoms as the chain carried them, and the residues' occupancy (m,). It searches from `start`."""
        topology, reference, (distances, volumes, torsions) = self.topology, self.reference, self._bonded
        tethers = np.where(reference.is_trace, _TRACE, _OTHER) ** -2.0 * occupancy.clip(_ABSENT)[reference.carrier]
        held, points = (
            (carried[topology.heavy], tethers[topology.heavy]),
            (carried if start is None else start)[topology.heavy],
        )
        for _ in range(_MOST_ROUNDS):
            terms = (distances, self._contacts(points), volumes, torsions, held)
            points, gain = descend(points, terms, _STEPS, _SKIN, 4 / _BOND**2)
            if gain < _SETTLED * len(points):
                break
        light, triples = topology.riders[:, 0], topology.riders[:, 1:]
        arms = _frames(topology.points, triples) @ (reference.atoms[light] - topology.points[triples[:, 0]])[..., None]
        atoms = np.empty_like(carried)
        atoms[topology.heavy], atoms[light] = points, points[triples[:, 0]] + (_frames(points, triples) * arms).sum(1)
        return atoms
