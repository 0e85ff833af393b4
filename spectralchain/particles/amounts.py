"""An image's likelihood for any amounts of some volumes, with its pose and its contrast integrated out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from spectralchain.imaging.scores import OWN, Scores, add_volumes_to_one
from spectralchain.runtime.compiled import kernel


@kernel
def _integrate_out(score: np.ndarray, information: np.ndarray, pose: np.ndarray, spread: np.ndarray) -> None:
    """For one image, in place: count from a contrast of 0 and from the given pose, add the priors, and eliminate."""
    count = np.uint64(len(score))
    for own in range(OWN):
        offset = pose[own - 1] if own else 1.0
        for each in range(count):
            score[each] += offset * information[own, each]
    score[0] += 1 / spread[0]
    information[0, 0] += 1 / spread[0]
    for own in range(1, OWN):
        if spread[own] == 0:
            continue
        pivot = information[own, own] + 1 / spread[own]
        for row in range(count):
            gain = information[row, own] / pivot * (row != own)
            score[row] -= gain * score[own]
            for each in range(count):
                information[row, each] -= gain * information[own, each]


@kernel
def _amounts(
    scores: np.ndarray, informations: np.ndarray, first: int, held: np.ndarray, poses: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    count = OWN + held.shape[1]
    channels = np.append(np.arange(OWN), first + np.arange(held.shape[1])).astype(np.uint64)
    kept = np.append(0, np.arange(OWN, count)).astype(np.uint64)
    linear = np.empty((len(scores), len(kept)), np.float32)
    square = np.empty((len(scores), len(kept) * (len(kept) + 1) // 2), np.float32)
    score, information = np.empty(count), np.empty((count, count))
    for image in range(len(scores)):
        for row in range(count):
            own = channels[row]
            score[row] = np.float64(scores[image, 0, own]) + scores[image, 1, own]
            for each in range(np.uint64(count)):
                other = channels[each]
                information[row, each] = informations[image, 0, own, other] + informations[image, 1, own, other]
        add_volumes_to_one(score, information, OWN, -held[image])
        _integrate_out(score, information, poses[image], spread)
        place = np.uint64(0)
        for row in range(len(kept)):
            linear[image, row] = score[kept[row]]
            for each in range(np.uint64(row), np.uint64(len(kept))):
                square[image, place] = information[kept[row], kept[each]] * (1 + (each > row))
                place += np.uint64(1)
    return linear, square


@dataclass(frozen=True)
class Amounts:
    """Log-likelihoods score·a - a·information·a / 2 of n images, for amounts a of the mean shape and the volumes."""

    score: torch.Tensor  # (n, 1 + r); both include the prior on the contrast, which is the first amount
    information: torch.Tensor  # (n, pairs): the upper triangle, with the entries off the diagonal doubled

    @classmethod
    def of(cls, scores: Scores, first: int, held: np.ndarray, poses: np.ndarray, spread: np.ndarray) -> Amounts:
        """For the r channels from `first` on, of which the weighed shapes `held` amounts (n, r) already.

        The pose is `poses` (n, 5) from the given one now. It and the contrast vary by `spread` (OWN,).
        """
        found = _amounts(scores.score, scores.information, first, np.asarray(held, float), poses, spread)
        return cls(*map(torch.from_numpy, found))

    def likelihoods(self, amounts: np.ndarray) -> torch.Tensor:
        """(n, c) logarithms, for shapes with these amounts (c, r) at any contrast."""
        whole = np.insert(amounts.T, 0, 1, 0).astype(np.float32, "C")
        first, second = np.triu_indices(len(whole))
        precision = (self.information @ torch.from_numpy(whole[first] * whole[second])).clamp_(min=1e-6)
        return (self.score @ torch.from_numpy(whole)).square_().div_(precision).sub_(precision.log()).mul_(0.5)
