"""Weighted models that stand for the distribution with its noise taken out, for programs that take an ensemble."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from spectralchain.analysis.ensemble import ensemble_of
from spectralchain.errors import InputError
from spectralchain.output.chimerax import ensemble_script
from spectralchain.output.models import BYTES_PER_ATOM, model_writer, put_in_parallel
from spectralchain.output.paths import is_shrunken
from spectralchain.output.rows import require_space
from spectralchain.settings import ExportSettings
from spectralchain.store.files import write_text
from spectralchain.store.folder import destination_for, finished
from spectralchain.store.ownership import Writer
from spectralchain.store.results import FitResult, read_census, read_contents, read_landscape, read_result

log = logging.getLogger(__name__)
MOST_MODELS = 1000  # as many as the distribution has candidates


@dataclass(frozen=True)
class _Candidates:
    values: np.ndarray  # (c, K)
    places: np.ndarray  # (c, q) Å
    parts: np.ndarray  # (c, j) bool
    weights: np.ndarray  # (c,)
    state: np.ndarray  # (c,) from 1, or 0


def _candidates(run: Path, result: FitResult) -> _Candidates:
    """Release 0.4.0 and its forerunners kept the candidates' places alone. Each gets the nearest particle's shape."""
    census, landscape = read_census(run), read_landscape(run)
    if landscape is None:
        raise InputError(f"{run}: was fitted by a release that kept no distribution. Fit it again in a new folder.")
    if census is not None:
        places = landscape.places if landscape.places.size else np.zeros((len(census.weights), 0))
        return _Candidates(census.values, places, census.parts, census.weights, census.state)
    rows = result.sound_rows[:: len(result.sound_rows) // 20_000 + 1]
    if landscape.places.size:
        rows, weights = rows[cdist(landscape.places, result.places[rows]).argmin(1)], landscape.weights[0]
    else:
        weights = np.append(0, landscape.shares)[landscape.state[rows]] if len(landscape.shares) else 1 + 0 * rows
        weights = weights / np.bincount(landscape.state[rows])[landscape.state[rows]]
    parts = read_contents(run).occupancy[rows] > 0.5
    return _Candidates(result.values[rows], result.places[rows], parts, weights, landscape.state[rows])


def _table(weights: np.ndarray, states: np.ndarray) -> str:
    rows = (f"{number},{weight:.6f},{state}\n" for number, (weight, state) in enumerate(zip(weights, states), 1))
    return "model,weight,state\n" + "".join(rows)


def export_ensemble(run: Path, out: Path, count: int, settings: ExportSettings, overwrite: bool) -> Path:
    """To the folder `out`, or beside it if it is named like a model. Returns the multi-model file."""
    if not 1 <= count <= MOST_MODELS:
        raise InputError(f"--ensemble is {count}. Give a number of 1 to {MOST_MODELS:,}.")
    if out.suffix in (".pdb", ".cif") and not out.is_dir():
        settings, out, stem = replace(settings, format=out.suffix[1:]), out.parent, out.stem
    else:
        stem = "ensemble"
    fit, result, writer = finished(run, "fit"), read_result(run), model_writer(run, settings).for_trajectory()
    found = _candidates(run, result)
    counted = [part["part"] - 1 for part in fit.description["figures"].get("parts", [])]
    size = max(float(np.linalg.norm(found.places.std(0))), 1)  # a part counts as much as all the motion
    places = np.column_stack([found.places, size * found.parts[:, counted]])
    # Where there are states, a candidate in none is the noise of those.
    own = np.flatnonzero((found.state > 0) | ~found.state.any())
    mixtures, weights = ensemble_of(places[own], found.weights[own].astype(float), found.state[own], count)
    # The mean of shapes that turn far is shrunken, and the nearest candidate then stands for them.
    central = cdist(mixtures @ places[own], places[own]) + 1e9 * (mixtures == 0)
    values, nearest = mixtures @ found.values[own], own[central.argmin(1)]
    values = np.where(is_shrunken(result, values, found.values[nearest])[:, None], found.values[nearest], values)
    occupancies = [writer.contents.of_residues(each) for each in (mixtures @ found.parts[own]).round()]
    require_space(out, len(weights) * int(writer.written.sum()) * BYTES_PER_ATOM, "ask for fewer models")
    name = stem + writer.suffix
    files: dict[str, Writer] = {
        name: partial(writer.write_apart, values, occupancies),
        "weights.csv" if stem == "ensemble" else f"{stem}_weights.csv": partial(
            write_text, text=_table(weights, found.state[nearest])
        ),
        **(ensemble_script(out, name, weights, fit) if stem == "ensemble" else {}),
    }
    destination = destination_for(run, out, overwrite)
    destination.check((each, None) for each in files)
    with destination.unfinished():
        put_in_parallel(destination, files.items())
    log.info("Wrote %d weighted model%s to %s.", len(weights), "s" * (len(weights) > 1), out / name)
    if len(weights) < count:
        log.info("The distribution has no more shapes that differ.")
    if (states := found.state.max()) > count:
        log.warning("The fit has %d states, and only the commonest have a model. Ask for more to get them all.", states)
    return out / name
