"""The search for parts. In each wave, pieces whose density still varies seed new parts, and all are outlined anew."""

from __future__ import annotations

from itertools import combinations

import numpy as np
import torch
from scipy import sparse

from spectralchain.chain.beads import compact_groups
from spectralchain.imaging.projection import weigh_back
from spectralchain.imaging.scores import amplitude_channels, unexplained
from spectralchain.parts.density import LEAST_VARIANCE, PATCH_ELECTRONS, Search, members_of
from spectralchain.parts.outline import moved_share, redrawn
from spectralchain.runtime.progress import progress

_PROMISING = 3.5  # standard errors; only a lead, which other images then test
_LARGER = 3  # times, from one size of pieces to the next, so that any compact part fills most of some piece
_LEADS_AT_ONCE = 12  # which bounds the maps' memory; further ones wait for the next wave
_ALIKE = 0.7  # the correlation from which two parts are one, unless the images show them to differ
MOVED = 0.2  # share of the vanishing density that appears elsewhere: 1 for a motion and 0 for an absence
_MOVED_AT_FIRST = 0.5  # the same for a seed, whose map is noisier


def _pieces(search: Search) -> np.ndarray:
    """(d, p) bool: compact groups of several sizes, and whole segments."""
    beads, counts = search.beads, [search.patches]
    while counts[-1] >= 2 * _LARGER:
        counts.append(counts[-1] // _LARGER)
    labels = [search.bead_segment, *(compact_groups(beads.positions, search.bead_segment, each) for each in counts)]
    pieces = np.vstack([members_of(1 + each) for each in labels])
    masses = sparse.csr_matrix(pieces) @ beads.weights.clip(0)
    return pieces[(masses * beads.electrons > PATCH_ELECTRONS / 4) & ~pieces.all(1)]


def _still_varying(
    search: Search, pieces: np.ndarray, label: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(d,) the variance of each piece's density beyond that of the parts (p,), and that in standard errors."""
    likelihood, scene = search.likelihood, search.likelihood.scene
    channels = amplitude_channels(likelihood, members_of(label))
    to_pieces = sparse.csr_matrix(pieces).multiply(search.beads.weights).tocsr().astype(np.float32)

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        points, cameras = search.shapes(scene.images.owners(batch)), scene.cameras_in(batch)
        rests = unexplained(likelihood, points, batch, channels)
        pulls = [to_pieces @ weigh_back(points, cameras, likelihood.band, rest).cpu().numpy().T for rest in rests]
        return [torch.from_numpy(np.stack(pulls).transpose(2, 0, 1))]

    (pulls,) = scene.images.for_each(work, rows, likelihood.floats_each + 4 * len(channels) * len(likelihood.band))
    pulls -= pulls.mean(0)
    information = np.mean((pulls[:, 0] - pulls[:, 1]) ** 2, 0) / 2  # the noise of a score is its information
    return search.variation(pulls / information.clip(1e-30), rows)


def _seeded(search: Search, pieces: np.ndarray, label: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(p,) with new parts for the clearest pieces that do not overlap."""
    variance, significance = _still_varying(search, pieces, label, rows)
    # The contrast and the known parts take up some of a piece's variance.
    is_lead = (significance > _PROMISING) & (variance > LEAST_VARIANCE / 2)
    leads = pieces[is_lead][np.argsort(-significance[is_lead], kind="stable")]
    seeded, known = label.copy(), label.max()
    for lead in leads[search.most_variance(leads) > LEAST_VARIANCE]:
        if seeded.max() < known + _LEADS_AT_ONCE and np.mean(seeded[lead] > known) < 0.2:
            seeded[lead & (seeded <= known)] = seeded.max() + 1
    return search.team.agree(seeded)


def renumbered(label: np.ndarray) -> np.ndarray:
    """(p,) from 1 without gaps, in the order of the parts' first beads."""
    numbers, first = np.unique(label[label > 0], return_index=True)
    table = np.zeros(label.max() + 1, int)
    table[numbers[np.argsort(first)]] = 1 + np.arange(len(numbers))
    return table[label]


def _distinct(search: Search, label: np.ndarray, amounts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(j, k): how k parts that vary, each in its own way, are made of the parts (p,) with amounts (rows, 2, j)."""
    masses = members_of(label) @ search.beads.weights.clip(0)
    variance, significance = search.variation(amounts, rows)
    mixing = np.diag(masses)[:, (significance > _PROMISING) & (variance > LEAST_VARIANCE / 2)]
    while mixing.shape[1] > 1:
        own = amounts @ (mixing / mixing.sum(0))
        first, second = np.array(list(combinations(range(own.shape[2]), 2))).T
        spread = np.sqrt(search.variation(own, rows)[0].clip(1e-6))
        apart, significance = search.variation((own / spread)[..., first] - (own / spread)[..., second], rows)
        # The grey scale is that of the average particle, so a part that is there has more than its beads' density.
        is_slight = apart * spread[first] * spread[second] < LEAST_VARIANCE * search.whole**2
        is_one = (apart < 2 * (1 - _ALIKE)) & (is_slight | (significance < _PROMISING))
        if not is_one.any():
            break
        pair = np.argmin(np.where(is_one, apart, np.inf))
        mixing[:, first[pair]] += mixing[:, second[pair]]
        mixing = np.delete(mixing, second[pair], 1)
    return mixing / mixing.sum(0)


def outlined(search: Search, label: np.ndarray, rows: np.ndarray, most_moved: float) -> np.ndarray:
    """(p,) one step towards the true parts. Those that do not vary, or that move by more than this share, are gone."""
    label, team = renumbered(label), search.team
    if not label.any():
        return label
    amounts = search.amounts(label, rows)
    mixing = team.agree(_distinct(search, label, amounts, rows))
    if not mixing.size:
        return 0 * label
    label = np.append(0, (mixing > 0) @ np.arange(1, mixing.shape[1] + 1))[label]
    amounts = amounts @ mixing
    companions = search.companions(amounts, rows)
    label = redrawn(search, label, companions, search.variation(amounts, rows)[0])
    numbers = np.unique(label[label > 0])
    moved = team.map(lambda each: moved_share(search, companions[each - 1], label, each), numbers)
    return team.agree(renumbered(label * np.isin(label, numbers[np.array(moved) < most_moved])))


def is_joining(new: np.ndarray, old: np.ndarray) -> bool:
    """Whether some parts (p,) are the old ones, of which some may have become one, and none is lost or new."""
    is_kept = all(np.mean(new[own] > 0) > 0.5 for own in members_of(old))
    return is_kept and all(old[own].any() for own in members_of(new))


def find_parts(search: Search, known: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(p,) the parts that seem to come and go in the images `rows`, from 1. It starts from the `known` ones (p,)."""
    pieces, label = _pieces(search), outlined(search, known, rows, MOVED)
    with progress("Searching for parts", None, "wave") as bar:
        while (seeded := _seeded(search, pieces, label, rows)).max() > label.max():
            found = outlined(search, outlined(search, seeded, rows, _MOVED_AT_FIRST), rows, MOVED)
            bar.update()
            if found.max() <= label.max():
                return found if found.max() < label.max() and is_joining(found, label) else label
            label = found
    return label
