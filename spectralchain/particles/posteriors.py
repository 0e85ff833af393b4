"""Each particle's posterior over up to a thousand candidate shapes, under a distribution estimated from all of them.

The candidates are other particles' shapes. Their weights are found by expectation maximisation, with no assumption on
the distribution's form. It may have separate states, a rare one, a curved path or a closed loop.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import torch
from scipy.spatial import cKDTree

from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.motions import Motions
from spectralchain.fit.task import Task, calibrated, shapes_of
from spectralchain.imaging.probe import FINE_SHELLS, MOST_VOLUMES, Probe, within_tables
from spectralchain.imaging.scene import Likelihood
from spectralchain.imaging.scores import OWN, positive_part
from spectralchain.particles.amounts import Amounts
from spectralchain.particles.refinement import Refinement, pose_doubt
from spectralchain.particles.span import Candidates, Span, family_of, span_of
from spectralchain.particles.summaries import BANDS, summarised
from spectralchain.runtime.compiled import kernel
from spectralchain.runtime.parallel import Team
from spectralchain.runtime.progress import progress

# Each candidate's weight is learnt from some images. The fewest still give a state of 1% a few candidates.
_CANDIDATES, _IMAGES_EACH = (400, 1000), 3
_BLOCK, _BLOCKS_SAMPLED = 2000, 5
_BLOCKS_KEPT = 50  # which take up to 250 MB
# Each step of the weights sharpens the distribution. This many undo a blur of a third of one image's noise, and more
# would only break a continuum into lumps.
_STEPS = 40
# After a few plain steps, each is stretched to do the work of nearly two. At two they would no longer settle.
_PLAIN_STEPS, _STRETCH = 4, 1.8
_CACHED_ROWS = 500  # of a table of candidates, that a thread takes at a time


@dataclass(frozen=True)
class Posteriors:
    """Eigenvector values (n, K) of each particle, NaN if it is excluded."""

    centres: np.ndarray  # the best guess
    draws: np.ndarray  # from the posterior


@dataclass(frozen=True)
class Chart:
    """Candidates, and what a sample of the images says of them."""

    task: Task
    moves: np.ndarray  # (K, p, 3)
    candidates: Candidates
    amounts: np.ndarray  # (c, r)
    span: Span
    probe: Probe
    refinement: Refinement
    rows: np.ndarray  # all that are to be placed
    blocks: list[np.ndarray]  # the sample's rows
    seen: list[Amounts]
    _kept: dict[int, list[Amounts]] = field(default_factory=dict)

    @cached_property
    def logarithms(self) -> torch.Tensor:
        """(sample, c) the candidates' log-likelihoods."""
        return self.likelihoods(self.amounts)

    def all_blocks(self, keep: bool = False) -> Iterator[tuple[np.ndarray, torch.Tensor]]:
        """The same for all its rows, some at a time. With `keep`, the first few are kept for another pass."""
        yield np.concatenate(self.blocks), self.logarithms
        others = np.setdiff1d(self.rows, np.concatenate(self.blocks))
        for start in range(0, len(others), _BLOCK):
            block = others[start : start + _BLOCK]
            amounts = self._kept.pop(start, None) or _amounts_in(self.probe, self.refinement, block)
            if keep and len(self._kept) < _BLOCKS_KEPT:
                self._kept[start] = amounts
            yield block, self._likelihoods(amounts, self.amounts)

    def _likelihoods(self, seen: list[Amounts], amounts: np.ndarray) -> torch.Tensor:
        return torch.cat(self.task.team.map(lambda each: each.likelihoods(amounts), seen))

    def likelihoods(self, amounts: np.ndarray) -> torch.Tensor:
        """(sample, c) logarithms."""
        return self._likelihoods(self.seen, amounts)

    @property
    def weight(self) -> torch.Tensor:
        """(sample,) each image's weight, which is none for junk."""
        return torch.from_numpy(self.task.scene.views.weight[np.concatenate(self.blocks)]).float()


def _amounts_in(probe: Probe, refinement: Refinement, rows: np.ndarray) -> list[Amounts]:
    """In parts, for the threads."""
    poses, scores = np.column_stack([refinement.shifts[rows], refinement.turns[rows]]), probe.weigh(rows)
    none = np.zeros((len(rows), probe.channels - OWN))

    def work(start: int) -> Amounts:
        some = slice(start, start + _CACHED_ROWS)
        return Amounts.of(scores.of(some), OWN, none[some], poses[some], refinement.spread)

    team = probe.likelihood.scene.images.team
    return team.map(work, range(0, len(rows), _CACHED_ROWS))


def chart_of(
    task: Task, moves: np.ndarray, doubts: np.ndarray, refinement: Refinement, rows: np.ndarray, is_last: bool = False
) -> Chart:
    """For placing some rows among the shapes of those that have values.

    Half the candidates stray by another particle's likely error, one of the `doubts` (n, K), to find new places.
    Only the last chart discounts the detail that doubtful poses blur, as a fit to its wider draws would shrink.
    """
    rng, placed = np.random.default_rng(task.seed), task.placed
    shuffled = rng.permutation(placed)
    count = int(np.clip(len(placed) // _IMAGES_EACH, *_CANDIDATES))
    chosen = shuffled[np.argsort(refinement.sound[shuffled] < 0.5, kind="stable")][:count]
    values, others = task.values[chosen], np.roll(chosen, 1)[::2]
    values[::2] += doubts[others]
    candidates = Candidates(values, chosen)
    scene = task.scene
    # The candidates bring their own parts, and the contrast is integrated out, so neither is the scene's.
    views = replace(scene.views, contrast=np.sign(scene.views.contrast))
    whole = replace(scene, views=views, presence=None, bead_weights=scene.bead_weights * torch.from_numpy(scene.shares))
    shapes = shapes_of(task, moves)
    calibration = calibrated(task, shapes)
    if is_last:
        blur = pose_doubt(task, Likelihood(scene, calibration), shapes, refinement)
        calibration = calibration.discounted(blur / scene.images.band.length)
    likelihood = within_tables(Likelihood(whole, calibration), FINE_SHELLS)
    mean = task.network.positions + moves[0]
    family, base = family_of(task, moves, candidates), (mean, whole.bead_weights.numpy())
    span, volumes, amounts = span_of(likelihood, family, base, MOST_VOLUMES, np.ones(family.count))
    probe = Probe.of(likelihood, mean, volumes)
    sample = sample_rows(placed, _BLOCK * _BLOCKS_SAMPLED, rng)
    blocks = np.array_split(sample, -(-len(sample) // _BLOCK))
    seen: list[Amounts] = []
    with progress("Weighing places", len(sample), "image") as bar:
        for block in blocks:
            seen += _amounts_in(probe, refinement, block)
            bar.update(len(block))
    return Chart(task, moves, candidates, amounts, span, probe, refinement, rows, blocks, seen)


def relative(logarithms: torch.Tensor) -> torch.Tensor:
    """Each row's exponentials, with the largest as 1. The floor keeps clear of slow denormal numbers."""
    return (logarithms - logarithms.amax(1, keepdim=True)).clamp_(min=-40).exp_()


@kernel
def _claims_of_one(likelihoods: np.ndarray, counts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`_claims` for counts (n,) and weights (c,). Each row is used twice while it is in the first cache."""
    claims = np.zeros(len(weights), np.float32)
    for row in range(len(counts)):
        total = np.float32(0)
        for each in range(len(weights)):
            total += likelihoods[row, each] * weights[each]
        share = counts[row] / total
        for each in range(len(weights)):
            claims[each] += share * likelihoods[row, each]
    return claims


def _claims(likelihoods: torch.Tensor, counts: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    """(b, c) how many of the images each candidate claims, over its weight."""
    if weights.shape[1] > 1:
        return (counts / (likelihoods @ weights)).T @ likelihoods
    table, own, shares = (np.ascontiguousarray(each.numpy(), np.float32) for each in (likelihoods, counts, weights))
    return torch.from_numpy(_claims_of_one(table, own.ravel(), shares.ravel()))[None]


def mixture_weights(
    likelihoods: torch.Tensor,
    counts: torch.Tensor,
    team: Team,
    steps: int = _STEPS,
    nearness: torch.Tensor | None = None,
) -> torch.Tensor:
    """(c, b) for likelihoods (n, c) and b ways (n, b) of counting the images.

    With `nearness` (n, c), each image's prior is the weights times its row of that, which the likelihoods include.
    """
    weights = torch.ones(likelihoods.shape[1], counts.shape[1])

    def claims(table: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
        parts = list(zip(table.split(_CACHED_ROWS), counts.split(_CACHED_ROWS)))
        sums = team.lanes(lambda lane: torch.stack([_claims(rows, own, weights) for rows, own in lane]).sum(0), parts)
        return torch.stack(sums).sum(0).T

    for stretch in [1.0] * _PLAIN_STEPS + [_STRETCH] * round((steps - _PLAIN_STEPS) / _STRETCH):
        weights *= (claims(likelihoods, weights) / (1 if nearness is None else claims(nearness, weights))) ** stretch
        weights = (weights / weights.sum(0)).clamp_(min=1e-12)
    return weights


@dataclass(frozen=True)
class _Hint:
    """What given latents say of the places along q motions."""

    predictors: np.ndarray  # (n, K) their eigenvectors
    slopes: np.ndarray  # (K, q)
    precision: np.ndarray  # (q, q) of what they leave open, widened so that some candidates are always near
    openness: np.ndarray  # (q, q): how far each direction is left to the candidates, from 0 to 1

    @classmethod
    def of(cls, predictors: np.ndarray, places: np.ndarray, rows: np.ndarray, spacing: float) -> _Hint:
        slopes = np.linalg.lstsq(predictors[rows].astype(float), places[rows], rcond=None)[0]
        rest = places[rows] - predictors[rows] @ slopes
        spread = positive_part(rest.T @ rest / len(rows))
        precision = np.linalg.inv(spread + spacing**2 * np.eye(len(spread)))
        return cls(predictors, slopes, precision, precision @ spread)

    def nearness(self, rows: np.ndarray, places: np.ndarray) -> torch.Tensor:
        """(rows, c) logarithms, for candidates at places (c, q)."""
        root = np.linalg.cholesky(self.precision)
        return square_distances(self.predictors[rows] @ self.slopes @ root, places @ root).mul_(-0.5)

    def held_back(self, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Offsets (rows, q) that return places to the latents' where those are sharper than the candidates."""
        beyond = places - self.predictors[rows] @ self.slopes
        return beyond @ self.openness - beyond


def square_distances(first: np.ndarray | torch.Tensor, second: np.ndarray | torch.Tensor) -> torch.Tensor:
    points, others = (torch.as_tensor(each).float() for each in (first, second))
    return (
        torch.addmm(others.square().sum(1), points, others.T, alpha=-2)
        .add_(points.square().sum(1, keepdim=True))
        .clamp_(min=0)
    )


def place(chart: Chart, motions: Motions, predictors: np.ndarray | None, keep: bool = False) -> Posteriors:
    """`predictors` (n, K) are the eigenvectors of given latents that still count. `keep` is as for the chart."""
    task, values, sample = chart.task, chart.candidates.values, np.concatenate(chart.blocks)
    places, rows = values @ motions.loadings, chart.rows
    spacing = float(np.median(cKDTree(places).query(places, [3])[0])) / np.sqrt(places.shape[1]) + 1e-3
    hint = None if predictors is None else _Hint.of(predictors, task.values @ motions.loadings, sample, spacing)
    likelihoods, nearness = chart.logarithms, None
    if hint is not None:
        nearness = relative(hint.nearness(sample, places))
        likelihoods = likelihoods + nearness.log()
    prior = task.team.agree(
        mixture_weights(relative(likelihoods), chart.weight[:, None], task.team, nearness=nearness)
    )[:, 0].log()
    centres, draws = np.full_like(task.values, np.nan), np.full_like(task.values, np.nan)
    rng = np.random.default_rng([task.seed, chart.refinement.passes])
    bands = rng.integers(BANDS, size=(places.shape[1], len(centres)), dtype=np.int8)
    orders = np.argsort(places.T, 1, kind="stable").astype(np.uint32, "C")
    candidates = values.astype(np.float32, "C"), places.astype(np.float32, "C"), orders

    def settle(block: np.ndarray, table: torch.Tensor, start: int) -> None:
        some, logarithms = block[start : start + _CACHED_ROWS], table[start : start + _CACHED_ROWS] + prior
        posterior = relative(logarithms if hint is None else logarithms.add_(hint.nearness(some, places)))
        own = np.ascontiguousarray(bands.T[some])
        centres[some], draws[some] = summarised(posterior.numpy(), *candidates, own, np.float32(spacing))
        if hint is not None:
            for each in (centres, draws):
                each[some] += motions.values_for(hint.held_back(some, each[some] @ motions.loadings))

    with progress("Placing particles", len(rows), "image") as bar:
        for block, table in chart.all_blocks(keep):
            task.team.each(partial(settle, block, table), range(0, len(block), _CACHED_ROWS))
            bar.update(len(block))
    centres[rows, 0] = draws[rows, 0] = 1
    return task.team.agree(Posteriors(centres, draws))
