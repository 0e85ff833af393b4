"""What a fit is given, and how any shapes are scored against it."""

from __future__ import annotations

import sys
from dataclasses import dataclass, replace

import numpy as np
import torch

from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.lbfgs import require_finite
from spectralchain.fit.springs import Network
from spectralchain.imaging.calibration import Calibration, ShellSums, calibration_of
from spectralchain.imaging.projection import is_compiled
from spectralchain.imaging.scene import Scene, Shapes, Views
from spectralchain.runtime.parallel import Team
from spectralchain.runtime.products import mixtures

_CALIBRATION_IMAGES = 1000


@dataclass(frozen=True)
class Task:
    """What one fit is given."""

    scene: Scene
    network: Network
    values: np.ndarray  # (n, K) eigenvectors
    training: np.ndarray  # rows that are fitted
    held_out: np.ndarray  # rows that only judge the fit
    seed: int
    enough: int = sys.maxsize  # images for a step whose result a fit to all of them will refine

    @property
    def team(self) -> Team:
        return self.scene.images.team

    @property
    def placed(self) -> np.ndarray:
        """The rows that have values."""
        return np.flatnonzero(np.isfinite(self.values[:, 0]))

    def seen_as(self, views: Views) -> Task:
        return replace(self, scene=replace(self.scene, views=views))


def sampled(task: Task) -> Task:
    """With no more images than are enough."""
    return replace(task, training=sample_rows(task.training, task.enough, np.random.default_rng(task.seed)))


def with_values(task: Task, values: np.ndarray, usable: np.ndarray) -> Task:
    """For eigenvectors (n, K), fitted to the rows where `usable` (n,) is set."""
    training, held_out = (rows[usable[rows]] for rows in (task.training, task.held_out))
    return replace(task, values=values, training=training, held_out=held_out if len(held_out) else task.held_out)


def mean_only(task: Task) -> Task:
    return replace(task, values=task.values[:, :1])


def whole_fields(task: Task, moves: np.ndarray | torch.Tensor) -> torch.Tensor:
    """(K, p, 3) with the reference added, so that a particle's values times these are its beads."""
    fields = task.scene.on_device(moves).clone()
    fields[0] += task.scene.on_device(task.network.positions)  # the first eigenvector is 1
    return fields


def shapes_of(task: Task, moves: np.ndarray | torch.Tensor) -> Shapes:
    """The function from rows to their beads (rows, p, 3)."""
    scene, fields = task.scene, whole_fields(task, moves)
    if len(fields) == 1:
        return lambda rows: fields.expand(len(rows), -1, -1)
    if is_compiled(fields):
        return lambda rows: torch.from_numpy(mixtures(task.values[rows], fields.numpy()))
    return lambda rows: (scene.on_device(task.values[rows]) @ fields.flatten(1)).unflatten(1, (-1, 3))


@dataclass(frozen=True)
class Assessment:
    calibration: Calibration
    training_loss: float
    held_out_loss: float


def _sampled_sums(task: Task, shapes: Shapes) -> ShellSums:
    count = max(task.scene.images.few(_CALIBRATION_IMAGES), len(task.training) // 25)
    return task.scene.shell_sums(shapes, sample_rows(task.training, count, np.random.default_rng(0)))


def calibrated(task: Task, shapes: Shapes) -> Calibration:
    """On a fixed sample of the training images."""
    sums = _sampled_sums(task, shapes)
    calibration = calibration_of(sums)
    require_finite(task.scene.loss_per_image(sums, calibration))
    return calibration


def assess(task: Task, shapes: Shapes) -> Assessment:
    """The same calibration, with the loss on that sample and on the held-out images."""
    sums, scene = _sampled_sums(task, shapes), task.scene
    calibration = calibration_of(sums)
    held_out = scene.loss_per_image(scene.shell_sums(shapes, task.held_out), calibration)
    return Assessment(calibration, require_finite(scene.loss_per_image(sums, calibration)), require_finite(held_out))
