"""Fitting the displacement fields, in rounds of a few steps at a fixed calibration and prior."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from spectralchain.embedding.landmarks import Landmarks
from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.curvature import Curvature, bead_curvature
from spectralchain.fit.fields import Fields, curvature_at, prior_at, spring_landmarks
from spectralchain.fit.journal import Journal
from spectralchain.fit.objective import Round
from spectralchain.fit.springs import Prior
from spectralchain.fit.strengths import Strengths
from spectralchain.fit.task import Assessment, Task, assess, calibrated, shapes_of, whole_fields
from spectralchain.fit.warp import WarpPrior
from spectralchain.imaging.calibration import Calibration
from spectralchain.imaging.field_loss import FieldLoss
from spectralchain.imaging.scene import Likelihood
from spectralchain.imaging.stand_ins import WORTH_STANDING_IN, Objective, stand_ins, tilted
from spectralchain.runtime.progress import progress

log = logging.getLogger(__name__)
# The prior starts this many times as stiff as the images, so that domains move whole before their details do.
_FIRST_STIFFNESS, _DOCKED = 30.0, 10.0
_CHANGES = (1 / 5, 3.0)  # the most that the prior's variances fall and rise in a round
_ANNEALING_ROUNDS = 12
_PARKING = 0.01  # the weight of a particle that lacks a part in where it lies: too little to shrink its motion
_SLIP = 0.1  # nats per image: a round that leaves the held-out loss this far above its best is undone
_FINDING_ROUNDS = 3  # but not while the prior is still finding its strengths, which start as a guess
_MOST_ROUNDS = 40
MANY = 15_000  # images, which fix the fields well enough for any step but the last
NEARLY_ALL = 0.6  # of the images: a larger subset would only postpone the work on all
_GROWING_GAIN, _SETTLED_GAIN = 3e-3, 3e-4  # of the held-out loss, in one round
_SETTLED_DISTANCE = 0.12  # Å
_STILL, _LOOP_BEADS = (0.05, 0.3), 10  # Å, on average over the main beads, and over as many as a short loop has
# For each eigenvector. With 25 a round of the spike's fit gains as much as with 100, and fewer may overshoot.
_STAND_INS_EACH, _FEWEST_STAND_INS = 16, 160


def _parked(task: Task, moves: np.ndarray) -> np.ndarray:
    """In particles that lack a part, put it where it lies on average in the others, as far as the eigenvectors allow.

    No image says where it is, and an arbitrary place would count as a motion.
    """
    presence, rows = task.scene.presence, task.training[:: len(task.training) // 20_000 + 1]
    if presence is None:
        return moves
    values, moves = task.values[rows].astype(float), moves.copy()
    for members, held in zip(presence.members, presence.held[rows, 1:].T):
        wanted = np.where(held[:, None] > 0, values, held @ values / max(held.sum(), 1))
        weighted = values.T * np.where(held > 0, 1, _PARKING)
        mixing = np.linalg.lstsq(weighted @ values, weighted @ wanted, rcond=None)[0]
        moves[:, members] = np.tensordot(mixing, moves[:, members], 1)
    moves[0, task.network.modelled :] = 0
    return moves


def is_worth_sampling(task: Task) -> bool:
    """Whether far fewer images than its own will do for any step but the last."""
    return min(task.enough, MANY) <= NEARLY_ALL * len(task.training)


def _uses_all(task: Task, fields: Fields) -> bool:
    return fields.subset > NEARLY_ALL * len(task.training)


def _stand_ins_for(task: Task, fields: Fields) -> int:
    """How many a round takes, or 0 if it has too few images to be worth any."""
    count = task.scene.images.few(max(_FEWEST_STAND_INS, _STAND_INS_EACH * len(fields.moves)))
    images = len(task.training) if _uses_all(task, fields) else fields.subset
    return count if images >= WORTH_STANDING_IN * count else 0


def _image_losses(
    task: Task, likelihood: Likelihood, moves: np.ndarray, rows: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[Objective, Objective]:
    """The rows' loss near the moves, with and without its gradient, on `count` stand-ins or else on the images."""
    loss = FieldLoss(likelihood, task.values, rows)

    def of(loss: FieldLoss, with_gradient: bool) -> Objective:
        return lambda point: loss(whole_fields(task, point), with_gradient)

    if not count:
        return of(loss, True), of(loss, False)
    start = torch.from_numpy(moves)
    slope = of(loss, True)(start)[1]
    ideal, few = stand_ins(likelihood, shapes_of(task, moves), rows, np.sum(task.values[rows] ** 2, 1), count, rng)
    loss = FieldLoss(ideal, task.values, few)
    return tilted(of(loss, True), start, slope), tilted(of(loss, False), start, slope)


def _prior_of_round(
    task: Task, landmarks: Landmarks, fields: Fields, likelihood: Likelihood, rows: np.ndarray
) -> tuple[Prior, Curvature, Fields]:
    """The prior and the fields have their strengths a step on."""
    prior, energies, held = prior_at(task, landmarks, fields)
    curvature = curvature_at(task, fields, prior, likelihood, rows)[0]
    if fields.strengths.values.any():
        rng = np.random.default_rng([task.seed, fields.rounds, 1])
        by_bead = curvature.measured_counts(fields.strengths.values, rng)
        # A bead that has broken loose strains nothing, however well it is seen, and would only stiffen the rest.
        counts = (held @ by_bead).clip(1)
        strengths = fields.strengths.more_probable(energies, counts, _CHANGES, task.network.has_fillers)
        fields = replace(fields, measured=max(1.0, float(by_bead.sum(0).max())), measured_in_folds=float(counts.max()))
    else:
        image_count = float(task.scene.views.weight[rows].sum())
        stiff = _FIRST_STIFFNESS * image_count * bead_curvature(likelihood)[0] * np.arange(1.0, len(energies) + 1)
        # Domains that have been docked need no stiffness to keep them whole.
        strengths = Strengths.apart(stiff / (_DOCKED if fields.docked.any() else 1))
    return replace(prior, strengths=strengths), curvature, replace(fields, strengths=strengths)


def _one_round(
    task: Task, landmarks: Landmarks, fields: Fields, calibration: Calibration, stand_in_count: int
) -> Fields:
    """A few steps at fixed calibration and prior."""
    likelihood, rng = Likelihood(task.scene, calibration), np.random.default_rng([task.seed, fields.rounds])
    rows = task.training if _uses_all(task, fields) else sample_rows(task.training, fields.subset, rng)
    (with_gradient, loss_alone), (prior, curvature, fields) = task.team.side_by_side(
        partial(_image_losses, task, likelihood, fields.moves, rows, stand_in_count, rng),
        partial(_prior_of_round, task, landmarks, fields, likelihood, rows),
    )
    warp = WarpPrior.of(task.network.reference, curvature.images) if len(fields.warp) else None
    moved = Round(fields, with_gradient, loss_alone, prior, curvature, warp).taken()
    return replace(
        moved, moves=_parked(task, moved.moves), docked=_parked(task, fields.docked), rounds=moved.rounds + 1
    )


def _assessed_round(
    task: Task, landmarks: Landmarks, fields: Fields, before: Assessment, has_slipped: Callable[[Assessment], bool]
) -> tuple[Fields, Assessment]:
    """A round on stand-ins may overshoot, where the way is long or the images differ from the model.

    It could then swing further every time. So one that has made things worse goes halfway, and one that has slipped
    even so is taken again without them.
    """

    def assessed(moved: Fields) -> tuple[Fields, Assessment]:
        return moved, task.team.agree(assess(task, shapes_of(task, moved.moves)))

    count = _stand_ins_for(task, fields)
    moved, after = assessed(_one_round(task, landmarks, fields, before.calibration, count))
    if count and after.training_loss > before.training_loss and after.held_out_loss > before.held_out_loss:
        moved, after = assessed(
            replace(moved, moves=(moved.moves + fields.moves) / 2, warp=(moved.warp + fields.warp) / 2)
        )
    if count and has_slipped(after):
        return assessed(_one_round(task, landmarks, fields, before.calibration, 0))
    return moved, after


def _has_risen(most: float, assessment: Assessment) -> bool:
    return assessment.training_loss > most


def _is_undone(most: float, assessment: Assessment) -> bool:
    return assessment.held_out_loss > most


def _is_still(task: Task, landmarks: Landmarks, before: Fields, after: Fields) -> bool:
    """Whether a round has changed no backbone to speak of: not a rare one, and not just in a loop."""
    moved = (after.moves - before.moves)[:, : task.network.residues]
    change = np.linalg.norm(np.tensordot(landmarks.values.astype(np.float32), moved, 1), axis=2)
    return bool(change.mean(1).max() < _STILL[0] and np.sort(change)[:, -_LOOP_BEADS:].mean(1).max() < _STILL[1])


def _next_plan(task: Task, fields: Fields, gain: float, at_rest: bool, most_rounds: int) -> Fields:
    """Go on, grow the subset, or stop. A slow fit must still reach all the images before its rounds run out."""
    if _uses_all(task, fields):
        return replace(fields, settled=at_rest or fields.rounds >= most_rounds)
    grows = gain < _GROWING_GAIN or fields.rounds >= most_rounds // 2
    return replace(fields, subset=fields.subset * (3 if grows else 1))


def improved(task: Task, fields: Fields) -> Fields:
    """After one more round, whatever the held-out images say of it."""
    calibration = task.team.agree(calibrated(task, shapes_of(task, fields.moves)))
    start = replace(fields, subset=min(len(task.training), MANY))
    moved = _one_round(task, spring_landmarks(task), start, calibration, _stand_ins_for(task, start))
    return task.team.agree(replace(moved, subset=fields.subset))


def refit_fields(task: Task, start: Fields, phase: str, journal: Journal, rounds: int) -> Fields:
    """At most so many `rounds`, for particles whose places were drawn under the `start`.

    Held-out images cannot judge these: their own places were drawn to suit the start, so any change looks like a loss.
    """
    fields = journal.recall(phase, Fields) or replace(start, rounds=0, settled=False, subset=len(task.training))
    if fields.settled:
        return fields
    landmarks, assessment = spring_landmarks(task), task.team.agree(assess(task, shapes_of(task, fields.moves)))
    with progress(f"Fitting ({phase})", rounds, "round") as bar:
        while not fields.settled:
            journal.note(phase, fields.rounds, assessment.training_loss, assessment.held_out_loss)
            has_slipped = partial(_has_risen, assessment.training_loss + _SLIP)
            moved, assessment = _assessed_round(task, landmarks, fields, assessment, has_slipped)
            settled = moved.rounds >= rounds or _is_still(task, landmarks, fields, moved)
            fields = task.team.agree(replace(moved, settled=settled))
            journal.keep(phase, fields)
            bar.update()
    return fields


def fit_fields(
    task: Task, start: Fields, phase: str, journal: Journal, most_rounds: int | None = None, is_trial: bool = False
) -> Fields:
    """Fit until the held-out images stop improving. The subset grows each time it has given what it can.

    The result is never worse on the held-out images than the start. A trial, which is only judged and then fitted
    again, spares itself the last of many images if it has clearly gained.
    """
    fields = journal.recall(phase, Fields)
    if fields and fields.settled:
        return fields
    landmarks, cold = spring_landmarks(task), not start.strengths.values.any()
    initial = task.team.agree(assess(task, shapes_of(task, start.moves)))
    assessment = task.team.agree(assess(task, shapes_of(task, fields.moves))) if fields else initial
    fields = fields or replace(start, rounds=0, settled=False, best_loss=initial.held_out_loss)
    with progress(f"Fitting ({phase})", None, "round") as bar:
        while not fields.settled:
            journal.note(phase, fields.rounds, assessment.training_loss, assessment.held_out_loss)
            is_finding = cold and fields.rounds < _FINDING_ROUNDS
            has_slipped = partial(_is_undone, np.inf if is_finding else fields.best_loss + _SLIP)
            moved, trial = _assessed_round(task, landmarks, fields, assessment, has_slipped)
            gain = (assessment.held_out_loss - trial.held_out_loss) / max(abs(assessment.held_out_loss), 1e-9)
            if has_slipped(trial):
                fields, at_rest = replace(fields, rounds=moved.rounds), True
            else:
                # While the prior is still loosening, a small motion may be about to emerge from under it.
                falling = bool(np.any(moved.strengths.values[:4] < 0.6 * fields.strengths.values[:4]))
                loosening = cold and moved.rounds < (_ANNEALING_ROUNDS if falling else 5)
                distance = np.sqrt(np.sum((moved.moves - fields.moves) ** 2, (0, 2))).mean()
                is_level = gain < _SETTLED_GAIN and distance < _SETTLED_DISTANCE
                at_rest = (is_level or _is_still(task, landmarks, fields, moved)) and not loosening
                fields, assessment = replace(moved, best_loss=min(fields.best_loss, trial.held_out_loss)), trial
            planned = _next_plan(task, fields, gain, at_rest, most_rounds or _MOST_ROUNDS)
            gained = fields.subset * (initial.held_out_loss - assessment.held_out_loss)
            is_clear = fields.subset >= MANY // 3 and gained > MANY * _SLIP
            if is_trial and is_clear and _uses_all(task, planned):
                planned = replace(planned, settled=True)
            fields = task.team.agree(planned)
            if fields.settled:
                if assessment.held_out_loss > initial.held_out_loss:
                    fields, assessment = replace(fields, moves=start.moves), initial
                journal.note(phase, fields.rounds, assessment.training_loss, assessment.held_out_loss)
            journal.keep(phase, fields)
            bar.update(note=f"held-out loss {assessment.held_out_loss:.3f}")
    if fields.rounds >= _MOST_ROUNDS:
        log.warning("The fit (%s) was still improving when it reached its limit of %d rounds.", phase, _MOST_ROUNDS)
    change = initial.held_out_loss - assessment.held_out_loss
    grade = "a clear gain" if change > _SLIP else "as little was to be gained"
    rounds = f"{fields.rounds} round{'s' * (fields.rounds != 1)}"
    log.info("Fit (%s): %s lowered the held-out loss by %.2f nats an image, %s.", phase, rounds, change, grade)
    return fields
