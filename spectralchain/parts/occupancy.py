"""Which parts each particle holds.

An image is linear in the densities of the parts and of the rest. So its likelihood is known exactly for any combination
of parts, with its contrast integrated out. The combinations are sampled, under a prior that learns how each two parts
depend on one another, and the cost grows with the parts and not with their combinations.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.special import expit, softmax

from spectralchain.embedding.reduction import chosen_from, sample_rows
from spectralchain.imaging.scene import Likelihood, Shapes
from spectralchain.imaging.scores import amplitude_channels, weigh_images
from spectralchain.particles.refinement import soundness_of
from spectralchain.runtime.progress import progress

_BLOCK = 10_000
_CONTRAST_VARIANCE = 0.3**2  # generous for ice of uneven thickness; where some beads always stay, they decide instead
_ODDS_VARIANCE = 3.0**2  # of the logarithm of the odds, along each predictor and for each other part
_LEARNING, _SETTLING, _AVERAGED = 30, 4, 12  # sweeps. A probability's error is then far below its doubt.
RAREST_COMBINATION = 0.002  # of the particles


@dataclass(frozen=True)
class Occupancy:
    """For n particles and j parts, with s combinations of those that are not rare."""

    probability: np.ndarray  # (n, j) that the particle holds the part
    draws: np.ndarray  # (n, j) 0 or 1, from each particle's posterior
    level: np.ndarray  # (j,) the density of a part that is there, relative to its beads' weights
    combinations: np.ndarray = field(default_factory=lambda: np.zeros((1, 0), bool))  # (s, j)
    likelihoods: np.ndarray = field(default_factory=lambda: np.zeros((0, 1), np.float32))  # (n, s), 1 if left out


def no_occupancy(particles: int) -> Occupancy:
    """For no parts."""
    nobody = np.zeros((particles, 0), np.float32)
    return Occupancy(nobody, nobody, np.zeros(0))


def at_any_contrast(score: np.ndarray, information: np.ndarray) -> np.ndarray:
    """The log-likelihood of an image, from its score and its information on the contrast."""
    precision = information + 1 / _CONTRAST_VARIANCE
    return 0.5 * ((score + 1 / _CONTRAST_VARIANCE) ** 2 / precision - np.log(precision))


@dataclass(frozen=True)
class Amplitudes:
    """Log-likelihoods score·a - a·information·a / 2 for the densities a of the rest and of each part."""

    score: np.ndarray  # (n, 1 + j)
    information: np.ndarray  # (n, 1 + j, 1 + j)

    def scaled(self, level: np.ndarray) -> Amplitudes:
        return Amplitudes(self.score * level, self.information * np.outer(level, level))

    def on_contrast(self, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scores and the information (n,) of particles that hold these parts (n, j)."""
        whole = np.insert(held, 0, 1, 1)
        return np.sum(self.score * whole, 1), np.sum((self.information @ whole[..., None])[..., 0] * whole, 1)

    def of_combinations(self, combinations: np.ndarray) -> np.ndarray:
        """(n, s) log-likelihoods, for combinations (s, j)."""
        whole = np.insert(combinations, 0, 1, 1).astype(float)
        pairs = (whole[:, :, None] * whole[:, None]).reshape(len(whole), -1)
        return at_any_contrast(self.score @ whole.T, self.information.reshape(len(self.score), -1) @ pairs.T)

    def likelihoods_of(self, combinations: np.ndarray) -> np.ndarray:
        """The same, with each image's largest as 1."""
        logarithms = self.of_combinations(combinations)
        return np.exp((logarithms - logarithms.max(1, keepdims=True)).clip(-40))


@dataclass(frozen=True)
class _Prior:
    """The logarithm of a part's odds is linear in some predictors, and in the other parts."""

    odds: np.ndarray  # (K, j)
    coupling: np.ndarray  # (j, j) with 0 on its diagonal

    def improved(self, predictors: np.ndarray, held: np.ndarray, chances: np.ndarray, weight: np.ndarray) -> _Prior:
        """A Newton step of each part's logistic regression, towards its `chances` (n, j) given the others."""
        design, slopes = np.hstack([predictors, held]), np.vstack([self.odds, self.coupling])
        for number, own in enumerate(slopes.T):
            free = np.arange(len(own)) != len(self.odds) + number
            expected, terms = expit(design @ own), design[:, free]
            gradient = terms.T @ (weight * (chances[:, number] - expected)) - own[free] / _ODDS_VARIANCE
            curvature = terms.T * (weight * expected * (1 - expected)) @ terms + np.eye(free.sum()) / _ODDS_VARIANCE
            step = np.linalg.solve(curvature, gradient)
            own[free] += step / max(1, np.abs(step).max() / 2)  # a whole step overshoots where the odds are long
        return _Prior(*np.split(slopes, [len(self.odds)]))


def _common(held: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(s, j) bool: the combinations among those that some particles hold (n, j) which are not rare."""
    _, first, which = np.unique(_keys(held), return_index=True, return_inverse=True)
    shares = np.bincount(which, weight) / weight.sum()
    return held[first[shares >= min(RAREST_COMBINATION, shares.max())]] > 0.5


def _keys(held: np.ndarray) -> np.ndarray:
    """(n,) numbers that are equal for equal combinations (n, j), and otherwise differ."""
    return ((held > 0.5) * np.random.default_rng(0).integers(2**62, size=held.shape[1], dtype=np.uint64)).sum(1)


def _swept(
    amplitudes: Amplitudes, prior: _Prior, predictors: np.ndarray, held: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw the parts (n, j) anew, in place. Returns each one's chance, given the others."""
    odds, chances = predictors @ prior.odds, np.empty_like(held)
    if held.shape[1] > 1:
        # Part by part, a particle could seldom get from one of two exclusive parts to the other.
        common = _common(held, np.ones(len(held)))
        energy = odds @ common.T + np.sum(common @ prior.coupling * common, 1) / 2
        drawn = common[chosen_from(softmax(amplitudes.of_combinations(common) + energy, 1), rng)]
        np.copyto(held, drawn, where=np.isin(_keys(held), _keys(common))[:, None])
    score, information = amplitudes.on_contrast(held)
    for number, own in enumerate(held.T):
        row = amplitudes.information[:, 1 + number]
        gain = amplitudes.score[:, 1 + number]
        overlap = 2 * (row[:, 0] + np.sum(row[:, 1:] * held, 1)) + (1 - 2 * own) * row[:, 1 + number]
        score, information = score - own * gain, information - own * overlap
        evidence = at_any_contrast(score + gain, information + overlap) - at_any_contrast(score, information)
        chances[:, number] = expit(evidence + odds[:, number] + held @ prior.coupling[:, number])
        own[:] = rng.random(len(own)) < chances[:, number]
        score, information = score + own * gain, information + own * overlap
    return chances


def _levels(amplitudes: Amplitudes, level: np.ndarray, held: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(1 + j,) likelier densities of the rest and of each part that is there."""
    score, information = amplitudes.scaled(level).on_contrast(held)
    variance, whole = 1 / (information + 1 / _CONTRAST_VARIANCE), np.insert(held, 0, 1, 1)
    contrast = (score + 1 / _CONTRAST_VARIANCE) * variance
    squares = (weight * (contrast**2 + variance))[:, None] * whole
    system = np.einsum("ni,nij,nj->ij", squares, amplitudes.information, whole)
    pull = 1e-6 * np.trace(system) + 1e-12  # towards 1, for a rest with no beads
    return np.linalg.solve(system + pull * np.eye(len(level)), weight * contrast @ (whole * amplitudes.score) + pull)


def _learnt(
    amplitudes: Amplitudes, predictors: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, _Prior, np.ndarray]:
    """The levels (1 + j,), the prior and the images' soundness (n,), by stochastic expectation maximisation."""
    count = amplitudes.score.shape[1] - 1
    level, prior = np.ones(1 + count), _Prior(np.zeros((predictors.shape[1], count)), np.zeros((count, count)))
    held, weight = np.ones((len(predictors), count)), np.ones(len(predictors))
    for sweep in range(_LEARNING):
        scaled = amplitudes.scaled(level)
        chances = _swept(scaled, prior, predictors, held, rng)
        if sweep % _SETTLING == 1:  # junk would seem to lack every part
            score, information = scaled.on_contrast(held)
            weight = soundness_of(score / information.clip(1e-9), 1 / information.clip(1e-9))
        if sweep:
            prior, level = prior.improved(predictors, held, chances, weight), _levels(amplitudes, level, held, weight)
    return level, prior, weight


def _sampled(
    amplitudes: Amplitudes, prior: _Prior, predictors: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities and the draws (n, j), from what the images alone suggest on."""
    held = np.ones((len(predictors), len(prior.coupling)))
    _swept(amplitudes, _Prior(0 * prior.odds, 0 * prior.coupling), predictors, held, rng)
    chances = [_swept(amplitudes, prior, predictors, held, rng) for _ in range(_SETTLING + _AVERAGED)]
    return np.mean(chances[_SETTLING:], 0), held


def _amplitudes(likelihood: Likelihood, shapes: Shapes, part: np.ndarray, rows: np.ndarray) -> Amplitudes:
    channels = amplitude_channels(likelihood, part == np.arange(part.max() + 1)[:, None])
    scores = weigh_images(likelihood, shapes, rows, channels, with_own=False)
    score, information = scores.score.sum(1), scores.information.sum(1)
    return Amplitudes(score + information.sum(2), information)  # the scores were about densities of 1


def occupancy_from(weigh: Callable[[np.ndarray], Amplitudes], predictors: np.ndarray, seed: int) -> Occupancy:
    """For predictors (n, K), a constant first, which are NaN for particles that are left out."""
    rng, rows = np.random.default_rng(seed), np.flatnonzero(np.isfinite(predictors[:, 0]))
    sample = sample_rows(rows, _BLOCK, rng)
    with progress("Weighing parts", len(rows), "image") as bar:
        first = weigh(sample)
        level, prior, weight = _learnt(first, predictors[sample], rng)
        chances, held = _sampled(first.scaled(level), prior, predictors[sample], rng)
        probability = np.tile(chances.mean(0), (len(predictors), 1)).astype(np.float32)
        draws = probability.round()
        probability[sample], draws[sample] = chances, held
        combinations = _common(held, weight)
        likelihoods = np.ones((len(predictors), len(combinations)), np.float32)
        likelihoods[sample] = first.scaled(level).likelihoods_of(combinations)
        bar.update(len(sample))
        others = np.setdiff1d(rows, sample)
        for block in (others[start : start + _BLOCK] for start in range(0, len(others), _BLOCK)):
            amplitudes = weigh(block).scaled(level)
            probability[block], draws[block] = _sampled(amplitudes, prior, predictors[block], rng)
            likelihoods[block] = amplitudes.likelihoods_of(combinations)
            bar.update(len(block))
    whole = level[0] if first.information[:, 0, 0].any() else level[1:].mean()
    return Occupancy(probability, draws, level[1:] / whole, combinations, likelihoods)


def estimate_occupancy(
    likelihood: Likelihood, shapes: Shapes, part: np.ndarray, predictors: np.ndarray, seed: int
) -> Occupancy:
    """For the beads' parts (p,), from 1."""
    scene = likelihood.scene
    views = replace(scene.views, contrast=np.sign(scene.views.contrast))  # an earlier estimate assumed the parts
    likelihood = replace(likelihood, scene=replace(scene, presence=None, views=views))
    return occupancy_from(partial(_amplitudes, likelihood, shapes, part), predictors, seed)
