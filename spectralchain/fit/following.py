"""The chain's coefficients, from zero to where they follow the displacement fields. This needs no images."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import islice

import numpy as np
import torch

from spectralchain.embedding.landmarks import Landmarks, landmarks_of
from spectralchain.fit.fields import landmark_points
from spectralchain.fit.lbfgs import descend
from spectralchain.fit.skeleton import (
    Coefficients,
    Skeleton,
    clash_cost,
    landmark_objective,
    misfit_solver,
    with_trace,
)
from spectralchain.fit.task import Task
from spectralchain.runtime.progress import progress

_SIDE_WEIGHT = 0.1  # side chains turn on their own, so they say less about the backbone
_RIDGE = 1.0  # Å² of misfit that a change of one radian costs
_SETTLED = 0.015  # Å² less of mean squared misfit in a round
_LANES, _AVERAGES = 128, 16


def _with_averages(landmarks: Landmarks) -> Landmarks:
    """Add the mean and points on the way to it. Exported means and states lie there, although no particle may."""
    some = landmarks.values[:_AVERAGES]
    inward = some * np.linspace(0, 0.8, len(some))[:, None] ** 2
    inward[:, 0] = 1
    return Landmarks(
        np.vstack([landmarks.values, inward]), np.append(0.95 * landmarks.weights, np.full(len(some), 0.05 / len(some)))
    )


def follow_fields(task: Task, skeleton: Skeleton, moves: np.ndarray) -> Coefficients:
    """The coefficients whose beads come closest to those of the displacement fields `moves` (K, p, 3)."""
    chain, team, count = skeleton.chain, task.team, len(skeleton.cargo.residue)
    landmarks = _with_averages(
        landmarks_of(task.values[task.training], 2 * _LANES - _AVERAGES, np.random.default_rng(task.seed))
    )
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
    clashes = clash_cost(skeleton, targets[: len(chain.trace)], 1.0)
    # The shares spoil the orthonormality that the preconditioner counts on. A triangular remedy keeps the limits.
    gram = (landmarks.values.T * shares) @ landmarks.values + 0.01 * np.eye(len(moves))
    whiten = torch.from_numpy(np.linalg.inv(np.linalg.cholesky(gram))).float()
    ridge = torch.from_numpy(np.where(np.arange(chain.size) < 2 * len(chain.trace), _RIDGE, 1e-3)).float()
    cargo = with_trace(skeleton)

    def cost(points: np.ndarray, part: slice) -> tuple[float, np.ndarray]:
        (target, weight), (loss, forces) = blocks[part.start], clashes(points, part)
        misfit = points[:count] - target
        pull = np.multiply(misfit, weight, out=forces[:count])
        return loss + 0.5 * float(np.vdot(misfit, pull)), forces

    def objective(matrix: torch.Tensor) -> tuple[float, torch.Tensor]:
        loss, gradient = landmark_objective(chain, cargo, landmarks.values, cost, matrix, team, _LANES)
        return loss + 0.5 * float((ridge * matrix.square()).sum()), gradient + ridge * matrix

    def precondition(solve: Callable[[torch.Tensor], torch.Tensor], gradient: torch.Tensor) -> torch.Tensor:
        return whiten.T @ solve(whiten @ gradient)

    matrix, loss = torch.zeros(skeleton.allowed.shape), np.inf
    with progress("Fitting (angles)", None, "round") as bar:
        # Short, well-damped rounds first: the preconditioner ages fast while the chain is still swinging into place.
        for number, steps in enumerate([5, 10, 20, *[40] * 15], 1):
            before, solve = loss, misfit_solver(skeleton, weights, matrix, ridge.numpy() + 20 / number**2)
            walk = descend(objective, matrix, partial(precondition, solve))
            *_, (matrix, loss) = islice(walk, steps + 1)
            bar.update()
            if number > 3 and 2 * (before - loss) / len(chain.trace) < _SETTLED:
                break
    return Coefficients(matrix.numpy())
