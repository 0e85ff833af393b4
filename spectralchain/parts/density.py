"""How much of each bead's density the images show, on average and from one particle to the next."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spectralchain.chain.beads import Beads, compact_groups
from spectralchain.imaging.residual_maps import Residual, residuals_of
from spectralchain.imaging.scene import Likelihood, Shapes
from spectralchain.imaging.scores import amplitude_channels, regression, weigh_images
from spectralchain.imaging.volumes import Grid
from spectralchain.runtime.parallel import Team

RESOLUTION = 10.0  # Å; coarse detail holds most of what tells a part's presence, and is the least upset by its motion
PATCH_ELECTRONS = 1500  # about thirty residues
_REGIONS = 32  # at most: the densest of more would owe its place to the scatter of the residues' levels
BLUR = 4.0  # Å
LEAST_VARIANCE = 0.02  # that of a part which 2% of the particles lack, or hold
_MOST_EXCESS = 2.0  # times the variance that the mean predicts; uneven contrast and noise account for less


def members_of(label: np.ndarray) -> np.ndarray:
    """(j, p) bool for the beads' parts (p,), from 1."""
    return label == np.arange(1, label.max() + 1)[:, None]


def means_over(values: np.ndarray, members: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(groups, ...) weighted means of values (p, ...) over groups of beads (groups, p) bool."""
    shares = members * weights.clip(0)
    return shares / shares.sum(1, keepdims=True).clip(1e-9) @ values


@dataclass(frozen=True)
class Search:
    """Images, and the mean structure with every bead present. The first m beads are the residues' main ones."""

    likelihood: Likelihood
    shapes: Shapes
    beads: Beads  # fillers belong to no residue, which is -1
    bead_segment: np.ndarray  # (p,)
    half: np.ndarray  # (n,) any even division of the images
    image_ids: np.ndarray  # (n,)
    rows: np.ndarray  # the images that give the average density

    @property
    def team(self) -> Team:
        return self.likelihood.scene.images.team

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.likelihood.band)

    @property
    def patches(self) -> int:
        """How many the molecule has room for."""
        return max(4, int(self.beads.weights.sum() * self.beads.electrons // PATCH_ELECTRONS))

    @cached_property
    def regions(self) -> np.ndarray:
        """(regions, p) bool."""
        return members_of(1 + compact_groups(self.beads.positions, self.bead_segment, min(self.patches, _REGIONS)))

    @cached_property
    def expected(self) -> np.ndarray:
        """(p,) the blurred density at each bead. The floor keeps faint fillers from seeming to vary most."""
        model = self.blurred(self.grid.of_beads(self.beads.positions, self.beads.weights), BLUR, centre=False)
        return self.grid.at(model, self.beads.positions).clip(0.2 * self.beads.protein_density)

    def blurred(self, spectrum: np.ndarray, blur: float, centre: bool = True) -> np.ndarray:
        density = self.grid.density(spectrum * self.grid.gaussian(blur))
        return density - centre * np.median(density[self.grid.inside])

    def at_beads(self, spectrum: np.ndarray) -> np.ndarray:
        """(p,) a map as a share of each bead's density."""
        return self.grid.at(self.blurred(spectrum, BLUR), self.beads.positions) / self.expected

    def _maps(self, rows: np.ndarray, regressors: np.ndarray | None, factors: np.ndarray) -> list[Residual]:
        """On the grey scale of the beads, each times its factor."""
        scale = self.likelihood.calibration.scale
        inverse = self.grid.by_shell(1 / scale.clip(0.2 * scale.max() + 1e-30))
        return [
            replace(found, spectrum=found.spectrum * inverse * factor, noise=found.noise * inverse * factor)
            for found, factor in zip(residuals_of(self.likelihood, self.shapes, rows, self.half, regressors), factors)
        ]

    @cached_property
    def _support(self) -> np.ndarray:
        return 1 + self.at_beads(self._maps(self.rows, None, np.ones(1))[0].spectrum)

    @cached_property
    def whole(self) -> float:
        """The density of what every particle holds, relative to its beads' weights."""
        modelled = self.beads.weights * (self.beads.residue >= 0)
        return max(float(means_over(self._support, self.regions, modelled).max()), 1e-6)

    def most_variance(self, members: np.ndarray) -> np.ndarray:
        """(groups,) how much the density of groups of beads (groups, p) may vary, if they are parts.

        A part that some particles lack looks faint in the mean. A filler's weight is its mean density, so how much a
        whole one holds is not known.
        """
        weights = self.beads.weights
        mean = means_over(self._support, members, weights) / self.whole
        is_modelled = means_over(self.beads.residue >= 0, members, weights) > 0.5
        return np.where(is_modelled, _MOST_EXCESS * mean * (1 - mean), np.inf)

    def amounts(self, label: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(rows, 2, j) how far each set of wedges has the parts (p,) from their average density, whatever the pose."""
        channels = amplitude_channels(self.likelihood, members_of(label))
        scores = weigh_images(self.likelihood, self.shapes, rows, channels)
        mean = regression(scores.without_nuisance(), np.ones((len(rows), 1)))
        scores.add_volumes(np.repeat(mean, len(rows), 0), slice(-len(channels), None))
        scores = scores.without_nuisance()
        # The ridge is for views that hardly show a part, or not apart from another.
        ridge = 0.02 * np.diag(np.einsum("nhii->i", scores.information) / (2 * len(rows)) + 1e-12)
        amounts = np.linalg.solve(scores.information + ridge, scores.score[..., None])[..., 0]
        return amounts - amounts.mean(0)

    def companions(self, amounts: np.ndarray, rows: np.ndarray) -> list[Residual]:
        """For each of some `amounts`, the map of its covariance with the density in the other set of wedges."""
        table = np.zeros((len(self.half), *amounts.shape[1:]), np.float32)
        table[rows] = amounts[:, ::-1]
        return self._maps(rows, table, np.mean(amounts**2, (0, 1)))

    def variation(self, amounts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(k,) the variances of centred amounts (rows, 2, k), and those in standard errors."""
        products = amounts[:, 0] * amounts[:, 1]
        by_image = np.zeros((self.image_ids.max() + 1, products.shape[1]))
        np.add.at(by_image, self.image_ids[rows], products)
        return products.mean(0), products.sum(0) / np.linalg.norm(by_image, axis=0).clip(1e-30)
