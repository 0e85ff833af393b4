"""A model of one bead for every few residues, in which whole domains are cheap to move."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import sparse

from spectralchain.chain.beads import compact_groups, group_means
from spectralchain.compiled import kernel
from spectralchain.fit.springs import Network
from spectralchain.fit.task import Task
from spectralchain.imaging.scene import Scene

RESOLUTION = 11.0  # Å: the finest detail that such beads describe
_RESIDUES, _FILLERS = 4, 8  # in a group, which is then about 8 Å wide
_YIELD = 1.5  # Å of stretch at which a contact between groups has lost half its stiffness
_BLENDING = 5.0  # Å over which a bead feels the groups around its own


@kernel
def _strain(
    points: np.ndarray, pairs: np.ndarray, lengths: np.ndarray, can_open: np.ndarray, stiffness: np.ndarray,
    gradient: np.ndarray,
) -> float:  # fmt: skip
    """Return the springs' energy, add to its gradient (c, 3), and lower the stiffness (e,) of opened contacts."""
    energy = 0.0
    for spring in range(len(pairs)):
        first, second, square = pairs[spring, 0], pairs[spring, 1], 1e-6
        for axis in range(3):
            square += (points[first, axis] - points[second, axis]) ** 2
        length = np.sqrt(square)
        stretch = (length - lengths[spring]) / _YIELD
        energy += 0.5 * _YIELD**2 * stiffness[spring] * (np.log1p(stretch**2) if can_open[spring] else stretch**2)
        stiffness[spring] /= 1 + can_open[spring] * stretch**2
        for axis in range(3):
            pull = (points[first, axis] - points[second, axis]) * stiffness[spring] * stretch * _YIELD / length
            gradient[first, axis] += pull
            gradient[second, axis] -= pull
    return energy


@dataclass(frozen=True)
class Coarse:
    """c groups of a task's p beads."""

    group: np.ndarray  # (p,)
    beads: np.ndarray  # (p, 3) the reference
    network: Network  # whose springs add up to a stiffness of 1 on a typical group
    scene: Scene

    def strained(self, points: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The springs' energy for points (c, 3), its gradient, and their present stiffness (e,)."""
        network = self.network
        gradient, stiffness = np.zeros((len(points), 3)), network.stiffness.astype(float)
        energy = _strain(
            np.float64(points), network.pairs, network.lengths[:, 0], network.can_open, stiffness, gradient
        )
        return energy, gradient, stiffness

    def carried(self, points: np.ndarray) -> np.ndarray:
        """(p, 3): each bead goes with its group at points (c, 3), and a little with those that still hold on to it."""
        rest, pairs, count = self.network.positions, self.network.pairs, len(points)
        holding = self.strained(points)[2] ** 2 / self.network.stiffness
        ties = sparse.csr_matrix((np.tile(holding, 2), (pairs.T.ravel(), pairs.T[::-1].ravel())), (count, count))
        own, other = np.repeat(np.arange(count), np.diff(ties.indptr)), ties.indices
        products = (
            ties.data[:, None, None] * (points[other] - points[own])[..., None] * (rest[other] - rest[own])[:, None]
        )
        moments = np.stack([np.bincount(own, each, count) for each in products.reshape(-1, 9).T], 1).reshape(-1, 3, 3)
        left, _, right = np.linalg.svd(moments + 1e-3 * np.eye(3))  # a group with no neighbours does not turn
        left[..., 2] *= np.sign(np.linalg.det(left @ right))[:, None]
        near = (ties + sparse.diags(ties.max(1).toarray()[:, 0] + 1e-6)).tocsr()[self.group].tocoo()
        arms = self.beads[near.row] - rest[near.col]
        share = near.data * np.exp(-0.5 * (arms**2).sum(1) / _BLENDING**2) + 1e-30
        places = points[near.col] + np.einsum("eij,ej->ei", (left @ right)[near.col], arms)
        return group_means(places * share[:, None], near.row) / group_means(share[:, None], near.row)


def _groups(task: Task, residue: np.ndarray) -> np.ndarray:
    network, count = task.network, task.network.modelled
    piece = np.append(residue // _RESIDUES, np.zeros(len(network.positions) - count, int))
    if len(piece) > count:
        fillers = network.positions[count:]
        piece[count:] = compact_groups(fillers, np.zeros(len(fillers), int), -(-len(fillers) // _FILLERS))
    part = task.scene.presence.part if task.scene.presence else 0 * piece
    return np.unique(np.stack([network.segment, piece, part], 1), axis=0, return_inverse=True)[1].ravel()


def coarse_model(task: Task, residue: np.ndarray) -> Coarse:
    """`residue` is that of each of the model's beads. Two groups are tied by the sum of the springs between them."""
    fine, scene, group = task.network, task.scene, _groups(task, residue)
    weights, first = scene.bead_weights.numpy(), np.unique(group, return_index=True)[1]
    mass = np.abs(weights)[:, None] + 1e-3
    positions = group_means(fine.positions * mass, group) / group_means(mass, group)
    ends = np.sort(group[fine.pairs], 1)
    across = ends[:, 0] != ends[:, 1]
    keys, spring = np.unique(ends[across] @ [len(first), 1], return_inverse=True)
    # Bonds count as contacts do, as the distance of two groups' centres changes when the chain between them bends.
    stiffness = np.bincount(spring, fine.stiffness[across].clip(max=2))
    stiffness = stiffness * len(first) / (2 * stiffness.sum())
    can_open = np.bincount(spring, ~fine.can_open[across]) == 0
    pairs = np.stack(np.divmod(keys, len(first)), 1)
    network = Network(positions, fine.segment[first], pairs, stiffness, can_open, len(first))
    presence = scene.presence and replace(scene.presence, part=scene.presence.part[first])
    summed = torch.from_numpy(np.bincount(group, weights)).float()
    scene = replace(scene, bead_weights=summed, presence=presence).coarsened(RESOLUTION)
    return Coarse(group, fine.positions, network, scene)
