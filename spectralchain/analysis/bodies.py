"""The domains that move as bodies, and how each turns against the one that holds the others.

Small patches are joined for as long as one rigid motion explains both. The borders are then redrawn along the chain.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from spectralchain.chain.beads import compact_groups
from spectralchain.chain.stretches import cheapest_labels
from spectralchain.embedding.reduction import sample_rows
from spectralchain.store.results import FitResult

CENTRAL = (0.025, 0.975)  # a range is that of 95% of the particles: the last few are there by their noise
_SHAPES = 64
_PATCH, _MOST_PATCHES, _SMALLEST = 12, 96, 8  # residues, patches, and the residues of a body
# Two parts stay apart if they move against each other by this share of the most that any two do, and by this many Å.
_APART, _LEAST_MOTION = 1 / 3, 0.3
_STIFFER = 1.5  # times: they must also keep their own shapes that much better than their places
_TOLL = 3.0  # for a border along the chain, in logarithms of the squared misfit: some four clear residues
_ROWS_AT_ONCE = 50_000


@dataclass(frozen=True)
class Turning:
    """How one body moves against the base, for n particles. Directions and places are in the mean structure."""

    angles: np.ndarray  # (n,) degrees about the axis, right-handed, from the mean structure; NaN for unsound rows
    axis: np.ndarray  # (3,) a unit vector
    pivot: np.ndarray  # (3,) the point of the axis that is nearest to the body's centre
    share: float  # of the variance of its rotation that is about this axis
    travel: float  # Å, of its centre


@dataclass(frozen=True)
class _Moments:
    """Sums over some residues, for a central shape x and S others y. They add up."""

    sums: np.ndarray  # (..., S, 4, 4) of (y, 1) (x, 1)ᵀ
    squares: np.ndarray  # (...,) of |x|² + |y|², averaged over the shapes

    @property
    def count(self) -> np.ndarray:
        return self.sums[..., 0, 3, 3]

    @property
    def misfit(self) -> np.ndarray:
        """Å², summed over the residues, that the best rigid motions leave."""
        y, x, count = self.sums[..., :3, 3], self.sums[..., 3, :3], self.sums[..., 3, 3]
        sizes = np.linalg.svd(_centred(self.sums), compute_uv=False)
        explained = ((x**2 + y**2).sum(-1) / count + 2 * sizes.sum(-1)).mean(-1)
        return (self.squares - explained).clip(0)


def _centred(sums: np.ndarray) -> np.ndarray:
    return sums[..., :3, :3] - sums[..., :3, 3:] * sums[..., 3:, :3] / sums[..., 3:, 3:]


def _sums(shapes: np.ndarray, central: np.ndarray) -> np.ndarray:
    return np.insert(shapes, 3, 1, -1).swapaxes(-1, -2) @ np.insert(central, 3, 1, -1)


def _transforms(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rotations (S, 3, 3) and shifts (S, 3) that best take x to each y."""
    left, _, right = np.linalg.svd(_centred(sums))
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    rotations = left @ right
    return rotations, (sums[:, :3, 3] - (rotations @ sums[:, 3, :3, None])[..., 0]) / sums[:, 3, 3:]


def _joined(shapes: np.ndarray, central: np.ndarray, patch: np.ndarray) -> np.ndarray:
    """(m,) labels. Ward's method gives a tree of the patches, which is cut from the top."""
    members = [np.flatnonzero(patch == each) for each in range(patch.max() + 1)]
    squares, count = (shapes**2).sum(2).mean(0) + (central**2).sum(1), len(members)
    sums, totals = np.zeros((2 * count, len(shapes), 4, 4)), np.zeros(2 * count)
    sums[:count] = [_sums(shapes[:, each], central[each]) for each in members]
    totals[:count], misfits, costs = (
        [squares[each].sum() for each in members],
        np.zeros(2 * count),
        np.full((2 * count,) * 2, np.inf),
    )
    alive: list[int] = []
    splits = {}  # each node's two parts, how far they move against each other, and how far they bend

    def enter(node: int) -> None:
        misfits[node] = _Moments(sums[node], totals[node]).misfit
        if alive:
            both = _Moments(sums[alive] + sums[node], totals[alive] + totals[node]).misfit
            costs[node, alive] = (both - misfits[alive] - misfits[node]).clip(0)
        alive.append(node)

    for node in range(count):
        enter(node)
    for node in range(count, 2 * count - 1):
        pair = list(divmod(int(costs.argmin()), len(costs)))
        sizes = sums[pair, 0, 3, 3]
        splits[node] = pair, np.sqrt(costs.min() * (1 / sizes).sum()), np.sqrt(misfits[pair].sum() / sizes.sum())
        sums[node], totals[node], costs[pair], costs[:, pair] = sums[pair].sum(0), totals[pair].sum(), np.inf, np.inf
        members.append(np.concatenate([members[each] for each in pair]))
        alive[:] = [each for each in alive if each not in pair]
        enter(node)
    least = max(_LEAST_MOTION, _APART * max((apart for _, apart, _ in splits.values()), default=0))

    def pieces(node: int) -> list[int]:
        if node not in splits:
            return [node]
        pair, apart, bent = splits[node]
        found = pieces(pair[0]) + pieces(pair[1])
        return found if len(found) > 2 or apart > max(least, _STIFFER * bent) else [node]

    label = np.zeros(len(patch), int)
    for number, node in enumerate(pieces(len(members) - 1)):
        label[members[node]] = number
    return label


def _redrawn(shapes: np.ndarray, central: np.ndarray, label: np.ndarray, segment: np.ndarray) -> np.ndarray:
    misfits, sizes = [], np.bincount(label)
    for own in (label == each for each in np.flatnonzero(sizes >= min(_SMALLEST, sizes.max()))):
        rotations, shifts = _transforms(_sums(shapes[:, own], central[own]))
        misfits.append(((central @ rotations.swapaxes(1, 2) + shifts[:, None] - shapes) ** 2).sum(2).mean(0))
    costs = np.log(np.array(misfits).T + np.median(np.min(misfits, 0)) + 1e-6)
    return cheapest_labels(costs, segment, _TOLL * (1 - np.eye(len(misfits))))


def find_bodies(result: FitResult, dense: np.ndarray) -> np.ndarray:
    """(m,) each residue's body, from 1, which is the base. Those that are not `dense` (m,) get 0."""
    bodies = dense.astype(int)
    if not result.places.size or dense.sum() < 2 * _SMALLEST:
        return bodies
    rows = sample_rows(result.sound_rows, _SHAPES, np.random.default_rng(0))
    shapes, segment = result.preview_of(result.values[rows].astype(float))[:, dense], result.segment[dense]
    central = shapes[np.argmin(((shapes - shapes.mean(0)) ** 2).sum((1, 2)))]
    left, size, _ = np.linalg.svd((shapes - shapes.mean(0)).swapaxes(0, 1).reshape(len(central), -1), False)
    # Residues that touch but move apart must not share a patch, so an ångström of motion counts as three of distance.
    features = np.column_stack([central, 3 * (left * size)[:, :6] / np.sqrt(len(shapes))])
    label = _joined(shapes, central, compact_groups(features, segment, min(len(central) // _PATCH, _MOST_PATCHES)))
    for _ in range(4):
        label = np.unique(_redrawn(shapes, central, label, segment), return_inverse=True)[1]
    sizes = np.bincount(label)
    turns = [_transforms(_sums(shapes[:, label == each], central[label == each]))[0] for each in range(len(sizes))]
    # The base is the body against which the fewest residues turn by the least. Of two alike, it is the stiller.
    against = np.array([[np.sqrt(np.mean((a - b) ** 2)) for b in [*turns, np.eye(3)]] for a in turns])
    order = np.argsort(-sizes, kind="stable")
    base = np.argmin(against @ np.append(sizes, sizes.sum() / 4))
    bodies[dense] = 1 + np.argsort([base, *order[order != base]])[label]
    return bodies


def turning_of(result: FitResult, mean: np.ndarray, body: np.ndarray, base: np.ndarray, rows: np.ndarray) -> Turning:
    """For two sets of residues (m,) bool and the mean structure (m, 3), over some sound particles."""
    fields, found, centre = (
        [_sums(result.preview[:, each].astype(float), mean[each]) for each in (body, base)],
        [],
        mean[body].mean(0),
    )
    for each in fields:
        each[1:, 3] = 0  # only the first eigenvector, the constant, holds the ones of (y, 1)
    for some in np.array_split(rows, -(-len(rows) // _ROWS_AT_ONCE)):
        (own, shift), (other, offset) = (_transforms(np.tensordot(result.values[some], each, 1)) for each in fields)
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
