"""Starting the fields again from rigid bodies, where those explain the motion.

Springs spread a hinge's strain over the folds beside it, and the prior that allows for this also lets in noise. Rounds
of the fit do not leave that state. From rigid bodies and a stiff prior, they restore the detail that the images show.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spectralchain.chain.rigidity import SMALLEST_BODY, bending, poses_of, rigid_labels
from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.fields import parted_network
from spectralchain.fit.motions import internal
from spectralchain.method.makeup import with_riding_fillers
from spectralchain.method.state import State
from spectralchain.particles.support import supported_motions

_SLIGHT = 0.1  # Å, root mean square: along so short a way, a field that turns a body does not stretch it
_MOST_BENDING = 0.05  # of the motions' variance. Hinged bodies leave about 0.01, and a molecule that bends over 0.1.
_MOST_DETAIL = 0.25  # Å at the typical bead. Noise and the beads' faults give 0.1 to 0.2, so more is the folds' own.
_STIFFER = 20.0  # times, of which the two rounds that follow can undo nine
_PARTICLES = 2000  # whose bodies' poses are expanded in the eigenvectors


def _bodies_in(state: State) -> np.ndarray | None:
    """(m,) each residue's body, or none if rigid bodies do not explain the supported motions."""
    network, residues = state.task.network, state.sample.residues
    motions = supported_motions(state.task, state.fields)
    if not len(motions.fields) or residues < 2 * SMALLEST_BODY:
        return None
    mean = (network.positions + state.fields.moves[0])[:residues].astype(float)
    fields = internal(motions.fields[:, :residues], mean).reshape(-1, residues, 3)
    sizes = motions.amplitudes[:, None, None] / motions.amplitudes[0]
    # Halfway to equal sizes, so that a small motion is outlined beside a large one.
    steps = _SLIGHT * np.sqrt(sizes) * fields
    label = rigid_labels(mean + np.concatenate([steps, -steps]), mean, network.segment[:residues], 0.0)
    steps = _SLIGHT * sizes * fields
    return label if bending(mean + steps, mean, label) < _MOST_BENDING * np.sum(steps**2) / len(steps) else None


def carried(start: np.ndarray, goal: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(K, v, 3): the fields of the shapes `start`, each moved as one body to its `goal`, for values (n, K).

    Both are fields (K, v, 3) whose first is the mean shape itself.
    """
    lifted, aims = (np.insert(each, 3, 0, 2) for each in (start, goal))
    lifted[0, :, 3] = aims[0, :, 3] = 1
    products = np.tensordot(aims, lifted, (1, 1)).swapaxes(1, 2)
    rotations, shifts = poses_of(np.tensordot(values[:, :, None] * values[:, None], products, 2))
    poses = np.concatenate([rotations, shifts[..., None]], 2)
    expanded = np.tensordot(np.linalg.pinv(values), values[:, :, None, None] * poses[:, None], 1)
    return np.tensordot(expanded, lifted, ((1, 3), (0, 2))).swapaxes(1, 2)


def restarted_from_bodies(state: State) -> State | None:
    """With the bodies' motion in the docked part of the fields, and little else, or none if the folds bend.

    Linkers that were docked keep their shapes.
    """
    task, fields = state.task, state.fields
    label = task.team.agree(_bodies_in(state))
    if label is None:
        return None
    body, own = label[state.sample.beads.residue], slice(task.network.modelled)
    rest = np.zeros(fields.moves[:, own].shape)
    rest[0] = task.network.reference
    slack = fields.docked[:, own] + rest
    slack[0, : len(fields.warp)] += fields.warp
    values = task.values[sample_rows(task.training, _PARTICLES, np.random.default_rng(task.seed))].astype(float)
    whole, rigid = fields.moves[:, own] + rest, np.empty_like(rest)
    for beads in (body == each for each in np.unique(body)):
        rigid[:, beads] = carried(slack[:, beads], whole[:, beads], values)
    if task.team.agree(np.median(np.sum((whole - rigid) ** 2, (0, 2))) > _MOST_DETAIL**2):
        return None
    moves = fields.moves.copy()
    moves[:, own] = rigid + (whole - rigid) / _STIFFER - rest
    docked = with_riding_fillers(fields.docked[:, own] + rigid - slack, state.sample, state.makeup).astype(np.float32)
    strengths = replace(fields.strengths, values=fields.strengths.values * _STIFFER)
    fields = task.team.agree(replace(fields, moves=moves, docked=docked, strengths=strengths))
    network = parted_network(replace(task, network=task.network.of_model()), fields.docked[:, own], body)
    return replace(state, fields=fields, task=replace(task, network=network)).made_of(state.makeup)
