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

    Three copies of adenylate kinase, the last cut to 154 residues, are joined by helical linkers of four residues.
    Each copy opens as in the smoothed trajectory, while the outer two also swing by 12 degrees about their linkers.
    """
    steps = np.diff(ndimage.gaussian_filter1d(adenylate_kinase(), 3, axis=0, mode="nearest"), axis=1)
    steps *= 3.8 / np.linalg.norm(steps, axis=2, keepdims=True)
    copy, rng = np.pad(steps.cumsum(1), ((0, 0), (1, 0), (0, 0))), np.random.default_rng(0)
    swing, phase = np.linspace(0, np.radians(12), len(copy))[:, None], 2.0 * np.arange(5)
    linker = 3.8 * np.stack([0.6 * np.cos(phase), 0.6 * np.sin(phase), np.full(5, 0.8)], 1).cumsum(0)
    chain, checked = copy, list(range(0, 102, 20))
    for part in (copy[:, :154], copy[:, ::-1]):  # each grows from the chain's end, which is then turned round
        trees, options = [cKDTree(chain[frame, :-1]) for frame in checked], []
        for _ in range(1500):
            link, start = Rotation.from_quat(rng.normal(size=(2, 4)))
            axis = rng.normal(size=3)
            turns = (Rotation.from_rotvec(swing * axis / np.linalg.norm(axis)) * start).as_matrix()
            added = _attached(chain[checked], part[checked], link.apply(linker), turns[checked])
            if any(tree.query(points, distance_upper_bound=4.2)[0].min() < 4.2 for tree, points in zip(trees, added)):
                continue
            if np.linalg.norm(added[:, :4, None] - added[:, None, 5:], axis=3).min() > 4.2:
                options.append((np.linalg.norm(added[0].mean(0) - chain[0].mean(0)), link.apply(linker), turns))
        _, link, turns = min(options, key=lambda option: option[0])
        chain = np.concatenate([chain, _attached(chain, part, link, turns)], 1)[:, ::-1]
    return chain


def _attached(chain: np.ndarray, part: np.ndarray, linker: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """The linker (5, 3) from the chain's end, whose last point is the part's first, and the rest of the part."""
    linker = chain[:, -1:] + linker
    return np.concatenate([linker, linker[:, -1:] + (part[:, 1:] - part[:, :1]) @ turns.swapaxes(1, 2)], 1)
