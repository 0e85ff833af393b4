"""The main motions among a fit's displacement fields."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Motions:
    """The principal components of a fit's displacements."""

    fields: np.ndarray  # (q, p, 3), each of which changes the shape by 1 Å, root mean square
    loadings: np.ndarray  # (K, q): eigenvector values times these are coordinates along the motions, in Å

    @property
    def amplitudes(self) -> np.ndarray:
        """(q,) standard deviation over the particles, in Å."""
        return np.linalg.norm(self.loadings, axis=0)

    def values_for(self, offsets: np.ndarray) -> np.ndarray:
        """(n, K) the change of the eigenvectors' values that moves a shape by offsets (n, q) along the motions."""
        return (offsets / self.amplitudes**2 @ self.loadings.T).astype(np.float32)

    def only(self, kept: np.ndarray) -> Motions:
        return Motions(self.fields[kept], self.loadings[:, kept])


def rigid_motions(points: np.ndarray) -> np.ndarray:
    """(6, 3p)."""
    slides = np.broadcast_to(np.eye(3)[:, None], (3, *points.shape))
    return np.concatenate([slides, np.cross(slides, points)]).reshape(6, -1)


def internal(fields: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(k, 3p): fields (k, p, 3) without their turns and shifts of the whole shape (p, 3)."""
    left, size, _ = np.linalg.svd(rigid_motions(points - points.mean(0)).T, full_matrices=False)
    rigid, flat = left[:, size > 1e-6 * size[0]], fields.reshape(len(fields), points.size)
    return flat - flat @ rigid @ rigid.T


def principal_motions(moves: np.ndarray, reference: np.ndarray, most: int, smallest: float = 1 / 12) -> Motions:
    """Of moves (K, p, 3), the largest changes of shape, down to `smallest` times the first.

    Only the first points count, which lie at `reference` (v, 3). A motion may turn or shift the whole as well, but
    that alone belongs to the pose, and is none.
    """
    own = moves[:, : len(reference)]
    if not own[1:].any():
        return Motions(np.zeros((0, *moves.shape[1:]), np.float32), np.zeros((len(moves), 0)))
    left, size, right = np.linalg.svd(internal(own[1:], reference + own[0]), full_matrices=False)
    count, root = min(most, int(np.sum(size > size[0] * smallest))), np.sqrt(own.shape[1])
    # A component's sign is arbitrary. This one points away from the reference.
    sign = np.where(right[:count] @ own[0].ravel() < 0, -1, 1)
    loadings = np.concatenate([np.zeros((1, count)), left[:, :count] * size[:count] * sign / root])
    fields = np.tensordot((left[:, :count] * sign * root / size[:count]).T, moves[1:], 1)
    return Motions(fields.astype(np.float32), loadings)
