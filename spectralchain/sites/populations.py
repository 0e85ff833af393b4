"""How the particles are distributed over their places, with the noise of each one's place taken out.

Each site is asked for its own states, and a state of the whole particle is a combination of those and of its parts.
Only the images count here. Gaps between clusters of latents may be the work of the program that made them.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy.spatial import cKDTree

from spectralchain.embedding.landmarks import spread_out
from spectralchain.fit.motions import Motions
from spectralchain.imaging.scores import root_of
from spectralchain.particles.clusters import RAREST, best_mixture, states_among
from spectralchain.particles.posteriors import Chart, mixture_weights, relative
from spectralchain.particles.span import Candidates, family_of
from spectralchain.parts.occupancy import RAREST_COMBINATION, Occupancy
from spectralchain.sites.dependence import Dependence, dependence_of
from spectralchain.sites.regions import Site, independent_motions, sites_of, travel_of

_REPLICATES, _DRAWN = 15, 200  # bootstrap samples, and as many as may be drawn where they cost nothing
_SURROUNDINGS = 32  # shapes of the rest of the molecule, among which a site's valley is tested: five two-state sites'
_NEEDED = 3.0  # standard errors by which a rare combination must stand above what the noise of common ones gives
_TAIL = 0.05  # of the particles, which stand for each end of a continuous motion


@dataclass(frozen=True)
class Populations:
    """For c candidate places, n particles, s distinct states of the whole, of which there may be none, and t sites."""

    values: np.ndarray  # (c, K) of the eigenvectors
    weights: np.ndarray  # (1 + replicates, c): the distribution, and those of bootstrap samples of the images
    state: np.ndarray  # (n,) from 1, by descending share; 0 for all if there are no states
    shares: np.ndarray  # (s,)
    errors: np.ndarray  # (s,) standard errors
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


def _likeliest(likelihoods: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shares (s,) and their covariance (s, s), from images' likelihoods (sample, s) in each state."""
    shares = best_mixture(likelihoods, weight)[0]
    scores = likelihoods / (likelihoods @ shares)[:, None]
    # The inverse of Fisher's information, less the part that the shares' fixed sum takes out.
    return shares, np.linalg.pinv(scores.T * weight @ scores) - np.outer(shares, shares) / weight.sum()


def _shares(likelihoods: np.ndarray, weight: np.ndarray, rival: np.ndarray | None = None) -> np.ndarray:
    """(2, s) the likeliest shares and their standard errors.

    `rival` are the likelihoods if the states are taken to have no width. How far the two disagree adds to the errors.
    """
    shares, covariance = _likeliest(likelihoods, weight)
    doubts = 0 if rival is None else best_mixture(rival, weight)[0] - shares
    return np.stack([shares, np.sqrt(np.diag(covariance).clip(0) + doubts**2)])


def _needed(likelihoods: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The states among those with likelihoods (sample, s) that are more than the noise of the others."""
    shares, errors = _shares(likelihoods, weight)
    return np.flatnonzero(shares >= np.clip(_NEEDED * errors, RAREST_COMBINATION, RAREST).clip(max=shares.max()))


def _counted(values: np.ndarray, weights: np.ndarray, state: np.ndarray, found: np.ndarray) -> Populations:
    """From each particle's likeliest state (n,), from 0, and the states' `_shares`."""
    if found.shape[1] < 2:
        return Populations(values, weights, 0 * state, np.zeros(0), np.zeros(0))
    order = np.argsort(-found[0], kind="stable")
    return Populations(values, weights, 1 + np.argsort(order)[state], found[0, order], found[1, order])


def _common(labels: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows (s, k) of labels (n, k) that have some weight, and which of them each row is, or -1."""
    distinct, which = np.unique(labels, axis=0, return_inverse=True)
    shares = np.bincount(which.ravel(), weights) / weights.sum()
    kept = shares >= min(RAREST_COMBINATION, shares.max())
    return distinct[kept], np.where(kept, kept.cumsum() - 1, -1)[which.ravel()]


def populations_at_rest(occupancy: Occupancy, weight: np.ndarray) -> Populations:
    """Of particles that differ at most in their parts. Each has a `weight` (n,), which is none for junk."""
    nothing = np.zeros((0, 0), np.float32)
    if not occupancy.probability.size:
        return _counted(nothing, nothing, np.zeros(len(weight), int), np.ones((2, 1)))
    likelihoods, own = occupancy.likelihoods.astype(float), weight[occupancy.sample]
    kept = _needed(likelihoods, own)
    held, chances = occupancy.combinations[kept], occupancy.probability.astype(float)
    posterior = np.log(chances.clip(1e-9)) @ held.T + np.log((1 - chances).clip(1e-9)) @ ~held.T
    shares, covariance = _likeliest(likelihoods[:, kept], own)
    replicates = shares + np.random.default_rng(0).normal(size=(_DRAWN, len(shares))) @ root_of(covariance)
    found = np.stack([shares, np.sqrt(np.diag(covariance).clip(0))])
    dependence = dependence_of(1.0 * ~held, np.vstack([shares, replicates.clip(0)]))
    return replace(_counted(nothing, nothing, posterior.argmax(1), found), dependence=dependence)


@dataclass(frozen=True)
class _Census:
    """A chart, with what its sample says of the c candidates."""

    chart: Chart
    logarithms: torch.Tensor  # (sample, c) of the likelihoods
    weights: np.ndarray  # (c,)
    parts: np.ndarray  # (c, j) 0 or 1

    def at(self, values: np.ndarray, like: np.ndarray) -> torch.Tensor:
        """(sample, s) log-likelihoods of shapes (s, K) that hold the parts of the candidates `like` (s,)."""
        chart = self.chart
        shapes = family_of(chart.task, chart.moves, Candidates(values, chart.candidates.rows[like]))
        return chart.likelihoods(chart.span.amounts(shapes))

    def shares(self, label: np.ndarray) -> np.ndarray:
        """The `_shares` of the candidates' states (c,), which are from 0, or -1 for none."""
        members = (label == np.arange(label.max() + 1)[:, None]) * self.weights
        mixtures = members / members.sum(1, keepdims=True)
        broad = relative(self.logarithms).numpy() @ np.float32(mixtures.T)
        sharp = relative(self.at(mixtures @ self.chart.candidates.values, mixtures.argmax(1)))
        return _shares(broad.astype(float), self.chart.weight.double().numpy(), sharp.double().numpy())


def _due_to(sites: list[Site], values: np.ndarray) -> np.ndarray:
    return sum((values @ each.loadings @ each.steps for each in sites), 0 * values)


def _places_at(census: _Census, site: Site, label: np.ndarray) -> np.ndarray:
    """(c,) along a site's main coordinate, away from the model. A state (c,) is one place, and an absence NaN."""
    moves = census.chart.moves[:, : len(site.members)][:, site.members]
    places = census.chart.candidates.values @ site.loadings[:, 0]
    places *= np.sign(np.vdot(np.tensordot(site.steps[0], moves, 1), moves[0])) or 1
    if label.max() > 0:
        weights = census.weights * (label >= 0)
        places = (np.bincount(label.clip(0), weights * places) / np.bincount(label.clip(0), weights))[label]
    return np.where(label >= 0, places, np.nan)


def _ends(census: _Census, places: np.ndarray, label: np.ndarray, others: list[Site]) -> np.ndarray:
    """(2, K) the shapes at either end of a site's places (c,), with the other sites as in the likeliest candidate."""
    values, own = census.chart.candidates.values, np.flatnonzero(label >= 0)
    if not len(own):
        return values[[census.weights.argmax()] * 2]
    own, elsewhere = own[np.argsort(places[own])], _due_to(others, values)
    running = np.cumsum(census.weights[own]) / census.weights[own].sum()
    low, high = places[own[[0, -1] if label.max() > 0 else np.searchsorted(running, [_TAIL, 1 - _TAIL])]]
    ends = np.array([places <= low, places >= high]) * census.weights
    return ends / ends.sum(1, keepdims=True) @ (values - elsewhere) + elsewhere[census.weights.argmax()]


def _states_of(census: _Census, site: Site, others: list[Site], doubts: np.ndarray) -> np.ndarray:
    """(c,) each candidate's state at a site, from 0, or -1 if it lacks the site. `doubts` are (sample, K)."""
    chart, values = census.chart, census.chart.candidates.values
    held = chart.task.scene.presence_in(chart.candidates.rows).cpu().numpy()
    own = (
        np.flatnonzero(held[:, : len(site.members)][:, site.members].mean(1) > 0.5)
        if held.ndim > 1
        else np.arange(len(values))
    )
    label = np.full(len(values), -1)
    if census.weights[own].sum() < RAREST:
        return label
    weights = census.weights[own]
    elsewhere = _due_to(others, values[own])
    sizes = [values[own] @ each.loadings for each in others]
    apart = np.linalg.norm(site.loadings) * census.parts[own]
    chosen, nearest = spread_out(
        np.column_stack([np.ones(len(own)), *sizes, apart]), _SURROUNDINGS, np.random.default_rng(0)
    )
    chances = torch.from_numpy(np.bincount(nearest, weights, len(chosen)) / weights.sum()).float().log()

    def at(mixtures: np.ndarray) -> torch.Tensor:
        shapes = (mixtures @ (values[own] - elsewhere))[:, None] + elsewhere[chosen]
        logarithms = census.at(shapes.reshape(-1, values.shape[1]), np.tile(own[chosen], len(mixtures)))
        return logarithms.unflatten(1, shapes.shape[:2]).add_(chances).logsumexp(2)

    likelihoods = relative(census.logarithms).numpy()
    weight = chart.weight.double().numpy() * (likelihoods[:, own] @ weights) / (likelihoods @ census.weights)
    doubt = float(np.sqrt(np.mean((doubts @ site.loadings[:, 0]) ** 2)))
    seen = census.logarithms.index_select(1, torch.from_numpy(own))
    label[own] = states_among(values[own] @ site.loadings, weights, doubt, seen, at, weight)
    return label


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


def _motions_of(sites: list[Site], labels: list[np.ndarray], census: _Census) -> int:
    """Continuous sites are counted together, since one may just follow others. A few states would fit any curve."""
    groups = [site.loadings for site, label in zip(sites, labels) if label.max() > 0]
    continuous = [site.loadings for site, label in zip(sites, labels) if label.max() <= 0]
    if continuous:
        left, sizes, _ = np.linalg.svd(np.hstack(continuous), full_matrices=False)
        groups.append(left * sizes)
    return sum(independent_motions(census.chart.candidates.values @ each, census.weights) for each in groups)


def populations_on(
    chart: Chart, motions: Motions, centres: np.ndarray, doubts: np.ndarray, occupancy: Occupancy,
    image_ids: np.ndarray, residues: int,
) -> Populations:  # fmt: skip
    """`centres` (n, K) are the particles' own values, and `doubts` their likely errors."""
    task, candidates, sample = chart.task, chart.candidates, np.concatenate(chart.blocks)
    logarithms = chart.likelihoods(chart.amounts)
    counts = np.random.default_rng(task.seed).poisson(1, (image_ids.max() + 1, 1 + _REPLICATES))[image_ids[sample]]
    counts[:, 0] = 1
    weights = (
        mixture_weights(relative(logarithms), chart.weight[:, None] * torch.from_numpy(counts), task.team).numpy().T
    )
    census = _Census(chart, logarithms, weights[0].astype(float), occupancy.draws[candidates.rows])
    mean = task.network.positions + chart.moves[0]
    sites = sites_of(motions, mean[:residues], task.network.segment[:residues])
    others = [[each for each in sites if each is not site] for site in sites]
    at_sites = [_states_of(census, site, own, doubts[sample]) for site, own in zip(sites, others)]
    places = [_places_at(census, site, label) for site, label in zip(sites, at_sites)]
    ends = np.array([_ends(census, *each) for each in zip(places, at_sites, others)])
    changes = np.tensordot(ends[:, 1] - ends[:, 0], chart.moves[:, :residues], 1)
    labels, label = _common(np.column_stack([*at_sites, census.parts > 0.5]), census.weights)
    found = census.shares(label)
    # A particle is in the state of the nearest likely candidate, among those with its parts if there are any.
    likely, apart = np.flatnonzero((label >= 0) & (census.weights > 0.1 / len(label))), 1e3 * motions.amplitudes[0]
    tree = cKDTree(np.column_stack([candidates.values @ motions.loadings, apart * census.parts])[likely])
    nearest = tree.query(
        np.column_stack([np.nan_to_num(centres @ motions.loadings), apart * occupancy.probability.round()])
    )[1]
    return replace(
        _counted(candidates.values, weights, label[likely[nearest]], found),
        motions=_motions_of(sites, at_sites, census),
        principal=len(motions.fields),
        doubt=float(np.sqrt(np.mean((doubts[sample] @ motions.loadings)[:, 0] ** 2))),
        site_members=np.array([site.members for site in sites]),
        site_shares=_site_shares(labels[:, : len(sites)], found),
        site_changed=np.array([_changed(*each, label, found[0]) for each in zip(places, at_sites)]),
        site_ends=ends,
        site_travel=np.array([travel_of(site.members, each, mean[:residues]) for site, each in zip(sites, changes)]),
        dependence=dependence_of(np.column_stack([*places, 1 - census.parts]), weights.astype(float)),
    )
