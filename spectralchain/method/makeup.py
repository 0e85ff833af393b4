"""What the particles are made of: the model less its vacant residues, plus fillers, with parts that come and go."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial import cKDTree

from spectralchain.bodies.search import MOST_IMAGES
from spectralchain.chain.beads import Beads, Fillers
from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.curvature import bead_curvature
from spectralchain.fit.springs import Network, with_fillers
from spectralchain.fit.task import Task, calibrated, shapes_of
from spectralchain.fit.weights import fit_filler_weights, fit_levels
from spectralchain.imaging.residual_maps import residual_of
from spectralchain.imaging.scene import Likelihood, Presence
from spectralchain.parts.density import LEAST_VARIANCE, RESOLUTION, Search, members_of
from spectralchain.parts.occupancy import Occupancy, estimate_occupancy, no_occupancy
from spectralchain.parts.search import find_parts, is_joining, outlined, renumbered
from spectralchain.placement.density import Survey, survey
from spectralchain.validation.composition import judge_parts
from spectralchain.validation.motion import SIGNIFICANT, gain_over
from spectralchain.validation.split import Split

_FEWEST_IMAGES = 6000  # for a map, or for each half of the search for parts
_PRECISION = 0.25  # Å, to which a map should place a residue by its own density: its noise is then a twentieth of that


@dataclass(frozen=True)
class Makeup:
    """For m residues with p beads, f fillers and j parts."""

    fillers: Fillers
    mean: np.ndarray  # (p, 3) Å: the moves of the model's beads, around which the fillers were laid
    vacant: np.ndarray  # (m,) bool: residues with no density
    part: np.ndarray  # (p + f,) from 1; 0 for beads that every particle holds
    occupancy: Occupancy
    significance: np.ndarray  # (j,) of each part's coming and going, in standard errors
    levels: np.ndarray  # (p,) how strongly the images show each of the model's beads, beside 1 for its atoms' weight

    def with_filler_weights(self, weights: np.ndarray) -> Makeup:
        return replace(self, fillers=replace(self.fillers, weights=weights))


@dataclass(frozen=True)
class Sample:
    """The model's beads and the images, which every step here needs."""

    beads: Beads
    network: Network  # of the model as it was given
    cuts: np.ndarray  # (d, m) bool: the pieces of it that could move on their own
    split: Split
    known: np.ndarray  # (k, p, 3) the moves of the beads to each known conformation

    @property
    def residues(self) -> int:
        return int(self.beads.residue.max()) + 1

    @property
    def sides(self) -> np.ndarray:
        """(n,) a division of the images that also divides each half-set, to show a map's noise."""
        return np.random.default_rng(0).integers(2, size=len(self.split.half))[self.split.image_ids]


def plain_makeup(sample: Sample) -> Makeup:
    none, occupancy = np.zeros(0), no_occupancy(len(sample.split.half))
    fillers, beads = Fillers(np.zeros((0, 3)), none, none.astype(int)), sample.beads
    vacant, part = np.zeros(sample.residues, bool), np.zeros(len(beads.weights), int)
    return Makeup(fillers, np.zeros_like(beads.positions), vacant, part, occupancy, none, np.ones(len(part)))


def furnished(task: Task, sample: Sample, makeup: Makeup) -> Task:
    """The task with this makeup in place of the one that it had."""
    beads, draws = sample.beads, makeup.occupancy.draws
    weights = np.append(beads.weights * makeup.levels * ~makeup.vacant[beads.residue], makeup.fillers.weights)
    presence = Presence(makeup.part, np.insert(draws, 0, 1, 1)) if makeup.part.any() else None
    scene = replace(task.scene, bead_weights=torch.from_numpy(weights).float(), presence=presence)
    network = with_fillers(task.network.of_model(), makeup.mean, makeup.fillers, beads.protein_density)
    return replace(task, scene=scene, network=network)


def images_for_a_map(likelihood: Likelihood, sample: Sample) -> int:
    """As many as place a residue within `_PRECISION` Å by its own density."""
    weight = sample.beads.weights.sum() / sample.residues
    needed = 1 / (_PRECISION**2 * weight**2 * bead_curvature(likelihood)[0] + 1e-30)

    return int(np.clip(needed, likelihood.scene.images.few(_FEWEST_IMAGES), MOST_IMAGES))


def look(task: Task, moves: np.ndarray, sample: Sample, has_settled: bool = False) -> Survey:
    """Compare the model, as it moves, with the density."""
    shapes, scene, count = shapes_of(task, moves), task.scene, task.network.modelled
    calibration = replace(calibrated(task, shapes), shells=scene.images.band.shells)
    rows = sample_rows(
        task.training, images_for_a_map(Likelihood(scene, calibration), sample), np.random.default_rng(task.seed)
    )
    residual, mean = (
        residual_of(Likelihood(scene, calibration), shapes, rows, sample.sides),
        task.network.positions + moves[0],
    )

    def work() -> Survey:
        grid = residual.grid
        drawn = grid.of_beads(mean, scene.bead_weights.numpy() * scene.shares) * grid.by_shell(calibration.scale)
        beads = replace(sample.beads, positions=mean[:count], weights=sample.beads.weights * scene.shares[:count])
        return survey(residual, drawn, beads, task.network.segment[: sample.residues], has_settled)

    return task.team.by_leader(work)


def as_surveyed(task: Task, moves: np.ndarray, makeup: Makeup, found: Survey) -> tuple[Makeup, np.ndarray]:
    """The makeup with a survey's fillers and vacancies, and its moves. A filler takes after the nearest old bead."""
    count, fillers = task.network.modelled, found.fillers()
    dense = np.flatnonzero(task.scene.bead_weights.numpy() > 0)
    nearest = dense[cKDTree((task.network.positions + moves[0])[dense]).query(fillers.positions)[1]]
    carried = moves[:, nearest] * (np.arange(len(moves)) > 0)[:, None, None]
    fillers = replace(fillers, weights=fillers.weights / task.scene.shares[nearest].clip(0.05))
    part = np.append(makeup.part[:count], makeup.part[nearest])
    vacant = found.vacant & (part[: len(found.vacant)] == 0)
    surveyed = replace(makeup, fillers=fillers, mean=moves[0, :count], vacant=vacant, part=part)
    return surveyed, np.concatenate([moves[:, :count], carried], 1)


def with_riding_fillers(moves: np.ndarray, sample: Sample, makeup: Makeup) -> np.ndarray:
    """(K, p + f, 3): the moves of the model's beads, and fillers that move as the nearest of those does."""
    own = moves[:, : len(sample.beads.weights)]
    nearest = cKDTree(sample.beads.positions + own[0]).query(makeup.fillers.positions)[1]
    return np.concatenate([own, own[:, nearest] * (np.arange(len(own)) > 0)[:, None, None]], 1)


def _likelihood(task: Task, moves: np.ndarray) -> Likelihood:
    return Likelihood(task.scene, calibrated(task, shapes_of(task, moves))).coarsened(RESOLUTION)


def _joined_where_alike(makeup: Makeup, draws: np.ndarray) -> Makeup:
    """With each part given to the first, or to the rest, that nearly the same particles hold by these draws (n, j).

    Errors of pose can make a piece seem to vary on its own. But a part passes its tests only from twice this share on.
    """
    held = np.insert(draws, 0, 1, 1)
    first = np.arange(held.shape[1])
    for number, own in enumerate(held.T):
        first[number] = first[np.argmax(np.mean(held != own[:, None], 0) < LEAST_VARIANCE / 2)]
    kept, label = np.unique(first, return_inverse=True)
    return replace(makeup, part=label[makeup.part], significance=makeup.significance[kept[1:] - 1])


def weigh_parts(task: Task, moves: np.ndarray, makeup: Makeup, predictors: np.ndarray) -> Makeup:
    """With each particle's occupancy estimated anew. Predictors (n, K) are NaN for particles that are left out."""
    if not makeup.part.any():
        return replace(makeup, occupancy=no_occupancy(len(predictors)))
    occupancy = estimate_occupancy(_likelihood(task, moves), shapes_of(task, moves), makeup.part, predictors, task.seed)
    joined = task.team.agree(_joined_where_alike(makeup, occupancy.draws[np.isfinite(predictors[:, 0])]))
    if joined.part.max() < makeup.part.max():
        return weigh_parts(task, moves, joined, predictors)
    level = np.append(1, occupancy.level.clip(0.5, 20))[makeup.part[task.network.modelled :]]
    weighed = replace(makeup.with_filler_weights(makeup.fillers.weights * level), occupancy=occupancy)
    return task.team.agree(weighed)


def weigh_fillers(task: Task, moves: np.ndarray, makeup: Makeup) -> Makeup:
    return makeup.with_filler_weights(fit_filler_weights(task, moves)) if len(makeup.fillers.weights) else makeup


def weigh_beads(task: Task, moves: np.ndarray, sample: Sample, makeup: Makeup) -> Makeup:
    """With the beads' levels fitted, if the held-out images bear that out."""
    nominal = sample.beads.weights * ~makeup.vacant[sample.beads.residue]
    weighed = replace(makeup, levels=fit_levels(task, moves, nominal))
    gain = gain_over((furnished(task, sample, weighed), moves), (task, moves), sample.split.image_ids)
    return task.team.agree(weighed if gain > SIGNIFICANT else makeup)


def _parts_in(search: Search, known: np.ndarray, seen: np.ndarray, unseen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each bead's part (p,), and the parts' significance (j,). Those that pass are outlined in all the images."""
    label = find_parts(search, known, seen)
    if not label.any():
        return label, np.zeros(0)
    significance = np.append(0, judge_parts(search, label, unseen))[label]
    passed = renumbered(label * (significance > 0))
    part = outlined(search, passed, np.union1d(seen, unseen), np.inf)
    part = part if is_joining(part, passed) else passed
    return part, np.array([np.median(significance[own & (passed > 0)]) for own in members_of(part)])


def with_parts(task: Task, moves: np.ndarray, sample: Sample, makeup: Makeup) -> Makeup:
    """Search one half-set for parts and test them on the other. A rare part looks vacant, so all residues count."""
    plain, count = plain_makeup(sample), task.network.modelled
    mean_weights = makeup.fillers.weights * task.scene.shares[count:]
    bare = replace(plain, fillers=makeup.fillers, mean=makeup.mean, part=0 * makeup.part).with_filler_weights(
        mean_weights
    )
    task, rng = furnished(task, sample, bare), np.random.default_rng(task.seed)
    residue = np.append(sample.beads.residue, np.full(len(mean_weights), -1))
    beads = Beads(task.network.positions + moves[0], task.scene.bead_weights.numpy(), residue, sample.beads.electrons)
    shapes, rows = shapes_of(task, moves), np.union1d(task.training, task.held_out)
    likelihood = Likelihood(task.scene, calibrated(task, shapes))
    count = max(task.scene.images.few(_FEWEST_IMAGES), images_for_a_map(likelihood, sample) // 2)
    seen, unseen = (sample_rows(sample.split.within(rows, side), count, rng) for side in (0, 1))
    coarse, ids = likelihood.coarsened(RESOLUTION), sample.split.image_ids
    search = Search(coarse, shapes, beads, task.network.segment, sample.sides, ids, unseen)
    part, significance = _parts_in(search, makeup.part, seen, unseen)
    found = replace(bare, part=part, significance=significance, vacant=makeup.vacant & (part[: sample.residues] == 0))
    unweighed = furnished(task, sample, replace(found, part=bare.part))
    return weigh_parts(unweighed, moves, found, task.values[:, :1])
