"""The spectral basis: Laplacian eigenvectors on landmarks, extended to any latent point (Nyström)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from spectralchain.embedding.graph import gaussian_weights, knn_graph, lowest_eigenvectors, neighbour_weights
from spectralchain.embedding.reduction import is_typical, reduce_latents, sample_rows
from spectralchain.runtime.parallel import Team
from spectralchain.settings import EmbedSettings

# In units of the latents' root-mean-square radius. A narrow kernel spends its eigenvectors on gaps and clusters.
_BANDWIDTH = 0.9
_POINTS_AT_ONCE = 256
# How near to 1 an eigenvalue may lie. Fainter eigenvectors follow rounding, and in drawn latents also single draws.
_FAINTEST, _FAINTEST_DRAWN = 1e-4, 2e-3


@dataclass(frozen=True)
class Basis:
    """K functions of the latents that are orthonormal over the particles. The first is the constant 1."""

    centre: np.ndarray  # (dimension,)
    axes: np.ndarray  # (dimension, q)
    nodes: np.ndarray  # (landmarks, q)
    node_values: np.ndarray  # (landmarks, K): a function's value at a point is a weighted mean of these
    eigenvalues: np.ndarray  # (K,)
    bandwidth: float  # 0 for a knn graph
    neighbours: int
    bounds: np.ndarray  # (2, K) each function's range over the landmarks, beyond which it is not trusted

    def coordinates(self, latents: np.ndarray) -> np.ndarray:
        """(n, q) for latents (n, dimension)."""
        parts = np.array_split(latents, max(1, latents.size // 2**22))
        return np.concatenate([(part - self.centre) @ self.axes for part in parts]).astype(float)

    def at(self, coordinates: np.ndarray, team: Team) -> np.ndarray:
        """(n, K) at coordinates (n, q), with NaN rows where those are NaN."""
        values = np.full((len(coordinates), len(self.eigenvalues)), np.nan)
        rows = np.flatnonzero(np.isfinite(coordinates[:, 0]))
        node_values = self.node_values.astype(np.float32)

        def extend(batch: np.ndarray) -> None:
            points = coordinates[batch]
            if self.bandwidth:
                sums = gaussian_weights(points, self.nodes, self.bandwidth, relative=True) @ node_values
            else:
                sums = neighbour_weights(points, self.nodes, self.neighbours) @ node_values
            values[batch] = sums / sums[:, :1]

        step = _POINTS_AT_ONCE if self.bandwidth else 100 * _POINTS_AT_ONCE
        team.each(extend, [rows[start : start + step] for start in range(0, len(rows), step)])
        return values.clip(*self.bounds)


@dataclass(frozen=True)
class Embedding:
    """The basis at n particles. Rows of excluded particles are NaN. An outlier is put at its nearest landmark."""

    basis: Basis
    coordinates: np.ndarray  # (n, q)
    values: np.ndarray  # (n, K)
    typical: np.ndarray  # (n,) False for outliers and excluded particles
    parts: int  # how many pieces the knn graph fell into before it was joined
    from_images: bool = False  # the latents are known to have been estimated from the images, as our own are


def embed(
    latents: np.ndarray, settings: EmbedSettings, rng: np.random.Generator, team: Team, drawn: bool = False
) -> Embedding:
    """Embed latents (n, dimension), which may have been `drawn` from the particles' posteriors: those have no outliers.

    There are fewer eigenvectors than asked for if the latents cannot carry so many.
    """
    included = np.flatnonzero(np.isfinite(latents[:, 0]))
    nothing = np.zeros(0)
    basis = Basis(*reduce_latents(latents, included, rng), nothing, nothing, nothing, 0.0, settings.neighbours, nothing)
    coordinates = basis.coordinates(latents)
    typical = np.zeros(len(latents), bool)
    typical[included] = True if drawn else is_typical(coordinates[included], rng)
    node_rows = sample_rows(np.flatnonzero(typical), settings.landmarks, rng)
    nodes = coordinates[node_rows]
    parts, bandwidth = 1, 0.0
    if settings.graph == "knn":
        weights, parts = knn_graph(nodes, settings.neighbours)
    else:
        bandwidth = settings.bandwidth or _BANDWIDTH * float(np.sqrt(nodes.var(0).sum())) or 1.0
        weights = gaussian_weights(nodes, nodes, bandwidth)
    count = min(settings.eigenvectors, len(np.unique(nodes, axis=0)))
    eigenvalues, vectors = lowest_eigenvectors(weights, max(count, 2), rng)
    count = min(count, int(np.sum(eigenvalues < 1 - (_FAINTEST_DRAWN if drawn else _FAINTEST))))
    basis = replace(
        basis,
        nodes=nodes,
        node_values=vectors[:, :count],
        eigenvalues=eigenvalues[:count],
        bandwidth=bandwidth,
        bounds=np.array([[-np.inf], [np.inf]]),
    )
    strays = included[~typical[included]]
    coordinates[strays] = nodes[cKDTree(nodes).query(coordinates[strays])[1]]
    values = basis.at(coordinates, team)
    # A faint eigenvector grows wildly beyond the landmarks. Were it scaled to suit that, its bounds would empty it.
    values = values.clip(values[node_rows].min(0), values[node_rows].max(0))
    mixing, kept = _orthonormalising(values[typical])
    values = values[:, kept] @ mixing
    values[included, 0] = 1
    bounds = np.array([values[node_rows].min(0), values[node_rows].max(0)])
    node_values = basis.node_values[:, kept] @ mixing
    basis = replace(basis, node_values=node_values, eigenvalues=basis.eigenvalues[kept], bounds=bounds)
    return Embedding(basis, coordinates, values.clip(*bounds).astype(np.float32), typical, parts)


def _orthonormalising(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A triangular matrix that makes the independent columns orthonormal, in their order, and which those are."""
    size = np.sqrt(np.mean(values**2, 0) * len(values)).clip(1e-30)
    kept = np.flatnonzero(np.abs(np.diag(np.linalg.qr(values / size, "r"))) > 1e-3)
    mixing = np.linalg.inv(np.linalg.qr(values[:, kept], "r")) * np.sqrt(len(values))
    # An eigenvector's sign is arbitrary. Fixing it by skewness makes runs comparable.
    return mixing * np.where(((values[:, kept] @ mixing) ** 3).sum(0) < 0, -1, 1), kept
