"""The trial of a model that is stretched or sheared throughout."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from spectralchain.fit.fields import Fields
from spectralchain.fit.journal import Journal
from spectralchain.fit.rounds import improved
from spectralchain.fit.strengths import Strengths
from spectralchain.fit.task import Task, sampled
from spectralchain.fit.warp import smoothed
from spectralchain.method.state import State
from spectralchain.validation.motion import SIGNIFICANT, gain_over

_LEAST_STRAIN = 0.01  # of the typical contact, by a warp. The beads' faults and a domain's offset give less.
_STIFFER = 30.0  # than springs that had to give way to all of the warp


def _with_a_warp(task: Task, fields: Fields) -> Fields:
    """With only the smooth part of what the fit has added to the mean, and stiff springs about that."""
    network, moves = task.network, fields.moves.copy()
    warp = smoothed(network.reference, (moves[0] - fields.docked[0])[: network.modelled])
    moves[0, : network.modelled] = fields.docked[0, : network.modelled] + warp
    covariance = fields.strengths.covariance
    covariance[0, 1:] = covariance[1:, 0] = 0
    covariance[0, 0] /= _STIFFER
    return replace(fields, moves=moves, warp=warp, strengths=Strengths.of(covariance, network.has_fillers))


def _winner(state: State) -> Fields:
    task = sampled(state.task)
    warped = task.team.agree(_with_a_warp(task, state.fields))
    if task.network.typical_strain(warped.warp) < _LEAST_STRAIN:
        return state.fields
    warped, plain = improved(task, warped), improved(task, state.fields)
    gain = task.team.agree(gain_over((task, plain.moves), (task, warped.moves), state.sample.split.image_ids))
    return state.fields if gain > SIGNIFICANT else improved(task, warped)


def warped_if_better(state: State, journal: Journal) -> State:
    """Loose springs explain the images of a warp as well, by imitating the beads' faults, but leave twice the error.

    So the warp, which has fewer numbers, stands unless they do clearly better. The beads' levels must come later, as
    they can imitate it too.
    """
    return replace(state, fields=journal.once("warp", Fields, partial(_winner, state)))
