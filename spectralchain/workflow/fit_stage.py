"""The fit stage. Its folder is complete in itself: it holds all that exports and viewers need."""

from __future__ import annotations

import logging
import shutil
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from spectralchain.chain.flexibility import allowed_coefficients
from spectralchain.chain.frenet import load
from spectralchain.embedding.basis import Embedding
from spectralchain.embedding.reduction import sample_rows
from spectralchain.errors import InputError
from spectralchain.fit.fields import Task, assess, principal_motions
from spectralchain.fit.skeleton import Skeleton, chain_shapes
from spectralchain.imaging.band import images_of
from spectralchain.imaging.scene import Likelihood
from spectralchain.output.conformations import Conformations
from spectralchain.output.models import BYTES_PER_ATOM
from spectralchain.output.particle_files import write_particle_table, write_refined_poses
from spectralchain.output.wording import summary_lines
from spectralchain.records import Particles
from spectralchain.store.files import digest_of, load_record, save_record
from spectralchain.store.folder import Stage
from spectralchain.store.results import (
    CONFORMATIONS,
    EMBEDDING,
    GIVEN_SPECTRUM,
    REFINED_POSES,
    RESULT,
    SOURCE,
    FitResult,
)
from spectralchain.workflow.findings import figures_of, swelling_sentence
from spectralchain.workflow.job import FolderJournal, Job, particles_digest
from spectralchain.workflow.pipeline import Outcome, fit
from spectralchain.workflow.setup import Setup, mismatch, set_up

log = logging.getLogger(__name__)
_EXAMPLES = 6
_MOST_SWELLING = 0.1


def _examples(task: Task, skeleton: Skeleton, coefficients: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(3, rows, size, size): observed images, and the reference's and the fit's, all whitened as the fit sees them."""
    fitted, unmoved = (
        chain_shapes(task, skeleton, torch.from_numpy(each)) for each in (coefficients, 0 * coefficients)
    )
    likelihood = Likelihood(task.scene, assess(task, fitted).calibration)
    band = likelihood.band
    # The observed images are shown through the model's own envelope, without which they are noise to the eye.
    envelope = np.sqrt(likelihood.calibration.strength / max(likelihood.calibration.strength.max(), 1e-30))

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        observed, transfer = likelihood.whitened(batch)
        models = [task.scene.project(shapes(batch), batch, band) * transfer for shapes in (unmoved, fitted)]
        spectra = (
            torch.stack([observed, *models], 1) * transfer.sign()[:, None] * task.scene.on_device(envelope[band.shell])
        )
        return [images_of(spectra.cpu(), band, max(64, band.grid))]

    return task.scene.images.for_each(work, rows, likelihood.floats_each)[0].swapaxes(0, 1)


def _result(setup: Setup, task: Task, skeleton: Skeleton, outcome: Outcome, conformations: Conformations) -> FitResult:
    values, reference, rng = outcome.state.embedding.values, setup.model.reference, np.random.default_rng(task.seed)
    junk = outcome.state.refinement.sound < 0.5
    sound = np.flatnonzero(outcome.state.embedding.typical & ~junk)
    sample = values[sample_rows(sound, int(np.clip(4e6 // len(reference.trace), 200, 2000)), rng)].astype(float)
    traces = conformations.traces(sample)
    preview = np.linalg.lstsq(sample, traces.reshape(len(sample), -1), rcond=None)[0].reshape(-1, *traces.shape[1:])
    preview[1:] *= outcome.coefficients[1:].any()  # rounding must not look like a motion
    moves = np.concatenate([preview[:1] - reference.trace - setup.model.centre, preview[1:]])
    places = values @ principal_motions(moves, 4).loadings
    along = sound[np.argsort(places[sound, 0])] if places.size else sound
    example_rows = along[np.linspace(0.03 * len(along), 0.97 * len(along), _EXAMPLES).astype(int)]
    final = replace(
        task, values=values, scene=replace(task.scene, views=outcome.state.refinement.applied_to(task.scene.views))
    )
    return FitResult(
        values=values,
        preview=preview.astype(np.float32),
        places=places.astype(np.float32),
        junk=junk,
        held_out=setup.split.held_out,
        motion=np.sqrt(traces.var(0, dtype=float).sum(1)),
        uncertainty=outcome.uncertainty,
        segment=reference.segment,
        chain_name=reference.chain_name,
        number=reference.number,
        examples=_examples(final, skeleton, outcome.coefficients, example_rows),
        example_rows=example_rows,
    )


def make_fit(job: Job, model: Stage, embedding_stage: Stage, particles: Particles) -> None:
    settings, image_settings = job.settings.fit, job.settings.images
    all_settings = {**asdict(settings), **asdict(image_settings), "seed": job.seed}

    def work(folder: Path) -> dict[str, Any]:
        embedding = load_record(embedding_stage.folder / EMBEDDING, Embedding)
        if len(embedding.values) != len(particles):
            raise InputError(
                f"The embedding in {embedding_stage.run} has {len(embedding.values)} particles, "
                f"but {particles.path} has "
                f"{len(particles)}. Give the particles that were embedded, in the same order."
            )
        included = np.isfinite(embedding.values[:, 0])
        setup = set_up(job, model, particles, embedding.typical, included, image_settings, settings.optimiser == "sgd")
        conformations = Conformations(setup.model.reference, setup.model.anchors, setup.model.centre, np.zeros(0))
        chain, task = conformations.chain, setup.task(embedding.values, embedding.typical, job.seed)
        allowed = allowed_coefficients(
            chain, setup.model.limits, embedding_stage.description["settings"]["eigenvectors"]
        )
        skeleton = Skeleton(chain, load(chain, setup.beads.residue, setup.beads.positions), allowed)
        journal = FolderJournal(folder, job.team)
        outcome = fit(task, skeleton, embedding, setup.split, settings, journal)
        if abs(outcome.swelling - 1) > _MOST_SWELLING and image_settings.match_check:
            raise mismatch(model, particles, swelling_sentence(outcome.swelling))
        conformations = replace(conformations, coefficients=outcome.coefficients)
        result = _result(setup, task, skeleton, outcome, conformations)
        figures = figures_of(outcome, embedding.values, particles, result, settings.validation)
        figures.update(checks=setup.checks, resolution=round(task.scene.images.band.resolution, 2))

        reference = setup.model.reference
        figures.update(
            model_file_bytes=len(reference.atoms) * BYTES_PER_ATOM,
            trace_file_bytes=len(reference.trace) * BYTES_PER_ATOM,
        )

        def write() -> None:
            shutil.copyfile(model.folder / SOURCE, folder / SOURCE)
            shutil.copyfile(embedding_stage.folder / EMBEDDING, folder / GIVEN_SPECTRUM)
            for name, record in (
                (CONFORMATIONS, conformations),
                (EMBEDDING, outcome.state.embedding),
                (RESULT, result),
            ):
                save_record(folder / name, record)
            views = outcome.state.refinement.applied_to(task.scene.views)
            write_refined_poses(folder / REFINED_POSES, particles, views.rotations, views.shifts)
            write_particle_table(folder, result, setup.split.half, outcome.state.refinement.contrast, embedding.typical)

        job.team.by_leader(write)
        for line in summary_lines(figures):
            log.info(line)
        for warning in figures["warnings"]:
            log.warning(warning)
        inputs = {
            **model.description["inputs"],
            "chains": model.description["settings"]["chains"],
            "particles": str(particles.path.resolve()),
            "particles_digest": digest_of(particles.path),
        }
        return {
            "inputs": inputs,
            "made_from": job.sources(model, embedding_stage),
            "settings": all_settings,
            "figures": figures,
        }

    sources = [stage.description["digest"] for stage in (model, embedding_stage)]
    job.stage("fit", digest_of(sources, particles_digest(particles), all_settings), work)
