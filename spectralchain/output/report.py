"""The report: one HTML file with its pictures and its 3D library inside, so that it works offline."""

from __future__ import annotations

import base64
import logging
from collections.abc import Iterable
from functools import partial
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from plotly.offline import get_plotlyjs

from spectralchain import __version__
from spectralchain.analysis.geometry import geometry_of
from spectralchain.analysis.measurements import measure_bodies
from spectralchain.output import evidence as shown
from spectralchain.output.explorer import explorer_data
from spectralchain.output.models import ModelWriter, model_writer
from spectralchain.output.paths import main_paths, thinned, typical_values
from spectralchain.output.plots import embedding_drawings, fit_drawings
from spectralchain.output.sites import DEPENDENCE_HEADER, SITE_HEADER, dependence_rows, site_rows
from spectralchain.output.story import story_of
from spectralchain.output.wording import composition_verdict, density_lines, finding_lines, site_lines
from spectralchain.runtime.progress import announce
from spectralchain.settings import ExportSettings
from spectralchain.store.evidence import Evidence, evidence_of
from spectralchain.store.files import write_text
from spectralchain.store.folder import Stage, destination_for, finished, read_summary
from spectralchain.store.results import read_result, read_spectrum

log = logging.getLogger(__name__)
_NO_MAPS = "No maps have been made yet. 'spectralchain maps' tests the motion on detail that the fit never saw."
_CAVEATS = {
    True: "This verdict says that the images vary along the fitted motion. It does not prove each residue's path.",
    False: "This verdict does not rule out a motion that is too small for these images to show.",
}
_SGD_SETTINGS = ("epochs", "batch_size", "learning_rate")
_OPTIONAL_PICTURES = ("support", "occupancy", "density", "landscape", "dependence", "fsc", "states_against_maps")


def _text(value: object) -> str:
    return escape(str(value).encode("utf-8", "replace").decode())


def _items(lines: Iterable[str], style: str = "") -> str:
    return "".join(f'<li class="{style}">{_text(line)}</li>' for line in lines)


def _table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    lines = ["".join(f"<th>{_text(name)}</th>" for name in header)]
    lines += ["".join(f"<td>{_text('–' if cell is None else cell)}</td>" for cell in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _support_table(summary: dict[str, Any]) -> str:
    rows = [
        (
            row["eigenvector"],
            row["agreement"],
            f"{row['gain']:.4f} ± {row['gain_error']:.4f}",
            "yes" if row["kept"] else "no",
        )
        for row in summary["eigenvector_table"]
    ]
    return _table(("Eigenvector", "Agreement", "Gain (nats per image)", "Kept"), rows)


def _dependence_section(figures: dict[str, Any]) -> str:
    if not (rows := dependence_rows(figures)):
        return ""
    note = (
        '<p class="note">A site has changed if it is in the state further from the model, or is absent. The figures '
        "are those of the distribution with the noise of single particles taken out, with their standard errors.</p>"
    )
    return f"<h2>How the sites depend on one another</h2>{_table(DEPENDENCE_HEADER, rows)}{note}"


def _geometry_table(writer: ModelWriter, shapes: dict[str, np.ndarray]) -> str:
    """Of the reference, and of the relaxed models at some eigenvector values."""
    assert writer.relaxer is not None
    reference, topology = writer.relaxer.reference, writer.relaxer.topology
    columns = [[f"{geometry_of(topology, reference.atoms).clashes:.1f}", *[None] * 6]]
    for values in shapes.values():
        (atoms,) = writer.atoms([values], [np.ones(len(reference.trace))])
        found, trace = geometry_of(topology, atoms), writer.conformations.traces(values[None])[0]
        moved = np.sqrt(3 * np.mean((atoms[reference.is_trace] - trace) ** 2))
        degrees = (f"{each:.1f}" for each in (found.angles, found.worst_angle, found.worst_plane))
        columns.append([f"{found.clashes:.1f}", f"{found.bonds:.3f}", *degrees, str(found.inverted), f"{moved:.2f}"])
    names = (
        "Clashes per 1,000 atoms",
        "Change of bonds, Å (RMS)",
        "Change of angles, ° (RMS)",
        "Largest change of an angle, °",
        "Largest twist of a plane, °",
        "Inverted centres",
        "Trace from the fitted one, Å (RMS)",
    )
    return _table(("", "Reference", *shapes), zip(names, *columns))


def _settings_table(fit: Stage) -> str:
    description = fit.description
    inputs = {
        "latents": Stage(fit.run, "embedding").description.get("inputs", {}).get("latents"),
        **description["inputs"],
    }
    earlier = {**description.get("earlier_settings", {}), **description.get("particle_settings", {})}
    rows = {name: value for name, value in {**inputs, **earlier}.items() if value and name != "particles_digest"}
    rows.update(description["settings"], resolution=f"{description['figures']['resolution']:.1f} Å")
    unused = () if rows["optimiser"] == "sgd" else _SGD_SETTINGS
    return _table(("Input or setting", "Value"), (row for row in rows.items() if row[0] not in unused))


def _maps_section(evidence: Evidence | None) -> dict[str, str]:
    if evidence is None:
        return {"maps_findings": _items([_NO_MAPS]), "resolutions": ""}
    header = ("Resolution (FSC 0.143)", "As the particles are", "Motion undone")
    return {
        "maps_findings": _items([shown.evidence_sentence(evidence), *shown.state_sentences(evidence)]),
        "resolutions": _table(header, shown.resolution_rows(evidence)) if evidence.moving else "",
    }


def page_of(run: Path, evidence: Evidence | None) -> str:
    announce("Writing the report")
    fit, result, summary = finished(run, "fit"), read_result(run), read_summary(run)
    writer, figures, data = (
        model_writer(run, ExportSettings()),
        fit.description["figures"],
        files("spectralchain") / "data",
    )
    drawings = {**embedding_drawings(read_spectrum(run, "fit")), **fit_drawings(run), **shown.drawings_of(evidence)}
    pictures = {
        name: f'<img alt="{name}" src="data:image/png;base64,{base64.b64encode(drawing.rendered()).decode()}">'
        for name, drawing in drawings.items()
    }
    few, paths, reference = thinned(result), main_paths(result, figures), writer.conformations.reference
    shapes = {
        "Mean": typical_values(few, few.sound_rows),
        **({"First frame": paths[0][0], "Last frame": paths[0][-1]} if paths else {}),
    }
    labels, bodies, _ = measure_bodies(few, writer.contents, reference, result.preview_of(shapes["Mean"]))
    density = density_lines(summary)
    findings = [line for line in finding_lines(summary) if line not in (*density, *site_lines(summary))]
    return Template((data / "report.html").read_text(encoding="utf-8")).substitute(
        {**dict.fromkeys(_OPTIONAL_PICTURES, ""), **pictures, **_maps_section(evidence)},
        name=_text(run.resolve().name),
        version=__version__,
        sites=_table(SITE_HEADER, site_rows(figures)) if figures.get("sites") else "",
        dependence_table=_dependence_section(figures),
        story=_text(" ".join(story_of(bodies, figures))),
        verdict=_text(summary["verdict"]),
        caveat=_CAVEATS[bool(summary["motion_detected"])],
        composition=_text(composition_verdict(summary)),
        composition_style="detected" if summary.get("composition_detected") else "plain",
        density_findings=_items(density or ["This fit did not compare the model with the density."]),
        verdict_style="detected" if summary["motion_detected"] else "undetected",
        findings=_items(summary["warnings"], "warning") + _items(findings),
        checks=_items(summary["checks"]),
        geometry=_geometry_table(writer, shapes),
        support_table=_support_table(summary),
        settings=_settings_table(fit),
        data=explorer_data(fit, result, writer.contents, reference, labels, paths),
        library=get_plotlyjs(),
        explorer=(data / "explorer.js").read_text(encoding="utf-8"),
    )


def write_report(run: Path, out: Path | None, overwrite: bool) -> Path:
    out = out or run / "results" / "report.html"
    destination = destination_for(run, out.parent, overwrite, listed=out.parent == run / "results")
    destination.write({out.name: partial(write_text, text=page_of(run, evidence_of(run)))})
    log.info("Wrote %s.", out)
    return out
