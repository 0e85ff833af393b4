"""The fit stage. Its folder is complete in itself: it holds all that exports and viewers need."""

from __future__ import annotations

import logging
import shutil
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from spectralchain.chain.flexibility import allowed_coefficients, focused_residues
from spectralchain.chain.frenet import load
from spectralchain.chain.tracks import trace_weights, tracks_of
from spectralchain.embedding.basis import Embedding
from spectralchain.embedding.landmarks import landmarks_of
from spectralchain.embedding.reduction import sample_rows
from spectralchain.errors import InputError
from spectralchain.fit.skeleton import Skeleton
from spectralchain.fit.task import with_values
from spectralchain.method.order import fit, fit_as_the_paper
from spectralchain.method.outcome import Outcome
from spectralchain.method.state import State
from spectralchain.output.conformations import Conformations
from spectralchain.output.models import BYTES_PER_ATOM
from spectralchain.output.particle_files import write_particle_table, write_refined_poses
from spectralchain.output.tilt_files import write_poses
from spectralchain.output.volumes import write_map
from spectralchain.output.wording import summary_lines
from spectralchain.placement.frame import with_centre_offset
from spectralchain.records import Particles
from spectralchain.runtime.progress import announce
from spectralchain.store.files import digest_of, load_record, save_record
from spectralchain.store.folder import Stage
from spectralchain.store.results import (
    ADJUSTMENTS,
    CENSUS,
    CONFORMATIONS,
    CONTENTS,
    EMBEDDING,
    GIVEN_SPECTRUM,
    LANDSCAPE,
    MODEL,
    NODES,
    POSES,
    REFINED_POSES,
    RESULT,
    SOURCE,
    UNMODELLED,
    FitResult,
    Poses,
    known_in,
)
from spectralchain.validation.averages import averaged_views, views_averaged
from spectralchain.workflow.findings import density_warnings, figures_of, swelling_sentence
from spectralchain.workflow.fitted_images import image_marks
from spectralchain.workflow.inventory import contents_of, inventory_of, nodes_of, unmodelled_volume
from spectralchain.workflow.job import FolderJournal, Job, images_digest
from spectralchain.workflow.landscapes import census_of, known_figures, landscape_of, shown_motions
from spectralchain.workflow.model_stage import Model
from spectralchain.workflow.setup import Setup, mismatch, set_up
from spectralchain.workflow.site_figures import site_shapes

log = logging.getLogger(__name__)
_EXAMPLES = 6
_WATCHED = 96  # particles, spread over all the shapes, in which close contacts are looked for
_MOST_SWELLING = 0.1


def _conformations(placed: Conformations, outcome: Outcome) -> Conformations:
    if len(outcome.coefficients):
        return replace(placed, coefficients=outcome.coefficients)
    state = outcome.state
    beads, rng = state.sample.beads, np.random.default_rng(state.task.seed)
    extremes = landmarks_of(state.embedding.values, _WATCHED, rng).values
    moves = state.all_moves[:, : len(beads.weights)]
    return replace(placed, tracks=tracks_of(placed.reference, placed.chain, beads, moves, extremes))


def _result(setup: Setup, outcome: Outcome, conformations: Conformations) -> FitResult:
    task = outcome.state.task
    values, reference, rng = outcome.state.embedding.values, setup.model.reference, np.random.default_rng(task.seed)
    junk = outcome.state.refinement.sound < 0.5
    sound = np.flatnonzero(outcome.state.embedding.typical & ~junk)
    sample = values[sample_rows(sound, int(np.clip(4e6 // len(reference.trace), 200, 2000)), rng)].astype(float)
    traces = np.concatenate(task.team.map(conformations.traces, np.array_split(sample, task.team.threads)))
    preview = (np.linalg.pinv(sample, 1e-12) @ traces.reshape(len(sample), -1)).reshape(-1, *traces.shape[1:])
    preview[1:] *= (
        outcome.coefficients[1:].any() or outcome.state.fields.moves[1:].any()
    )  # rounding must not look like a motion
    places = values @ shown_motions(outcome, preview, reference.trace + setup.model.centre).loadings
    along = sound[np.argsort(places[sound, 0])] if places.size else sound
    example_rows = along[((np.arange(_EXAMPLES) + 0.5) * len(along) / _EXAMPLES).astype(int)]
    return FitResult(
        values=values,
        preview=preview.astype(np.float32),
        places=places.astype(np.float32),
        junk=junk,
        held_out=setup.sample.split.held_out,
        motion=np.sqrt(traces.var(0, dtype=float).sum(1)),
        uncertainty=outcome.uncertainty,
        segment=reference.segment,
        chain_name=reference.chain_name,
        number=reference.number,
        examples=averaged_views(task, outcome.shapes(), example_rows, np.array_split(along, _EXAMPLES)),
        example_rows=example_rows,
    )


def make_fit(job: Job, model: Stage, embedding_stage: Stage, particles: Particles) -> None:
    settings, image_settings = job.settings.fit, job.settings.images
    all_settings = {**asdict(settings), **asdict(image_settings), "seed": job.seed}
    data_dir = job.settings.particles.data_dir

    def work(folder: Path) -> dict[str, Any]:
        embedding = load_record(embedding_stage.folder / EMBEDDING, Embedding)
        if len(embedding.values) != len(particles):
            raise InputError(
                f"The embedding in {embedding_stage.run} has {len(embedding.values)} particles, "
                f"but {particles.path} has "
                f"{len(particles)}. Give the particles that were embedded, in the same order."
            )
        included = np.isfinite(embedding.values[:, 0])
        given = load_record(model.folder / MODEL, Model).reference
        focused = focused_residues(given, settings.focus)
        journal = FolderJournal(folder, job.team)
        theirs = None if embedding.from_images else embedding
        setup = set_up(job, model, particles, included, journal, theirs, settings.optimiser == "sgd")
        conformations = Conformations(setup.model.reference, setup.model.anchors, setup.model.centre)
        chain, beads = conformations.chain, setup.sample.beads
        task = with_values(setup.whole, embedding.values, embedding.typical)
        allowed = allowed_coefficients(
            chain, setup.model.limits, embedding_stage.description["settings"]["eigenvectors"]
        )
        skeleton = Skeleton(chain, load(chain, beads.residue, beads.positions), allowed)
        start = State.at_start(task, embedding, setup.sample, setup.makeup)
        if settings.optimiser == "sgd":
            outcome = fit_as_the_paper(start, skeleton, settings, journal)
        else:
            to_trace = trace_weights(setup.model.reference, beads)
            outcome = fit(start, setup.bodies, skeleton, to_trace, settings, journal, focused)
        if abs(outcome.swelling - 1) > _MOST_SWELLING and image_settings.match_check:
            raise mismatch(model, particles, swelling_sentence(outcome.swelling))
        announce("Storing the fit")
        conformations = _conformations(conformations, outcome)
        result = _result(setup, outcome, conformations)
        reference, contents = setup.model.reference, contents_of(outcome)
        landscape = landscape_of(outcome, result)
        figures = figures_of(outcome, embedding.values, particles, result, settings.validation)
        figures.update(
            inventory_of(outcome, reference, contents, result.sound_rows),
            checks=setup.checks,
            averaged_views=views_averaged(len(result.sound_rows) // _EXAMPLES),
            phase_flipped=setup.phase_flipped,
            resolution=round(task.scene.images.band.resolution, 2),
            model_file_bytes=len(reference.atoms) * BYTES_PER_ATOM,
            trace_file_bytes=len(reference.trace) * BYTES_PER_ATOM,
        )
        figures.update(
            known_figures(outcome, known_in(model, len(given.trace)), result, given), focus=settings.focus.strip()
        )
        figures["warnings"] = [*setup.warnings, *figures["warnings"], *density_warnings(figures)]

        def write() -> None:
            state = outcome.state
            shutil.copyfile(model.folder / SOURCE, folder / SOURCE)
            shutil.copyfile(embedding_stage.folder / EMBEDDING, folder / GIVEN_SPECTRUM)
            records = {
                CONFORMATIONS: conformations,
                EMBEDDING: state.embedding,
                RESULT: result,
                CONTENTS: contents,
                LANDSCAPE: landscape,
                CENSUS: census_of(outcome, particles, result),
                ADJUSTMENTS: setup.adjustments,
                NODES: nodes_of(outcome, result, setup.model.centre),
            }
            for name, record in records.items():
                save_record(folder / name, record)
            if volume := unmodelled_volume(outcome):
                write_map(folder / UNMODELLED, volume.density, volume.voxel_size, volume.origin + setup.model.centre)
            views = state.refinement.applied_to(task.scene.views)
            views = with_centre_offset(views, -setup.centre_offset * particles.odd_pixels)
            if particles.tilts:
                write_poses(folder / REFINED_POSES, particles, views.rotations, views.whole_shifts)
                save_record(folder / POSES, Poses(views.rotations, views.whole_shifts))
            else:
                write_refined_poses(
                    folder / REFINED_POSES, particles, views.rotations, views.shifts, job.settings.particles
                )
            half, contrast = setup.sample.split.half, state.refinement.contrast
            write_particle_table(folder, result, half, contrast, embedding.typical, contents.occupancy)

        job.team.by_leader(write)
        for line in summary_lines(figures):
            log.info(line)
        for warning in figures["warnings"][len(setup.warnings) :]:  # those were given at the start
            log.warning(warning)
        inputs = {
            **model.description["inputs"],
            "chains": model.description["settings"]["chains"],
            "assembly": model.description["settings"].get("assembly", False),
            "latents": embedding_stage.description["inputs"].get("latents"),
            "particles": str(particles.path.resolve()),
            "particles_digest": digest_of(particles.path),
            "series_digest": particles.tilts and digest_of(*particles.companions),
        }
        return {
            "inputs": inputs,
            "map_grid": model.description.get("map_grid"),
            "is_dark": bool(task.scene.views.contrast[0] * setup.adjustments.gain[0] < 0),
            "fading": list(setup.fading),
            "centre_offset": setup.centre_offset,
            "image_marks": image_marks(particles, result.sound_rows),
            "site_shapes": site_shapes(outcome),
            "own_latents": bool(embedding.from_images),
            "earlier_settings": {**model.description["settings"], **embedding_stage.description["settings"]},
            "particle_settings": {
                **asdict(job.settings.particles),
                "data_dir": data_dir and str(Path(data_dir).resolve()),
            },
            "made_from": job.sources(model, embedding_stage),
            "settings": all_settings,
            "figures": figures,
        }

    sources = [stage.description["digest"] for stage in (model, embedding_stage)]
    job.stage("fit", images_digest(sources, particles, all_settings), work)
