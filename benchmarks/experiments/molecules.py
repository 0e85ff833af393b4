"""The Cα trajectories of the paper's 3D experiments."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from spectralchain.chain.frenet import frames_of


def adenylate_kinase() -> np.ndarray:
    """(102, 214, 3), closed to open. docs/paper.md gives the credit."""
    with np.load(Path(__file__).with_name("adk_trace.npz")) as archive:
        return archive["centiangstroms"] / 100


def held_at(frames: np.ndarray, anchor: int) -> np.ndarray:
    """With one residue's position and Frenet frame the same throughout, as the paper's poses have it, and centred."""
    local = np.array([(trace - trace[anchor]) @ frames_of(trace)[anchor] for trace in frames])
    return local - local.mean((0, 1))


def stand_in() -> np.ndarray:
    """(102, 590, 3): a stand-in for the helicase nsp13, whose trajectory is not available.

    Three copies of adenylate kinase, the last cut to 162 residues, are joined end to end. Each opens as in the
    smoothed trajectory, while the outer two also swing by 25 degrees about their junctions.
    """
    steps = np.diff(ndimage.gaussian_filter1d(adenylate_kinase(), 3, axis=0, mode="nearest"), axis=1)
    steps *= 3.8 / np.linalg.norm(steps, axis=2, keepdims=True)
    copy, rng = np.pad(steps.cumsum(1), ((0, 0), (1, 0), (0, 0))), np.random.default_rng(0)
    swing = np.linspace(0, np.radians(25), len(copy))[:, None]
    chain = copy
    for part, joins_at_end in ((copy[:, :162], True), (copy, False)):
        arms, pivot = part - part[:, [0 if joins_at_end else -1]], chain[:, [-1 if joins_at_end else 0]]
        trees, options = [cKDTree(chain[frame]) for frame in (0, 50, 101)], []
        for _ in range(3000):
            link, axis = (vector / np.linalg.norm(vector) for vector in rng.normal(size=(2, 3)))
            turns = (Rotation.from_rotvec(swing * axis) * Rotation.from_quat(rng.normal(size=4))).as_matrix()
            placed = pivot[[0, 50, 101]] + (arms[[0, 50, 101]] @ turns[[0, 50, 101]].swapaxes(1, 2)) + 3.8 * link
            clashes = sum(int(np.sum(tree.query(points)[0] < 3.7)) for tree, points in zip(trees, placed))
            options.append((10 * clashes + np.linalg.norm(placed[0].mean(0) - chain[0].mean(0)), link, turns))
        _, link, turns = min(options, key=lambda option: option[0])
        placed = pivot + arms @ turns.swapaxes(1, 2) + 3.8 * link
        chain = np.concatenate([chain, placed] if joins_at_end else [placed, chain], 1)
    return chain
