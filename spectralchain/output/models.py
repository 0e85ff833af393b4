"""Exports of a finished fit: models of particles, the mean and trajectories."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path

import gemmi
import numpy as np
from threadpoolctl import threadpool_limits

from spectralchain.analysis.relaxation import Relaxer
from spectralchain.analysis.topology import topology_of
from spectralchain.chain.stretches import named
from spectralchain.errors import InputError
from spectralchain.output.chimerax import trajectory_script
from spectralchain.output.conformations import Conformations, read_conformations
from spectralchain.output.coordinates import first_conformer, template_of, usable_format, without_atoms, write_models
from spectralchain.output.paths import path_groups, typical_values
from spectralchain.output.rows import require_space, rows_of, selected_blocks
from spectralchain.output.selection import Selection
from spectralchain.output.wording import NO_MOTION, listed
from spectralchain.readers.models import reference_of
from spectralchain.readers.structures import read_structure
from spectralchain.runtime.machine import core_count
from spectralchain.runtime.progress import announce, progress
from spectralchain.settings import ExportSettings, TrajectorySettings
from spectralchain.store.files import stream_rows
from spectralchain.store.folder import destination_for, finished
from spectralchain.store.ownership import Destination, Writer
from spectralchain.store.results import RESULT, SOURCE, Contents, FitResult, read_contents, read_result

log = logging.getLogger(__name__)
BYTES_PER_ATOM = 81
_TRAJECTORY_BYTES, _FEWEST_FRAMES = 15e6, 5
Builder = Callable[[np.ndarray, list[np.ndarray]], list[np.ndarray]]  # atoms, from values and occupancies


@dataclass(frozen=True)
class ModelWriter:
    """Writes the models that belong to eigenvector values."""

    conformations: Conformations
    template: gemmi.Structure
    ca_only: bool
    suffix: str
    contents: Contents
    relaxer: Relaxer | None
    written: np.ndarray  # (a,) bool: the atoms that the template has
    knots_named: set[int] = field(default_factory=set)  # residues, so that each gets one warning
    threads: int = field(default_factory=core_count)

    def for_trajectory(self) -> ModelWriter:
        """As ChimeraX can play it.

        That leaves alternate locations behind, and does not tell chains apart by the segments that PDB has for them.
        """
        writer = replace(self, suffix=".cif") if any(len(chain.name) > 1 for chain in self.template[0]) else self
        if self.ca_only or (kept := first_conformer(self.template, self.conformations.reference.unit)).all():
            return writer
        return replace(writer, template=template_of(self.template, kept), written=kept)

    def for_state(self, rows: np.ndarray) -> ModelWriter:
        """Without the parts that most of these particles lack."""
        reference, lacking = self.conformations.reference, np.mean(self.contents.occupancy[rows] < 0.5, 0) > 0.5
        kept = ~np.append(False, lacking)[self.contents.part][reference.carrier]
        if kept.all() or not kept.any():
            return self
        return replace(self, template=without_atoms(self.template, ~kept[self.written]), written=self.written & kept)

    def state_file(self, stem: str, result: FitResult, rows: np.ndarray) -> tuple[str, Writer]:
        return stem + self.suffix, lambda path: self.for_state(rows).write([typical_values(result, rows)], [rows], path)

    def atoms(self, values: Sequence[np.ndarray] | np.ndarray, occupancies: Sequence[np.ndarray]) -> list[np.ndarray]:
        """(a, 3) for each of some frames. Each is relaxed from its neighbour's result, so no side chain jumps."""
        carried, relaxer = [self.conformations.atoms(row) for row in values], self.relaxer
        if relaxer is None:
            return carried
        middle, models = len(carried) // 2, carried.copy()
        models[middle] = relaxer.relaxed(carried[middle], occupancies[middle])

        def outward(step: int) -> None:
            for frame in range(middle + step, len(models) if step > 0 else -1, step):
                start = carried[frame] + models[frame - step] - carried[frame - step]
                models[frame] = relaxer.relaxed(carried[frame], occupancies[frame], start)

        with ThreadPoolExecutor(min(2, self.threads)) as pool:
            list(pool.map(outward, (1, -1)))
        return models

    def _warn_of_knots(self, models: list[np.ndarray], path: Path) -> None:
        knots = {residue for atoms in models for residue in self.relaxer.knotted(atoms)} if self.relaxer else set()
        if new := knots - self.knots_named:
            self.knots_named.update(new)
            reference = self.conformations.reference
            where = listed(named(reference, np.isin(np.arange(len(reference.trace)), list(new)), 2))
            log.warning("%s: the fitted trace is too tangled at %s to be relaxed. Rebuild it there.", path.name, where)

    def _write(self, values: np.ndarray, occupancies: list[np.ndarray], atoms: Builder, path: Path) -> None:
        carrier = self.conformations.reference.carrier[self.written]
        if self.ca_only:
            models = list(self.conformations.traces(values).astype(float)[:, carrier])
        else:
            models = atoms(values, occupancies)
            self._warn_of_knots(models, path)
            models = [each[self.written] for each in models]
        write_models(path, self.template, models, [each[carrier] for each in occupancies])

    def write(self, values: Sequence[np.ndarray] | np.ndarray, groups: Sequence[np.ndarray], path: Path) -> None:
        self._write(np.array(values), [self.contents.mean_per_residue(rows) for rows in groups], self.atoms, path)

    def write_apart(self, values: np.ndarray, occupancies: list[np.ndarray], path: Path) -> None:
        """Models (k, K) that are no path, so each is relaxed on its own. Their occupancies are (m,)."""

        def atoms(values: np.ndarray, occupancies: list[np.ndarray]) -> list[np.ndarray]:
            with ThreadPoolExecutor(self.threads) as pool:
                return list(pool.map(lambda own, held: self.atoms([own], [held])[0], values, occupancies))

        self._write(values, occupancies, atoms, path)

    def file(
        self, stem: str, values: Sequence[np.ndarray] | np.ndarray, groups: Sequence[np.ndarray]
    ) -> tuple[str, Writer]:
        """One file with a model for each row of values (models, K), and the occupancy of each group of particles."""
        return stem + self.suffix, partial(self.write, values, groups)


def model_writer(run: Path, settings: ExportSettings, bfactors: np.ndarray | None = None) -> ModelWriter:
    """`bfactors` (m,) replace the reference's."""
    stage = finished(run, "fit")
    conformations = read_conformations(run)
    inputs = stage.description["inputs"]
    source = read_structure(
        stage.folder / SOURCE, inputs["chains"], inputs.get("assembly", False), whole=stage.format > 1
    )
    reference = reference_of(source, stage.folder / SOURCE)
    if len(reference.atoms) != len(conformations.reference.atoms):
        raise InputError(
            f"{stage.folder / SOURCE}: is not the model that was fitted. Restore it, or run the fit again."
        )
    if settings.uncertainty:
        bfactors = np.concatenate(list(stream_rows(stage.folder / RESULT, "uncertainty")))
        if np.isnan(bfactors).any():
            raise InputError(f"{run}: was fitted without half-sets, so it has no uncertainty. Fit it with validation.")
    written = reference.is_trace | (not settings.ca_only)
    template = template_of(
        source, written if settings.ca_only else None, None if bfactors is None else bfactors[reference.carrier]
    )
    positions = (
        conformations.reference.trace if settings.ca_only else conformations.reference.atoms
    ) + conformations.centre
    suffix = "." + usable_format(template, positions, settings.format)
    relaxer = None
    if settings.relax and not settings.ca_only:  # a trace has its bond lengths and its distances already
        relaxer = Relaxer(conformations.reference, topology_of(conformations.reference, source[0]))
    return ModelWriter(conformations, template, settings.ca_only, suffix, read_contents(run), relaxer, written)


def frames_for(atoms: int) -> int:
    """For a trajectory that nobody asked for by name: the usual number, or fewer if the file would be large."""
    return int(np.clip(_TRAJECTORY_BYTES / (atoms * BYTES_PER_ATOM), _FEWEST_FRAMES, TrajectorySettings().frames))


def put_in_parallel(
    destination: Destination, files: Iterable[tuple[str, Writer]], done: Callable[[], object] = int, threads: int = 0
) -> None:
    """Write files that have been checked, on so many threads or else on all cores."""
    announce("Relaxing and writing models")
    remaining = iter(files)
    with threadpool_limits(1), ThreadPoolExecutor(threads or core_count()) as pool:
        while some := list(islice(remaining, 16 * core_count())):
            for _ in pool.map(lambda file: destination.put(*file), some):
                done()


def export_models(run: Path, out: Path, select: Selection, settings: ExportSettings, overwrite: bool) -> Path:
    """One file for each selected particle that was not excluded, named by its 0-based row."""
    rows, writer = rows_of(run, select), model_writer(run, settings)
    require_space(out, len(rows) * writer.template[0].count_atom_sites() * BYTES_PER_ATOM)
    digits = max(6, len(str(finished(run, "fit").description["figures"]["particles"] - 1)))

    def files() -> Iterator[tuple[str, Writer]]:
        for block, values in selected_blocks(run, rows):
            for row, own in zip(block, values):
                if np.isfinite(own[0]):
                    yield writer.file(f"particle_{row:0{digits}d}", [own], [np.array([row])])

    destination = destination_for(run, out, overwrite, listed=False)
    destination.check(files())
    with progress("Exporting", len(rows), "model") as bar:
        put_in_parallel(destination, files(), bar.update)
    written = sum(1 for _ in files())
    log.info("Wrote %d model%s to the folder %s.", written, "s" * (written != 1), out)
    figures = finished(run, "fit").description["figures"]
    if not figures["largest_motion"] and not figures.get("focus"):
        log.info(NO_MOTION)
    if written < len(rows):
        log.warning("%d of the selected particles have no latents, and so no model.", len(rows) - written)
    return out


def export_trajectory(
    run: Path, out: Path, settings: TrajectorySettings, export: ExportSettings, overwrite: bool, threads: int = 0
) -> Path:
    """Write the mean structure, a multi-model trajectory, and its ChimeraX script, whose path is returned."""
    stage, result, writer = finished(run, "fit"), read_result(run), model_writer(run, export)
    writer = replace(writer, threads=threads or writer.threads)
    groups = path_groups(result, settings.along, settings.frames)
    values = [typical_values(result, group) for group in groups]
    stem = f"trajectory_eigenvector_{settings.along}" if settings.along else "trajectory"
    mean = writer.file("mean", [typical_values(result, result.sound_rows)], [result.sound_rows])
    models = [mean, writer.for_trajectory().file(stem, values, groups)]
    script = trajectory_script(out, models[1][0], stage)
    destination = destination_for(run, out, overwrite)
    destination.check([*models, *script.items()])
    put_in_parallel(destination, models, threads=threads)
    put_in_parallel(destination, script.items())  # last, as it opens the others
    log.info(
        "To see the %s, open %s in ChimeraX.", "motion" if result.places.size else "structure", out / f"{stem}.cxc"
    )
    return out / f"{stem}.cxc"
