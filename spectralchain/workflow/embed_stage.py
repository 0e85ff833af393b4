"""The embedding stage: eigenvectors from given latents, or from latents of our own."""

from __future__ import annotations

import logging
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from spectralchain.embedding.basis import embed
from spectralchain.method.order import own_latents
from spectralchain.records import Particles
from spectralchain.runtime.progress import announce
from spectralchain.settings import EmbedSettings
from spectralchain.store.files import digest_of, save_record
from spectralchain.store.folder import Stage
from spectralchain.store.results import EMBEDDING
from spectralchain.workflow.job import FolderJournal, Job, images_digest
from spectralchain.workflow.setup import set_up

log = logging.getLogger(__name__)
# Our own latents are noisy, so each eigenvector beyond their linear terms needs so many particles to be worth a field.
# Fewer than eight would save no time.
_PARTICLES_EACH, _FEWEST_OFFERED = 150, 8


def _embed_into(
    folder: Path, job: Job, latents: np.ndarray, settings: EmbedSettings, own: bool = False
) -> dict[str, Any]:
    """Write the embedding and return its figures."""
    announce("Embedding the latents")
    embedding = embed(latents, settings, np.random.default_rng(job.seed), job.team)
    save_record(folder / EMBEDDING, replace(embedding, from_images=own))
    included, count = np.isfinite(embedding.values[:, 0]), embedding.values.shape[1]
    figures: dict[str, Any] = {
        "particles": len(latents),
        "excluded": int(np.sum(~included)),
        "outliers": int(np.sum(included & ~embedding.typical)),
        "latent_dimension": latents.shape[1],
        "eigenvectors": count,
        "bandwidth": embedding.basis.bandwidth,
        "warnings": [],
    }
    if embedding.parts > 1:
        figures["warnings"].append(
            f"The graph fell into {embedding.parts} parts, which were joined where they come closest."
        )
    if count == 1:
        figures["warnings"].append("The latents do not vary, so only a mean structure can be fitted.")
    log.info(
        "Embedding: %(eigenvectors)d eigenvectors of %(particles)d particles; "
        "%(excluded)d have no latents and %(outliers)d are outliers.",
        figures,
    )
    for warning in figures["warnings"]:
        log.warning(warning)
    return figures


def embed_given(job: Job, latents: np.ndarray, source: Path) -> None:
    """For latents (n, dimension) in the particles' order."""
    settings = job.settings.embed

    def work(folder: Path) -> dict[str, Any]:
        figures = job.team.by_leader(lambda: _embed_into(folder, job, latents, settings))
        return {
            "inputs": {"latents": str(source.resolve())},
            "settings": {**asdict(settings), "seed": job.seed},
            "figures": {**figures, "latents": "given"},
        }

    job.stage("embedding", digest_of(latents, {**asdict(settings), "own_embedding": ""}, job.seed), work)


def embed_own(job: Job, model: Stage, particles: Particles) -> None:
    settings, image_settings = job.settings.embed, job.settings.images
    all_settings = {**asdict(settings), **asdict(image_settings), "seed": job.seed}

    def work(folder: Path) -> dict[str, Any]:
        journal = FolderJournal(folder, job.team)
        setup = set_up(job, model, particles, np.ones(len(particles), bool), journal, given=None)
        latents = own_latents(setup.whole, setup.sample, setup.bodies, settings.own_embedding)
        useful = max(_FEWEST_OFFERED, 1 + latents.shape[1], len(latents) // _PARTICLES_EACH)
        offered = replace(settings, eigenvectors=min(settings.eigenvectors, useful))
        figures = job.team.by_leader(lambda: _embed_into(folder, job, latents, offered, own=True))
        return {
            "inputs": {"particles": str(particles.path.resolve())},
            "made_from": job.sources(model),
            "settings": all_settings,
            "figures": {**figures, "latents": f"own ({settings.own_embedding})"},
        }

    job.stage("embedding", images_digest(model.description["digest"], particles, all_settings), work)
