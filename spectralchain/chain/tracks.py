"""A chain that follows displacement fields, with each particle's angles solved from its own field.

An angle that makes a full turn cannot be a smooth function on a closed loop of latents, but positions and directions
can. So those are expanded in the eigenvectors, and each particle's chain is closed on them with the reference's bonds.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from spectralchain.chain.beads import Beads, distinct_pairs
from spectralchain.chain.frenet import Chain, Poses
from spectralchain.records import Reference
from spectralchain.runtime.compiled import kernel

CLOSEST = 3.8  # Å between trace atoms that are not neighbours
_NEAREST = 10  # beads that a point may follow
_APART = 6.0  # Å added to a bead's distance for each residue that it is away, up to three: its own residue comes first
_CLOSINGS = 6
_HINT = 0.05  # the field's say in a protein's binormal, which only decides at a straight joint or a chain's end


@dataclass(frozen=True)
class Tracks:
    """For K eigenvectors and m residues. Eigenvector values times `fields` are a particle's changes."""

    fields: np.ndarray  # (K, 3, m, 3): of each trace atom, of its binormal and of its tangent
    contacts: np.ndarray  # (c, 2) trace atoms that come close in some particles

    @classmethod
    def none(cls) -> Tracks:
        return cls(np.zeros((0, 3, 0, 3), np.float32), np.zeros((0, 2), int))


def affine_weights(
    sources: np.ndarray, targets: np.ndarray, near: np.ndarray, trust: np.ndarray, ridge: float
) -> sparse.csr_matrix:
    """(t, s) weights that give each target (t, 3) from its sources `near` (t, k), under any affine motion of those.

    The `ridge`, in Å², gives up a direction in which they hardly spread, rather than magnify their noise.
    """
    trust = trust / trust.sum(1, keepdims=True)
    middle = np.einsum("mn,mni->mi", trust, sources[near])
    arms = sources[near] - middle[:, None]
    spread = (trust[..., None] * arms).swapaxes(1, 2) @ arms + ridge * np.eye(3)
    weights = trust * (1 + (arms @ np.linalg.solve(spread, (targets - middle)[..., None]))[..., 0])
    starts = np.arange(len(targets) + 1) * near.shape[1]
    return sparse.csr_matrix((weights.ravel(), near.ravel(), starts), (len(targets), len(sources)))


def _followers(reference: Reference, beads: Beads, targets: np.ndarray) -> sparse.csr_matrix:
    """(m, p) weights that give points (m, 3), one at each residue, from nearby beads under any rigid motion."""
    count, size = len(targets), min(4 * _NEAREST, len(beads.weights))
    distance, near = cKDTree(beads.positions).query(reference.trace, list(range(1, size + 1)))
    steps = np.abs(beads.residue[near] - np.arange(count)[:, None])
    steps = np.where(reference.segment[beads.residue[near]] == reference.segment[:, None], steps.clip(max=3), 3)
    cost = 0.5 + distance + _APART * steps * np.where(steps < 3, 1, 5)
    order = np.argsort(cost, 1, kind="stable")[:, :_NEAREST]
    near, trust = np.take_along_axis(near, order, 1), np.take_along_axis(cost, order, 1) ** -2.0
    return affine_weights(beads.positions, targets, near, trust, 1e-3)


def trace_weights(reference: Reference, beads: Beads) -> sparse.csr_matrix:
    """(m, p): takes the beads' moves to the trace atoms'."""
    return _followers(reference, beads, reference.trace)


def tracks_of(reference: Reference, chain: Chain, beads: Beads, moves: np.ndarray, values: np.ndarray) -> Tracks:
    """For the beads' moves (K, p, 3). Contacts are looked for at some particles' eigenvector values (n, K)."""
    trace = trace_weights(reference, beads)
    axes = [_followers(reference, beads, reference.trace + chain.frames[..., axis]) - trace for axis in (1, 2)]
    fields = np.array([[weights @ field for weights in (trace, *axes)] for field in moves], np.float32)
    traces = reference.trace + np.tensordot(values, fields[:, 0], 1)
    pairs = np.concatenate(
        [cKDTree(each, balanced_tree=False).query_pairs(CLOSEST + 1, output_type="ndarray") for each in traces]
    )
    pairs = distinct_pairs(pairs.reshape(-1, 2))
    return Tracks(fields, pairs[(pairs[:, 1] - pairs[:, 0] > 1) | (chain.lengths[pairs[:, 0]] == 0)])


@kernel
def _part(points: np.ndarray, contacts: np.ndarray, closest: np.ndarray) -> bool:
    """Push overlapping pairs apart, and say whether there were any."""
    found = False
    for pair in range(len(contacts)):
        a, b = contacts[pair, 0], contacts[pair, 1]
        x, y, z = points[a, 0] - points[b, 0], points[a, 1] - points[b, 1], points[a, 2] - points[b, 2]
        if x * x + y * y + z * z < (closest[pair] - 0.05) ** 2:
            push, found = 0.5 * (closest[pair] / np.sqrt(x * x + y * y + z * z + 1e-9) - 1), True
            for axis, apart in enumerate((x, y, z)):
                points[a, axis] += push * apart
                points[b, axis] -= push * apart
    return found


@kernel
def _restore_bonds(points: np.ndarray, lengths: np.ndarray, work: np.ndarray) -> float:
    """One Newton step towards the nearest trace with these bonds, which is tridiagonal. Returns the worst error."""
    worst, count = 0.0, len(points)
    for bond in range(count - 1):  # a row of `work` has the bond's direction, its multiplier and its coupling
        x, y, z = (
            points[bond + 1, 0] - points[bond, 0],
            points[bond + 1, 1] - points[bond, 1],
            points[bond + 1, 2] - points[bond, 2],
        )
        length = np.sqrt(x * x + y * y + z * z + 1e-12)
        scale = (lengths[bond] > 0) / length
        work[bond, 0], work[bond, 1], work[bond, 2] = x * scale, y * scale, z * scale
        work[bond, 3] = (length - lengths[bond]) * (lengths[bond] > 0)
        worst = max(worst, abs(work[bond, 3]))
    work[count - 1] = 0
    below = 0.0
    for bond in range(count - 1):
        above = -(
            work[bond, 0] * work[bond + 1, 0] + work[bond, 1] * work[bond + 1, 1] + work[bond, 2] * work[bond + 1, 2]
        )
        pivot = 1 / (2 - below * work[bond - 1, 4])
        work[bond, 3], work[bond, 4], below = (work[bond, 3] - below * work[bond - 1, 3]) * pivot, above * pivot, above
    for bond in range(count - 2, -1, -1):
        work[bond, 3] -= work[bond, 4] * work[bond + 1, 3]
        for axis in range(3):
            points[bond, axis] += work[bond, 3] * work[bond, axis]
            points[bond + 1, axis] -= work[bond, 3] * work[bond, axis]
    return worst


@kernel
def _close(traces: np.ndarray, lengths: np.ndarray, contacts: np.ndarray, closest: np.ndarray) -> None:
    work = np.zeros((traces.shape[1], 5))
    for points in traces:
        for step in range(5 * _CLOSINGS):
            overlapped = step < _CLOSINGS and _part(points, contacts, closest)
            # A step leaves an error of about the square of the one that it found, over the bond's length.
            if not _restore_bonds(points, lengths, work) > 0.02 and not overlapped:
                break


def traces_on(tracks: Tracks, chain: Chain, values: np.ndarray) -> np.ndarray:
    """(batch, m, 3) for eigenvector values (batch, K): the reference's bonds, and no overlaps."""
    traces = chain.trace + np.tensordot(values.astype(float), tracks.fields[:, 0], 1)
    closest = np.linalg.norm(np.subtract(*chain.trace[tracks.contacts.T]), axis=1).clip(max=CLOSEST)
    _close(traces, chain.lengths, tracks.contacts, closest)
    return traces


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-12)


def poses_on(tracks: Tracks, chain: Chain, nucleic: np.ndarray, values: np.ndarray) -> Poses:
    """A protein's frames are those of its trace. A nucleic acid's trace is too straight, so it has the field's."""
    traces = traces_on(tracks, chain, values)
    binormals, tangents = (chain.frames[..., axis] + np.tensordot(values, tracks.fields[:, axis], 1) for axis in (1, 2))
    bonded = np.flatnonzero(chain.lengths > 0)
    bonds = traces[:, bonded + 1] - traces[:, bonded]
    tangents[:, bonded + 1] = bonds  # which stays only at a segment's end
    tangents[:, bonded] = bonds
    tangents = _unit(tangents)
    binormals = _HINT * binormals + np.cross(np.roll(tangents, 1, 1), tangents) * (chain.has_joint & ~nucleic)[:, None]
    normals = _unit(np.cross(binormals, tangents))
    frames = np.stack([normals, np.cross(tangents, normals), tangents], -1)
    steps = frames[:, :-1].swapaxes(-1, -2) @ frames[:, 1:]
    torsions = np.pad(np.arctan2(-steps[..., 0, 1], steps[..., 1, 1]), ((0, 0), (1, 0))) - chain.angles[:, 0]
    return Poses(traces, frames, ((torsions + np.pi) % (2 * np.pi) - np.pi) * chain.has_joint)
