"""Against what does a part of a molecule move? Any rigid motion of the whole may be added to its fields."""

from __future__ import annotations

import numpy as np

from spectralchain.fit.motions import rigid_motions

_SEEDS = 8  # neighbourhoods that are tried as the core, which then holds some of them
STILL = 0.1  # of a motion's size
_WIDESPREAD = 0.5  # of a motion's size, at the median residue: noise gives less, and a motion of most residues about 1
_COMPARED = 500  # residues, which tell one frame from another


def _less_rigid(fields: np.ndarray, rigid: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fields (q, m, 3) less the rigid motions (6, 3m) that fit them best under the residues' weights (m,)."""
    flat, weighted = fields.reshape(len(fields), -1), rigid * np.repeat(weights, 3)
    amounts = np.linalg.lstsq(weighted @ rigid.T, weighted @ flat.T, rcond=None)[0]
    return fields - (amounts.T @ rigid).reshape(fields.shape)


def _sizes(fields: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("qmi,qmi->m", fields, fields))


def moving_least(fields: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Fields (q, m, 3) in the frame in which the residues' motions add up to least."""
    rigid, rest = rigid_motions(points - points.mean(0)), fields
    for _ in range(30):
        size = _sizes(rest)
        rest = _less_rigid(fields, rigid, 1 / (size + 0.01 * size.mean() + 1e-30))
    return rest


def with_regions_at_rest(fields: np.ndarray, points: np.ndarray, still: float) -> list[np.ndarray]:
    """Fields (q, m, 3) in several frames. Each holds a region at rest, and all that goes with it within `still` Å."""
    rigid = rigid_motions(points - points.mean(0))

    def settled(weights: np.ndarray) -> np.ndarray:
        for _ in range(10):
            rest = _less_rigid(fields, rigid, weights)
            weights = 1 / (1 + (_sizes(rest) / still) ** 2) ** 2
        return rest

    seeds = np.linalg.norm(points[:: -(-len(points) // _SEEDS), None] - points, axis=2)
    return [settled(1.0 * (each <= np.quantile(each, 0.2))) for each in seeds]


def most_local(fields: np.ndarray) -> np.ndarray:
    """(q, q) the rotation of orthonormal fields (q, m, 3) that gathers each in the fewest residues (quartimax)."""
    turn = np.eye(len(fields))
    for _ in range(200):
        turned = np.tensordot(turn, fields, 1)
        left, _, right = np.linalg.svd(np.einsum("qm,qmi,rmi->qr", (turned**2).sum(2), turned, fields, optimize=True))
        turn, before = left @ right, turn
        if np.abs(turn - before).max() < 1e-5:
            break
    return turn


def _local_sizes(fields: np.ndarray) -> np.ndarray:
    """(q, some) how far the most local combinations of fields (q, m, 3) move some residues, in units of their RMS."""
    some = fields[:, :: -(-fields.shape[1] // _COMPARED)]
    unit = np.linalg.svd(some.reshape(len(some), -1), full_matrices=False)[2].reshape(-1, *some.shape[1:])
    return np.linalg.norm(np.tensordot(most_local(unit), unit, 1), axis=2) * np.sqrt(some.shape[1])


def against_the_core(fields: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Fields (q, m, 3) in the frame in which each motion leaves the most residues still.

    The least sum of motions may take up a far arm's swing by rocking all the rest a little, so regions are held at
    rest too. One that has a motion of its own is no core: all the rest would make that motion, mixed with theirs.
    """
    least = moving_least(fields, points)
    frames = [least, *with_regions_at_rest(fields, points, STILL * _sizes(least).mean() + 1e-9)]
    sizes = np.array([_local_sizes(each) for each in frames])
    extents = np.log(sizes + STILL).sum((1, 2))
    if len(fields) > 1:
        extents[1:][np.median(sizes[1:], 2).max(1) > _WIDESPREAD] = np.inf
    return frames[int(extents.argmin())]
