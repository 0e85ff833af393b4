"""Refining each particle under the fitted model: contrast, junk, pose, and its place along the motions.

Every update is a posterior mean. The priors' widths are measured across independent parts of the images
(scores.py), so where the given poses or latents are already as good as the images can tell, nothing moves.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.motions import Motions
from spectralchain.fit.task import Task, calibrated, shapes_of
from spectralchain.imaging.motion_scores import weigh_motions
from spectralchain.imaging.scene import Likelihood, Shapes, Views
from spectralchain.imaging.scores import (
    CONTRAST,
    OWN,
    SHIFT,
    TURN,
    Scores,
    covariance_of,
    in_parts,
    motion_channels,
    positive_part,
    posterior,
    regression,
    root_of,
    weigh_images,
)
from spectralchain.runtime.parallel import Team
from spectralchain.runtime.progress import progress
from spectralchain.settings import FitSettings

_BLOCK = 10_000
_SMALLEST_MOVE = 0.25  # Å, root mean square
_LEAST_CONTRAST_VARIANCE = 0.05**2  # what the beads' own faults amount to from one view to the next
_LEAST_CONTRAST = 0.05  # so that it can be divided by
_GROUPS = 8  # for standard errors
_GLANCE = 200  # images, which give a median to a few percent
_UNDERSTATED = 1.3  # times a linearised posterior's width, which is how far refined poses are from the true ones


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
    offsets: np.ndarray  # (n, q) Å along the motions, from the place that was weighed to the posterior's mean
    drawn: np.ndarray  # (n, q) the same to one draw from the posterior
    spread: np.ndarray  # (OWN,) the variances of the contrast and the pose over the particles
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


def unrefined(count: int) -> Refinement:
    nothing = np.zeros((count, 0))
    return Refinement(
        np.ones(count),
        np.ones(count),
        np.zeros((count, 2)),
        np.zeros((count, 3)),
        nothing,
        nothing,
        np.eye(OWN)[0] * _Population.variance,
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


def soundness_of(contrast: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """(n,) the probability that each image shows the molecule, from its contrast and that estimate's variance."""
    return _population(contrast, noise).soundness(contrast, noise)


def _own_contrast(scores: Scores) -> tuple[np.ndarray, np.ndarray]:
    """Each image's contrast and its variance, from scores about the difference from 1."""
    noise = 1 / scores.information[:, :, 0, 0].sum(1).clip(1e-9)
    return 1 + scores.score[:, :, 0].sum(1) * noise, noise


def _spread(scores: Scores, refine_poses: bool, team: Team) -> tuple[np.ndarray, np.ndarray]:
    """A block-diagonal prior (c, c), and the signed covariance along the motions. Insignificant spreads become 0."""
    guess = positive_part(covariance_of(scores))
    groups = [scores.of(slice(group, None, _GROUPS)) for group in range(_GROUPS)]
    estimates = np.array(team.map(lambda each: covariance_of(each, guess), groups))

    def variance(part: slice) -> float:
        values = np.einsum("gii->gi", estimates)[:, part].mean(1)
        return float(values.mean()) if values.mean() > 3 * values.std(ddof=1) / np.sqrt(_GROUPS) else 0.0

    values, axes = np.linalg.eigh(estimates.mean(0)[OWN:, OWN:])
    errors = np.einsum("ij,gik,kj->gj", axes, estimates[:, OWN:, OWN:], axes).std(0, ddof=1) / np.sqrt(_GROUPS)
    motion = axes * np.where(np.abs(values) > 3 * errors, values, 0) @ axes.T
    pose = np.diag([variance(SHIFT)] * 2 + [variance(TURN)] * 3) * refine_poses
    return block_diag(variance(CONTRAST), pose, positive_part(motion)), motion


def _shared_noise(
    likelihood: Likelihood, shapes: Shapes, rows: np.ndarray, field: np.ndarray, places: np.ndarray
) -> float:
    """A lower bound on the share of the images' low-resolution noise that the places (rows,) along a motion contain.

    Upstream programs lean on coarse detail. So latents that they drew from these images predict the coarse part of
    each image better than its fine part, which the truth would not.
    """
    is_fine = likelihood.band.shell >= 0.35 * likelihood.band.shells
    scores = weigh_images(likelihood, shapes, rows, motion_channels(likelihood, field[None]), is_fine, with_own=False)
    (coarse, fine), (coarse_size, fine_size) = scores.score[:, :, 0].T, scores.information[:, :, 0, 0].T
    excess = (places - places.mean()) * (coarse * fine_size - fine * coarse_size) / (coarse_size + fine_size + 1e-30)
    return float((excess.sum() - 2 * np.linalg.norm(excess)) / np.sum(fine_size / (coarse_size + fine_size + 1e-30)))


def _use_of_latents(scores: Scores, unexplained: np.ndarray, shared_noise: float, amplitude: float) -> Use:
    """Compare what the latents leave unexplained along the main motion with what one image can tell."""
    noise = 1 / np.median(scores.information[:, :, OWN, OWN].sum(1))
    least = 0.01 * amplitude**2  # less than this is the linearisation's own error, in very clear images
    # Below zero, the latents predict the images better than the truth could, which also takes the images' noise.
    if unexplained[0, 0] < -max(0.15 * noise, least) or (shared_noise > 0.1 and noise > 3 * least):
        return Use.REPLACED
    return Use.COMBINED if unexplained[0, 0] > max(0.3 * noise, min(least, _SMALLEST_MOVE**2)) else Use.KEPT


def _matters(change: np.ndarray, radius: float) -> bool:
    """Whether changes (n, c) to the contrasts and poses are worth another fit."""
    size = np.mean(change**2, 0)
    moved = size[SHIFT].sum() + size[TURN].sum() * radius**2 * 2 / 3
    return bool(moved > _SMALLEST_MOVE**2 or size[0] > 0.1**2)


@dataclass(frozen=True)
class _Sample:
    """The scores of some sound particles, about the average contrast, the given pose and the mean structure."""

    scores: Scores
    rows: np.ndarray
    population: _Population
    team: Team

    def prior(self, expected: np.ndarray, refine_poses: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For expected places (n, q): means (n, c), their covariance, and the signed covariance along the motions."""
        means = np.column_stack([np.zeros((len(expected), OWN)), np.nan_to_num(expected)])
        means[:, CONTRAST] = self.population.mean - 1
        covariance, unexplained = _spread(self.scores.about(-means[self.rows]), refine_poses, self.team)
        covariance[0, 0] = self.population.variance
        return means, covariance, unexplained

    def expected(self, predictors: np.ndarray) -> np.ndarray:
        """(n, q) the places that eigenvectors (n, K) suggest."""
        return predictors @ regression(self.scores, predictors[self.rows].astype(float))[:, OWN:]


def pose_doubt(task: Task, likelihood: Likelihood, shapes: Shapes, refinement: Refinement) -> float:
    """Å along each axis of an image, by which a typical refined pose still misplaces a typical bead."""
    rows = sample_rows(task.placed[refinement.sound[task.placed] > 0.5], _GLANCE, np.random.default_rng(task.seed))
    covariances = posterior(weigh_images(likelihood, shapes, rows, []), np.diag(refinement.spread))[1]
    variances = np.median(covariances.diagonal(0, 1, 2), 0)
    arm = np.mean(np.sum(task.network.reference**2, 1)) * 2 / 3
    return task.team.agree(_UNDERSTATED * float(np.sqrt(variances[SHIFT].mean() + variances[TURN].mean() * arm)))


def refine_views(scores: Scores, rows: np.ndarray, previous: Refinement, team: Team) -> Refinement:
    """Update the contrast, the soundness and the pose of some rows, from their scores about just those."""
    present = np.column_stack([np.zeros(len(rows)), previous.shifts[rows], previous.turns[rows]])
    population = _population(*_own_contrast(scores))
    soundness = population.soundness(*_own_contrast(scores))
    scores = scores.about(present - np.eye(OWN)[0] * (population.mean - 1))
    covariance = _spread(scores.of(soundness > 0.5), refine_poses=True, team=team)[0]
    covariance[0, 0] = population.variance
    means = in_parts(lambda some: posterior(scores.of(some), covariance)[0], len(rows), team)
    found = np.concatenate(means) * soundness[:, None]
    contrast, sound, shifts, turns = (
        getattr(previous, name).copy() for name in ("contrast", "sound", "shifts", "turns")
    )
    contrast[rows] = np.maximum(1 + found[:, 0] / population.mean, _LEAST_CONTRAST)
    sound[rows] = soundness
    shifts[rows] = found[:, SHIFT]
    turns[rows] = found[:, TURN]
    spread = np.diag(covariance) + np.eye(OWN)[0] * _LEAST_CONTRAST_VARIANCE
    return replace(previous, contrast=contrast, sound=sound, shifts=shifts, turns=turns, spread=spread)


def refine(
    task: Task,
    moves: np.ndarray,
    motions: Motions,
    given_values: np.ndarray | None,
    previous: Refinement,
    settings: FitSettings,
    doubt: np.ndarray | float = 0.0,
) -> Refinement:
    """One update of every particle, or `previous`, marked as settled, if a sample shows that little would change.

    `task` holds the present views and places. The places' prior is what the given latents' eigenvectors (n, K)
    suggest. Without those it is the present place, and the update is what that still lacks. The poses also
    allow for the `doubt` (q, q) about that place, or they would bend to suit it and then hold it there.
    """
    rng, shapes = np.random.default_rng([task.seed, previous.passes]), shapes_of(task, moves)
    # Linearised at the average contrast, since a junk image's own is near zero.
    views = replace(task.scene.views, contrast=task.scene.views.contrast / previous.contrast)
    likelihood = Likelihood(replace(task.scene, views=views), calibrated(task, shapes))
    fields, rows = motions.fields, task.placed
    places = task.values @ motions.loadings
    present = np.column_stack([np.zeros(len(places)), previous.shifts, previous.turns, places])

    chosen = sample_rows(rows, _BLOCK, rng)
    first = weigh_motions(likelihood, shapes, chosen, fields)
    population = _population(*_own_contrast(first))
    sound = population.soundness(*_own_contrast(first)) > 0.5
    sample = _Sample(first.of(sound).about(present[chosen[sound]]), chosen[sound], population, task.team)
    use = previous.latents
    expected = places if given_values is None else sample.expected(given_values)
    means, covariance, unexplained = sample.prior(expected, settings.refine_poses)
    if use is Use.KEPT and settings.refine_latents and len(fields):
        shared = _shared_noise(likelihood, shapes, sample.rows, fields[0], places[sample.rows, 0])
        use = _use_of_latents(sample.scores, unexplained, shared, motions.amplitudes[0])
    if use is Use.REPLACED and given_values is not None:
        means, covariance, _ = sample.prior(sample.expected(given_values[:, :1]), settings.refine_poses)

    change = posterior(sample.scores.about(-means[sample.rows]), covariance)[0] + (means - present)[sample.rows]
    change[:, 0] = (1 + change[:, 0]) / population.mean - previous.contrast[sample.rows]
    matters = (use is not Use.KEPT and covariance[OWN:].any()) or _matters(
        change, float(np.sqrt((task.network.positions**2).sum(1).mean()))
    )
    if task.team.agree(previous.passes and not matters):
        noise = rng.normal(size=places.shape) @ root_of(covariance[OWN:, OWN:])
        return task.team.agree(replace(previous, offsets=0 * noise, drawn=noise, settled=True))

    updated, soundness, noise = means.copy(), np.ones(len(means)), np.zeros(places.shape)
    others, loose = np.setdiff1d(rows, chosen), covariance.copy()
    loose[OWN:, OWN:] += doubt
    with progress("Refining particles", len(rows), "image") as bar:
        for block in [chosen, *(others[start : start + _BLOCK] for start in range(0, len(others), _BLOCK))]:
            scores = first if block is chosen else weigh_motions(likelihood, shapes, block, fields)
            soundness[block] = population.soundness(*_own_contrast(scores))
            scores = scores.about(present[block] - means[block])
            change, spread = posterior(scores, covariance)
            if np.any(doubt):
                change[:, :OWN] = posterior(scores, loose)[0][:, :OWN]
            updated[block] += change * soundness[block, None]
            # Latents that stay as they are leave all of the doubt that the images find in them.
            root = root_of((covariance if use is Use.KEPT else spread)[..., OWN:, OWN:])
            noise[block] = (root @ rng.normal(size=(len(block), len(fields), 1)))[..., 0]
            bar.update(len(block))
    offsets = (updated[:, OWN:] - places) * (use is not Use.KEPT)
    variances = np.diag(covariance)[:OWN] + np.eye(OWN)[0] * _LEAST_CONTRAST_VARIANCE
    refinement = Refinement(
        contrast=np.maximum((1 + updated[:, 0]) / population.mean, _LEAST_CONTRAST),
        sound=soundness,
        shifts=updated[:, SHIFT],
        turns=updated[:, TURN],
        offsets=offsets,
        drawn=offsets + noise,
        spread=variances,
        latents=use,
        passes=previous.passes + 1,
        settled=use is Use.KEPT and not matters and population.junk < 0.01,
    )
    return task.team.agree(refinement)
