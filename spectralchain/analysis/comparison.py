"""Counting groups of particles apart, and testing whether they differ.

Each image's likelihood is its own, so a group of faint or badly placed images is less certain but not biased. What
faults of the model leave of such a bias is measured within the groups, and must not explain the difference.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import t as student

from spectralchain.particles.clusters import best_mixture
from spectralchain.sites.shares import shares_with_errors, summed_over
from spectralchain.store.results import MAIN_MOTION, WHOLE, Census

CHANCE = 0.01  # that groups of one sample are called different, over all the tests together
# Of the standard deviation over the particles, which for an even split is a share of 0.02. The fit's own shares are no
# nearer the truth than that.
_LEAST_DIFFERENCE = 0.04
FEWEST_MICROGRAPHS = 3  # in a group, for their scatter to say anything
_STEPS, _REPLICATES = 40, 40  # as for the landscape: more steps would break a continuum into lumps
_SMALLEST = 1e-7  # likelihood, which is what half precision holds


@dataclass(frozen=True)
class Groups:
    """Of the n particles that count."""

    rows: np.ndarray  # (n,) of the run
    group: np.ndarray  # (n,) from 0
    weight: np.ndarray  # (n,)
    cluster: np.ndarray  # (n,) the micrograph, or else the image

    @property
    def members(self) -> np.ndarray:
        """(g, n) bool."""
        return self.group == np.arange(self.group.max() + 1)[:, None]


@dataclass(frozen=True)
class Subject:
    """The populations, a site or the main motion, in u cells."""

    number: int
    likelihoods: np.ndarray  # (n, u)
    names: np.ndarray
    places: np.ndarray
    pooled: np.ndarray  # (u,) the shares of all the groups together

    @property
    def is_continuous(self) -> bool:
        return bool(np.isfinite(self.places).all())

    @property
    def title(self) -> str:
        return {WHOLE: "the populations", MAIN_MOTION: "the main motion"}.get(self.number, f"site {self.number}")

    def features(self) -> dict[str, np.ndarray]:
        """Values (u,) of the cells, whose means may differ between the groups. Of two states, one says it all."""
        if self.is_continuous:
            away = self.places - self.pooled @ self.places
            return {"mean": away, "spread": away**2}
        return dict(list(zip(self.names.tolist(), np.eye(len(self.names))))[len(self.names) == 2 :])


def _sharpened(likelihoods: np.ndarray, counts: np.ndarray, start: np.ndarray) -> np.ndarray:
    """(u, b) shares, by expectation maximisation from `start` (u,), for b ways (n, b) of counting the images."""
    shares = np.tile(start[:, None], counts.shape[1])
    for _ in range(_STEPS):
        shares = shares * (likelihoods.T @ (counts / (likelihoods @ shares))) + 1e-12
        shares /= shares.sum(0)
    return shares


def subjects_of(census: Census, groups: Groups) -> list[Subject]:
    """Where there are distinct states, or one site, the main motion says nothing more."""
    cells, subjects = census.cells, []
    numbers = list(dict.fromkeys(cells.subject.tolist()))
    for number in sorted(numbers, key=abs):
        own = cells.subject == number
        if own.sum() < 2 or (number == MAIN_MOTION and (WHOLE in numbers or max(numbers) == 1)):
            continue
        likelihoods, places = cells.likelihoods[groups.rows][:, own].astype(float).clip(_SMALLEST), cells.place[own]
        if np.isfinite(places).all():
            pooled = _sharpened(likelihoods, groups.weight[:, None], np.full(own.sum(), 1 / own.sum()))[:, 0]
        else:
            pooled = best_mixture(likelihoods, groups.weight)[0]
        subjects.append(Subject(number, likelihoods, cells.name[own], places, pooled))
    return subjects


def counted(subject: Subject, groups: Groups, own: np.ndarray) -> dict[str, Any]:
    """The shares of the particles `own` (n,) with their standard errors, and the same for a motion's mean."""
    likelihoods, weight, cluster = subject.likelihoods[own], groups.weight[own], groups.cluster[own]
    if not subject.is_continuous:
        shares, errors = shares_with_errors(likelihoods, weight, cluster).round(4).tolist()
        return {"shares": shares, "errors": errors}
    rng, index = np.random.default_rng(0), np.unique(cluster, return_inverse=True)[1]
    counts = rng.standard_exponential((index.max() + 1, 1 + _REPLICATES))[index]
    counts[:, 0] = 1
    found = _sharpened(likelihoods, counts * weight[:, None], subject.pooled).T
    means = found @ subject.places
    return {
        "shares": found[0].round(4).tolist(),
        "errors": found[1:].std(0, ddof=1).round(4).tolist(),
        "mean": round(float(means[0]), 2),
        "mean_error": round(float(means[1:].std(ddof=1)), 2),
    }


def _contrasts(design: np.ndarray, responses: np.ndarray, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """(g, f) each group's level less the other particles', and its standard error. The groups lead the design."""
    sizes = np.bincount(groups.group, groups.weight)
    contrasts = np.eye(len(sizes)) - (1 - np.eye(len(sizes))) * sizes / (sizes.sum() - sizes)[:, None]
    solver = np.linalg.pinv(design.T * groups.weight @ design) @ (design.T * groups.weight)
    rest, levers = responses - design @ (solver @ responses), contrasts @ solver[: len(sizes)]
    # A small group may hold none of a rare state, and would seem sure of that by its own scatter.
    variances = levers**2 @ rest**2
    variances = np.maximum(variances, np.sum(levers**2, 1, keepdims=True) * np.mean(rest**2, 0))
    scatter = np.array([np.sum(summed_over(groups.cluster, lever[:, None] * rest) ** 2, 0) for lever in levers])
    clusters = len(np.unique(groups.cluster))
    return levers @ responses, np.sqrt(np.maximum(variances, scatter * clusters / max(clusters - len(sizes), 1)))


def _freedom(groups: Groups) -> np.ndarray:
    """(g,) degrees: those of the clusters if each lies in one group, and more as far as the groups share them."""
    away = groups.members.T - groups.members.mean(1)
    sums, squares, sizes = (summed_over(groups.cluster, each) for each in (away, away**2, np.ones((len(away), 1))))
    nested = np.sum(sums**2, 0) / np.sum(sizes * squares, 0)
    return np.minimum(max(len(sizes) - away.shape[1], 1) / nested.clip(1e-6) ** 2, len(away))


@dataclass(frozen=True)
class Difference:
    """Of one group from the other particles."""

    subject: Subject
    feature: str
    group: int
    sign: int
    p_value: float  # allowing for the number of tests
    is_large: bool
    is_robust: bool  # it remains when defocus and view are allowed for


def differences(subjects: list[Subject], groups: Groups, conditions: np.ndarray) -> list[Difference]:
    """The clearest first. Whatever an image's noise, its posterior mean of a feature averages to the true one."""
    named = [(subject, name, values) for subject in subjects for name, values in subject.features().items()]
    if not named:
        return []
    responses = np.column_stack(
        [each.likelihoods @ (each.pooled * values) / (each.likelihoods @ each.pooled) for each, _, values in named]
    )
    spread = np.array([np.sqrt(each.pooled @ (values - each.pooled @ values) ** 2) for each, _, values in named])
    members = groups.members.T.astype(float)
    plain, errors = _contrasts(members, responses, groups)
    adjusted, wider = _contrasts(np.hstack([members, conditions - conditions.mean(0)]), responses, groups)
    tested = range(members.shape[1] == 2, members.shape[1])
    freedom = _freedom(groups)[:, None]
    chances = (2 * student.sf(np.abs(plain) / errors.clip(1e-12), freedom) * len(tested) * len(named)).clip(max=1)
    # A posterior mean shows only the share of a difference that its own variance is of the feature's.
    is_large = np.abs(plain) * spread > _LEAST_DIFFERENCE * responses.var(0)
    is_robust = student.sf(np.sign(plain) * adjusted / wider.clip(1e-12), freedom) < CHANCE
    found = [
        Difference(
            subject, name, group, int(np.sign(plain[group, column])), float(chances[group, column]),
            bool(is_large[group, column]), bool(is_robust[group, column]),
        )
        for group in tested
        for column, (subject, name, _) in enumerate(named)
    ]  # fmt: skip
    return sorted(found, key=lambda each: each.p_value)
