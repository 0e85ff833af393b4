"""How the particles are distributed over their places, with the noise of each one's place taken out.

Only the images count here. Gaps between clusters of latents may be the work of the program that made them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial import cKDTree

from spectralchain.fit.motions import Motions
from spectralchain.particles.clusters import RAREST, best_mixture, states_among
from spectralchain.particles.occupancy import Occupancy
from spectralchain.particles.places import Chart, mixture_weights, relative
from spectralchain.particles.span import Candidates

_REPLICATES = 15


@dataclass(frozen=True)
class Populations:
    """For c candidate places, n particles and s distinct states, of which there may be none."""

    values: np.ndarray  # (c, K) of the eigenvectors
    weights: np.ndarray  # (1 + replicates, c): the distribution, and those of bootstrap samples of the images
    state: np.ndarray  # (n,) from 1, by descending share; 0 for all if there are no states
    shares: np.ndarray  # (s,)
    errors: np.ndarray  # (s,) standard errors
    motions: int = 0  # how many principal motions the places differ along
    doubt: float = 0.0  # Å, root mean square, about a particle's place along the first


def _combinations(held: np.ndarray) -> np.ndarray:
    """(n,) a number for each combination of parts (n, j)."""
    return (held > 0.5) @ 2 ** np.arange(held.shape[1])


def _counted(
    values: np.ndarray, weights: np.ndarray, state: np.ndarray, likelihoods: np.ndarray, say: np.ndarray
) -> Populations:
    """From some images' likelihoods (sample, s) in each state, and each particle's likeliest (n,), from 0."""
    if likelihoods.shape[1] < 2:
        return Populations(values, weights, 0 * state, np.zeros(0), np.zeros(0))
    shares = best_mixture(likelihoods, say)[0]
    scores, order = likelihoods / (likelihoods @ shares)[:, None], np.argsort(-shares, kind="stable")
    # The inverse of Fisher's information, less the part that the shares' fixed sum takes out.
    variances = np.diag(np.linalg.pinv(scores.T * say @ scores)) - shares**2 / say.sum()
    return Populations(values, weights, 1 + np.argsort(order)[state], shares[order], np.sqrt(variances.clip(0))[order])


def populations_at_rest(occupancy: Occupancy, say: np.ndarray) -> Populations:
    """Of particles that differ at most in their parts. Each has a `say` (n,), which is none for junk."""
    chances, drawn = occupancy.probability.astype(float), _combinations(occupancy.draws)
    common = np.flatnonzero(np.bincount(drawn, say) >= RAREST * say.sum())
    held, prior = common[:, None] >> np.arange(chances.shape[1]) & 1, say @ chances / say.sum()
    posterior = np.where(held, chances[:, None], 1 - chances[:, None]).clip(1e-9).prod(2)
    likelihoods = posterior / np.where(held, prior, 1 - prior).clip(1e-9).prod(1)
    nothing = np.zeros((0, 0), np.float32)
    return _counted(nothing, nothing, posterior.argmax(1), likelihoods, say)


def populations_on(
    chart: Chart, motions: Motions, centres: np.ndarray, doubts: np.ndarray, occupancy: Occupancy, image_ids: np.ndarray
) -> Populations:
    """`centres` (n, K) are the particles' own values, and `doubts` their likely errors.

    Particles with different parts never share a state."""
    task, candidates, sample = chart.span.task, chart.candidates, np.concatenate(chart.blocks)
    logarithms, places = chart.likelihoods(chart.amounts), candidates.values @ motions.loadings
    counts = np.random.default_rng(task.seed).poisson(1, (image_ids.max() + 1, 1 + _REPLICATES))[image_ids[sample]]
    counts[:, 0] = 1
    likelihoods = relative(logarithms)
    weights = mixture_weights(likelihoods, chart.say[:, None] * torch.from_numpy(counts), task.team).numpy().T
    doubt = float(np.sqrt(np.mean((doubts[sample] @ motions.loadings)[:, 0] ** 2)))
    group, label = _combinations(occupancy.draws[candidates.rows]), np.full(len(places), -1)
    for own in (np.flatnonzero(group == each) for each in np.flatnonzero(np.bincount(group, weights[0]) >= RAREST)):

        def at(mixtures: np.ndarray, own: np.ndarray = own) -> torch.Tensor:
            shapes = Candidates(mixtures @ candidates.values[own], np.full(len(mixtures), candidates.rows[own[0]]))
            return chart.likelihoods(chart.span.amounts(shapes))

        within, whole = (likelihoods.numpy() @ (weights[0] * each) for each in (group == group[own[0]], 1))
        say, seen = chart.say.double().numpy() * within / whole, logarithms.index_select(1, torch.from_numpy(own))
        label[own] = label.max() + 1 + states_among(places[own], weights[0, own], doubt, seen, at, say)
    members = (label[:, None] == np.arange(label.max() + 1)) * weights[0, :, None]
    # A particle is in the state of the nearest likely candidate, among those with its parts if there are any.
    likely, apart = np.flatnonzero((label >= 0) & (weights[0] > 0.1 / len(label))), 1e3 * motions.amplitudes[0]
    tree = cKDTree(np.column_stack([places, apart * occupancy.draws[candidates.rows]])[likely])
    nearest = tree.query(
        np.column_stack([np.nan_to_num(centres @ motions.loadings), apart * occupancy.probability.round()])
    )[1]
    in_states = (likelihoods.numpy() @ (members / members.sum(0))).astype(float)
    counted = _counted(candidates.values, weights, label[likely[nearest]], in_states, chart.say.double().numpy())
    return replace(counted, motions=len(motions.fields), doubt=doubt)
