"""The second stage of a fit: the spectral coefficients of the chain's angles and rigid terms.

They start at zero and first follow the displacement fields, which needs only landmarks and no images. Then they
take steps on the images themselves, for as long as the held-out ones improve.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import torch
from scipy.spatial import cKDTree

from spectralchain.chain.articulation import Solver, leverage, tree_at
from spectralchain.chain.build import build, build_in_lanes, pull_back_in_lanes
from spectralchain.chain.frenet import Cargo, Chain, trace_cargo
from spectralchain.embedding.landmarks import Landmarks, landmarks_of
from spectralchain.fit.curvature import bead_curvature
from spectralchain.fit.distances import add_forces, distances
from spectralchain.fit.fields import Fields, Task, assess, landmark_points, prior_at, spring_landmarks
from spectralchain.fit.journal import Journal
from spectralchain.fit.lbfgs import descend
from spectralchain.imaging.scene import Likelihood, Shapes
from spectralchain.parallel import Team
from spectralchain.progress import progress

log = logging.getLogger(__name__)
_SIDE_WEIGHT = 0.1  # side chains turn on their own, so they say less about the backbone
_RIDGE = 1.0  # Å² of misfit that a change of one radian costs
_CLOSEST = 3.8  # Å between trace atoms that are not neighbours
_CLASH_STIFFNESS = 10.0
_LANES = 128
PointsCost = Callable[[np.ndarray, slice], "tuple[float, np.ndarray]"]


@dataclass(frozen=True)
class Skeleton:
    """The chain, the beads on it, and which coefficients may differ from zero."""

    chain: Chain
    cargo: Cargo
    allowed: np.ndarray  # (K, chain.size) bool


@dataclass(frozen=True)
class Coefficients:
    """A particle's change from the reference is its eigenvector values (K,) times `matrix`."""

    matrix: np.ndarray  # (K, chain.size)
    rounds: int = 0
    settled: bool = False


def chain_shapes(task: Task, skeleton: Skeleton, matrix: torch.Tensor) -> Shapes:
    scene, matrix = task.scene, task.scene.on_device(matrix)
    return lambda rows: build(skeleton.chain, skeleton.cargo, scene.on_device(task.values[rows]) @ matrix)


def image_objective(
    task: Task, skeleton: Skeleton, likelihood: Likelihood, rows: np.ndarray, matrix: torch.Tensor
) -> tuple[float, torch.Tensor]:
    """The loss of some images, and its gradient with respect to the coefficients."""
    scene, on_device = task.scene, task.scene.on_device(matrix)

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        values = scene.on_device(task.values[batch])
        with torch.enable_grad():
            changes = (values @ on_device).requires_grad_()
            points = build(skeleton.chain, skeleton.cargo, changes)
        loss, forces = likelihood.loss_and_forces(points.detach(), batch)
        return [loss, values.T @ torch.autograd.grad(points, changes, forces)[0]]

    loss, gradient = scene.images.add_up(work, rows, likelihood.floats_each)
    return float(loss), gradient * torch.from_numpy(skeleton.allowed)


def _landmark_objective(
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


def _clash_cost(chain: Chain, traces: np.ndarray, first: int, weight: float) -> PointsCost:
    """Pushes apart trace atoms, which are the points from `first` on. Only pairs near in `traces` are watched."""
    near = [
        cKDTree(traces[..., lane]).query_pairs(_CLOSEST + 1, output_type="ndarray")
        for lane in range(0, traces.shape[2], 3)
    ]
    pairs = np.concatenate(near)
    keys = np.unique(pairs[pairs[:, 1] - pairs[:, 0] > 1] @ [len(traces), 1])
    pairs = np.stack(np.divmod(keys, len(traces)), 1)
    closest = distances(np.ascontiguousarray(chain.trace[..., None], np.float32), pairs).clip(max=_CLOSEST)
    pairs = pairs + first

    def cost(points: np.ndarray, _: slice) -> tuple[float, np.ndarray]:
        lengths, forces = distances(points, pairs), np.zeros_like(points)
        overlap = np.minimum(lengths - closest, 0)
        add_forces(points, pairs, np.float32(weight) * overlap / lengths, forces)
        return 0.5 * weight * float(np.vdot(overlap, overlap)), forces

    return cost


def _with_trace(skeleton: Skeleton) -> Cargo:
    trace = trace_cargo(skeleton.chain)
    return Cargo(
        *(
            np.concatenate(pair)
            for pair in ((skeleton.cargo.residue, trace.residue), (skeleton.cargo.offsets, trace.offsets))
        )
    )


def _solver(
    skeleton: Skeleton, weights: np.ndarray, matrix: torch.Tensor, damping: np.ndarray
) -> Callable[[torch.Tensor], torch.Tensor]:
    """The inverse Gauss-Newton matrix of a weighted misfit of the beads, at the mean conformation."""
    tree = tree_at(skeleton.chain, skeleton.cargo, weights, matrix[0].numpy())
    variance = matrix[1:].square().sum(0).numpy()
    variance[2 * len(skeleton.chain.trace) :] = 0
    # Changes that cancel in the mean conformation cancel less where particles differ from it, and the rest has leverage.
    leak = leverage(tree) * (0.05 * np.convolve(variance, np.ones(7) / 7, "same") + 1e-4)
    solver = Solver.of(tree, np.where(skeleton.allowed, damping + leak, np.inf))
    return lambda gradient: torch.from_numpy(solver.solve(gradient.numpy()))


def follow_fields(task: Task, skeleton: Skeleton, moves: np.ndarray) -> Coefficients:
    """The coefficients whose beads come closest to those of the displacement fields `moves` (K, p, 3)."""
    chain, team, count = skeleton.chain, task.scene.images.team, len(skeleton.cargo.residue)
    landmarks = landmarks_of(task.values[task.training], 2 * _LANES, np.random.default_rng(task.seed))
    targets = landmark_points(task.network, landmarks, moves)
    weights = np.where(np.arange(count) < len(chain.trace), 1, _SIDE_WEIGHT)
    # Rare states get more than their share, so that none is left with a poor model.
    shares = 0.8 * landmarks.weights + 0.2 / len(landmarks.weights)
    blocks = {
        start: (
            targets[..., start : start + _LANES].copy(),
            (weights[:, None, None] * shares[start : start + _LANES]).astype(np.float32),
        )
        for start in range(0, len(shares), _LANES)
    }
    clashes = _clash_cost(chain, targets[: len(chain.trace)], count, _CLASH_STIFFNESS / len(shares))
    # The shares spoil the orthonormality that the preconditioner counts on. A triangular remedy keeps the limits.
    gram = (landmarks.values.T * shares) @ landmarks.values + 0.01 * np.eye(len(moves))
    whiten = torch.from_numpy(np.linalg.inv(np.linalg.cholesky(gram))).float()
    ridge = torch.from_numpy(np.where(np.arange(chain.size) < 2 * len(chain.trace), _RIDGE, 1e-3)).float()
    cargo = _with_trace(skeleton)

    def cost(points: np.ndarray, part: slice) -> tuple[float, np.ndarray]:
        (target, weight), (loss, forces) = blocks[part.start], clashes(points, part)
        misfit = points[:count] - target
        pull = np.multiply(misfit, weight, out=forces[:count])
        return loss + 0.5 * float(np.vdot(misfit, pull)), forces

    def objective(matrix: torch.Tensor) -> tuple[float, torch.Tensor]:
        loss, gradient = _landmark_objective(chain, cargo, landmarks.values, cost, matrix, team, _LANES)
        return loss + 0.5 * float((ridge * matrix.square()).sum()), gradient + ridge * matrix

    matrix, loss = torch.zeros(skeleton.allowed.shape), np.inf
    with progress("Fitting (angles)", None, "round") as bar:
        for number, steps in enumerate([5, 10, 20, *[40] * 15], 1):
            before, solve = loss, _solver(skeleton, weights, matrix, ridge.numpy() + 20 / number**2)
            walk = descend(objective, matrix, lambda gradient, solve=solve: whiten.T @ solve(whiten @ gradient))
            *_, (matrix, loss) = islice(walk, steps + 1)
            bar.update()
            if number > 3 and 2 * (before - loss) / len(chain.trace) < 0.015:  # Å² of mean squared misfit
                break
    log.debug("misfit %.4f after %d", 2 * loss / len(chain.trace), number)
    return Coefficients(matrix.numpy())


def _resting_as_fitted(
    task: Task, skeleton: Skeleton, landmarks: Landmarks, fields: Fields, matrix: torch.Tensor
) -> Skeleton:
    """Put each bead where the fields found it in its residue's frame: side chains need not lie as in the reference."""
    poses, _ = build_in_lanes(skeleton.chain, skeleton.cargo, torch.from_numpy(landmarks.values).float() @ matrix)
    poses = poses[skeleton.cargo.residue]
    arms = landmark_points(task.network, landmarks, fields.moves) - poses[:, 9:]
    offsets = np.einsum("pijl,pjl,l->pi", poses[:, :9].reshape(len(poses), 3, 3, -1), arms, landmarks.weights)
    count = len(skeleton.chain.trace)
    offsets[:count] = skeleton.cargo.offsets[:count]
    return replace(skeleton, cargo=Cargo(skeleton.cargo.residue, offsets))


def fit_angles(task: Task, skeleton: Skeleton, fields: Fields, journal: Journal) -> Coefficients:
    team = task.scene.images.team
    start = journal.once("followed", Coefficients, lambda: team.agree(follow_fields(task, skeleton, fields.moves)))
    state = journal.recall("angles", Coefficients) or start
    if state.settled:
        return state
    landmarks = spring_landmarks(task)
    prior, _ = prior_at(task, landmarks, fields)
    skeleton = _resting_as_fitted(task, skeleton, landmarks, fields, torch.from_numpy(start.matrix))
    chain, count, cargo = skeleton.chain, len(skeleton.cargo.residue), _with_trace(skeleton)
    rows = task.training
    best = assess(task, chain_shapes(task, skeleton, torch.from_numpy(state.matrix)))
    journal.note("angles", state.rounds, best.training_loss, best.held_out_loss)
    while not state.settled:
        likelihood, matrix = Likelihood(task.scene, best.calibration), torch.from_numpy(state.matrix)
        stiffness = float(task.scene.views.weight[rows].sum()) * bead_curvature(likelihood)[0]
        traces = landmark_points(task.network, landmarks, fields.moves)[: len(chain.trace)]
        clashes = _clash_cost(chain, traces, count, stiffness * _CLASH_STIFFNESS / len(landmarks.weights))

        def cost(points: np.ndarray, part: slice) -> tuple[float, np.ndarray]:
            (loss, forces), (energy, pull) = clashes(points, part), prior.energy_and_forces(points[:count])
            forces[:count] += pull
            return loss + energy, forces

        def objective(matrix: torch.Tensor) -> tuple[float, torch.Tensor]:
            loss, gradient = image_objective(task, skeleton, likelihood, rows, matrix)
            energy, pull = _landmark_objective(
                chain, cargo, landmarks.values, cost, matrix, team, len(landmarks.values)
            )
            return team.agree((loss + energy, gradient + pull))

        is_angle = np.arange(chain.size) < 2 * len(chain.trace)
        damping = fields.strengths[:, None] * np.where(is_angle, 300.0, 1.0)
        precondition = _solver(skeleton, stiffness * task.scene.bead_weights.numpy() ** 2, matrix, damping)
        *_, (matrix, _) = islice(descend(objective, matrix, precondition), 3 + 1)
        trial = assess(task, chain_shapes(task, skeleton, matrix))
        gain = (best.held_out_loss - trial.held_out_loss) / abs(best.held_out_loss)
        log.debug("polish gain %g", gain)
        if gain > 0:
            best, state = trial, Coefficients(matrix.numpy(), state.rounds + 1)
            journal.note("angles", state.rounds, best.training_loss, best.held_out_loss)
        state = team.agree(replace(state, settled=gain < 1e-3 or state.rounds >= 30))
        journal.keep("angles", state)
    return state
