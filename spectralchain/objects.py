"""Scipion objects of this plugin."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from pwem.objects import AtomStruct
from pyworkflow.object import String


class SpectralChainReference(AtomStruct):
    """A reference model that has been prepared for a fit."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._runFolder = String()

    def getRunFolder(self) -> Path:
        return Path(self._runFolder.get())

    def setRunFolder(self, folder: Path) -> None:
        self._runFolder.set(str(folder))
