"""Exports of a finished fit: models of particles, the array of traces, the mean and trajectories."""

from __future__ import annotations

import logging
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import gemmi
import numpy as np

from spectralchain.embedding.basis import Embedding
from spectralchain.errors import InputError
from spectralchain.output.chimerax import trajectory_script
from spectralchain.output.conformations import Conformations
from spectralchain.output.coordinates import template_of, usable_format, write_models
from spectralchain.output.paths import path_groups
from spectralchain.output.selection import selected_rows
from spectralchain.parallel import Team
from spectralchain.progress import progress
from spectralchain.readers.models import reference_of
from spectralchain.readers.structures import read_structure
from spectralchain.settings import ExportSettings, TrajectorySettings
from spectralchain.store.files import load_record, replacing, stream_rows
from spectralchain.store.folder import destination_for, finished
from spectralchain.store.ownership import Writer
from spectralchain.store.results import CONFORMATIONS, EMBEDDING, RESULT, SOURCE, read_result

log = logging.getLogger(__name__)
BYTES_PER_ATOM = 81


@dataclass(frozen=True)
class ModelWriter:
    """Writes the models that belong to eigenvector values."""

    conformations: Conformations
    template: gemmi.Structure
    ca_only: bool
    suffix: str

    def write(self, values: Sequence[np.ndarray] | np.ndarray, path: Path) -> None:
        if self.ca_only:
            models = list(self.conformations.traces(np.array(values)).astype(float))
        else:
            models = [self.conformations.atoms(row) for row in values]
        write_models(path, self.template, models)

    def file(self, stem: str, values: Sequence[np.ndarray] | np.ndarray) -> tuple[str, Writer]:
        """One file with a model for each row of values (models, K)."""
        return stem + self.suffix, partial(self.write, values)


def model_writer(run: Path, settings: ExportSettings) -> ModelWriter:
    stage = finished(run, "fit")
    conformations = load_record(stage.folder / CONFORMATIONS, Conformations)
    source = read_structure(stage.folder / SOURCE, stage.description["inputs"]["chains"])
    reference = reference_of(source, stage.folder / SOURCE)
    if len(reference.atoms) != len(conformations.reference.atoms):
        raise InputError(
            f"{stage.folder / SOURCE}: is not the model that was fitted. Restore it, or run the fit again."
        )
    bfactors = None
    if settings.uncertainty:
        uncertainty = np.concatenate(list(stream_rows(stage.folder / RESULT, "uncertainty")))
        if np.isnan(uncertainty).any():
            raise InputError(f"{run}: was fitted without half-sets, so it has no uncertainty. Fit it with validation.")
        bfactors = uncertainty[reference.carrier]
    template = template_of(source, reference.is_trace if settings.ca_only else None, bfactors)
    positions = (
        conformations.reference.trace if settings.ca_only else conformations.reference.atoms
    ) + conformations.centre
    return ModelWriter(
        conformations, template, settings.ca_only, "." + usable_format(template, positions, settings.format)
    )


def _selected_values(run: Path, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Blocks of the ascending rows, each with its eigenvector values, read a little at a time."""
    start = 0
    for block in stream_rows(finished(run, "fit").folder / RESULT, "values"):
        chosen = rows[slice(*np.searchsorted(rows, [start, start + len(block)]))]
        if len(chosen):
            yield chosen, block[chosen - start]
        start += len(block)


def rows_of(run: Path, select: str) -> np.ndarray:
    return selected_rows(select, finished(run, "fit").description["figures"]["particles"])


def trace_blocks(run: Path, rows: np.ndarray) -> Iterator[np.ndarray]:
    conformations = load_record(finished(run, "fit").folder / CONFORMATIONS, Conformations)
    for _, values in _selected_values(run, rows):
        yield conformations.traces(values)


def _require_space(folder: Path, size: int) -> None:
    free = shutil.disk_usage(next(place for place in (folder, *folder.absolute().parents) if place.exists())).free
    if size > free:
        raise InputError(
            f"{folder}: the export needs {size / 1e9:.1f} GB, but {free / 1e9:.1f} GB are free. "
            "Free some space, or export less with --select, --ca-only or --format npy."
        )
    if size > 1e9:
        log.warning("The export will take about %.1f GB.", size / 1e9)


def export_traces(run: Path, out: Path, select: str, overwrite: bool) -> Path:
    if out.is_dir():
        raise InputError(f"{out}: is a folder. With --format npy, give a file name such as {out / 'traces.npy'}.")
    rows, folder = rows_of(run, select), finished(run, "fit").folder
    shape = (len(rows), sum(map(len, stream_rows(folder / RESULT, "motion"))), 3)
    _require_space(out.parent, 4 * int(np.prod(shape)))

    def write(path: Path) -> None:
        with replacing(path) as draft, draft.open("wb") as stream, progress("Exporting", len(rows), "model") as bar:
            np.lib.format.write_array_header_1_0(stream, {"descr": "<f4", "fortran_order": False, "shape": shape})
            for block in trace_blocks(run, rows):
                stream.write(block.astype("<f4").tobytes())
                bar.update(len(block))

    destination_for(run, out.parent, overwrite, listed=False).write({out.name: write})
    log.info("Wrote traces of shape %s to %s.", shape, out)
    return out


def export_models(run: Path, out: Path, select: str, settings: ExportSettings, overwrite: bool) -> Path:
    """One file for each selected particle that was not excluded, named by its 0-based row."""
    rows, writer = rows_of(run, select), model_writer(run, settings)
    _require_space(out, len(rows) * writer.template[0].count_atom_sites() * BYTES_PER_ATOM)
    digits, written = max(6, len(str(finished(run, "fit").description["figures"]["particles"] - 1))), 0

    def files() -> Iterator[tuple[str, Writer]]:
        for block, values in _selected_values(run, rows):
            for row, own in zip(block, values):
                if np.isfinite(own[0]):
                    yield writer.file(f"particle_{row:0{digits}d}", [own])

    destination = destination_for(run, out, overwrite, listed=False)
    destination.check(files())
    with progress("Exporting", len(rows), "model") as bar:
        for file in files():
            destination.put(*file)
            written += 1
            bar.update()
    log.info("Wrote %d models to %s.", written, out)
    if written < len(rows):
        log.warning("%d of the selected particles have no latents, and so no model.", len(rows) - written)
    return out


def export_trajectory(
    run: Path, out: Path, settings: TrajectorySettings, export: ExportSettings, overwrite: bool
) -> Path:
    """Write the mean structure, a multi-model trajectory, and its ChimeraX script, whose path is returned."""
    stage, result, writer = finished(run, "fit"), read_result(run), model_writer(run, export)
    embedding = load_record(stage.folder / EMBEDDING, Embedding)
    groups = path_groups(result, settings.along, settings.frames)
    values = embedding.basis.at(np.array([embedding.coordinates[group].mean(0) for group in groups]), Team())
    stem = f"trajectory_eigenvector_{settings.along}" if settings.along else "trajectory"
    models = [writer.file("mean", [result.values[result.sound_rows].mean(0, dtype=float)]), writer.file(stem, values)]
    script = trajectory_script(out, stem + writer.suffix, stage.description["inputs"]["map"])
    destination_for(run, out, overwrite).write({**dict(models), **script})
    log.info("To see the motion, open %s in ChimeraX.", out / f"{stem}.cxc")
    return out / f"{stem}.cxc"
