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


def _as_the_images_lie(points: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Beads (p, 3) on the core of the nearest fitted shape (c, m, 3), for which the poses hold."""
    trace = points[: shapes.shape[1]]
    return posed(core_pose(trace, shapes[nearest_shape(trace, shapes)[0]]), points)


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
    scene, count, rng = task.scene, known.shape[1], np.random.default_rng(task.seed)
    rows = sample_rows(np.flatnonzero(np.isfinite(task.values[:, 0]) & (scene.views.weight > 0)), _IMAGES, rng)
    start = task.network.positions
    some = task.values[sample_rows(rows, max(50, _COMPARED // residues), rng)]
    shapes = start[:residues] + np.tensordot(some, moves[:, :residues], 1)
    models = np.array([_as_the_images_lie(start[:count] + each, shapes) for each in [0 * known[0], *known]])
    mean = start + moves[0]
    carrier = cKDTree(mean[:count]).query(mean[count:])[1]
    models = np.hstack([models, mean[count:] + (models - mean[:count])[:, carrier]])
    whole = np.ones(len(start), bool)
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
