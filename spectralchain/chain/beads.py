"""The Gaussian beads that stand for the atoms in images."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from spectralchain.chain.settling import settled
from spectralchain.records import Reference

_BACKBONE = ("N", "CA", "C", "O", "OXT", "OT1", "OT2", "OC1", "OC2")
_PHOSPHATE = ("P", "OP1", "OP2", "OP3", "O1P", "O2P", "O3P", "O5'")
_ATOMS_PER_BEAD = 4.0  # as in a residue's backbone, so that one width serves every bead
_ATOMS_PER_COARSE_BEAD = 8.0  # as in an amino acid, a sugar or a base
# From about a megadalton the beads are three quarters of the cost. Smaller molecules keep the fine ones, as coarse
# ones double how far experimental images pull a right model off.
_MANY_ATOMS = 60_000
# The finest detail (Å) that beads of four atoms, and coarse ones, describe well.
FINE_RESOLUTION, COARSE_RESOLUTION = 5.0, 6.0
RESIDUE_ELECTRONS, _RESIDUE_VOLUME = 52.0, 135.0  # an average amino acid without hydrogen, and its Å³


@dataclass(frozen=True)
class Beads:
    """p beads. The first m are the residues' main beads, in order; side chains and ligands follow."""

    positions: np.ndarray  # (p, 3)
    weights: np.ndarray  # (p,) electrons, scaled to a mean of 1
    residue: np.ndarray  # (p,) the residue that carries each
    electrons: float = RESIDUE_ELECTRONS  # in a weight of 1

    @property
    def protein_density(self) -> float:
        """Weight per Å³ inside a protein."""
        return RESIDUE_ELECTRONS / _RESIDUE_VOLUME / self.electrons


@dataclass(frozen=True)
class Fillers:
    """f beads that stand for density which the model lacks. They belong to no residue, and have no angles."""

    positions: np.ndarray  # (f, 3) in the mean structure
    weights: np.ndarray  # (f,) in the unit of the model's beads; negative where there is less than solvent
    region: np.ndarray  # (f,) from 0


def _split(points: np.ndarray, members: np.ndarray, parts: int) -> list[np.ndarray]:
    """Cut a group of atoms across its long axis into compact parts of about equal size."""
    if parts <= 1:
        return [members] if len(members) else []
    centred = points[members] - points[members].mean(0)
    along = centred @ np.linalg.svd(centred, full_matrices=False)[2][0]
    ordered = members[np.argsort(along * np.sign((along**3).sum() or 1))]
    cut = len(members) * (parts // 2) // parts
    return _split(points, ordered[:cut], parts // 2) + _split(points, ordered[cut:], parts - parts // 2)


def _groups(reference: Reference, heavy: np.ndarray, is_coarse: bool) -> list[np.ndarray]:
    """The atoms of each bead. The heavy atoms are in the order of their residues."""
    count, names = len(reference.trace), reference.atom_name
    is_main = np.where(reference.nucleic[reference.carrier], np.char.endswith(names, "'"), np.isin(names, _BACKBONE))
    is_phosphate = reference.nucleic[reference.carrier] & np.isin(names, _PHOSPHATE) & is_coarse
    size = _ATOMS_PER_COARSE_BEAD if is_coarse else _ATOMS_PER_BEAD
    main, others = [], []
    for members in np.split(heavy, np.flatnonzero(np.diff(reference.unit[heavy])) + 1):
        if reference.unit[members[0]] < count:
            if 1 < is_phosphate[members].sum() < len(members):
                others.append(members[is_phosphate[members]])
                members = members[~is_phosphate[members]]
            rest = members[~is_main[members]]
            is_whole = len(members) < 1.5 * size if is_coarse else len(rest) <= 1
            main.append(members if is_whole or len(rest) == len(members) else members[is_main[members]])
            members = np.setdiff1d(members, main[-1])
        others += _split(reference.atoms, members, round(len(members) / size - 0.01))
    return main + others


def beads_of(reference: Reference, resolution: float = FINE_RESOLUTION, images_each: float = 1) -> Beads:
    """One bead for each few atoms, near their centre of scattering. A bare trace gets one equal bead per residue.

    Images that stop at a coarse `resolution` (Å) hardly tell these apart, and a large molecule then gets half as many.
    One that has several images in each particle costs as much as a larger one.
    """
    count, heavy = len(reference.trace), np.flatnonzero(reference.electrons > 0)
    is_coarse = resolution >= COARSE_RESOLUTION and len(heavy) * images_each > _MANY_ATOMS
    heavy = heavy[np.argsort(reference.unit[heavy], kind="stable")]
    groups = _groups(reference, heavy, is_coarse)
    weights = np.array([reference.electrons[group].sum() for group in groups])
    positions = np.array([reference.electrons[group] @ reference.atoms[group] for group in groups]) / weights[:, None]
    # A residue given by its trace atom alone stands for a whole residue.
    bare = np.flatnonzero(np.bincount(reference.unit[heavy], minlength=count)[:count] == 1)
    weights[bare] = np.where(reference.nucleic[bare], 160.0, RESIDUE_ELECTRONS)
    whole = np.setdiff1d(np.arange(len(groups)), bare)
    if len(whole):
        members, counts = np.concatenate([groups[each] for each in whole]), [len(groups[each]) for each in whole]
        atoms = np.column_stack([reference.atoms[members], reference.electrons[members]])
        size = float(np.mean((atoms[:, :3] - np.repeat(positions[whole], counts, 0)) ** 2))
        finest = COARSE_RESOLUTION if is_coarse else FINE_RESOLUTION
        best = settled(np.column_stack([positions, weights])[whole], atoms, size, finest)
        positions[whole], weights[whole] = best[:, :3], best[:, 3]
    residue = np.array([reference.carrier[group[0]] for group in groups])
    return Beads(positions, weights / weights.mean(), residue, float(weights.mean()))


def distinct_pairs(pairs: np.ndarray) -> np.ndarray:
    """The distinct rows of indices (e, 2), in order. Sorting single numbers is many times quicker than sorting rows."""
    count = int(pairs.max(initial=0)) + 1
    return np.column_stack(np.divmod(np.unique(pairs @ np.array([count, 1])), count))


def group_means(points: np.ndarray, group: np.ndarray) -> np.ndarray:
    """(groups, d) for points (p, d) and their groups (p,), numbered from 0."""
    return np.stack([np.bincount(group, axis) for axis in points.T], 1) / np.bincount(group).clip(1)[:, None]


def compact_groups(points: np.ndarray, segment: np.ndarray, count: int) -> np.ndarray:
    """(p,) numbers from 0 for `count` compact groups of about equal size, which seldom straddle two segments (p,)."""
    places, group = np.concatenate([points, group_means(points, segment)[segment]], 1), np.zeros(len(points), int)
    for number, members in enumerate(_split(places, np.arange(len(points)), count)):
        group[members] = number
    for _ in range(10):  # k-means
        group = np.unique(cKDTree(group_means(places, group)).query(places)[1], return_inverse=True)[1]
    return group
