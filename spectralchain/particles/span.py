"""Each image's likelihood at any of a fit's shapes, without projecting them.

The densities of a thousand shapes lie close to a space of some thirty volumes. One pass over the images gives their
likelihood for any amounts of those, and each shape is then just a list of amounts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from scipy import fft

from spectralchain.fit.evidence import OWN, Evidence
from spectralchain.fit.probe import Probe, within_tables
from spectralchain.fit.task import Task, calibrated, shapes_of
from spectralchain.imaging.band import Band
from spectralchain.imaging.scene import Likelihood
from spectralchain.imaging.slices import spread_on

_SKETCHES = 64
_MOST_VOLUMES = 33  # with the other channels, five vectors wide
_NEGLIGIBLE = 0.003  # of the variance of the shapes' densities, that may be left out
_SHAPES_AT_ONCE = 32
_MARGIN = 4  # voxels: two for a bead's spline, and two so that the filter's wrapping joins nothing


@dataclass(frozen=True)
class Candidates:
    """Places that a particle may be at."""

    values: np.ndarray  # (c, K) of the eigenvectors
    rows: np.ndarray  # (c,) a particle that holds the same parts


@dataclass(frozen=True)
class _Window:
    """The box of a density's voxels that the candidates reach, which is a small part of them."""

    band: Band
    corner: np.ndarray  # (3,)
    shape: tuple[int, ...]

    @classmethod
    def around(cls, points: np.ndarray, band: Band) -> _Window:
        voxels = points * (band.grid / band.length) + band.grid // 2
        low = (np.floor(voxels.min(0)) - _MARGIN).clip(0, band.grid - 1).astype(int)
        high = (np.ceil(voxels.max(0)) + _MARGIN).clip(low + 1, band.grid).astype(int)
        shape = tuple(min(fft.next_fast_len(int(each), real=True), band.grid) for each in high - low)
        return cls(band, np.minimum(low, band.grid - np.array(shape)), shape)

    def density(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Flat, for points (v, 3) in Å."""
        scale, origin = self.band.grid / self.band.length, self.band.grid // 2 - self.corner
        return spread_on(points, weights, self.shape, scale, origin).ravel()

    def whole(self, density: np.ndarray) -> np.ndarray:
        return np.pad(
            density.reshape(self.shape), np.column_stack([self.corner, self.band.grid - self.corner - self.shape])
        )

    def worth(self, strength: np.ndarray) -> np.ndarray:
        """What each frequency of a density's real transform says in one image, given the strengths (shells,)."""
        x, y, z = np.ix_(*map(np.fft.fftfreq, self.shape[:2]), np.fft.rfftfreq(self.shape[2]))
        radius, blur = self.band.grid * np.sqrt(x**2 + y**2 + z**2), (np.sinc(x) * np.sinc(y) * np.sinc(z)) ** 8
        by_shell = np.r_[0, strength[: self.band.shells], 0][np.rint(radius).astype(int).clip(max=self.band.shells + 1)]
        return (by_shell / radius.clip(1) / blur).astype(np.float32)  # a slice holds 1 / 2r of a shell's voxels


@dataclass(frozen=True)
class Span:
    """r volumes, orthonormal in what an image can tell, that lead from the mean shape's density to the candidates'."""

    task: Task
    moves: np.ndarray  # (K, p, 3)
    window: _Window
    support: np.ndarray  # (v,) the window's voxels that any candidate reaches
    mean: np.ndarray  # (v,) the mean shape's density
    duals: np.ndarray  # (v, r): a change of density times these is its amounts

    def amounts(self, candidates: Candidates) -> np.ndarray:
        """(c, r)."""
        amounts = np.empty((len(candidates.rows), self.duals.shape[1]), np.float32)

        def work(some: np.ndarray) -> None:
            beads = zip(*_beads(self.task, self.moves, candidates, some))
            changes = np.empty((len(some), len(self.support)), np.float32)
            for change, own in zip(changes, beads):
                np.subtract(self.window.density(*own).take(self.support), self.mean, out=change)
            amounts[some] = changes @ self.duals

        self.task.team.each(work, _groups(len(amounts)))
        return amounts


def _groups(count: int) -> list[np.ndarray]:
    return np.array_split(np.arange(count), -(-count // _SHAPES_AT_ONCE))


def _beads(task: Task, moves: np.ndarray, candidates: Candidates, some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points (some, p, 3) and weights (some, p)."""
    points = np.tensordot(np.float32(candidates.values[some]), moves, 1)
    points += np.float32(task.network.positions)
    return points, np.broadcast_to(task.scene.weights_in(candidates.rows[some]).cpu().numpy(), points.shape[:2])


def _window_for(task: Task, moves: np.ndarray, candidates: Candidates, band: Band) -> _Window:
    def extremes(some: np.ndarray) -> list[np.ndarray]:
        points = _beads(task, moves, candidates, some)[0]
        return [points.min(0), points.max(0)]

    found = task.team.together(*(partial(extremes, some) for some in _groups(len(candidates.rows))))
    return task.team.agree(
        _Window.around(np.stack([np.min(found, (0, 1)), np.max(found, (0, 1))]).reshape(-1, 3), band)
    )


def span_of(task: Task, moves: np.ndarray, candidates: Candidates) -> tuple[Span, Probe, np.ndarray]:
    """By a randomised SVD of the candidates' densities. Also returns the probe, and the candidates' amounts (c, r)."""
    calibration, scene, team = calibrated(task, shapes_of(task, moves)), task.scene, task.team
    # The candidates bring their own parts, and the contrast is integrated out, so neither is the scene's.
    views = replace(scene.views, contrast=np.sign(scene.views.contrast))
    whole = replace(scene, views=views, presence=None, bead_weights=scene.bead_weights * torch.from_numpy(scene.shares))
    likelihood, mean = within_tables(Likelihood(whole, calibration)), task.network.positions + moves[0]
    window, count = _window_for(task, moves, candidates, likelihood.band), min(_SKETCHES, len(candidates.rows))
    base, worth = window.density(mean, whole.bead_weights.numpy()), window.worth(calibration.strength)
    sketches, filtered = np.empty((2, count, len(base)), np.float32)

    def sketch(number: int) -> None:
        some = np.arange(number, len(candidates.rows), count)
        (points, weights), signs = (
            _beads(task, moves, candidates, some),
            np.resize(np.array([1, -1], np.float32), len(some)),
        )
        sketches[number] = (
            window.density(points.reshape(-1, 3), (weights * signs[:, None]).ravel()) - signs.sum() * base
        )
        filtered[number] = fft.irfftn(fft.rfftn(sketches[number].reshape(window.shape)) * worth, window.shape).ravel()

    team.each(sketch, range(count))
    support = np.flatnonzero(sketches.any(0) | (base != 0))
    sketched, duals = (each.take(support, 1) for each in (sketches, filtered))
    sizes, axes = np.linalg.eigh(sketched.astype(float) @ duals.T)
    whitening = (axes / np.sqrt(sizes.clip(1e-5 * sizes[-1] + 1e-30))).astype(np.float32)
    rough = Span(task, moves, window, support, base[support], duals.T @ whitening)
    amounts = rough.amounts(candidates)
    _, size, turn = np.linalg.svd(amounts, full_matrices=False)
    left_out = np.cumsum(size[::-1] ** 2)[::-1]
    turn = turn[: int(np.clip(np.sum(left_out > _NEGLIGIBLE * left_out[0]), 1, _MOST_VOLUMES))].T
    turn, whitening, amounts, rough_duals = team.agree((turn, whitening, amounts, rough.duals))
    probe = Probe.of(likelihood, mean, [window.whole(each) for each in (whitening @ turn).T @ sketches])
    return replace(rough, duals=rough_duals @ turn), probe, amounts @ turn


@dataclass(frozen=True)
class Amounts:
    """Log-likelihoods score·a - a·information·a / 2 of n images, for amounts a of the mean shape and the volumes."""

    score: torch.Tensor  # (n, 1 + r); both include the prior on the contrast, which is the first amount
    information: torch.Tensor  # (n, pairs): the upper triangle, with the entries off the diagonal doubled

    @classmethod
    def of(cls, evidence: Evidence, poses: np.ndarray, spread: np.ndarray, contrast: float) -> Amounts:
        """The pose is integrated out. It is `poses` (n, 5) from the given one now, and varies by `spread` (OWN,)."""
        score, information = evidence.score.sum(1, dtype=float), evidence.information.sum(1, dtype=float)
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
