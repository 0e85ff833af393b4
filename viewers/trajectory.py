from __future__ import annotations

import shlex
import shutil
from pathlib import Path
from typing import Any

from pwem.viewers import Chimera
from pyworkflow.protocol import params
from pyworkflow.viewer import CommandView

from spectralchain.errors import InputError
from spectralchain.protocols import ProtSpectralChainExport
from spectralchain.store.results import read_result

from .base import SpectralChainViewerBase, window
from .player import Player


def chimerax_view(script: Path | None) -> CommandView:
    """With the ChimeraX of Scipion's plugin, or else one on the PATH."""
    if script is None or not script.exists():
        raise InputError("The trajectory has not been written yet. Wait for the protocol to finish.")
    own = Chimera.getProgram()
    program = own if own and Path(own).exists() else shutil.which("chimerax") or shutil.which("ChimeraX")
    if program is None:
        raise InputError(
            "ChimeraX was not found. Install the plugin scipion-em-chimera, or put chimerax on the PATH. "
            f"You can also open {script.absolute()} in ChimeraX yourself."
        )
    return CommandView(f"{shlex.join([program, str(script.absolute())])} &", env=Chimera.getEnviron())


class SpectralChainTrajectoryViewer(SpectralChainViewerBase):
    """The backbone in motion."""

    _label = "trajectory viewer"
    _targets = [ProtSpectralChainExport]

    def _defineParams(self, form: Any) -> None:
        form.addSection(label="Trajectory")
        self._addTrajectoryActions(form)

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
        result = read_result(self.protocol.getRunFolder())
        return [window("Trajectory", lambda figure: Player(figure, result, self.along.get() or 0), (10, 5.5))]

    def _showInChimeraX(self) -> list[Any]:
        return [chimerax_view(self.protocol.getTrajectoryScript())]
