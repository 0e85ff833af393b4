from __future__ import annotations

from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np
from pwem.objects import AtomStruct, SetOfParticlesFlex, Volume
from pyworkflow.object import Boolean, Float
from pyworkflow.protocol import params

from spectralchain.output.wording import composition_verdict, summary_lines
from spectralchain.readers.arrays import load_npz
from spectralchain.readers.relion import read_relion
from spectralchain.settings import ComputeSettings, EmbedSettings, FitSettings, ImageSettings, SeedSettings, pick
from spectralchain.store.files import load_record
from spectralchain.store.folder import finished
from spectralchain.store.results import (
    EMBEDDING,
    POSES,
    REFINED_POSES,
    UNMODELLED,
    Poses,
    read_contents,
    read_losses,
    read_result,
)

from .base import ProtSpectralChainBase
from .convert import (
    flex_copy,
    image_problems,
    matching_rows,
    optics_groups,
    read_set,
    run_folder_of,
    transform_of,
    volume_of,
    write_star,
)
from .forms import add_settings, flags_of

_MOST_CHECKED_IN_FORM = 10_000  # particles: matching more would freeze the form, so the run's first step does it


class Outputs(Enum):
    outputParticles = SetOfParticlesFlex
    outputMean = AtomStruct
    outputUnmodelled = Volume


class ProtSpectralChainFit(ProtSpectralChainBase):
    """Fits one atomic model to each particle, and tests on independent half-sets whether the motion is real.
    The output particles have refined poses, and their places along the main motions as latents.
    Density that the model lacks is fitted too. Each particle gets an occupancy for each part that comes and goes."""

    _label = "fit spectral coefficients"
    _possibleOutputs = Outputs
    _settingGroups = (FitSettings, ImageSettings, SeedSettings, ComputeSettings)

    def _defineParams(self, form: Any) -> None:
        form.addHidden(
            params.USE_GPU,
            params.BooleanParam,
            default=False,
            label="Use GPU",
            help="The fit is made for CPUs; a GPU is optional.",
        )
        form.addHidden(
            params.GPU_LIST, params.StringParam, default="0", label="GPU IDs", help="Several GPUs share the particles."
        )
        form.addSection(label="Input")
        form.addParam(
            "inputModel", params.PointerParam, pointerClass="SpectralChainReference", label="Reference model",
            important=True, help="The output of 'import reference model'.",
        )  # fmt: skip
        form.addParam(
            "inputEmbedding", params.PointerParam, pointerClass="SetOfParticlesFlex", label="Embedded particles",
            important=True, help="The output of 'compute embedding', or a subset of it.",
        )  # fmt: skip
        form.addParam(
            "inputImages", params.PointerParam, pointerClass="SetOfParticles", label="Other images (optional)",
            allowsNull=True,
            help="The same particles in another set, for instance at full size. Its images, poses and CTFs are used.",
        )  # fmt: skip
        add_settings(form, FitSettings, ("focus", "validation", "refine_poses", "refine_latents", "optimiser"))
        add_settings(form, FitSettings, ("epochs", "batch_size", "learning_rate"), "optimiser == 1")
        add_settings(form, ImageSettings)
        add_settings(form, ComputeSettings, ("memory",))
        add_settings(form, SeedSettings)
        form.addParallelSection(threads=4, mpi=0)

    def getTrajectoryScript(self) -> Path:
        return self.getRunFolder() / "results" / "trajectory.cxc"

    def _images(self) -> Any:
        return self.inputEmbedding.get() if self.inputImages.get() is None else self.inputImages.get()

    def _insertAllSteps(self) -> None:
        self._insertSteps(self.convertInputStep, self.fitStep, self.createOutputStep, gpuStep=self.fitStep)

    def convertInputStep(self, digest: str) -> None:
        table = read_set(self.inputEmbedding.get())
        np.save(self._getExtraPath("embedding_rows.npy"), table.rows)
        if self.inputImages.get() is not None:
            other = read_set(self.inputImages.get())
            table = other.take(matching_rows(table, other))
        write_star(table, Path(self._getExtraPath("particles.star")))
        np.save(self._getExtraPath("ids.npy"), table.ids)

    def _embeddingRun(self, shared: list[str]) -> Path:
        """The run that holds the embedding. A subset is embedded anew, as the basis must be orthonormal over it."""
        stage = finished(Path(str(run_folder_of(self.inputEmbedding.get(), "embedding"))), "embedding")
        rows = np.load(self._getExtraPath("embedding_rows.npy"))
        if np.array_equal(rows, np.arange(stage.description["figures"]["particles"])):
            return stage.run
        np.save(self._getExtraPath("latents.npy"), load_npz(stage.folder / EMBEDDING)["coordinates"][rows])
        settings = flags_of(pick(EmbedSettings, stage.description["settings"]))
        self._runEngine("embed", [*shared, f"--latents={self._getExtraPath('latents.npy')}", *settings])
        return self.getRunFolder()

    def fitStep(self, digest: str) -> None:
        gpus = self.getGpuList()
        shared = [
            f"--particles={self._getExtraPath('particles.star')}",
            f"--out={self.getRunFolder()}",
            f"--threads={max(1, self.numberOfThreads.get() // max(1, len(gpus)))}",
        ]
        runs = [f"--model-run={self.inputModel.get().getRunFolder()}", f"--embedding-run={self._embeddingRun(shared)}"]
        device = ["--device=cuda"] if gpus else []
        self._runEngine("fit", [*shared, *runs, *device, *self._flags(*self._settingGroups)], gpus)
        self._runEngine("report", [str(self.getRunFolder())])

    def createOutputStep(self, digest: str) -> None:
        run, ids = self.getRunFolder(), np.load(self._getExtraPath("ids.npy"))
        result, pixel_size = read_result(run), self._images().getSamplingRate()
        poses = run / "fit" / POSES
        refined = load_record(poses, Poses) if poses.exists() else read_relion(run / "fit" / REFINED_POSES)
        occupancy = read_contents(run).occupancy

        def adjust(particle: Any, row: int) -> None:
            particle.setTransform(transform_of(refined.rotations[row], refined.shifts[row, :2], pixel_size))
            particle._spectralchainJunk = Boolean(bool(result.junk[row]))
            for number, chance in enumerate(occupancy[row].tolist(), 1):
                setattr(particle, f"_spectralchainOccupancy{number}", Float(chance))

        places = result.places if result.places.size else np.zeros((len(ids), 1))
        output = flex_copy(self, self._images(), {int(id): row for row, id in enumerate(ids)}, places, adjust)
        outputs = {"outputMean": AtomStruct(filename=str(next((run / "results").glob("mean.*"))))}
        if (run / "fit" / UNMODELLED).exists():
            outputs["outputUnmodelled"] = volume_of(run / "fit" / UNMODELLED)
        elif self.hasAttribute("outputUnmodelled"):  # from before a Continue
            self.deleteOutput(self.outputUnmodelled)
        self._publish([self.inputModel, self.inputEmbedding, self.inputImages], outputParticles=output, **outputs)

    def _problems(self) -> list[str]:
        embedded, other = self.inputEmbedding.get(), self.inputImages.get()
        if run_folder_of(embedded, "embedding") is None or run_folder_of(embedded, "fit"):
            return [
                "These particles do not come from 'compute embedding'. Run that on them first, and choose its output."
            ]
        if other is not None and other.getSize() < embedded.getSize():
            return [
                f"The other set has {other.getSize()} particles, fewer than the {embedded.getSize()} embedded. "
                "Give one with them all."
            ]
        if other is not None and other.getSize() <= _MOST_CHECKED_IN_FORM:
            matching_rows(read_set(embedded), read_set(other))
        return image_problems(self._images())

    def _warnings(self) -> list[str]:
        if len(optics_groups(self._images()).get("rlnOpticsGroup", ())) < 2:
            return []
        return [
            "The particles had several optics groups, but Scipion's import gives them all one pixel size, "
            "voltage and Cs. "
            "If those differ between the groups, run `spectralchain run` on the STAR file instead."
        ]

    def _summary(self) -> list[str]:
        figures = self.getFigures()
        if self.isFinished() and "verdict" in figures:
            return [
                *summary_lines(figures),
                *(f"*Warning:* {warning}" for warning in figures["warnings"]),
                *figures["checks"],
            ]
        losses = read_losses(self.getRunFolder())
        if losses and self.isActive():
            last = losses[-1]
            return [f"Fitting ({last.phase}), round {last.step}: held-out loss {last.held_out:.3f}, which should fall."]
        return ["The fit is not ready yet."]

    def _methods(self) -> list[str]:
        figures = self.getFigures()
        sentence = (
            "The backbone of each of {particles} particles was expanded in graph-Laplacian eigenvectors "
            "[EsteveYague2022], and the coefficients were fitted to the images up to {resolution} A. {verdict}"
        )
        return [f"{sentence.format(**figures)} {composition_verdict(figures)}"] if "verdict" in figures else []
