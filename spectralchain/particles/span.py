"""Each image's likelihood at any of a fit's shapes, without projecting them.

The densities of a thousand shapes lie close to a space of some thirty volumes. One pass over the images gives their
likelihood for any amounts of those, and each shape is then just a list of amounts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import fft

from spectralchain.fit.evidence import OWN, Evidence
from spectralchain.fit.probe import Probe, within_tables
from spectralchain.fit.task import Task, assess, shapes_of
from spectralchain.imaging.band import Band
from spectralchain.imaging.scene import Likelihood
from spectralchain.imaging.slices import density_of
from spectralchain.imaging.volumes import Grid

_SKETCHES = 64
_MOST_VOLUMES = 33  # with the other channels, five vectors wide
_NEGLIGIBLE = 0.003  # of the variance of the shapes' densities, that may be left out
_SHAPES_AT_ONCE = 32


@dataclass(frozen=True)
class Candidates:
    """Places that a particle may be at."""

    values: np.ndarray  # (c, K) of the eigenvectors
    rows: np.ndarray  # (c,) a particle that holds the same parts


@dataclass(frozen=True)
class Span:
    """r volumes, orthonormal in what an image can tell, that lead from the mean shape's density to the candidates'."""

    task: Task
    moves: np.ndarray  # (K, p, 3)
    band: Band
    support: np.ndarray  # (v,) the voxels that any candidate reaches
    mean: np.ndarray  # (v,) the mean shape's density
    duals: np.ndarray  # (v, r): a change of density times these is its amounts

    def amounts(self, candidates: Candidates) -> np.ndarray:
        """(c, r)."""
        amounts = np.empty((len(candidates.rows), self.duals.shape[1]), np.float32)

        def work(some: np.ndarray) -> None:
            beads = zip(*_beads(self.task, self.moves, candidates, some))
            densities = np.array([density_of(*each, self.band).ravel()[self.support] for each in beads])
            amounts[some] = (densities - self.mean) @ self.duals

        self.task.team.each(work, np.array_split(np.arange(len(amounts)), -(-len(amounts) // _SHAPES_AT_ONCE)))
        return amounts


def _beads(task: Task, moves: np.ndarray, candidates: Candidates, some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points (some, p, 3) and weights (some, p)."""
    points = task.network.positions + np.tensordot(candidates.values[some], moves, 1)
    return points, np.broadcast_to(task.scene.weights_in(candidates.rows[some]).cpu().numpy(), points.shape[:2])


def span_of(task: Task, moves: np.ndarray, candidates: Candidates) -> tuple[Span, Probe, np.ndarray]:
    """By a randomised SVD of the candidates' densities. Also returns the probe, and the candidates' amounts (c, r)."""
    calibration, scene, team = assess(task, shapes_of(task, moves)).calibration, task.scene, task.team
    # The candidates bring their own parts, and the contrast is integrated out, so neither is the scene's.
    views = replace(scene.views, contrast=np.sign(scene.views.contrast))
    whole = replace(scene, views=views, presence=None, bead_weights=scene.bead_weights * torch.from_numpy(scene.shares))
    likelihood, mean = within_tables(Likelihood(whole, calibration)), task.network.positions + moves[0]
    band, count = likelihood.band, min(_SKETCHES, len(candidates.rows))
    grid, base = Grid(band.length, band.shells, band.grid), density_of(mean, whole.bead_weights.numpy(), band)
    blur = np.sinc(np.fft.fftfreq(grid.size)) ** 8
    worth = grid.by_shell(calibration.strength) / grid.radius.clip(1)  # a slice holds 1 / 2r of a shell's voxels
    worth /= (blur[:, None, None] * blur[:, None] * blur[: worth.shape[2]]).astype(np.float32)
    sketches, filtered = np.empty((2, count, *base.shape), np.float32)

    def sketch(number: int) -> None:
        some = np.arange(number, len(candidates.rows), count)
        (points, weights), signs = _beads(task, moves, candidates, some), np.resize([1, -1], len(some))
        sketches[number] = (
            density_of(points.reshape(-1, 3), (weights * signs[:, None]).ravel(), band) - signs.sum() * base
        )
        filtered[number] = fft.irfftn(fft.rfftn(sketches[number]) * worth, base.shape)

    team.each(sketch, range(count))
    support = np.flatnonzero(sketches.any(0) | (base != 0))
    sketched, duals = (each.reshape(count, -1)[:, support] for each in (sketches, filtered))
    sizes, axes = np.linalg.eigh(sketched.astype(float) @ duals.T)
    whitening = (axes / np.sqrt(sizes.clip(1e-5 * sizes[-1] + 1e-30))).astype(np.float32)
    rough = Span(task, moves, band, support, base.ravel()[support], duals.T @ whitening)
    amounts = rough.amounts(candidates)
    _, size, turn = np.linalg.svd(amounts, full_matrices=False)
    left_out = np.cumsum(size[::-1] ** 2)[::-1]
    turn = turn[: int(np.clip(np.sum(left_out > _NEGLIGIBLE * left_out[0]), 1, _MOST_VOLUMES))].T
    turn, whitening, amounts, rough_duals = team.agree((turn, whitening, amounts, rough.duals))
    probe = Probe.of(likelihood, mean, list(np.tensordot((whitening @ turn).T, sketches, 1)))
    return replace(rough, duals=rough_duals @ turn), probe, amounts @ turn


@dataclass(frozen=True)
class Amounts:
    """Log-likelihoods score·a - a·information·a / 2 of n images, for amounts a of the mean shape and the volumes."""

    score: torch.Tensor  # (n, 1 + r); both include the prior on the contrast, which is the first amount
    information: torch.Tensor  # (n, pairs): the upper triangle, with the entries off the diagonal doubled

    @classmethod
    def of(cls, evidence: Evidence, poses: np.ndarray, spread: np.ndarray, contrast: float) -> Amounts:
        """The pose is integrated out. It is `poses` (n, 5) from the given one now, and varies by `spread` (OWN,)."""
        score, information = evidence.score.sum(1), evidence.information.sum(1)
        score = score + information[:, :, 0] + (information[:, :, 1:OWN] @ poses[..., None])[..., 0]
        score[:, 0] += contrast / spread[0]
        information[:, 0, 0] += 1 / spread[0]
        pose, rest = np.flatnonzero(spread[1:]) + 1, np.r_[0, OWN : score.shape[1]]
        cross = information[:, rest][:, :, pose]
        gain = cross @ np.linalg.inv(information[:, pose][:, :, pose] + np.diag(1 / spread[pose]))
        score = score[:, rest] - (gain @ score[:, pose, None])[..., 0]
        information = (information[:, rest][:, :, rest] - gain @ cross.swapaxes(1, 2)) * (2 - np.eye(len(rest)))
        return cls(
            *(
                torch.from_numpy(each).float()
                for each in (score, information[(slice(None), *np.triu_indices(len(rest)))])
            )
        )

    def likelihoods(self, amounts: np.ndarray) -> torch.Tensor:
        """(n, c) logarithms, for shapes with these amounts (c, r) at any contrast."""
        whole = torch.from_numpy(np.insert(amounts, 0, 1, 1)).float()
        first, second = np.triu_indices(whole.shape[1])
        precision = (self.information @ (whole[:, first] * whole[:, second]).T).clamp_(min=1e-6)
        return (self.score @ whole.T).square_().div_(precision).sub_(precision.log()).mul_(0.5)
