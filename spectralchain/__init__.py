"""One atomic model per cryo-EM particle, from graph-Laplacian eigenvectors of a latent embedding.

The public interface is what `__all__` lists. Names are imported on first use, so that importing the package
needs neither torch nor Scipion.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from spectralchain.errors import FitError, InputError

if TYPE_CHECKING:
    from spectralchain.api import (
        compare,
        export,
        inspect,
        maps,
        measure,
        occupancy,
        report,
        run,
        simulate,
        states,
        traces,
    )

__version__ = "0.5.0"
__all__ = [
    "FitError",
    "InputError",
    "compare",
    "export",
    "inspect",
    "maps",
    "measure",
    "occupancy",
    "report",
    "run",
    "simulate",
    "states",
    "traces",
]

# What Scipion looks for in a plugin.
_logo = "logo.png"
_references = ["EsteveYague2022"]


def __getattr__(name: str) -> Any:
    if name == "Plugin":
        return import_module("spectralchain.plugin").Plugin
    if name in __all__:
        return getattr(import_module("spectralchain.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
