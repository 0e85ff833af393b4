from __future__ import annotations

import shlex
import shutil
import webbrowser
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from pwem.viewers import Chimera, EmPlotter
from pyworkflow.protocol import params
from pyworkflow.viewer import DESKTOP_TKINTER, CommandView, ProtocolViewer, View

from spectralchain.errors import InputError


def window(title: str, draw: Callable[[Figure], object], size: tuple[float, float] = (8, 4.5)) -> EmPlotter:
    plotter = EmPlotter(windowTitle=title, figsize=size)
    plotter.tightLayoutOn = False  # the plots set their own margins
    # Widgets stop answering once nothing refers to them, and the figure is what outlives this call.
    plotter.figure.spectralchain_widgets = draw(plotter.figure)
    return plotter


class BrowserView(View):
    def __init__(self, page: Path) -> None:
        super().__init__()
        self.page = page

    def show(self) -> None:
        webbrowser.open(self.page.absolute().as_uri())


def browser_view(page: Path) -> BrowserView:
    if not page.exists():
        raise InputError(f"{page.name} has not been written yet. Wait for the protocol to finish.")
    return BrowserView(page)


def chimerax_view(script: Path | None) -> CommandView:
    """With the ChimeraX of Scipion's plugin, or else one on the PATH."""
    if script is None or not script.exists():
        raise InputError("The script has not been written yet. Wait for the protocol to finish.")
    own = Chimera.getProgram()
    program = own if own and Path(own).exists() else shutil.which("chimerax") or shutil.which("ChimeraX")
    if program is None:
        raise InputError(
            "ChimeraX was not found. Install the plugin scipion-em-chimera, or put chimerax on the PATH. "
            f"You can also open {script.absolute()} in ChimeraX yourself."
        )
    return CommandView(f"{shlex.join([program, str(script.absolute())])} &", env=Chimera.getEnviron())


def ids_of(run: Path) -> np.ndarray:
    """(n,) the particle id of each row of a fit's run."""
    return np.load(run.parent / "ids.npy")


class SpectralChainViewerBase(ProtocolViewer):
    """A form of actions. Each is a field `name` with a method `_name` that returns the views."""

    _environments = [DESKTOP_TKINTER]

    def _addAction(self, form: Any, name: str, label: str, help: str) -> None:
        form.addParam(name, params.LabelParam, label=label, help=help)

    def _getVisualizeDict(self) -> dict[str, Callable[..., list[Any]]]:
        names = [name for name, field in self._definition.iterParams() if isinstance(field, params.LabelParam)]
        return {name: partial(self._act, name) for name in names}

    def _act(self, name: str, *_: object) -> list[Any]:
        try:
            return getattr(self, f"_{name}")()
        except InputError as error:
            return [self.errorMessage(str(error), "Nothing to show")]
