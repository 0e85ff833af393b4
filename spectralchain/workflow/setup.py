"""Everything before a fit: the images loaded, the particles divided, and the model placed and checked."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from spectralchain.chain.beads import Beads, beads_of
from spectralchain.chain.flexibility import rigid_groups
from spectralchain.embedding.reduction import sample_rows
from spectralchain.errors import InputError
from spectralchain.fit.fields import Task
from spectralchain.fit.springs import Network, network_of
from spectralchain.imaging.scene import Scene, Views
from spectralchain.loading import band_for, load_images
from spectralchain.placement.docking import Placement, place
from spectralchain.readers.particles import FEWEST_PARTICLES
from spectralchain.records import Particles, Reference
from spectralchain.settings import ImageSettings
from spectralchain.store.files import digest_of, load_record
from spectralchain.store.folder import Stage
from spectralchain.store.results import MODEL
from spectralchain.validation.split import Split, divide
from spectralchain.workflow.job import Job
from spectralchain.workflow.model_stage import Model

log = logging.getLogger(__name__)
# The finest detail (Å) that beads of four atoms, and beads of a whole residue, describe well.
_ATOMS_RESOLUTION, _TRACE_RESOLUTION = 5.0, 6.0
_MOST_SHELLS = 56  # by default, which bounds the cost of an image in a very large box


@dataclass(frozen=True)
class Setup:
    model: Model  # placed, with coordinates about `centre`, which is now known
    beads: Beads
    network: Network
    scene: Scene
    split: Split
    placement: Placement
    checks: list[str]

    def task(self, values: np.ndarray, usable: np.ndarray, seed: int) -> Task:
        """For eigenvectors (n, K), fitted to the rows where `usable` (n,) is set."""
        rows = [np.flatnonzero(usable & (self.split.held_out == side)) for side in (False, True)]
        return Task(self.scene, self.network, values, rows[0], rows[1], seed)


def _moved(reference: Reference, rotation: np.ndarray, shift: np.ndarray) -> Reference:
    atoms, trace = (points @ rotation.T + shift for points in (reference.atoms, reference.trace))
    return replace(reference, atoms=atoms, trace=trace)


def _placement_checks(placement: Placement, middle: np.ndarray, centre: np.ndarray, length: float) -> list[str]:
    moved = float(np.linalg.norm(placement.rotation @ middle + placement.shift - middle))
    turned = np.degrees(Rotation.from_matrix(placement.rotation).magnitude())
    checks = [f"The particles are {'bright on a dark' if placement.sign > 0 else 'dark on a bright'} background."]
    if moved > length / 4:
        where = "centred on zero" if np.linalg.norm(middle + centre) < length / 4 else "outside the map's frame"
        checks.append(f"The model was {where}. It has been moved into the map, and the results follow it there.")
    checks.append(f"Placing the model moved it by {moved:.1f} Å and {turned:.1f}°.")
    checks.append(
        f"It correlates by {placement.agreement:.2f} with the images' direction-dependent low-resolution signal."
    )
    return checks


def mismatch(model: Stage, particles: Particles, fault: str) -> InputError:
    return InputError(
        f"{model.description['inputs']['model']} does not match the images of {particles.path}. {fault}\n"
        "The usual causes are a wrong frame, hand or pixel size, or rows out of order. "
        "If none applies, --no-match-check goes on regardless."
    )


def set_up(
    job: Job,
    stage: Stage,
    particles: Particles,
    usable: np.ndarray,
    included: np.ndarray,
    settings: ImageSettings,
    keep_frame: bool = False,
) -> Setup:
    """For the model in `stage`. Images are loaded where `included` (n,) is set, and fitted where `usable` is.

    With `keep_frame`, a model that lies within the map is left exactly where it is.
    """
    model, image_ids = load_record(stage.folder / MODEL, Model), particles.image_ids()
    if len(np.unique(image_ids[usable])) < max(FEWEST_PARTICLES, 2 * job.team.size):
        raise InputError(
            f"{particles.path}: only {usable.sum()} particles have usable latents. Give at least {FEWEST_PARTICLES}."
        )
    centre = (
        model.centre if np.isfinite(model.centre).all() else np.full(3, particles.box[0] // 2 * particles.pixel_size[0])
    )
    reference = _moved(model.reference, np.eye(3), -centre)
    beads = beads_of(reference)
    natural = _ATOMS_RESOLUTION if len(beads.weights) > len(reference.trace) else _TRACE_RESOLUTION
    band = band_for(particles, settings.resolution or natural)
    band = band if settings.resolution else band.narrowed(_MOST_SHELLS)
    key = digest_of(included, band.indices)
    if key not in job.shared:
        job.shared.clear()
        working_gb = 0.7 + 2e-6 * len(particles) + 7e-5 * len(beads.weights)  # fitted to docs/performance.md
        log.info("The fit needs about %.1f GB of memory besides its images.", working_gb)
        job.shared[key] = load_images(
            particles, np.flatnonzero(included), band, job.team, job.settings.compute.memory, job.run
        )
    images = job.shared[key]
    split = divide(image_ids, particles.half, usable, job.seed)
    copies = np.bincount(image_ids, included)[image_ids].clip(1)
    views = Views(
        particles.rotations, particles.shifts, particles.optics.magnification, np.ones(len(particles)), 1 / copies
    )

    rows = sample_rows(np.flatnonzero(usable), 4000, np.random.default_rng(job.seed))
    sign = {"auto": 0, "bright": 1, "dark": -1}[settings.contrast]
    placement = job.team.agree(place(images, views, rows, split.half, beads.positions, beads.weights, sign))
    middle = np.average(beads.positions, 0, beads.weights)
    if (keep_frame or placement.fault) and np.linalg.norm(middle) < band.length / 4:
        placement = replace(placement, rotation=np.eye(3), shift=np.zeros(3))
    sizes = ", ".join(f"{size:g}" for size in np.unique(particles.pixel_size.round(4))[:6])
    checks = [
        f"{included.sum():,} particles at {sizes} Å per pixel, used to {band.resolution:.1f} Å.",
        *particles.notes,
    ]
    if copies.max() > 1:
        checks.append(
            f"An image has up to {copies.max():g} rows, as after symmetry expansion. Its rows share its weight."
        )
    checks += _placement_checks(placement, middle, centre, band.length)
    if placement.fault and settings.match_check:
        raise mismatch(stage, particles, placement.fault + (" Check --contrast too." if sign else ""))
    checks += [placement.fault] if placement.fault else []
    for check in checks:
        log.info(check)
    reference = _moved(reference, placement.rotation, placement.shift)
    beads = replace(beads, positions=beads.positions @ placement.rotation.T + placement.shift)
    scene = Scene(
        images, replace(views, contrast=views.contrast * placement.sign), torch.from_numpy(beads.weights).float()
    )
    network = network_of(beads, reference.segment, rigid_groups(reference.segment, model.limits))
    return Setup(replace(model, reference=reference, centre=centre), beads, network, scene, split, placement, checks)
