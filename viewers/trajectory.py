from __future__ import annotations

from typing import Any

from pyworkflow.protocol import params

from spectralchain.errors import InputError
from spectralchain.protocols import ProtSpectralChainExport
from spectralchain.store.results import read_result

from .base import SpectralChainViewerBase, chimerax_view, ids_of, window
from .player import Player


class SpectralChainTrajectoryViewer(SpectralChainViewerBase):
    """The backbone in motion."""

    _label = "trajectory viewer"
    _targets = [ProtSpectralChainExport]

    def _defineParams(self, form: Any) -> None:
        form.addSection(label="Trajectory")
        self._addTrajectoryActions(form)
        self._addAction(
            form, "showEnsemble", "Open the ensemble in ChimeraX", "Each model has its weight as an attribute."
        )

    def _showEnsemble(self) -> list[Any]:
        if not self.protocol.ensemble.get():
            raise InputError("No ensemble was asked for. Set 'Models in an ensemble', and continue the protocol.")
        return [chimerax_view(self.protocol.getEnsembleScript())]

    def _addTrajectoryActions(self, form: Any) -> None:
        form.addParam(
            "along", params.IntParam, label="Along eigenvector", default=self.protocol.getAttributeValue("along", 0),
            help="The eigenvector that the player follows. 0 follows the main motion.",
        )  # fmt: skip
        self._addAction(
            form, "showPlayer", "Play the backbone", "A click on the embedding shows that particle's conformation."
        )
        self._addAction(
            form, "showInChimeraX", "Open in ChimeraX", "The written trajectory, with all atoms, over the map."
        )

    def _showPlayer(self) -> list[Any]:
        result, ids = read_result(self.protocol.getRunFolder()), ids_of(self.protocol.getRunFolder())
        return [window("Trajectory", lambda figure: Player(figure, result, ids, self.along.get() or 0), (10, 5.5))]

    def _showInChimeraX(self) -> list[Any]:
        return [chimerax_view(self.protocol.getTrajectoryScript())]
