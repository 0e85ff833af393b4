"""How far each residue's position is likely to be from the truth.

The fields' errors are simulated. Each replicate is one Newton step of a refit to perturbed data: the images' own
residuals with random signs stand for their noise, and a draw from the prior for a truth with detail that the fit cannot
see. That second part is the error that two half-sets share. The doubt about each particle's place is added to this.
"""

from __future__ import annotations

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse
from scipy.spatial import cKDTree

from spectralchain.chain.beads import Beads
from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.curvature import bead_curvature
from spectralchain.fit.fields import Fields, curvature_at, landmark_points, prior_at, spring_landmarks
from spectralchain.fit.motions import Motions
from spectralchain.fit.rounds import MANY
from spectralchain.fit.springs import Prior
from spectralchain.fit.task import Task, calibrated, shapes_of, whole_fields
from spectralchain.fit.warp import WarpPrior
from spectralchain.imaging.field_loss import FieldLoss
from spectralchain.imaging.scene import Likelihood
from spectralchain.validation.motion import Validation

_FIELDS_DRAWN, _FEWEST_REPLICATES = 48, 6  # which leave each residue's figure about 15% of noise
_IMAGES = 3000  # the noise of more is the same, but larger by the root of their number
_MOST_DOUBT = 0.75  # of a motion's variance, so that the errors are at most doubled
_UNRESOLVED, _FADING = 3, 0.7  # residues either side, and a factor for each: half is left at a fit's resolution
_LEAST_AGREEMENT = 1 / 3  # at which the error is as large as the motion
_BEYOND_A_LOOP = 1 / 3  # of a loop's neighbours, that stay behind; the others go with it
_TYPICAL = 5.0  # times the median strain energy, which the scatter between residues reaches
_SHOWN = 1 / 3  # of the resolution: a larger miss leaves a hole and a peak, which the fit would have followed
_NEIGHBOURS = 12  # residues: a residue's first shell
# Times its typical square, that a pull reaches in one residue of a hundred where beads only imitate atoms badly, and
# in one of a thousand where there is only noise.
_IMITATED, _BY_CHANCE = 3.0, 4.0
_PULLED = 0.5  # of a miss, that its pull shows: a pull levels off, and neighbours that go along hide one another
_SOLVER_STEPS = 15  # the fit's four would leave out the details that the images hardly see


def _noise_forces(
    task: Task, fields: Fields, likelihood: Likelihood, image_ids: np.ndarray, signs: np.ndarray
) -> torch.Tensor:
    """(3p, replicates * K) along the strengths' axes, given a sign (images, replicates) for each image."""
    scene, shapes = task.scene, shapes_of(task, fields.moves)
    rows = task.training[
        np.isin(
            image_ids[task.training],
            sample_rows(np.unique(image_ids[task.training]), _IMAGES, np.random.default_rng(task.seed)),
        )
    ]

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        owners = scene.images.owners(batch)
        factors = scene.on_device(
            signs[image_ids[owners], :, None] * (task.values[owners] @ fields.strengths.axes)[:, None]
        ).flatten(1)
        return [likelihood.loss_and_forces(shapes(owners), batch)[1].flatten(1).T @ factors]

    return scene.images.add_up(work, rows, likelihood.floats_each)[0] * (len(task.training) / len(rows)) ** 0.5


def _prior_forces(prior: Prior, points: np.ndarray, replicates: int, rng: np.random.Generator) -> torch.Tensor:
    """(3p, replicates * K), whose covariance is the prior's stiffness about points (p, 3)."""
    pairs, strengths = prior.network.pairs, np.tile(prior.strengths.values, replicates)
    along = points[pairs[:, 0]] - points[pairs[:, 1]]
    along *= (np.sqrt(prior.stiffness) / np.linalg.norm(along, axis=1).clip(1e-3))[:, None]
    entries = (3 * pairs[..., None] + np.arange(3)).ravel(), np.repeat(np.arange(len(pairs)), 6)
    root = sparse.csr_matrix((np.stack([along, -along], 1).ravel(), entries), (points.size, len(pairs)), np.float32)
    tensions = rng.standard_normal((len(pairs), len(strengths)), np.float32)
    tensions[prior.network.ties, :: len(prior.strengths.values)] = 0
    pulls = np.sqrt(np.repeat(prior.tether, 3))[:, None] * rng.standard_normal(
        (points.size, len(strengths)), np.float32
    )
    return torch.from_numpy((root @ tensions + pulls) * np.sqrt(strengths)).float()


def field_variance(task: Task, fields: Fields, to_trace: sparse.csr_matrix, image_ids: np.ndarray) -> np.ndarray:
    """(m,) Å², in the average particle. `to_trace` (m, p) takes the moves of the model's beads to the residues'."""
    rng, count = np.random.default_rng(task.seed), len(fields.moves)
    replicates, landmarks = max(_FEWEST_REPLICATES, _FIELDS_DRAWN // count), spring_landmarks(task)
    likelihood = Likelihood(task.scene, calibrated(task, shapes_of(task, fields.moves)))
    prior = prior_at(task, landmarks, fields)[0]
    curvature, points = curvature_at(task, fields, prior, likelihood, task.training)
    signs = rng.choice([-1.0, 1.0], (image_ids.max() + 1, replicates)).astype(np.float32)
    forces = _noise_forces(task, fields, likelihood, image_ids, signs) + _prior_forces(prior, points, replicates, rng)
    errors = curvature.solve(forces.numpy(), fields.strengths.values, _SOLVER_STEPS)
    of_beads = errors.reshape(len(points), -1)[: to_trace.shape[1]]
    variance = np.sum((to_trace @ of_beads) ** 2, 1) / replicates
    if len(fields.warp):
        variance += np.sum((to_trace @ WarpPrior.of(task.network.reference, curvature.images).errors) ** 2, 1)
    return task.team.agree(variance)


def split_variance(validation: Validation, moves: np.ndarray, to_trace: sparse.csr_matrix) -> np.ndarray:
    """(m,) Å²: the error of the motion that the half-sets' disagreement shows.

    Few images leave the prior's own strength in doubt, which the replicates know nothing of.
    """
    weights = validation.gains[1:].clip(0) * np.isfinite(validation.agreement[1:])
    if len(moves) < 2 or not weights.any():
        return np.zeros(to_trace.shape[0])
    agreement = max(float(weights @ np.nan_to_num(validation.agreement[1:]) / weights.sum()), _LEAST_AGREEMENT)
    motion = np.sum([(to_trace @ field[: to_trace.shape[1]]) ** 2 for field in moves[1:]], (0, 2))
    return motion * (1 - agreement) / (2 * agreement)  # all the images have half the noise of a half-set


def _levelled_off(variance: np.ndarray, task: Task) -> np.ndarray:
    return variance / (1 + variance / (_SHOWN * task.scene.images.band.resolution) ** 2)


def _refolding(points: np.ndarray, slack: np.ndarray, near: np.ndarray, shares: np.ndarray, some: float) -> np.ndarray:
    """(m,) Å² by which residues (m, 3, s) have left `some` share of their neighbours (m, k) in the `slack` shapes.

    The typical strain is taken off, as the prior's draws stand for that.
    """
    now, then = (np.stack([np.linalg.norm(own - own[each], axis=1) for each in near.T], 1) for own in (points, slack))
    variance = 3 * np.quantile((now - then) ** 2 @ shares, 1 - some, 1)  # a length shows one of three directions
    return (variance - _TYPICAL * np.median(variance)).clip(0)


def refolding_variance(task: Task, fields: Fields, residues: int) -> np.ndarray:
    """(m,) Å². Where the fit has pulled a residue out of its fold, the prior has held back more of the way.

    As in a Wiener filter, that is the more the fewer of the residues' coordinates the images determine. A residue
    that a docked domain takes from most of its neighbours may just be on the wrong side of the outline.
    """
    landmarks, reference = spring_landmarks(task), task.network.reference[:residues]
    points, docked = (
        landmark_points(task.network, landmarks, each)[:residues] for each in (fields.moves, fields.docked)
    )
    points[: len(fields.warp)] -= fields.warp[:residues, :, None]
    near = cKDTree(reference).query(reference, list(range(2, min(residues, _NEIGHBOURS + 1) + 1)))[1]
    # What only takes a domain back to its own fold, from between two docked poses, is none.
    slack = (docked, reference[..., None])
    pulled = np.minimum(*(_refolding(points, each, near, landmarks.weights, _BEYOND_A_LOOP) for each in slack))
    taken = _refolding(points, reference[..., None], near, landmarks.weights, 1 / 2)
    variance = np.maximum(pulled * 3 * residues / max(fields.measured_in_folds, 1), taken * fields.docked.any())
    return _levelled_off(variance, task)


def held_back_variance(task: Task, moves: np.ndarray, residue: np.ndarray) -> np.ndarray:
    """(m,) Å²: how far the images still pull three residues in a row, whose beads have these `residue` numbers.

    The prior has one stiffness for all. So in a rigid fold it keeps a lone turn from going where the images put it.
    """
    scene, rows = task.scene, sample_rows(task.training, MANY, np.random.default_rng(task.seed))
    likelihood = Likelihood(scene, calibrated(task, shapes_of(task, moves)))
    pulls = FieldLoss(likelihood, task.values, rows)(whole_fields(task, moves))[1][0].double().numpy()
    of_a_bead = bead_curvature(likelihood)[0] * float(scene.views.weight[rows].sum())
    curvatures = of_a_bead * scene.shares * scene.bead_weights.double().numpy() ** 2

    def summed(values: np.ndarray) -> np.ndarray:
        return sliding_window_view(np.pad(np.bincount(residue, values[: len(residue)]), 1), 3).sum(1)

    stiffness = summed(curvatures**2)
    square, noise = (summed(each) / stiffness.clip(1e-30) for each in ((pulls**2).sum(1), 3 * curvatures))
    imitated = max(float(np.median((square - noise)[stiffness > 0])), 0.0)
    stands_out = square > _IMITATED * imitated + _BY_CHANCE * noise
    return with_neighbours(_levelled_off(stands_out * (square - imitated - noise) / _PULLED**2, task))


def blur_variance(task: Task, moves: np.ndarray, beads: Beads, levels: np.ndarray) -> np.ndarray:
    """(m,) Å²: the spread that would make a residue as faint as its beads' `levels` (p,) are, beyond their scatter."""
    faintness = -np.log(np.bincount(beads.residue, levels * beads.weights) / np.bincount(beads.residue, beads.weights))
    faintness -= np.median(faintness)
    excess = faintness - 3 * np.median(np.abs(faintness))  # two standard deviations
    likelihood = Likelihood(task.scene, calibrated(task, shapes_of(task, moves)))
    band, strength = likelihood.band, likelihood.calibration.strength[likelihood.band.shell] + 1e-30
    square = np.average(band.squares, weights=strength)
    return 3 * excess.clip(0) / (2 * np.pi**2 * square)  # the Debye-Waller factor, for three directions


def with_neighbours(variance: np.ndarray) -> np.ndarray:
    """(m,) a local fault's variance (m,), extended to the residues that the images hardly tell from its own."""
    fading = _FADING ** np.abs(np.arange(-_UNRESOLVED, _UNRESOLVED + 1))
    return (sliding_window_view(np.pad(variance, _UNRESOLVED), len(fading)) * fading).max(1)


def undiluted(errors: np.ndarray, motions: Motions) -> np.ndarray:
    """Likely errors (n, K) of places that were drawn from the images, as large as they are along the true motions.

    A fit at doubtful places understates each motion by their correlation with the truth, and the errors with it.
    """
    axes = motions.loadings / motions.amplitudes
    along = errors @ axes
    correlation = np.sqrt(1 - np.mean(along**2, 0).clip(max=_MOST_DOUBT))
    return errors + along * (1 / correlation - 1) @ axes.T


def place_variance(errors: np.ndarray, moves: np.ndarray, to_trace: sparse.csr_matrix) -> np.ndarray:
    """(m,) Å², from likely errors (n, K) of some particles' eigenvector values, under moves (K, p, 3)."""
    traces = np.array([to_trace @ field[: to_trace.shape[1]] for field in moves])
    return np.einsum("kl,kmi,lmi->m", errors.T.astype(float) @ errors / len(errors), traces, traces)
