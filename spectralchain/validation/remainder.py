"""How much the particles still differ from their fitted shapes, in ways too slight to follow one by one.

A molecule also trembles, and no fit gives that to each particle. But an image pulls the beads towards its own truth, and
the pulls of its two sets of wedges share nothing else. Their agreement, over the soft modes, is compared with that in
images simulated from shapes with a known tremble.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy import sparse

from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.evidence import wedge_of
from spectralchain.fit.fields import Fields
from spectralchain.fit.motions import Motions
from spectralchain.fit.task import Task, assess, shapes_of
from spectralchain.imaging.projection import project_back
from spectralchain.imaging.scene import Likelihood
from spectralchain.particles.modes import soft_modes

_MODES, _FLOPPIEST = 60, 10  # the softest count alike, or a loose end would stand for the whole
_IMAGES, _SIMULATED = 10_000, 400
_NUDGE = 0.05  # Å, root mean square, of the simulated tremble


def _trembles(task: Task, fields: Fields, motions: Motions) -> np.ndarray:
    """(q, 3p) soft modes as far as a thermal motion excites each, less the motions that the fit follows."""
    modes, stiffness = soft_modes(task, fields, _MODES)
    values, axes = np.linalg.eigh(stiffness)
    trembles = (axes / np.sqrt(values.clip(values[: _FLOPPIEST + 1][-1]))).T @ modes.reshape(len(modes), -1)
    followed = np.linalg.qr(motions.fields.reshape(-1, trembles.shape[1]).T)[0]
    trembles -= trembles @ followed @ followed.T
    return trembles * (_NUDGE / np.sqrt(3 * np.mean(np.sum(trembles**2, 0))))


def remaining_variance(task: Task, fields: Fields, motions: Motions, to_trace: sparse.csr_matrix) -> np.ndarray:
    """(m,) Å². `to_trace` (m, p) takes the moves of the model's beads to the residues'."""
    scene, shapes, rng = task.scene, shapes_of(task, fields.moves), np.random.default_rng(task.seed)
    likelihood = Likelihood(scene, assess(task, shapes).calibration)
    trembles, band = task.team.agree(_trembles(task, fields, motions)), likelihood.band
    on_device, second = scene.on_device(trembles), wedge_of(band.indices)
    wedges, rows = scene.on_device(np.stack([~second, second])), sample_rows(task.training, _IMAGES, rng)
    amounts = rng.normal(size=(_SIMULATED, len(trembles)))

    def agreement(batch: np.ndarray, simulated: bool) -> list[torch.Tensor]:
        points, (observed, transfer) = shapes(batch), likelihood.whitened(batch)
        model, cameras = scene.project(points, batch, band) * transfer, scene.on_device(scene.views.cameras[batch])
        if simulated:
            tremble = scene.on_device(amounts[np.searchsorted(rows, batch) % _SIMULATED]) @ on_device
            observed = scene.project(points + tremble.view_as(points), batch, band) * transfer
        pulls = ((model - observed) * transfer * each for each in wedges)
        first, other = (
            project_back(points, scene.weights_in(batch), cameras, band, each).flatten(1) @ on_device.T
            for each in pulls
        )
        return [(first * other).sum(1) * scene.on_device(scene.views.weight[batch])]

    (seen,) = scene.images.for_each(lambda batch: agreement(batch, False), rows, likelihood.floats_each)
    (expected,) = scene.images.for_each(lambda batch: agreement(batch, True), rows[:_SIMULATED], likelihood.floats_each)
    scale = max(seen.mean(), 0) / max(expected.mean(), 1e-30)
    of_beads = trembles.reshape(len(trembles), -1, 3)[:, : to_trace.shape[1]].swapaxes(0, 1)
    return scale * np.sum((to_trace @ of_beads.reshape(len(of_beads), -1)) ** 2, 1)
