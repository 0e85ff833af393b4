"""Does a part really come and go? The tests use images that had no say in choosing it.

1. Its density must vary between particles, with the contrast, the pose and the places of all domains left free.
2. It must vary by no more than its average allows: a part that some particles lack looks faint in the mean.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spectralchain.chain.beads import compact_groups
from spectralchain.imaging.scores import (
    OWN,
    amplitude_channels,
    centred,
    shift_channels,
    variation,
    weigh_images,
)
from spectralchain.particles.parts import Search, means_over
from spectralchain.validation.motion import SIGNIFICANT

_FREE_DOMAINS = 4  # besides the part, and each of its halves; more would imitate an absence between them
_LEAST_VARIANCE = 0.02  # that of a part which 2% of the particles lack, or hold
_MOST_EXCESS = 2.0  # times the variance that the mean predicts; uneven contrast and noise account for less


@dataclass(frozen=True)
class PartTest:
    significance: float  # in standard errors
    variance: float  # of the part's density, with a whole part as 1
    predicted: float  # the variance that its mean density allows

    @property
    def passed(self) -> bool:
        return self.significance > SIGNIFICANT and _LEAST_VARIANCE < self.variance < _MOST_EXCESS * self.predicted


def judge_part(search: Search, part: np.ndarray, unseen: np.ndarray, image_ids: np.ndarray) -> PartTest:
    """For the beads `part` (p,) bool."""
    beads, likelihood, domain = search.beads, search.likelihood, np.zeros(len(part), int)
    for members, count in ((part, 2), (~part, _FREE_DOMAINS)):
        if members.any():
            groups = compact_groups(beads.positions[members], search.bead_segment[members], count)
            domain[members] = domain.max() + 1 + groups
    shifts = shift_channels(likelihood, domain == np.arange(2, domain.max() + 1)[:, None])  # the pose frees the first
    scores = weigh_images(likelihood, search.shapes, unseen, [*shifts, *amplitude_channels(likelihood, part[None])])
    (variance,), (significance,) = variation(centred(scores.without_nuisance(OWN + len(shifts))), image_ids[unseen])
    support, modelled = search.support(unseen), beads.weights * (beads.residue >= 0)
    whole = max(means_over(support, search.patches, modelled).max(), 1e-6)
    mean = means_over(support, part[None], beads.weights)[0] / whole
    # A filler's weight is its mean density, so how much a whole one holds is not known.
    is_modelled = modelled[part].sum() > 0.5 * beads.weights[part].sum()
    return PartTest(float(significance), float(variance / whole**2), mean * (1 - mean) if is_modelled else np.inf)
