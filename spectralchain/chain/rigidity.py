"""Dividing a molecule into the bodies that stay rigid among some of its shapes.

Small patches are joined for as long as one rigid motion explains both. The borders are then redrawn along the chain.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spectralchain.chain.beads import compact_groups
from spectralchain.chain.stretches import cheapest_labels

SMALLEST_BODY = 8  # residues
_PATCH, _MOST_PATCHES = 12, 96  # residues, and patches
_APART = 1 / 3  # two parts stay apart if they move against each other by this share of the most that any two do
_STIFFER = 1.5  # times: they must also keep their own shapes that much better than their places
_TOLL = 3.0  # for a border along the chain, in logarithms of the squared misfit: some four clear residues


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


def sums_of(shapes: np.ndarray, central: np.ndarray) -> np.ndarray:
    """(..., 4, 4): all that a superposition needs of points x, `central` (v, 3), and y, `shapes` (..., v, 3)."""
    return np.insert(shapes, 3, 1, -1).swapaxes(-1, -2) @ np.insert(central, 3, 1, -1)


def poses_of(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rotations (S, 3, 3) and shifts (S, 3) that best take x to each y."""
    left, _, right = np.linalg.svd(_centred(sums))
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    rotations = left @ right
    return rotations, (sums[:, :3, 3] - (rotations @ sums[:, 3, :3, None])[..., 0]) / sums[:, 3, 3:]


def _joined(shapes: np.ndarray, central: np.ndarray, patch: np.ndarray, least: float) -> np.ndarray:
    """(m,) labels. Ward's method gives a tree of the patches, which is cut from the top."""
    members = [np.flatnonzero(patch == each) for each in range(patch.max() + 1)]
    squares, count = (shapes**2).sum(2).mean(0) + (central**2).sum(1), len(members)
    sums, totals = np.zeros((2 * count, len(shapes), 4, 4)), np.zeros(2 * count)
    sums[:count] = [sums_of(shapes[:, each], central[each]) for each in members]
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
    least = max(least, _APART * max((apart for _, apart, _ in splits.values()), default=0))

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
    for own in (label == each for each in np.flatnonzero(sizes >= min(SMALLEST_BODY, sizes.max()))):
        rotations, shifts = poses_of(sums_of(shapes[:, own], central[own]))
        misfits.append(((central @ rotations.swapaxes(1, 2) + shifts[:, None] - shapes) ** 2).sum(2).mean(0))
    costs = np.log(np.array(misfits).T + np.median(np.min(misfits, 0)) + 1e-6)
    return cheapest_labels(costs, segment, _TOLL * (1 - np.eye(len(misfits))))


def rigid_labels(shapes: np.ndarray, central: np.ndarray, segment: np.ndarray, least: float) -> np.ndarray:
    """(m,) each residue's body, from 0, for shapes (S, m, 3) around a central one. Bodies part by over `least` Å."""
    left, size, _ = np.linalg.svd((shapes - shapes.mean(0)).swapaxes(0, 1).reshape(len(central), -1), False)
    # Residues that touch but move apart must not share a patch, so an ångström of motion counts as three of distance.
    features = np.column_stack([central, 3 * (left * size)[:, :6] / np.sqrt(len(shapes))])
    patch = compact_groups(features, segment, min(len(central) // _PATCH, _MOST_PATCHES))
    label = _joined(shapes, central, patch, least)
    for _ in range(4):
        label = np.unique(_redrawn(shapes, central, label, segment), return_inverse=True)[1]
    return label


def bending(shapes: np.ndarray, central: np.ndarray, label: np.ndarray) -> float:
    """Å², summed over the residues, that the best rigid motions of the bodies (m,) leave of the average shape."""
    squares = (shapes**2).sum(2).mean(0) + (central**2).sum(1)
    bodies = (label == each for each in np.unique(label))
    return sum(float(_Moments(sums_of(shapes[:, own], central[own]), squares[own].sum()).misfit) for own in bodies)
