"""How many particles have each of some known conformations.

That is the likeliest mixture of the reference and these. A particle whose domain is in neither's place would go to
either at random, so each conformation has a rival: itself without the residues that it alone puts where they are.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial import cKDTree

from spectralchain.chain.superposition import best_pose, core_pose, distance_after, posed
from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.task import Task, calibrated, shapes_of
from spectralchain.imaging.scene import Likelihood
from spectralchain.particles.posteriors import relative
from spectralchain.parts.occupancy import at_any_contrast
from spectralchain.runtime.progress import announce
from spectralchain.sites.shares import shares_with_errors

_IMAGES = 10_000  # a share's error is then about 0.005
_ELSEWHERE = 5.0  # Å, beyond which a residue shares no density with its other place
_SLIGHT = 0.15  # of the furthest moves between two models, as for a site
_FEWEST_RESIDUES = 10  # that an image could miss
_COMPARED = 300_000  # residues of fitted shapes, among which the nearest is looked for


@dataclass(frozen=True)
class KnownShares:
    """For the reference and then k known conformations."""

    shares: np.ndarray  # (1 + k,), which leave the share of the particles that are like none
    errors: np.ndarray  # (1 + k,)


def nearest_shape(trace: np.ndarray, shapes: np.ndarray) -> tuple[int, float]:
    """Which of the shapes (c, m, 3) is nearest to a trace with NaN for gaps, and by how many Å, root mean square."""
    held = np.isfinite(trace[:, 0])
    own, shapes = trace[held], shapes[:, held]
    distances = np.sqrt(np.mean(distance_after(best_pose(own, shapes), own, shapes) ** 2, 1))
    return int(distances.argmin()), float(distances.min())


def _templates(task: Task, moves: np.ndarray, known: np.ndarray, residues: int, values: np.ndarray) -> np.ndarray:
    """(1 + k, p, 3) the reference and each known model, laid on the nearest of some fitted shapes (c, K).

    A model also differs from its particles in many slight ways, and faint images would hold all of those against it.
    So where it differs from that shape by little, beside what sets it apart from the other models, the shape counts.
    """
    start, count = task.network.positions, known.shape[1]
    traces = start[:residues] + np.tensordot(values, moves[:, :residues], 1)
    models, templates = start[:count] + np.insert(known, 0, 0, 0), []
    for number, model in enumerate(models):
        shape = start + np.tensordot(values[nearest_shape(model[:residues], traces)[0]], moves, 1)
        rest = posed(core_pose(model[:residues], shape[:residues]), model) - shape[:count]
        apart = np.linalg.norm(np.delete(models, number, 0) - model, axis=2)[:, :residues]
        slight = np.clip(_SLIGHT * np.sort(apart)[:, -_FEWEST_RESIDUES:].mean(1).min(), 1e-3, _ELSEWHERE)
        rest *= (np.linalg.norm(rest, axis=1, keepdims=True) / slight - 1).clip(0, 1)
        templates.append(shape + np.vstack([rest, rest[cKDTree(shape[:count]).query(shape[count:])[1]]]))
    return np.array(templates)


def _rivals(models: np.ndarray, residues: int) -> list[tuple[int, np.ndarray]]:
    """For the known ones among the models (1 + k, p, 3) that have one: their number, and the beads (p,) that stay."""
    rivals = []
    for number in range(1, len(models)):
        apart = np.linalg.norm(np.delete(models, number, 0) - models[number], axis=2) > _ELSEWHERE
        is_own = apart[apart.sum(1).argmin()]
        if is_own[:residues].sum() >= _FEWEST_RESIDUES:
            rivals.append((number, ~is_own))
    return rivals


def known_shares(task: Task, moves: np.ndarray, known: np.ndarray, residues: int, ids: np.ndarray) -> KnownShares:
    """For a fit's moves (K, p, 3), and the known moves (k, v, 3) of the model's beads. An image's rows share an id."""
    announce("Weighing the known models")
    scene, rng = task.scene, np.random.default_rng(task.seed)
    rows = sample_rows(np.flatnonzero(np.isfinite(task.values[:, 0]) & (scene.views.weight > 0)), _IMAGES, rng)
    some = task.values[sample_rows(rows, max(200, _COMPARED // residues), rng)]
    models, whole = _templates(task, moves, known, residues, some), np.ones(moves.shape[1], bool)
    tried = [*((number, whole) for number in range(len(models))), *_rivals(models, residues)]
    plain = replace(scene, views=replace(scene.views, contrast=np.sign(scene.views.contrast)))
    likelihood = Likelihood(plain, calibrated(task, shapes_of(task, moves)))
    scenes = [replace(plain, bead_weights=scene.bead_weights * torch.from_numpy(kept)) for _, kept in tried]
    points = [scene.at_rest(each) for each in models]

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        (observed, transfer), sums = likelihood.whitened(batch), []
        for (number, _), own in zip(tried, scenes):
            image = torch.view_as_real(own.project(points[number](batch), batch, likelihood.band).mul_(transfer))
            sums.append(torch.stack([(image * torch.view_as_real(observed)).sum((1, 2)), image.square().sum((1, 2))]))
        return list(2 * torch.stack(sums, 2))

    score, information = scene.images.for_each(work, rows, likelihood.floats_each)
    likelihoods = relative(torch.from_numpy(at_any_contrast(score.astype(float), information.astype(float)))).numpy()
    shares, errors = shares_with_errors(likelihoods, scene.views.weight[rows].astype(float), ids[rows])
    return task.team.agree(KnownShares(shares[: len(models)], errors[: len(models)]))
