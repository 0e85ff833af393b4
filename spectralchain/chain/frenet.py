"""Discrete Frenet frames: from a reference trace to the angles that rebuild it.

Residue j has a frame whose columns are the normal, the binormal and the tangent, which points to residue j + 1.
With the torsion θ and bond angle ψ of the joint at j, frame[j] = frame[j - 1] Rz(θ) Ry(ψ).
The paper's F is the transpose of this frame.

A conformation is a vector of *changes* from the reference: (θ, ψ) for each residue, then for each segment a
translation (Å) and rotations about x, y and z through its anchor.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree


@dataclass(frozen=True)
class Chain:
    """A reference of m residues in s unbroken segments."""

    trace: np.ndarray  # (m, 3)
    frames: np.ndarray  # (m, 3, 3)
    angles: np.ndarray  # (m, 2): θ and ψ, zero at a segment's two ends, where there is no joint
    lengths: np.ndarray  # (m,) from each residue to the next, zero at a segment's end
    bounds: np.ndarray  # (s + 1,) segment i is residues bounds[i] to bounds[i + 1] - 1
    anchors: np.ndarray  # (s,)

    @property
    def size(self) -> int:
        """The length of a vector of changes."""
        return 2 * len(self.trace) + 6 * len(self.anchors)

    @cached_property
    def segment(self) -> np.ndarray:
        """(m,) the segment of each residue."""
        return np.repeat(np.arange(len(self.anchors)), np.diff(self.bounds))

    @cached_property
    def has_joint(self) -> np.ndarray:
        """(m,) bool."""
        joint = np.ones(len(self.trace), bool)
        joint[self.bounds[:-1]] = joint[self.bounds[1:] - 1] = False
        return joint

    @property
    def movable(self) -> np.ndarray:
        """(size,) bool: the entries of a change that do anything."""
        return np.append(np.repeat(self.has_joint, 2), np.ones(6 * len(self.anchors), bool))


@dataclass(frozen=True)
class Cargo:
    """Points fixed in the frames of residues: beads, atoms, or the trace itself."""

    residue: np.ndarray  # (p,)
    offsets: np.ndarray  # (p, 3) in that residue's frame


@dataclass(frozen=True)
class Poses:
    """Where the m residues of a batch of conformations lie, and how they are turned."""

    traces: np.ndarray  # (batch, m, 3)
    frames: np.ndarray  # (batch, m, 3, 3)
    twists: np.ndarray  # (batch, m) the change of each torsion from the reference


def load(chain: Chain, residue: np.ndarray, points: np.ndarray) -> Cargo:
    """Fix points (p, 3) to the frames of their residues."""
    return Cargo(residue, np.einsum("pij,pi->pj", chain.frames[residue], points - chain.trace[residue]))


def trace_cargo(chain: Chain) -> Cargo:
    return load(chain, np.arange(len(chain.trace)), chain.trace)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def frames_of(points: np.ndarray) -> np.ndarray:
    """(m, 3, 3) frames of one unbroken stretch (m, 3). The ends repeat their neighbours' binormal."""
    if len(points) == 1:
        return np.eye(3)[None]
    tangents = _unit(np.diff(points, axis=0))
    tangents = np.concatenate([tangents, tangents[-1:]])
    binormals = np.cross(np.roll(tangents, 1, 0), tangents)
    bent = np.linalg.norm(binormals, axis=1) > 1e-6
    bent[0] = False
    if bent.any():  # a straight joint has no binormal of its own, so it keeps the one before
        source = np.maximum.accumulate(np.where(bent, np.arange(len(bent)), np.argmax(bent)))
        binormals = binormals[source]
    else:
        binormals[:] = np.cross(tangents[0], np.eye(3)[np.argmin(np.abs(tangents[0]))])
    normals = _unit(np.cross(binormals, tangents))
    return np.stack([normals, np.cross(tangents, normals), tangents], -1)


def angles_of(frames: np.ndarray) -> np.ndarray:
    """(m, 2) torsion and bond angles between consecutive frames (m, 3, 3) of one stretch."""
    step = frames[:-1].transpose(0, 2, 1) @ frames[1:]
    angles = np.stack([np.arctan2(-step[:, 0, 1], step[:, 1, 1]), np.arctan2(-step[:, 2, 0], step[:, 2, 2])], 1)
    return np.concatenate([np.zeros((1, 2)), angles])


def segment_bounds(segment: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.flatnonzero(np.diff(segment)) + 1, [len(segment)]])


def core_anchors(trace: np.ndarray, segment: np.ndarray) -> np.ndarray:
    """For each segment, a well-buried residue near its middle, which keeps the lever arms short."""
    burial = cKDTree(trace).query_ball_point(trace, 12.0, return_length=True)
    bounds = segment_bounds(segment)
    return np.array([
        start + np.argmax(burial[start:stop] * (1 - 0.9 * np.linspace(-1, 1, stop - start) ** 2))
        for start, stop in zip(bounds, bounds[1:])
    ])  # fmt: skip


def chain_of(trace: np.ndarray, segment: np.ndarray, anchors: np.ndarray) -> Chain:
    """Measure a trace (m, 3). Its own bond lengths are kept, so that no change gives it back exactly."""
    bounds = segment_bounds(segment)
    frames = [frames_of(trace[start:stop]) for start, stop in zip(bounds, bounds[1:])]
    lengths = np.linalg.norm(np.diff(trace, axis=0, append=trace[-1:]), axis=1)
    lengths[bounds[1:] - 1] = 0
    angles = np.concatenate([angles_of(each) for each in frames])
    return Chain(np.ascontiguousarray(trace, float), np.concatenate(frames), angles, lengths, bounds, anchors)
