"""What is fitted: one displacement field of the beads for each eigenvector.

In angles the problem is badly conditioned, because each angle swings everything beyond it. In displacements it is
nearly quadratic and sparse.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import torch

from spectralchain.embedding.landmarks import Landmarks, landmarks_of
from spectralchain.fit.curvature import Curvature
from spectralchain.fit.distances import distances
from spectralchain.fit.springs import TETHER, Network, Prior
from spectralchain.fit.strengths import Strengths
from spectralchain.fit.task import Task
from spectralchain.imaging.scene import Likelihood
from spectralchain.runtime.compiled import aligned_zeros

_FIRST_SUBSET = 600
_COLLAPSED = 0.5  # of a bond's length


@dataclass(frozen=True)
class Fields:
    """A state of the fit."""

    moves: np.ndarray  # (K, p, 3) Å for a unit of each eigenvector; the first takes the reference to the mean
    docked: np.ndarray  # (K, p, 3) the part of the moves that rigid domains make, which the prior leaves free
    strengths: Strengths
    subset: int = _FIRST_SUBSET  # how many images the next round uses
    rounds: int = 0
    settled: bool = False
    best_loss: float = np.inf  # on the held-out images, in this phase
    measured: float = 0.0  # the most numbers that the images determine in one field
    measured_in_folds: float = 0.0  # the same, without the beads that have broken loose
    confirmed: int = 1  # how many of the principal motions count, however faint
    # (p, 3) Å for the model's beads, or none: the smooth part of the mean, which the springs leave free too
    warp: np.ndarray = field(default_factory=lambda: np.zeros((0, 3), np.float32))

    def mixed(self, mixing: np.ndarray, network: Network) -> Fields:
        """For other eigenvectors, whose fields are mixing (K', K) times these. A new one starts out stiff."""
        moves, covariance = np.tensordot(mixing, self.moves, 1).astype(np.float32), self.strengths.covariance
        moves[0, network.modelled :] = 0
        docked = np.tensordot(mixing, self.docked, 1).astype(np.float32)
        docked[0, network.modelled :] = 0
        new = np.eye(len(mixing)) - mixing @ mixing.T
        covariance = mixing @ covariance @ mixing.T + new / self.strengths.values.max()
        return replace(self, moves=moves, docked=docked, strengths=Strengths.of(covariance, network.has_fillers))


def docked_fields(moves: np.ndarray) -> Fields:
    """A start from domains that make these moves (K, p, 3)."""
    moves = moves.astype(np.float32)
    return Fields(moves, moves, Strengths.apart(np.zeros(len(moves))))


def zero_fields(task: Task) -> Fields:
    return docked_fields(np.zeros((task.values.shape[1], *task.network.positions.shape)))


def landmark_points(network: Network, landmarks: Landmarks, moves: np.ndarray | torch.Tensor) -> np.ndarray:
    """(p, 3, landmarks)."""
    fields = np.asarray(moves).astype(np.float32)
    fields[0] += network.positions  # the first eigenvector is 1
    points = aligned_zeros((*fields.shape[1:], len(landmarks.values)))
    np.matmul(
        fields.reshape(len(fields), -1).T, np.float32(landmarks.values.T), out=points.reshape(-1, points.shape[2])
    )
    return points


def spring_landmarks(task: Task) -> Landmarks:
    return landmarks_of(
        task.values[task.training], 8 * max(4, task.values.shape[1] * 3 // 4), np.random.default_rng(task.seed)
    )


def prior_at(task: Task, landmarks: Landmarks, fields: Fields) -> tuple[Prior, np.ndarray, np.ndarray]:
    """The prior, with its contacts softened as far as the fields stretch them.

    Also the products (K, K) of the unbroken springs' strains, and how far those hold each bead (p,).
    """
    network, detail = task.network, fields.moves - fields.docked
    detail[0, : len(fields.warp)] -= fields.warp
    holding = 1 / (1 + (detail**2).sum((0, 2)))
    rest = landmark_points(network, landmarks, fields.docked)
    rest[: len(fields.warp)] += fields.warp[..., None]
    prior = Prior(network, landmarks, rest, network.stiffness, TETHER * holding, fields.strengths, task.team)
    strain = prior.strain(landmark_points(network, landmarks, fields.moves))
    typical = network.typical_square(strain, fields.strengths)
    stiffness = network.softened(strain, typical)
    held = (detail * holding[:, None]).reshape(len(detail), -1)
    unbroken = network.unbroken(strain, typical)
    energies = strain.T * (stiffness * unbroken) @ strain + TETHER * held @ held.T
    return replace(prior, stiffness=stiffness), energies, network.held_by(unbroken)


def parted_network(task: Task, moves: np.ndarray, domain: np.ndarray) -> Network:
    """Without the contacts that domains (p,) break by their moves (K, p, 3)."""
    landmarks = spring_landmarks(task)
    prior = prior_at(task, landmarks, zero_fields(task))[0]
    return task.network.parted(prior.strain(landmark_points(task.network, landmarks, moves)), domain)


def mean_stretch(task: Task, fields: Fields) -> np.ndarray:
    """(e,) Å by which the fit has lengthened each spring, on average over the particles."""
    landmarks = spring_landmarks(task)
    prior = prior_at(task, landmarks, replace(fields, warp=0 * fields.warp))[0]
    return prior.strain(landmark_points(task.network, landmarks, fields.moves))[:, 0]


def central_shape(prior: Prior, moves: np.ndarray) -> np.ndarray:
    """(p, 3) the mean shape, or the nearest real one if a domain turns so far that its mean has collapsed."""
    network = prior.network
    mean, shapes = network.positions + moves[0], landmark_points(network, prior.landmarks, moves)
    bonds = network.pairs[~network.can_open]
    lengths = distances(shapes, bonds) @ prior.landmarks.weights
    if not np.any(np.linalg.norm(np.subtract(*mean[bonds.T]), axis=1) < _COLLAPSED * lengths):
        return mean
    return shapes[..., np.argmin(((shapes - mean[..., None]) ** 2).sum((0, 1)))].astype(float)


def curvature_at(
    task: Task, fields: Fields, prior: Prior, likelihood: Likelihood, rows: np.ndarray
) -> tuple[Curvature, np.ndarray]:
    """For some rows' images, and the shape (p, 3) that it is taken at."""
    points = central_shape(prior, fields.moves)
    return Curvature.of(
        likelihood,
        float(task.scene.views.weight[rows].sum()),
        points,
        prior,
        landmark_points(task.network, prior.landmarks, fields.moves),
    ), points
