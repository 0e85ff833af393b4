"""Whole commands that write a run folder. Each reads all its input before it touches the folder."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from spectralchain.chain.flexibility import focused_residues
from spectralchain.errors import InputError
from spectralchain.imaging.projection import start_compiler
from spectralchain.output.overview import check_overview, write_overview
from spectralchain.output.plot_process import Plotter, plotter_for
from spectralchain.readers.latents import in_particle_order, read_latents
from spectralchain.readers.particles import read_particles
from spectralchain.records import Particles
from spectralchain.settings import RunSettings
from spectralchain.store.folder import finished
from spectralchain.workflow.embed_stage import embed_given, embed_own
from spectralchain.workflow.fit_stage import make_fit
from spectralchain.workflow.job import Job, job_in
from spectralchain.workflow.joining import joined_file, names_of
from spectralchain.workflow.model_stage import ModelInput, make_model, read_model_input


@dataclass(frozen=True)
class Files:
    """What a command was given. Each command needs only some."""

    out: Path
    model: Path | None = None
    map: Path | None = None
    particles: Path | None = None
    latents: Path | None = None
    ind: Path | None = None
    model_run: Path | None = None
    embedding_run: Path | None = None
    known: tuple[Path, ...] = ()
    more_particles: tuple[Path, ...] = ()

    @property
    def read(self) -> list[Path]:
        return [path for path in (self.model, self.map, self.latents, self.ind, *self.known) if path is not None]


def _latents(files: Files, particles: Particles) -> tuple[np.ndarray | None, list[Path]]:
    """The latents in the particles' order, and the file that held them, which may lie in a folder that was given."""
    if files.latents is None:
        if files.ind is not None:
            raise InputError(
                f"{files.ind}: a selection says which particles the latents belong to. Give --latents as well."
            )
        return None, []
    latents = read_latents(files.latents, files.ind, [len(particles), len(particles) // particles.copies])
    return in_particle_order(latents, particles), [latents.path]


def _embed(job: Job, files: Files, particles: Particles, latents: np.ndarray | None) -> None:
    if latents is not None and files.latents is not None:
        embed_given(job, latents, files.latents)
    else:
        embed_own(job, finished(files.model_run or files.out, "model"), particles)


def _fit(job: Job, files: Files, particles: Particles, plotter: Plotter) -> None:
    model = finished(files.model_run or files.out, "model")
    make_fit(job, model, finished(files.embedding_run or files.out, "embedding"), particles)
    job.shared.clear()
    job.team.by_leader(lambda: write_overview(job.run, plotter, job.settings.write.overwrite, job.team.threads))


def model_command(files: Files, settings: RunSettings) -> None:
    assert files.model is not None
    given = read_model_input(files.model, files.map, settings.model, files.known)
    with job_in(files.out, settings, files.read) as job:
        make_model(job, given)


def embed_command(files: Files, settings: RunSettings) -> None:
    assert files.particles is not None
    particles = read_particles(files.particles, settings.particles, need_images=files.latents is None)
    latents, source = _latents(files, particles)
    if latents is None and files.model_run is None and not (files.out / "model").is_dir():
        raise InputError(f"{files.out}: holds no model. Give --latents, or run `spectralchain model` first.")
    with job_in(files.out, settings, files.read + source, particles) as job:
        _embed(job, files, particles, latents)


def fit_command(files: Files, settings: RunSettings) -> None:
    assert files.particles is not None
    finished(files.model_run or files.out, "model"), finished(files.embedding_run or files.out, "embedding")
    particles = read_particles(files.particles, settings.particles)
    with plotter_for(files.out) as plotter, job_in(files.out, settings, files.read, particles) as job:
        _fit(job, files, particles, plotter)


def _joined(files: Files, settings: RunSettings, given: ModelInput) -> Particles:
    """Of several files. Their rows follow one another, as those of any latents must."""
    assert files.particles is not None
    paths, unexpanded = [files.particles, *files.more_particles], replace(settings.particles, symmetry="")
    names_of(paths)
    sets = [read_particles(path, unexpanded) for path in paths]
    for each in (each for each in sets if each.tilts):
        raise InputError(
            f"{each.path}: is a tilt series, and only single particles are joined here. Join them in RELION."
        )
    stacks = [Path(name) for each in sets for name in each.stacks]
    with job_in(files.out, settings, [*files.read, *paths, *stacks], sets[0]) as job:
        path = joined_file(job, sets, given.model.reference, given.path)
    return read_particles(path, replace(settings.particles, data_dir=""))


def run_command(files: Files, settings: RunSettings, plotter: Plotter) -> None:
    assert files.model is not None and files.particles is not None
    given = read_model_input(files.model, files.map, settings.model, files.known)
    focused_residues(given.model.reference, settings.fit.focus)  # refused now, and not after the embedding
    check_overview(files.out, files.read)
    particles = (
        _joined(files, settings, given) if files.more_particles else read_particles(files.particles, settings.particles)
    )
    latents, source = _latents(files, particles)
    with job_in(files.out, settings, files.read + source, particles) as job:
        job.team.meanwhile(start_compiler)
        make_model(job, given)
        _embed(job, files, particles, latents)
        del latents
        if job.team.leads:
            plotter.prepare("embedding")
        _fit(job, files, particles, plotter)
