"""The order of a whole fit. `fit` follows the numbered steps of docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spectralchain.embedding.basis import Embedding, embed
from spectralchain.fit.angles import fit_angles
from spectralchain.fit.fields import Fields, fit_fields, zero_fields
from spectralchain.fit.journal import Journal
from spectralchain.fit.motions import Motions, principal_motions
from spectralchain.fit.sgd import fit_by_sgd
from spectralchain.fit.skeleton import Skeleton
from spectralchain.fit.task import Task
from spectralchain.particles.refinement import Refinement, Use, refine, unrefined
from spectralchain.placement.density import Survey
from spectralchain.settings import EmbedSettings, FitSettings
from spectralchain.validation.motion import Trial, Validation, validate, variation_in_soft_modes
from spectralchain.workflow.makeup import Makeup, Sample, as_surveyed, furnished, look, weigh_fillers, weigh_parts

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
    sample: Sample
    makeup: Makeup
    validation: Validation | None = None

    @classmethod
    def at_start(cls, task: Task, embedding: Embedding, sample: Sample, makeup: Makeup) -> State:
        particles, count = task.values.shape
        refinement = unrefined(particles, len(task.network.positions))
        return cls(task, zero_fields(task), embedding, np.ones(count, bool), refinement, sample, makeup)

    def restricted(self, kept: np.ndarray) -> State:
        fields = replace(self.fields, moves=self.fields.moves[kept], strengths=self.fields.strengths[kept])
        return replace(self, task=replace(self.task, values=self.task.values[:, kept]), fields=fields, kept=kept)

    def made_of(self, makeup: Makeup) -> State:
        return replace(self, makeup=makeup, task=furnished(self.task, self.sample, makeup))

    def fitted(self, phase: str, journal: Journal, most_rounds: int | None = None) -> State:
        return replace(self, fields=fit_fields(self.task, self.fields, phase, journal, most_rounds))


@dataclass(frozen=True)
class Outcome:
    state: State
    skeleton: Skeleton
    coefficients: np.ndarray  # (K, chain.size), for the eigenvectors of the state's embedding
    uncertainty: np.ndarray  # (m,) Å, NaN without half-sets
    survey: Survey | None = None  # of the finished fit

    @property
    def swelling(self) -> float:
        return self.state.task.network.swelling(self.state.fields.moves[0])


def _fit_halves(state: State, journal: Journal) -> tuple[State, list[Trial]]:
    """Two fits that start apart and see different images, and their average as a start for the whole."""
    task, split, trials, fits = state.task, state.sample.split, [], []
    for side in (0, 1):
        own = replace(task, training=split.within(task.training, side), held_out=split.within(task.held_out, side))
        fits.append(fit_fields(own, state.fields, f"half {side + 1}", journal))
        trials.append(Trial(own, fits[-1].moves, split.within(task.training, 1 - side)))
    first, second = fits
    average = Fields((first.moves + second.moves) / 2, np.sqrt(first.strengths * second.strengths), len(task.training))
    return replace(state, fields=average), trials


def _judge(state: State, trials: list[Trial], journal: Journal) -> Validation:
    image_ids = state.sample.split.image_ids

    def work() -> Validation:
        validation = validate(trials, image_ids, state.sample.residues)
        if not validation.is_conclusive:
            mean = state.restricted(np.arange(len(state.kept)) == 0)
            significance = variation_in_soft_modes(mean.task, mean.fields, image_ids)
            validation = replace(validation, modes_significance=significance)
        return state.task.team.agree(validation)

    return journal.once("validation", Validation, work)


def _fit_fields(state: State, halves: bool, journal: Journal) -> State:
    """Fit, judge on unseen images and, with half-sets, fit all images with the eigenvectors that passed."""
    if not halves:
        state = state.fitted("all", journal)
        trial = Trial(state.task, state.fields.moves, state.task.held_out)
        return replace(state, validation=_judge(state, [trial], journal))
    state, trials = _fit_halves(state, journal)
    validation = _judge(state, trials, journal)
    kept = (validation.gains > 0) & validation.motion_detected
    kept[0] = True
    return replace(state, validation=validation).restricted(kept).fitted("all", journal)


def _fit_makeup(state: State, name: str, journal: Journal) -> State:
    """Now that the motion is known, weigh the parts and the fillers again. Sharper fillers show more of the motion."""
    if state.makeup.part.any():
        # Latents that we drew from the images would count an image's noise twice.
        predictors = state.embedding.values[:, : 1 if state.embedding.from_images else None]
        step = partial(weigh_parts, state.task, state.fields.moves, state.makeup, predictors)
        state = state.made_of(journal.once(f"parts {name}", Makeup, step))
    if len(state.makeup.fillers.weights):
        step = partial(weigh_fillers, state.task, state.fields.moves, state.makeup)
        state = state.made_of(journal.once(f"weights {name}", Makeup, step)).fitted(name, journal, _REFIT_ROUNDS)
    return state


def _look_again(state: State, journal: Journal) -> tuple[State, Survey]:
    """Survey the density with the motion undone, and take in what the blur had hidden."""
    found = look(state.task, state.fields.moves, state.sample, has_settled=True)
    if not found.goes_beyond(state.makeup.fillers, state.makeup.vacant):
        return state, found
    makeup, moves = as_surveyed(state.task, state.fields.moves, state.makeup, found)
    state = replace(state.made_of(makeup), fields=replace(state.fields, moves=moves))
    state = _fit_makeup(state.fitted("completed", journal, _REFIT_ROUNDS), "completed fillers", journal)
    return state, look(state.task, state.fields.moves, state.sample, has_settled=True)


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
        motions, task = (
            principal_motions(state.fields.moves, _MOTIONS, given.network.modelled),
            replace(state.task, values=at_means),
        )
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


def _fit_angles(state: State, skeleton: Skeleton, journal: Journal) -> tuple[Skeleton, np.ndarray]:
    """The skeleton with its fillers, and the coefficients (K, chain.size)."""
    task, fields, as_given = state.task, state.fields, state.refinement.latents is Use.KEPT
    columns = np.flatnonzero(state.kept) if as_given else np.arange(task.values.shape[1])
    # Eigenvectors that were dropped have no motion of their own, but the angles may need them to stay in step.
    if as_given and len(columns) > 1:
        task = replace(task, values=state.embedding.values)
    size = task.values.shape[1]
    moves, strengths = np.zeros((size, *fields.moves.shape[1:]), np.float32), np.full(size, fields.strengths.max())
    moves[columns], strengths[columns] = fields.moves, fields.strengths
    skeleton = replace(skeleton, allowed=skeleton.allowed[:size])
    if len(state.makeup.fillers.weights):
        fillers = moves[:, task.network.modelled :].copy()
        fillers[0] += state.makeup.fillers.positions
        skeleton = replace(skeleton, fillers=fillers)
    coefficients = np.zeros((state.embedding.values.shape[1], skeleton.chain.size), np.float32)
    coefficients[:size] = fit_angles(task, skeleton, Fields(moves, strengths), journal).matrix
    return skeleton, coefficients


def fit(start: State, skeleton: Skeleton, settings: FitSettings, journal: Journal) -> Outcome:
    """`skeleton.allowed` has a row for each eigenvector that was asked for, which the embedding may lack."""
    residues = len(skeleton.chain.trace)
    if settings.optimiser == "sgd":
        skeleton = replace(skeleton, allowed=skeleton.allowed[: len(start.kept)])
        matrix = fit_by_sgd(start.task, skeleton, settings, journal).matrix
        return Outcome(start, skeleton, matrix, np.full(residues, np.nan))
    state = _fit_fields(start, settings.validation, journal)
    state = _fit_makeup(state, "fillers", journal)
    state = _refine_particles(state, skeleton, settings, journal)
    state, survey = _look_again(state, journal)
    skeleton, coefficients = _fit_angles(state, skeleton, journal)
    assert state.validation is not None
    uncertainty = np.sqrt(state.validation.uncertainty**2 + state.refinement.place_variance[:residues])
    return Outcome(state, skeleton, coefficients, uncertainty, survey)
