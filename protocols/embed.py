from __future__ import annotations

from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np
from pwem.objects import SetOfParticlesFlex
from pyworkflow.protocol import params

from spectralchain.errors import InputError
from spectralchain.readers.latents import in_particle_order, read_latents
from spectralchain.settings import EmbedSettings, ImageSettings, SeedSettings
from spectralchain.store.results import read_spectrum

from .base import ProtSpectralChainBase
from .convert import ParticleTable, flex_copy, image_problems, read_set, write_star
from .forms import add_settings

FROM_SET, FROM_FILE, FROM_IMAGES = 0, 1, 2


class Outputs(Enum):
    outputParticles = SetOfParticlesFlex


class ProtSpectralChainEmbed(ProtSpectralChainBase):
    """Computes the lowest eigenvectors of a graph that joins particles with similar latents.
    The latents come from a heterogeneity program, or are estimated here from the images."""

    _label = "compute embedding"
    _possibleOutputs = Outputs
    _settingGroups = (EmbedSettings, ImageSettings, SeedSettings)

    def _defineParams(self, form: Any) -> None:
        from_file, from_images = f"source == {FROM_FILE}", f"source == {FROM_IMAGES}"
        form.addSection(label="Input")
        form.addParam(
            "inputParticles", params.PointerParam, pointerClass="SetOfParticles", label="Particles", important=True,
            help="The output of cryoDRGN, RECOVAR, OPUS-DSD, Flexutils, Hax or 3D Flex, or of a 3D refinement.",
        )  # fmt: skip
        form.addParam(
            "source", params.EnumParam, label="Latents from", choices=["the particles", "a file", "the images"],
            default=FROM_SET, display=params.EnumParam.DISPLAY_HLIST,
            help="The particles of a heterogeneity program carry latents. cryoSPARC's 3D variability leaves them in a "
            "file. With neither, they are estimated from the images and a reference model.",
        )  # fmt: skip
        form.addParam(
            "latentFile", params.PathParam, label="Latent file", condition=from_file,
            help="A file or run folder of cryoDRGN or RECOVAR, a .cs, .npy or .npz file, or a table of numbers.",
        )  # fmt: skip
        form.addParam(
            "selectionFile", params.FileParam, label="Selection file", condition=from_file,
            expertLevel=params.LEVEL_ADVANCED,
            help="If the latents are of a subset: the 0-based particle of each of their rows, as in cryoDRGN's --ind.",
        )  # fmt: skip
        form.addParam(
            "rowsById", params.BooleanParam, label="Rows follow particle ids", default=False, condition=from_file,
            expertLevel=params.LEVEL_ADVANCED,
            help="For a subset of the set that the latents were made from: particle id 1 has the first row, and so on.",
        )  # fmt: skip
        form.addParam(
            "inputModel", params.PointerParam, pointerClass="SpectralChainReference", label="Reference model",
            condition=from_images, help="The output of 'import reference model'.",
        )  # fmt: skip
        add_settings(form, EmbedSettings, ("eigenvectors", "graph", "bandwidth", "neighbours", "landmarks"))
        add_settings(form, EmbedSettings, ("own_embedding",), from_images)
        add_settings(form, ImageSettings, condition=from_images)
        add_settings(form, SeedSettings)
        form.addParallelSection(threads=4, mpi=0)

    def _insertAllSteps(self) -> None:
        self._insertSteps(self.convertInputStep, self.embedStep, self.createOutputStep)

    def _latents(self, table: ParticleTable) -> np.ndarray:
        if self.source == FROM_SET:
            size = max(map(len, table.latents))
            if any(len(row) not in (0, size) for row in table.latents):
                raise InputError("The particles' latents differ in length. Use the output of one heterogeneity run.")
            values = np.array([row if len(row) else np.full(size, np.nan) for row in table.latents])
            return np.where(np.isfinite(values).all(1, keepdims=True), values, np.nan)
        selection = self.selectionFile.get()
        latents = read_latents(Path(self.latentFile.get()), Path(selection) if selection else None)
        if not self.rowsById:
            return in_particle_order(latents, table.particles)
        if latents.rows is not None or latents.uid is not None or table.ids.max() > len(latents.values):
            raise InputError(
                f"{latents.path} has {len(latents.values)} rows, or names its own particles, and the ids go up to "
                f"{table.ids.max()}. Switch 'Rows follow particle ids' off."
            )
        return latents.values[table.ids - 1]

    def convertInputStep(self, digest: str) -> None:
        table = read_set(self.inputParticles.get())
        write_star(table, Path(self._getExtraPath("particles.star")))
        np.save(self._getExtraPath("ids.npy"), table.ids)
        if self.source != FROM_IMAGES:
            np.save(self._getExtraPath("latents.npy"), self._latents(table))

    def embedStep(self, digest: str) -> None:
        arguments = [f"--particles={self._getExtraPath('particles.star')}", f"--out={self.getRunFolder()}"]
        if self.source == FROM_IMAGES:
            arguments.append(f"--model-run={self.inputModel.get().getRunFolder()}")
        else:
            arguments.append(f"--latents={self._getExtraPath('latents.npy')}")
        self._runEngine("embed", [*arguments, f"--threads={self.numberOfThreads}", *self._flags(*self._settingGroups)])

    def createOutputStep(self, digest: str) -> None:
        values, ids = read_spectrum(self.getRunFolder()).values, np.load(self._getExtraPath("ids.npy"))
        row_of_id = {int(ids[row]): int(row) for row in np.flatnonzero(np.isfinite(values[:, 0]))}
        output = flex_copy(self, self.inputParticles.get(), row_of_id, values[:, 1:] if values.shape[1] > 1 else values)
        sources = [self.inputParticles, self.inputModel] if self.source == FROM_IMAGES else [self.inputParticles]
        self._publish(sources, outputParticles=output)

    def _problems(self) -> list[str]:
        particles = self.inputParticles.get()
        if self.source == FROM_IMAGES:
            return image_problems(particles)
        if self.source == FROM_FILE:
            found = self.latentFile.get() and Path(self.latentFile.get()).exists()
            return [] if found else [f"The latent file {self.latentFile.get() or ''} was not found. Choose one."]
        if not isinstance(particles, SetOfParticlesFlex) or not len(particles.getFirstItem().getZFlex()):
            return ["These particles carry no latents. Set 'Latents from' to a file, or to the images."]
        return []

    def _summary(self) -> list[str]:
        figures = self.getFigures()
        if not self.isFinished():
            return ["The embedding is not ready yet."]
        return [
            "{eigenvectors} eigenvectors of {particles} particles, from {latent_dimension}-dimensional latents.".format(
                **figures
            ),
            "Without latents, and left out: {excluded}. Outliers: {outliers}.".format(**figures),
            *figures["warnings"],
        ]

    def _methods(self) -> list[str]:
        figures = self.getFigures()
        sentence = (
            "The {eigenvectors} lowest eigenvectors of the normalised graph Laplacian of {particles} "
            "particles' latents "
            "were computed [EsteveYague2022]."
        )
        return [sentence.format(**figures)] if "eigenvectors" in figures else []
