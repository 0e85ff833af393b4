from __future__ import annotations

import shutil
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np
from pwem.objects import AtomStruct, SetOfAtomStructs, SetOfParticlesFlex
from pyworkflow.object import Integer, String
from pyworkflow.protocol import params

from spectralchain.errors import InputError
from spectralchain.output.chimerax import models_script
from spectralchain.output.selection import parse_ranges
from spectralchain.settings import ExportSettings, StateSettings, TrajectorySettings
from spectralchain.store.folder import finished
from spectralchain.store.ownership import Destination

from .base import ProtSpectralChainAfterFit
from .convert import ROW, empty_like, run_folder_of
from .forms import add_settings

_LARGE_BYTES, _MANY_FILES = 1e9, 20_000


class Outputs(Enum):
    outputModels = SetOfAtomStructs
    outputMean = AtomStruct
    outputTrajectory = AtomStruct
    outputStates = SetOfAtomStructs
    outputEnsemble = AtomStruct


class ProtSpectralChainExport(ProtSpectralChainAfterFit):
    """Writes the models of particles, the mean structure, a trajectory, and a few states.
    Each state comes with its particles, so that it can be reconstructed without the model.
    The occupancy column says which parts a particle holds. Side chains are carried by the backbone, not fitted."""

    _label = "export models"
    _possibleOutputs = Outputs
    _settingGroups = (ExportSettings, TrajectorySettings, StateSettings)

    def _defineParams(self, form: Any) -> None:
        self._addFittedInput(form)
        form.addParam(
            "writeModels", params.BooleanParam, label="One model per particle", default=True,
            help="Write a file for each particle. The mean structure and the trajectory are always written.",
        )  # fmt: skip
        form.addParam(
            "particleIds", params.StringParam, label="Particle ids", default="", condition="writeModels",
            help="Such as 1,5,10-20. Empty takes every particle of the input.",
        )  # fmt: skip
        add_settings(form, ExportSettings)
        add_settings(form, TrajectorySettings)
        form.addParam(
            "writeStates", params.BooleanParam, label="Divide into states", default=True,
            help="Write a model and a set of particles for each state. Particles with and without a part are kept "
            "apart. There are no states if neither motion nor a change of composition was found.",
        )  # fmt: skip
        add_settings(form, StateSettings, ("states", "grouping"), "writeStates")
        form.addParam(
            "ensemble", params.IntParam, label="Models in an ensemble", default=0,
            help="So many weighted models in one file stand for all the particles, without their noise. 0 is none.",
        )  # fmt: skip

    def _folder(self, name: str) -> Path:
        return Path(self._getExtraPath(name))

    def getTrajectoryScript(self) -> Path | None:
        return next(self._folder("trajectory").glob("*.cxc"), None)

    def getEnsembleScript(self) -> Path:
        return self._folder("ensemble") / "ensemble.cxc"

    def _chosenRows(self) -> dict[int, int]:
        """The run's row for each chosen particle id."""
        columns = self.inputParticles.get().getUniqueValues(["id", ROW])
        ids, rows = np.array(columns["id"]), np.array(columns[ROW])
        chosen = np.full(len(ids), not (self.particleIds.get() or "").strip())
        for first, last in parse_ranges(self.particleIds.get() or ""):
            within = (ids >= first) & (ids <= last)
            if not within.any():
                raise InputError(
                    f"No particle has an id from {first} to {last}. They run from {ids.min()} to {ids.max()}."
                )
            chosen |= within
        return dict(zip(ids[chosen].tolist(), rows[chosen].tolist()))

    def _insertAllSteps(self) -> None:
        self._insertSteps(self.exportStep, self.createOutputStep)

    def exportStep(self, digest: str) -> None:
        run = self.getRunFolder()

        def write(command: str, folder: str, *arguments: str) -> None:
            self._runEngine(
                command, [str(run), f"--out={self._folder(folder)}", *self._flags(ExportSettings), *arguments]
            )

        for folder in ("by_row", "models", "trajectory", "states", "ensemble"):
            shutil.rmtree(self._folder(folder), ignore_errors=True)
        write("trajectory", "trajectory", *self._flags(TrajectorySettings))
        if self.writeModels:
            write("export", "by_row", f"--select={','.join(map(str, self._chosenRows().values()))}")
            self._nameByIds()
        if self.ensemble.get():
            write("export", "ensemble", f"--ensemble={self.ensemble.get()}")
        figures = self.getFigures()
        if self.writeStates and (figures["largest_motion"] or figures.get("composition_detected")):
            write("states", "states", f"--particles={run.parent / 'particles.star'}", *self._flags(StateSettings))

    def _nameByIds(self) -> None:
        """The engine names a model by its row, but what a user types in a form is the id."""
        ids = {row: identifier for identifier, row in self._chosenRows().items()}
        self._folder("models").mkdir()
        for file in self._folder("by_row").glob("particle_*"):
            file.rename(self._folder("models") / f"particle_{ids[int(file.stem.split('_')[1])]:06d}{file.suffix}")
        shutil.rmtree(self._folder("by_row"))

    def _structureSet(self, suffix: str, files: dict[int, Path], script: Path) -> SetOfAtomStructs:
        structures = SetOfAtomStructs.create(self.getPath(), suffix=suffix)
        for identifier, file in sorted(files.items()):
            structure = AtomStruct(filename=str(file))
            structure.setObjId(identifier)
            setattr(structure, "_particleId" if suffix == "models" else "_state", Integer(identifier))
            structures.append(structure)
        structures._chimeraScript = String(str(script))  # or Scipion's viewer would open every file
        return structures

    def _models(self) -> SetOfAtomStructs:
        files = {int(file.stem.split("_")[1]): file for file in self._folder("models").glob("particle_*")}
        script = self._folder("models") / "models.cxc"
        fit = finished(self.getRunFolder(), "fit")
        Destination(script.parent).write(models_script(script, sorted(file.name for file in files.values()), fit))
        return self._structureSet("models", files, script)

    def _states(self) -> dict[str, Any]:
        folder, source = self._folder("states"), self.inputParticles.get()
        state_of_row = np.loadtxt(folder / "states.csv", int, delimiter=",", skiprows=1)[:, 1]
        files = {int(file.stem[-2:]): file for file in folder.glob("state_*") if file.suffix != ".star"}
        subsets: dict[int, Any] = {}
        for particle in source.iterItems():
            if state := int(state_of_row[particle.getAttributeValue(ROW)]):
                if state not in subsets:
                    subsets[state] = empty_like(self, source, f"state{state:02d}")
                subsets[state].append(particle)
        outputs = {f"outputState{state:02d}": subsets[state] for state in sorted(subsets)}
        return {"outputStates": self._structureSet("states", files, folder / "states.cxc"), **outputs}

    def createOutputStep(self, digest: str) -> None:
        mean, script = next(self._folder("trajectory").glob("mean.*")), Path(str(self.getTrajectoryScript()))
        trajectory = AtomStruct(filename=str(script.with_suffix(mean.suffix)))
        trajectory._chimeraScript = String(str(script))
        outputs = {"outputMean": AtomStruct(filename=str(mean)), "outputTrajectory": trajectory}
        if self.writeModels:
            outputs["outputModels"] = self._models()
        if self._folder("states").exists():
            outputs.update(self._states())
        if self.ensemble.get():
            models = next(path for path in self._folder("ensemble").glob("ensemble.*") if path.suffix != ".cxc")
            outputs["outputEnsemble"] = AtomStruct(filename=str(models))
            outputs["outputEnsemble"]._chimeraScript = String(str(self.getEnsembleScript()))
        self._publish([self.inputParticles], **outputs)

    def _problems(self) -> list[str]:
        if problems := super()._problems():
            return problems
        if self.uncertainty and self.getFigures()["mean_uncertainty"] is None:
            return [
                "The fit was not validated on half-sets, so it has no uncertainty. "
                "Switch 'Uncertainty as B-factor' off."
            ]
        if self.writeModels:
            self._chosenRows()
        return []

    def _warnings(self) -> list[str]:
        if not self.writeModels or run_folder_of(self.inputParticles.get(), "fit") is None:
            return []
        count, figures = len(self._chosenRows()), self.getFigures()
        size = count * figures["trace_file_bytes" if self.ca_only else "model_file_bytes"]
        if size < _LARGE_BYTES and count < _MANY_FILES:
            return []
        return [
            f"This writes {count:,} files, about {size / 1e9:.1f} GB. For less, "
            "give particle ids or choose 'Trace only'."
        ]

    def _summary(self) -> list[str]:
        if not self.isFinished():
            return ["Nothing has been exported yet."]
        lines = [f"The mean structure and a trajectory are in {self._folder('trajectory')}."]
        if self.writeModels and self.hasAttribute("outputModels"):
            lines.append(
                f"{self.outputModels.getSize()} models, each with its particle's id, are in {self._folder('models')}."
            )
        sizes = [
            str(output.getSize()) for _, output in self.iterOutputAttributes(SetOfParticlesFlex) if output.getSize()
        ]
        if sizes:
            lines.append(f"{len(sizes)} states have {', '.join(sizes)} particles.")
        if self.ensemble.get():
            lines.append(f"The ensemble and its weights are in {self._folder('ensemble')}.")
        if self.outputMean.getFileName().endswith(".cif") and self.format == 0:
            lines.append("The PDB format cannot hold this model, so mmCIF was written.")
        return lines

    def _methods(self) -> list[str]:
        return ["Atomic models were built from the fitted backbones. Side chains were carried, not fitted."]
