from __future__ import annotations

import shutil
from enum import Enum
from pathlib import Path
from typing import Any

from pyworkflow.protocol import params

from spectralchain.objects import SpectralChainReference
from spectralchain.readers.stacks import read_map_frame
from spectralchain.settings import ModelSettings

from .base import ProtSpectralChainBase
from .convert import plain_file_name
from .forms import add_settings

FROM_PROJECT, FROM_FILE = 0, 1


class Outputs(Enum):
    outputModel = SpectralChainReference


class ProtSpectralChainModel(ProtSpectralChainBase):
    """Prepares an atomic model as the reference that each particle's model is derived from.
    It may lie anywhere, as the fit docks it. Known conformations each get their share of the particles there."""

    _label = "import reference model"
    _possibleOutputs = Outputs
    _settingGroups = (ModelSettings,)

    def _defineParams(self, form: Any) -> None:
        form.addSection(label="Input")
        form.addParam(
            "source", params.EnumParam, label="Model from", choices=["the project", "a file"], default=FROM_PROJECT,
            display=params.EnumParam.DISPLAY_HLIST, help="Where the atomic model comes from.",
        )  # fmt: skip
        form.addParam(
            "inputStructure", params.PointerParam, pointerClass="AtomStruct", label="Atomic model", important=True,
            condition=f"source == {FROM_PROJECT}", help="A protein, nucleic acid or complex. C-alpha atoms are enough.",
        )  # fmt: skip
        form.addParam(
            "modelFile", params.FileParam, label="Model file", condition=f"source == {FROM_FILE}", important=True,
            help="A PDB or mmCIF file, which may be gzipped.",
        )  # fmt: skip
        form.addParam(
            "inputMap", params.PointerParam, pointerClass="Volume", label="Consensus map (optional)", allowsNull=True,
            help="Results overlay this map's file in ChimeraX. Without it, they overlay a map of the particles' box.",
        )  # fmt: skip
        form.addParam(
            "inputKnown", params.MultiPointerParam, pointerClass="AtomStruct", label="Known conformations (optional)",
            allowsNull=True, help="Other models of the molecule, in any frame. The fit's viewer shows where they lie.",
        )  # fmt: skip
        add_settings(form, ModelSettings)

    def getModelPath(self) -> Path | None:
        structure = self.inputStructure.get()
        name = self.modelFile.get() if self.source == FROM_FILE else structure and structure.getFileName()
        return Path(name) if name else None

    def _mapPath(self) -> Path | None:
        return Path(plain_file_name(self.inputMap.get().getFileName())) if self.inputMap.get() else None

    def _insertAllSteps(self) -> None:
        self._insertSteps(self.prepareStep, self.createOutputStep)

    def prepareStep(self, digest: str) -> None:
        arguments = [f"--model={self.getModelPath()}", f"--out={self.getRunFolder()}", *self._flags(ModelSettings)]
        arguments += [f"--known={each.get().getFileName()}" for each in self.inputKnown]
        self._runEngine("model", arguments + ([f"--map={self._mapPath()}"] if self._mapPath() else []))

    def createOutputStep(self, digest: str) -> None:
        source = Path(str(self.getModelPath()))
        copy = self._getExtraPath("reference" + "".join(source.suffixes[-2 if source.suffix == ".gz" else -1 :]))
        model = SpectralChainReference(filename=shutil.copyfile(source, copy))
        model.setRunFolder(self.getRunFolder())
        sources = [self.inputMap, self.inputStructure] if self.source == FROM_PROJECT else [self.inputMap]
        self._publish([*sources, *self.inputKnown], outputModel=model)

    def _problems(self) -> list[str]:
        model, map_path = self.getModelPath(), self._mapPath()
        if model is None or not model.is_file():
            return [f"The model {model or ''} was not found. Choose a PDB or mmCIF file."]
        if map_path is not None:
            stated, known = read_map_frame(map_path).voxel_size, self.inputMap.get().getSamplingRate()
            if abs(stated / known - 1) > 0.01:
                return [
                    f"The map's header says {stated:g} A per voxel, but the project says {known:g}. "
                    "Correct the header, or leave the map out."
                ]
        return []

    def _summary(self) -> list[str]:
        figures = self.getFigures()
        if not figures:
            return ["The model has not been read yet."]
        return [
            f"Chains: {', '.join(figures['chain_names']) or '(unnamed)'}",
            "Residues: {amino_acids} amino acids, {nucleotides} nucleotides".format(**figures),
            "Breaks: {breaks}; unbroken segments: {segments}".format(**figures),
            f"Anchors: {', '.join(figures['anchors'][:12])}",
            "Residues with limited flexibility: {restricted_residues}".format(**figures),
            *figures["warnings"],
        ]

    def _methods(self) -> list[str]:
        figures = self.getFigures()
        sentence = "A reference of {residues} residues in {segments} segments was written as torsion and bond angles."
        return [sentence.format(residues=figures["amino_acids"] + figures["nucleotides"], **figures)] if figures else []
