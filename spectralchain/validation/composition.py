"""Do the parts really come and go? The tests use images that had no say in choosing them.

1. A part's density must vary between particles, with the contrast, the pose and the places of all domains left free.
2. It must vary by no more than its average allows: a part that some particles lack looks faint in the mean.
"""

from __future__ import annotations

import numpy as np

from spectralchain.chain.beads import compact_groups
from spectralchain.imaging.scores import centred, variation, weigh_loosely
from spectralchain.parts.density import LEAST_VARIANCE, Search, members_of
from spectralchain.validation.motion import SIGNIFICANT

_FREE_DOMAINS = 4  # besides each part's two halves; more would imitate an absence between them


def judge_parts(search: Search, label: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    """(j,) by how many standard errors each of the parts (p,) varies, or 0 if it fails."""
    domain, parts = np.zeros(len(label), int), members_of(label)
    for members, count in (*((each, 2) for each in parts), (label == 0, _FREE_DOMAINS)):
        if members.any():
            groups = compact_groups(search.beads.positions[members], search.bead_segment[members], count)
            domain[members] = domain.max() + 1 + groups
    domains = members_of(domain)
    scores = weigh_loosely(search.likelihood, search.shapes, unseen, domains, parts @ domains.T)
    tests = []
    for number in range(len(parts)):
        last = scores.only(np.roll(np.arange(len(parts)), -1 - number))
        tests.append(variation(centred(last.without_nuisance(len(parts) - 1)), search.image_ids[unseen]))
    variance, significance = np.hstack(tests)
    variance /= search.whole**2
    passed = (significance > SIGNIFICANT) & (variance > LEAST_VARIANCE) & (variance < search.most_variance(parts))
    return search.team.agree(significance * passed)
