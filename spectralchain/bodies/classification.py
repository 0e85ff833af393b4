"""Drawing every particle's pose of each domain from its posterior, and finding the poses' shares."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from scipy.linalg import block_diag

from spectralchain.bodies.coupling import drawn_together
from spectralchain.bodies.mixture import FEW, Domain, Mixture
from spectralchain.bodies.rigid import HOME
from spectralchain.chain.superposition import posed
from spectralchain.embedding.reduction import chosen_from
from spectralchain.imaging.calibration import Calibration
from spectralchain.imaging.probe import MOST_VOLUMES, Probe
from spectralchain.imaging.scene import Likelihood
from spectralchain.imaging.scores import OWN, Scores, centred, in_parts, joined, variation
from spectralchain.particles.amounts import Amounts
from spectralchain.particles.clusters import best_mixture
from spectralchain.particles.posteriors import mixture_weights, relative
from spectralchain.particles.refinement import refine_views
from spectralchain.particles.span import Family, span_of
from spectralchain.runtime.parallel import Team

_STEPS = 60  # of the poses' shares: enough to thin out the path between two states
# A pose stays in the end if each of its particles would lose so many nats without it, as if its nearest rival were
# about one standard error away. A pose counts as having at least this share, and so many images judge that.
_DISTINCT, _RAREST_STATE, _JUDGED = 0.1, 0.02, 4000
# A rarer pose than this must also bring this share of the gain: junk and faults of the model each find some pose.
_RARE, _SLIGHT = 0.06, 0.02
_STRAY_AMOUNTS = (0.5, 0.75, 1.0)  # of a domain's density, that another molecule in its place may match
_UNTRIED = 0.3  # the share of a span's effort that goes evenly to all poses, whatever their weights so far
Weigh = Callable[[np.ndarray], torch.Tensor]  # from amounts (c, r) of a domain's volumes to log-likelihoods (rows, c)


@dataclass(frozen=True)
class _Spanned:
    """The densities of one domain's classes, as amounts (c + 1, r) of r volumes."""

    number: int
    volumes: list[np.ndarray]
    amounts: np.ndarray


def _spanned(mixture: Mixture, number: int, most: int) -> _Spanned:
    domain = mixture.domains[number]
    body = mixture.body_of(domain.members)
    poses = np.concatenate([domain.poses, HOME[None]])

    def beads(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return posed(poses[some], body.points), body.weights * (some != domain.absent)[:, None]

    priority = domain.shares + _UNTRIED / len(poses)
    family = Family(len(poses), beads)
    _, volumes, amounts = span_of(mixture.likelihood, family, (body.points, body.weights), most, priority)
    return _Spanned(number, volumes, amounts)


def _passes(spans: Sequence[_Spanned]) -> Iterator[list[_Spanned]]:
    """The domains that share each pass over the images. There is always one, for the views."""
    together: list[_Spanned] = []
    for span in spans:
        if sum(len(each.volumes) for each in (*together, span)) > MOST_VOLUMES:
            yield together
            together = []
        together.append(span)
    yield together


def _fewest_shares(likelihoods: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(c,) shares for likelihoods (n, c), among just the classes whose particles no other class would suit."""
    step = len(weight) // _JUDGED + 1
    some, own = likelihoods[::step], weight[::step]
    kept = np.flatnonzero(best_mixture(some, own)[0] > 1e-3)
    unmoved = best_mixture(some[:, [0, -1]], own)[1]
    while len(kept) > 1:
        shares, best = best_mixture(some[:, kept], own)
        losses = np.array([best - best_mixture(some[:, np.delete(kept, each)], own)[1] for each in range(len(kept))])
        each_particle = losses / (shares.clip(_RAREST_STATE) * own.sum())
        each_particle[(shares < _RARE) & (losses < _SLIGHT * (best - unmoved))] *= 1e-3
        if each_particle.min() > _DISTINCT:
            break
        kept = np.delete(kept, each_particle.argmin())
    return np.bincount(kept, best_mixture(likelihoods[:, kept], weight)[0], likelihoods.shape[1])


def _expected(likelihoods: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """(n,) the logarithm of likelihoods (n, c), on average over each posterior."""
    return (likelihoods * np.log(likelihoods)) @ shares / (likelihoods @ shares)


def _redrawn(
    mixture: Mixture,
    domain: Domain,
    logarithms: torch.Tensor,
    rows: np.ndarray,
    rng: np.random.Generator,
    is_last: bool,
) -> Domain:
    """Given the log-likelihoods (rows, c + 1) of its classes."""
    # Not the views' weight: a row of a symmetry expansion says all of its own subunit.
    weight = mixture.refinement.sound[rows].astype(np.float32)
    likelihoods = relative(logarithms)
    if is_last:
        shares = _fewest_shares(likelihoods.double().numpy(), weight)
    else:
        counts = torch.from_numpy(weight[:, None])
        shares = mixture_weights(likelihoods, counts, mixture.task.team, _STEPS)[:, 0].numpy()
    drawn = domain.drawn.copy()
    drawn[rows] = chosen_from(likelihoods.numpy() * shares, rng)
    table = np.ones((len(drawn), len(shares)), np.float32) if is_last else domain.likelihoods
    if table is not None:
        table[rows] = likelihoods.numpy()
    unmoved = likelihoods[:, [0, -1]].double().numpy()
    unmoved_shares = best_mixture(unmoved, weight)[0]
    at_home_or_absent = unmoved @ unmoved_shares
    gains = weight * np.log(likelihoods.numpy() @ shares / at_home_or_absent)
    return replace(
        domain,
        shares=shares,
        drawn=drawn,
        gain=float(gains.sum()),
        gain_error=float(gains.std() * np.sqrt(len(rows))),
        hole=float(weight @ np.log(at_home_or_absent / unmoved[:, 0])),
        arrival=float(weight @ (_expected(likelihoods.double().numpy(), shares) - _expected(unmoved, unmoved_shares))),
        likelihoods=table,
        latest=(rows, logarithms.numpy()) if table is None else None,
    )


def _log_likelihoods(
    mixture: Mixture, scores: Scores, first: int, held: np.ndarray, rows: np.ndarray, amounts: np.ndarray
) -> torch.Tensor:
    """(rows, c) for one domain's amounts, with the others as they are and the contrast and pose integrated out.

    Its channels start at `first`, and the scores are about the amounts that are `held` (rows, r).
    """
    refinement = mixture.refinement
    poses = np.column_stack([refinement.shifts[rows], refinement.turns[rows]])

    def work(some: slice) -> torch.Tensor:
        return Amounts.of(scores.of(some), first, held[some], poses[some], refinement.spread).likelihoods(amounts)

    return torch.cat(in_parts(work, len(rows), mixture.task.team))


def _variation(
    scores: Scores, channels: slice, span: _Spanned, domain: Domain, before: np.ndarray, team: Team
) -> float:
    """The wedges' agreement along one domain's main motion, given scores about its classes `before`."""
    shares, amounts = domain.shares[:-1] / domain.shares[:-1].sum(), span.amounts[:-1]
    axis = np.linalg.svd((amounts - shares @ amounts) * np.sqrt(shares)[:, None], full_matrices=False)[2][0]

    def along(some: slice) -> Scores:
        own = scores.of(some).only(np.r_[:OWN, channels])
        about_home = own.about(np.pad(span.amounts[before[some]], ((0, 0), (OWN, 0))))
        return about_home.along(block_diag(np.eye(OWN), axis[:, None])).without_nuisance()

    return float(variation(centred(joined(in_parts(along, len(before), team))), np.arange(len(before)))[1][0])


def _stray(mixture: Mixture, domain: Domain, amounts: np.ndarray, weigh: Weigh, rows: np.ndarray) -> float:
    """A domain that is often missing fits any density that the fit lacks. But that is there beside its home too.

    The rival gives all particles what those without the domain at home show, be it steady or not. `amounts` (c + 1, r)
    are those of the domain's classes.
    """
    is_far = np.append(mixture.is_far(domain), False)
    shares, weight = domain.shares, mixture.refinement.sound[rows]
    if min(shares[is_far].sum(), shares[:-1][~is_far[:-1]].sum()) < FEW:
        return 0.0
    near = np.union1d(np.flatnonzero(~is_far & (shares > 0)), [0, domain.absent])
    away = np.union1d(np.flatnonzero(is_far & (shares > 0)), [domain.absent])
    arrivals = amounts[away] - amounts[domain.absent]
    rivals = amounts[near, None] + np.multiply.outer(_STRAY_AMOUNTS, arrivals)[:, None]
    likelihoods = relative(weigh(np.vstack([amounts, rivals.reshape(-1, amounts.shape[1])]))).numpy()
    own = likelihoods[:, : len(amounts)] @ shares
    of_rivals = likelihoods[:, len(amounts) :].reshape(len(rows), *rivals.shape[:3])
    tables = (of_rivals @ (shares[away] / shares[away].sum())).astype(float).swapaxes(0, 1)
    gains = max((weight * np.log(each @ best_mixture(each, weight)[0] / own) for each in tables), key=np.sum)
    return float(gains.sum() / (gains.std() * np.sqrt(len(rows)) + 1e-30))


def _pruned(domain: Domain) -> Domain:
    """Without the poses that have no share."""
    assert domain.likelihoods is not None
    kept = np.union1d(np.flatnonzero(domain.shares), [0, domain.absent])
    drawn = np.searchsorted(kept, domain.drawn)
    return replace(
        domain,
        poses=domain.poses[kept[:-1]],
        shares=domain.shares[kept],
        drawn=drawn,
        likelihoods=domain.likelihoods[:, kept],
    )


def _pass(
    mixture: Mixture,
    calibration: Calibration,
    spans: list[_Spanned],
    rows: np.ndarray,
    rng: np.random.Generator,
    is_last: bool,
) -> Mixture:
    """Draw some domains anew, one after another, and then refine the views. The spans are in this `calibration`."""
    team, scene = mixture.task.team, mixture.likelihood.scene
    views = replace(scene.views, contrast=mixture.task.scene.views.contrast)
    likelihood = Likelihood(replace(scene, views=views), calibration)
    volumes = [volume for span in spans for volume in span.volumes]
    scores = Probe.of(likelihood, mixture.task.network.positions, volumes, shapes=mixture.shapes).weigh(rows)
    domains, start = list(mixture.domains), OWN
    for span in spans:
        channels = slice(start, start + len(span.volumes))
        before = domains[span.number].drawn[rows]
        weigh = partial(_log_likelihoods, mixture, scores, start, span.amounts[before], rows)
        domain = _redrawn(mixture, domains[span.number], weigh(span.amounts), rows, rng, is_last)
        if is_last:
            varies = _variation(scores, channels, span, domain, before, team)
            domain = replace(domain, variation=varies, stray=_stray(mixture, domain, span.amounts, weigh, rows))
        domains[span.number] = team.agree(domain)
        scores.add_volumes(span.amounts[domains[span.number].drawn[rows]] - span.amounts[before], channels)
        start = channels.stop
    refinement = team.agree(refine_views(scores.only(np.arange(OWN)).double(), rows, mixture.refinement, team))
    for span in spans * is_last:
        domains[span.number] = _pruned(domains[span.number])
    return replace(mixture, domains=tuple(domains), refinement=refinement)


def classified(
    mixture: Mixture, numbers: Sequence[int], rows: np.ndarray, rng: np.random.Generator, is_last: bool = False
) -> Mixture:
    """With the shares of these domains that are likeliest for the rows, and their classes and views drawn anew."""
    calibration = mixture.likelihood.calibration
    # A pass serves at least two domains. A lone one gets it all, or a long path's untried poses would be blurred.
    most = MOST_VOLUMES if len(numbers) == 1 else MOST_VOLUMES // 2
    jobs = (partial(_spanned, mixture, number, most) for number in numbers)
    for spans in _passes(mixture.task.team.side_by_side(*jobs)):
        mixture = _pass(mixture, calibration, spans, rows, rng, is_last)
    return mixture


def thinned(mixture: Mixture, images: int, rng: np.random.Generator) -> Mixture:
    """Before so many `images` are classified, with just the poses that any fewer could tell apart in the last round."""
    team = mixture.task.team

    def chosen(domain: Domain, seed: int) -> Domain:
        if domain.latest is None or len(domain.latest[0]) >= images:
            return domain
        (rows, logarithms), own = domain.latest, np.random.default_rng(seed)
        return team.agree(_pruned(_redrawn(mixture, domain, torch.from_numpy(logarithms), rows, own, is_last=True)))

    jobs = (partial(chosen, *each) for each in zip(mixture.domains, rng.integers(2**31, size=len(mixture.domains))))
    return replace(mixture, domains=tuple(team.side_by_side(*jobs)))


def coupled(mixture: Mixture, rows: np.ndarray, rng: np.random.Generator) -> Mixture:
    """With the rows' classes drawn again, as the domains depend on one another. Their poses must be final."""
    tables = [each.likelihoods[rows] for each in mixture.domains if each.likelihoods is not None]
    weight = mixture.refinement.sound[rows].astype(np.float32)
    domains = []
    for domain, classes in zip(
        mixture.domains, drawn_together(tables, [each.shares for each in mixture.domains], weight, rng)
    ):
        drawn = domain.drawn.copy()
        drawn[rows] = classes
        domains.append(replace(domain, drawn=drawn))
    return replace(mixture, domains=tuple(domains))
