"""The trial of a model that is stretched or sheared throughout."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from spectralchain.fit.fields import Fields
from spectralchain.fit.journal import Journal
from spectralchain.fit.rounds import improved
from spectralchain.fit.task import sampled
from spectralchain.fit.warp import warped
from spectralchain.method.state import State
from spectralchain.validation.motion import SIGNIFICANT, gain_over

_LEAST_WARP = 0.4  # Å, root mean square: the faults of the beads warp a right model by less
_MORE_ROUNDS = 4  # each takes out about a third of what is left


def _winner(state: State) -> Fields:
    task = sampled(state.task)
    slack = task.team.agree(warped(state.fields, task.network))
    if np.mean(np.sum(slack.warp**2, 1)) < _LEAST_WARP**2:
        return state.fields
    slack, plain = improved(task, slack), improved(task, state.fields)
    gain = task.team.agree(gain_over((task, slack.moves), (task, plain.moves), state.sample.split.image_ids))
    if gain < SIGNIFICANT:
        return state.fields
    for _ in range(_MORE_ROUNDS):
        slack = improved(task, task.team.agree(warped(slack, task.network)))
    return slack


def warped_if_better(state: State, journal: Journal) -> State:
    """One round with a warp competes with one without. The beads' levels must come later, as they can imitate it."""
    return replace(state, fields=journal.once("warp", Fields, partial(_winner, state)))
