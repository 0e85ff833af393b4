"""RUN/results: what a user looks at first."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from pathlib import Path

from spectralchain.output.models import BYTES_PER_ATOM, export_trajectory, frames_for
from spectralchain.output.plot_process import PLOTS, Plotter
from spectralchain.settings import ExportSettings, TrajectorySettings
from spectralchain.store.evidence import EVIDENCE
from spectralchain.store.files import write_text
from spectralchain.store.folder import destination_for, finished
from spectralchain.store.ownership import Destination
from spectralchain.store.results import UNMODELLED

log = logging.getLogger(__name__)
_MODELS = ["mean.pdb", "mean.cif", "trajectory.pdb", "trajectory.cif"]
_PICTURES = [f"{name}.png" for name in PLOTS]


def check_overview(run: Path, inputs: Sequence[Path]) -> None:
    """Refuse now, and not after the fit, an input that the overview would replace."""
    Destination(run / "results", inputs, overwrite=True).check((name, None) for name in _MODELS)


def write_overview(run: Path, plotter: Plotter, overwrite: bool, threads: int) -> None:
    """Write the plots, the mean structure and the main trajectory, unless those of this very fit are there."""
    folder, digest = run / "results", finished(run, "fit").description["digest"]
    stamp = folder / ".digest"
    if not stamp.exists() or stamp.read_text() != digest:
        destination = destination_for(run, folder, overwrite)
        destination.check((name, None) for name in _PICTURES)
        destination.remove(
            [*_MODELS, *_PICTURES, UNMODELLED, EVIDENCE, "report.html"]
        )  # an earlier fit's, which this one might not write
        plotter.prepare("fit")
        frames = frames_for(finished(run, "fit").description["figures"]["model_file_bytes"] // BYTES_PER_ATOM)
        export_trajectory(run, folder, TrajectorySettings(frames=frames), ExportSettings(), overwrite, threads)
        plotter.finish()
        write_text(stamp, digest)
    log.info("Plots and the mean structure are in %s.", folder)
