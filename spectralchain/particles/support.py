"""Which of a fit's motions the images support, and so are worth placing the particles along."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.curvature import image_matrix
from spectralchain.fit.fields import Fields
from spectralchain.fit.motions import Motions, internal, principal_motions
from spectralchain.fit.task import Task, calibrated, shapes_of
from spectralchain.imaging.motion_scores import weigh_motions
from spectralchain.imaging.scene import Likelihood
from spectralchain.imaging.scores import (
    OWN,
    centred,
    chance_among,
    covariance_of,
    variation,
)

_IMAGES = 10_000  # which measure a variance to a twentieth of one image's noise
_CONFIRMED = 0.45  # of the variance of the places: 1 if they are right, and 0 if they are noise
_FAINTEST = 0.3  # of one image's noise: a motion with less variance places no particle better than a quarter of the way
_CLEAR = 4.0  # standard errors, by the images' own scatter, which is wider than their noise alone would make it
_MOST_FAINT = 8  # motions that are tried beyond the supported ones: half of what the graph has room for


def supported_motions(task: Task, fields: Fields) -> Motions:
    """The fit's first principal motion, and as many others as stand above what noise would give.

    A field of f free numbers, fitted to n images of pure noise together with their places, finds a variance of
    2 √(f / n) times one image's noise (Marchenko and Pastur).
    """
    motions = principal_motions(fields.moves, task.network.reference, len(fields.moves), 1e-3)
    likelihood = Likelihood(task.scene, calibrated(task, shapes_of(task, fields.moves)))
    flat = internal(motions.fields, task.network.positions + fields.moves[0]).T
    signal = np.sum(flat * (image_matrix(task.network.positions, likelihood) @ flat), 0) * motions.amplitudes**2
    chance = 2 * np.sqrt(fields.measured / task.scene.views.weight[task.training].sum())
    return task.team.agree(motions.only((signal > chance) | (np.arange(len(signal)) < fields.confirmed)))


def confirmed_motions(task: Task, fields: Fields, motions: Motions) -> Motions:
    """Those combinations of the motions along which the images vary, by a fair share of what the places do.

    Domains that were classified one by one may really move together, and a faint motion may be the latents' noise.
    """
    if len(motions.fields) < 2:
        return motions
    shapes, unit = shapes_of(task, fields.moves), motions.loadings / motions.amplitudes
    likelihood = Likelihood(task.scene, calibrated(task, shapes))
    rows = sample_rows(
        task.training[task.scene.views.weight[task.training] > 0],
        min(_IMAGES, task.enough),
        np.random.default_rng(task.seed),
    )
    scores = weigh_motions(likelihood, shapes, rows, motions.fields * motions.amplitudes[:, None, None])
    scores = scores.without_nuisance().about(task.values[rows] @ unit)
    shares, axes = np.linalg.eigh(covariance_of(centred(scores), np.eye(len(motions.fields))))
    kept = unit @ axes[:, shares >= min(_CONFIRMED, shares[-1])]
    moves = np.concatenate([fields.moves[:1], np.tensordot((kept @ kept.T)[1:], fields.moves, 1)])
    return task.team.agree(principal_motions(moves, task.network.reference, kept.shape[1], 1e-3))


def with_faint_motions(task: Task, fields: Fields) -> Fields:
    """With the motions that the held-out images show beyond the supported ones, at the size that they show.

    Latents from faint images are mostly noise. A fit to them finds a motion's direction, but a fraction of its size.
    """
    large = supported_motions(task, fields)
    motions = principal_motions(fields.moves, task.network.reference, len(large.fields) + _MOST_FAINT, 1e-3)
    is_faint = np.abs(motions.loadings.T @ large.loadings).sum(1) < motions.amplitudes**2 / 2
    if not is_faint.any():
        return fields
    faint, shapes = motions.only(is_faint), shapes_of(task, fields.moves)
    likelihood = Likelihood(task.scene, calibrated(task, shapes))
    rows = task.held_out[task.scene.views.weight[task.held_out] > 0]
    scores = weigh_motions(likelihood, shapes, rows, np.concatenate([large.fields, faint.fields]))
    scores = scores.without_nuisance(OWN + len(large.fields))
    scores = centred(scores.about(task.values[rows] @ faint.loadings))
    information, axes = np.linalg.eigh(scores.information.sum(1).mean(0))
    whitening = axes / np.sqrt(information.clip(1e-6 * information[-1]))
    signals, turn = np.linalg.eigh(covariance_of(scores.along(whitening)))
    is_real = signals > max(_FAINTEST, chance_among(signals, len(rows)))
    is_real &= variation(scores.along(whitening @ turn), rows)[1] > _CLEAR
    if not is_real.any():
        return fields
    root = (whitening @ turn)[:, is_real] * np.sqrt(signals[is_real]) / faint.amplitudes[:, None]
    directions, factors, _ = np.linalg.svd(root, full_matrices=False)
    directions = faint.loadings / faint.amplitudes @ directions
    mixing = np.eye(len(directions)) + directions * (factors.clip(1) - 1) @ directions.T
    confirmed = len(large.fields) + len(factors)
    return task.team.agree(replace(fields.mixed(mixing, task.network), docked=fields.docked, confirmed=confirmed))
