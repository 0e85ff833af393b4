"""RUN/results: what a user looks at first."""

from __future__ import annotations

import logging
from pathlib import Path

from spectralchain.output.models import export_trajectory
from spectralchain.output.plot_process import Plotter
from spectralchain.settings import ExportSettings, TrajectorySettings
from spectralchain.store.files import write_text
from spectralchain.store.folder import finished

log = logging.getLogger(__name__)


def write_overview(run: Path, plotter: Plotter) -> None:
    """Write the plots, the mean structure and the main trajectory, unless those of this very fit are there."""
    folder, digest = run / "results", finished(run, "fit").description["digest"]
    stamp = folder / ".digest"
    if not stamp.exists() or stamp.read_text() != digest:
        for name in ("mean.pdb", "mean.cif", "trajectory.pdb", "trajectory.cif", "support.png", "report.html"):
            (folder / name).unlink(missing_ok=True)  # an earlier fit's, which this one might not overwrite
        plotter.prepare("fit")
        export_trajectory(run, folder, TrajectorySettings(), ExportSettings())
        plotter.finish()
        write_text(stamp, digest)
    log.info("Plots and the mean structure are in %s.", folder)
