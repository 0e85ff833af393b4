"""Refining each particle under the fitted model: contrast, junk, pose, and its place along the motions.

Every update is a posterior mean. The priors' widths are measured across independent parts of the images
(evidence.py), so where the given poses or latents are already as good as the images can tell, nothing moves.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.evidence import (
    CONTRAST,
    OWN,
    SHIFT,
    TURN,
    Channel,
    Evidence,
    covariance_of,
    motion_channels,
    positive_part,
    posterior,
    regression,
    weigh_images,
)
from spectralchain.fit.motions import Motions
from spectralchain.fit.task import Task, assess, shapes_of
from spectralchain.imaging.scene import Likelihood, Shapes, Views
from spectralchain.progress import progress
from spectralchain.settings import FitSettings

_BLOCK = 10_000
_SMALLEST_MOVE = 0.25  # Å, root mean square
_GROUPS = 8  # for standard errors


class Use(Enum):
    """What becomes of the latents. The values are those of summary.json."""

    KEPT = "kept"  # they are sharper than one image
    COMBINED = "combined"  # they are the prior for the image's own estimate
    REPLACED = "replaced"  # they hold the image's noise, which must not count twice


@dataclass(frozen=True)
class Refinement:
    """For n particles and q motions. Pose changes count from the given poses."""

    contrast: np.ndarray  # (n,)
    sound: np.ndarray  # (n,) probability that the image shows the molecule
    shifts: np.ndarray  # (n, 2) Å
    turns: np.ndarray  # (n, 3) rotation vectors, applied to the molecule
    places: np.ndarray  # (n, q) posterior means along the motions, Å
    draws: np.ndarray  # (n, q) one draw from each posterior
    place_variance: np.ndarray  # (p,) Å²: what the doubt about a particle's place means for each bead
    latents: Use
    passes: int = 0
    settled: bool = False  # whether the fit may stay as it is

    def applied_to(self, given: Views) -> Views:
        return replace(
            given,
            rotations=given.rotations @ Rotation.from_rotvec(self.turns).as_matrix(),
            shifts=given.shifts + self.shifts,
            contrast=given.contrast * self.contrast,
            weight=given.weight * self.sound,
        )


def unrefined(count: int, beads: int) -> Refinement:
    nothing = np.zeros((count, 0))
    return Refinement(
        np.ones(count),
        np.ones(count),
        np.zeros((count, 2)),
        np.zeros((count, 3)),
        nothing,
        nothing,
        np.zeros(beads),
        Use.KEPT,
    )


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


def _spread(evidence: Evidence, refine_poses: bool) -> tuple[np.ndarray, np.ndarray]:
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


def _shared_noise(
    likelihood: Likelihood, shapes: Shapes, rows: np.ndarray, channel: Channel, places: np.ndarray
) -> float:
    """A lower bound on the share of the images' low-resolution noise that the places (rows,) along a motion contain.

    Upstream programs lean on coarse detail. So latents that they drew from these images predict the coarse part of
    each image better than its fine part, which the truth would not.
    """
    evidence = weigh_images(likelihood, shapes, rows, [channel], likelihood.band.shell >= 0.35 * likelihood.band.shells)
    (coarse, fine), (coarse_size, fine_size) = evidence.score[:, :, OWN].T, evidence.information[:, :, OWN, OWN].T
    excess = (places - places.mean()) * (coarse * fine_size - fine * coarse_size) / (coarse_size + fine_size + 1e-30)
    return float((excess.sum() - 2 * np.linalg.norm(excess)) / np.sum(fine_size / (coarse_size + fine_size + 1e-30)))


def _use_of_latents(evidence: Evidence, unexplained: np.ndarray, shared_noise: float, amplitude: float) -> Use:
    """Compare what the latents leave unexplained along the main motion with what one image can tell."""
    noise = 1 / np.median(evidence.information[:, :, OWN, OWN].sum(1))
    least = 0.01 * amplitude**2  # less than this is the linearisation's own error, in very clear images
    # Below zero, the latents predict the images better than the truth could, which also takes the images' noise.
    if unexplained[0, 0] < -max(0.15 * noise, least) or (shared_noise > 0.1 and noise > 3 * least):
        return Use.REPLACED
    return Use.COMBINED if unexplained[0, 0] > max(0.3 * noise, least) else Use.KEPT


def _matters(change: np.ndarray, radius: float, with_places: bool) -> bool:
    """Whether changes (n, c) to the particles are worth another fit."""
    size = np.mean(change**2, 0)
    moved = size[SHIFT].sum() + size[TURN].sum() * radius**2 * 2 / 3 + with_places * size[OWN:].sum()
    return bool(moved > _SMALLEST_MOVE**2 or size[0] > 0.1**2)


def refine(
    task: Task,
    moves: np.ndarray,
    motions: Motions,
    given_values: np.ndarray,
    previous: Refinement,
    settings: FitSettings,
) -> Refinement:
    """One update of every particle, or `previous`, marked as settled, if a sample shows that little would change.

    `task` holds the present views and places. `given_values` (n, K) are the eigenvectors of the given latents.
    """
    rng, shapes = np.random.default_rng([task.seed, previous.passes]), shapes_of(task, moves)
    # Linearised at the average contrast, since a junk image's own is near zero.
    views = replace(task.scene.views, contrast=task.scene.views.contrast / previous.contrast)
    likelihood = Likelihood(replace(task.scene, views=views), assess(task, shapes).calibration)
    channels, rows = motion_channels(likelihood, motions.fields), np.flatnonzero(np.isfinite(task.values[:, 0]))
    places = task.values @ motions.loadings
    present = np.column_stack([np.zeros(len(places)), previous.shifts, previous.turns, places])

    sample = sample_rows(rows, _BLOCK, rng)
    first = weigh_images(likelihood, shapes, sample, channels)
    population = _population(*_own_contrast(first))
    sound = population.soundness(*_own_contrast(first)) > 0.5
    seen, seen_rows = first.of(sound).about(present[sample[sound]]), sample[sound]

    def prior(use: Use) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its means (n, c) are the average contrast, the given pose, and the place that the latents suggest."""
        predictors = given_values[:, :1] if use == Use.REPLACED else given_values
        means = np.nan_to_num(predictors @ regression(seen, predictors[seen_rows].astype(float)))
        means[:, :OWN] = 0
        means[:, CONTRAST] = population.mean - 1
        covariance, unexplained = _spread(seen.about(-means[seen_rows]), settings.refine_poses)
        covariance[0, 0] = population.variance
        return means, covariance, unexplained

    use = previous.latents
    means, covariance, unexplained = prior(use)
    if use == Use.KEPT and settings.refine_latents and channels:
        shared = _shared_noise(likelihood, shapes, seen_rows, channels[0], places[seen_rows, 0])
        use = _use_of_latents(seen, unexplained, shared, motions.amplitudes[0])
        means, covariance, _ = prior(use)

    change = means[seen_rows] + posterior(seen.about(-means[seen_rows]), covariance)[0] - present[seen_rows]
    change[:, 0] = (1 + change[:, 0]) / population.mean - previous.contrast[seen_rows]
    radius = float(np.sqrt((task.network.positions**2).sum(1).mean()))
    matters = _matters(change, radius, use != Use.KEPT) or use != (previous.latents if previous.passes else Use.KEPT)
    if task.team.agree(previous.passes and not matters):
        return replace(previous, settled=True)

    updated, soundness = means.copy(), np.ones(len(means))
    draws, variances = np.full(places.shape, np.nan), np.zeros(len(channels))
    others = np.setdiff1d(rows, sample)
    with progress("Refining particles", len(rows), "image") as bar:
        for block in [sample, *(others[start : start + _BLOCK] for start in range(0, len(others), _BLOCK))]:
            evidence = first if block is sample else weigh_images(likelihood, shapes, block, channels)
            soundness[block] = population.soundness(*_own_contrast(evidence))
            change, spread = posterior(evidence.about(present[block] - means[block]), covariance)
            updated[block] += change * soundness[block, None]
            values, axes = np.linalg.eigh(spread[:, OWN:, OWN:])
            noise = np.einsum("nij,nj->ni", axes, np.sqrt(values.clip(0)) * rng.normal(size=values.shape))
            draws[block] = updated[block, OWN:] + noise
            variances += np.einsum("nii->i", spread)[OWN:] / len(rows)
            bar.update(len(block))
    variances = np.diag(covariance)[OWN:] if use == Use.KEPT else variances
    refinement = Refinement(
        contrast=np.maximum((1 + updated[:, 0]) / population.mean, 0.05),
        sound=soundness,
        shifts=updated[:, SHIFT],
        turns=updated[:, TURN],
        places=np.where(np.isnan(draws), np.nan, updated[:, OWN:]),
        draws=draws,
        place_variance=np.einsum("q,qpa->p", variances.clip(0), motions.fields**2),
        latents=use,
        passes=previous.passes + 1,
        settled=not matters and population.junk < 0.01,
    )
    return task.team.agree(refinement)
