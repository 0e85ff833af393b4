"""The stereochemistry of a model, against its reference's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spectralchain.analysis.topology import PLANE, Topology, lengths_of, torsions_of, volumes_of

_CLASH, _SHORTEST_HYDROGEN_BOND = 0.4, 2.3  # Å: the overlap that MolProbity calls a clash, and the limit for N and O
_HANDED = 1.0  # Å³: a centre with less between its bonds is flat


@dataclass(frozen=True)
class Geometry:
    """Changes are from the reference, in Å or degrees, and root mean squares unless they are the worst."""

    clashes: float  # for each 1,000 heavy atoms
    bonds: float
    angles: float
    worst_angle: float
    worst_plane: float
    inverted: int


def angles_of(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    first, second = (points[corners[:, ::2]] - points[corners[:, 1:2]]).swapaxes(0, 1)
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(first, second), axis=1), np.sum(first * second, 1)))


def _spread(values: np.ndarray) -> float:
    return float(np.linalg.norm(values) / np.sqrt(max(len(values), 1)))


def geometry_of(topology: Topology, atoms: np.ndarray) -> Geometry:
    """For all of a model's atoms (a, 3)."""
    points, known = atoms[topology.heavy], topology.points
    pairs, bonds = topology.contacts(points, 2 * topology.radius.max()), np.vstack([topology.bonds, topology.steps])
    limits = np.where(topology.polar[pairs].all(1), _SHORTEST_HYDROGEN_BOND, topology.radius[pairs].sum(1) - _CLASH)
    bent, hand = (
        angles_of(points, topology.corners) - angles_of(known, topology.corners),
        volumes_of(known, topology.centres),
    )
    planes = topology.torsions[topology.kinds == PLANE]
    twists = np.angle(np.exp(1j * (torsions_of(points, planes) - torsions_of(known, planes))), deg=True)
    return Geometry(
        1000 * float(np.sum(lengths_of(points, pairs) < limits)) / len(points),
        _spread(lengths_of(points, bonds) - lengths_of(known, bonds)),
        _spread(bent),
        float(np.abs(bent).max(initial=0)),
        float(np.abs(twists).max(initial=0)),
        int(np.sum((np.abs(hand) > _HANDED) & (hand * volumes_of(points, topology.centres) < 0))),
    )
