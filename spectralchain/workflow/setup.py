"""Everything before a fit: the images loaded, the particles divided, and the model placed and checked."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from spectralchain.bodies.domains import cuts_of
from spectralchain.bodies.shapes import Bodies
from spectralchain.chain.beads import COARSE_RESOLUTION, FINE_RESOLUTION, Beads, beads_of
from spectralchain.chain.flexibility import rigid_groups
from spectralchain.embedding.basis import Embedding
from spectralchain.errors import InputError
from spectralchain.fit.journal import Journal
from spectralchain.fit.springs import Network, network_of
from spectralchain.fit.task import Task
from spectralchain.imaging.band import Band
from spectralchain.imaging.scene import Scene, Views
from spectralchain.method.makeup import Makeup, Sample, furnished, plain_makeup
from spectralchain.method.order import find_start
from spectralchain.method.start import Start, with_domains_parted
from spectralchain.overlaps import duplicates_warning, overlaps_of
from spectralchain.placement.checks import Checked
from spectralchain.placement.docking import FAIR_AGREEMENT, GOOD_AGREEMENT, Placement
from spectralchain.placement.frame import centre_for_cut_map, differs_from_images, is_in_place
from spectralchain.placement.symmetry import unused_symmetry
from spectralchain.readers.limits import fewest_for
from spectralchain.records import CTF_PHASE_FLIPPED, Particles, Reference
from spectralchain.runtime.progress import announce
from spectralchain.store.files import digest_of, load_record
from spectralchain.store.folder import Stage
from spectralchain.store.results import MODEL, Adjustments, known_in
from spectralchain.validation.split import divide
from spectralchain.workflow.examination import examined
from spectralchain.workflow.forecast import say_expected_time
from spectralchain.workflow.job import Job
from spectralchain.workflow.loading import band_for, damage_warning, load_images, usual_centre
from spectralchain.workflow.model_stage import Model

log = logging.getLogger(__name__)
_MOST_SHELLS = 56  # by default, which bounds the cost of an image in a very large box
_FOUND = "domains and makeup"  # a checkpoint


@dataclass(frozen=True)
class Setup:
    model: Model  # placed, with coordinates about `centre`, which is now known
    sample: Sample
    makeup: Makeup
    bodies: Bodies
    whole: Task  # for all included particles, with the constant as its one eigenvector
    checks: list[str]
    warnings: list[str]
    phase_flipped: bool
    centre_offset: int  # pixels beyond N // 2, in an odd box
    adjustments: Adjustments
    fading: tuple[float, ...]  # of a tilt series


def _moved(reference: Reference, rotation: np.ndarray, shift: np.ndarray) -> Reference:
    atoms, trace = (points @ rotation.T + shift for points in (reference.atoms, reference.trace))
    return replace(reference, atoms=atoms, trace=trace)


def _placement_checks(placement: Placement, middle: np.ndarray, centre: np.ndarray, length: float) -> list[str]:
    moved = float(np.linalg.norm(placement.rotation @ middle + placement.shift - middle))
    turned = np.degrees(Rotation.from_matrix(placement.rotation).magnitude())
    checks = [f"The particles are {'bright on a dark' if placement.sign > 0 else 'dark on a bright'} background."]
    if placement.was_turned:
        checks.append(
            "The model did not match as it lay, so it was docked from all orientations. "
            "The results are in the map's frame, and not in that of the model's file."
        )
    elif moved > length / 4:
        where = "centred on zero" if np.linalg.norm(middle + centre) < length / 4 else "outside the map's frame"
        checks.append(f"The model was {where}. It has been moved into the map, and the results follow it there.")
    placing = f"Placing the model moved it by {moved:.1f} Å and {turned:.1f}°."
    checks.append(placing if moved or turned else "The model stays where it was put.")
    grade = (
        "good" if placement.agreement > GOOD_AGREEMENT else "fair" if placement.agreement > FAIR_AGREEMENT else "poor"
    )
    checks.append(
        f"It correlates by {placement.agreement:.2f} with the images' direction-dependent low-resolution signal, which "
        f"is {grade}: a right model scores over {GOOD_AGREEMENT}, and another conformation over {FAIR_AGREEMENT}."
    )
    return checks


def mismatch(model: Stage, particles: Particles, fault: str) -> InputError:
    return InputError(
        f"{model.description['inputs']['model']} does not match the images of {particles.path}. {fault}\n"
        "The usual causes are a wrong frame, hand, pixel size or CTF, or rows out of order. "
        "If none applies, --no-match-check goes on regardless."
    )


def _band(particles: Particles, reference: Reference, resolution: float | None) -> Band:
    if resolution:
        return band_for(particles, resolution)
    has_atoms = np.count_nonzero(reference.electrons) > 2 * len(reference.trace)
    return band_for(particles, FINE_RESOLUTION if has_atoms else COARSE_RESOLUTION).narrowed(_MOST_SHELLS)


def _particle_checks(particles: Particles, included: np.ndarray, copies: int, checked: Checked) -> list[str]:
    sizes = ", ".join(f"{size:g}" for size in np.unique(particles.pixel_size.round(4))[:6])
    resolution = checked.scene.images.band.resolution
    each = f", of {particles.images_each:.1f} tilts on average," * bool(particles.tilts)
    checks = [
        f"{included.sum():,} particles{each} at {sizes} Å per pixel, used to {resolution:.1f} Å.",
        *particles.notes,
    ]
    if np.ptp(particles.pixel_size) and resolution < 2 * particles.pixel_size.max():
        checks.append("Images with coarser pixels are used as far as they go.")
    if copies > 1:
        checks.append(f"An image has up to {copies} rows, as after symmetry expansion. Its rows share its weight.")
    if checked.found_flipped:
        checks.append("The images are phase-flipped, although nothing marks them. They are fitted as such.")
    if not checked.fault and not checked.warning:
        is_weighted = checked.scene.images.transfer.is_weighted
        ctf = "The CTF of premultiplied tilts is taken as stated" if is_weighted else "The CTF matches the images"
        checks.append(f"{ctf}, and nothing speaks against the pixel size.")
    return checks


def _settled_centre(
    stage: Stage, particles: Particles, centre: np.ndarray, move: np.ndarray, strict: bool
) -> tuple[np.ndarray, str]:
    """The particles' centre in the map's frame, and any warning. Docking has moved the model by `move` (3,).

    A map of another width than the images may have been cut, and then its middle is not the particles' centre.
    """
    grid, length = stage.description.get("map_grid") or {}, float(particles.box[0] * particles.pixel_size[0])
    widths = [size * grid["voxel_size"] for size in grid["shape"]] if grid else [length]
    if is_in_place(move) or not differs_from_images(widths, length):
        return centre, ""
    sizes = " x ".join(f"{width:.4g}" for width in widths[: 1 if len(set(widths)) == 1 else 3])
    fact = f"{stage.description['inputs']['map']} is {sizes} Å wide, but the images {length:.4g} Å"
    if set(grid["shape"]) == {particles.box[0]} and strict:
        raise InputError(
            f"{fact}, in as many pixels. Its header seems to have the wrong voxel size. "
            "Set that (relion_image_handler --force_header_angpix), or leave --map out."
        )
    is_on_zero = np.linalg.norm(move - centre) < length / 4 < np.linalg.norm(centre)
    if is_on_zero:
        return centre, f"{fact}. The model was moved to that map's middle, which need not be the particles' centre."
    warning = f"{fact}, and its middle is not the particles' centre. The results stay where the model is."
    return centre_for_cut_map(centre, move, usual_centre(particles)), warning


def _joints(model: Model, beads: Beads) -> tuple[Network, np.ndarray]:
    """The springs and the cuts, which are the same wherever the model is placed."""
    reference = model.reference
    network = network_of(beads, reference.segment, rigid_groups(reference.segment, model.limits), reference.nucleic)
    return network, cuts_of(network, beads.residue, reference.chain_name)


def _set_up(
    job: Job,
    stage: Stage,
    particles: Particles,
    included: np.ndarray,
    journal: Journal,
    given: Embedding | None,
    literal: bool,
) -> Setup:
    announce("Preparing the model")
    model, settings = load_record(stage.folder / MODEL, Model), job.settings.images
    centre = model.centre if np.isfinite(model.centre).all() else usual_centre(particles)
    reference, overlaps = _moved(model.reference, np.eye(3), -centre), overlaps_of(particles)
    band, rows = _band(particles, reference, settings.resolution), np.flatnonzero(included)
    split = divide(overlaps, particles.half, included, job.seed)
    images, beads = job.team.side_by_side(
        partial(load_images, particles, rows, band, job.team, job.settings.compute.memory, job.run),
        partial(beads_of, reference, band.resolution, particles.images_each),
    )
    working_gb = 0.7 + 2e-6 * len(particles) + 7e-5 * len(beads.weights)  # fitted to docs/performance.md
    log.info("The fit needs about %.1f GB of memory besides its images.", working_gb)
    weights = 1 / np.bincount(split.image_ids, included)[split.image_ids].clip(1)
    views = Views(
        particles.rotations,
        particles.shifts,
        particles.optics.magnification,
        np.ones(len(weights)),
        weights,
        particles.tilts,
    )
    scene = Scene(images, views, torch.from_numpy(beads.weights).float())
    announce("Checking the model, the CTF and the pixel size")
    examine = partial(examined, job, scene, particles, reference, beads, rows, split.half)
    (merged, checked, offset), (network, cuts) = job.team.side_by_side(examine, partial(_joints, model, beads))
    if checked.fault and settings.match_check:
        raise mismatch(stage, particles, checked.fault)
    if not literal:
        say_expected_time(checked.scene, beads.positions, rows, given is None, job.settings.fit.validation)

    placement, middle, length = checked.placement, np.average(beads.positions, 0, beads.weights), images.band.length
    if literal and np.linalg.norm(middle) < length / 4 and not placement.was_turned:
        placement = replace(placement, rotation=np.eye(3), shift=np.zeros(3))
    move = placement.rotation @ middle + placement.shift - middle
    found, doubt = _settled_centre(stage, particles, centre, move, settings.match_check)
    copies = int(np.bincount(particles.image_ids(), included).max())
    checks = [*_particle_checks(particles, included, copies, checked), *split.notes, *merged.notes]
    checks += [f"The box is odd, and the images are centred on pixel N // 2 + {offset}."] * bool(
        particles.odd_pixels.any()
    )
    checks += _placement_checks(replace(placement, shift=placement.shift + found - centre), middle, centre, length)
    for sentence in checks:
        log.info(sentence)
    reference = _moved(reference, placement.rotation, placement.shift)
    flaws = [damage_warning(particles, images.damaged), duplicates_warning(particles, overlaps), *merged.warnings]
    symmetry = unused_symmetry(reference) if copies == 1 else ""
    warnings = [sentence for sentence in (checked.fault, checked.warning, doubt, *flaws, symmetry) if sentence]
    for sentence in warnings:
        log.warning(sentence)
    known = known_in(stage, len(reference.trace)).moves_of(beads.positions + centre, beads.residue)
    beads = replace(beads, positions=beads.positions @ placement.rotation.T + placement.shift)
    network, cuts = replace(network, positions=beads.positions), job.team.agree(cuts)
    sample = Sample(beads, network, cuts, split, (known @ placement.rotation.T).astype(np.float32))
    training, held_out = (np.flatnonzero(included & (split.held_out == side)) for side in (False, True))
    constant = np.where(included, 1, np.nan).astype(np.float32)[:, None]
    task = Task(checked.scene, network, constant, training, held_out, job.seed)
    start = (
        Start(plain_makeup(sample), Bodies.none(task, sample.residues))
        if literal
        else journal.recall(_FOUND, Start) or find_start(task, sample, given, journal)
    )
    makeup = start.makeup
    task = with_domains_parted(task, sample, start.bodies)
    flipped = bool(np.any(checked.scene.images.transfer.treatment == CTF_PHASE_FLIPPED))
    placed = replace(model, reference=reference, centre=found)
    whole, adjustments = furnished(task, sample, makeup), Adjustments(merged.gain, merged.blur, merged.scale)
    return Setup(
        placed, sample, makeup, start.bodies, whole, checks, warnings, flipped, offset, adjustments, merged.fading
    )


def set_up(
    job: Job,
    stage: Stage,
    particles: Particles,
    included: np.ndarray,
    journal: Journal,
    given: Embedding | None,
    literal: bool = False,
) -> Setup:
    """For the model in `stage`, and the particles where `included` (n,) is set. One job does this only once.

    `given` is the embedding of the user's latents, if there are any. `literal` is for the paper's optimiser: a model
    that lies within the map stays where it is, and is all there is.
    """
    if len(np.unique(particles.image_ids()[included])) < max(fewest_for(particles), 2 * job.team.size):
        raise InputError(
            f"{particles.path}: only {included.sum()} particles have usable latents. "
            f"Give at least {fewest_for(particles)}."
        )
    key = digest_of(included, literal)
    if setup := job.shared.get(key):
        # The search's own checkpoints went when their stage ended, and those that follow rest on what it found.
        journal.keep(_FOUND, Start(setup.makeup, setup.bodies))
    else:
        job.shared.clear()
        job.shared[key] = _set_up(job, stage, particles, included, journal, given, literal)
    return job.shared[key]
