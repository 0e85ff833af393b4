"""The chain with its beads, and the costs and preconditioner that any fit of its coefficients needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import cKDTree

from spectralchain.chain.articulation import Solver, leverage, tree_at
from spectralchain.chain.build import build, build_in_lanes, pull_back_in_lanes
from spectralchain.chain.frenet import Cargo, Chain, trace_cargo
from spectralchain.chain.tracks import CLOSEST
from spectralchain.fit.distances import add_forces, distances
from spectralchain.fit.task import Task
from spectralchain.imaging.scene import Likelihood, Shapes
from spectralchain.runtime.parallel import Team

_CLASH_STIFFNESS = 10.0  # relative to the pull of the images on a bead
# The cost of some landmarks' points (p, 3, landmarks), and its gradient.
PointsCost = Callable[[np.ndarray, slice], tuple[float, np.ndarray]]


@dataclass(frozen=True)
class Skeleton:
    """The chain, the beads on it, and which coefficients may differ from zero."""

    chain: Chain
    cargo: Cargo
    allowed: np.ndarray  # (K, chain.size) bool
    closest: float = CLOSEST
    fillers: np.ndarray | None = None  # (K, f, 3): eigenvector values times this are their positions

    def with_fillers(self, points: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
        """The beads (batch, p, 3), followed by the fillers."""
        if self.fillers is None:
            return points
        fields = torch.from_numpy(self.fillers).to(values).flatten(1)
        return torch.cat([points, (values[:, : len(fields)] @ fields).unflatten(1, (-1, 3))], 1)


@dataclass(frozen=True)
class Coefficients:
    """A particle's change from the reference is its eigenvector values (K,) times `matrix`."""

    matrix: np.ndarray  # (K, chain.size)
    rounds: int = 0
    settled: bool = False


def chain_shapes(task: Task, skeleton: Skeleton, matrix: torch.Tensor) -> Shapes:
    scene, matrix = task.scene, task.scene.on_device(matrix)

    def shapes(rows: np.ndarray) -> torch.Tensor:
        values = scene.on_device(task.values[rows])
        return skeleton.with_fillers(build(skeleton.chain, skeleton.cargo, values @ matrix), values)

    return shapes


def image_objective(
    task: Task, skeleton: Skeleton, likelihood: Likelihood, rows: np.ndarray, matrix: torch.Tensor
) -> tuple[float, torch.Tensor]:
    """The loss of some images, and its gradient with respect to the coefficients."""
    scene, on_device = task.scene, task.scene.on_device(matrix)

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        values = scene.on_device(task.values[scene.images.owners(batch)])
        with torch.enable_grad():
            changes = (values @ on_device).requires_grad_()
            points = build(skeleton.chain, skeleton.cargo, changes)
        loss, forces = likelihood.loss_and_forces(skeleton.with_fillers(points.detach(), values), batch)
        return [loss, values.T @ torch.autograd.grad(points, changes, forces[:, : points.shape[1]])[0]]

    loss, gradient = scene.images.add_up(work, rows, likelihood.floats_each)
    return float(loss), gradient * torch.from_numpy(skeleton.allowed)


def landmark_objective(
    chain: Chain, cargo: Cargo, values: np.ndarray, cost: PointsCost, matrix: torch.Tensor, team: Team, lanes: int
) -> tuple[float, torch.Tensor]:
    """A cost of the landmarks' points (p, 3, some landmarks), and its gradient with respect to the coefficients."""

    def one(part: slice) -> tuple[float, torch.Tensor]:
        basis = torch.from_numpy(values[part]).float()
        changes = basis @ matrix
        poses, points = build_in_lanes(chain, cargo, changes)
        loss, forces = cost(points, part)
        return loss, basis.T @ pull_back_in_lanes(chain, cargo, changes, poses, points, forces)

    parts = [slice(start, start + lanes) for start in range(0, len(values), lanes)]
    results = [result for lane in team.lanes(lambda lane: [one(part) for part in lane], parts) for result in lane]
    return sum(loss for loss, _ in results), torch.stack([gradient for _, gradient in results]).sum(0)


def clash_cost(skeleton: Skeleton, traces: np.ndarray, pull: float) -> PointsCost:
    """Pushes apart trace atoms, for points as `with_trace` orders them.

    Only pairs that come near in traces (m, 3, landmarks) are watched. `pull` is the stiffness that holds a bead.
    """
    chain, weight = skeleton.chain, _CLASH_STIFFNESS * pull / traces.shape[2]
    near = [
        cKDTree(traces[..., lane]).query_pairs(skeleton.closest + 1, output_type="ndarray")
        for lane in range(0, traces.shape[2], 3)
    ]
    pairs = np.concatenate(near)
    keys = np.unique(pairs[pairs[:, 1] - pairs[:, 0] > 1] @ [len(traces), 1])
    pairs = np.stack(np.divmod(keys, len(traces)), 1)
    closest = distances(np.ascontiguousarray(chain.trace[..., None], np.float32), pairs).clip(max=skeleton.closest)
    pairs = pairs + len(skeleton.cargo.residue)

    def cost(points: np.ndarray, _: slice) -> tuple[float, np.ndarray]:
        lengths, forces = distances(points, pairs), np.zeros_like(points)
        overlap = np.minimum(lengths - closest, 0)
        add_forces(points, pairs, np.float32(weight) * overlap / lengths, forces)
        return 0.5 * weight * float(np.vdot(overlap, overlap)), forces

    return cost


def with_trace(skeleton: Skeleton) -> Cargo:
    """The beads, followed by the trace atoms."""
    beads, trace = skeleton.cargo, trace_cargo(skeleton.chain)
    return Cargo(np.append(beads.residue, trace.residue), np.vstack([beads.offsets, trace.offsets]))


def misfit_solver(
    skeleton: Skeleton, weights: np.ndarray, matrix: torch.Tensor, damping: np.ndarray
) -> Callable[[torch.Tensor], torch.Tensor]:
    """The inverse Gauss-Newton matrix of a weighted misfit of the beads, at the mean conformation."""
    tree = tree_at(skeleton.chain, skeleton.cargo, weights, matrix[0].numpy())
    variance = matrix[1:].square().sum(0).numpy()
    variance[2 * len(skeleton.chain.trace) :] = 0
    # Changes that cancel in the mean conformation cancel less in others, and what is left has a lever arm.
    leak = leverage(tree) * (0.05 * np.convolve(variance, np.ones(7) / 7, "same") + 1e-4)
    solver = Solver.of(tree, np.where(skeleton.allowed, damping + leak, np.inf))
    return lambda gradient: torch.from_numpy(solver.solve(gradient.numpy()))
