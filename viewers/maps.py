from __future__ import annotations

from typing import Any

from spectralchain.errors import InputError
from spectralchain.output.evidence import drawings_of
from spectralchain.protocols import ProtSpectralChainMaps

from .base import SpectralChainViewerBase, browser_view, chimerax_view, window


class SpectralChainMapsViewer(SpectralChainViewerBase):
    """What the maps show."""

    _label = "maps viewer"
    _targets = [ProtSpectralChainMaps]

    def _defineParams(self, form: Any) -> None:
        form.addSection(label="Maps")
        self._addAction(
            form, "showFSC", "FSC before and after the correction", "Overall, and where the molecule moves."
        )
        self._addAction(
            form, "showMatches", "States' models against their maps", "Each map should prefer its own model."
        )
        self._addAction(form, "showMaps", "Open in ChimeraX", "The mean structure and each state, each in its map.")
        self._addAction(form, "showMapsReport", "Report in a browser", "The fit's report, with the maps' evidence.")

    def _showFSC(self) -> list[Any]:
        return [window("FSC", drawings_of(self.protocol.getEvidence())["fsc"].draw)]

    def _showMatches(self) -> list[Any]:
        drawings = drawings_of(self.protocol.getEvidence())
        if "states_against_maps" not in drawings:
            raise InputError("The fit found only one state.")
        return [window("States", drawings["states_against_maps"].draw)]

    def _showMaps(self) -> list[Any]:
        return [chimerax_view(self.protocol.getFolder() / "maps.cxc")]

    def _showMapsReport(self) -> list[Any]:
        return [browser_view(self.protocol.getFolder() / "report.html")]
