"""The report: one HTML file with its pictures and its 3D library inside, so that it works offline."""

from __future__ import annotations

import base64
import json
import logging
from collections.abc import Iterable
from functools import partial
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import mrcfile
import numpy as np
from plotly.offline import get_plotlyjs

from spectralchain import __version__
from spectralchain.embedding.reduction import sample_rows
from spectralchain.output.chimerax import UNMODELLED_LEVEL
from spectralchain.output.paths import path_values
from spectralchain.output.plots import embedding_plots, fit_plots
from spectralchain.output.wording import composition_verdict, density_lines, finding_lines
from spectralchain.store.evidence import Evidence, evidence_of
from spectralchain.store.files import write_text
from spectralchain.store.folder import Stage, destination_for, finished, read_summary
from spectralchain.store.results import UNMODELLED, FitResult, read_result, read_spectrum

log = logging.getLogger(__name__)


def _text(value: object) -> str:
    return escape(str(value).encode("utf-8", "replace").decode())


def _items(lines: Iterable[str], style: str = "") -> str:
    return "".join(f'<li class="{style}">{_text(line)}</li>' for line in lines)


def _table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    lines = ["".join(f"<th>{_text(name)}</th>" for name in header)]
    lines += ["".join(f"<td>{_text('–' if cell is None else cell)}</td>" for cell in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _unmodelled_points(fit: Stage) -> list[list[float]]:
    """(3, points) an even sample of the voxels where the model lacks density."""
    if not (fit.folder / UNMODELLED).is_file():
        return [[], [], []]
    with mrcfile.open(fit.folder / UNMODELLED) as volume:
        points = (
            np.argwhere(volume.data.T > UNMODELLED_LEVEL) * float(volume.voxel_size.x) + volume.header.origin.tolist()
        )
    return points[sample_rows(np.arange(len(points)), 4000, np.random.default_rng(0))].T.round(1).tolist()


def _animation(result: FitResult, fit: Stage) -> str:
    """JSON of numbers only: frames (frames, 3, points), with nulls where the chain breaks, and colours."""
    gaps = np.flatnonzero(np.diff(result.segment)) + 1
    frames = np.insert(result.preview_of(path_values(result, 0)).astype(float), gaps, np.nan, 1).swapaxes(1, 2)
    content = {"frames": frames.round(1).tolist(), "motion": np.insert(result.motion, gaps, 0).round(2).tolist()}
    content["unmodelled"] = _unmodelled_points(fit)
    return json.dumps(content, separators=(",", ":")).replace("NaN", "null")


def page_of(run: Path, evidence: Evidence | None) -> str:
    description, result = finished(run, "fit").description, read_result(run)
    summary = read_summary(run)
    pictures = {
        name: f'<img alt="{name}" src="data:image/png;base64,{base64.b64encode(picture).decode()}">'
        for name, picture in {**embedding_plots(read_spectrum(run, "fit")), **fit_plots(run)}.items()
    }
    support = [
        (
            row["eigenvector"],
            row["agreement"],
            f"{row['gain']:.4f} ± {row['gain_error']:.4f}",
            "yes" if row["kept"] else "no",
        )
        for row in summary["eigenvector_table"]
    ]
    inputs = {name: value for name, value in description["inputs"].items() if value and name != "particles_digest"}
    density = density_lines(summary)
    findings = [line for line in finding_lines(summary) if line not in density]
    return Template((files("spectralchain") / "data" / "report.html").read_text(encoding="utf-8")).substitute(
        {"support": "", "occupancy": "", "density": "", "landscape": "", **pictures},
        name=_text(run.resolve().name),
        version=__version__,
        verdict=_text(summary["verdict"]),
        composition=_text(composition_verdict(summary)),
        composition_style="detected" if summary.get("composition_detected") else "plain",
        density_findings=_items(density or ["This fit did not compare the model with the density."]),
        verdict_style="detected" if summary["motion_detected"] else "undetected",
        findings=_items(summary["warnings"], "warning") + _items(findings),
        checks=_items(summary["checks"]),
        support_table=_table(("Eigenvector", "Agreement", "Gain (nats per image)", "Kept"), support),
        settings=_table(("Input or setting", "Value"), {**inputs, **description["settings"]}.items()),
        animation=_animation(result, finished(run, "fit")),
        library=get_plotlyjs(),
    )


def write_report(run: Path, out: Path | None, overwrite: bool) -> Path:
    page, out = page_of(run, evidence_of(run)), out or run / "results" / "report.html"
    destination = destination_for(run, out.parent, overwrite, listed=out.parent == run / "results")
    destination.write({out.name: partial(write_text, text=page)})
    log.info("Wrote %s.", out)
    return out
