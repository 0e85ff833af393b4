"""A model's bonds, angles, centres and torsions, found from its own coordinates. So any ligand or sugar will do."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import gemmi
import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from spectralchain.analysis.neighbours import pairs_within
from spectralchain.records import Reference

_BOND_SLACK = 0.4  # Å beyond the sum of two covalent radii; the nearest atoms that are not bonded lie 0.7 beyond
_RADII = {"N": 1.55, "O": 1.4, "S": 1.8, "P": 1.8}  # Å, van der Waals
_CARBON, _METAL = 1.7, 0.8  # which other elements count as, and a metal ion's
_BARE = 1.8  # half the least distance of residues that are given by their trace atom alone
_SINGLE = {"C": 0.74, "N": 0.67, "O": 0.63}  # Å: a bond shorter than the sum of these is partly double
_FLAT = 0.5  # Å³ between three bonds; a tetrahedral carbon has 2.5
_PLANAR = np.radians(30)
# What a torsion is: free to take any of its rotamers, φ or ψ of a backbone, that of a plane, or a φ or ψ that
# lies outside the core of Ramachandran's plot, and so near its edge.
ROTAMER, BACKBONE, PLANE, MARGINAL = 0, 1, 2, 3
_CORE_PHI, _CORE_PSI = ((-150, -55),), ((-55, 5), (110, 170))  # degrees


@dataclass(frozen=True)
class Topology:
    """Of a model's h heavy atoms. All indices count those, except where stated."""

    heavy: np.ndarray  # (h,) among all atoms
    points: np.ndarray  # (h, 3) the reference
    radius: np.ndarray  # (h,)
    polar: np.ndarray  # (h,) bool: two of these may share a hydrogen
    conformer: np.ndarray  # (h,) 0, or a number for an alternate location
    bonds: np.ndarray  # (b, 2)
    steps: np.ndarray  # (v, 2) neighbouring trace atoms that no bonds join
    corners: np.ndarray  # (c, 3) with the apex in the middle
    centres: np.ndarray  # (t, 4) an atom and three of its neighbours
    torsions: np.ndarray  # (d, 4)
    kinds: np.ndarray  # (d,)
    periods: np.ndarray  # (d,) how many minima a turn has
    riders: np.ndarray  # (r, 4) a hydrogen, among all atoms, and three heavy atoms whose frame it keeps

    @cached_property
    def _related(self) -> sparse.csr_matrix:
        """(h, h) the pairs that are at most three bonds apart, or one step."""
        graph = _graph(self.bonds, len(self.points))
        return graph + graph @ graph + graph @ graph @ graph + _graph(self.steps, len(self.points))

    def contacts(self, points: np.ndarray, reach: float, among: np.ndarray | None = None) -> np.ndarray:
        """(e, 2) the pairs within `reach` Å that could clash, perhaps only `among` some ascending atoms."""
        among = np.arange(len(points)) if among is None else among
        pairs = pairs_within(points, among, reach, self._related)
        return pairs[_coexist(self.conformer[pairs])] if self.conformer.any() else pairs


def lengths_of(points: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    apart = points.take(pairs[:, 0], 0) - points.take(pairs[:, 1], 0)
    return np.sqrt(np.einsum("ei,ei->e", apart, apart))


def volumes_of(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Signed, so they tell a centre's hand."""
    a, b, c = (points[centres[:, 1:]] - points[centres[:, :1]]).swapaxes(0, 1)
    return np.sum(a * np.cross(b, c), 1)


def torsions_of(points: np.ndarray, torsions: np.ndarray) -> np.ndarray:
    a, b, c = np.diff(points[torsions], axis=1).swapaxes(0, 1)
    return np.arctan2(
        np.linalg.norm(b, axis=1) * np.sum(a * np.cross(b, c), 1), np.sum(np.cross(a, b) * np.cross(b, c), 1)
    )


def _coexist(conformers: np.ndarray) -> np.ndarray:
    """(e,) for groups (e, ...) of atoms' conformers."""
    return ((conformers == 0) | (conformers == conformers.max(1, keepdims=True))).all(1)


def _graph(pairs: np.ndarray, count: int) -> sparse.csr_matrix:
    graph = sparse.csr_matrix((np.ones(len(pairs), np.int32), tuple(pairs.T)), (count, count))
    return (graph + graph.T).tocsr()


def _neighbours(bonds: np.ndarray, count: int) -> np.ndarray:
    """(h, most) padded with -1."""
    graph = _graph(bonds, count)
    graph.sort_indices()
    counts = np.diff(graph.indptr)
    table = np.full((count, max(3, counts.max())), -1)
    table[np.arange(table.shape[1]) < counts[:, None]] = graph.indices
    return table


def _whole(groups: np.ndarray, conformer: np.ndarray) -> np.ndarray:
    """Those groups of atoms (e, k) that have no gap, and belong to one conformer."""
    return groups[(groups >= 0).all(1) & _coexist(conformer[groups])]


def _torsions(bonds: np.ndarray, table: np.ndarray, name: np.ndarray, is_metal: np.ndarray) -> np.ndarray:
    """(d, 4) one for each bond that has a neighbour at both ends, along the backbone where there is a choice."""

    def beyond(near: np.ndarray, far: np.ndarray) -> np.ndarray:
        options = table[near]
        worth = (options >= 0) * (options != far[:, None]) * (1 + np.isin(name, ("N", "CA", "C"))[options])
        return np.where(worth.any(1), options[np.arange(len(near)), worth.argmax(1)], -1)

    first, second = bonds[~is_metal[bonds].any(1)].T
    torsions = np.column_stack([beyond(first, second), first, second, beyond(second, first)])
    return torsions[torsions[:, 0] != torsions[:, 3]]


def _in_core(degrees: np.ndarray, is_phi: np.ndarray) -> np.ndarray:
    phi, psi = (
        np.any([(low < degrees) & (degrees < high) for low, high in core], 0) for core in (_CORE_PHI, _CORE_PSI)
    )
    return np.where(is_phi, phi, psi)


def _riders(atoms: np.ndarray, heavy: np.ndarray, table: np.ndarray) -> np.ndarray:
    light, points = np.setdiff1d(np.arange(len(atoms)), heavy), atoms[heavy]
    nearest = cKDTree(points).query(atoms[light], [1, 2, 3])[1]
    parent = nearest[:, 0]
    second = np.where(table[parent, 0] >= 0, table[parent, 0], nearest[:, 1])
    options = np.column_stack([table[parent, 1], table[second, :2], nearest[:, 1:]])
    usable = (options >= 0) & (options != parent[:, None]) & (options != second[:, None])
    return np.column_stack([light, parent, second, options[np.arange(len(light)), usable.argmax(1)]])


def _steps(reference: Reference, heavy: np.ndarray, bonds: np.ndarray) -> np.ndarray:
    units, trace = np.sort(reference.unit[heavy][bonds], 1), np.flatnonzero(reference.is_trace[heavy])
    joined = units[np.diff(units)[:, 0] == 1, 0]
    starts = np.setdiff1d(np.flatnonzero(np.diff(reference.segment) == 0), joined)
    return np.column_stack([trace[starts], trace[starts + 1]])


def topology_of(reference: Reference, model: gemmi.Model) -> Topology:
    """`model` has the reference's atoms, in its order."""
    symbols, locations = zip(*((site.atom.element.name, site.atom.altloc) for site in model.all()))
    heavy = np.flatnonzero(~np.isin(symbols, ("H", "D")))
    points, name, symbol = reference.atoms[heavy], reference.atom_name[heavy], np.array(symbols)[heavy]
    conformer = np.array([ord(each or "\0") for each in locations])[heavy]
    known, element = np.unique(symbol, return_inverse=True)
    is_metal = np.array([gemmi.Element(each).is_metal for each in known])[element]
    covalent = np.array([gemmi.Element(each).covalent_r for each in known])[element]
    pairs = cKDTree(points).query_pairs(2 * covalent.max() + _BOND_SLACK, output_type="ndarray")
    is_bond = (lengths_of(points, pairs) < covalent[pairs].sum(1) + _BOND_SLACK) & (lengths_of(points, pairs) > 0.5)
    bonds = _whole(pairs[is_bond], conformer)
    table, own = _neighbours(bonds, len(points)), np.arange(len(points))
    first, second = np.triu_indices(table.shape[1], 1)
    corners = np.stack(np.broadcast_arrays(table[:, first], own[:, None], table[:, second]), -1).reshape(-1, 3)
    centres = _whole(np.column_stack([own, table[:, :3]])[~is_metal], conformer)
    torsions = _whole(_torsions(bonds, table, name, is_metal), conformer)
    axis, is_flat = torsions[:, 1:3], np.zeros(len(points), bool)
    is_flat[centres[:, 0]] = np.abs(volumes_of(points, centres)) < _FLAT
    in_protein = ((reference.unit < len(reference.trace)) & ~reference.nucleic[reference.carrier])[heavy]
    in_backbone = (np.isin(name, ("N", "CA", "C")) & in_protein)[axis].all(1)
    is_short = lengths_of(points, axis) < np.array([_SINGLE.get(each, 0) for each in known])[element][axis].sum(1)
    is_plane = (is_short | in_backbone) & (np.abs(np.sin(torsions_of(points, torsions))) < np.sin(_PLANAR))
    kinds = np.select([in_backbone & (name[axis] == "CA").any(1), is_plane], [BACKBONE, PLANE], ROTAMER)
    kinds[(kinds == BACKBONE) & ~_in_core(np.degrees(torsions_of(points, torsions)), (name[axis] == "N").any(1))] = (
        MARGINAL
    )
    periods = np.where(kinds != ROTAMER, 1, np.where(is_flat[axis].any(1) | (symbol[axis] == "S").all(1), 2, 3))
    radius = np.where(is_metal, _METAL, np.array([_RADII.get(each, _CARBON) for each in known])[element])
    radius[reference.is_trace[heavy] & (table[:, 0] < 0)] = _BARE
    return Topology(
        heavy, points, radius, np.isin(symbol, ("N", "O")), conformer, bonds, _steps(reference, heavy, bonds),
        _whole(corners, conformer), centres, torsions, kinds, periods, _riders(reference.atoms, heavy, table),
    )  # fmt: skip
