"""The `measure` command: tables, figures, movies and a methods paragraph."""

from __future__ import annotations

import logging
import re
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spectralchain.analysis.measurements import Gauge, body_distances, gauges_of, held_rows, measure_bodies
from spectralchain.output import evidence, plots, tables
from spectralchain.output.chimerax import figure_scripts
from spectralchain.output.conformations import Conformations, read_conformations
from spectralchain.output.distributions import draw_distributions, height_for
from spectralchain.output.models import frames_for, model_writer
from spectralchain.output.movie import movie_of
from spectralchain.output.paths import main_paths, path_groups, travel_of, typical_values
from spectralchain.output.story import methods_of, story_of
from spectralchain.output.wording import NO_MOTION
from spectralchain.runtime.progress import announce, progress
from spectralchain.settings import RUN_GROUPS, ExportSettings, MeasureSettings, describe
from spectralchain.store.evidence import evidence_of
from spectralchain.store.files import write_bytes, write_json, write_text
from spectralchain.store.folder import destination_for, finished, read_summary
from spectralchain.store.measurements import MEASUREMENTS, PARTICLES, RESIDUES, Body, Quantity
from spectralchain.store.ownership import Writer
from spectralchain.store.results import Contents, FitResult, read_contents, read_landscape, read_result, read_spectrum

log = logging.getLogger(__name__)
_ROWS_AT_ONCE = 256
_MOST_MOVIES = 3
_OPTIONAL = (
    r"(quantities|sites|dependence)\.csv|"
    r"motion_\d+\.gif|(motion|axes|movie)\.cxc|axes\.bild|motion\.(pdb|cif)|\w+\.(png|svg|pdf)"
)


def _read(gauges: list[Gauge], conformations: Conformations, result: FitResult, contents: Contents) -> list[Quantity]:
    """From the very traces that `export` writes."""
    values, rows = np.full((len(gauges), len(result.values)), np.nan), result.sound_rows
    with progress("Measuring", len(rows), "model") as bar:
        for some in np.array_split(rows, -(-len(rows) // _ROWS_AT_ONCE)) if gauges else ():
            traces = conformations.traces(result.values[some])
            values[:, some] = [gauge.read(traces) for gauge in gauges]
            bar.update(len(some))
    for gauge, own in zip(gauges, values):
        own[~np.all([held_rows(contents, point) for point in gauge.points], 0)] = np.nan
        if any(contents.vacant[point].all() for point in gauge.points):
            log.warning("%s: the images show no density for some of these residues, so it means little.", gauge.name)
    return [Quantity(gauge.name, gauge.unit, own) for gauge, own in zip(gauges, values)]


def _figures(run: Path, quantities: list[Quantity], vector_format: str) -> dict[str, Writer]:
    drawings = {**plots.embedding_drawings(read_spectrum(run, "fit")), **plots.fit_drawings(run)}
    drawings.update(evidence.drawings_of(evidence_of(run)))
    if quantities:
        drawings["distributions"] = plots.Drawing(
            partial(draw_distributions, quantities=quantities), height_for(quantities)
        )
    return {
        f"{name}.{format}": drawing.write for name, drawing in drawings.items() for format in ("png", vector_format)
    }


def _moving_pictures(run: Path, result: FitResult, bodies: list[Body], paths: list[np.ndarray]) -> dict[str, Writer]:
    writer = model_writer(run, ExportSettings(), result.motion).for_trajectory()
    groups = path_groups(result, 0, frames_for(len(writer.conformations.reference.atoms)))
    name, models = writer.file("motion", [typical_values(result, group) for group in groups], groups)

    def movie(values: np.ndarray, path: Path) -> None:
        write_bytes(path, movie_of(result.preview_of(values), result.segment, result.motion))

    movies = {f"motion_{number}.gif": partial(movie, values) for number, values in enumerate(paths[:_MOST_MOVIES], 1)}
    return {
        name: models,
        **movies,
        **figure_scripts(name, len(groups), finished(run, "fit").description["figures"]["largest_motion"], bodies),
    }


def _say(quantity: Quantity) -> None:
    figures = tables.statistics_of(quantity)
    if figures["particles"]:
        sentence = "{name}: {mean:.1f}{unit} on average, and from {low:.1f} to {high:.1f} in 95% of the particles."
        log.info(sentence.format(name=quantity.name, unit=quantity.unit.replace("Å", " Å"), **figures))


def measure_run(run: Path, out: Path, settings: MeasureSettings, overwrite: bool) -> dict[str, Any]:
    description, conformations = finished(run, "fit").description, read_conformations(run)
    reference, figures = conformations.reference, description["figures"]
    gauges = gauges_of(reference, settings.distances, "--distances", 2) + gauges_of(
        reference, settings.angles, "--angles", 3
    )
    result, contents, landscape = read_result(run), read_contents(run), read_landscape(run)
    announce("Finding bodies and hinges")
    mean, paths = result.preview_of(typical_values(result, result.sound_rows)), main_paths(result, figures)
    labels, bodies, angles = measure_bodies(result, contents, reference, mean)
    named = _read(list({gauge.name: gauge for gauge in gauges}.values()), conformations, result, contents)
    quantities, story = [*named, *angles, *body_distances(result, contents, labels)], story_of(bodies, figures)
    defaults = {name: default for group in RUN_GROUPS for name, default, _ in describe(group)}
    states = np.zeros(len(result.values), int) if landscape is None else landscape.state
    texts = {
        "bodies.csv": tables.body_table(bodies),
        RESIDUES: tables.residue_table(reference, result, contents, labels, travel_of(result, paths)),
        PARTICLES: tables.particle_table(result, contents, states, quantities),
        "methods.txt": methods_of(description, read_summary(run), defaults),
        **({"quantities.csv": tables.statistics_table(quantities)} if quantities else {}),
        **({"sites.csv": tables.site_table(sites)} if (sites := figures.get("sites")) else {}),
        **({"dependence.csv": tables.dependence_table(pairs)} if (pairs := figures.get("site_dependence")) else {}),
    }
    findings = {"story": story, "bodies": [asdict(body) for body in bodies]}
    files: dict[str, Writer] = {
        MEASUREMENTS: partial(write_json, content=findings),
        **{name: partial(write_text, text=text) for name, text in texts.items()},
        **_figures(run, quantities, settings.figure_format),
        **(_moving_pictures(run, result, bodies, paths) if paths else {}),
    }
    destination = destination_for(run, out, overwrite)
    announce("Writing tables, figures and movies")
    destination.write(files)
    if out.resolve() != (run / "results").resolve():  # what an earlier fit's measurements have left
        stale = {path.name for path in out.iterdir() if re.fullmatch(_OPTIONAL, path.name)} - {
            *files,
            "fsc.png",
            "states_against_maps.png",
        }
        destination.remove(sorted(stale))
    for sentence in story or [NO_MOTION]:
        log.info(sentence)
    for quantity in named:
        _say(quantity)
    log.info("The tables, the figures and a methods paragraph are in %s.", out)
    return {**findings, "quantities": {quantity.name: quantity.values for quantity in quantities}}
