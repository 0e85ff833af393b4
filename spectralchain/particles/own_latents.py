"""Latents from the images themselves, for when no upstream program has given any.

Some volumes are chosen along which the molecule might vary: those of its soft modes, and eigenvolumes of what they
leave unexplained. The covariance of their amounts is estimated from a sample of the images, and each particle gets
regularised coordinates along the principal components that stand above chance.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from spectralchain.chain.beads import Beads
from spectralchain.embedding.landmarks import spread_out
from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.fields import docked_fields
from spectralchain.fit.task import Task, calibrated, mean_only, shapes_of
from spectralchain.imaging.band import Band
from spectralchain.imaging.probe import Probe, within_tables
from spectralchain.imaging.residual_maps import residual_of
from spectralchain.imaging.scene import Likelihood, Shapes
from spectralchain.imaging.scores import (
    OWN,
    Scores,
    chance_among,
    changed,
    drawn,
    joined,
    regression,
    weighted_covariance,
)
from spectralchain.imaging.slices import density_of, slope_of
from spectralchain.particles.eigenvolumes import eigenvolumes
from spectralchain.particles.modes import elastic_model, soft_modes
from spectralchain.runtime.parallel import Team
from spectralchain.runtime.progress import progress

_SAMPLE, _BLOCK = 10_000, 2000
_MOST_COMPONENTS = 16  # as many dimensions as the graph takes
_MOST_KNOWN = 6  # volumes; the modes follow what lies between them
_REST = 0.5  # the spread of what the domains leave, beside 1 for the largest of their motions
_OCCUPIED = 0.1  # of protein's density: what a domain leaves on average along a long path
_SMOOTHING = 6.0  # Å, which takes the noise of that average below it


@dataclass(frozen=True)
class _Average:
    """The average particle: a shape, and the density that the images hold beyond it."""

    likelihood: Likelihood
    points: np.ndarray  # (p, 3) the commonest shape
    shapes: Shapes
    surplus: np.ndarray
    occupied: np.ndarray  # (v, 3) places with density
    nuisances: list[np.ndarray]  # densities whose amounts say nothing of the shape

    @property
    def team(self) -> Team:
        return self.likelihood.scene.images.team

    def probe(self, volumes: list[np.ndarray]) -> Probe:
        return Probe.of(self.likelihood, self.points, [*self.nuisances, *volumes], self.surplus, self.shapes)

    def weigh(self, probe: Probe, rows: np.ndarray) -> Scores:
        blocks, count = np.array_split(rows, -(-len(rows) // _BLOCK)), OWN + len(self.nuisances)
        return joined(
            [
                changed(probe.weigh(block), lambda some: some.without_nuisance(count).single(), self.team)
                for block in blocks
            ]
        )


@dataclass(frozen=True)
class _Components:
    """Volumes of which an average image measures the amounts with unit noise."""

    volumes: list[np.ndarray]
    means: np.ndarray
    variances: np.ndarray
    is_real: np.ndarray  # whether each stands above chance, which only the first may not
    scores: Scores  # of the rows that they were found in, about the means


def commonest(values: np.ndarray) -> np.ndarray:
    """(K,) the one of the values (n, K) that lies nearest to all."""
    some = values[:500]
    return some[np.argmin(cdist(some, some).sum(1))]


def _average(task: Task, moves: np.ndarray, points: np.ndarray, beads: Beads, rows: np.ndarray) -> _Average:
    scene, shapes = task.scene, shapes_of(task, moves)
    likelihood = within_tables(Likelihood(scene, calibrated(task, shapes)))
    residual, band = residual_of(likelihood, shapes, rows, np.arange(len(task.values)) % 2), likelihood.band
    grid, scale = residual.grid, likelihood.calibration.scale
    spectrum = residual.spectrum * grid.by_shell(scale / (scale**2 + 1e-4 * scale.max() ** 2 + 1e-30))
    everywhere = np.ones((grid.size,) * 3, bool)
    surplus = density_of(grid.points_of(everywhere), grid.density(spectrum).ravel() * grid.spacing**3, band)
    level = grid.density(spectrum * grid.gaussian(_SMOOTHING))
    occupied = grid.points_of(grid.inside & (level - np.median(level) > _OCCUPIED * beads.protein_density))
    weights = scene.bead_weights.numpy()
    # Images differ in their blur, and in the parts that they hold.
    blur = ndimage.laplace(density_of(points, weights * scene.shares, band))
    parts = [
        density_of(points, weights * members, band) for members in (scene.presence.members if scene.presence else [])
    ]
    return _Average(likelihood, points, shapes, surplus, np.vstack([points[weights != 0], occupied]), [blur, *parts])


def _modes_at(task: Task, points: np.ndarray) -> np.ndarray:
    """(q, p, 3) the soft modes of the shape (p, 3)."""
    still, mean = mean_only(task), docked_fields((points - task.network.positions)[None])
    return task.team.agree(soft_modes(still, *elastic_model(still, mean))[0])


def _principal(average: _Average, volumes: list[np.ndarray], rows: np.ndarray) -> _Components:
    """In units of the images' noise, so that what the views hardly show cannot drown what they do."""
    scores = average.weigh(average.probe(volumes), rows)
    information = scores.information.sum((0, 1), dtype=float) / len(rows)
    size = np.sqrt(np.diag(information)).clip(1e-30)
    values, axes = np.linalg.eigh(information / np.outer(size, size))
    whitening = (axes / np.sqrt(values.clip(1e-30)))[:, values > min(0.01, values[-1] / 2)] / size[:, None]
    scores = changed(scores, lambda some: some.along(whitening), average.team)
    means = regression(scores, np.ones((len(rows), 1)))[0]
    variances, axes = np.linalg.eigh(weighted_covariance(scores.about(-means.astype(np.float32)), average.team))
    chance = chance_among(variances, len(rows))
    kept = np.argsort(-variances)[: int(np.clip(np.sum(variances > chance), 1, _MOST_COMPONENTS))]
    mixing = (whitening @ axes[:, kept]).T.astype(np.float32)
    axes, found = axes[:, kept], list(np.tensordot(mixing, volumes, 1))
    along = scores.along(axes).about(-means @ axes)
    components = _Components(found, means @ axes, variances[kept].clip(1e-6), variances[kept] > chance, along)
    return average.team.agree(components)


def _towards(known: np.ndarray, points: np.ndarray, weights: np.ndarray, band: Band) -> list[np.ndarray]:
    """The changes of density from beads (p, 3) along a few of the known moves (k, v, 3), which differ most."""
    count, moved = known.shape[1], known[known.any((1, 2))]
    if not len(moved):
        return []
    chosen = spread_out(moved.reshape(len(moved), -1), _MOST_KNOWN, np.random.default_rng(0))[0]
    start = density_of(points[:count], weights[:count], band)
    return [density_of(points[:count] + each, weights[:count], band) - start for each in moved[chosen]]


def estimate_latents(
    task: Task, moves: np.ndarray, beads: Beads, route: str, images: int, known: np.ndarray
) -> np.ndarray:
    """(n, q) latents, for particles whose domains are where the task's values and the moves (K, p, 3) put them.

    `beads` are the model's, and `images` how many are needed to see a small domain vary. Known moves (k, v, 3) of
    those beads are tried beside the soft modes. The latents are draws from the particles' posteriors, as a fit at their
    means would take the noise of faint images for a motion.
    """
    rows = task.placed
    rng = np.random.default_rng(task.seed)
    sample = sample_rows(rows, max(_SAMPLE, images), rng)
    points = task.network.positions + np.tensordot(commonest(task.values[sample]), moves, 1)
    average, modes = task.team.side_by_side(
        partial(_average, task, moves, points, beads, sample),
        lambda: [] if route == "volumes" else _modes_at(task, points),
    )
    volumes = []
    if route != "volumes":
        weights, band = task.scene.bead_weights.numpy() * task.scene.shares, average.likelihood.band
        tried = [slope_of(average.points, weights, mode, band) for mode in modes]
        components = _principal(average, tried + _towards(known, average.points, weights, band), sample)
        volumes = components.volumes
    if route != "modes" and (
        found := eigenvolumes(
            average.probe(volumes), average.occupied, sample_rows(sample, _SAMPLE, rng), 0 if volumes else 4
        )
    ):
        components = _principal(average, volumes + found, sample)
    variances, others = components.variances, np.setdiff1d(rows, sample)
    latents = np.full((len(task.values), len(variances)), np.nan)
    latents[sample] = drawn(components.scores, np.diag(variances), rng)
    if len(others):
        probe = average.probe(components.volumes)
        with progress("Placing particles", len(others), "image") as bar:
            for block in np.array_split(others, -(-len(others) // _BLOCK)):
                scores = average.weigh(probe, block).about(-components.means)
                latents[block] = drawn(scores, np.diag(variances), rng)
                bar.update(len(block))
    # Halfway to equal spreads, so that the graph has room for a small motion beside a large one.
    latents *= np.sign(np.nansum(latents**3, 0)) / variances**0.25  # and with signs that are not left to rounding

    if len(moves) == 1:
        return latents
    sizes = np.linalg.norm(moves[1:].reshape(len(moves) - 1, -1), axis=1)
    of_domains = task.values[:, 1:] * np.sqrt(sizes / sizes.max())
    rest = latents[:, components.is_real][:, : max(1, _MOST_COMPONENTS // 2 - len(sizes))]
    return np.hstack([of_domains, _REST * rest / np.nanstd(latents[:, 0])])
