"""Comparing the model with the density: what it lacks, and what it has that the images do not show.

A part that is misplaced or moves leaves as much density missing as it leaves over nearby. That is for the fit to mend.
Only an excess or a lack that nothing near it balances is a difference in substance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from spectralchain.chain.beads import Beads, Fillers
from spectralchain.chain.stretches import best_stretches, runs_of
from spectralchain.imaging.residual_maps import Residual
from spectralchain.imaging.volumes import Grid, lattice_for

_BLUR = 3.0  # Å: enough to make a protein's inside even, so that its level means something
_CLEARANCE = 3.5  # Å from a bead, within which density is the model's own: about two beads' distance
_NEAREST_FILLER = 2.0  # Å; a region reaches into that clearance, or the model would be drawn out to fill it
# Levels as shares of protein's density. A micelle's shell has about 0.3, and errors of the CTF leave under 0.1.
_SEED, _EDGE = 0.2, 0.07
_SEED_NOISE, _EDGE_NOISE = 5.0, 2.0  # the same in standard deviations; a box has some 10⁴ independent voxels
_LEAST_ELECTRONS = 500  # about ten residues; less pulls on the model no more than its missing side chains do
# What is misplaced or moves is looked for this far off: in Å, and in its own radii, since a large domain swings far.
_NEARBY, _NEARBY_RADII = 20.0, 2.5
_VACANT = 0.25  # of the density that a residue should have; a domain that swings widely keeps more
# A bead with less of its density may be elsewhere: in a fifth of the particles, or in most once domains are docked.
_THINNED, _LEFT = 0.8, 0.5
_FEWEST_VACANT = 5  # residues in a row; the blur hides fewer
_CAVITY = 9.0  # Å: hollows of this radius within a region belong to it, as a micelle's core does


@dataclass(frozen=True)
class Comparison:
    """The images' volume and the model's beads, on the grey scale of the beads' weights."""

    grid: Grid
    beads: Beads  # in the mean structure, each weighted by the share of particles that hold it
    nominal: np.ndarray  # their spectrum
    model: np.ndarray  # the same without the vacant residues
    volume: np.ndarray  # a spectrum
    noise: np.ndarray  # a spectrum
    solvent: np.ndarray  # voxels that hold nothing

    def level(self, spectrum: np.ndarray, blur: float = _BLUR) -> np.ndarray:
        """As a share of protein's density, with the solvent at zero, which the images cannot tell."""
        density = self.grid.density(spectrum * self.grid.gaussian(blur)) / np.float32(self.beads.protein_density)
        return density - np.median(density[self.solvent])

    @cached_property
    def noise_level(self) -> float:
        return float(self.level(self.noise)[self.grid.inside].std())

    @cached_property
    def excess(self) -> np.ndarray:
        return self.level(self.volume - self.model)

    def support(self, blur: float) -> np.ndarray:
        """(p,) the share of its density that each bead has, relative to the beads that have most."""
        seen, expected = (
            self.grid.at(self.level(each, blur), self.beads.positions) for each in (self.volume, self.nominal)
        )
        share = seen / expected.clip(0.05)
        return share / max(np.quantile(share[self.beads.weights > 0], 0.7), 1e-6)


@dataclass(frozen=True)
class Survey:
    comparison: Comparison
    region: np.ndarray  # voxels: a number from 1 where the model lacks density
    vacant: np.ndarray  # (m,) bool: residues with no density

    def goes_beyond(self, fillers: Fillers, vacant: np.ndarray) -> bool:
        """Whether these fillers and vacant residues (m,) leave out anything of substance."""
        found, beads = self.fillers(), self.comparison.beads
        distance = cKDTree(fillers.positions).query(found.positions)[0] if len(fillers.weights) else np.inf
        electrons = np.sum(found.weights * (distance > 2 * _CLEARANCE)) * beads.electrons
        return bool(
            electrons > max(_LEAST_ELECTRONS, 0.1 * fillers.weights.sum() * beads.electrons)
            or np.sum(self.vacant & ~vacant) >= _FEWEST_VACANT
        )

    def misfit(self, points: np.ndarray, weights: np.ndarray, vacant: np.ndarray) -> tuple[np.ndarray, float]:
        """(m,) the density left over or missing around each residue, and the level beyond which that matters.

        The fit has fillers at points (f, 3), and nothing at the `vacant` residues (m,).
        """
        comparison, grid, beads = self.comparison, self.comparison.grid, self.comparison.beads
        gone = vacant[beads.residue]
        added = grid.of_beads(np.vstack([points, beads.positions[gone]]), np.append(weights, -beads.weights[gone]))
        near = grid.inside & grid.near(beads.positions, 2 * _CLEARANCE)
        levels = comparison.level(comparison.volume - comparison.nominal - added * (grid.shell > 0))[near]
        nearest = cKDTree(beads.positions).query(grid.points_of(near))[1]
        order, misfit = np.argsort(np.abs(levels)), np.zeros(len(vacant))
        misfit[beads.residue[nearest[order]]] = levels[order]  # the largest comes last, and stays
        return misfit, max(_SEED, _SEED_NOISE * comparison.noise_level)

    def fillers(self) -> Fillers:
        """Beads that fill the regions. A body-centred cubic lattice holds a band-limited map in the fewest points."""
        comparison, grid = self.comparison, self.comparison.grid
        lattice = lattice_for(grid)
        odd = np.arange(lattice.size) % 2
        points = lattice.points_of((odd[:, None, None] == odd[:, None]) & (odd[:, None] == odd))
        region = self.region[grid.voxels_of(points)]
        points, region = points[region > 0], region[region > 0]
        level = grid.at(comparison.level(comparison.volume - comparison.model, 0.8 * lattice.spacing), points)
        weights = level * comparison.beads.protein_density * 4 * lattice.spacing**3
        return Fillers(points, weights, np.unique(region, return_inverse=True)[1])


def _scale_of(volume: np.ndarray, model: np.ndarray, residual: Residual) -> np.ndarray:
    """The grey scale at each frequency. A shell in which the model fails borrows from the finer ones."""
    grid, weighted = residual.grid, model * residual.coverage
    scale = grid.dot(weighted, volume) / grid.dot(weighted, model).clip(1e-30)
    floor = np.maximum(0.2 * np.maximum.accumulate(scale[::-1])[::-1], 0.02 * scale.max())
    return np.append(1e30, np.maximum(scale, floor) + 1e-30).astype(np.float32)[grid.shell]


def _beyond(grid: Grid, beads: Beads, distance: float) -> np.ndarray:
    return grid.inside & ~grid.near(beads.positions[beads.weights > 0], distance)


def _reach(points: np.ndarray) -> float:
    return max(_NEARBY, _NEARBY_RADII * float(np.sqrt(points.var(0).sum())))


def _unbalanced_regions(comparison: Comparison, free: np.ndarray, vacant: np.ndarray, has_settled: bool) -> np.ndarray:
    """Voxels: a number from 1 for each region of excess density that the model near it does not miss."""
    grid, beads, excess, noise = comparison.grid, comparison.beads, comparison.excess, comparison.noise_level
    # A region needs a core. A mere skin is the model's hydration or its blurred side chains, and would join them all.
    core = ndimage.minimum_filter(free & (excess > max(_SEED, _SEED_NOISE * noise)), 2, mode="wrap")
    if not core.any():
        return np.zeros(core.shape, int)
    blob = grid.blobs(free & (excess > max(_EDGE, _EDGE_NOISE * noise)) & (grid.distance_from(core) < 3 * _BLUR))
    mass = np.bincount(blob.ravel(), excess.ravel()) * grid.spacing**3 * beads.protein_density
    seeded = np.unique(blob[core])
    candidates = [each for each in seeded if each and mass[each] * beads.electrons > _LEAST_ELECTRONS]
    support = comparison.support(_BLUR)
    missed = beads.weights * (1 - support) * (support < (_LEFT if has_settled else _THINNED)) * ~vacant[beads.residue]
    kept = np.zeros(len(mass), int)
    for number in candidates:
        points = grid.points_of(blob == number)
        is_near = cKDTree(points).query(beads.positions)[0] < _reach(points)
        kept[number] = number * (mass[number] > 2 * missed[is_near].sum())
    return kept[blob]


def _vacant(comparison: Comparison, segment: np.ndarray, unless_balanced: np.ndarray | None) -> np.ndarray:
    grid, beads, count = comparison.grid, comparison.beads, len(segment)
    blur = 2 / 3 * _BLUR  # a little finer, for a tail that lies along the surface
    # What lies beyond the box would wrap round, onto density that is not its own.
    is_beyond = np.linalg.norm(beads.positions[:count], axis=1) > grid.length / 2
    support = comparison.support(blur)[:count] * ~is_beyond
    # The toll asks for about five residues, or more where the map is noisy.
    noise = float(comparison.level(comparison.noise, blur)[grid.inside].std())
    vacant = best_stretches((_VACANT - support).clip(-0.5, _VACANT), segment, 2 * _VACANT + 10 * noise)
    vacant &= np.any(support > _VACANT)  # a model that matches nowhere has other troubles
    for run in runs_of(vacant, segment):
        own = np.isin(beads.residue, run)
        if unless_balanced is not None and not is_beyond[run].any():
            near = ~_beyond(grid, replace(beads, weights=own * 1.0), _reach(beads.positions[own])) & unless_balanced
            excess = comparison.excess[
                near & (comparison.excess > max(_EDGE / 2, _EDGE_NOISE * comparison.noise_level))
            ]
            over = excess.sum() * grid.spacing**3 * beads.protein_density
            vacant[run] = over < 0.5 * beads.weights[own].sum()
        vacant[run] &= len(run) >= _FEWEST_VACANT
    return vacant


def _padded(grid: Grid, region: np.ndarray, free: np.ndarray) -> np.ndarray:
    """With the hollows filled and a margin added."""
    padded = np.zeros_like(region)
    for number in np.unique(region[region > 0]):
        swollen = grid.distance_from(region == number) <= _CAVITY
        padded[(grid.distance_from(~swollen) > _CAVITY - 0.5 * _BLUR) & free] = number
    return padded


def survey(
    residual: Residual, drawn: np.ndarray, beads: Beads, segment: np.ndarray, has_settled: bool = False
) -> Survey:
    """`drawn` is the spectrum that the residual was taken from, and `segment` (m,) that of each residue.

    The grey scale is found together with the regions, since what the model lacks would inflate it. Once the fit
    `has_settled`, excess density no longer excuses a residue that has none.
    """
    grid, volume = residual.grid, residual.spectrum + drawn
    nominal, vacant = grid.of_beads(beads.positions, beads.weights), np.zeros(len(segment), bool)
    model, free, empty = nominal, _beyond(grid, beads, _CLEARANCE), _beyond(grid, beads, 2 * _CLEARANCE)
    region, filled = np.zeros(free.shape, int), 0 * nominal
    for _ in range(5):
        scale, solvent = _scale_of(volume, model + filled, residual), empty & (region == 0)
        solvent = solvent if solvent.any() else grid.inside
        comparison = Comparison(grid, beads, nominal, model, volume / scale, residual.noise / scale, solvent)
        region = _unbalanced_regions(comparison, free, vacant, has_settled)
        before, vacant = vacant, _vacant(comparison, segment, None if has_settled else free)
        if not region.any() and np.array_equal(before, vacant):
            break
        excess = comparison.level(comparison.volume - model, 0.5 * _BLUR) * (region > 0)
        filled, gone = grid.spectrum(excess * beads.protein_density), vacant[beads.residue]
        model = nominal - grid.of_beads(beads.positions[gone], beads.weights[gone])
    return Survey(comparison, _padded(grid, region, _beyond(grid, beads, _NEAREST_FILLER)), vacant)
