"""The order of a whole fit: half-sets, verdict, full fit, refinement of the particles, angles."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spectralchain.embedding.basis import Embedding, embed
from spectralchain.fit.angles import fit_angles
from spectralchain.fit.fields import Fields, Motions, Task, fit_fields, principal_motions, zero_fields
from spectralchain.fit.journal import Journal
from spectralchain.fit.own_latents import variation_in_soft_modes
from spectralchain.fit.refinement import Refinement, refine, unrefined
from spectralchain.fit.sgd import fit_by_sgd
from spectralchain.fit.skeleton import Skeleton
from spectralchain.fit.validation import Trial, Validation, validate
from spectralchain.settings import EmbedSettings, FitSettings

_MOTIONS = 4
_REFINEMENTS = 3
_REFIT_ROUNDS = 3


@dataclass(frozen=True)
class Split:
    """How the n particles are divided. Rows of one image are never parted."""

    image_ids: np.ndarray
    half: np.ndarray


@dataclass(frozen=True)
class Outcome:
    coefficients: np.ndarray  # (K, chain.size), for the eigenvectors of `embedding`
    embedding: Embedding  # the given one, or that of the re-estimated latents
    refinement: Refinement
    validation: Validation | None
    kept: np.ndarray  # (K,) which of the given eigenvectors were used
    uncertainty: np.ndarray  # (m,) Å, NaN without half-sets
    swelling: float = 1.0  # see Network.swelling


def _half_fits(task: Task, split: Split, journal: Journal) -> tuple[list[Trial], Fields]:
    """Two fits that share nothing but the reference and the basis, and their average as a start for the whole."""
    trials, fits = [], []
    for side in (0, 1):
        own = replace(
            task,
            training=task.training[split.half[task.training] == side],
            held_out=task.held_out[split.half[task.held_out] == side],
        )
        fits.append(fit_fields(own, zero_fields(own), f"half {side + 1}", journal))
        trials.append(Trial(own, fits[-1].moves, task.training[split.half[task.training] != side]))
    first, second = fits
    return trials, Fields(
        (first.moves + second.moves) / 2, np.sqrt(first.strengths * second.strengths), len(task.training)
    )


def _judge(task: Task, fields: Fields, trials: list[Trial], split: Split, residues: int) -> Validation:
    validation = validate(trials, split.image_ids, residues)
    if validation.is_conclusive:
        return validation
    mean = _restricted(task, fields, np.arange(len(fields.moves)) == 0)
    return replace(validation, modes_significance=variation_in_soft_modes(*mean, split.image_ids))


def _restricted(task: Task, fields: Fields, kept: np.ndarray) -> tuple[Task, Fields]:
    return replace(task, values=task.values[:, kept]), replace(
        fields, moves=fields.moves[kept], strengths=fields.strengths[kept]
    )


def _moved_to(
    task: Task, fields: Fields, motions: Motions, refinement: Refinement, count: int
) -> tuple[Embedding, Task, Fields]:
    """Embed the re-estimated latents and carry the fields over. Returns the embedding at the posterior means.

    The task gets the *draws*: fitting at the means, which share their images' noise, would exaggerate the motion.
    """
    team, rows = task.scene.images.team, task.training
    drawn = embed(refinement.draws, EmbedSettings(eigenvectors=max(2, count)), np.random.default_rng(task.seed), team)
    coordinates = drawn.basis.coordinates(refinement.places)
    at_means = replace(drawn, coordinates=coordinates, values=drawn.basis.at(coordinates, team).astype(np.float32))
    known = np.column_stack([task.values[rows], refinement.draws[rows] - task.values[rows] @ motions.loadings])
    mixing = np.linalg.lstsq(drawn.values[rows].astype(float), known, rcond=None)[0]
    moves = np.tensordot(mixing, np.concatenate([fields.moves, motions.fields]), 1).astype(np.float32)
    strengths = np.sort(fields.strengths)[np.minimum(np.arange(len(moves)), len(fields.strengths) - 1)]
    return (
        team.agree(at_means),
        replace(task, values=team.agree(drawn.values)),
        replace(fields, moves=moves, strengths=strengths),
    )


def _refine_and_refit(
    embedding: Embedding, task: Task, fields: Fields, settings: FitSettings, eigenvectors: int, journal: Journal
) -> tuple[Embedding, Task, Fields, Refinement]:
    """Alternate between the particles and the fields, which is expectation maximisation."""
    given, at_places, refinement = task, task, unrefined(len(task.values), fields.moves.shape[1])
    if embedding.from_images and settings.refine_latents:
        refinement = replace(refinement, latents="replaced")
    for number in range(1, _REFINEMENTS + 1):
        motions, name = principal_motions(fields.moves, _MOTIONS), f"particles {number}"
        refinement = journal.recall(name, Refinement) or task.scene.images.team.agree(
            refine(at_places, fields.moves, motions, given.values, refinement, settings)
        )
        journal.keep(name, refinement)
        if refinement.settled:
            break
        task = at_places = replace(at_places, scene=replace(task.scene, views=refinement.applied_to(given.scene.views)))
        if refinement.latents != "kept":
            embedding, task, fields = _moved_to(task, fields, motions, refinement, eigenvectors)
            at_places = replace(task, values=embedding.values)
        fields = fit_fields(task, fields, f"refined {number}", journal, _REFIT_ROUNDS)
    return embedding, task, fields, refinement


def fit(
    task: Task, skeleton: Skeleton, embedding: Embedding, split: Split, settings: FitSettings, journal: Journal
) -> Outcome:
    """`skeleton.allowed` has a row for each eigenvector that was asked for, which may be more than `embedding` has."""
    team, residues, count = task.scene.images.team, len(skeleton.chain.trace), task.values.shape[1]
    refinement, kept = unrefined(len(task.values), len(skeleton.cargo.residue)), np.ones(count, bool)
    if settings.optimiser == "sgd":
        matrix = fit_by_sgd(task, replace(skeleton, allowed=skeleton.allowed[:count]), settings, journal).matrix
        return Outcome(matrix, embedding, refinement, None, kept, np.full(residues, np.nan))

    if settings.validation:
        trials, fields = _half_fits(task, split, journal)
    else:
        fields = fit_fields(task, zero_fields(task), "all", journal)
        trials = [Trial(task, fields.moves, task.held_out)]
    validation = journal.once(
        "validation", Validation, lambda: team.agree(_judge(task, fields, trials, split, residues))
    )
    if settings.validation:
        kept = (validation.gains > 0) & validation.motion_detected
        kept[0] = True
        task, fields = _restricted(task, fields, kept)
        fields = fit_fields(task, fields, "all", journal)

    # Without half-sets the tests on unseen images have few of them, so any sign of motion will do.
    has_motion = validation.motion_detected or (not settings.validation and validation.images_vary)
    # A limit on the eigenvectors of a range speaks of the given ones, so then they have to stay.
    unlimited = bool((skeleton.allowed[1:] == skeleton.allowed[-1]).all())
    settings = replace(settings, refine_latents=settings.refine_latents and has_motion and unlimited)
    embedding, task, fields, refinement = _refine_and_refit(
        embedding, task, fields, settings, len(skeleton.allowed), journal
    )
    columns = np.flatnonzero(kept) if refinement.latents == "kept" else np.arange(task.values.shape[1])

    # Eigenvectors that were dropped have no motion of their own, but the angles may need them to stay in step.
    if len(columns) > 1 and refinement.latents == "kept":
        task = replace(task, values=embedding.values)
    size = task.values.shape[1]
    moves, strengths = np.zeros((size, *fields.moves.shape[1:]), np.float32), np.full(size, fields.strengths.max())
    moves[columns], strengths[columns] = fields.moves, fields.strengths
    skeleton = replace(skeleton, allowed=skeleton.allowed[:size])
    coefficients = np.zeros((embedding.values.shape[1], skeleton.chain.size), np.float32)
    coefficients[:size] = fit_angles(task, skeleton, Fields(moves, strengths), journal).matrix
    uncertainty = np.sqrt(validation.uncertainty**2 + refinement.place_variance[:residues])
    return Outcome(coefficients, embedding, refinement, validation, kept, uncertainty, task.network.swelling(moves[0]))
