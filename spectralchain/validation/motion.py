"""Is the motion real? Up to three tests, on images that the model under test was not fitted to.

1. Moving each particle as its latents say must explain its image better than the mean structure does.
2. The images must vary along the fitted motion when their latents are not consulted at all. Latents that were
   estimated from the same images carry those images' noise and can pass the first test, but not this one.
3. The latents may still have *chosen* the motion along which these images' noise happens to look most like signal.
   So unless test 2 is overwhelming, the images must also vary along the model's own soft modes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.fields import Fields
from spectralchain.fit.motions import Motions, principal_motions
from spectralchain.fit.task import Task, calibrated, mean_only, shapes_of
from spectralchain.imaging.motion_scores import weigh_motions
from spectralchain.imaging.scene import Likelihood, Shapes
from spectralchain.imaging.scores import (
    centred,
    joined,
    secant_channels,
    variation,
    weigh_images,
)
from spectralchain.particles.modes import elastic_model, soft_modes

_MODES_SAMPLE = 10_000
_LOOKS = (1250, 3500)  # images, after which a test ends if more could not change its outcome
# Images that judge a fit's eigenvectors, and their gain beyond which no more are asked. An eigenvector that brings a
# thousandth of it then shows by two standard errors.
_JUDGES, _AMPLE_NATS = 3000, 8000.0
SIGNIFICANT = 4.0  # standard errors
_BEYOND_SELECTION = 15.0  # choosing the noisiest of q directions yields about √(2q), and few fits determine 100
_BEYOND_POSES = 8.0  # a docked domain had only some thousand poses to choose from, which yields about 4
# Less than this is what small faults of the bead model can imitate, however many images there are.
SMALLEST_MOTION = 0.15  # Å, root mean square
_LOCAL_BEADS = 20  # or ten times as much, in so many beads
_LEAST_REACH = 0.02  # Å, below which a difference of projections is rounding


@dataclass(frozen=True)
class Trial:
    """A fit, and rows that it has not seen."""

    task: Task
    moves: np.ndarray  # (K, p, 3)
    unseen: np.ndarray

    def judges(self, fewest: int) -> np.ndarray:
        """A sample of those rows."""
        count = min(int(np.clip(len(self.unseen) // 5, fewest, 50_000)), self.task.enough // 4)
        return sample_rows(self.unseen, count, np.random.default_rng(self.task.seed))


@dataclass(frozen=True)
class Validation:
    """Arrays are (K,). What needs half-sets is NaN without them."""

    gains: np.ndarray  # nats per unseen image from adding each eigenvector to those before it
    gain_errors: np.ndarray
    agreement: np.ndarray  # correlation of the two halves' displacement fields
    gain_significance: float  # test 1, in standard errors
    free_amplitude: float  # test 2: Å of root-mean-square motion found without the latents
    free_significance: float
    modes_significance: float = 0.0  # test 3, if it was needed
    is_too_slight: bool = False  # whether the models hardly differed once the images had placed the particles
    is_docked: bool = False  # whether the motion is that of docked domains

    @property
    def latents_help(self) -> bool:
        return self.gain_significance > SIGNIFICANT

    @property
    def is_conclusive(self) -> bool:
        """Whether the first two tests suffice."""
        return self.latents_help and self.free_significance > (_BEYOND_POSES if self.is_docked else _BEYOND_SELECTION)

    @property
    def images_vary(self) -> bool:
        return self.is_conclusive or self.modes_significance > SIGNIFICANT

    @property
    def _passes_two(self) -> bool:
        return self.latents_help and self.free_significance > SIGNIFICANT and self.free_amplitude > SMALLEST_MOTION

    @property
    def motion_detected(self) -> bool:
        return self._passes_two and self.images_vary and not self.is_too_slight

    @property
    def is_suggestive(self) -> bool:
        """Whether only the third test has failed, and the second makes up for it. A bare pass may be mere selection."""
        together = self.free_significance + self.modes_significance
        return self._passes_two and not self.images_vary and together > 2 * SIGNIFICANT

    @property
    def is_unexplained(self) -> bool:
        """Whether the images clearly vary as the fit says, but that is too slight to be a motion of its own."""
        return self.latents_help and self.free_significance > 2 * SIGNIFICANT and self.free_amplitude <= SMALLEST_MOTION

    @property
    def supported(self) -> np.ndarray:
        """(K,) bool: the constant, and the eigenvectors that help with a motion that was detected."""
        return ((self.gains > 0) & self.motion_detected) | (np.arange(len(self.gains)) == 0)


def _nested_losses(trial: Trial, likelihood: Likelihood, rows: np.ndarray) -> np.ndarray:
    """(rows, K): the loss of each image with the first 1, 2, ... K eigenvectors."""
    scene, moves = likelihood.scene, likelihood.scene.on_device(trial.moves)

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        values, (observed, transfer) = (
            scene.on_device(trial.task.values[scene.images.owners(batch)]),
            likelihood.whitened(batch),
        )
        points, losses = scene.on_device(trial.task.network.positions).repeat(len(batch), 1, 1), []
        for value, field in zip(values.T, moves):
            points.addcmul_(value[:, None, None], field)
            residual = scene.project(points, batch, likelihood.band).mul_(transfer).sub_(observed)
            losses.append(torch.view_as_real(residual).square().sum((1, 2)))
        return [torch.stack(losses, 1)]

    return scene.images.for_each(work, rows, likelihood.floats_each)[0].astype(float)


def mean_and_error(samples: np.ndarray, image_ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each column. Rows of one image share their noise, so they count as one observation."""
    mean = samples.mean(0)
    error = np.array([np.linalg.norm(np.bincount(image_ids, column)) for column in (samples - mean).T]) / len(samples)
    return mean, error.clip(1e-12)


def nats_over(fit: tuple[Task, np.ndarray], rival: tuple[Task, np.ndarray]) -> np.ndarray:
    """For each held-out image, how much better a task's beads and moves (K, p, 3) explain it than others."""
    task, shapes, other = fit[0], shapes_of(*fit), shapes_of(*rival)
    likelihood = Likelihood(task.scene, calibrated(task, shapes))
    beside = replace(likelihood, scene=rival[0].scene)

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        owners = task.scene.images.owners(batch)
        return [beside.losses(other(owners), batch) - likelihood.losses(shapes(owners), batch)]

    return task.scene.images.for_each(work, task.held_out, likelihood.floats_each)[0].astype(float)


def gain_over(fit: tuple[Task, np.ndarray], rival: tuple[Task, np.ndarray], image_ids: np.ndarray) -> float:
    """The same on average, in standard errors."""
    gain, error = mean_and_error(nats_over(fit, rival)[:, None], image_ids[fit[0].held_out])
    return float(gain[0] / error[0])


def _locality(motions: Motions, modelled: int) -> np.ndarray:
    """(q,) factors. A change of a few residues is small on average, but no fault of the beads imitates it."""
    peaks = np.sort(np.linalg.norm(motions.fields[:, :modelled], axis=2))[:, -_LOCAL_BEADS:].mean(1)
    return np.maximum(1, peaks / 10)


def is_too_slight(centres: np.ndarray, moves: np.ndarray, reference: np.ndarray) -> bool:
    """Whether particles with these values (n, K) differ by less than the smallest motion that counts."""
    motions = principal_motions(moves, reference, len(moves))
    return not np.any((centres @ motions.loadings).std(0) * _locality(motions, len(reference)) > SMALLEST_MOTION)


def _in_looks(rows: np.ndarray) -> list[np.ndarray]:
    return np.split(rows, [count for count in _LOOKS if 2 * count <= len(rows)])


def _variation_along(
    likelihood: Likelihood, shapes: Shapes, motions: Motions, modelled: int, rows: np.ndarray, image_ids: np.ndarray
) -> tuple[float, float]:
    """For the clearest of some motions that the shapes lack: its variance in Å², and that in standard errors."""
    if not len(motions.fields):
        return 0.0, 0.0
    reach = motions.amplitudes.clip(_LEAST_REACH)
    channels = secant_channels(likelihood, motions.fields * reach[:, None, None])
    rows, parts = np.random.default_rng(0).permutation(rows), []
    for block in _in_looks(rows):
        parts.append(weigh_images(likelihood, shapes, block, channels).without_nuisance())
        scores = centred(joined(parts))
        variance, significance = variation(scores, image_ids[rows[: len(scores.score)]])
        if likelihood.scene.images.team.agree(significance.max() > _BEYOND_SELECTION):
            break
    best = int(np.argmax(significance))
    return float(variance[best] * (reach * _locality(motions, modelled))[best] ** 2), float(significance[best])


def _variation_along_fit(trial: Trial, likelihood: Likelihood, image_ids: np.ndarray) -> tuple[float, float]:
    """Test 2."""
    task, motions = trial.task, principal_motions(trial.moves, trial.task.network.reference, 3)
    mean = shapes_of(mean_only(task), trial.moves[:1])
    return _variation_along(likelihood, mean, motions, task.network.modelled, trial.judges(6000), image_ids)


@dataclass(frozen=True)
class FocusTest:
    """Test 2 for some residues, while all others move as they were fitted."""

    significance: float
    moves: bool


def focus_test(task: Task, moves: np.ndarray, own: Motions, residue: np.ndarray, image_ids: np.ndarray) -> FocusTest:
    """For the motions of those residues, with fields (q, m, 3). `residue` is that of each of the model's beads."""
    fields = np.zeros((len(own.fields), *moves.shape[1:]), np.float32)
    fields[:, : len(residue)] = own.fields[:, residue]
    others = shapes_of(task, moves - np.tensordot(own.loadings, fields, 1))
    share = np.sqrt(np.mean(fields[:1, : len(residue)] ** 2) * 3)  # from Å of the focus to those of the molecule
    motions = Motions(fields / share, own.loadings * share)
    # What the fit leaves of a neighbour's motion makes the images vary too, so the fit must have found one here.
    motions = motions.only(motions.amplitudes * _locality(motions, len(residue)) > SMALLEST_MOTION)
    rows = sample_rows(task.training, _MODES_SAMPLE, np.random.default_rng(task.seed))
    likelihood = Likelihood(task.scene, calibrated(task, shapes_of(task, moves)))
    variance, significance = _variation_along(likelihood, others, motions, len(residue), rows, image_ids)
    return task.team.agree(FocusTest(significance, significance > SIGNIFICANT and variance > SMALLEST_MOTION**2))


def validate(trials: Sequence[Trial], image_ids: np.ndarray, residues: int) -> Validation:
    """Judge one fit on its held-out images, or two half-set fits on each other's."""
    gains, ids, free = [], [], []
    for trial in trials:
        task, rows = trial.task, trial.judges(_JUDGES)
        likelihood = Likelihood(task.scene, calibrated(task, shapes_of(task, trial.moves)))
        for block in np.array_split(np.random.default_rng(0).permutation(rows), max(1, len(rows) // _JUDGES)):
            losses = _nested_losses(trial, likelihood, np.sort(block))
            gains.append(-np.diff(losses, axis=1, prepend=losses[:, :1]))
            ids.append(image_ids[np.sort(block)])
            if task.team.agree(gains[-1].sum() > _AMPLE_NATS):
                break
        free.append(_variation_along_fit(trial, likelihood, image_ids))
    gain, all_ids = np.concatenate(gains), np.concatenate(ids)
    total, total_error = mean_and_error(gain.sum(1, keepdims=True), all_ids)
    agreement = np.full(gain.shape[1], np.nan)
    if len(trials) == 2:
        first, second = (trial.moves[:, :residues] for trial in trials)
        sizes = np.sqrt((first**2).sum((1, 2)) * (second**2).sum((1, 2)))
        agreement = (first * second).sum((1, 2)) / sizes.clip(1e-30)
    variances, significances = np.array(free).T
    return Validation(
        *mean_and_error(gain, all_ids),
        agreement,
        float(total[0] / total_error[0]),
        float(np.sqrt(max(variances.mean(), 0))),
        float(significances.sum() / np.sqrt(len(trials))),
    )


def variation_in_soft_modes(task: Task, mean: Fields, image_ids: np.ndarray) -> float:
    """How clearly the images vary along the soft modes, in standard errors, with no use of any latents.

    The modes count as a thermal motion would excite them. Those weights owe nothing to the images, so all can be used.
    """
    shapes, rng = shapes_of(task, mean.moves), np.random.default_rng(task.seed)
    likelihood = Likelihood(task.scene, calibrated(task, shapes))
    modes, stiffness = soft_modes(task, *elastic_model(task, mean))
    rows = sample_rows(task.placed, _MODES_SAMPLE, rng)
    compliance = np.linalg.inv(stiffness)
    rows, parts = rng.permutation(rows), []
    for block in _in_looks(rows):
        parts.append(weigh_motions(likelihood, shapes, block, modes).without_nuisance())
        scores = centred(joined(parts))
        products = np.einsum("ni,ni->n", scores.score[:, 0] @ compliance, scores.score[:, 1])
        first, second = (scores.information[:, side] @ compliance for side in (0, 1))
        unit = np.trace(compliance) / max(np.einsum("nij,nji->", first, second), 1e-30)
        variance = unit * products.sum()
        error = np.linalg.norm(np.bincount(image_ids[rows[: len(products)]], products))
        significance = float(products.sum() / max(error, 1e-30))
        # Only if the size, too, would pass at half its estimate, which is then at least four errors less.
        passes = significance > 2 * SIGNIFICANT and variance > 2 * SMALLEST_MOTION**2
        if task.team.agree(passes or variance + SIGNIFICANT * unit * error < SMALLEST_MOTION**2):
            break
    return significance if variance > SMALLEST_MOTION**2 else 0.0
