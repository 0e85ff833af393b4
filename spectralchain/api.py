"""The Python interface. Keyword settings are the command line's flags, with underscores for hyphens.

The engine is imported inside the functions, so that `inspect` and `--help` do not wait for torch.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Union

import numpy as np

from spectralchain.errors import InputError
from spectralchain.output.plot_process import plotter_for
from spectralchain.settings import (
    RUN_GROUPS,
    ComputeSettings,
    ExportSettings,
    MapSettings,
    MeasureSettings,
    ParticleSettings,
    RunSettings,
    SeedSettings,
    Settings,
    SimulateSettings,
    StateSettings,
    describe,
    pick,
)
from spectralchain.store.folder import read_summary

AnyPath = Union[str, "os.PathLike[str]"]


def _check_names(settings: dict[str, Any], *groups: type[Settings]) -> None:
    known = [name for group in groups for name, _, _ in describe(group)]
    if unknown := sorted(set(settings) - set(known)):
        raise TypeError(f"Unknown setting {unknown[0]!r}. The settings are: {', '.join(known)}.")


def _optional(path: AnyPath | None) -> Path | None:
    return None if path is None else Path(path)


def _paths(given: AnyPath | Sequence[AnyPath] | None) -> tuple[Path, ...]:
    return (Path(given),) if isinstance(given, (str, os.PathLike)) else tuple(Path(each) for each in given or ())


def run(
    *,
    model: AnyPath,
    particles: AnyPath | Sequence[AnyPath],
    out: AnyPath,
    latents: AnyPath | None = None,
    map: AnyPath | None = None,
    ind: AnyPath | None = None,
    known: AnyPath | Sequence[AnyPath] | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Run all stages in the folder `out`, or resume them, and return what its summary.json holds.

    Several particle files are joined in the first's frame. `known` are other conformations, whose shares are counted.
    """
    _check_names(settings, *RUN_GROUPS)
    with plotter_for(Path(out)) as plotter:  # first, so that it starts up while torch does
        from spectralchain.workflow.commands import Files, run_command

        first, *more = _paths(particles) or [Path()]
        files = Files(
            Path(out), Path(model), _optional(map), first, _optional(latents), _optional(ind),
            known=_paths(known), more_particles=tuple(more),
        )  # fmt: skip
        run_command(files, RunSettings.of(settings), plotter)
    return read_summary(Path(out))


def traces(run: AnyPath, select: AnyPath = "") -> np.ndarray:
    """Cα (or C1') positions as float32 (particles, residues, 3), in Å in the map's frame; NaN for excluded particles.

    `select` names 0-based rows, such as "0,5,10-20", or a file of them that the report has saved.
    They come in ascending order.
    """
    from spectralchain.output.arrays import trace_blocks
    from spectralchain.output.rows import rows_of

    return np.concatenate(list(trace_blocks(Path(run), rows_of(Path(run), select))))


def occupancy(run: AnyPath, select: AnyPath = "") -> np.ndarray:
    """The probability that each particle holds each residue, as float32 (particles, residues), in `traces`' order."""
    from spectralchain.output.arrays import occupancy_blocks
    from spectralchain.output.rows import rows_of

    return np.concatenate(list(occupancy_blocks(Path(run), rows_of(Path(run), select))))


def export(
    run: AnyPath,
    out: AnyPath,
    *,
    format: str = "pdb",
    select: AnyPath = "",
    ensemble: int | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> Path:
    """Write one "pdb" or "cif" file for each particle to the folder `out`, or one "npy" or "npz" file.

    With `ensemble`, write so many weighted models that stand for all the particles, and return their file.
    """
    _check_names(settings, ExportSettings)
    if ensemble is not None:
        from spectralchain.output.ensemble import export_ensemble

        if select or format in ("npy", "npz"):
            raise InputError(
                "An ensemble is a file of models for all the particles. Leave out --select and npy or npz."
            )
        return export_ensemble(Path(run), Path(out), ensemble, ExportSettings(format=format, **settings), overwrite)
    from spectralchain.output.arrays import export_arrays
    from spectralchain.output.models import export_models

    if format in ("npy", "npz"):
        return export_arrays(Path(run), Path(out), format, select, overwrite)
    return export_models(Path(run), Path(out), select, ExportSettings(format=format, **settings), overwrite)


def states(
    run: AnyPath, out: AnyPath, *, particles: AnyPath | None = None, overwrite: bool = False, **settings: Any
) -> Path:
    """Write a few states to the folder `out`, each with its model and its rows of the particle file."""
    _check_names(settings, StateSettings, ExportSettings)
    from spectralchain.output.states import export_states

    chosen = pick(StateSettings, settings), pick(ExportSettings, settings)
    return export_states(Path(run), Path(out), *chosen, _optional(particles), overwrite)


def maps(
    run: AnyPath, out: AnyPath, *, particles: AnyPath | None = None, overwrite: bool = False, **settings: Any
) -> Path:
    """Write the motion-corrected map, a map of each state, their half maps and their evidence to the folder `out`."""
    _check_names(settings, MapSettings, ParticleSettings, ComputeSettings)
    from spectralchain.workflow.maps_command import make_maps

    chosen = pick(MapSettings, settings), pick(ParticleSettings, settings), pick(ComputeSettings, settings)
    return make_maps(Path(run), Path(out), *chosen, _optional(particles), overwrite)


def measure(run: AnyPath, out: AnyPath, *, overwrite: bool = False, **settings: Any) -> dict[str, Any]:
    """Write tables, figures and a methods paragraph to the folder `out`.

    Returns the "story" in sentences, the "bodies", and the "quantities": each one's value for every particle, by name.
    """
    _check_names(settings, MeasureSettings)
    from spectralchain.workflow.measure_command import measure_run

    return measure_run(Path(run), Path(out), pick(MeasureSettings, settings), overwrite)


def compare(
    run: AnyPath, out: AnyPath, *, by: AnyPath = "", particles: AnyPath | None = None, overwrite: bool = False
) -> dict[str, Any]:
    """Count groups of the particles apart, and return what comparison.json in the folder `out` then holds.

    `by` is a file with a label for each particle, or a column. Without it, the run's particle files are the groups.
    """
    from spectralchain.workflow.compare_command import compare_run

    return compare_run(Path(run), Path(out), os.fspath(by), _optional(particles), overwrite)


def report(run: AnyPath, out: AnyPath | None = None, *, overwrite: bool = False) -> Path:
    """Write the HTML report, by default to RUN/results/report.html, and return its path."""
    from spectralchain.output.report import write_report

    return write_report(Path(run), _optional(out), overwrite)


def inspect(path: AnyPath, **settings: Any) -> dict[str, Any]:
    """What a model, particle or latent file holds. Its "problems" are what would stop a run."""
    _check_names(settings, ParticleSettings)
    from spectralchain.workflow.inspect_command import inspect_file

    return inspect_file(Path(path), ParticleSettings(**settings))


def simulate(out: AnyPath, *, model: AnyPath | None = None, overwrite: bool = False, **settings: Any) -> Path:
    """Write a synthetic data set to the folder `out`, from a multi-model file or else of adenylate kinase."""
    _check_names(settings, SimulateSettings, SeedSettings)
    from spectralchain.simulation import EXAMPLE, simulate_folder

    return simulate_folder(
        Path(model or EXAMPLE),
        Path(out),
        pick(SimulateSettings, settings),
        pick(SeedSettings, settings).seed,
        overwrite,
    )
