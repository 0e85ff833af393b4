"""What summary.json says of the sites, and of how they depend on one another."""

from __future__ import annotations

from typing import Any

import numpy as np

from spectralchain.chain.stretches import named
from spectralchain.method.outcome import Outcome
from spectralchain.records import Reference
from spectralchain.sites.dependence import Dependence
from spectralchain.store.results import COMBINATIONS
from spectralchain.validation.motion import SIGNIFICANT
from spectralchain.workflow.findings import rounded

_SLIGHT = 0.05  # a correlation that the overlap of two sites in projection can imitate, however many images there are
_NEVER = 0.2  # of the share that a combination would have by chance


def site_figures(outcome: Outcome, reference: Reference, parts: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Those that move, and then those that come and go."""
    found, sites = outcome.populations, []
    for number, (members, table) in enumerate(zip(found.site_members, found.site_shares)):
        shares, errors = table[:, np.isfinite(table[0])].round(4).tolist()
        sites.append({
            "residues": named(reference, members),
            "shares": shares,
            "errors": errors,
            "change": "motion",
            "changed": rounded(found.site_changed[number], 4),
            "travel": rounded(found.site_travel[number], 1),
            "uncertainty": rounded(outcome.uncertainty[members].mean(), 2),
        })  # fmt: skip
    for part in parts:
        lacking = round(1 - part["share"], 3)
        # A particle whose part is in doubt tells less, by the square of what it leaves open.
        images = len(outcome.state.task.training) * max(2 * part["expected_right"] - 1, 0.01) ** 2
        sites.append({
            "residues": part["residues"],
            "shares": sorted([part["share"], lacking], reverse=True),
            "errors": [round(float(np.sqrt(part["share"] * lacking / images)), 4)] * 2,
            "change": "composition",
            "changed": lacking,
            "part": part["part"],
        })  # fmt: skip
    return sites


def site_shapes(outcome: Outcome) -> list[dict[str, Any]]:
    """For each site that moves: its residues from 0, and the values of all the eigenvectors at its two ends."""
    found, kept = outcome.populations, outcome.state.kept
    return [
        {
            "ranges": np.flatnonzero(np.diff(members, prepend=False, append=False)).reshape(-1, 2).tolist(),
            "ends": (ends @ np.eye(len(kept))[kept]).round(4).tolist(),
        }
        for members, ends in zip(found.site_members, found.site_ends)
    ]


def dependence_figures(found: Dependence) -> list[dict[str, Any]]:
    rows = []
    for pair, (correlation, error), (shares, errors) in zip(found.pairs, found.correlation, found.joint):
        is_dependent = abs(correlation) > max(SIGNIFICANT * error, _SLIGHT)
        table = shares.reshape(2, 2)
        is_empty = shares + 2 * errors < _NEVER * np.outer(table.sum(1), table.sum(0)).ravel()
        has_states = bool(np.isfinite(shares).all())
        rows.append({
            "sites": (pair + 1).tolist(),
            "correlation": round(float(correlation), 3),
            "error": round(float(error), 3),
            "relation": ("together" if correlation > 0 else "opposed") if is_dependent else "independent",
            "changed": dict(zip(COMBINATIONS, shares.round(4).tolist())) if has_states else None,
            "errors": dict(zip(COMBINATIONS, errors.round(4).tolist())) if has_states else None,
            "never": [name for name, empty in zip(COMBINATIONS, is_empty) if empty and is_dependent],
        })  # fmt: skip
    return rows
