from __future__ import annotations

from typing import Any

from spectralchain.output.comparison import comparison_drawing
from spectralchain.protocols import ProtSpectralChainCompare

from .base import SpectralChainViewerBase, window


class SpectralChainCompareViewer(SpectralChainViewerBase):
    """The groups side by side."""

    _label = "comparison viewer"
    _targets = [ProtSpectralChainCompare]

    def _defineParams(self, form: Any) -> None:
        form.addSection(label="Comparison")
        self._addAction(form, "showShares", "Shares and distributions", "Of each group, with the noise taken out.")

    def _showShares(self) -> list[Any]:
        drawing = comparison_drawing(self.protocol.getComparison())
        return [window("Comparison", drawing.draw, (8, drawing.height))]
