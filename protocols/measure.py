from __future__ import annotations

import re
from enum import Enum
from pathlib import Path
from typing import Any

from pwem.objects import SetOfParticlesFlex
from pyworkflow.object import Float
from pyworkflow.protocol import params

from spectralchain.output.selection import selected_rows
from spectralchain.settings import MeasureSettings
from spectralchain.store.files import read_json
from spectralchain.store.measurements import MEASUREMENTS, Quantity, read_quantities

from .base import ProtSpectralChainAfterFit
from .convert import ROW, empty_like
from .forms import add_settings


class Outputs(Enum):
    outputParticles = SetOfParticlesFlex
    outputSelection = SetOfParticlesFlex


def attribute_for(quantity: Quantity) -> str:
    """Such as _spectralchain_A_55_to_A_169."""
    return "_spectralchain_" + re.sub(r"[^0-9A-Za-z]+", "_", quantity.name.replace(",", "_and_"))


class ProtSpectralChainMeasure(ProtSpectralChainAfterFit):
    """Finds the domains that move as bodies, with their hinges and angles, and measures distances and angles.
    Each output particle has a column for each quantity, by which subsets can be made.
    It also turns a region that was drawn in the fit's report into a set of particles."""

    _label = "measure and select"
    _possibleOutputs = Outputs
    _settingGroups = (MeasureSettings,)

    def _defineParams(self, form: Any) -> None:
        self._addFittedInput(form)
        add_settings(form, MeasureSettings)
        form.addParam(
            "selectionFile", params.FileParam, label="Selection (optional)",
            help="A file that 'Save their rows' in the fit's report has written. Its particles become a set.",
        )  # fmt: skip

    def getFolder(self) -> Path:
        return Path(self._getExtraPath("measurements"))

    def _selectedRows(self) -> set[int]:
        name = (self.selectionFile.get() or "").strip()
        return set(selected_rows(Path(name), self.getFigures()["particles"]).tolist()) if name else set()

    def _insertAllSteps(self) -> None:
        self._insertSteps(self.measureStep, self.createOutputStep)

    def measureStep(self, digest: str) -> None:
        self._runEngine(
            "measure", [str(self.getRunFolder()), f"--out={self.getFolder()}", *self._flags(MeasureSettings)]
        )

    def createOutputStep(self, digest: str) -> None:
        source, selected = self.inputParticles.get(), self._selectedRows()
        columns = {attribute_for(quantity): quantity.values for quantity in read_quantities(self.getFolder())}
        outputs = {"outputParticles": empty_like(self, source, "measured")}
        if selected:
            outputs["outputSelection"] = empty_like(self, source, "selection")
        for particle in source.iterItems():
            row = particle.getAttributeValue(ROW)
            for name, values in columns.items():
                setattr(particle, name, Float(float(values[row])))
            for output in list(outputs.values())[: 1 + (row in selected)]:
                output.append(particle)
        self._publish([self.inputParticles], **outputs)

    def _problems(self) -> list[str]:
        if not (problems := super()._problems()):
            self._selectedRows()
        return problems

    def _summary(self) -> list[str]:
        if not self.isFinished():
            return ["Nothing has been measured yet."]
        story = read_json(self.getFolder() / MEASUREMENTS)["story"] or ["The fit found no motion."]
        return [*story, f"The tables and figures are in {self.getFolder()}. Their rows count from 0, and are not ids."]

    def _methods(self) -> list[str]:
        methods = self.getFolder() / "methods.txt"
        return [methods.read_text(encoding="utf-8").strip()] if methods.exists() else []
