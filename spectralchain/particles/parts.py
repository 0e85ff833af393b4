"""Finding the parts that some particles hold and others lack.

The density of a patch of beads varies between particles if it is absent from some, but also if it moves. What tells the
two apart is the map of everything that varies *with* that patch: a motion takes density from one place to another,
whereas an absence leaves a hole and nothing else. That map multiplies one set of wedges of each image with the patch's
density in the other set (see scores.py), so noise leaves no trace of the patch in it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spectralchain.chain.beads import Beads, compact_groups
from spectralchain.chain.stretches import best_stretches
from spectralchain.imaging.residual_maps import Residual, residual_of
from spectralchain.imaging.scene import Likelihood, Shapes
from spectralchain.imaging.scores import Scores, amplitude_channels, centred, variation, wedge_of, weigh_images
from spectralchain.imaging.volumes import Grid

RESOLUTION = 10.0  # Å; coarse detail holds most of what tells a part's presence, and is the least upset by its motion
_PATCH_ELECTRONS, _MOST_PATCHES = 1500, 32  # about thirty residues
_PROMISING = 3.5  # standard errors; only a lead, which other images then test
_MOST_FALSE_LEADS = 6
_BLURS = (4.0, 8.0, 16.0)  # Å; the widest finds a domain that has gone to many places
_REACH = 45.0  # Å: a tethered domain that has left its place is still within this
_MOVED = 0.2  # share of the vanishing density that appears elsewhere: 1 for a motion and 0 for an absence


@dataclass(frozen=True)
class Search:
    """Images, and the mean structure with every bead present. The first m beads are the residues' main ones."""

    likelihood: Likelihood
    shapes: Shapes
    beads: Beads  # fillers belong to no residue, which is -1
    bead_segment: np.ndarray  # (p,)
    half: np.ndarray  # (n,) any even division of the images

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.likelihood.band)

    @cached_property
    def patches(self) -> np.ndarray:
        """(patches, p) bool."""
        count = np.clip(self.beads.weights.sum() * self.beads.electrons // _PATCH_ELECTRONS, 4, _MOST_PATCHES)
        patch = compact_groups(self.beads.positions, self.bead_segment, int(count))
        return patch == np.arange(patch.max() + 1)[:, None]

    @cached_property
    def expected(self) -> np.ndarray:
        """(p,) the blurred density at each bead. The floor keeps faint fillers from seeming to vary most."""
        model = self.blurred(self.grid.of_beads(self.beads.positions, self.beads.weights), _BLURS[0], centre=False)
        return self.grid.at(model, self.beads.positions).clip(0.2 * self.beads.protein_density)

    def blurred(self, spectrum: np.ndarray, blur: float, centre: bool = True) -> np.ndarray:
        density = self.grid.density(spectrum * self.grid.gaussian(blur))
        return density - centre * np.median(density[self.grid.inside])

    def amounts(self, members: np.ndarray, rows: np.ndarray) -> Scores:
        """On how far the density of each group of beads (groups, p) is from the model's, whatever contrast and pose."""
        channels = amplitude_channels(self.likelihood, members)
        return weigh_images(self.likelihood, self.shapes, rows, channels).without_nuisance()

    def companion_map(self, scores: np.ndarray, rows: np.ndarray) -> Residual:
        """What varies with scores (rows, 2) from the two sets of wedges, on the grey scale of the beads."""
        other, table = 1 - wedge_of(self.likelihood.band.indices), np.zeros((len(self.half), 2))
        table[rows] = scores - scores.mean(0)
        return self._map(rows, lambda batch: table[batch][:, other])

    def _map(self, rows: np.ndarray, regressor: Callable[[np.ndarray], np.ndarray] | None) -> Residual:
        found, scale = (
            residual_of(self.likelihood, self.shapes, rows, self.half, regressor),
            self.likelihood.calibration.scale,
        )
        inverse = self.grid.by_shell(1 / scale.clip(0.2 * scale.max() + 1e-30))
        return replace(found, spectrum=found.spectrum * inverse, noise=found.noise * inverse)

    def support(self, rows: np.ndarray) -> np.ndarray:
        """(p,) how much of each bead's density the average image has."""
        return 1 + self.shares(self._map(rows, None))

    def shares(self, companion: Residual) -> np.ndarray:
        """(p,) how much of each bead's density varies."""
        return self.grid.at(self.blurred(companion.spectrum, _BLURS[0]), self.beads.positions) / self.expected


def means_over(values: np.ndarray, members: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(groups,) weighted means of values (p,) over groups of beads (groups, p) bool."""
    return (members * weights.clip(0)) @ values / (members @ weights.clip(0)).clip(1e-9)


def _outlined(search: Search, shares: np.ndarray, level: float) -> np.ndarray:
    """(p,) bool: the beads that vary by nearer `level` than zero, in whole residues and few stretches."""
    residue, gain = search.beads.residue, (shares / level - 0.5).clip(-0.5, 0.5)
    count = residue.max() + 1
    # The toll is that of eight clear residues: the blurred edge of a neighbour holds fewer.
    inside = best_stretches(gain[:count], search.bead_segment[:count], 4.0)
    return np.where(residue >= 0, inside[residue], gain > 0)


def _moved_share(search: Search, companion: Residual, part: np.ndarray) -> float:
    """Of the density that vanishes with the part, how much appears nearby."""
    grid, beads = search.grid, search.beads
    # Since the contrast is free, other parts that come and go seem to do the opposite of this one. Fillers get no
    # such excuse: they may be the very places that this part moves to.
    others = search.patches & ~part & (beads.residue >= 0)
    opposite = means_over(search.shares(companion), others, beads.weights).clip(max=0) @ others
    spectrum = companion.spectrum - grid.of_beads(beads.positions, beads.weights * opposite)
    own = np.zeros(grid.inside.shape, bool)
    own[grid.voxels_of(beads.positions[part])] = True
    near, sums = grid.inside & (grid.distance_from(own) < _REACH), []
    for blur in _BLURS:
        density = search.blurred(spectrum, blur)[near]
        least = 3 * search.blurred(companion.noise, blur)[grid.inside].std()
        sums.append((density[density > least].sum(), -density[density < -least].sum()))
    vanishing, appearing = np.max(sums, 0)
    return float(appearing / max(vanishing, 1e-30))


def outline(search: Search, members: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, Residual]:
    """(p,) bool: the beads that vary most with the given ones (p,), and the map that shows it."""
    return _outline_from(search, search.amounts(members[None], rows), rows)


def _outline_from(search: Search, amounts: Scores, rows: np.ndarray) -> tuple[np.ndarray, Residual]:
    companion = search.companion_map(centred(amounts).score[..., 0], rows)
    shares = search.shares(companion)
    levels = means_over(shares, search.patches, search.beads.weights)
    level = levels[np.argmax(np.abs(levels))]
    # Beads that stay only seem to vary, against those that move or go.
    part = _outlined(search, shares, level) if level > 0 else np.zeros(len(shares), bool)
    if part.any():
        part = _outlined(search, shares, means_over(shares, part[None], search.beads.weights)[0] + 1e-30)
    return search.likelihood.scene.images.team.agree(part), companion


def leads(search: Search, rows: np.ndarray, image_ids: np.ndarray) -> Iterator[np.ndarray]:
    """Groups of beads (p,) that seem to come and go in the images `rows`, the clearest first."""
    patches, weights, agree = search.patches, search.beads.weights, search.likelihood.scene.images.team.agree
    amounts = search.amounts(patches, rows)
    significance = agree(variation(centred(amounts), image_ids[rows])[1])
    examined, false_leads = np.zeros(len(weights), bool), 0
    for patch in np.argsort(-significance):
        if agree(significance[patch] < _PROMISING or false_leads == _MOST_FALSE_LEADS):
            return
        if means_over(examined, patches[[patch]], weights)[0] > 0.5:
            continue
        part, companion = _outline_from(search, amounts.along(np.eye(len(patches))[:, [patch]]), rows)
        is_new = part.any() and means_over(examined, part[None], weights)[0] < 0.5
        examined |= part
        if agree(is_new and _moved_share(search, companion, part) < 2.5 * _MOVED):
            part, companion = outline(search, part, rows)  # a whole part's density says more than a patch's
            examined |= part
            if agree(part.any() and _moved_share(search, companion, part) < _MOVED):
                yield part
                continue
        false_leads += 1
