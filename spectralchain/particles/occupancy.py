"""Which parts each particle holds.

An image is linear in the densities of the parts and of the rest. So its likelihood is known exactly for every
combination of parts, with its contrast integrated out. The share of each part is found by expectation maximisation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import expit, log_expit, softmax

from spectralchain.embedding.reduction import sample_rows
from spectralchain.imaging.scene import Likelihood, Shapes
from spectralchain.imaging.scores import OWN, amplitude_channels, weigh_images
from spectralchain.runtime.progress import progress

MOST_PARTS = 8  # every combination is tried
_BLOCK = 10_000
_CONTRAST_VARIANCE = 0.3**2  # generous for ice of uneven thickness; where some beads always stay, they decide instead


@dataclass(frozen=True)
class Occupancy:
    """For n particles and j parts."""

    probability: np.ndarray  # (n, j) that the particle holds the part
    draws: np.ndarray  # (n, j) 0 or 1, from each particle's posterior
    level: np.ndarray  # (j,) the density of a part that is there, relative to its beads' weights


@dataclass(frozen=True)
class _Amplitudes:
    """Log-likelihoods score·a - a·information·a / 2 for the densities a of the rest and of each part."""

    score: np.ndarray  # (n, 1 + j)
    information: np.ndarray  # (n, 1 + j, 1 + j)

    def given(self, densities: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log-likelihood, and the contrast's posterior mean and variance, (n, c) for densities (c, 1 + j)."""
        pairs = (densities[:, :, None] * densities[:, None]).reshape(len(densities), -1)
        precision = self.information.reshape(len(self.score), -1) @ pairs.T + 1 / _CONTRAST_VARIANCE
        contrast = (self.score @ densities.T + 1 / _CONTRAST_VARIANCE) / precision
        return 0.5 * (contrast**2 * precision - np.log(precision)), contrast, 1 / precision


def _amplitudes(likelihood: Likelihood, shapes: Shapes, part: np.ndarray, rows: np.ndarray) -> _Amplitudes:
    channels = amplitude_channels(likelihood, part == np.arange(part.max() + 1)[:, None])
    scores = weigh_images(likelihood, shapes, rows, channels)
    score, information = scores.score.sum(1)[:, OWN:], scores.information.sum(1)[:, OWN:, OWN:]
    return _Amplitudes(score + information.sum(2), information)  # the scores were about densities of 1


def estimate_occupancy(
    likelihood: Likelihood, shapes: Shapes, part: np.ndarray, rows: np.ndarray, predictors: np.ndarray, seed: int
) -> Occupancy:
    """For the beads' parts (p,), from 1. The prior's odds are log-linear in predictors (n, K), a constant first."""
    scene, rng, count = likelihood.scene, np.random.default_rng(seed), int(part.max())
    views = replace(scene.views, contrast=np.sign(scene.views.contrast))  # an earlier estimate assumed the parts
    likelihood = replace(likelihood, scene=replace(scene, presence=None, views=views))
    held = np.array(list(product((0.0, 1.0), repeat=count)))
    level, odds = np.ones(count + 1), np.zeros((predictors.shape[1], count))

    def posterior(amplitudes: _Amplitudes, block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        scores, contrast, variance = amplitudes.given(np.insert(held, 0, 1, 1) * level)
        prior = log_expit(predictors[block] @ odds) @ held.T + log_expit(-predictors[block] @ odds) @ (1 - held).T
        return softmax(scores + prior, 1), contrast, variance

    sample = sample_rows(rows, _BLOCK, rng)
    amplitudes, known, whole = (
        _amplitudes(likelihood, shapes, part, sample),
        predictors[sample],
        np.insert(held, 0, 1, 1),
    )
    for _ in range(40):
        weights, contrast, variance = posterior(amplitudes, sample)
        squares = (weights * (contrast**2 + variance)) @ (whole[:, :, None] * whole[:, None]).reshape(len(whole), -1)
        system = (squares.reshape(amplitudes.information.shape) * amplitudes.information).sum(0)
        pull = 1e-6 * np.trace(system) + 1e-12  # towards 1, for a rest with no beads
        level = np.linalg.solve(
            system + pull * np.eye(count + 1), (weights * contrast @ whole * amplitudes.score).sum(0) + pull
        )
        # One step of a bound on logistic regression, under a prior that allows odds of e^±3 along each predictor.
        gradient = known.T @ (weights @ held - expit(known @ odds)) - odds / 9
        odds = odds + np.linalg.solve(known.T @ known / 4 + np.eye(len(odds)) / 9, gradient)
    probability = np.tile(expit(known @ odds).mean(0), (len(predictors), 1))
    draws = probability.round()
    with progress("Weighing parts", len(rows), "image") as bar:
        others = np.setdiff1d(rows, sample)
        for block in [sample, *(others[start : start + _BLOCK] for start in range(0, len(others), _BLOCK))]:
            weights = posterior(amplitudes if block is sample else _amplitudes(likelihood, shapes, part, block), block)[
                0
            ]
            probability[block] = weights @ held
            draws[block] = held[(weights.cumsum(1)[:, :-1] < rng.random((len(block), 1))).sum(1)]
            bar.update(len(block))
    whole_level = level[0] if (part == 0).any() else level[1:].mean()
    return Occupancy(probability.clip(0, 1).astype(np.float32), draws.astype(np.float32), level[1:] / whole_level)
