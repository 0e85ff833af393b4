"""The command `compare`: the populations of groups of a fit's particles, and whether they differ."""

from __future__ import annotations

import logging
import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spectralchain.analysis.comparison import (
    CHANCE,
    FEWEST_MICROGRAPHS,
    Difference,
    Groups,
    Subject,
    counted,
    differences,
    subjects_of,
)
from spectralchain.errors import InputError
from spectralchain.output.comparison import COMPARISON, comparison_drawing, comparison_lines, comparison_table
from spectralchain.output.rows import fitted_particle_file, fitted_series
from spectralchain.output.wording import listed
from spectralchain.readers.labels import labels_from_column, labels_from_file
from spectralchain.readers.relion import SOURCE_FILE
from spectralchain.store.files import write_json, write_text
from spectralchain.store.folder import Stage, destination_for, finished
from spectralchain.store.results import WHOLE, Census, read_census
from spectralchain.symmetry import operators_of

log = logging.getLogger(__name__)
_MOST_GROUPS = 24  # which a plot can still tell apart
_FEWEST_EACH = 10  # particles


def _labels(fit: Stage, by: str, moved_to: Path | None) -> np.ndarray:
    copies = len(operators_of(fit.description["particle_settings"]["symmetry"]))
    count = fit.description["figures"]["particles"]
    if os.path.lexists(by):
        return labels_from_file(Path(by), count, copies)
    if not by and len(fit.description["figures"].get("files", [])) < 2:
        raise InputError(f"{fit.run}: was made from one particle file. Give a file of labels or a column with --by.")
    if (series := fitted_series(fit, moved_to)) and series.tilts:
        first = np.searchsorted(series.owner, np.arange(count))
        return labels_from_column(by, series.tilts.source, 1)[series.tilts.row[first]]
    return labels_from_column(by or SOURCE_FILE, fitted_particle_file(fit, moved_to), copies)


def _in_order(names: np.ndarray) -> list[str]:
    """Numbers by their size, and words by the alphabet."""
    found = np.unique(names).tolist()
    try:
        return sorted(found, key=float)
    except ValueError:
        return found


def _groups(census: Census, labels: np.ndarray, by: str) -> tuple[Groups, list[str]]:
    names = _in_order(labels[labels != ""])
    if not 2 <= len(names) <= _MOST_GROUPS:
        raise InputError(
            f"--by {by}: has {len(names):,} different labels ({listed(names, 3)}). Give 2 to {_MOST_GROUPS} groups, "
            "such as one for each sample."
        )
    rows = np.flatnonzero((labels != "") & (census.weight > 0))
    group = np.argsort(names)[np.searchsorted(np.sort(names), labels[rows])]
    for name, size in zip(names, np.bincount(group, census.weight[rows], len(names))):
        if round(size) < _FEWEST_EACH:
            raise InputError(
                f"--by {by}: the group {name!r} has only {size:.0f} usable particles. Give each at least "
                f"{_FEWEST_EACH}, or leave these without a label."
            )
    return Groups(rows, group, census.weight[rows].astype(float), census.image[rows]), names


def _by_micrograph(census: Census, groups: Groups) -> tuple[Groups, list[int], list[str]]:
    """With micrographs as the clusters if there are enough, how many each group has, and any warning."""
    micrograph = census.micrograph[groups.rows]
    counts = [len(np.unique(micrograph[own & (micrograph >= 0)])) for own in groups.members]
    if min(counts) >= FEWEST_MICROGRAPHS:
        return replace(groups, cluster=micrograph), counts, []
    cause = f"A group has under {FEWEST_MICROGRAPHS} micrographs" if max(counts) else "The file names no micrographs"
    return groups, counts, [f"{cause}, so the errors cannot allow for what the particles of one have in common."]


def _subject_figures(subject: Subject, sites: list[dict[str, Any]]) -> dict[str, Any]:
    residues = sites[subject.number - 1]["residues"] if subject.number > 0 else []
    cells = (
        {"places": subject.places.round(2).tolist()} if subject.is_continuous else {"states": subject.names.tolist()}
    )
    return {"subject": subject.title, "residues": residues, **cells}


def _difference_figures(found: Difference, names: list[str]) -> dict[str, Any]:
    return {
        "subject": found.subject.title,
        "feature": found.feature,
        "group": names[found.group],
        "direction": "higher" if found.sign > 0 else "lower",
        "p_value": float(f"{found.p_value:.2g}"),
    }


def compared(census: Census, labels: np.ndarray, sites: list[dict[str, Any]], by: str) -> dict[str, Any]:
    """What comparison.json holds, for the particles' labels (n,)."""
    groups, names = _groups(census, labels, by)
    groups, micrographs, warnings = _by_micrograph(census, groups)
    subjects, figures = subjects_of(census, groups), []
    for name, own, count in zip(names, groups.members, micrographs):
        each = {subject.title: counted(subject, groups, own) for subject in subjects}
        whole = next((each[subject.title] for subject in subjects if subject.number == WHOLE), {})
        figures.append({
            "label": name,
            "particles": int(np.sum(labels == name)),
            "micrographs": count,
            "shares": whole.get("shares", []),
            "errors": whole.get("errors", []),
            "subjects": each,
        })  # fmt: skip
    tests = differences(subjects, groups, census.conditions[groups.rows].astype(float))
    clear = [each for each in tests if each.p_value < CHANCE]
    found = [each for each in clear if each.is_large and each.is_robust]
    if clear and not found:
        cause = "goes with their defocus or views" if any(each.is_large for each in clear) else "is very slight"
        warnings.append(
            f"The groups' images do differ at {clear[0].subject.title}, but that {cause}, and is not counted."
        )
    return {
        "differ": bool(found),
        "p_value": float(f"{min((each.p_value for each in tests), default=1):.2g}"),
        "by": by,
        "groups": figures,
        "unlabelled": int(np.sum(labels == "")),
        "subjects": [_subject_figures(subject, sites) for subject in subjects],
        "differences": [_difference_figures(each, names) for each in found],
        "warnings": warnings,
    }


def compare_run(run: Path, out: Path, by: str, particles: Path | None, overwrite: bool) -> dict[str, Any]:
    fit, census = finished(run, "fit"), read_census(run)
    if census is None:
        raise InputError(
            f"{run}: was fitted by a release that did not keep what each image says of each state. "
            "Fit it again in a new folder."
        )
    figures = compared(census, _labels(fit, by, particles), fit.description["figures"]["sites"], by or "file")
    figures["sentences"] = comparison_lines(figures)
    destination = destination_for(run, out, overwrite, Path(by), particles or Path())
    destination.write({
        COMPARISON: partial(write_json, content=figures),
        "comparison.csv": partial(write_text, text=comparison_table(figures)),
        "comparison.png": comparison_drawing(figures).write,
    })  # fmt: skip
    for line in figures["sentences"]:
        log.info(line)
    for warning in figures["warnings"]:
        log.warning(warning)
    log.info("The table and the plot are in %s.", out)
    return figures
