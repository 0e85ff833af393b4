"""Which residues come and go with which part, and does their density go anywhere?

The map of all that varies with a part multiplies one set of wedges of each image with the part's density in the other
set, so noise leaves no trace of the part in it. These maps give each residue its covariance with every part, and so its
distance from each, however the parts depend on one another. They also tell a motion, which takes density from one
place to another, from an absence, which leaves a hole and nothing else.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spectralchain.chain.stretches import cheapest_labels
from spectralchain.imaging.residual_maps import Residual
from spectralchain.parts.density import BLUR, Search, means_over, members_of

_TOLL = 8.0  # clear residues, for a boundary along the chain: the blurred edge of a neighbour holds fewer
_NOISE_TOLL = 9.0  # times the noise's variance over a residue's lead, which noise then pays once in 10⁵ residues
_CONFIRMED = 0.25  # of a part's variance, that its own map must show: beads that stay only seem to vary
_BLURS = (BLUR, 8.0, 16.0)  # Å; the widest finds a domain that has gone to many places
_REACH = 45.0  # Å: a tethered domain that has left its place is still within this


def redrawn(search: Search, label: np.ndarray, companions: Sequence[Residual], variances: np.ndarray) -> np.ndarray:
    """(p,) each bead's nearest part, or 0, in whole residues and few stretches. The parts (j,) have these variances."""
    beads, count = search.beads, search.beads.residue.max() + 1
    shares = np.column_stack([search.at_beads(each.spectrum) for each in companions])
    noise = np.array([np.median(np.abs(search.at_beads(each.noise))) / 0.675 for each in companions])
    centres = np.pad(means_over(shares, members_of(label), beads.weights), ((1, 0), (1, 0)))
    shares, noise, levels = np.insert(shares, 0, 0, 1), np.append(0, noise), np.diag(centres)
    # The edges of a motion must not outvote their neighbours.
    costs = levels - 2 * shares.clip(centres.min(0) - 2 * noise, centres.max(0) + 2 * noise)
    costs[:, 1:][:, levels[1:] <= _CONFIRMED * variances.clip(0)] = 1e6
    distances = (levels[:, None] + levels - centres - centres.T).clip(1e-6)
    scatter = 4 * (noise[:, None] ** 2 + noise**2)
    tolls = np.maximum(_TOLL * distances, _NOISE_TOLL * scatter / distances) * (1 - np.eye(len(levels)))
    of_residues = cheapest_labels(costs[:count], search.bead_segment[:count], tolls)
    return np.where(beads.residue >= 0, of_residues[beads.residue], costs.argmin(1))


def moved_share(search: Search, companion: Residual, label: np.ndarray, number: int) -> float:
    """Of the density that vanishes with one of the parts (p,), how much appears nearby."""
    grid, beads, part = search.grid, search.beads, label == number
    # Other parts may come and go with this one or against it, and so may some that are still unknown. Fillers get no
    # such excuse: they may be the very places that this part moves to.
    shares, others = search.at_beads(companion.spectrum), ~part & (beads.residue >= 0)
    known, unknown = members_of(label) & others, search.regions & others & (label == 0)
    excused = means_over(shares, known, beads.weights) @ known
    excused += means_over(shares, unknown, beads.weights).clip(max=0) @ unknown
    spectrum = companion.spectrum - grid.of_beads(beads.positions, beads.weights * excused)
    own = np.zeros(grid.inside.shape, bool)
    own[grid.voxels_of(beads.positions[part])] = True
    near, sums = grid.inside & (grid.distance_from(own) < _REACH), []
    for blur in _BLURS:
        density = search.blurred(spectrum, blur)[near]
        least = 3 * search.blurred(companion.noise, blur)[grid.inside].std()
        sums.append((density[density > least].sum(), -density[density < -least].sum()))
    vanishing, appearing = np.max(sums, 0)
    return float(appearing / vanishing) if vanishing > 0 else np.inf
