"""The makeup once more, now that the motion is known."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from spectralchain.fit.journal import Journal
from spectralchain.method.makeup import (
    Makeup,
    as_surveyed,
    look,
    weigh_beads,
    weigh_fillers,
    weigh_parts,
    with_riding_fillers,
)
from spectralchain.method.state import REFIT_ROUNDS, State
from spectralchain.placement.density import Survey


def with_parts_weighed(state: State, given: np.ndarray, name: str, journal: Journal) -> State:
    """For the given latents' eigenvectors (n, K). Those that we drew from the images would count their noise twice."""
    if not state.makeup.part.any():
        return state
    predictors = given[:, : 1 if state.embedding.from_images else None]
    step = partial(weigh_parts, state.task, state.fields.moves, state.makeup, predictors)
    return state.made_of(journal.once(f"parts {name}", Makeup, step))


def with_levels(state: State, name: str, journal: Journal) -> State:
    step = partial(weigh_beads, state.task, state.fields.moves, state.sample, state.makeup)
    return state.made_of(journal.once(f"levels {name}", Makeup, step))


def weighed_again(state: State, name: str, journal: Journal) -> State:
    """Now that the motion is known, weigh the parts, the beads and the fillers. Sharper ones show more of it."""
    state = with_parts_weighed(state, state.embedding.values, name, journal)
    before = state.makeup
    state = with_levels(state, name, journal)
    if len(state.makeup.fillers.weights):
        step = partial(weigh_fillers, state.task, state.fields.moves, state.makeup)
        state = state.made_of(journal.once(f"weights {name}", Makeup, step))
    elif np.array_equal(before.levels, state.makeup.levels):
        return state
    is_refitted_next = state.embedding.from_images and not state.refinement.passes and len(state.fields.moves) > 1
    return state if is_refitted_next else state.fitted(name, journal, REFIT_ROUNDS)


def looked_again(state: State, journal: Journal) -> tuple[State, Survey]:
    """Survey the density with the motion undone, and take in what the blur had hidden."""
    found = look(state.task, state.fields.moves, state.sample, has_settled=True)
    if not found.goes_beyond(state.makeup.fillers, state.makeup.vacant):
        return state, found
    makeup, moves = as_surveyed(state.task, state.fields.moves, state.makeup, found)
    docked = with_riding_fillers(state.fields.docked, state.sample, makeup)
    state = replace(state.made_of(makeup), fields=replace(state.fields, moves=moves, docked=docked))
    state = weighed_again(state.fitted("completed", journal, REFIT_ROUNDS), "completed fillers", journal)
    return state, look(state.task, state.fields.moves, state.sample, has_settled=True)
