"""The `maps` command: reconstruct each state and the whole, undo the motion, and weigh what the maps show."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import mrcfile
import numpy as np
import torch
from scipy import fft

from spectralchain.analysis.correlation import Shells, gain_in, matches_of, model_spectrum, soft_mask
from spectralchain.analysis.maps import Corrector, Source, gigabytes_for, summed
from spectralchain.analysis.warp import Warp
from spectralchain.embedding.reduction import sample_rows
from spectralchain.errors import InputError
from spectralchain.imaging.band import Band
from spectralchain.imaging.gridding import SPARSE_FLOOR, USUAL_FLOOR, Box, Sums
from spectralchain.imaging.scene import Scene
from spectralchain.output.chimerax import maps_script
from spectralchain.output.map_files import EVIDENCE_NAMES, evidence_files, evidence_writer, map_names, say_evidence
from spectralchain.output.models import ModelWriter, model_writer, put_in_parallel
from spectralchain.output.paths import typical_values
from spectralchain.output.rows import require_space
from spectralchain.output.states import divided_into_states, require_one_division, state_table
from spectralchain.output.volumes import write_map
from spectralchain.output.wording import listed
from spectralchain.placement.symmetry import axes_of, unused_symmetry
from spectralchain.runtime.machine import free_gigabytes
from spectralchain.runtime.parallel import Team, assemble
from spectralchain.runtime.progress import announce, progress
from spectralchain.settings import ComputeSettings, ExportSettings, MapSettings, ParticleSettings
from spectralchain.store.evidence import EVIDENCE, Curve, Evidence, Matches, evidence_of
from spectralchain.store.files import write_text
from spectralchain.store.folder import Stage, destination_for, finished
from spectralchain.store.ownership import Destination
from spectralchain.store.results import FitResult, Nodes, read_nodes, read_result
from spectralchain.symmetry import operators_of
from spectralchain.workflow.fitted_images import FittedImages, box_for, read_fitted_images
from spectralchain.workflow.loading import band_for, load_images, spectrum_reader

log = logging.getLogger(__name__)
_MOST_RELAXED = 2_000_000  # atoms in all the states' models, which then take as long as the maps
_JUDGES = 4000  # images, for a symmetry


@dataclass(frozen=True)
class _Plan:
    """What is to be made of a fit."""

    fit: Stage
    result: FitResult
    writer: ModelWriter
    states: dict[str, np.ndarray]  # each one's rows, by the stem of its files
    box: Box
    warp: Warp

    @property
    def moves(self) -> bool:
        return bool(self.result.places.size)

    @property
    def most_mobile(self) -> np.ndarray:
        """(m,) bool: the quarter of the residues with density that move most."""
        motion, dense = self.result.motion, ~self.writer.contents.vacant
        return dense & (motion >= np.quantile(motion[dense], 0.75)) & self.moves


def _warp_of(run: Path, result: FitResult, writer: ModelWriter) -> Warp:
    dense, nodes = ~writer.contents.vacant, read_nodes(run)
    if nodes is None and finished(run, "fit").description["figures"].get("unmodelled"):
        log.warning("This fit did not keep how the unmodelled density moves, so that follows the nearest residues.")
    nodes = nodes or Nodes(result.preview[:, dense], np.ones(dense.sum()))
    mean, moves = np.tensordot(typical_values(result, result.sound_rows), nodes.preview, 1), nodes.preview.copy()
    moves[0] -= mean
    return Warp(mean - writer.conformations.centre, nodes.weights, moves)


def _operators(images: FittedImages, plan: _Plan, symmetry: str, team: Team) -> np.ndarray:
    """(g, 3, 3) on the axes that the images have."""
    operators, reference = operators_of(symmetry), plan.writer.conformations.reference
    if images.is_expanded:
        if len(operators) > 1:
            log.info("The fitted particles are expanded already, so --symmetry adds nothing.")
        return operators[:1]
    if len(operators) == 1:
        if warning := unused_symmetry(reference):
            log.warning(warning)
        return operators
    rows, band = sample_rows(plan.result.sound_rows, _JUDGES, np.random.default_rng(0)), band_for(images.particles, 9.0)
    sample = replace(load_images(images.particles, rows, band, team, np.inf, plan.fit.run), transfer=images.transfer)
    axes = axes_of(Scene(sample, images.views, torch.zeros(0)), reference, symmetry, rows, images.half)
    if axes.fault:
        raise InputError(f"{images.particles.path}: {axes.fault}")
    if axes.note:
        log.info(axes.note)
    return axes.frame @ operators @ axes.frame.T


def _state_writer(plan: _Plan) -> ModelWriter:
    if len(plan.states) * len(plan.writer.conformations.reference.atoms) <= _MOST_RELAXED:
        return plan.writer
    log.info("The %d states' models are too large to relax here. `spectralchain states` does that.", len(plan.states))
    return model_writer(plan.fit.run, ExportSettings(relax=False))


def _require_memory(plan: _Plan, band: Band, binning: float) -> None:
    needed, free = gigabytes_for(band, plan.box, bool(plan.states)), free_gigabytes()
    if needed > free:
        enough = binning * (needed / max(free - 1, 0.1)) ** (1 / 3)
        raise InputError(
            f"{plan.fit.run}: maps of {plan.box.size} voxels need about {needed:.1f} GB of memory in each process, but "
            f"{free:.1f} GB are free. Give --bin {np.ceil(10 * enough) / 10:g}, or use a larger machine."
        )


def _reconstruct(plan: _Plan, source: Source, images: FittedImages, save: Callable[[str, np.ndarray], None]) -> None:
    """Save the three maps of each state, the plain ones, and the corrected ones."""
    team, each, owner = source.team, images.particles.by_image(), images.particles.owner
    order = np.lexsort((each.image, each.stack))
    sound = order[np.isin(owner[order], plan.result.sound_rows)]
    sides = [sound[images.half[owner[sound]] == side] for side in (0, 1)]

    def maps_of(halves: list[Sums], floor: float) -> list[np.ndarray]:
        """The first half's sums become those of both."""
        if not team.leads:
            return []
        maps = [each.map(plan.box, source.pixel_size, floor, team) for each in halves]
        np.add(halves[0].volume, halves[1].volume, out=halves[0].volume)
        return [halves[0].map(plan.box, source.pixel_size, floor, team), *maps]

    def save_all(stem: str, maps: list[np.ndarray]) -> None:
        team.by_leader(lambda: list(map(save, map_names(stem), maps)))

    with progress("Reconstructing", len(sound), "image") as bar:
        in_states = np.concatenate([np.zeros(0, int), *plan.states.values()])
        whole = [summed(source, side[~np.isin(owner[side], in_states)], bar) for side in sides]
        for stem, rows in plan.states.items():
            halves = [summed(source, side[np.isin(owner[side], rows)], bar) for side in sides]
            for total, half in zip(whole, halves):
                np.add(total.volume, half.volume, out=total.volume)
            save_all(stem, maps_of(halves, SPARSE_FLOOR))
            del halves, half
    weights = [each.weights() for each in whole] if plan.moves else []
    maps = maps_of(whole, USUAL_FLOOR)
    del whole
    save_all("uncorrected", maps)
    if plan.moves:
        corrector = Corrector.of(source, plan.box, plan.warp, plan.result.values[owner])
        with progress("Undoing the motion", len(sound), "image") as bar:
            for number, side in enumerate(sides):
                correction = corrector.correction(weights[number], side, bar)
                if team.leads:
                    maps[0] += correction * np.float32(len(side) / len(sound))
                    maps[1 + number] += correction
    save_all("corrected", maps)


def _matches(plan: _Plan, out: Path, shells: Shells, bands: list[np.ndarray], mask: np.ndarray) -> list[Matches]:
    conformations, contents = plan.writer.conformations, plan.writer.contents
    values = np.array([typical_values(plan.result, rows) for rows in plan.states.values()])
    reference, differing = conformations.reference, plan.most_mobile | (contents.part > 0)
    places = conformations.traces(values)[:, differing if differing.any() else ~differing] - conformations.centre

    def models() -> Iterator[np.ndarray]:
        for own, rows in zip(values, plan.states.values()):
            weights = reference.electrons * contents.mean_per_residue(rows)[reference.carrier]
            yield model_spectrum(plan.box, conformations.atoms(own) - conformations.centre, weights)

    signal = shells.dot(*(fft.rfftn(mrcfile.read(out / name) * mask) for name in map_names("corrected")[1:]))
    maps = (fft.rfftn(mrcfile.read(out / f"{stem}.mrc")) for stem in plan.states)
    return matches_of(shells, models(), maps, places.reshape(-1, 3), signal, bands)


def _weigh(plan: _Plan, out: Path, band: Band, save: Callable[[str, np.ndarray], None]) -> Evidence:
    shells, fitted = (
        Shells(plan.box, band.resolution),
        plan.fit.description["figures"]["resolution"] - 0.005,
    )  # as rounded
    trace = plan.result.preview_of(typical_values(plan.result, plan.result.sound_rows))

    def curve_in(name: str, places: np.ndarray) -> tuple[Curve, np.ndarray]:
        save(name, mask := soft_mask(plan.box, places))
        pairs = ([mrcfile.read(out / half) for half in map_names(stem)[1:]] for stem in ("uncorrected", "corrected"))
        return Curve(*(shells.correlation(halves, mask).round(4).tolist() for halves in pairs)), mask

    (overall, mask), moving, gain = curve_in("mask.mrc", plan.warp.nodes), None, None
    unseen = shells.unseen(overall, fitted)
    if plan.moves:
        moving, around = curve_in("mask_moving.mrc", trace[plan.most_mobile] - plan.writer.conformations.centre)
        unseen = shells.unseen(moving, fitted)
        gain = gain_in(shells, moving, around, unseen) if unseen.any() else None
    bands = [each for each in (shells.resolution >= fitted, unseen) if each.any()]
    matches: list[Matches | None] = [*(_matches(plan, out, shells, bands, mask) if plan.states else []), None, None]
    sizes, resolution = [len(rows) for rows in plan.states.values()], shells.resolution.round(3).tolist()
    digest, count = plan.fit.description["digest"], len(plan.result.sound_rows)
    return Evidence(digest, count, fitted, resolution, overall, moving, gain, sizes, matches[0], matches[1])


def _conclude(plan: _Plan, destination: Destination, evidence: Evidence, planned: list[str]) -> None:
    files = evidence_files(plan.fit.run, evidence)
    for name, writer in files.items():
        destination.put(name, writer)
    # What an earlier call with more states has left is no longer part of one division.
    pattern = r"state_\d\d((_half[12])?\.mrc|\.pdb|\.cif)|mask_moving\.mrc|states?_against_maps\.\w+|states\.csv"
    stale = {path.name for path in destination.folder.iterdir() if re.fullmatch(pattern, path.name)} - {
        *planned,
        *files,
    }
    destination.remove(sorted(stale))
    say_evidence(evidence, destination.folder)


def _leave_with_the_run(run: Path, evidence: Evidence, is_selection: bool) -> None:
    """So that the run's own report shows it too. A side look, at a selection or at coarser maps, replaces nothing."""
    earlier = evidence_of(run)
    if earlier and (is_selection or earlier.resolution[-1] < evidence.resolution[-1]):
        log.info("The report of %s keeps the evidence of earlier maps.", run)
        return
    try:
        Destination(run / "results").write({EVIDENCE: evidence_writer(evidence)})
    except InputError as error:
        log.warning("The run's own report will lack the maps' evidence. %s", error)


def make_maps(
    run: Path,
    out: Path,
    settings: MapSettings,
    given: ParticleSettings,
    compute: ComputeSettings,
    particles: Path | None,
    overwrite: bool,
) -> Path:
    """`particles` is the fitted particle file, if it has moved since the fit."""
    fit, result, writer = finished(run, "fit"), read_result(run), model_writer(run, ExportSettings())
    images, centre = read_fitted_images(fit, particles, given), writer.conformations.centre
    labels = divided_into_states(run, result, settings)[0]
    states = {f"state_{state:02d}": np.flatnonzero(labels == state) for state in np.unique(labels[labels > 0])}
    box = box_for(fit, images.particles, centre, settings.bin)
    plan = _Plan(
        fit, result, writer, states if len(states) > 1 or settings.select else {}, box, _warp_of(run, result, writer)
    )
    band = band_for(images.particles, 2 * box.voxel + 1e-3, strictly=True)
    _require_memory(plan, band, settings.bin)
    files = dict([writer.file("mean", [typical_values(result, result.sound_rows)], [result.sound_rows])])
    of_states = _state_writer(plan)
    files.update(of_states.state_file(stem, result, rows) for stem, rows in plan.states.items())
    files["maps.cxc"] = maps_script(list(files))
    if plan.states:
        files["states.csv"] = partial(write_text, text=state_table(labels))
    volumes = [name for stem in ("corrected", "uncorrected", *plan.states) for name in map_names(stem)]
    volumes += ["mask.mrc", "mask_moving.mrc"][: 1 + plan.moves]
    sources = [images.particles.path, *images.particles.companions, *map(Path, images.particles.stacks)]
    destination = destination_for(run, out, overwrite, *sources)

    def save(name: str, density: np.ndarray) -> None:
        origin = centre + box.axis[0]
        destination.put(name, partial(write_map, density=density, voxel_size=box.voxel, origin=origin))

    def check() -> None:
        require_one_division(out, state_table(labels), "states")
        destination.check([*files.items(), *((name, None) for name in [*volumes, *EVIDENCE_NAMES])])
        require_space(out, 4 * box.size**3 * len(volumes), "give --bin 2, or ask for fewer --states")

    def finish() -> None:
        put_in_parallel(destination, files.items())
        announce("Weighing what the maps show")
        evidence = _weigh(plan, out, band, save)
        _conclude(plan, destination, evidence, [*files, *volumes])
        if images.are_the_fitted:
            _leave_with_the_run(run, evidence, bool(settings.select))

    with assemble(compute) as team, ExitStack() as stack:
        team.by_leader(check)
        operators = _operators(images, plan, given.symmetry, team)
        team.by_leader(lambda: stack.enter_context(destination.unfinished()))
        log.info("Reconstructing %d particles in %d³ voxels of %.4g Å.", len(result.sound_rows), box.size, box.voxel)
        # Fewer views than this leave gaps in the finest shell (Crowther's criterion).
        views = len(operators) * images.particles.images_each
        if sparse := [stem for stem, rows in plan.states.items() if len(rows) * views < np.pi * band.shells]:
            log.warning("Too few particles for a whole map are in %s. Expect streaks.", listed(sparse))
        reader, pixel_size = spectrum_reader(images.particles, band), float(images.particles.pixel_size.min())
        _reconstruct(
            plan,
            Source(reader, band, pixel_size, images.transfer, images.views.by_image(), operators, team),
            images,
            save,
        )
        team.by_leader(finish)
    return out
