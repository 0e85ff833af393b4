from __future__ import annotations

from enum import Enum
from pathlib import Path
from typing import Any

from pwem.objects import Particle, SetOfParticles
from pyworkflow.object import Integer, String
from pyworkflow.protocol import params

from spectralchain.errors import InputError
from spectralchain.readers.particles import read_particles
from spectralchain.settings import ParticleSettings

from .base import ProtSpectralChainBase
from .convert import SERIES, SERIES_ROW, described_as, posed_as


class Outputs(Enum):
    outputParticles = SetOfParticles


class ProtSpectralChainTilts(ProtSpectralChainBase):
    """Imports the particles of a tilt series for the other spectralchain protocols, which use all their tilts.
    Each item shows a particle's first tilt, with its pose in the tomogram. Subsets can be made as usual.
    The files stay where they are. Other plugins' protocols cannot use this set."""

    _label = "import tilt series"
    _possibleOutputs = Outputs

    def _defineParams(self, form: Any) -> None:
        form.addSection(label="Input")
        form.addParam(
            "setFile", params.FileParam, label="Optimisation set", important=True,
            help="That of RELION 5 or WarpTools, with 2D stacks. Or a STAR file with a row for each tilt.",
        )  # fmt: skip

    def _insertAllSteps(self) -> None:
        self._insertSteps(self.createOutputStep)

    def createOutputStep(self, digest: str) -> None:
        path = Path(self.setFile.get()).absolute()
        rows = read_particles(path, ParticleSettings())
        if rows.tilts is None or rows.pixel_size.min() < rows.pixel_size.max():
            raise InputError(
                f"{path}: is no tilt series of one pixel size. For single particles, use 'import particles'."
            )
        particles = described_as(SetOfParticles.create(self.getPath()), rows)
        for row in range(len(rows)):
            particle = posed_as(Particle(), rows, row, rows.stacks[rows.stack[row]])
            setattr(particle, SERIES, String(str(path)))
            setattr(particle, SERIES_ROW, Integer(row))
            particle._rlnTomoName = String(rows.picks.micrographs[rows.picks.micrograph[row]] if rows.picks else "")
            particles.append(particle)
        self._publish([], outputParticles=particles)

    def _problems(self) -> list[str]:
        name = self.setFile.get() or ""
        return [] if Path(name).is_file() else [f"The file {name} was not found. Choose an optimisation set."]

    def _summary(self) -> list[str]:
        if not self.isFinished():
            return ["The particles have not been read yet."]
        return [f"{self.outputParticles.getSize()} particles, with their tilts in {self.setFile.get()}."]
