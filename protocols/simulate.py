from __future__ import annotations

from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np
from pwem.objects import AtomStruct, ParticleFlex, SetOfParticlesFlex, Volume
from pyworkflow.protocol import params

from spectralchain.readers.relion import read_relion
from spectralchain.settings import SeedSettings, SimulateSettings, describe

from .base import ProtSpectralChainBase
from .convert import described_as, posed_as
from .forms import add_settings


class Outputs(Enum):
    outputParticles = SetOfParticlesFlex
    outputStructure = AtomStruct
    outputMap = Volume


class ProtSpectralChainSimulate(ProtSpectralChainBase):
    """Simulates particles with poses, CTFs and noisy latents, from the models of a multi-model file.
    The first model becomes the reference, and extra/data/truth.npz holds the right answer."""

    _label = "simulate a data set"
    _possibleOutputs = Outputs
    _settingGroups = (SimulateSettings, SeedSettings)

    def _defineParams(self, form: Any) -> None:
        form.addSection(label="Input")
        form.addParam(
            "inputStructure", params.PointerParam, pointerClass="AtomStruct", label="Conformations (optional)",
            allowsNull=True,
            help="A file with several models of the same atoms. Empty uses the opening of adenylate kinase.",
        )  # fmt: skip
        add_settings(form, SimulateSettings, [name for name, _, _ in describe(SimulateSettings) if name != "tilts"])
        add_settings(form, SeedSettings)

    def getDataFolder(self) -> Path:
        return Path(self._getExtraPath("data"))

    def _insertAllSteps(self) -> None:
        self._insertSteps(self.simulateStep, self.createOutputStep)

    def simulateStep(self, digest: str) -> None:
        model = [f"--model={self.inputStructure.get().getFileName()}"] if self.inputStructure.get() else []
        self._runEngine("simulate", [f"--out={self.getDataFolder()}", *model, *self._flags(*self._settingGroups)])

    def createOutputStep(self, digest: str) -> None:
        folder = self.getDataFolder()
        rows, latents = read_relion(folder / "particles.star"), np.load(folder / "latents.npy")
        pixel_size = float(rows.pixel_size[0])
        particles = described_as(SetOfParticlesFlex.create(self.getPath(), progName="simulation"), rows)
        for row in range(len(rows)):
            particle = posed_as(ParticleFlex(progName="simulation"), rows, row, str(folder / "particles.mrcs"))
            particle.setZFlex(latents[row].tolist())
            particles.append(particle)
        consensus = Volume(location=str(folder / "map.mrc"))
        consensus.setSamplingRate(pixel_size)
        structure = AtomStruct(filename=str(max(folder.glob("model.*"), key=lambda file: file.stat().st_mtime)))
        self._publish([self.inputStructure], outputParticles=particles, outputStructure=structure, outputMap=consensus)

    def _summary(self) -> list[str]:
        if not self.isFinished():
            return ["The images are not ready yet."]
        return [*self._methods(), f"The right answer is in {self.getDataFolder() / 'truth.npz'}."]

    def _methods(self) -> list[str]:
        if self.getEnumText("signal") == "real":
            return [f"{self.count.get()} images were simulated with the signal and the noise of real ones."]
        return [
            f"{self.count.get()} images were simulated with white noise, "
            f"at a signal-to-noise ratio of {self.snr.get()}."
        ]
