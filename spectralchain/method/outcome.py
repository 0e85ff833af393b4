"""What a fit ends with."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from scipy import sparse

from spectralchain.bodies.search import MOST_IMAGES
from spectralchain.bodies.shapes import Bodies
from spectralchain.fit.angles import fit_angles
from spectralchain.fit.fields import mean_stretch
from spectralchain.fit.journal import Journal
from spectralchain.fit.skeleton import Skeleton, chain_shapes
from spectralchain.fit.task import shapes_of
from spectralchain.imaging.scene import Shapes
from spectralchain.method.state import State
from spectralchain.particles.refinement import Use
from spectralchain.particles.support import supported_motions
from spectralchain.placement.density import Survey
from spectralchain.sites.focus import Focus, focus_on
from spectralchain.sites.known import KnownShares, known_shares
from spectralchain.sites.populations import Populations
from spectralchain.validation.last_check import Check, last_check
from spectralchain.validation.remainder import remaining_variance
from spectralchain.validation.uncertainty import (
    blur_variance,
    field_variance,
    held_back_variance,
    place_variance,
    refolding_variance,
    split_variance,
    undiluted,
    with_neighbours,
)


@dataclass(frozen=True)
class Outcome:
    state: State
    skeleton: Skeleton
    coefficients: np.ndarray  # (K, chain.size) for the state's embedding; none if the chain follows the fields
    uncertainty: np.ndarray  # (m,) Å, NaN without half-sets
    populations: Populations
    survey: Survey | None = None  # of the finished fit
    check: Check | None = None  # with half-sets
    limits: tuple[str, ...] = ()  # a sentence for each cap that was reached
    focus: Focus | None = None
    known: KnownShares | None = None

    def shapes(self) -> Shapes:
        """Of the particles, at their own places."""
        task = replace(self.state.task, values=self.state.embedding.values)
        if len(self.coefficients):
            return chain_shapes(task, self.skeleton, torch.from_numpy(self.coefficients))
        return shapes_of(task, self.state.all_moves)

    @property
    def counted(self) -> np.ndarray:
        """(m,) bool: the residues that the figures speak of."""
        return ~self.state.makeup.vacant if self.focus is None or not self.focus.members.any() else self.focus.members

    @property
    def motion_detected(self) -> bool:
        validation, test = self.state.validation, self.state.focus_test
        return bool(validation and validation.motion_detected and (test is None or test.moves))

    @cached_property
    def swelling(self) -> float:
        return self.state.task.network.swelling(mean_stretch(self.state.task, self.state.fields))


def focus_of(state: State, members: np.ndarray) -> Focus:
    makeup = state.makeup
    return focus_on(members & ~makeup.vacant, makeup.part[: len(members)], makeup.occupancy.probability.shape[1])


def known_of(state: State, journal: Journal) -> KnownShares | None:
    sample = state.sample
    work = partial(known_shares, state.task, state.fields.moves, sample.known, sample.residues, sample.split.image_ids)
    return journal.once("known", KnownShares, work) if len(sample.known) else None


def angles_of(state: State, skeleton: Skeleton, journal: Journal) -> tuple[Skeleton, np.ndarray]:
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
    of_fields = np.maximum(of_fields, split_variance(validation, state.fields.moves, to_trace))
    motions, errors = supported_motions(task, state.fields), state.doubts[sound]
    if state.refinement.latents is Use.REPLACED:
        errors = undiluted(errors, motions)
    of_places = place_variance(errors, state.fields.moves, to_trace)
    rest = remaining_variance(task, state.fields, motions, to_trace)
    of_folds = refolding_variance(task, state.fields, state.sample.residues)
    of_blur = blur_variance(task, state.fields.moves, state.sample.beads, state.makeup.levels)
    of_blur = (of_blur - 2 * of_places).clip(0)  # a drawn place is that far from the true one, which blurs too
    return np.sqrt(of_places + of_fields + rest + with_neighbours(of_folds + of_blur))


def checked(
    state: State, bodies: Bodies, to_trace: sparse.csr_matrix, journal: Journal
) -> tuple[State, Check, np.ndarray]:
    """With the reference where the fit is no better, and the uncertainty (m,) in Å with the check's doubt."""
    moves, sample = state.fields.moves, state.sample
    # A level that was fitted would hide a domain that is often elsewhere.
    task = state.made_of(replace(state.makeup, levels=np.ones_like(state.makeup.levels))).task
    work = partial(last_check, task, moves, sample.beads.residue, sample.cuts, sample.split.image_ids, bodies.images)
    check, predicted, held_back = task.team.side_by_side(
        partial(journal.once, "check", Check, work),
        partial(_uncertainty, state, to_trace),
        partial(held_back_variance, task, moves, sample.beads.residue),
    )
    fields = replace(state.fields, moves=np.concatenate([check.mean[None], moves[1:]]))
    # The check and the pulls measure all that the shapes miss, and so also what the other terms predict.
    uncertainty = np.max([predicted, check.doubt, np.sqrt(held_back)], 0)
    return replace(state, fields=fields), check, np.hypot(uncertainty, bodies.doubt * state.fields.docked.any())


def limits_of(bodies: Bodies, populations: Populations, particles: int, eigenvectors: int) -> tuple[str, ...]:
    limits = []
    if MOST_IMAGES == bodies.images < particles:
        limits.append(
            f"The search for moving domains used its limit of {MOST_IMAGES:,} images, although they are faint. "
            "All were fitted, but a small or rare change may have been missed."
        )
    if bodies.is_cut_short:
        limits.append("The search for moving domains reached its limit, with some still untried.")
    if populations.principal >= eigenvectors - 1 > 1:
        limits.append(f"The motions fill all {eigenvectors} eigenvectors. More --eigenvectors may follow more.")
    return tuple(limits)
