from __future__ import annotations

import csv
from pathlib import Path
from typing import Any

from pyworkflow.protocol import params

from spectralchain.errors import InputError
from spectralchain.output.comparison import COMPARISON
from spectralchain.store.files import read_json

from .base import ProtSpectralChainAfterFit
from .convert import ROW, plain_file_name

BY_SETS, BY_COLUMN, BY_FILE = 0, 1, 2


def _location(particle: Any) -> tuple[int, Path]:
    index, name = particle.getLocation()
    return index, Path(plain_file_name(name))


class ProtSpectralChainCompare(ProtSpectralChainAfterFit):
    """Counts the states in groups of the fitted particles, with the noise taken out, and tests whether they differ.
    To compare two samples, join their sets, fit them together, and give the two sets here."""

    _label = "compare groups"

    def _defineParams(self, form: Any) -> None:
        self._addFittedInput(form)
        form.addParam(
            "source", params.EnumParam, label="Groups from", choices=["sets", "a column", "a file"], default=BY_SETS,
            display=params.EnumParam.DISPLAY_HLIST, help="What says which group a particle is in.",
        )  # fmt: skip
        form.addParam(
            "inputGroups", params.MultiPointerParam, pointerClass="SetOfParticles", label="Groups", allowsNull=True,
            condition=f"source == {BY_SETS}", help="Two or more sets that hold some of the fitted particles' images.",
        )  # fmt: skip
        form.addParam(
            "column", params.StringParam, label="Column", default="_classId", condition=f"source == {BY_COLUMN}",
            help="Of the fitted particles, as Scipion's viewer names it, such as _rlnOpticsGroup.",
        )  # fmt: skip
        form.addParam(
            "labelFile", params.FileParam, label="Label file", condition=f"source == {BY_FILE}",
            help="One label for each particle that was fitted, in the order of their ids.",
        )  # fmt: skip

    def getFolder(self) -> Path:
        return Path(self._getExtraPath("comparison"))

    def getComparison(self) -> dict[str, Any]:
        if not (self.getFolder() / COMPARISON).exists():
            raise InputError("The groups have not been compared yet.")
        return read_json(self.getFolder() / COMPARISON)

    def _insertAllSteps(self) -> None:
        self._insertSteps(self.compareStep)

    def _labelsOfSets(self) -> dict[tuple[int, Path], str]:
        labels: dict[tuple[int, Path], str] = {}
        for number, pointer in enumerate(self.inputGroups, 1):
            name = " ".join([f"set {number}", *(pointer.get().getObjLabel() or "").split()])
            for particle in pointer.get().iterItems():
                if labels.setdefault(_location(particle), name) != name:
                    raise InputError(f"Set {number} shares particles with an earlier one. Give each to only one.")
        return labels

    def _writeLabels(self) -> str:
        """With each row of the run, since the input may be a subset."""
        labels, path = [""] * self.getFigures()["particles"], self._getExtraPath("labels.csv")
        of_sets = self._labelsOfSets() if self.source == BY_SETS else {}
        for particle in self.inputParticles.get().iterItems():
            label = (
                of_sets.get(_location(particle))
                if self.source == BY_SETS
                else particle.getAttributeValue(self.column.get())
            )
            labels[particle.getAttributeValue(ROW)] = "" if label is None else str(label)
        with Path(path).open("w", newline="", encoding="utf-8") as stream:
            csv.writer(stream, delimiter="\t").writerows([("row", "group of the particle"), *enumerate(labels)])
        return path

    def compareStep(self, digest: str) -> None:
        by = self.labelFile.get() if self.source == BY_FILE else self._writeLabels()
        self._runEngine("compare", [str(self.getRunFolder()), f"--by={by}", f"--out={self.getFolder()}"])

    def _problems(self) -> list[str]:
        if problems := super()._problems():
            return problems
        if self.source == BY_SETS and len(self.inputGroups) < 2:
            return ["Give at least two sets."]
        if self.source == BY_COLUMN and not self.inputParticles.get().getFirstItem().hasAttribute(
            self.column.get() or ""
        ):
            return [f"The particles have no column {self.column.get()}. Scipion's viewer shows those that they have."]
        if self.source == BY_FILE and not Path(self.labelFile.get() or "").is_file():
            return [f"The label file {self.labelFile.get() or ''} was not found. Choose one."]
        return []

    def _summary(self) -> list[str]:
        if not self.isFinished():
            return ["The groups have not been compared yet."]
        found = self.getComparison()
        return [*found["sentences"], *(f"*Warning:* {warning}" for warning in found["warnings"])]

    def _methods(self) -> list[str]:
        return ["Each group's shares were estimated by maximum likelihood, with errors clustered by micrograph."]
