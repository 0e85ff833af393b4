from __future__ import annotations

from typing import Any

from pyworkflow.protocol import params

from spectralchain.errors import InputError
from spectralchain.output import plots
from spectralchain.protocols import ProtSpectralChainEmbed
from spectralchain.store.results import read_spectrum

from .base import SpectralChainViewerBase, window


class SpectralChainEmbeddingViewer(SpectralChainViewerBase):
    """The spectrum of the graph, and the particles in its eigenvectors."""

    _label = "embedding viewer"
    _targets = [ProtSpectralChainEmbed]

    def _defineParams(self, form: Any) -> None:
        form.addSection(label="Embedding")
        self._addAction(form, "showSpectrum", "Spectrum", "Low eigenvalues belong to the smoothest eigenvectors.")
        line = form.addLine("Eigenvectors", help="Which to plot. Number 0 is the constant.")
        for number, axis in enumerate("xyz", 1):
            line.addParam(f"{axis}Eigenvector", params.IntParam, label=axis, default=number)
        self._addAction(form, "showScatter2D", "Scatter plot of x and y", "Each point is a particle.")
        self._addAction(form, "showScatter3D", "Scatter plot of x, y and z", "Drag to rotate it.")

    def _showSpectrum(self) -> list[Any]:
        spectrum = read_spectrum(self.protocol.getRunFolder())
        return [window("Spectrum", lambda figure: plots.draw_spectrum(figure, spectrum))]

    def _scatter(self, axes: str) -> list[Any]:
        values = read_spectrum(self.protocol.getRunFolder()).values
        chosen = [getattr(self, f"{axis}Eigenvector").get() for axis in axes]
        if not all(index is not None and 0 <= index < values.shape[1] for index in chosen):
            raise InputError(f"Choose eigenvectors from 0 to {values.shape[1] - 1}.")
        return [window("Eigenvectors", lambda figure: plots.draw_scatter(figure, values, [chosen]), (7, 6))]

    def _showScatter2D(self) -> list[Any]:
        return self._scatter("xy")

    def _showScatter3D(self) -> list[Any]:
        return self._scatter("xyz")
