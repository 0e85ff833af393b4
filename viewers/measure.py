from __future__ import annotations

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from spectralchain.errors import InputError
from spectralchain.output.colours import BLUE, GREY
from spectralchain.output.distributions import draw_distributions, height_for
from spectralchain.output.plots import shown_rows
from spectralchain.protocols import ProtSpectralChainMeasure
from spectralchain.protocols.convert import ROW
from spectralchain.store.measurements import read_quantities
from spectralchain.store.results import FitResult, read_result

from .base import SpectralChainViewerBase, browser_view, chimerax_view, window


def draw_selection(figure: Figure, result: FitResult, rows: list[int]) -> None:
    axes = figure.add_subplot(title=f"{len(rows):,} selected particles", xlabel="Motion 1, Å")
    sets = (
        (result.places[shown_rows(result.values)], GREY, "all"),
        (result.places[rows[:: len(rows) // 2500 + 1]], BLUE, "selected"),
    )
    for places, colour, label in sets:
        if places.shape[1] > 1:
            axes.scatter(places[:, 0], places[:, 1], s=5, color=colour, linewidths=0, label=label)
        else:
            axes.hist(places[:, 0], 36, color=colour, alpha=0.6, density=True, label=label)
    axes.set_ylabel("Motion 2, Å" if result.places.shape[1] > 1 else "Density, per Å")
    axes.legend()


class SpectralChainMeasureViewer(SpectralChainViewerBase):
    """The measured quantities, the bodies' axes, and the selection."""

    _label = "measurements viewer"
    _targets = [ProtSpectralChainMeasure]

    def _defineParams(self, form: Any) -> None:
        form.addSection(label="Measurements")
        self._addAction(form, "showDistributions", "Distributions", "Of each distance and angle, over the particles.")
        self._addAction(form, "showMovie", "Movie of the main motion", "It opens in a browser.")
        self._addAction(
            form, "showAxes", "Open in ChimeraX", "The trajectory, coloured by motion, with the bodies' axes."
        )
        self._addAction(form, "showSelection", "The selection", "Where its particles lie along the main motions.")

    def _moving(self, *names: str) -> Path:
        """The first of these files that was written."""
        paths = [path for path in (self.protocol.getFolder() / name for name in names) if path.exists()]
        if not paths:
            raise InputError("The fit found no motion, or the protocol has not finished.")
        return paths[0]

    def _showDistributions(self) -> list[Any]:
        quantities = read_quantities(self._moving("quantities.csv").parent)
        return [
            window("Distributions", lambda figure: draw_distributions(figure, quantities), (8, height_for(quantities)))
        ]

    def _showMovie(self) -> list[Any]:
        return [browser_view(self._moving("motion_1.gif"))]

    def _showAxes(self) -> list[Any]:
        return [chimerax_view(self._moving("axes.cxc", "motion.cxc"))]

    def _showSelection(self) -> list[Any]:
        result = read_result(self.protocol.getRunFolder())
        if not self.protocol.hasAttribute("outputSelection") or not result.places.size:
            raise InputError("No selection was given, or there is no motion to show it along.")
        rows = self.protocol.outputSelection.getUniqueValues(ROW)
        return [window("Selection", lambda figure: draw_selection(figure, result, rows))]
