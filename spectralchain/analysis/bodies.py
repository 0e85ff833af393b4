"""The domains that move as bodies, and how each turns against the one that holds the others."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from spectralchain.chain.rigidity import SMALLEST_BODY, poses_of, rigid_labels, sums_of
from spectralchain.embedding.reduction import sample_rows
from spectralchain.store.results import FitResult

CENTRAL = (0.025, 0.975)  # a range is that of 95% of the particles: the last few are there by their noise
_SHAPES = 64
_LEAST_MOTION = 0.3  # Å, by which two bodies move against each other
_ROWS_AT_ONCE = 50_000


@dataclass(frozen=True)
class Turning:
    """How one body moves against the base, for n particles. Directions and places are in the mean structure."""

    angles: np.ndarray  # (n,) degrees about the axis, right-handed, from the mean structure; NaN for unsound rows
    axis: np.ndarray  # (3,) a unit vector
    pivot: np.ndarray  # (3,) the point of the axis that is nearest to the body's centre
    share: float  # of the variance of its rotation that is about this axis
    travel: float  # Å, of its centre


def find_bodies(result: FitResult, dense: np.ndarray) -> np.ndarray:
    """(m,) each residue's body, from 1, which is the base. Those that are not `dense` (m,) get 0."""
    bodies = dense.astype(int)
    if not result.places.size or dense.sum() < 2 * SMALLEST_BODY:
        return bodies
    rows = sample_rows(result.sound_rows, _SHAPES, np.random.default_rng(0))
    shapes, segment = result.preview_of(result.values[rows].astype(float))[:, dense], result.segment[dense]
    central = shapes[np.argmin(((shapes - shapes.mean(0)) ** 2).sum((1, 2)))]
    label = rigid_labels(shapes, central, segment, _LEAST_MOTION)
    sizes = np.bincount(label)
    turns = [poses_of(sums_of(shapes[:, label == each], central[label == each]))[0] for each in range(len(sizes))]
    # The base is the body against which the fewest residues turn by the least. Of two alike, it is the stiller.
    against = np.array([[np.sqrt(np.mean((a - b) ** 2)) for b in [*turns, np.eye(3)]] for a in turns])
    order = np.argsort(-sizes, kind="stable")
    base = np.argmin(against @ np.append(sizes, sizes.sum() / 4))
    bodies[dense] = 1 + np.argsort([base, *order[order != base]])[label]
    return bodies


def turning_of(result: FitResult, mean: np.ndarray, body: np.ndarray, base: np.ndarray, rows: np.ndarray) -> Turning:
    """For two sets of residues (m,) bool and the mean structure (m, 3), over some sound particles."""
    fields, found, centre = (
        [sums_of(result.preview[:, each].astype(float), mean[each]) for each in (body, base)],
        [],
        mean[body].mean(0),
    )
    for each in fields:
        each[1:, 3] = 0  # only the first eigenvector, the constant, holds the ones of (y, 1)
    for some in np.array_split(rows, -(-len(rows) // _ROWS_AT_ONCE)):
        (own, shift), (other, offset) = (poses_of(np.tensordot(result.values[some], each, 1)) for each in fields)
        moved = np.einsum("nji,nj->ni", other, own @ centre + shift - offset)
        found.append(np.column_stack([Rotation.from_matrix(other.swapaxes(1, 2) @ own).as_quat(), moved - centre]))
    quaternions, moves = np.split(np.concatenate(found), [4], 1)
    quaternions *= np.where(quaternions[:, 3:] < 0, -1, 1)
    sizes, axes = np.linalg.eigh(np.cov(quaternions[:, :3].T))
    axis = axes[:, -1] * (np.sign(np.cov(quaternions[:, :3] @ axes[:, -1], result.places[rows, 0])[0, 1]) or 1)
    twist, angles = 2 * np.arctan2(quaternions[:, :3] @ axis, quaternions[:, 3]), np.full(len(result.values), np.nan)
    angles[rows] = np.degrees(twist)
    # The centre goes round the axis, so its moves are (cos - 1) arm + sin axis × arm.
    cos, sin, flat = np.cos(twist) - 1, np.sin(twist), moves - np.outer(moves @ axis, axis)
    arm = (cos @ flat - sin @ np.cross(axis, flat)) / max(cos @ cos + sin @ sin, 1e-12)
    along = moves @ np.linalg.eigh(np.cov(moves.T))[1][:, -1]
    return Turning(
        angles,
        axis,
        centre - arm,
        float(sizes[-1] / max(sizes.sum(), 1e-30)),
        float(np.ptp(np.quantile(along, CENTRAL))),
    )
