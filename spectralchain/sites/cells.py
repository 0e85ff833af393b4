"""Each particle's likelihood in each state, and in each stretch of a continuous motion.

With these, any group of particles can be counted afterwards, without its images.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from spectralchain.store.results import Cells

_BINS = 12  # of a motion; an image seldom tells a twelfth of its range
_RAREST = 1e-4  # of the particles, in a cell that is kept
_TAIL = 0.005  # of the particles, that join the first and the last stretch from beyond


@dataclass(frozen=True)
class Partition:
    """One way of sorting c candidates into cells."""

    subject: int  # as in `Cells`
    label: np.ndarray  # (c,) from 0, or -1 for none
    names: Sequence[str]
    places: np.ndarray  # (cells,) Å, or NaN for states


def into_states(subject: int, label: np.ndarray, names: Sequence[str]) -> Partition:
    return Partition(subject, label, names, np.full(len(names), np.nan))


def into_stretches(subject: int, places: np.ndarray, weights: np.ndarray) -> Partition:
    """Of even length, for places (c,) in Å that are NaN where the site is absent."""
    own = np.flatnonzero(np.isfinite(places))
    own = own[np.argsort(places[own])]
    running = np.cumsum(weights[own]) / weights[own].sum()
    low, high = np.interp([_TAIL, 1 - _TAIL], running, places[own])
    edges = np.linspace(low, high, _BINS + 1)
    label = np.where(np.isfinite(places), np.searchsorted(edges[1:-1], places), -1)
    return Partition(subject, label, [""] * _BINS, (edges[1:] + edges[:-1]) / 2)


def cells_of(
    partitions: Sequence[Partition], weights: np.ndarray, blocks: Iterable[tuple[np.ndarray, np.ndarray]], count: int
) -> Cells:
    """For candidates with weights (c,). Each block has some of the `count` rows, and their likelihoods (rows, c)."""
    if not partitions:
        return Cells.none(count)
    members = np.vstack([each.label == np.arange(len(each.names))[:, None] for each in partitions]) * weights
    kept = members.sum(1) > _RAREST * weights.sum()
    subject = np.concatenate([np.full(len(each.names), each.subject) for each in partitions])[kept]
    mixtures = np.float32(members[kept] / members[kept].sum(1, keepdims=True))
    starts = np.flatnonzero(np.diff(subject, prepend=subject[0] - 1))
    table = np.ones((count, len(subject)), np.float16)
    for rows, likelihoods in blocks:
        own = (likelihoods @ mixtures.T).clip(1e-30)
        table[rows] = own / np.maximum.reduceat(own, starts, 1).repeat(np.diff(starts, append=len(subject)), 1)
    names = np.concatenate([np.array(each.names, str) for each in partitions])[kept]
    return Cells(table, subject, names, np.concatenate([each.places for each in partitions])[kept])
