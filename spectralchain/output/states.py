"""States: a model for each group of particles, with those particles as a subset of the original file."""

from __future__ import annotations

import logging
import os
import re
from functools import partial
from pathlib import Path

import numpy as np
from scipy.cluster.vq import kmeans, vq

from spectralchain.embedding.landmarks import spread_out
from spectralchain.embedding.reduction import sample_rows
from spectralchain.errors import InputError
from spectralchain.output.chimerax import models_script
from spectralchain.output.models import model_writer, put_in_parallel
from spectralchain.output.particle_files import subset_files
from spectralchain.output.paths import coordinate_along
from spectralchain.output.rows import fitted_particle_file, fitted_series
from spectralchain.output.selection import selected_rows
from spectralchain.output.tilt_files import as_written, position_files, subsets_of
from spectralchain.output.wording import population_lines
from spectralchain.records import Particles
from spectralchain.settings import ExportSettings, MapSettings, ParticleSettings, StateSettings
from spectralchain.store.files import write_text
from spectralchain.store.folder import destination_for, finished
from spectralchain.store.ownership import Writer
from spectralchain.store.results import (
    REFINED_POSES,
    Contents,
    FitResult,
    Landscape,
    read_contents,
    read_landscape,
    read_result,
)
from spectralchain.symmetry import operators_of

log = logging.getLogger(__name__)
_SHARES = "populations.csv"
_MOST_STATES = 99  # which their files' names allow; rarer combinations of parts get none


def _divided(result: FitResult, rows: np.ndarray, count: int, settings: StateSettings) -> np.ndarray:
    """(rows,) labels from 0, in order along the motion."""
    along = coordinate_along(result, settings.along)[rows]
    if settings.grouping != "clusters" or count == 1:
        labels = np.argsort(np.argsort(along, kind="stable")) * count // len(rows)
    else:
        rng = np.random.default_rng(0)
        sample = result.places[sample_rows(rows, 20_000, rng)]
        tries = [kmeans(sample, sample[spread_out(sample, count, rng)[0]]) for _ in range(5)]
        labels = vq(result.places[rows], min(tries, key=lambda outcome: outcome[1])[0])[0]
    labels = np.unique(labels, return_inverse=True)[1]
    return np.argsort(np.argsort(np.bincount(labels, along) / np.bincount(labels)))[labels]


def states_of(result: FitResult, contents: Contents, settings: StateSettings) -> np.ndarray:
    """(n,) each particle's state, from 1. Junk and excluded particles get 0.

    Particles with different parts never share a state, so there may be more states than were asked for. Any further
    ones go to the combinations of parts in which most of the motion is seen.
    """
    rows = result.sound_rows
    lacking = np.packbits(np.insert(contents.occupancy[rows] < 0.5, 0, False, 1)[:, ::-1], 1)
    combination = np.unique(lacking, axis=0, return_inverse=True)[1].ravel()
    groups = sorted((rows[combination == each] for each in np.unique(combination)), key=len, reverse=True)[
        :_MOST_STATES
    ]
    groups.sort(key=lambda group: -np.sum(contents.occupancy[group[0]] >= 0.5))
    variation = np.array([len(group) * contents.mean_per_residue(group) @ result.motion**2 for group in groups])
    counts = np.ones(len(groups), int)
    for _ in range((settings.states - len(groups)) * bool(result.places.size)):
        counts[np.argmax(variation / (counts * (counts + 1)))] += 1
    states = np.zeros(len(result.values), int)
    for group, count in zip(groups, counts):
        states[group] = states.max() + 1 + _divided(result, group, count, settings)
    return states


def _shares_table(landscape: Landscape) -> str:
    counts = np.bincount(landscape.state, minlength=len(landscape.shares) + 1)[1:]
    rows = enumerate(zip(counts, landscape.shares, landscape.errors), 1)
    return "state,particles,share,error\n" + "".join(
        f"{state},{n},{share:.4f},{error:.4f}\n" for state, (n, share, error) in rows
    )


def _found_states(run: Path, settings: StateSettings) -> Landscape | None:
    """The fit's own states, if they are asked for and there are any. Otherwise says what the states will stand for."""
    landscape, wanted = read_landscape(run), settings.grouping == "populations"
    if landscape is None:
        if wanted and not isinstance(settings, MapSettings):  # for maps it is only the default
            raise InputError(
                f"{run}: was fitted by a release that did not count populations. Fit it again in a new folder."
            )
        return None
    for line in population_lines(finished(run, "fit").description["figures"]):
        log.info(line)
    if not len(landscape.shares):
        if landscape.places.size:
            log.info("So these states are slices, whose sizes are no populations.")
    elif not wanted:
        log.info("--grouping populations gives those. The states written here are a division of your choosing.")
    elif settings.states not in (StateSettings.states, len(landscape.shares)):
        log.warning("Those are the states written here. For %d of your own, give --grouping steps.", settings.states)
    return landscape if wanted and len(landscape.shares) else None


def _selected_states(result: FitResult, selections: str) -> np.ndarray:
    states = np.zeros(len(result.values), int)
    texts = [selections] if os.path.lexists(selections) else list(filter(None, map(str.strip, selections.split(";"))))
    if not 1 <= len(texts) <= _MOST_STATES:
        raise InputError(f'--select names {len(texts)} selections. Give 1 to {_MOST_STATES}, with ";" between them.')
    for state, text in enumerate(texts, 1):
        rows = np.intersect1d(selected_rows(text, len(states)), result.sound_rows)
        if not len(rows):
            raise InputError(f"The selection {text} holds only junk or excluded particles. Choose others.")
        if states[rows].any():
            raise InputError(f"The selection {text} shares particles with an earlier one. Give each to only one.")
        states[rows] = state
    return states


def _counted_contents(run: Path) -> Contents:
    return read_contents(run).of_parts(finished(run, "fit").description["figures"].get("parts", []))


def divided_into_states(run: Path, result: FitResult, settings: StateSettings) -> tuple[np.ndarray, Landscape | None]:
    """(n,) each particle's state, from 1, and the fit's landscape if these are its own distinct states."""
    if settings.select.strip():
        return _selected_states(result, settings.select), None
    found = _found_states(run, settings)
    return found.state if found else states_of(result, _counted_contents(run), settings), found


def state_table(states: np.ndarray) -> str:
    return "row,state\n" + "".join(f"{row},{state}\n" for row, state in enumerate(states))


def require_one_division(out: Path, table: str, other: str) -> None:
    """`states` and `maps` name their models alike, so they can share a folder only if their states are the same."""
    earlier = out / "states.csv"
    if (out / f"{other}.cxc").is_file() and earlier.is_file() and earlier.read_text(errors="replace") != table:
        raise InputError(
            f"{out}: holds other states, which `spectralchain {other}` wrote. "
            "Give another --out, or the same --states and --grouping."
        )


def _series_files(
    series: Particles, subsets: dict[str, np.ndarray], states: np.ndarray, out: Path, source: Path
) -> dict[str, Writer]:
    return {**subsets_of(as_written(series), subsets, out, source), **position_files(series, states)}


def export_states(
    run: Path, out: Path, settings: StateSettings, export: ExportSettings, particles: Path | None, overwrite: bool
) -> Path:
    """`particles` is the fitted particle file, if it has moved since the fit."""
    stage, result, contents = finished(run, "fit"), read_result(run), read_contents(run)
    if not result.places.size and not _counted_contents(run).occupancy.size:
        raise InputError(
            f"{run}: the fit found no motion and no part that comes and goes, so there is only one state. "
            f"Use the mean structure in {run / 'results'}."
        )
    given = ParticleSettings(**stage.description.get("particle_settings", {}))
    is_expanded = len(operators_of(given.symmetry)) > 1
    source = stage.folder / REFINED_POSES if is_expanded else fitted_particle_file(stage, particles)
    series = fitted_series(stage, particles)
    if series and series.tilts and not is_expanded:
        source = series.tilts.source
    (states, found), writer = divided_into_states(run, result, settings), model_writer(run, export)
    subsets = {f"state_{state:02d}": np.flatnonzero(states == state) for state in np.unique(states[states > 0])}
    models = dict(writer.state_file(stem, result, rows) for stem, rows in subsets.items())
    table = state_table(states)
    files: dict[str, Writer] = {
        **models,
        **(_series_files(series, subsets, states, out, source) if series else subset_files(source, subsets, given)),
        "states.csv": partial(write_text, text=table),
        **({_SHARES: partial(write_text, text=_shares_table(found))} if found else {}),
        **models_script(out / "states.cxc", list(models), stage),
    }
    destination = destination_for(run, out, overwrite, source, *map(Path, settings.select.split(";")))
    require_one_division(out, table, "maps")
    destination.check(files.items())
    # What an export with more states has left is no longer part of one division.
    others = [
        path.name
        for path in out.glob("state_*")
        if re.fullmatch(r"state_\d\d(_optimisation_set)?\.(pdb|cif|star|csg?)", path.name)
    ]
    others += [_SHARES] * (out / _SHARES).exists()
    with destination.unfinished():
        put_in_parallel(destination, files.items())
        if left := destination.remove(sorted(set(others) - set(files))):
            log.warning("%s also holds %s, which these states do not include.", out, ", ".join(left))
    sizes = ", ".join(str(len(rows)) for rows in subsets.values())
    log.info("Wrote %d states, of %s particles, to %s.", len(subsets), sizes, out)
    for stem, rows in subsets.items() if contents.occupancy.size else ():
        lacking = [f"part {number}" for number in 1 + np.flatnonzero(np.mean(contents.occupancy[rows] < 0.5, 0) > 0.5)]
        log.info("%s %s.", stem, f"lacks {', '.join(lacking)}" if lacking else "holds every part")
    return out
