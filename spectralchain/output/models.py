"""Exports of a finished fit: models of particles, the mean and trajectories."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import gemmi
import numpy as np

from spectralchain.errors import InputError
from spectralchain.output.chimerax import trajectory_script
from spectralchain.output.conformations import Conformations, read_conformations
from spectralchain.output.coordinates import template_of, usable_format, write_models
from spectralchain.output.paths import path_groups, typical_values
from spectralchain.output.rows import require_space, rows_of, selected_blocks
from spectralchain.progress import progress
from spectralchain.readers.models import reference_of
from spectralchain.readers.structures import read_structure
from spectralchain.settings import ExportSettings, TrajectorySettings
from spectralchain.store.files import stream_rows
from spectralchain.store.folder import destination_for, finished
from spectralchain.store.ownership import Writer
from spectralchain.store.results import RESULT, SOURCE, Contents, read_contents, read_result

log = logging.getLogger(__name__)
BYTES_PER_ATOM = 81


@dataclass(frozen=True)
class ModelWriter:
    """Writes the models that belong to eigenvector values."""

    conformations: Conformations
    template: gemmi.Structure
    ca_only: bool
    suffix: str
    contents: Contents

    def write(self, values: Sequence[np.ndarray] | np.ndarray, groups: Sequence[np.ndarray], path: Path) -> None:
        occupancies = [self.contents.mean_per_residue(rows) for rows in groups]
        if self.ca_only:
            models = list(self.conformations.traces(np.array(values)).astype(float))
        else:
            models = [self.conformations.atoms(row) for row in values]
            occupancies = [each[self.conformations.reference.carrier] for each in occupancies]
        write_models(path, self.template, models, occupancies)

    def file(
        self, stem: str, values: Sequence[np.ndarray] | np.ndarray, groups: Sequence[np.ndarray]
    ) -> tuple[str, Writer]:
        """One file with a model for each row of values (models, K), and the occupancy of each group of particles."""
        return stem + self.suffix, partial(self.write, values, groups)


def model_writer(run: Path, settings: ExportSettings) -> ModelWriter:
    stage = finished(run, "fit")
    conformations = read_conformations(run)
    inputs = stage.description["inputs"]
    source = read_structure(stage.folder / SOURCE, inputs["chains"], inputs.get("assembly", False))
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
    suffix = "." + usable_format(template, positions, settings.format)
    return ModelWriter(conformations, template, settings.ca_only, suffix, read_contents(run))


def export_models(run: Path, out: Path, select: str, settings: ExportSettings, overwrite: bool) -> Path:
    """One file for each selected particle that was not excluded, named by its 0-based row."""
    rows, writer = rows_of(run, select), model_writer(run, settings)
    require_space(out, len(rows) * writer.template[0].count_atom_sites() * BYTES_PER_ATOM)
    digits, written = max(6, len(str(finished(run, "fit").description["figures"]["particles"] - 1))), 0

    def files() -> Iterator[tuple[str, Writer]]:
        for block, values in selected_blocks(run, rows):
            for row, own in zip(block, values):
                if np.isfinite(own[0]):
                    yield writer.file(f"particle_{row:0{digits}d}", [own], [np.array([row])])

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
    groups = path_groups(result, settings.along, settings.frames)
    values = [typical_values(result, group) for group in groups]
    stem = f"trajectory_eigenvector_{settings.along}" if settings.along else "trajectory"
    mean = writer.file("mean", [typical_values(result, result.sound_rows)], [result.sound_rows])
    models = [mean, writer.file(stem, values, groups)]
    script = trajectory_script(out, stem + writer.suffix, stage)
    destination_for(run, out, overwrite).write({**dict(models), **script})
    log.info(
        "To see the %s, open %s in ChimeraX.", "motion" if result.places.size else "structure", out / f"{stem}.cxc"
    )
    return out / f"{stem}.cxc"
