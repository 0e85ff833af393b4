"""Whole commands that write a run folder. Each reads all its input before it touches the folder."""

from __future__ import annotations

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from spectralchain.errors import InputError
from spectralchain.output.overview import write_overview
from spectralchain.output.plot_process import Plotter, plotter_for
from spectralchain.readers.latents import in_particle_order, read_latents
from spectralchain.readers.particles import read_particles
from spectralchain.records import Particles
from spectralchain.settings import (
    ComputeSettings,
    EmbedSettings,
    FitSettings,
    ImageSettings,
    ModelSettings,
    ParticleSettings,
    SeedSettings,
    pick,
)
from spectralchain.store.folder import finished
from spectralchain.workflow.embed_stage import embed_given, embed_own
from spectralchain.workflow.fit_stage import make_fit
from spectralchain.workflow.job import Job, job_in
from spectralchain.workflow.model_stage import make_model, read_model_input


def _job(out: Path, values: dict[str, Any]) -> AbstractContextManager[Job]:
    return job_in(out, pick(ComputeSettings, values), pick(SeedSettings, values).seed)


def _latents(path: Path | None, selection: Path | None, particles: Particles) -> np.ndarray | None:
    if path is None and selection is not None:
        raise InputError(
            f"{selection}: a selection says which particles the latents belong to. Give --latents as well."
        )
    return None if path is None else in_particle_order(read_latents(path, selection), particles)


def _embed(
    job: Job,
    particles: Particles,
    latents: np.ndarray | None,
    source: Path | None,
    model_run: Path,
    values: dict[str, Any],
) -> None:
    settings = pick(EmbedSettings, values)
    if latents is not None and source is not None:
        embed_given(job, latents, source, settings)
    else:
        embed_own(job, finished(model_run, "model"), particles, settings, pick(ImageSettings, values))


def _fit(
    job: Job, particles: Particles, model_run: Path, embedding_run: Path, values: dict[str, Any], plotter: Plotter
) -> None:
    model, embedding = finished(model_run, "model"), finished(embedding_run, "embedding")
    make_fit(job, model, embedding, particles, pick(FitSettings, values), pick(ImageSettings, values))
    job.shared.clear()
    job.team.by_leader(lambda: write_overview(job.run, plotter))


def model_command(model: Path, map_path: Path | None, out: Path, values: dict[str, Any]) -> None:
    given = read_model_input(model, map_path, pick(ModelSettings, values))
    with _job(out, values) as job:
        make_model(job, given)


def embed_command(
    particles_path: Path,
    latents_path: Path | None,
    selection: Path | None,
    model_run: Path | None,
    out: Path,
    values: dict[str, Any],
) -> None:
    particles = read_particles(particles_path, pick(ParticleSettings, values), need_images=latents_path is None)
    latents = _latents(latents_path, selection, particles)
    if latents is None and model_run is None and not (out / "model").is_dir():
        raise InputError(f"{out}: holds no model. Give --latents, or run `spectralchain model` first.")
    with _job(out, values) as job:
        job.bind(particles)
        _embed(job, particles, latents, latents_path, model_run or out, values)


def fit_command(
    particles_path: Path, model_run: Path | None, embedding_run: Path | None, out: Path, values: dict[str, Any]
) -> None:
    finished(model_run or out, "model"), finished(embedding_run or out, "embedding")
    particles = read_particles(particles_path, pick(ParticleSettings, values))
    with plotter_for(out) as plotter, _job(out, values) as job:
        job.bind(particles)
        _fit(job, particles, model_run or out, embedding_run or out, values, plotter)


def run_command(
    model: Path,
    map_path: Path | None,
    particles_path: Path,
    latents_path: Path | None,
    selection: Path | None,
    out: Path,
    values: dict[str, Any],
    plotter: Plotter,
) -> None:
    for group in (EmbedSettings, ImageSettings, FitSettings):
        pick(group, values)  # refuses a bad value now rather than after some stages
    given = read_model_input(model, map_path, pick(ModelSettings, values))
    particles = read_particles(particles_path, pick(ParticleSettings, values))
    latents = _latents(latents_path, selection, particles)
    with _job(out, values) as job:
        job.bind(particles)
        make_model(job, given)
        _embed(job, particles, latents, latents_path, out, values)
        del latents
        if job.team.leads:
            plotter.prepare("embedding")
        _fit(job, particles, out, out, values, plotter)
