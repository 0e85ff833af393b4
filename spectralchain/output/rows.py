"""The particles that an export is asked for, and the room that they need."""

from __future__ import annotations

import logging
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spectralchain.errors import InputError
from spectralchain.output.selection import Selection, selected_rows
from spectralchain.readers.particles import survey_particles
from spectralchain.records import Particles
from spectralchain.settings import ParticleSettings
from spectralchain.store.files import digest_of, stream_rows
from spectralchain.store.folder import Stage, finished, input_path
from spectralchain.store.results import RESULT

log = logging.getLogger(__name__)


def selected_blocks(run: Path, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Blocks of the ascending rows, each with its eigenvector values, read a little at a time."""
    start = 0
    for block in stream_rows(finished(run, "fit").folder / RESULT, "values"):
        chosen = rows[slice(*np.searchsorted(rows, [start, start + len(block)]))]
        if len(chosen):
            yield chosen, block[chosen - start]
        start += len(block)


def rows_of(run: Path, select: Selection) -> np.ndarray:
    return selected_rows(select, finished(run, "fit").description["figures"]["particles"])


def fitted_particle_file(fit: Stage, moved_to: Path | None) -> Path:
    path = moved_to or input_path(fit, "particles")
    assert path is not None
    if not path.is_file():
        raise InputError(f"{path}: is missing. Give the fitted particle file with --particles.")
    if digest_of(path) != fit.description["inputs"]["particles_digest"]:
        fitted = fit.description["inputs"]["particles"]
        cause = f"is not the file that was fitted, which was {fitted}" if moved_to else "has changed since the fit"
        raise InputError(f"{path}: {cause}. Give an unchanged copy with --particles.")
    return path


def fitted_series(fit: Stage, moved_to: Path | None, settings: ParticleSettings | None = None) -> Particles | None:
    """The particles of a tilt series as they were fitted, whether or not their stacks are still there."""
    if not fit.description["figures"].get("tilts"):
        return None
    path = fitted_particle_file(fit, moved_to)
    particles = survey_particles(path, settings or ParticleSettings(**fit.description["particle_settings"]))
    if digest_of(*particles.companions) != fit.description["inputs"]["series_digest"]:
        raise InputError(
            f"{path}: a file that it leads to has changed since the fit, or is missing. "
            "Give an optimisation set with unchanged copies with --particles."
        )
    return particles


def require_space(
    folder: Path, size: int, remedy: str = "export less with --select, --ca-only or --format npy"
) -> None:
    free = shutil.disk_usage(next(place for place in (folder, *folder.absolute().parents) if place.exists())).free
    if size > free:
        raise InputError(
            f"{folder}: the output needs {size / 1e9:.1f} GB, but {free / 1e9:.1f} GB are free. "
            f"Free some space, or {remedy}."
        )
    if size > 1e9:
        log.warning("The output will take about %.1f GB.", size / 1e9)
