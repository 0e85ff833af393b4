"""All atoms from the chain. They are carried, not fitted.

A peptide plane turns about the line through its two Cα atoms, and a side chain about its Cα, so the bonds of a protein
keep their lengths exactly. The few bonds between separately carried parts (disulphides, phosphodiesters, glycans) are
then pulled back to length.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from spectralchain.chain.frenet import Chain, Poses
from spectralchain.records import Reference
from spectralchain.runtime.compiled import kernel

_LONGEST_BOND = 2.15  # Å, a disulphide's


@dataclass(frozen=True)
class Rig:
    """How a atoms hang on a chain of m residues. Body j is residue j, and body m + j the peptide after it."""

    chain: Chain
    body: np.ndarray  # (a,)
    arms: np.ndarray  # (a, 3) from the trace atom of the body's residue, in the reference
    ends: np.ndarray  # (m, 2, 3) unit vectors from Cα to N and to C, or zero
    links: np.ndarray  # (l, 2) atoms whose distance is restored
    link_lengths: np.ndarray  # (l,)
    mobility: np.ndarray  # (a,) 0 for trace atoms, which stay where the fit put them


def rig_of(reference: Reference, chain: Chain) -> Rig:
    count, atoms, name = len(chain.trace), reference.atoms, reference.atom_name
    body, protein = reference.carrier.copy(), (reference.unit < count) & ~reference.nucleic[reference.carrier]
    has_next = chain.lengths > 0
    has_previous = np.append(False, has_next[:-1])
    proline = np.isin(reference.residue_name, ("PRO", "HYP"))[reference.carrier]
    ahead = protein & np.isin(name, ("C", "O")) & has_next[reference.carrier]
    # A proline's ring closes on its N, so the whole ring goes with the peptide before it.
    behind = (
        protein
        & ((name == "N") | (proline & ~np.isin(name, ("C", "O", "OXT", "CA"))))
        & has_previous[reference.carrier]
    )
    body[ahead] += count
    body[behind] += count - 1
    heavy = np.flatnonzero(reference.electrons > 0)
    light = np.flatnonzero(np.char.startswith(np.char.lstrip(name, "123"), "H") & (reference.electrons == 0) & protein)
    body[light] = body[heavy[cKDTree(atoms[heavy]).query(atoms[light])[1]]]
    ends = np.zeros((count, 2, 3))
    for side, wanted in enumerate(("N", "C")):
        found = np.flatnonzero(protein & (name == wanted) & (reference.electrons > 0))
        ends[reference.carrier[found], side] = atoms[found] - chain.trace[reference.carrier[found]]
    ends /= np.linalg.norm(ends, axis=2, keepdims=True).clip(1e-6)
    links = _links(atoms, heavy, np.where(reference.is_trace & protein, -1, body))
    lengths = np.linalg.norm(atoms[links[:, 0]] - atoms[links[:, 1]], axis=1)
    return Rig(
        chain, body, atoms - chain.trace[body % count], ends, links, lengths, (~reference.is_trace).astype(float)
    )


def _links(atoms: np.ndarray, heavy: np.ndarray, body: np.ndarray) -> np.ndarray:
    """The bonds near any that joins two bodies. Body -1 is a Cα, which every body around it keeps in place."""
    bonds = heavy[cKDTree(atoms[heavy]).query_pairs(_LONGEST_BOND, output_type="ndarray")].reshape(-1, 2)
    near = np.zeros(len(atoms), bool)
    near[bonds[(body[bonds[:, 0]] != body[bonds[:, 1]]) & (body[bonds] >= 0).all(1)]] = True
    for _ in range(5):
        near[bonds[near[bonds].any(1) & (body[bonds] >= 0).all(1)]] = True
    return bonds[near[bonds].any(1)]


@kernel
def _restore(atoms: np.ndarray, links: np.ndarray, lengths: np.ndarray, mobility: np.ndarray) -> None:
    for points in atoms:
        for _ in range(60):
            for link in range(len(links)):
                first, second = links[link]
                a, b = points[first], points[second]
                length = np.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2) + 1e-9
                excess = (1 - lengths[link] / length) / (mobility[first] + mobility[second] + 1e-9)
                for axis in range(3):
                    step = excess * (a[axis] - b[axis])
                    a[axis] -= mobility[first] * step
                    b[axis] += mobility[second] * step


def _frames_on(pairs: np.ndarray) -> np.ndarray:
    """(..., 3, 3) frames symmetric in two unit vectors (..., 2, 3)."""
    middle, across = pairs[..., 0, :] + pairs[..., 1, :], pairs[..., 0, :] - pairs[..., 1, :]
    frames = np.stack([middle, across, np.cross(middle, across)], -1)
    return frames / np.linalg.norm(frames, axis=-2, keepdims=True).clip(1e-9)


def all_atoms(rig: Rig, poses: Poses) -> np.ndarray:
    """(batch, a, 3)."""
    chain, count, frames = rig.chain, len(rig.chain.trace), poses.frames
    # The torsion at the next residue turns about this peptide's axis. Half of it shares the strain between both ends.
    twist = np.roll(poses.twists, -1, 1) / 2
    peptides = frames @ Rotation.from_euler("z", twist.reshape(-1, 1)).as_matrix().reshape(frames.shape)
    residues, peptides = (each @ chain.frames.swapaxes(-1, -2) for each in (frames, peptides))
    before = np.where(np.roll(chain.lengths > 0, 1)[:, None, None], np.roll(peptides, 1, 1), residues)
    ends = np.einsum("bmeij,mej->bmei", np.stack([before, peptides], 2), rig.ends)
    between = _frames_on(ends) @ _frames_on(rig.ends).swapaxes(-1, -2)
    residues = np.where(rig.ends.any(2).all(1)[:, None, None], between, residues)
    turns = np.concatenate([residues, peptides], 1)
    atoms = poses.traces[:, rig.body % count] + np.einsum("baij,aj->bai", turns[:, rig.body], rig.arms)
    if len(rig.links):
        atoms = np.ascontiguousarray(atoms)
        _restore(atoms, rig.links, rig.link_lengths, rig.mobility)
    return atoms
