"""The order of a whole fit. `fit` follows the numbered steps of docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from scipy import sparse

from spectralchain.fit.angles import fit_angles
from spectralchain.fit.fields import Fields, mean_stretch
from spectralchain.fit.journal import Journal
from spectralchain.fit.rounds import fit_fields
from spectralchain.fit.sgd import fit_by_sgd
from spectralchain.fit.skeleton import Skeleton, chain_shapes
from spectralchain.fit.strengths import Strengths
from spectralchain.fit.task import shapes_of
from spectralchain.imaging.scene import Shapes
from spectralchain.particles.places import supported_motions
from spectralchain.particles.populations import Populations, populations_at_rest
from spectralchain.placement.density import Survey
from spectralchain.scouting.cells import scout
from spectralchain.scouting.swings import with_swings
from spectralchain.settings import FitSettings
from spectralchain.validation.motion import SIGNIFICANT, Trial, Validation, gain_over, validate, variation_in_soft_modes
from spectralchain.validation.remainder import remaining_variance
from spectralchain.validation.uncertainty import field_variance, place_variance
from spectralchain.workflow.alternation import Alternation
from spectralchain.workflow.makeup import Makeup, as_surveyed, look, weigh_fillers, weigh_parts
from spectralchain.workflow.state import REFIT_ROUNDS, State

_ROUGH_ROUNDS = 4


@dataclass(frozen=True)
class Outcome:
    state: State
    skeleton: Skeleton
    coefficients: np.ndarray  # (K, chain.size) for the state's embedding; none if the chain follows the fields
    uncertainty: np.ndarray  # (m,) Å, NaN without half-sets
    populations: Populations
    survey: Survey | None = None  # of the finished fit

    def shapes(self) -> Shapes:
        """Of the particles, at their own places."""
        task = replace(self.state.task, values=self.state.embedding.values)
        if len(self.coefficients):
            return chain_shapes(task, self.skeleton, torch.from_numpy(self.coefficients))
        return shapes_of(task, self.state.all_moves)

    @cached_property
    def swelling(self) -> float:
        return self.state.task.network.swelling(mean_stretch(self.state.task, self.state.fields))


def _scouted(state: State, journal: Journal) -> State:
    """Start from a rough shape for each latent, as far as images that had no say in it bear it out."""
    task, residue, latents = state.task, state.sample.beads.residue, state.embedding.coordinates

    def is_better(moves: np.ndarray, simpler: np.ndarray) -> bool:
        return task.team.agree(gain_over(task, moves, simpler, state.sample.split.image_ids)) > SIGNIFICANT

    def work() -> Fields:
        moves, none = scout(task, residue, latents).fields(task, latents), state.fields.moves
        for simpler in (np.concatenate([moves[:1], none[1:]]), none):
            moves = moves if is_better(moves, simpler) else simpler
        return replace(state.fields, moves=with_swings(task, residue, moves, is_better))

    return replace(state, fields=journal.once("scouted", Fields, work)) if len(state.kept) > 1 else state


def _fit_halves(state: State, most_rounds: int | None, journal: Journal) -> tuple[State, list[Trial]]:
    """Two fits that start apart and see different images, and their average as a start for the whole."""
    task, split, trials, fits = state.task, state.sample.split, [], []
    for side in (0, 1):
        own = replace(task, training=split.within(task.training, side), held_out=split.within(task.held_out, side))
        fits.append(fit_fields(own, state.fields, f"half {side + 1}", journal, most_rounds, is_trial=True))
        trials.append(Trial(own, fits[-1].moves, split.within(task.training, 1 - side)))
    first, second = fits
    strengths = Strengths.of((first.strengths.covariance + second.strengths.covariance) / 2, task.network.has_fillers)
    average = Fields((first.moves + second.moves) / 2, strengths, len(task.training), measured=first.measured)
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
    # From a scouted motion, latents of our own need only a rough fit: every particle is about to be placed again.
    rough = state.embedding.from_images and state.fields.moves[1:].any()
    state, trials = _fit_halves(state, _ROUGH_ROUNDS if rough else None, journal)
    validation = _judge(state, trials, journal)
    kept = validation.supported
    return (
        replace(state, validation=validation)
        .restricted(kept)
        .fitted("all", journal, 2 if rough and kept[1:].any() else None)
    )


def _fit_makeup(state: State, name: str, journal: Journal) -> State:
    """Now that the motion is known, weigh the parts and the fillers again. Sharper fillers show more of the motion."""
    if state.makeup.part.any():
        # Latents that we drew from the images would count an image's noise twice.
        predictors = state.embedding.values[:, : 1 if state.embedding.from_images else None]
        step = partial(weigh_parts, state.task, state.fields.moves, state.makeup, predictors)
        state = state.made_of(journal.once(f"parts {name}", Makeup, step))
    if len(state.makeup.fillers.weights):
        step = partial(weigh_fillers, state.task, state.fields.moves, state.makeup)
        state = state.made_of(journal.once(f"weights {name}", Makeup, step)).fitted(name, journal, REFIT_ROUNDS)
    return state


def _look_again(state: State, journal: Journal) -> tuple[State, Survey]:
    """Survey the density with the motion undone, and take in what the blur had hidden."""
    found = look(state.task, state.fields.moves, state.sample, has_settled=True)
    if not found.goes_beyond(state.makeup.fillers, state.makeup.vacant):
        return state, found
    makeup, moves = as_surveyed(state.task, state.fields.moves, state.makeup, found)
    state = replace(state.made_of(makeup), fields=replace(state.fields, moves=moves))
    state = _fit_makeup(state.fitted("completed", journal, REFIT_ROUNDS), "completed fillers", journal)
    return state, look(state.task, state.fields.moves, state.sample, has_settled=True)


def _has_motion(state: State, settings: FitSettings) -> bool:
    validation = state.validation
    assert validation is not None
    # Without half-sets the tests on unseen images have few of them, so any sign of motion will do.
    return validation.motion_detected or (not settings.validation and validation.images_vary)


def _fit_angles(state: State, skeleton: Skeleton, journal: Journal) -> tuple[Skeleton, np.ndarray]:
    """The skeleton with its fillers, and the coefficients (K, chain.size)."""
    task, fields, size = state.task, state.fields, len(state.fields.moves)
    # Eigenvectors that were dropped have no motion of their own, but the angles may need them to stay in step.
    if size > 1 and not state.kept.all():
        task, size = replace(task, values=state.embedding.values), len(state.kept)
        fields = fields.mixed(np.eye(size)[:, state.kept], task.network)
    skeleton = replace(skeleton, allowed=skeleton.allowed[:size])
    if len(state.makeup.fillers.weights):
        fillers = fields.moves[:, task.network.modelled :].copy()
        fillers[0] += state.makeup.fillers.positions
        skeleton = replace(skeleton, fillers=fillers)
    coefficients = np.zeros((state.embedding.values.shape[1], skeleton.chain.size), np.float32)
    coefficients[:size] = fit_angles(task, skeleton, fields, journal).matrix
    return skeleton, coefficients


def _uncertainty(state: State, to_trace: sparse.csr_matrix) -> np.ndarray:
    """(m,) Å."""
    task, validation = state.task, state.validation
    assert validation is not None
    sound = np.flatnonzero(np.isfinite(task.values[:, 0]) & (state.refinement.sound > 0.5))
    of_fields = field_variance(task, state.fields, to_trace, state.sample.split.image_ids)
    of_places = place_variance(state.doubts[sound], state.fields.moves, to_trace)
    rest = remaining_variance(task, state.fields, supported_motions(task, state.fields), to_trace)
    return np.sqrt(of_fields + of_places + rest)


def fit(
    start: State, skeleton: Skeleton, to_trace: sparse.csr_matrix, settings: FitSettings, journal: Journal
) -> Outcome:
    """`skeleton.allowed` has a row for each eigenvector that was asked for, which the embedding may lack.

    `to_trace` (m, p) takes the moves of the model's beads to the residues'.
    """
    unknown = np.full(len(skeleton.chain.trace), np.nan)
    if settings.optimiser == "sgd":
        skeleton = replace(skeleton, allowed=skeleton.allowed[: len(start.kept)])
        matrix = fit_by_sgd(start.task, skeleton, settings, journal).matrix
        return Outcome(
            start, skeleton, matrix, unknown, populations_at_rest(start.makeup.occupancy, start.task.scene.views.weight)
        )
    state = _fit_fields(_scouted(start, journal), settings.validation, journal)
    state = _fit_makeup(state, "fillers", journal)
    # A limit on the eigenvectors of a range speaks of the given ones, so then they have to stay.
    has_motion, stay = _has_motion(state, settings), (skeleton.allowed[1:] != skeleton.allowed[-1]).any()
    free = replace(settings, refine_latents=bool(settings.refine_latents and has_motion and not stay))
    alternation = Alternation(state.task, free, len(skeleton.allowed), journal)
    state, survey = _look_again(alternation.refined(state), journal)
    state, populations = alternation.concluded(state, has_motion)
    uncertainty = _uncertainty(state, to_trace) if settings.validation else unknown
    coefficients = np.zeros((0, skeleton.chain.size), np.float32)
    if (skeleton.allowed != skeleton.chain.movable).any():
        skeleton, coefficients = _fit_angles(state, skeleton, journal)
    return Outcome(state, skeleton, coefficients, uncertainty, populations, survey)
