from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from spectralchain.errors import InputError
from spectralchain.output import plots
from spectralchain.output.landscape import draw_landscape
from spectralchain.output.sites import draw_dependence, draw_site_table
from spectralchain.output.wording import composition_verdict
from spectralchain.protocols import ProtSpectralChainFit
from spectralchain.store.folder import finished
from spectralchain.store.results import read_contents, read_landscape, read_losses, read_result

from .base import browser_view, ids_of, window
from .trajectory import SpectralChainTrajectoryViewer


def follow_losses(figure: Figure, run: Path) -> Any:
    """Draw the loss, and again whenever the fit has added to it. Returns the timer."""
    shown = read_losses(run)
    plots.draw_losses(figure, shown)

    def refresh() -> None:
        losses = read_losses(run)
        if losses != shown:
            shown[:] = losses
            figure.clear()
            plots.draw_losses(figure, losses)
            figure.canvas.draw_idle()

    timer = figure.canvas.new_timer(interval=3000)
    timer.add_callback(refresh)
    timer.start()
    figure.canvas.mpl_connect("close_event", lambda _: timer.stop())
    return timer


class SpectralChainFitViewer(SpectralChainTrajectoryViewer):
    """How the fit went, and what it found."""

    _label = "fit viewer"
    _targets = [ProtSpectralChainFit]

    def _defineParams(self, form: Any) -> None:
        form.addSection(label="Results")
        group = form.addGroup("Sites")
        self._addAction(
            group, "showSites", "Table of sites", "What changes, how far, in how many particles, how surely."
        )
        self._addAction(
            group, "showDependence", "How the sites depend on one another",
            "Their correlations, with the noise of single particles taken out.",
        )  # fmt: skip
        group = form.addGroup("Fit")
        self._addAction(group, "showLoss", "Training and held-out loss", "It keeps up with a fit that is running.")
        self._addAction(
            group, "showMotion", "Motion and uncertainty per residue", "Root mean square over the particles."
        )
        self._addAction(
            group, "showLandscape", "Populations and free energy",
            "Along the main motions, with the noise of each particle's place taken out.",
        )  # fmt: skip
        self._addAction(
            group,
            "showSupport",
            "Support for each eigenvector",
            "Agreement of the half-sets, and gain on unseen images.",
        )
        self._addAction(
            group, "showImages", "Observed and modelled images", "Beside each image, the reference's and the fit's."
        )
        self._addAction(
            group, "showReport", "Report in a browser", "The verdict, the checks and every plot, in one file."
        )
        group = form.addGroup("Composition")
        self._addAction(group, "showOccupancy", "Parts that come and go", "How surely each particle holds each part.")
        self._addAction(
            group, "showDensity", "Unexplained density per residue",
            "Where the images still differ from the fit. ChimeraX shows any density that the model lacks.",
        )  # fmt: skip
        self._addTrajectoryActions(form.addGroup("Trajectory"))

    def _showSites(self) -> list[Any]:
        figures = finished(self.protocol.getRunFolder(), "fit").description["figures"]
        if not figures.get("sites"):
            raise InputError("This fit found nothing that changes, or was made by a release that did not list sites.")
        height = 1.2 + 0.3 * len(figures["sites"])
        return [window("Sites", lambda figure: draw_site_table(figure, figures), (12, height))]

    def _showDependence(self) -> list[Any]:
        figures = finished(self.protocol.getRunFolder(), "fit").description["figures"]
        if not figures.get("site_dependence"):
            raise InputError("This fit has fewer than two sites, or was made by a release that did not compare them.")
        return [window("Dependence", lambda figure: draw_dependence(figure, figures), (8, 5.5))]

    def _showLoss(self) -> list[Any]:
        return [window("Loss", lambda figure: follow_losses(figure, self.protocol.getRunFolder()))]

    def _showMotion(self) -> list[Any]:
        result = read_result(self.protocol.getRunFolder())
        return [window("Motion", lambda figure: plots.draw_motion(figure, result))]

    def _showLandscape(self) -> list[Any]:
        run = self.protocol.getRunFolder()
        result, landscape, figures = read_result(run), read_landscape(run), finished(run, "fit").description["figures"]
        if landscape is None or not landscape.places.size:
            raise InputError("This fit found no motion, or was made by a release that did not count populations.")
        return [window("Populations", lambda figure: draw_landscape(figure, result, landscape, figures), (8, 7))]

    def _showSupport(self) -> list[Any]:
        table = finished(self.protocol.getRunFolder(), "fit").description["figures"]["eigenvector_table"]
        if not table:
            raise InputError("This fit tested no eigenvectors.")
        return [window("Support", lambda figure: plots.draw_support(figure, table))]

    def _showOccupancy(self) -> list[Any]:
        run = self.protocol.getRunFolder()
        figures, result, contents = finished(run, "fit").description["figures"], read_result(run), read_contents(run)
        if not figures.get("parts"):
            raise InputError(composition_verdict(figures))
        return [window("Occupancy", lambda figure: plots.draw_occupancy(figure, result, contents, figures["parts"]))]

    def _showDensity(self) -> list[Any]:
        result, contents = read_result(self.protocol.getRunFolder()), read_contents(self.protocol.getRunFolder())
        if np.isnan(contents.misfit_limit):
            raise InputError("This fit did not compare the model with the density.")
        return [window("Density", lambda figure: plots.draw_density(figure, result, contents))]

    def _showImages(self) -> list[Any]:
        run = self.protocol.getRunFolder()

        def draw(figure: Figure) -> None:
            plots.fit_drawings(run)["images"].draw(figure)
            figure.axes[0].set(
                xticklabels=ids_of(run)[read_result(run).example_rows], xlabel="The view of this particle id"
            )

        return [window("Images", draw)]

    def _showReport(self) -> list[Any]:
        return [browser_view(self.protocol.getRunFolder() / "results" / "report.html")]
