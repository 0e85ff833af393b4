"""The plots, drawn on a figure that the caller supplies: a file's on the command line, a window's in Scipion."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spectralchain.output.colours import BLUE, GREY, ORANGE
from spectralchain.output.landscape import draw_landscape
from spectralchain.output.sites import draw_dependence
from spectralchain.output.wording import part_name, plain
from spectralchain.store.files import write_bytes
from spectralchain.store.folder import finished
from spectralchain.store.results import (
    Contents,
    FitResult,
    Loss,
    Spectrum,
    read_contents,
    read_landscape,
    read_losses,
    read_result,
)

_MOST_POINTS = 2500
# A title with no fixed place makes matplotlib lay out the axes once more.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "spectralchain", "pdf.fonttype": 42, "axes.titley": 1.0}
_MARGINS = {"left": 0.11, "right": 0.97, "bottom": 0.14, "top": 0.9}


def _axes(figure: Figure, title: str, x_label: str, y_label: str) -> Any:
    figure.subplots_adjust(**_MARGINS)
    axes = figure.add_subplot(title=title, xlabel=x_label, ylabel=y_label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return axes


def _legend_above(axes: Any) -> None:
    """In a strip that is added at the top, where it hides no data."""
    low, high = axes.get_ylim()
    axes.set_ylim(low, high + 0.12 * (high - low))
    axes.legend(loc="upper left", ncols=3)


def shown_rows(values: np.ndarray) -> np.ndarray:
    """An even sample of the particles that have values."""
    rows = np.flatnonzero(np.isfinite(values[:, 0]))
    return rows[:: -(-len(rows) // _MOST_POINTS)]


def draw_losses(figure: Figure, losses: Sequence[Loss]) -> None:
    axes = _axes(figure, "Loss (lower is better)", "Round", "Nats per image, against noise alone")
    start = 0
    for index, (phase, group) in enumerate(groupby(losses, lambda loss: loss.phase)):
        training, held_out = np.array([(loss.training, loss.held_out) for loss in group]).T
        rounds = start + np.arange(len(training))
        axes.plot(rounds, training, ".-", color=BLUE, label="" if index else "training")
        axes.plot(rounds, held_out, ".-", color=ORANGE, label="" if index else "held out")
        axes.axvspan(start - 0.5, rounds[-1] + 0.5, color="black", alpha=0.05 * (index % 2), linewidth=0)
        axes.text(rounds.mean(), 0.02, phase, transform=axes.get_xaxis_transform(), rotation=90, ha="center")
        start = rounds[-1] + 1
    if losses:
        low, high = axes.get_ylim()
        axes.set_ylim(low - 0.25 * (high - low), high)  # for the phases' names
        _legend_above(axes)


def draw_spectrum(figure: Figure, spectrum: Spectrum) -> None:
    axes = _axes(figure, "Spectrum of the graph Laplacian", "Eigenvector", "Eigenvalue")
    axes.plot(spectrum.basis.eigenvalues, "o-", color=BLUE)


def draw_scatter(figure: Figure, values: np.ndarray, choices: Sequence[Sequence[int]]) -> None:
    """A panel for each choice of two or three eigenvectors, coloured by eigenvector 1."""
    points = values[shown_rows(values)]
    figure.suptitle("Particles in the eigenvectors")
    figure.subplots_adjust(left=0.11, right=0.8, bottom=0.1, wspace=0.3, hspace=0.3)
    columns = min(2, len(choices))
    for place, chosen in enumerate(choices, 1):
        solid = len(chosen) == 3
        axes: Any = figure.add_subplot(-(-len(choices) // columns), columns, place, projection="3d" if solid else None)
        shading = {"depthshade": False} if solid else {}
        dots = axes.scatter(
            *points[:, list(chosen)].T, c=points[:, min(1, points.shape[1] - 1)], s=4, linewidths=0, **shading
        )
        axes.set(**{f"{axis}label": f"φ{index}" for axis, index in zip("xyz", chosen)})
        axes.locator_params(nbins=3 if solid else 6)
    figure.colorbar(dots, figure.add_axes((0.89, 0.3, 0.018, 0.4)), label=f"φ{min(1, points.shape[1] - 1)}")


def usual_choices(count: int) -> list[tuple[int, ...]]:
    """The paper's panels, as far as `count` eigenvectors allow."""
    panels: list[tuple[int, ...]] = [(1, 2), (1, 2, 3), (1, 2, 4), (2, 3, 4)]
    return [panel for panel in panels if max(panel) < count] or [(0, count - 1)]


def _along_chain(figure: Figure, result: FitResult, title: str, y_label: str) -> tuple[Any, np.ndarray]:
    """Axes for a value of each residue, and the residues' places (m,) on them."""
    numbered = len(set(result.chain_name)) == 1 and np.all(np.diff(result.number) >= 0)
    axes = _axes(figure, title, "Residue" if numbered else "Residues, chain by chain", y_label)
    if not numbered:
        ticks = np.linspace(0, len(result.number) - 1, 9).astype(int)
        axes.set_xticks(ticks, [plain(f"{result.chain_name[each]}:{result.number[each]}") for each in ticks])
        borders = np.flatnonzero(result.chain_name[1:] != result.chain_name[:-1]) + 0.5
        axes.vlines(borders, 0, 1, GREY, transform=axes.get_xaxis_transform(), linewidth=0.5, alpha=0.5)
    return axes, (result.number if numbered else np.arange(len(result.number))).astype(float)


def _broken(result: FitResult, values: np.ndarray) -> np.ndarray:
    """Values (m,) with NaN where the chain breaks."""
    return np.insert(values, np.flatnonzero(np.diff(result.segment)) + 1, np.nan)


def draw_motion(figure: Figure, result: FitResult) -> None:
    axes, x = _along_chain(figure, result, "Motion per residue", "Å, root mean square")
    for values, colour, label in ((result.motion, BLUE, "motion"), (result.uncertainty, ORANGE, "uncertainty")):
        if np.isfinite(values).any():
            axes.plot(_broken(result, x), _broken(result, values), color=colour, label=label)
    axes.set_ylim(0, max(0.5, axes.get_ylim()[1]))
    _legend_above(axes)


def draw_density(figure: Figure, result: FitResult, contents: Contents) -> None:
    axes, x = _along_chain(
        figure, result, "Density that the fit leaves unexplained", "Left over (+) or missing (-); protein is 1"
    )
    axes.axhspan(-contents.misfit_limit, contents.misfit_limit, color=BLUE, alpha=0.1, linewidth=0, label="good")
    axes.plot(_broken(result, x), _broken(result, contents.misfit), color=BLUE, linewidth=1)
    for chosen, colour, label in ((contents.vacant, GREY, "no density"), (contents.part > 0, ORANGE, "comes and goes")):
        if chosen.any():
            axes.fill_between(x, 0, 0.04, chosen, color=colour, label=label, transform=axes.get_xaxis_transform())
    reach = 1.25 * max(contents.misfit_limit, np.abs(contents.misfit).max())
    axes.set_ylim(-reach, reach)
    _legend_above(axes)


def draw_occupancy(figure: Figure, result: FitResult, contents: Contents, parts: Sequence[dict[str, Any]]) -> None:
    axes = _axes(figure, "Parts that come and go", "Probability that the particle holds the part", "Particles")
    labels = [plain(f"Part {part['part']}: {part_name(part)[:40]} ({part['share']:.0%})") for part in parts]
    axes.hist(
        contents.of_parts(list(parts)).occupancy[result.sound_rows], np.linspace(0, 1, 21), label=labels, rwidth=0.9
    )
    axes.set_xticks(np.linspace(0, 1, 5))
    axes.legend(loc="upper center")


def draw_support(figure: Figure, table: Sequence[dict[str, Any]]) -> None:
    """Each eigenvector's agreement between the half-sets, and its gain on unseen images."""
    figure.subplots_adjust(**_MARGINS)
    top, bottom = figure.add_subplot(2, 1, 1), figure.add_subplot(2, 1, 2)
    index, colours = [row["eigenvector"] for row in table], [BLUE if row["kept"] else GREY for row in table]
    top.bar(index, [row["agreement"] or 0 for row in table], color=colours)
    top.set(
        title="Support for each eigenvector (grey: dropped)",
        ylabel="Agreement",
        ylim=(None, 1),
        xticks=[],
    )
    bottom.bar(index, [row["gain"] for row in table], yerr=[row["gain_error"] for row in table], color=colours)
    if not any(row["gain"] for row in table):
        bottom.text(0.5, 0.5, "None gains anything on unseen images.", transform=bottom.transAxes, ha="center")
    bottom.set_yscale("symlog", linthresh=0.01)
    bottom.yaxis.set_major_formatter("{x:g}")
    bottom.set(xlabel="Eigenvector", ylabel="Gain, nats per image", xticks=index)


def draw_examples(figure: Figure, result: FitResult, averaged: int) -> None:
    """Each column is the average of so many like views. Fits of format 1 have single images."""
    subject = f"Averages of {averaged} like views" if averaged > 1 else "Particles"
    title = f"{subject} along the main motion" if result.places.size else subject
    axes = _axes(figure, f"{title}, filtered as the fit sees them", "The view of this row of the particle file", "")
    kinds, count, size, _ = result.examples.shape
    limits = np.abs(result.examples[[0, 2, 2]]).max((1, 2, 3), keepdims=True).clip(1e-30)
    tiles = np.pad((result.examples / limits)[:, :, ::-1], ((0, 0), (0, 0), (1, 1), (1, 1)), constant_values=1)
    montage = tiles.swapaxes(1, 2).reshape(kinds * (size + 2), -1)
    axes.imshow(montage, cmap="gray", vmin=-1, vmax=1, extent=(-0.5, count - 0.5, kinds - 0.5, -0.5))
    axes.set_xticks(range(count), result.example_rows)
    axes.set_yticks(range(kinds), ("observed", "reference", "fitted"))


@dataclass(frozen=True)
class Drawing:
    draw: Callable[[Figure], None]
    height: float = 4.5  # inches; all are 8 wide

    def rendered(self, format: str = "png") -> bytes:
        """With its text as text and no date, so that it can be edited, and is the same file each time."""
        figure, picture = Figure((8, self.height), dpi=100), io.BytesIO()
        options: dict[str, Any] = {
            "png": {"pil_kwargs": {"compress_level": 3}},
            "svg": {"metadata": {"Date": None}},
            "pdf": {"metadata": {"CreationDate": None}},
        }
        with rc_context(_STYLE):
            self.draw(figure)
            figure.savefig(picture, format=format, **options[format])
        return picture.getvalue()

    def write(self, path: Path) -> None:
        write_bytes(path, self.rendered(path.suffix[1:]))


def embedding_drawings(spectrum: Spectrum) -> dict[str, Drawing]:
    choices = usual_choices(spectrum.values.shape[1])
    return {
        "spectrum": Drawing(lambda figure: draw_spectrum(figure, spectrum)),
        "eigenvectors": Drawing(lambda figure: draw_scatter(figure, spectrum.values, choices), 7),
    }


def fit_drawings(run: Path) -> dict[str, Drawing]:
    result, contents, figures = read_result(run), read_contents(run), finished(run, "fit").description["figures"]
    table = figures["eigenvector_table"]
    plots = {
        "loss": Drawing(lambda figure: draw_losses(figure, read_losses(run))),
        "motion": Drawing(lambda figure: draw_motion(figure, result)),
        "images": Drawing(lambda figure: draw_examples(figure, result, figures.get("averaged_views", 1))),
    }
    if table:
        plots["support"] = Drawing(lambda figure: draw_support(figure, table))
    if (landscape := read_landscape(run)) and landscape.places.size:
        plots["landscape"] = Drawing(lambda figure: draw_landscape(figure, result, landscape, figures), 7)
    if figures.get("site_dependence"):
        plots["dependence"] = Drawing(lambda figure: draw_dependence(figure, figures), 5.5)
    if figures.get("parts"):
        plots["occupancy"] = Drawing(lambda figure: draw_occupancy(figure, result, contents, figures["parts"]))
    if any(figures.get(name) for name in ("parts", "unmodelled", "without_density", "unexplained")):
        plots["density"] = Drawing(lambda figure: draw_density(figure, result, contents))
    return plots
