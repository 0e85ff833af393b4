"""The order of a whole fit. `fit` follows the numbered steps of docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spectralchain.embedding.basis import Embedding, embed
from spectralchain.fit.angles import fit_angles
from spectralchain.fit.fields import Fields, Motions, Task, fit_fields, principal_motions, zero_fields
from spectralchain.fit.journal import Journal
from spectralchain.fit.sgd import fit_by_sgd
from spectralchain.fit.skeleton import Skeleton
from spectralchain.particles.refinement import Refinement, Use, refine, unrefined
from spectralchain.settings import EmbedSettings, FitSettings
from spectralchain.validation.motion import Trial, Validation, validate, variation_in_soft_modes
from spectralchain.validation.split import Split

_MOTIONS = 4
_REFINEMENTS = 3
_REFIT_ROUNDS = 3


@dataclass(frozen=True)
class State:
    """Where a fit stands. Each step takes one and returns the next."""

    task: Task  # its values are those that the fields are fitted at
    fields: Fields
    embedding: Embedding  # the given one, or that of the re-estimated latents
    kept: np.ndarray  # (K,) which of the given eigenvectors are used
    refinement: Refinement
    validation: Validation | None = None

    def restricted(self, kept: np.ndarray) -> State:
        fields = replace(self.fields, moves=self.fields.moves[kept], strengths=self.fields.strengths[kept])
        return replace(self, task=replace(self.task, values=self.task.values[:, kept]), fields=fields, kept=kept)

    def fitted(self, phase: str, journal: Journal, most_rounds: int | None = None) -> State:
        return replace(self, fields=fit_fields(self.task, self.fields, phase, journal, most_rounds))


@dataclass(frozen=True)
class Outcome:
    state: State
    coefficients: np.ndarray  # (K, chain.size), for the eigenvectors of the state's embedding
    uncertainty: np.ndarray  # (m,) Å, NaN without half-sets

    @property
    def swelling(self) -> float:
        return self.state.task.network.swelling(self.state.fields.moves[0])


def _fit_halves(state: State, split: Split, journal: Journal) -> tuple[State, list[Trial]]:
    """Two fits that start apart and see different images, and their average as a start for the whole."""
    task, trials, fits = state.task, [], []
    for side in (0, 1):
        own = replace(task, training=split.within(task.training, side), held_out=split.within(task.held_out, side))
        fits.append(fit_fields(own, state.fields, f"half {side + 1}", journal))
        trials.append(Trial(own, fits[-1].moves, split.within(task.training, 1 - side)))
    first, second = fits
    average = Fields((first.moves + second.moves) / 2, np.sqrt(first.strengths * second.strengths), len(task.training))
    return replace(state, fields=average), trials


def _judge(state: State, trials: list[Trial], split: Split, residues: int, journal: Journal) -> Validation:
    def work() -> Validation:
        validation = validate(trials, split.image_ids, residues)
        if not validation.is_conclusive:
            mean = state.restricted(np.arange(len(state.kept)) == 0)
            significance = variation_in_soft_modes(mean.task, mean.fields, split.image_ids)
            validation = replace(validation, modes_significance=significance)
        return state.task.team.agree(validation)

    return journal.once("validation", Validation, work)


def _fit_fields(state: State, split: Split, residues: int, halves: bool, journal: Journal) -> State:
    """Fit, judge on unseen images and, with half-sets, fit all images with the eigenvectors that passed."""
    if not halves:
        state = state.fitted("all", journal)
        trial = Trial(state.task, state.fields.moves, state.task.held_out)
        return replace(state, validation=_judge(state, [trial], split, residues, journal))
    state, trials = _fit_halves(state, split, journal)
    validation = _judge(state, trials, split, residues, journal)
    kept = (validation.gains > 0) & validation.motion_detected
    kept[0] = True
    return replace(state, validation=validation).restricted(kept).fitted("all", journal)


def _embedded_anew(state: State, motions: Motions, count: int) -> State:
    """Embed the re-estimated latents and carry the fields over. The embedding is at the posterior means.

    The task gets the *draws*: fitting at the means, which share their images' noise, would exaggerate the motion.
    """
    task, fields, refinement = state.task, state.fields, state.refinement
    team, rows = task.team, task.training
    drawn = embed(refinement.draws, EmbedSettings(eigenvectors=max(2, count)), np.random.default_rng(task.seed), team)
    coordinates = drawn.basis.coordinates(refinement.places)
    at_means = replace(drawn, coordinates=coordinates, values=drawn.basis.at(coordinates, team).astype(np.float32))
    known = np.column_stack([task.values[rows], refinement.draws[rows] - task.values[rows] @ motions.loadings])
    mixing = np.linalg.lstsq(drawn.values[rows].astype(float), known, rcond=None)[0]
    moves = np.tensordot(mixing, np.concatenate([fields.moves, motions.fields]), 1).astype(np.float32)
    strengths = np.sort(fields.strengths)[np.minimum(np.arange(len(moves)), len(fields.strengths) - 1)]
    return replace(
        state,
        embedding=team.agree(at_means),
        task=replace(task, values=team.agree(drawn.values)),
        fields=replace(fields, moves=moves, strengths=strengths),
    )


def _refine_particles(state: State, skeleton: Skeleton, settings: FitSettings, journal: Journal) -> State:
    """Alternate between the particles and the fields, which is expectation maximisation."""
    validation, given = state.validation, state.task
    assert validation is not None
    # Without half-sets the tests on unseen images have few of them, so any sign of motion will do.
    has_motion = validation.motion_detected or (not settings.validation and validation.images_vary)
    # A limit on the eigenvectors of a range speaks of the given ones, so then they have to stay.
    unlimited = bool((skeleton.allowed[1:] == skeleton.allowed[-1]).all())
    settings = replace(settings, refine_latents=settings.refine_latents and has_motion and unlimited)
    if state.embedding.from_images and settings.refine_latents:
        state = replace(state, refinement=replace(state.refinement, latents=Use.REPLACED))
    at_means = given.values
    for number in range(1, _REFINEMENTS + 1):
        motions, task = principal_motions(state.fields.moves, _MOTIONS), replace(state.task, values=at_means)
        step = partial(refine, task, state.fields.moves, motions, given.values, state.refinement, settings)
        state = replace(state, refinement=journal.once(f"particles {number}", Refinement, step))
        if state.refinement.settled:
            break
        state = replace(state, task=task.seen_as(state.refinement.applied_to(given.scene.views)))
        if state.refinement.latents is not Use.KEPT:
            state = _embedded_anew(state, motions, len(skeleton.allowed))
            at_means = state.embedding.values
        state = state.fitted(f"refined {number}", journal, _REFIT_ROUNDS)
    return state


def _fit_angles(state: State, skeleton: Skeleton, journal: Journal) -> np.ndarray:
    """The coefficients (K, chain.size)."""
    task, fields, as_given = state.task, state.fields, state.refinement.latents is Use.KEPT
    columns = np.flatnonzero(state.kept) if as_given else np.arange(task.values.shape[1])
    # Eigenvectors that were dropped have no motion of their own, but the angles may need them to stay in step.
    if as_given and len(columns) > 1:
        task = replace(task, values=state.embedding.values)
    size = task.values.shape[1]
    moves, strengths = np.zeros((size, *fields.moves.shape[1:]), np.float32), np.full(size, fields.strengths.max())
    moves[columns], strengths[columns] = fields.moves, fields.strengths
    skeleton = replace(skeleton, allowed=skeleton.allowed[:size])
    coefficients = np.zeros((state.embedding.values.shape[1], skeleton.chain.size), np.float32)
    coefficients[:size] = fit_angles(task, skeleton, Fields(moves, strengths), journal).matrix
    return coefficients


def fit(
    task: Task, skeleton: Skeleton, embedding: Embedding, split: Split, settings: FitSettings, journal: Journal
) -> Outcome:
    """`skeleton.allowed` has a row for each eigenvector that was asked for, which may be more than `embedding` has."""
    residues, (particles, count) = len(skeleton.chain.trace), task.values.shape
    state = State(
        task, zero_fields(task), embedding, np.ones(count, bool), unrefined(particles, len(task.network.positions))
    )
    if settings.optimiser == "sgd":
        matrix = fit_by_sgd(task, replace(skeleton, allowed=skeleton.allowed[:count]), settings, journal).matrix
        return Outcome(state, matrix, np.full(residues, np.nan))
    state = _fit_fields(state, split, residues, settings.validation, journal)
    state = _refine_particles(state, skeleton, settings, journal)
    coefficients = _fit_angles(state, skeleton, journal)
    assert state.validation is not None
    uncertainty = np.sqrt(state.validation.uncertainty**2 + state.refinement.place_variance[:residues])
    return Outcome(state, coefficients, uncertainty)
