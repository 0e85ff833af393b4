"""The chain as a tree of joints, for solving (JᵀWJ + damping) x = b in linear time.

J is the Jacobian of the cargo's positions and W their weights. JᵀWJ is dense, but it is the mass matrix of an
articulated body, which Featherstone's recursion inverts in one sweep inward and one outward.
Twists are (angular, linear) about the origin.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from spectralchain.chain.build import build_in_lanes
from spectralchain.chain.frenet import Cargo, Chain
from spectralchain.runtime.compiled import kernel


@dataclass(frozen=True)
class Tree:
    """One joint for each of the d entries of a change."""

    order: np.ndarray  # (d,) parents before their children
    parent: np.ndarray  # (d,) -1 for none
    twists: np.ndarray  # (d, 6)
    inertia: np.ndarray  # (d, 6, 6) of the cargo that this joint is the last to move


def _topology(chain: Chain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The joints' order and parents, and the last joint that moves each residue."""
    count = len(chain.trace)
    order, parent, last = [], np.full(chain.size, -1), np.empty(count, int)
    for segment, anchor in enumerate(chain.anchors):
        start, stop = chain.bounds[segment : segment + 2]
        rigid = 2 * count + 6 * segment + np.arange(6)
        forward, backward = np.arange(2 * anchor + 2, 2 * stop), np.arange(2 * anchor + 1, 2 * start - 1, -1)
        for branch, root in ((rigid, -1), (forward, rigid[-1]), (backward, rigid[-1])):
            parent[branch] = np.append(root, branch)[:-1]
            order.append(branch)
        last[anchor] = rigid[-1]
        last[anchor + 1 : stop] = forward[1::2]
        last[start:anchor] = 2 * np.arange(start + 1, anchor + 1)
    return np.concatenate(order), parent, last


def tree_at(chain: Chain, cargo: Cargo, weights: np.ndarray, change: np.ndarray) -> Tree:
    """The tree in one conformation, for cargo weights (p,)."""
    poses, points = (
        each[..., 0].astype(float) for each in build_in_lanes(chain, cargo, torch.tensor(change[None]).float())
    )
    count = len(chain.trace)
    direction = np.where(np.arange(count) > chain.anchors[chain.segment], 1, -1)[:, None, None]
    axes = direction * np.stack([np.roll(poses[:, 6:9], 1, 0), poses[:, 3:6]], 1)
    x, y = change[2 * count :].reshape(-1, 6)[:, 3:5].T
    turns = np.stack(
        [
            1 + 0 * x,
            0 * x,
            0 * x,
            0 * x,
            np.cos(x),
            np.sin(x),
            np.sin(y),
            -np.sin(x) * np.cos(y),
            np.cos(x) * np.cos(y),
        ],
        1,
    ).reshape(-1, 3, 3)
    slides = np.broadcast_to(np.eye(3, 6, 3), (len(turns), 3, 6))

    def about(axes: np.ndarray, pivots: np.ndarray) -> np.ndarray:
        return np.concatenate([axes, np.cross(pivots[:, None], axes)], -1)

    rigid = np.concatenate([slides, about(turns, poses[chain.anchors, 9:])], 1)
    twists = np.concatenate([about(axes, poses[:, 9:]).reshape(-1, 6), rigid.reshape(-1, 6)])
    velocity = np.concatenate(
        [np.cross(np.eye(3), points[:, None]), np.broadcast_to(np.eye(3), (len(points), 3, 3))], 1
    )
    order, parent, last = _topology(chain)
    inertia = np.zeros((chain.size, 6, 6))
    np.add.at(inertia, last[cargo.residue], weights[:, None, None] * velocity @ velocity.transpose(0, 2, 1))
    return Tree(order, parent, twists, inertia)


@kernel
def _inward(
    order: np.ndarray, parent: np.ndarray, twists: np.ndarray, inertia: np.ndarray, damping: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    inertia, momenta, sizes = inertia.copy(), np.zeros_like(twists), np.zeros_like(damping)
    for joint in order[::-1]:
        for row in range(6):
            for column in range(6):
                momenta[joint, row] += inertia[joint, row, column] * twists[joint, column]
            sizes[joint] += twists[joint, row] * momenta[joint, row]
        if parent[joint] >= 0:
            give = 1 / (sizes[joint] + damping[joint])
            for row in range(6):
                for column in range(6):
                    yielded = momenta[joint, row] * momenta[joint, column] * give
                    inertia[parent[joint], row, column] += inertia[joint, row, column] - yielded
    return momenta, sizes


@kernel
def _sweep(
    order: np.ndarray, parent: np.ndarray, twists: np.ndarray, momenta: np.ndarray, gives: np.ndarray, loads: np.ndarray
) -> np.ndarray:
    solution = loads.copy()
    for column in range(len(loads)):
        rate, momentum, give = solution[column], momenta[column], gives[column]
        passed = np.zeros((len(order) + 1, 6))  # the last row belongs to "no parent"
        for joint in order[::-1]:
            load = np.float64(rate[joint])
            for row in range(6):
                load -= twists[joint, row] * passed[joint, row]
            rate[joint] = load * give[joint]
            for row in range(6):
                passed[parent[joint], row] += passed[joint, row] + momentum[joint, row] * load * give[joint]
        passed[-1] = 0
        for joint in order:
            drag = 0.0
            for row in range(6):
                drag += momentum[joint, row] * passed[parent[joint], row]
            rate[joint] -= drag * give[joint]
            for row in range(6):
                passed[joint, row] = passed[parent[joint], row] + twists[joint, row] * rate[joint]
    return solution


def leverage(tree: Tree) -> np.ndarray:
    """(d,) the diagonal of JᵀWJ: what turning one joint costs while the others hold still."""
    return _inward(tree.order, tree.parent, tree.twists, tree.inertia, np.full(len(tree.order), np.inf))[1]


@dataclass(frozen=True)
class Solver:
    """The factors for K columns, each with a damping of its own. An infinite damping locks a joint."""

    tree: Tree
    momenta: np.ndarray  # (K, d, 6)
    gives: np.ndarray  # (K, d)

    @classmethod
    def of(cls, tree: Tree, damping: np.ndarray) -> Solver:
        factors = [_inward(tree.order, tree.parent, tree.twists, tree.inertia, column) for column in damping]
        momenta, sizes = (np.stack(part) for part in zip(*factors))
        return cls(tree, momenta, 1 / (sizes + damping))

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """(K, d) for loads (K, d)."""
        tree = self.tree
        return _sweep(tree.order, tree.parent, tree.twists, self.momenta, self.gives, np.ascontiguousarray(loads))
