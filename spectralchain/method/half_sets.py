"""The first fit of the fields, and its verdict on unseen images."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from spectralchain.bodies.shapes import Bodies
from spectralchain.fit.fields import Fields, docked_fields
from spectralchain.fit.journal import Journal
from spectralchain.fit.rounds import MANY, fit_fields, is_worth_sampling
from spectralchain.fit.strengths import Strengths
from spectralchain.fit.task import mean_only, sampled
from spectralchain.method.start import briefly_fitted
from spectralchain.method.state import State
from spectralchain.settings import FitSettings
from spectralchain.validation.motion import (
    SIGNIFICANT,
    Trial,
    Validation,
    gain_over,
    is_too_slight,
    nats_over,
    validate,
    variation_in_soft_modes,
)

_ROUGH_ROUNDS = 4  # as many as take the subset to a whole half-set
# A rough fit takes as many images as the domains' motion gains so many nats in. Its noise, some ten thousand nats, then
# blurs no particle's place. The fewest still give every shape of the embedding some images from all sides.
_AMPLE_NATS, _FEWEST_IMAGES = 80_000, 3000


def _reaches_further(docked: State, plain: State, journal: Journal) -> bool:
    """Whether a short fit from the docked domains explains the held-out images better than one from the reference."""
    starts = (("docked start", docked), ("plain start", plain))
    fits = [(state.task, briefly_fitted(state.task, state.fields, name, journal)) for name, state in starts]
    return docked.task.team.agree(gain_over(fits[0], fits[1], docked.sample.split.image_ids)) > SIGNIFICANT


def started(state: State, bodies: Bodies, journal: Journal) -> State:
    """Start from the domains' poses, as far as the eigenvectors follow them and the held-out images bear that out.

    Where given latents lead the elastic fit as far by themselves, it does without the domains and their noise.
    """
    task, rows = state.task, state.task.training
    if not bodies.domain.any():
        return state

    def work() -> Fields:
        mixing = np.linalg.lstsq(task.values[rows].astype(float), bodies.values[rows], rcond=None)[0]
        moves, none = np.tensordot(mixing, bodies.moves, 1).astype(np.float32), state.fields.moves
        for simpler in (np.concatenate([moves[:1], none[1:]]), none):
            gain = task.team.agree(gain_over((task, moves), (task, simpler), state.sample.split.image_ids))
            moves = moves if gain > SIGNIFICANT else simpler
        return task.team.agree(docked_fields(moves))

    docked = replace(state, fields=journal.once("start", Fields, work))
    plain = replace(state, task=replace(task, network=state.sample.network)).made_of(state.makeup)
    if not docked.fields.moves.any():
        return plain
    if state.embedding.from_images:
        return docked
    return docked if _reaches_further(docked, plain, journal) else plain


def _with_enough(state: State) -> State:
    task, moves = state.task, state.fields.moves
    nats = task.team.agree(float(nats_over((task, moves), (mean_only(task), moves[:1])).mean()))
    return replace(state, task=replace(task, enough=max(_FEWEST_IMAGES, int(_AMPLE_NATS / max(nats, 1e-3)))))


def _merged(state: State, halves: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """The average of two moves (K, p, 3), unless one is clearly better alone: the other has then got tangled."""
    task, average = state.task, (halves[0] + halves[1]) / 2
    if state.fields.docked[1:].any():  # both had only a short way to go
        return average
    gains = task.team.agree([gain_over((task, each), (task, average), state.sample.split.image_ids) for each in halves])
    return halves[int(np.argmax(gains))] if max(gains) > SIGNIFICANT else average


def _fit_halves(state: State, most_rounds: int | None, journal: Journal) -> tuple[State, list[Trial]]:
    """Two fits that start apart and see different images, and their average as a start for the whole."""
    task, split, phases = state.task, state.sample.split, ("half 1", "half 2")

    def fitted(side: int) -> tuple[Fields, Trial]:
        own = replace(task, training=split.within(task.training, side), held_out=split.within(task.held_out, side))
        fields = fit_fields(sampled(own), state.fields, phases[side], journal, most_rounds, is_trial=True)
        return fields, Trial(own, fields.moves, split.within(task.training, 1 - side))

    journal.expect(*phases)
    (first, second), trials = zip(*task.team.side_by_side(partial(fitted, 0), partial(fitted, 1)))
    strengths = Strengths.of((first.strengths.covariance + second.strengths.covariance) / 2, task.network.has_fillers)
    moves = _merged(state, (first.moves, second.moves))
    merged = Fields(moves, first.docked, strengths, len(task.training))
    merged = replace(merged, measured=first.measured, measured_in_folds=first.measured_in_folds)
    return replace(state, fields=merged), list(trials)


def _judge(state: State, trials: list[Trial], journal: Journal) -> Validation:
    image_ids = state.sample.split.image_ids

    def work() -> Validation:
        validation = validate(trials, image_ids, state.sample.residues)
        validation = replace(validation, is_docked=bool(state.fields.docked[1:].any()))
        if not validation.is_conclusive:
            mean = state.restricted(np.arange(len(state.kept)) == 0)
            significance = variation_in_soft_modes(mean.task, mean.fields, image_ids)
            validation = replace(validation, modes_significance=significance)
        return state.task.team.agree(validation)

    return journal.once("validation", Validation, work)


def fitted_and_judged(state: State, settings: FitSettings, journal: Journal) -> State:
    """Fit, judge on unseen images and, with half-sets, fit all images with the eigenvectors that passed."""
    if not settings.validation:
        state = state.fitted("all", journal)
        trial = Trial(state.task, state.fields.moves, state.task.held_out)
        return replace(state, validation=_judge(state, [trial], journal))
    # From docked domains, latents of our own need only a rough fit: every particle is about to be placed again.
    rough = state.embedding.from_images and state.fields.moves[1:].any()
    state = _with_enough(state) if rough and settings.refine_latents else state
    state, trials = _fit_halves(state, _ROUGH_ROUNDS if rough else None, journal)
    validation = _judge(state, trials, journal)
    state = replace(state, validation=validation).restricted(validation.supported)
    if rough and validation.supported[1:].any():
        return replace(state, fields=fit_fields(sampled(state.task), state.fields, "all", journal, 2))
    task = replace(state.task, enough=len(state.task.training))
    is_refitted = settings.refine_latents and validation.motion_detected and is_worth_sampling(task)
    fitted = sampled(replace(task, enough=MANY)) if is_refitted else task
    return replace(state, task=task, fields=fit_fields(fitted, state.fields, "all", journal))


def judged_again(state: State, settings: FitSettings) -> State:
    """The tests saw the given poses, whose errors can imitate a slight motion. The last places allow for those."""
    task, validation = state.task, state.validation
    if not (settings.validation and validation and validation.motion_detected):
        return state
    centres = state.centres[task.training[state.refinement.sound[task.training] > 0.5]]
    if not task.team.agree(is_too_slight(centres, state.fields.moves, task.network.reference)):
        return state
    state = replace(state, validation=replace(validation, is_too_slight=True))
    return state.restricted(np.arange(len(state.kept)) == 0)


def has_motion(state: State, settings: FitSettings) -> bool:
    validation = state.validation
    assert validation is not None
    # Without half-sets the tests on unseen images have few of them, so any sign of motion will do.
    return validation.motion_detected or (not settings.validation and validation.images_vary)
