"""What is found before any latents: the domains that go far, and what the particles are made of."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.ndimage import binary_dilation

from spectralchain.bodies.domains import LOOP_STEP
from spectralchain.bodies.search import find_bodies
from spectralchain.bodies.shapes import Bodies
from spectralchain.embedding.basis import Embedding
from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.fields import Fields, docked_fields, parted_network, zero_fields
from spectralchain.fit.journal import Journal
from spectralchain.fit.rounds import fit_fields
from spectralchain.fit.task import Task, with_values
from spectralchain.fit.weights import fit_levels
from spectralchain.method.makeup import (
    Makeup,
    Sample,
    as_surveyed,
    furnished,
    look,
    plain_makeup,
    weigh_fillers,
    with_parts,
    with_riding_fillers,
)

_TRIAL_IMAGES, _TRIAL_ROUNDS = 1000, 16  # enough for the prior to loosen, and for a domain to swing as far as it will
_WEIGHED_IMAGES = 6000  # for the fillers' first weights, which are fitted to all the images later
_MEAN_IMAGES, _MEAN_ROUNDS = 2000, 8  # enough to take out errors of the model that would pass for missing density


@dataclass(frozen=True)
class Start:
    """What is known of the particles before any latents."""

    makeup: Makeup
    bodies: Bodies  # its moves are those of the makeup's beads


def _weighed(task: Task, moves: np.ndarray, sample: Sample, makeup: Makeup) -> Makeup:
    rows = sample_rows(task.training, _WEIGHED_IMAGES, np.random.default_rng(task.seed))
    return weigh_fillers(replace(furnished(task, sample, makeup), training=rows), moves, makeup)


def _examined(task: Task, moves: np.ndarray, sample: Sample, makeup: Makeup, has_parts: bool = False) -> Makeup:
    """With the density surveyed and the parts searched for, while the particles make these moves."""
    task = furnished(task, sample, makeup)
    makeup, moves = as_surveyed(task, moves, makeup, look(task, moves, sample, has_settled=True))
    if not has_parts or len(makeup.fillers.weights):
        makeup = with_parts(furnished(task, sample, makeup), moves, sample, makeup)
    return _weighed(task, moves, sample, makeup)


def _with_parts_first(task: Task, sample: Sample, makeup: Makeup) -> Makeup:
    """For a still molecule. What a part lacks had passed for a motion, and so had excused any excess density nearby."""
    still = with_riding_fillers(zero_fields(task).moves, sample, makeup)
    makeup = with_parts(task, still, sample, makeup)
    found = look(furnished(task, sample, makeup), still, sample, has_settled=True)
    if not found.goes_beyond(makeup.fillers, makeup.vacant):
        return makeup
    makeup, still = as_surveyed(furnished(task, sample, makeup), still, replace(makeup, part=0 * makeup.part), found)
    return _weighed(task, still, sample, with_parts(furnished(task, sample, makeup), still, sample, makeup))


def _with_faint_pieces(task: Task, sample: Sample, makeup: Makeup, bodies: Bodies, is_faint: np.ndarray) -> Makeup:
    """With levels for the residues (m,) that are often missing but no part, and for those beside them."""
    beads, moves = sample.beads, with_riding_fillers(bodies.moves, sample, makeup)
    nominal = beads.weights * ~makeup.vacant[beads.residue]
    levels = fit_levels(furnished(task, sample, makeup), moves, nominal)
    return replace(makeup, levels=np.where(binary_dilation(is_faint, iterations=LOOP_STEP)[beads.residue], levels, 1))


def with_domains_parted(task: Task, sample: Sample, bodies: Bodies) -> Task:
    """For a task of the model's beads alone."""
    if not bodies.domain.any():
        return task
    moves, domain = bodies.moves[:, : task.network.modelled], bodies.domain[sample.beads.residue]
    return replace(task, network=parted_network(replace(task, values=bodies.values), moves, domain))


def briefly_fitted(task: Task, start: Fields, phase: str, journal: Journal) -> np.ndarray:
    """The moves (K, p, 3) that a short fit reaches."""
    rows = sample_rows(task.training, _TRIAL_IMAGES, np.random.default_rng(task.seed))
    return fit_fields(replace(task, training=rows), start, phase, journal, _TRIAL_ROUNDS).moves


def docked_domains(task: Task, sample: Sample, given: Embedding | None, journal: Journal) -> Start:
    """For a task of the model's beads alone. Density that no piece of the model could fill is background meanwhile."""
    still = zero_fields(task).moves
    makeup, still = as_surveyed(task, still, plain_makeup(sample), look(task, still, sample))
    makeup = _weighed(task, still, sample, makeup)
    task, makeups = furnished(task, sample, makeup), [makeup]

    def parted() -> Task:
        makeups.append(_with_parts_first(task, sample, makeup))
        return furnished(task, sample, makeups[-1])

    def by_latents(embedding: Embedding) -> tuple[Task, np.ndarray]:
        own = with_values(task, embedding.values, embedding.typical)
        return own, briefly_fitted(own, zero_fields(own), "latents alone", journal)

    elastic = None if given is None else partial(by_latents, given)
    bodies = find_bodies(task, sample.beads.residue, sample.cuts, sample.split.image_ids, sample.known, parted, elastic)
    return Start(makeups[-1], bodies)


def made_up(task: Task, sample: Sample, docked: Start, journal: Journal) -> Start:
    """If the density is not the model's, a short fit takes out the model's errors, and the search is repeated."""
    bodies = docked.bodies
    task = replace(with_domains_parted(task, sample, bodies), values=bodies.values)
    known = bool(docked.makeup.part.any() and not bodies.domain.any())
    makeup = journal.once("makeup 1", Makeup, partial(_examined, task, bodies.moves, sample, docked.makeup, known))
    if len(makeup.fillers.weights) or makeup.vacant.any():
        rows = sample_rows(task.training, _MEAN_IMAGES, np.random.default_rng(task.seed))
        start = docked_fields(with_riding_fillers(bodies.moves, sample, makeup))
        fields = fit_fields(
            replace(furnished(task, sample, makeup), training=rows), start, "survey", journal, _MEAN_ROUNDS
        )
        makeup = journal.once("makeup 2", Makeup, partial(_examined, task, fields.moves, sample, makeup))
    is_faint = (bodies.found < 1) & (makeup.part[: sample.residues] == 0)
    if is_faint.any():
        makeup = journal.once("faint", Makeup, partial(_with_faint_pieces, task, sample, makeup, bodies, is_faint))
    return Start(makeup, replace(bodies, moves=with_riding_fillers(bodies.moves, sample, makeup)))
