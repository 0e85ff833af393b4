"""Alternating between the particles and the fields, which is expectation maximisation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from spectralchain.embedding.basis import embed
from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.fields import Fields
from spectralchain.fit.journal import Journal
from spectralchain.fit.motions import Motions
from spectralchain.fit.rounds import MANY, NEARLY_ALL, is_worth_sampling, refit_fields
from spectralchain.fit.task import Task
from spectralchain.method.half_sets import judged_again
from spectralchain.method.restart import restarted_from_bodies
from spectralchain.method.second_look import with_levels, with_parts_weighed
from spectralchain.method.state import REFIT_ROUNDS, State
from spectralchain.particles.pose_search import searched
from spectralchain.particles.posteriors import Chart, Posteriors, chart_of, place
from spectralchain.particles.refinement import Refinement, Use, refine
from spectralchain.particles.support import confirmed_motions, supported_motions, with_faint_motions
from spectralchain.settings import EmbedSettings, FitSettings
from spectralchain.sites.focus import Focus, motions_within
from spectralchain.sites.populations import Populations, populations_at_rest, populations_on
from spectralchain.validation.motion import FocusTest, focus_test

_REFITS = {Use.KEPT: 3, Use.COMBINED: 2, Use.REPLACED: 3}  # more change the models by a few hundredths of an ångström
# Of a refit to places that the next draws will move again, and of the last: a rare state's shape settles slowly.
_ROUNDS, _LAST_ROUNDS = 1, 2
# A round shrinks what is left to gain by the share of the places' variance that is in doubt. Below this, two suffice.
_SHARP = 0.1
_TESTED = 3  # motions of a focus, as of the whole
_LANDMARKS = 1000  # the draws repeat about as many candidates


def _doubt(state: State, motions: Motions) -> np.ndarray:
    """(q, q) Å²: the covariance of the places' errors."""
    doubts = state.doubts[state.task.training] @ motions.loadings
    sound = state.refinement.sound[state.task.training]
    return state.task.team.agree(doubts.T * sound @ doubts / sound.sum())


def _are_sharp(state: State, motions: Motions) -> bool:
    return bool(np.trace(_doubt(state, motions)) < _SHARP * np.sum(motions.amplitudes**2))


def _are_bright(task: Task) -> bool:
    """Whether a sample of the images is ample for the fields, which then gain nothing from a second round on it."""
    return task.enough < min(MANY, NEARLY_ALL * len(task.training))


def _of_placed(whole: Task, task: Task) -> Task:
    """The task, with those of the whole's images that it has values for."""
    training, held_out = (rows[np.isfinite(task.values[rows, 0])] for rows in (whole.training, whole.held_out))
    return replace(task, training=training, held_out=held_out)


def _with_a_sample(task: Task) -> Task:
    """With values for no more particles than the fields need. The others wait for the last refit."""
    if not is_worth_sampling(task):
        return task
    rows, count = task.placed, min(task.enough, MANY)
    sample = sample_rows(rows, count * len(rows) // len(task.training), np.random.default_rng(task.seed))
    values = np.full_like(task.values, np.nan)
    values[sample] = task.values[sample]
    return _of_placed(task, replace(task, values=values))


def _embedded_anew(state: State, motions: Motions, count: int) -> State:
    """Embed the particles' places along the motions, and carry the fields over."""
    task, fields, team, rows = state.task, state.fields, state.task.team, state.task.training
    # Halfway to equal spreads, so that the graph has room for a small motion beside a large one.
    axes = motions.loadings / np.sqrt(motions.amplitudes)
    settings = EmbedSettings(eigenvectors=max(2, count), landmarks=_LANDMARKS)
    drawn = team.agree(embed(task.values @ axes, settings, np.random.default_rng(task.seed), team, drawn=True))
    coordinates = drawn.basis.coordinates(state.centres @ axes)
    drawn = replace(drawn, from_images=state.embedding.from_images)
    centres = replace(drawn, coordinates=coordinates, values=drawn.basis.at(coordinates, team).astype(np.float32))
    mixing = np.linalg.lstsq(drawn.values[rows].astype(float), task.values[rows], rcond=None)[0]
    return replace(
        state,
        embedding=team.agree(centres),
        task=replace(task, values=drawn.values),
        fields=team.agree(fields.mixed(mixing, task.network)),
        kept=np.ones(len(mixing), bool),
        doubts=drawn.values - centres.values,
    )


@dataclass(frozen=True)
class Alternation:
    """What stays the same through it."""

    given: Task  # with the given latents' eigenvectors and the given poses
    settings: FitSettings
    eigenvectors: int  # the most that re-estimated latents get
    journal: Journal

    def _refined(self, state: State, motions: Motions, prior: np.ndarray | None, name: str) -> State:
        settings = replace(self.settings, refine_latents=self.settings.refine_latents and not state.refinement.passes)
        doubt = _doubt(state, motions) * (prior is None)
        step = partial(refine, state.task, state.fields.moves, motions, prior, state.refinement, settings, doubt)
        refinement = self.journal.once(f"particles {name}", Refinement, step)
        return replace(
            state, refinement=refinement, task=state.task.seen_as(refinement.applied_to(self.given.scene.views))
        )

    def _placed(
        self, state: State, motions: Motions, chart: Callable[[], Chart], name: str, keep: bool = False
    ) -> State:
        """Among the candidates first, and then between them, for as long as the images find them too sparse."""
        predictors = self.given.values if state.refinement.latents is Use.COMBINED else None
        places = self.journal.once(f"places {name}", Posteriors, lambda: place(chart(), motions, predictors, keep))
        state = state.placed(places.centres, places.draws)
        if state.refinement.settled:
            return state
        state = self._refined(state, motions, None, name)
        offsets, drawn = (motions.values_for(each) for each in (state.refinement.offsets, state.refinement.drawn))
        return state.placed(places.centres + offsets, places.draws + drawn)

    def _searched(self, state: State, motions: Motions, rows: np.ndarray, name: str) -> State:
        """With the poses of these rows searched for."""
        given, refinement = self.given.scene.views, state.refinement
        if not len(rows):
            return state
        step = partial(searched, state.task, state.fields.moves, motions, given, refinement, rows)
        refinement = self.journal.once(f"poses {name}", Refinement, step)
        if np.isnan(state.task.values[rows, 0]).any():  # those that waited have yet to be refined
            refinement = replace(refinement, passes=0, settled=False)
        return replace(state, refinement=refinement, task=state.task.seen_as(refinement.applied_to(given)))

    def _with_poses(self, state: State, motions: Motions) -> State:
        for number in range(1, _REFITS[Use.KEPT] + 1):
            if state.refinement.settled:
                break
            state = state.fitted(f"refined {number}", self.journal, REFIT_ROUNDS)
            if number < _REFITS[Use.KEPT]:
                motions = supported_motions(state.task, state.fields)
                state = self._searched(state, motions, state.task.placed, "all") if number == 1 else state
                state = self._refined(state, motions, self.given.values, str(number))
            if number == 1:  # a wrong pose can pass for a part that is missing
                state = with_parts_weighed(state, self.given.values, "last", self.journal)
        return replace(state, doubts=motions.values_for(state.refinement.drawn))

    def _embedded(self, state: State, motions: Motions, number: int) -> State:
        """At the places that were just drawn."""
        if number == 1 and state.embedding.from_images:
            motions = confirmed_motions(state.task, state.fields, motions)
            confirmed = min(state.fields.confirmed, len(motions.fields))
            state = replace(state, fields=replace(state.fields, confirmed=confirmed))
        return _embedded_anew(state, motions, self.eigenvectors)

    def _refitted(self, state: State, number: int, is_last: bool) -> State:
        if is_last:  # what the blur of wrong poses and places had hidden
            state = with_parts_weighed(state, self.given.values, "last", self.journal)
            state = with_levels(state, "last", self.journal)
        rounds = _LAST_ROUNDS if is_last else _ROUNDS
        return replace(state, fields=refit_fields(state.task, state.fields, f"refined {number}", self.journal, rounds))

    def _with_places(self, state: State, motions: Motions) -> State:
        drawn, offsets = (motions.values_for(each) for each in (state.refinement.drawn, state.refinement.offsets))
        # Latents that hold their images' noise are spread too widely, which is what the first candidates need.
        draws = state.task.values + drawn * (state.refinement.latents is Use.COMBINED)
        state = state.placed(draws - drawn + offsets, draws)
        number, last, unsearched = 0, _REFITS[state.refinement.latents], self.given.placed
        while (number := number + 1) <= last:
            rows = (self.given if number == last else state.task).placed
            if number > 1:  # the fields have now been fitted to places that the images gave
                motions = supported_motions(state.task, state.fields)
                state = self._searched(state, motions, np.intersect1d(rows, unsearched), str(number))
                unsearched = np.setdiff1d(unsearched, rows)
            state = self._placed(state, motions, partial(_chart, state, rows), str(number))
            state = replace(state, task=_of_placed(self.given, state.task))
            if _are_bright(self.given) or _are_sharp(state, motions):
                last = min(last, number + 1)
            state = self._embedded(state, motions, number)
            if number == _REFITS[Use.REPLACED]:  # only doubtful places in faint images take so many refits
                restarted = restarted_from_bodies(state)
                state, last = (restarted, last) if restarted else (state, last + 1)  # folds that bend settle slowly
            state = self._refitted(state, number, number == last)
        return state

    def refined(self, state: State) -> State:
        if state.embedding.from_images and self.settings.refine_latents:
            fields = self.journal.once("faint motions", Fields, partial(with_faint_motions, state.task, state.fields))
            state = replace(state, fields=fields, refinement=replace(state.refinement, latents=Use.REPLACED))
        some = replace(state, task=_with_a_sample(state.task)) if self.settings.refine_latents else state
        motions = supported_motions(some.task, some.fields)
        first = self._refined(some, motions, self.given.values, "first" if some.task is state.task else "sample")
        if first.refinement.latents is not Use.KEPT:
            return self._with_places(first, motions)
        if some.task is not state.task:  # latents that stay are fitted to all the particles throughout
            keeping = replace(self, settings=replace(self.settings, refine_latents=False))
            return keeping.refined(state.fitted("kept", self.journal, REFIT_ROUNDS))
        return self._with_poses(first, motions)

    def concluded(self, state: State, has_motion: bool, focus: Focus | None) -> tuple[State, Populations]:
        """Place the particles under the final fields, and count them unless they then hardly differ."""
        occupancy, team = state.makeup.occupancy, state.task.team
        if not has_motion or len(state.fields.moves) == 1:
            return state, _at_rest(state, focus)
        motions, chart = (
            supported_motions(state.task, state.fields),
            cache(partial(_chart, state, state.task.placed, is_last=True)),
        )
        if state.refinement.latents is not Use.KEPT:
            state = judged_again(self._placed(state, motions, chart, "last", keep=True), self.settings)
        if len(state.fields.moves) == 1:
            return state, _at_rest(state, focus)
        if focus is not None:
            state = replace(state, focus_test=self.journal.once("focus", FocusTest, partial(_tested, state, focus)))
        if state.focus_test and not state.focus_test.moves:
            return state, _at_rest(state, focus)
        arguments = (
            motions,
            state.centres,
            state.doubts,
            occupancy,
            state.sample.split.image_ids,
            state.sample.residues,
            focus,
        )
        return state, self.journal.once(
            "populations", Populations, lambda: team.agree(populations_on(chart(), *arguments))
        )


def _at_rest(state: State, focus: Focus | None) -> Populations:
    weight = state.task.scene.views.weight * np.isfinite(state.centres[:, 0])
    return populations_at_rest(state.makeup.occupancy, weight, focus)


def _tested(state: State, focus: Focus) -> FocusTest:
    task, moves, sample = state.task, state.fields.moves, state.sample
    own = motions_within(moves, (task.network.positions + moves[0])[: sample.residues], focus.members, _TESTED)
    if not len(own.fields):  # the residues have no density
        return FocusTest(0.0, False)
    return focus_test(task, moves, own, sample.beads.residue, sample.split.image_ids)


def _chart(state: State, rows: np.ndarray, is_last: bool = False) -> Chart:
    return chart_of(state.task, state.fields.moves, state.doubts, state.refinement, rows, is_last)
