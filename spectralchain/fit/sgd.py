"""The paper's optimiser: plain stochastic gradient descent on the angles, with no priors and the anchors held still."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.journal import Journal
from spectralchain.fit.lbfgs import require_finite
from spectralchain.fit.skeleton import Coefficients, Skeleton, chain_shapes, image_objective
from spectralchain.fit.task import Task, assess
from spectralchain.imaging.scene import Likelihood
from spectralchain.runtime.progress import progress
from spectralchain.settings import FitSettings


def _largest_curvature(
    task: Task, skeleton: Skeleton, likelihood: Likelihood, matrix: torch.Tensor, batch_size: int
) -> float:
    """Of the mean loss of a batch, by power iteration on differences of the gradient."""
    rng = np.random.default_rng(task.seed)
    rows, nudge = sample_rows(task.training, batch_size, rng), 1e-3
    base = image_objective(task, skeleton, likelihood, rows, matrix)[1]
    vector = torch.from_numpy(rng.normal(size=matrix.shape) * skeleton.allowed).float()
    for _ in range(10):
        moved = matrix + nudge * vector / vector.norm()
        vector = (image_objective(task, skeleton, likelihood, rows, moved)[1] - base) / nudge
    return float(vector.norm()) / len(rows)


def fit_by_sgd(task: Task, skeleton: Skeleton, settings: FitSettings, journal: Journal) -> Coefficients:
    allowed = skeleton.allowed & (np.arange(skeleton.chain.size) < 2 * len(skeleton.chain.trace))
    skeleton = replace(skeleton, allowed=allowed)
    state = journal.recall("sgd", Coefficients) or Coefficients(np.zeros(allowed.shape, np.float32))
    with progress("Fitting (sgd)", settings.epochs - state.rounds, "epoch") as bar:
        while True:
            matrix = torch.from_numpy(state.matrix).clone()
            assessment = assess(task, chain_shapes(task, skeleton, matrix))
            journal.note("sgd", state.rounds, assessment.training_loss, assessment.held_out_loss)
            if state.rounds == settings.epochs:
                return state
            likelihood = Likelihood(task.scene, assessment.calibration)
            step = settings.learning_rate / _largest_curvature(task, skeleton, likelihood, matrix, settings.batch_size)
            order = np.random.default_rng([task.seed, state.rounds]).permutation(task.training)
            for batch in np.array_split(order, max(1, len(order) // settings.batch_size)):
                loss, gradient = image_objective(task, skeleton, likelihood, batch, matrix)
                require_finite(loss)
                matrix -= step / len(batch) * gradient
            state = Coefficients(matrix.numpy(), state.rounds + 1)
            journal.keep("sgd", state)
            bar.update()
