"""Refining each particle under the fitted model: contrast, junk, pose, and its place along the motions.

Every update is a posterior mean. The priors' widths are measured across independent parts of the images
(evidence.py), so where the given poses or latents are already as good as the images can tell, nothing moves.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.evidence import (
    CONTRAST, OWN, SHIFT, TURN, Evidence, covariance_of, motion_channels, positive_part, posterior, regression, weigh_images,
)
from spectralchain.fit.fields import Motions, Task, assess, shapes_of
from spectralchain.imaging.scene import Likelihood, Views
from spectralchain.tune import T

log = logging.getLogger(__name__)
_BLOCK = 20_000
_GROUPS = 8  # for standard errors


@dataclass(frozen=True)
class Refinement:
    """For n particles and q motions. Pose changes count from the given poses."""

    contrast: np.ndarray  # (n,)
    sound: np.ndarray  # (n,) probability that the image shows the molecule
    shifts: np.ndarray  # (n, 2) Å
    turns: np.ndarray  # (n, 3) rotation vectors, applied to the molecule
    places: np.ndarray  # (n, q) posterior means along the motions, Å
    draws: np.ndarray  # (n, q) one draw from each posterior
    place_error: np.ndarray  # (q,) Å, root mean square
    latents: str  # "kept", "combined" with the images, or "replaced" by what the images say

    def applied_to(self, given: Views) -> Views:
        return replace(
            given,
            rotations=given.rotations @ Rotation.from_rotvec(self.turns).as_matrix(),
            shifts=given.shifts + self.shifts,
            contrast=given.contrast * self.contrast,
            weight=given.weight * self.sound,
        )


def unrefined(count: int) -> Refinement:
    nothing = np.zeros((count, 0))
    return Refinement(np.ones(count), np.ones(count), np.zeros((count, 2)), np.zeros((count, 3)), nothing, nothing, np.zeros(0), "kept")


@dataclass(frozen=True)
class _Population:
    """Contrasts as a mixture: molecules about `mean`, and a share of junk about zero."""

    mean: float = 1.0
    variance: float = 0.04
    junk: float = 0.02

    def soundness(self, contrast: np.ndarray, noise: np.ndarray) -> np.ndarray:
        def log_density(mean: float, variance: np.ndarray) -> np.ndarray:
            return -0.5 * ((contrast - mean) ** 2 / variance + np.log(variance))

        odds = log_density(0, noise + 0.01) - log_density(self.mean, noise + self.variance)
        return 1 / (1 + self.junk / (1 - self.junk) * np.exp(odds.clip(-50, 50)))


def _population(contrast: np.ndarray, noise: np.ndarray) -> _Population:
    """By expectation maximisation, from each image's own estimate and that estimate's variance."""
    population = _Population()
    for _ in range(60):
        sound = population.soundness(contrast, noise)
        weight = sound / (noise + population.variance)
        mean = float(np.average(contrast, weights=weight))
        excess = np.average((contrast - mean) ** 2 - noise, weights=weight**2 / sound)
        population = _Population(mean, max(float(excess), 0.0), float(np.clip(1 - sound.mean(), 1e-6, 0.9)))
    return population


def _own_contrast(evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """Each image's contrast and its variance, from evidence about the difference from 1."""
    noise = 1 / evidence.information[:, :, 0, 0].sum(1).clip(1e-9)
    return 1 + evidence.score[:, :, 0].sum(1) * noise, noise


def _prior(evidence: Evidence, refine_poses: bool) -> tuple[np.ndarray, np.ndarray]:
    """A block-diagonal prior (c, c), and the signed covariance along the motions. Insignificant spreads become 0."""
    guess = positive_part(covariance_of(evidence))
    estimates = np.array([covariance_of(evidence.of(slice(group, None, _GROUPS)), guess) for group in range(_GROUPS)])

    def variance(part: slice) -> float:
        values = np.einsum("gii->gi", estimates)[:, part].mean(1)
        return float(values.mean()) if values.mean() > 3 * values.std(ddof=1) / np.sqrt(_GROUPS) else 0.0

    motion = estimates.mean(0)[OWN:, OWN:]
    if len(motion) and abs(motion[0, 0]) < 3 * estimates[:, OWN, OWN].std(ddof=1) / np.sqrt(_GROUPS):
        motion[0], motion[:, 0] = 0, 0
    pose = np.diag([variance(SHIFT)] * 2 + [variance(TURN)] * 3) * refine_poses
    return block_diag(variance(CONTRAST), pose, positive_part(motion)), motion


def _use_of_latents(evidence: Evidence, unexplained: np.ndarray) -> str:
    """Compare what the latents leave unexplained along the main motion with what one image can tell."""
    if not len(unexplained):
        return "kept"
    ratio = unexplained[0, 0] * np.median(evidence.information[:, :, OWN, OWN].sum(1))
    log.debug("unexplained %s ratio %.3f", np.diag(unexplained), ratio)
    if T("force", ""):
        return T("force", "")
    # Below zero, the latents predict the images better than the truth could: they have absorbed the images' noise.
    return "replaced" if ratio < -0.15 else "combined" if ratio > 0.3 else "kept"


def refine(
    task: Task,
    moves: np.ndarray,
    motions: Motions,
    given_values: np.ndarray,
    previous: Refinement,
    refine_poses: bool,
    refine_latents: bool,
    seed: int,
) -> Refinement:
    """One update of every particle. `task` holds the present views and places; `given_values` (n, K) are the latents' own."""
    rng, shapes = np.random.default_rng([task.seed, seed]), shapes_of(task, moves)
    likelihood = Likelihood(task.scene, assess(task, shapes).calibration)
    # Linearised at the average contrast, since a junk image's own is near zero.
    views = replace(task.scene.views, contrast=task.scene.views.contrast / previous.contrast)
    likelihood = replace(likelihood, scene=replace(task.scene, views=views))
    channels = motion_channels(likelihood, motions.fields)
    rows = np.flatnonzero(np.isfinite(task.values[:, 0]))
    present = np.column_stack([np.zeros(len(task.values)), previous.shifts, previous.turns, task.values @ motions.loadings])

    def weigh(block: np.ndarray) -> Evidence:
        return weigh_images(likelihood, shapes, block, channels)

    sample = sample_rows(rows, _BLOCK, rng)
    first = weigh(sample)
    population = _population(*_own_contrast(first))
    sound = population.soundness(*_own_contrast(first)) > 0.5
    seen, seen_rows = first.of(sound).about(present[sample[sound]]), sample[sound]

    def expectation(predictors: np.ndarray) -> np.ndarray:
        """(n, c) prior means: the average contrast, the given pose, and the place that the predictors suggest."""
        means = predictors @ regression(seen, predictors[seen_rows].astype(float))
        means[:, :OWN] = 0
        means[:, 0] = population.mean - 1
        return means

    use = previous.latents
    means = expectation(given_values[:, :1] if use == "replaced" else given_values)
    covariance, unexplained = _prior(seen.about(-means[seen_rows]), refine_poses)
    if use == "kept" and refine_latents and (use := _use_of_latents(seen, unexplained)) == "replaced":
        means = expectation(given_values[:, :1])
        covariance, _ = _prior(seen.about(-means[seen_rows]), refine_poses)
    covariance[0, 0] = population.variance
    log.debug("prior sd %s junk %.3f use %s", np.sqrt(np.diag(covariance)).round(3), population.junk, use)

    updated, soundness = np.nan_to_num(means), np.ones(len(means))
    draws, variances = np.full((len(means), len(channels)), np.nan), np.zeros(len(channels))
    others = np.setdiff1d(rows, sample)
    for block in [sample, *(others[start : start + _BLOCK] for start in range(0, len(others), _BLOCK))]:
        evidence = first if block is sample else weigh(block)
        soundness[block] = population.soundness(*_own_contrast(evidence))
        change, spread = posterior(evidence.about(present[block] - means[block]), covariance)
        updated[block] += change * soundness[block, None]
        values, axes = np.linalg.eigh(spread[:, OWN:, OWN:])
        draws[block] = updated[block, OWN:] + np.einsum("nij,nj->ni", axes, np.sqrt(values.clip(0)) * rng.normal(size=values.shape))
        variances += np.einsum("nii->i", spread)[OWN:] / len(rows)
    place_error = np.sqrt((np.diag(covariance)[OWN:] if use == "kept" else variances).clip(0))
    places = np.where(np.isnan(draws), np.nan, updated[:, OWN:])
    contrast = np.maximum((1 + updated[:, 0]) / population.mean, 0.05)
    return Refinement(contrast, soundness, updated[:, SHIFT], updated[:, TURN], places, draws, place_error, use)
