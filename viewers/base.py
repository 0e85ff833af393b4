from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from matplotlib.figure import Figure
from pwem.viewers import EmPlotter
from pyworkflow.protocol import params
from pyworkflow.viewer import DESKTOP_TKINTER, ProtocolViewer

from spectralchain.errors import InputError


def window(title: str, draw: Callable[[Figure], object], size: tuple[float, float] = (8, 4.5)) -> EmPlotter:
    plotter = EmPlotter(windowTitle=title, figsize=size)
    plotter.tightLayoutOn = False  # the plots set their own margins
    # Widgets stop answering once nothing refers to them, and the figure is what outlives this call.
    plotter.figure.spectralchain_widgets = draw(plotter.figure)
    return plotter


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
