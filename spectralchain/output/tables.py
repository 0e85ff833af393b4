"""The tables of `measure`, as CSV text."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from spectralchain.records import Reference
from spectralchain.store.measurements import Body, Quantity
from spectralchain.store.results import COMBINATIONS, Contents, FitResult


def _cells(values: np.ndarray | Sequence[Any]) -> list[Any]:
    """Numbers to three decimals, with nothing for NaN. A text that a spreadsheet would run gets an apostrophe."""
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        return [f"{value:.3f}" if value == value else "" for value in values.tolist()]
    return [f"'{value}" if isinstance(value, str) and value[:1] in tuple("=+-@") else value for value in values]


def _csv(columns: dict[str, Any]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_cells(list(columns)), *zip(*map(_cells, columns.values()))])
    return text.getvalue()


def residue_table(
    reference: Reference, result: FitResult, contents: Contents, bodies: np.ndarray, travel: np.ndarray
) -> str:
    return _csv({
        "chain": reference.chain_name, "number": reference.number, "insertion": reference.insertion,
        "name": reference.residue_name, "body": bodies, "motion": result.motion, "travel": travel,
        "uncertainty": result.uncertainty, "occupancy": contents.mean_per_residue(result.sound_rows),
    })  # fmt: skip


def particle_table(result: FitResult, contents: Contents, states: np.ndarray, quantities: Iterable[Quantity]) -> str:
    return _csv({
        "row": np.arange(len(states)),
        "status": np.select([np.isnan(result.values[:, 0]), result.junk], ["excluded", "junk"], "good").tolist(),
        "state": states,
        **{f"motion_{number}": column for number, column in enumerate(result.places.T, 1)},
        **{f"occupancy_{number}": column for number, column in enumerate(contents.occupancy.T, 1)},
        **{quantity.column: quantity.values for quantity in quantities},
    })  # fmt: skip


def body_table(bodies: Sequence[Body]) -> str:
    columns: dict[str, Any] = {
        name: [
            " ".join(value) if isinstance(value, list) else value for value in (getattr(each, name) for each in bodies)
        ]
        for name in ("body", "residues", "size", "hinge", "angle_range", "travel", "axis_share")
    }
    for name in ("axis", "pivot"):
        points = np.array([getattr(body, name) or [np.nan] * 3 for body in bodies], float)
        columns.update({f"{name}_{axis}": column for axis, column in zip("xyz", points.T)})
    return _csv(columns)


def site_table(sites: Sequence[dict[str, Any]]) -> str:
    """Of the summary's sites."""
    return _csv({
        "site": range(1, len(sites) + 1),
        **{name: [" ".join(map(str, site[name])) for site in sites] for name in ("residues", "shares", "errors")},
        **{name: [site.get(name) for site in sites] for name in ("change", "changed", "travel", "uncertainty")},
    })  # fmt: skip


def dependence_table(pairs: Sequence[dict[str, Any]]) -> str:
    """Of the summary's pairs of sites."""
    columns: dict[str, Any] = dict(zip(("first", "second"), zip(*(pair["sites"] for pair in pairs))))
    columns.update({name: [pair[name] for pair in pairs] for name in ("correlation", "error", "relation")})
    for name in COMBINATIONS:
        columns[name] = [(pair["changed"] or {}).get(name) for pair in pairs]
        columns[f"{name}_error"] = [(pair["errors"] or {}).get(name) for pair in pairs]
    return _csv({**columns, "never": [" ".join(pair["never"]) for pair in pairs]})


def statistics_of(quantity: Quantity) -> dict[str, float]:
    values = quantity.values[np.isfinite(quantity.values)]
    if not len(values):
        return {"particles": 0, **dict.fromkeys(("mean", "deviation", "low", "median", "high"), np.nan)}
    low, median, high = np.quantile(values, [0.025, 0.5, 0.975])
    return {
        "particles": len(values),
        "mean": values.mean(),
        "deviation": values.std(),
        "low": low,
        "median": median,
        "high": high,
    }


def statistics_table(quantities: Sequence[Quantity]) -> str:
    rows = [statistics_of(quantity) for quantity in quantities]
    return _csv(
        {
            "quantity": [each.column for each in quantities],
            **{name: np.array([row[name] for row in rows]) for name in rows[0]},
        }
    )
