"""The spectral coefficients of the chain's angles and rigid terms, for a fit whose flexibility is limited.

They first follow the displacement fields. Then they take steps on the images themselves, under the same prior, keeping
those that improve the held-out images.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import islice

import numpy as np
import torch

from spectralchain.chain.build import build_in_lanes
from spectralchain.chain.frenet import Cargo
from spectralchain.embedding.landmarks import Landmarks
from spectralchain.fit.curvature import bead_curvature
from spectralchain.fit.fields import Fields, landmark_points, prior_at, spring_landmarks
from spectralchain.fit.following import follow_fields
from spectralchain.fit.journal import Journal
from spectralchain.fit.lbfgs import descend
from spectralchain.fit.skeleton import (
    Coefficients,
    Skeleton,
    chain_shapes,
    clash_cost,
    image_objective,
    landmark_objective,
    misfit_solver,
    with_trace,
)
from spectralchain.fit.springs import Prior
from spectralchain.fit.task import Task, assess
from spectralchain.imaging.scene import Likelihood
from spectralchain.runtime.progress import progress

_STEPS_PER_ROUND, _MOST_ROUNDS = 6, 30
_SETTLED_GAIN = 1e-3  # of the held-out loss, in one round
_ANGLE_STIFFNESS = 300.0  # about what the springs charge for a radian², in units of a contact's Å²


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


def _one_round(
    task: Task, skeleton: Skeleton, prior: Prior, traces: np.ndarray, likelihood: Likelihood, start: torch.Tensor
) -> torch.Tensor:
    team, chain, count = task.team, skeleton.chain, len(skeleton.cargo.residue)
    pull = float(task.scene.views.weight[task.training].sum()) * bead_curvature(likelihood)[0]
    clashes, cargo, values = clash_cost(skeleton, traces, pull), with_trace(skeleton), prior.landmarks.values

    def cost(points: np.ndarray, part: slice) -> tuple[float, np.ndarray]:
        (loss, forces), (energy, strain) = clashes(points, part), prior.energy_and_forces(points[:count])
        forces[:count] += strain
        return loss + energy, forces

    def objective(matrix: torch.Tensor) -> tuple[float, torch.Tensor]:
        loss, gradient = image_objective(task, skeleton, likelihood, task.training, matrix)
        energy, restraint = landmark_objective(chain, cargo, values, cost, matrix, team, len(values))
        return team.agree((loss + energy, gradient + restraint))

    damping = np.diag(prior.strengths.matrix)[:, None] * np.where(
        np.arange(chain.size) < 2 * len(chain.trace), _ANGLE_STIFFNESS, 1.0
    )
    precondition = misfit_solver(skeleton, pull * task.scene.bead_weights.numpy()[:count] ** 2, start, damping)
    *_, (matrix, _) = islice(descend(objective, start, precondition), _STEPS_PER_ROUND + 1)
    return matrix


def fit_angles(task: Task, skeleton: Skeleton, fields: Fields, journal: Journal) -> Coefficients:
    """Any fillers stay as their fields have them, and the skeleton must hold those."""
    team = task.team
    task = replace(task, network=task.network.of_model())
    fields = replace(
        fields, moves=fields.moves[:, : task.network.modelled], docked=fields.docked[:, : task.network.modelled]
    )
    start = journal.once("followed", Coefficients, lambda: team.agree(follow_fields(task, skeleton, fields.moves)))
    state = journal.recall("angles", Coefficients) or start
    landmarks = spring_landmarks(task)
    prior = prior_at(task, landmarks, fields)[0]
    skeleton = _resting_as_fitted(task, skeleton, landmarks, fields, torch.from_numpy(start.matrix))
    traces = landmark_points(task.network, landmarks, fields.moves)[: len(skeleton.chain.trace)]
    best = assess(task, chain_shapes(task, skeleton, torch.from_numpy(state.matrix)))
    journal.note("angles", state.rounds, best.training_loss, best.held_out_loss)
    with progress("Fitting (angles)", None, "round") as bar:
        while not state.settled:
            likelihood = Likelihood(task.scene, best.calibration)
            matrix = _one_round(task, skeleton, prior, traces, likelihood, torch.from_numpy(state.matrix))
            trial = assess(task, chain_shapes(task, skeleton, matrix))
            gain = team.agree((best.held_out_loss - trial.held_out_loss) / max(abs(best.held_out_loss), 1e-9))
            if gain > 0:
                best, state = trial, Coefficients(matrix.numpy(), state.rounds + 1)
                journal.note("angles", state.rounds, best.training_loss, best.held_out_loss)
            state = replace(state, settled=gain <= _SETTLED_GAIN or state.rounds >= _MOST_ROUNDS)
            journal.keep("angles", state)
            bar.update()
    return state
