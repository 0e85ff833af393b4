"""Stretches of residues: finding them in a noisy signal along the chain, and naming them."""

from __future__ import annotations

import numpy as np

from spectralchain.records import Reference


def best_stretches(gain: np.ndarray, segment: np.ndarray, toll: float) -> np.ndarray:
    """(m,) bool: the residues whose gains (m,) add up to most, if each boundary within a segment costs `toll`."""
    chosen = np.zeros(len(gain), bool)
    for members in np.split(np.arange(len(gain)), np.flatnonzero(np.diff(segment)) + 1):
        lead, leads = 0.0, []  # of being inside over being outside, as in Viterbi's algorithm
        for value in gain[members].tolist():
            lead = min(max(lead, -toll), toll) + value
            leads.append(lead)
        inside = leads[-1] > 0
        for residue, lead in zip(members[::-1], leads[::-1]):
            chosen[residue] = inside = lead > (-toll if inside else toll)
    return chosen


def cheapest_labels(costs: np.ndarray, segment: np.ndarray, tolls: np.ndarray) -> np.ndarray:
    """(m,) the labels that minimise the costs (m, k), with tolls (k, k) for each change within a segment (Viterbi)."""
    is_joined, totals = np.diff(segment, prepend=-1) == 0, costs.astype(float)
    for residue in np.flatnonzero(is_joined):
        totals[residue] += (totals[residue - 1] + tolls).min(1)
    label = totals.argmin(1)
    for residue in np.flatnonzero(is_joined)[::-1]:
        label[residue - 1] = np.argmin(totals[residue - 1] + tolls[label[residue]])
    return label


def runs_of(chosen: np.ndarray, group: np.ndarray, gap: int = 0) -> list[np.ndarray]:
    """The chosen residues (m,) in runs within one group (m,), such as a chain. A run may skip `gap` residues."""
    residues = np.flatnonzero(chosen)
    ends = (np.diff(residues) > gap + 1) | (group[residues[1:]] != group[residues[:-1]])
    return np.split(residues, np.flatnonzero(ends) + 1) if len(residues) else []


def _numbered_in_order(reference: Reference) -> np.ndarray:
    """(m,) a number for each stretch of a chain that a range of numbers names alone.

    A fused partner, such as 1001-1106 between 208 and 219, is a stretch of its own.
    """
    chain = np.unique(reference.chain_name, return_inverse=True)[1]
    rank = np.unique(np.column_stack([chain, reference.number]), axis=0, return_inverse=True)[1].ravel()
    return np.append(0, np.cumsum((np.diff(chain) != 0) | ~np.isin(np.diff(rank), (0, 1))))


def named(reference: Reference, chosen: np.ndarray, gap: int = 0) -> list[str]:
    """The chosen residues (m,) as ranges such as A:10-40, in the form that --rigid takes."""
    return [
        reference.label(run[0])
        + (f"-{reference.number[run[-1]]}{reference.insertion[run[-1]]}" if len(run) > 1 else "")
        for run in runs_of(chosen, _numbered_in_order(reference), gap)
    ]
