"""Latents from the images themselves, for when no upstream program has given any.

Some volumes are chosen along which the molecule might vary: those of its soft modes, and eigenvolumes of what they
leave unexplained. The covariance of their amounts is estimated from a sample of the images, and each particle gets
regularised coordinates along the principal components that stand above chance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from spectralchain.chain.beads import Beads
from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.evidence import (
    OWN,
    Evidence,
    changed,
    joined,
    least_signal,
    posterior,
    regression,
    weighted_covariance,
)
from spectralchain.fit.fields import zero_fields
from spectralchain.fit.motions import principal_motions
from spectralchain.fit.probe import Probe, within_tables
from spectralchain.fit.task import Task, calibrated, shapes_of
from spectralchain.imaging.scene import Likelihood
from spectralchain.imaging.slices import density_of, slope_of
from spectralchain.imaging.volumes import residual_of
from spectralchain.parallel import Team
from spectralchain.particles.eigenvolumes import eigenvolumes
from spectralchain.particles.modes import elastic_model, soft_modes
from spectralchain.particles.places import chart_of, place
from spectralchain.particles.refinement import unrefined
from spectralchain.progress import progress
from spectralchain.scouting.cells import memberships, scout, scout_mean
from spectralchain.scouting.coarse import RESOLUTION

_SAMPLE, _BLOCK = 10_000, 2000
_MOST_COMPONENTS = 16  # as many dimensions as the graph takes
_ABOVE_CHANCE = 1.5  # times the most negative eigenvalue
_CURVED = 3  # components that single images show: a curved path of densities needs at least so many
_OCCUPIED = 0.1  # of protein's density: what a domain leaves on average along a long path
_SMOOTHING = 6.0  # Å, which takes the noise of that average below it


@dataclass(frozen=True)
class _Average:
    """The average particle: a shape, and the density that the images hold beyond it."""

    likelihood: Likelihood
    points: np.ndarray  # (p, 3)
    surplus: np.ndarray
    occupied: np.ndarray  # (v, 3) places with density
    nuisances: list[np.ndarray]  # densities whose amounts say nothing of the shape

    @property
    def team(self) -> Team:
        return self.likelihood.scene.images.team

    def probe(self, volumes: list[np.ndarray]) -> Probe:
        return Probe.of(self.likelihood, self.points, [*self.nuisances, *volumes], self.surplus)

    def weigh(self, probe: Probe, rows: np.ndarray) -> Evidence:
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
    evidence: Evidence  # of the rows that they were found in, about the means


def _average(task: Task, beads: Beads, rows: np.ndarray) -> _Average:
    moves = scout_mean(task, beads.residue)[None]
    shapes, points, scene = shapes_of(task, moves), task.network.positions + moves[0], task.scene
    likelihood = within_tables(Likelihood(scene, calibrated(task, shapes)))
    residual, band = residual_of(likelihood, shapes, rows, np.zeros(len(task.values), int)), likelihood.band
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
    return _Average(likelihood, points, surplus, np.vstack([points[weights != 0], occupied]), [blur, *parts])


def _principal(average: _Average, volumes: list[np.ndarray], rows: np.ndarray) -> _Components:
    """In units of the images' noise, so that what the views hardly show cannot drown what they do."""
    evidence = average.weigh(average.probe(volumes), rows)
    information = evidence.information.sum((0, 1), dtype=float) / len(rows)
    size = np.sqrt(np.diag(information)).clip(1e-30)
    values, axes = np.linalg.eigh(information / np.outer(size, size))
    whitening = (axes / np.sqrt(values.clip(1e-30)))[:, values > min(0.01, values[-1] / 2)] / size[:, None]
    evidence = changed(evidence, lambda some: some.along(whitening), average.team)
    means = regression(evidence, np.ones((len(rows), 1)))[0]
    variances, axes = np.linalg.eigh(weighted_covariance(evidence.about(-means.astype(np.float32)), average.team))
    chance = max(-_ABOVE_CHANCE * variances[0], least_signal(len(rows)))
    kept = np.argsort(-variances)[: int(np.clip(np.sum(variances > chance), 1, _MOST_COMPONENTS))]
    mixing = (whitening @ axes[:, kept]).T.astype(np.float32)
    axes, found = axes[:, kept], list(np.tensordot(mixing, volumes, 1))
    along = evidence.along(axes).about(-means @ axes)
    components = _Components(found, means @ axes, variances[kept].clip(1e-6), along)
    return average.team.agree(components)


def _sorted_by_shape(task: Task, beads: Beads, latents: np.ndarray) -> np.ndarray:
    """Better latents, if a domain goes further than it is wide.

    Its density is then far from linear in its place, and linear estimates confuse places that one view shows alike.
    They still sort the particles well enough to find rough shapes, and those then sort them properly.
    """
    cells = scout(task, beads.residue, latents)
    mean = cells.moves.mean(0)
    if np.quantile(np.sqrt(cells.moves.var(0).sum(1)), 0.9) < RESOLUTION:
        return latents
    left = np.linalg.svd((cells.moves - mean).reshape(len(cells.moves), -1), full_matrices=False)[0][:, :-1]
    moves = np.concatenate([mean[None], np.tensordot(left.T / np.sqrt(len(left)), cells.moves, 1)]).astype(np.float32)
    values = memberships(latents, cells.centres) @ np.insert(left * np.sqrt(len(left)), 0, 1, 1)
    task = replace(task, values=values.astype(np.float32))
    motions = principal_motions(moves, _MOST_COMPONENTS, task.network.modelled)
    centres = place(chart_of(task, moves, 0 * task.values, unrefined(len(values))), motions, None).centres
    return centres @ motions.loadings


def estimate_latents(task: Task, beads: Beads, route: str) -> np.ndarray:
    """(n, q) latents for a task whose one eigenvector is the constant. `beads` are the model's."""
    rows = np.flatnonzero(np.isfinite(task.values[:, 0]))
    sample = sample_rows(rows, _SAMPLE, np.random.default_rng(task.seed))
    average, volumes = _average(task, beads, sample), []
    if route != "volumes":
        weights, band = task.scene.bead_weights.numpy() * task.scene.shares, average.likelihood.band
        mean = replace(zero_fields(task), moves=(average.points - task.network.positions)[None].astype(np.float32))
        modes = task.team.agree(soft_modes(task, *elastic_model(task, mean))[0])
        components = _principal(average, [slope_of(average.points, weights, mode, band) for mode in modes], sample)
        volumes = components.volumes
    if route != "modes" and (
        found := eigenvolumes(average.probe(volumes), average.occupied, sample, 0 if volumes else 4)
    ):
        components = _principal(average, volumes + found, sample)
    variances, others = components.variances, np.setdiff1d(rows, sample)
    latents = np.full((len(task.values), len(variances)), np.nan)
    latents[sample] = posterior(components.evidence, np.diag(variances))[0]
    if len(others):
        probe = average.probe(components.volumes)
        with progress("Placing particles", len(others), "image") as bar:
            for block in np.array_split(others, -(-len(others) // _BLOCK)):
                evidence = average.weigh(probe, block).about(-components.means)
                latents[block] = posterior(evidence, np.diag(variances))[0]
                bar.update(len(block))
    # Halfway to equal spreads, so that the graph has room for a small motion beside a large one.
    latents *= np.sign(np.nansum(latents**3, 0)) / variances**0.25  # and with signs that are not left to rounding
    return _sorted_by_shape(task, beads, latents) if np.sum(variances > 1) >= _CURVED else latents
