from __future__ import annotations

from enum import Enum
from pathlib import Path
from typing import Any

from pwem.objects import FSC, AtomStruct, SetOfFSCs, SetOfVolumes, Volume, VolumeMask

from spectralchain.output.evidence import evidence_sentence, state_sentences
from spectralchain.settings import MapSettings, ParticleSettings
from spectralchain.store.evidence import EVIDENCE, Evidence, read_evidence
from spectralchain.store.files import write_text

from .base import ProtSpectralChainAfterFit
from .convert import ROW, volume_of
from .forms import add_settings


class Outputs(Enum):
    outputVolume = Volume
    outputUncorrected = Volume
    outputStates = SetOfVolumes
    outputFSCs = SetOfFSCs
    outputMask = VolumeMask
    outputMean = AtomStruct


class ProtSpectralChainMaps(ProtSpectralChainAfterFit):
    """Reconstructs all the fitted particles with their motion undone, and each state as it is, with half maps.
    The maps come from the images alone. If undoing the motion sharpens detail that the fit never saw, it is real.
    Given a subset of the fitted particles, it makes that the one state."""

    _label = "reconstruct maps"
    _possibleOutputs = Outputs
    _settingGroups = (MapSettings, ParticleSettings)

    def _defineParams(self, form: Any) -> None:
        self._addFittedInput(form)
        add_settings(form, MapSettings, ("states", "grouping", "bin"))
        add_settings(form, ParticleSettings, ("symmetry",))
        form.addParallelSection(threads=4, mpi=0)

    def getFolder(self) -> Path:
        return Path(self._getExtraPath("maps"))

    def getEvidence(self) -> Evidence:
        return read_evidence(self.getFolder() / EVIDENCE)

    def _insertAllSteps(self) -> None:
        self._insertSteps(self.reconstructStep, self.createOutputStep)

    def reconstructStep(self, digest: str) -> None:
        run, particles = self.getRunFolder(), self.inputParticles.get()
        arguments = [str(run), f"--out={self.getFolder()}", f"--particles={run.parent / 'particles.star'}"]
        if particles.getSize() < self.getFigures()["particles"]:
            rows = Path(self._getExtraPath("rows.txt"))
            write_text(rows, "".join(f"{row}\n" for row in particles.getUniqueValues(ROW)))
            arguments.append(f"--select={rows}")
        self._runEngine("maps", [*arguments, f"--threads={self.numberOfThreads}", *self._flags(*self._settingGroups)])

    def _volume(self, stem: str) -> Volume:
        volume = volume_of(self.getFolder() / f"{stem}.mrc")
        volume.setHalfMaps([str(self.getFolder() / f"{stem}_half{half}.mrc") for half in (1, 2)])
        return volume

    def _curves(self, evidence: Evidence) -> SetOfFSCs:
        curves = SetOfFSCs.create(self.getPath())
        for region, curve in (("overall", evidence.overall), ("where it moves", evidence.moving)):
            for kind, values in (("motion undone", curve.after), ("uncorrected", curve.before)) if curve else ():
                fsc = FSC(objLabel=f"{region}, {kind}")
                fsc.setData([1 / each for each in evidence.resolution], values)
                curves.append(fsc)
        return curves

    def createOutputStep(self, digest: str) -> None:
        evidence, folder = self.getEvidence(), self.getFolder()
        outputs = {
            "outputVolume": self._volume("corrected"),
            "outputUncorrected": self._volume("uncorrected"),
            "outputFSCs": self._curves(evidence),
            "outputMask": volume_of(folder / "mask.mrc", VolumeMask),
            "outputMean": AtomStruct(filename=str(next(folder.glob("mean.*")))),
        }
        if evidence.states:
            outputs["outputStates"] = states = SetOfVolumes.create(self.getPath())
            states.setSamplingRate(outputs["outputVolume"].getSamplingRate())
            for path in sorted(folder.glob("state_??.mrc")):
                volume = self._volume(path.stem)
                volume.setObjId(int(path.stem[-2:]))
                states.append(volume)
        self._publish([self.inputParticles], **outputs)

    def _summary(self) -> list[str]:
        if not self.isFinished():
            return ["The maps are not ready yet."]
        return [evidence_sentence(self.getEvidence()), *state_sentences(self.getEvidence())]

    def _methods(self) -> list[str]:
        return [
            "Half maps were reconstructed from the images, with each particle back-projected through its fitted "
            "deformation [EsteveYague2022]."
        ]
