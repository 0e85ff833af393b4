"""Graph weights between latent points, and the lowest eigenvectors of the normalised Laplacian."""

from __future__ import annotations

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import eigsh
from scipy.spatial import cKDTree


def gaussian_weights(points: np.ndarray, nodes: np.ndarray, bandwidth: float, relative: bool = False) -> np.ndarray:
    """(points, nodes) exp(-d² / 2σ²). With `relative`, each row sums to 1, however far its point lies."""
    first, second = (torch.from_numpy(each / bandwidth).float() for each in (points, nodes))
    exponent = torch.addmm(-0.5 * second.square().sum(1), first, second.T)
    exponent -= exponent.amax(1, keepdim=True) if relative else 0.5 * first.square().sum(1, keepdim=True)
    weights = exponent.clamp_(-40, 0).exp_()  # the floor keeps clear of slow denormal numbers
    return (weights.div_(weights.sum(1, keepdim=True)) if relative else weights).numpy()


def neighbour_weights(points: np.ndarray, nodes: np.ndarray, neighbours: int) -> sparse.csr_matrix:
    """(points, nodes) 1 for each point's nearest nodes."""
    count = min(neighbours, len(nodes))
    nearest = cKDTree(nodes).query(points, list(range(1, count + 1)))[1]
    starts = np.arange(len(points) + 1) * count
    return sparse.csr_matrix((np.ones(nearest.size), nearest.ravel(), starts), (len(points), len(nodes)))


def knn_graph(nodes: np.ndarray, neighbours: int) -> tuple[sparse.csr_matrix, int]:
    """Symmetric binary weights, and how many parts they fell into. Parts get faint links where closest."""
    weights = neighbour_weights(nodes, nodes, neighbours + 1)
    parts, part = connected_components(weights, directed=False)
    remaining = parts
    while remaining > 1:
        bridges = []
        for label in range(remaining):
            inside, outside = np.flatnonzero(part == label), np.flatnonzero(part != label)
            distance, nearest = cKDTree(nodes[outside]).query(nodes[inside])
            bridges += [(inside[each], outside[nearest[each]]) for each in np.argsort(distance)[:neighbours]]
        weights = weights + sparse.csr_matrix((np.full(len(bridges), 0.01), tuple(zip(*bridges))), weights.shape)
        remaining, part = connected_components(weights, directed=False)
    return weights.maximum(weights.T).tocsr(), parts


def lowest_eigenvectors(
    weights: np.ndarray | sparse.csr_matrix, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues (count,) of I - D^(-1/2) W D^(-1/2) and its eigenvectors (nodes, count), times D^(-1/2).

    That factor makes the first a true constant, which rigid regions need. The constant is known, so it is taken
    out before solving: it then stays first even when the graph all but falls apart.
    """
    size = weights.shape[0]
    root_degree = np.sqrt(np.asarray(weights.sum(1), float).ravel())
    constant = root_degree / np.linalg.norm(root_degree)

    def apply(vector: np.ndarray) -> np.ndarray:
        product = weights @ (vector / root_degree).astype(weights.dtype) / root_degree
        return product - 2 * constant * (constant @ vector)

    if size <= 4 * count + 20:
        values, vectors = eigh(np.stack([apply(column) for column in np.eye(size)]))
    else:
        operator = sparse.linalg.LinearOperator((size, size), apply, dtype=float)
        values, vectors = eigsh(operator, count - 1, which="LA", v0=rng.normal(size=size), tol=1e-5)
    order = np.argsort(-values)[: count - 1]
    return np.append(0, 1 - values[order]), np.column_stack([constant, vectors[:, order]]) / root_degree[:, None]
