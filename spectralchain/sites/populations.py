"""How the particles are distributed over their places, with the noise of each one's place taken out.

Each site is asked for its own states, and a state of the whole particle is a combination of those and of its parts.
Only the images count here. Gaps between clusters of latents may be the work of the program that made them.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.spatial import cKDTree

from spectralchain.embedding.landmarks import spread_out
from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.motions import Motions
from spectralchain.imaging.scores import root_of
from spectralchain.particles.clusters import RAREST, best_mixture, states_among
from spectralchain.particles.posteriors import Chart, mixture_weights, relative
from spectralchain.particles.span import Candidates, family_of
from spectralchain.parts.occupancy import RAREST_COMBINATION, Occupancy
from spectralchain.sites.cells import Partition, cells_of, into_states, into_stretches
from spectralchain.sites.dependence import Dependence, dependence_of
from spectralchain.sites.focus import Focus, motions_within, sites_within
from spectralchain.sites.regions import Site, independent_motions, joined_where_tied, sites_among, travel_of
from spectralchain.sites.shares import likeliest
from spectralchain.store.results import MAIN_MOTION, WHOLE, Cells

_REPLICATES, _DRAWN = 15, 200  # bootstrap samples, and as many as may be drawn where they cost nothing
_SURROUNDINGS = 32  # shapes of the rest of the molecule, among which a site's valley is tested: five two-state sites'
_NEEDED = 3.0  # standard errors by which a rare combination must stand above what the noise of common ones gives
_JUDGING = 10_000  # images; with more, faults of the model would pass for a rare combination
# Of the particles. If more change sides once each state is taken to be one shape, the states are not distinct.
_MOST_DOUBT = 0.1
_TAIL = 0.05  # of the particles, which stand for each end of a continuous motion


@dataclass(frozen=True)
class Populations:
    """For c candidate places, n particles, s distinct states of the whole, of which there may be none, and t sites."""

    values: np.ndarray  # (c, K) of the eigenvectors; none if the candidates differ only in their parts
    weights: np.ndarray  # (1 + replicates, c): the distribution, and those of bootstrap samples of the images
    state: np.ndarray  # (n,) from 1, by descending share; 0 for all if there are no states
    shares: np.ndarray  # (s,)
    errors: np.ndarray  # (s,) standard errors
    label: np.ndarray  # (c,) the state of each candidate, or 0
    parts: np.ndarray  # (c, j) bool: those that each holds
    cells: Cells
    motions: int = 0  # how many are independent
    principal: int = 0  # how many principal motions the places differ along, since a bent path needs several
    doubt: float = 0.0  # Å, root mean square, about a particle's place along the first
    site_members: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), bool))  # (t, m)
    # (t, 2, most) the shares of each site's states, descending, and their errors; NaN beyond the last state
    site_shares: np.ndarray = field(default_factory=lambda: np.zeros((0, 2, 0)))
    site_changed: np.ndarray = field(default_factory=lambda: np.zeros(0))  # (t,) beyond the state nearest the model
    site_ends: np.ndarray = field(default_factory=lambda: np.zeros((0, 2, 0)))  # (t, 2, K) with the other sites held
    site_travel: np.ndarray = field(default_factory=lambda: np.zeros(0))  # (t,) Å between those
    dependence: Dependence = field(default_factory=Dependence)  # of these sites, and then the parts


def _shares(likelihoods: np.ndarray, weight: np.ndarray, rival: np.ndarray | None = None) -> np.ndarray:
    """(2, s) the likeliest shares and their standard errors.

    `rival` are the likelihoods if the states are taken to have no width. How far the two disagree adds to the errors.
    """
    shares, covariance = likeliest(likelihoods, weight)
    doubts = 0 if rival is None else best_mixture(rival, weight)[0] - shares
    return np.stack([shares, np.sqrt(np.diag(covariance).clip(0) + doubts**2)])


def _needed(likelihoods: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The states among those with likelihoods (sample, s) that are more than the noise of the others."""
    shares, errors = _shares(likelihoods, weight)
    return np.flatnonzero(shares >= np.clip(_NEEDED * errors, RAREST_COMBINATION, RAREST).clip(max=shares.max()))


def _ranked(label: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """States from 0, or -1 for none, as numbers from 1 by descending share (s,), or 0. A lone state is none."""
    return np.append(1 + np.argsort(np.argsort(-shares, kind="stable")), 0)[label] * (len(shares) > 1)


def _descending(found: np.ndarray) -> np.ndarray:
    """The same for their `_shares`."""
    return found[:, np.argsort(-found[0], kind="stable")][:, : found.shape[1] * (found.shape[1] > 1)]


def _of_states(subject: int, ranks: np.ndarray, lacking: bool = False) -> list[Partition]:
    """For `_ranked` states (c,). With `lacking`, the candidates that have none lack the site."""
    names = [f"state {number + 1}" for number in range(ranks.max())]
    if lacking:
        return [into_states(subject, np.where(ranks > 0, ranks - 1, len(names)), [*names, "absent"])]
    return [into_states(subject, ranks - 1, names)] if names else []


def _of_parts(held: np.ndarray, after: int) -> list[Partition]:
    """For candidates that hold parts (c, j), which are the sites `after` so many that move."""
    return [into_states(number, 1 - own, ["held", "absent"]) for number, own in enumerate(held.T, after + 1)]


def _common(labels: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows (s, k) of labels (n, k) that have some weight, and which of them each row is, or -1."""
    distinct, which = np.unique(labels, axis=0, return_inverse=True)
    shares = np.bincount(which.ravel(), weights) / weights.sum()
    kept = shares >= min(RAREST_COMBINATION, shares.max())
    return distinct[kept], np.where(kept, kept.cumsum() - 1, -1)[which.ravel()]


def populations_at_rest(occupancy: Occupancy, weight: np.ndarray, focus: Focus | None = None) -> Populations:
    """Of particles that differ at most in their parts. Each has a `weight` (n,), which is none for junk."""
    none, everyone = np.zeros(0), np.arange(len(weight))
    counted = np.ones(occupancy.probability.shape[1], bool) if focus is None else focus.parts
    if not counted.any():
        usual = occupancy.probability.mean(0, keepdims=True) > 0.5
        cells = Cells.none(len(weight))
        return Populations(np.zeros((0, 0)), np.ones((1, 1)), 0 * everyone, none, none, np.zeros(1, int), usual, cells)
    some = sample_rows(np.flatnonzero(weight), _JUDGING, np.random.default_rng(0))
    kept = _needed(occupancy.likelihoods[some].astype(float), weight[some])
    likelihoods, held = occupancy.likelihoods[:, kept].astype(float), occupancy.combinations[kept]
    shares, covariance = likeliest(likelihoods, weight)
    replicates = shares + np.random.default_rng(0).normal(size=(_DRAWN, len(shares))) @ root_of(covariance)
    label = np.unique(held[:, counted], axis=0, return_inverse=True)[1].ravel()
    members = np.eye(label.max() + 1)[label]
    found = np.stack([shares @ members, np.sqrt(np.diag(members.T @ covariance @ members).clip(0))])
    ranks, chances = _ranked(label, found[0]), occupancy.probability[:, counted].astype(float)
    posterior = np.log(chances.clip(1e-9)) @ held[:, counted].T + np.log((1 - chances).clip(1e-9)) @ ~held[:, counted].T
    ordered = _descending(found)
    partitions = [*_of_states(WHOLE, ranks), *_of_parts(held[:, counted], 0)]
    return Populations(
        np.zeros((0, 0)), shares[None], ranks[posterior.argmax(1)], ordered[0], ordered[1], ranks, held,
        cells=cells_of(partitions, shares, [(everyone, likelihoods)], len(weight)),
        dependence=dependence_of(1.0 * ~held[:, counted], np.vstack([shares, replicates.clip(0)])),
    )  # fmt: skip


@dataclass(frozen=True)
class _Count:
    """A chart, with what its sample says of the c candidates."""

    chart: Chart
    logarithms: torch.Tensor  # (sample, c) of the likelihoods
    likelihoods: np.ndarray  # (sample, c), with each image's largest as 1
    weights: np.ndarray  # (c,)
    parts: np.ndarray  # (c, j) 0 or 1

    def at(self, values: np.ndarray, like: np.ndarray) -> torch.Tensor:
        """(sample, s) log-likelihoods of shapes (s, K) that hold the parts of the candidates `like` (s,)."""
        chart = self.chart
        shapes = family_of(chart.task, chart.moves, Candidates(values, chart.candidates.rows[like]))
        return chart.likelihoods(chart.span.amounts(shapes))

    def of_states(self, label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The likelihoods (sample, s) of the candidates' states (c,), from 0 or -1: as they are, and with no width."""
        members = (label == np.arange(label.max() + 1)[:, None]) * self.weights
        mixtures = members / members.sum(1, keepdims=True)
        broad = self.likelihoods @ np.float32(mixtures.T)
        sharp = relative(self.at(mixtures @ self.chart.candidates.values, mixtures.argmax(1)))
        return broad.astype(float), sharp.double().numpy()

    def shares(self, label: np.ndarray) -> np.ndarray:
        """The `_shares` of those states."""
        broad, sharp = self.of_states(label)
        return _shares(broad, self.chart.weight.double().numpy(), sharp)


def _due_to(sites: list[Site], values: np.ndarray) -> np.ndarray:
    return sum((values @ each.loadings @ each.steps for each in sites), 0 * values)


def _places_at(count: _Count, site: Site, label: np.ndarray) -> np.ndarray:
    """(c,) along a site's main coordinate, away from the model. A state (c,) is one place, and an absence NaN."""
    moves = count.chart.moves[:, : len(site.members)][:, site.members]
    places = count.chart.candidates.values @ site.loadings[:, 0]
    places *= np.sign(np.vdot(np.tensordot(site.steps[0], moves, 1), moves[0])) or 1
    if label.max() > 0:
        weights = count.weights * (label >= 0)
        places = (np.bincount(label.clip(0), weights * places) / np.bincount(label.clip(0), weights))[label]
    return np.where(label >= 0, places, np.nan)


def _ends(count: _Count, places: np.ndarray, label: np.ndarray, others: list[Site]) -> np.ndarray:
    """(2, K) the shapes at either end of a site's places (c,), with the other sites as in the likeliest candidate."""
    values, own = count.chart.candidates.values, np.flatnonzero(label >= 0)
    if not len(own):
        return values[[count.weights.argmax()] * 2]
    own, elsewhere = own[np.argsort(places[own])], _due_to(others, values)
    running = np.cumsum(count.weights[own]) / count.weights[own].sum()
    low, high = places[own[[0, -1] if label.max() > 0 else np.searchsorted(running, [_TAIL, 1 - _TAIL])]]
    ends = np.array([places <= low, places >= high]) * count.weights
    return ends / ends.sum(1, keepdims=True) @ (values - elsewhere) + elsewhere[count.weights.argmax()]


def _states_of(count: _Count, site: Site, others: list[Site], doubts: np.ndarray) -> np.ndarray:
    """(c,) each candidate's state at a site, from 0, or -1 if it lacks the site. `doubts` are (sample, K)."""
    chart, values = count.chart, count.chart.candidates.values
    held = chart.task.scene.presence_in(chart.candidates.rows).cpu().numpy()
    holds = held[:, : len(site.members)][:, site.members].mean(1) > 0.5 if held.ndim > 1 else np.ones(len(values), bool)
    own = np.flatnonzero(holds)
    label = np.full(len(values), -1)
    if count.weights[own].sum() < RAREST:
        return label
    weights = count.weights[own]
    elsewhere = _due_to(others, values[own])
    sizes = [values[own] @ each.loadings for each in others]
    apart = np.linalg.norm(site.loadings) * count.parts[own]
    chosen, nearest = spread_out(
        np.column_stack([np.ones(len(own)), *sizes, apart]), _SURROUNDINGS, np.random.default_rng(0)
    )
    chances = torch.from_numpy(np.bincount(nearest, weights, len(chosen)) / weights.sum()).float().log()

    def at(mixtures: np.ndarray) -> torch.Tensor:
        shapes = (mixtures @ (values[own] - elsewhere))[:, None] + elsewhere[chosen]
        logarithms = count.at(shapes.reshape(-1, values.shape[1]), np.tile(own[chosen], len(mixtures)))
        return logarithms.unflatten(1, shapes.shape[:2]).add_(chances).logsumexp(2)

    holding, overall = (count.likelihoods @ np.float32(each) for each in (count.weights * holds, count.weights))
    weight = chart.weight.double().numpy() * holding / overall
    doubt = float(np.sqrt(np.mean((doubts @ site.loadings[:, 0]) ** 2)))
    seen = count.logarithms.index_select(1, torch.from_numpy(own))
    label[own] = states_among(values[own] @ site.loadings, weights, doubt, seen, at, weight)
    return label


def _without_stretches(count: _Count, at_sites: list[np.ndarray]) -> list[np.ndarray]:
    """The sites' states (c,), less those that are only stretches of a path along which another site goes smoothly."""
    has_states = [each.max() > 0 for each in at_sites]
    if all(has_states) or not any(has_states):
        return at_sites
    labels, label = _common(np.column_stack([*at_sites, count.parts > 0.5]), count.weights)
    broad, sharp = (best_mixture(each, count.chart.weight.double().numpy())[0] for each in count.of_states(label))
    changes = [np.abs(np.bincount(own + 1, sharp - broad)).max() for own in labels.T]
    return [own.clip(max=0) if change > _MOST_DOUBT else own for own, change in zip(at_sites, changes)]


def _site_shares(labels: np.ndarray, found: np.ndarray) -> np.ndarray:
    """(t, 2, most) from the sites' states (s, t) in each state of the whole, and those states' `_shares`."""
    table = np.full((labels.shape[1], 2, labels.max() + 1), np.nan)
    for row, label in zip(table, labels.T):
        if label.max() > 0:
            shares, variances = (np.bincount(label[label >= 0], each[label >= 0]) for each in (found[0], found[1] ** 2))
            order = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
            row[:, : len(order)] = np.stack([shares, np.sqrt(variances)])[:, order] / shares.sum()
    return table


def _changed(places: np.ndarray, at_site: np.ndarray, label: np.ndarray, shares: np.ndarray) -> float:
    """The share that is not in a site's state (c,) nearest the model, from the states (c,) of the whole. Or NaN."""
    if at_site.max() <= 0:
        return np.nan
    of_states = places[[np.argmax(label == each) for each in range(len(shares))]]
    return float(shares @ (of_states > np.nanmin(places)) / max(shares @ np.isfinite(of_states), 1e-30))


def _motions_of(sites: list[Site], labels: list[np.ndarray], count: _Count) -> int:
    """Continuous sites are counted together, since one may just follow others. A few states would fit any curve."""
    groups = [site.loadings for site, label in zip(sites, labels) if label.max() > 0]
    continuous = [site.loadings for site, label in zip(sites, labels) if label.max() <= 0]
    if continuous:
        left, sizes, _ = np.linalg.svd(np.hstack(continuous), full_matrices=False)
        groups.append(left * sizes)
    return sum(independent_motions(count.chart.candidates.values @ each, count.weights) for each in groups)


def _of_site(number: int, site: Site, label: np.ndarray, places: np.ndarray, shares: np.ndarray) -> list[Partition]:
    """For the candidates' states and places at a site, and their shares, all (c,)."""
    if label.max() > 0:
        return _of_states(number, _ranked(label, np.bincount(label[label >= 0], shares[label >= 0])), lacking=True)
    return [into_stretches(number, places / np.sqrt(site.members.mean()), shares)] if label.max() == 0 else []


def _cells_on(count: _Count, partitions: list[Partition]) -> Cells:
    chart = count.chart
    likelihoods = ((rows, relative(logarithms).numpy()) for rows, logarithms in chart.all_blocks())
    return cells_of(partitions, count.weights, likelihoods, len(chart.task.values))


def populations_on(
    chart: Chart, motions: Motions, centres: np.ndarray, doubts: np.ndarray, occupancy: Occupancy,
    image_ids: np.ndarray, residues: int, focus: Focus | None,
) -> Populations:  # fmt: skip
    """`centres` (n, K) are the particles' own values, and `doubts` their likely errors."""
    task, candidates, sample = chart.task, chart.candidates, np.concatenate(chart.blocks)
    logarithms = chart.logarithms
    counts = np.random.default_rng(task.seed).poisson(1, (image_ids.max() + 1, 1 + _REPLICATES))[image_ids[sample]]
    counts[:, 0] = 1
    likelihoods = relative(logarithms)
    weights = mixture_weights(likelihoods, chart.weight[:, None] * torch.from_numpy(counts), task.team).numpy().T
    count = _Count(chart, logarithms, likelihoods.numpy(), weights[0].astype(float), occupancy.draws[candidates.rows])
    mean = task.network.positions + chart.moves[0]
    dense = task.scene.bead_weights.numpy()[:residues] != 0
    sites = sites_among(dense, motions, mean[:residues], task.network.segment[:residues])
    outside: list[Site] = []
    shown, counted = motions, count.parts > 0.5
    if focus is not None:
        shown = motions_within(chart.moves, mean[:residues], focus.members, len(motions.fields))
        (sites, outside), counted = sites_within(sites, focus.members, shown), counted[:, focus.parts]
    sites = joined_where_tied(sites, candidates.values, count.weights)
    others = [[each for each in sites if each is not site] + outside for site in sites]
    # One site at a time, as each takes some tables of all the sample at all the candidates.
    at_sites = [_states_of(count, site, own, doubts[sample]) for site, own in zip(sites, others)]
    at_sites = _without_stretches(count, at_sites)
    places = [_places_at(count, site, label) for site, label in zip(sites, at_sites)]
    ends = np.array([_ends(count, *each) for each in zip(places, at_sites, others)])
    changes = np.tensordot(ends[:, 1] - ends[:, 0], chart.moves[:, :residues], 1)
    labels, label = _common(np.column_stack([*at_sites, counted]), count.weights)
    found = count.shares(label)
    # A particle is in the state of the nearest likely candidate, among those with its parts if there are any.
    likely, apart = np.flatnonzero((label >= 0) & (count.weights > 0.1 / len(label))), 1e3 * motions.amplitudes[0]
    tree = cKDTree(np.column_stack([candidates.values @ motions.loadings, apart * count.parts])[likely])
    nearest = tree.query(
        np.column_stack([np.nan_to_num(centres @ motions.loadings), apart * occupancy.probability.round()])
    )[1]
    ranks = _ranked(label, found[0])
    # A site's states keep the order of their shares, which are those of the states of the whole.
    shares = count.weights * np.append(found[0] / np.bincount(label + 1, count.weights)[1:], 0)[label]
    partitions = [into_stretches(MAIN_MOTION, candidates.values @ shown.loadings[:, 0], count.weights)]
    partitions += _of_states(WHOLE, ranks)
    for number, own in enumerate(zip(sites, at_sites, places), 1):
        partitions += _of_site(number, *own, shares)
    return Populations(
        candidates.values,
        weights,
        ranks[likely[nearest]],
        shares=_descending(found)[0],
        errors=_descending(found)[1],
        label=ranks,
        parts=count.parts > 0.5,
        cells=_cells_on(count, partitions + _of_parts(counted, len(sites))),
        motions=_motions_of(sites, at_sites, count),
        principal=min(len(shown.fields), sum(len(site.steps) for site in sites)) if focus else len(motions.fields),
        doubt=float(np.sqrt(np.mean((doubts[sample] @ shown.loadings)[:, 0] ** 2))),
        site_members=np.array([site.members for site in sites]),
        site_shares=_site_shares(labels[:, : len(sites)], found),
        site_changed=np.array([_changed(*each, label, found[0]) for each in zip(places, at_sites)]),
        site_ends=ends,
        site_travel=np.array([travel_of(site.members, each, mean[:residues]) for site, each in zip(sites, changes)]),
        dependence=dependence_of(np.column_stack([*places, ~counted]), weights.astype(float)),
    )
