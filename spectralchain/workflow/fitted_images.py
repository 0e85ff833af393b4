"""A finished fit's particles, read again: their images, their refined poses, and how much each counts."""

from __future__ import annotations

import logging
import re
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from spectralchain.errors import InputError
from spectralchain.imaging.ctf import Transfer, transfer_for
from spectralchain.imaging.gridding import Box
from spectralchain.imaging.scene import Views
from spectralchain.output.rows import fitted_particle_file, fitted_series
from spectralchain.overlaps import overlaps_of
from spectralchain.placement.fading import Fading
from spectralchain.placement.frame import with_centre_offset
from spectralchain.readers.particles import read_particles
from spectralchain.readers.relion import read_relion
from spectralchain.readers.stacks import read_map_frame
from spectralchain.records import CTF_PHASE_FLIPPED, CTF_UNTOUCHED, OpticsGroup, Particles
from spectralchain.settings import ParticleSettings, flag
from spectralchain.store.files import load_record
from spectralchain.store.folder import Stage, input_path
from spectralchain.store.results import PARTICLE_TABLE, POSES, REFINED_POSES, Poses, read_adjustments
from spectralchain.validation.split import on_one_side
from spectralchain.workflow.loading import band_for, spectrum_reader

log = logging.getLogger(__name__)
_MARKED = 5
_SAME_IMAGE = 0.99  # a correlation of marks, which images stored in 8 bits still reach


@dataclass(frozen=True)
class FittedImages:
    particles: Particles
    transfer: Transfer
    views: Views
    half: np.ndarray  # (n,) 0 or 1
    are_the_fitted: bool  # and not others under their names

    @property
    def is_expanded(self) -> bool:
        return bool(self.particles.image_ids().max() + 1 < len(self.particles))


def _settings_of(fit: Stage, given: ParticleSettings) -> ParticleSettings:
    """Those of the fit. One of format 1 kept none, but its checks name each value that was replaced."""
    description = fit.description
    replaced = re.findall(r"--([a-z-]+) (\S+) replaces the file's", " ".join(description["figures"]["checks"]))
    used = description.get("particle_settings", {name.replace("-", "_"): float(value) for name, value in replaced})
    for name, value in asdict(replace(given, data_dir="", symmetry="")).items():
        if value not in (None, "") and name in used and (used[name] is None or not np.isclose(value, used[name])):
            raise InputError(f"{fit.run}: was not fitted with {flag(name)} {value:g}. Leave it out, or fit again.")
    settings = replace(replace(given, symmetry=""), **used)
    return replace(settings, data_dir=given.data_dir or settings.data_dir)


def _marks(particles: Particles, rows: np.ndarray) -> np.ndarray:
    """(rows, f) the first images' coarsest detail as stored, of unit length or 0.

    It outlasts rounding, scaling and downsampling.
    """
    particles = replace(particles, tilts=None, optics=replace(particles.optics, group=None, groups=(OpticsGroup(),)))
    marks = spectrum_reader(particles, band_for(particles, np.inf))(rows).real.double().numpy()
    return marks / np.linalg.norm(marks, axis=1, keepdims=True).clip(1e-30)


def image_marks(particles: Particles, rows: np.ndarray) -> dict[str, list[float]]:
    """Of a few of the rows' images, by row."""
    chosen = np.unique(rows[np.linspace(0, len(rows) - 1, _MARKED).astype(int)])
    return {str(row): mark.round(3).tolist() for row, mark in zip(chosen, _marks(particles, chosen)) if mark.any()}


def _are_the_fitted(fit: Stage, particles: Particles) -> bool:
    """Stacks are found by their names, which other stacks may share. Fits of earlier releases kept no marks.

    Others get only a warning, as they may be meant: polished images, say, or motionless ones as a control.
    """
    stored = fit.description.get("image_marks", {})
    rows = np.array(list(stored), int)
    for row, mark, found in zip(rows, stored.values(), _marks(particles, rows) if stored else []):
        if found @ mark < _SAME_IMAGE:
            log.warning(
                "%s: does not hold the images that were fitted, so these maps may say nothing of the fit. "
                "Unless that is meant, give the folder of the fitted stacks with --data-dir.",
                particles.stacks[particles.stack[row]],
            )
            return False
    return True


def _refined_poses(fit: Stage, particles: Particles) -> Poses:
    if particles.tilts:
        return load_record(fit.folder / POSES, Poses)
    refined = read_relion(fit.folder / REFINED_POSES, float(particles.pixel_size[0]))
    return Poses(refined.rotations, np.pad(refined.shifts, ((0, 0), (0, 1))))


def read_fitted_images(fit: Stage, moved_to: Path | None, given: ParticleSettings) -> FittedImages:
    """`moved_to` is the fitted particle file, if it is no longer where it was."""
    figures, settings = fit.description["figures"], _settings_of(fit, given)
    particles = fitted_series(fit, moved_to, settings) or read_particles(fitted_particle_file(fit, moved_to), settings)
    if particles.problems:
        raise InputError(f"{particles.path}: " + "\n".join(particles.problems))
    half, contrast = np.loadtxt(fit.folder / PARTICLE_TABLE, delimiter=",", skiprows=1, usecols=(2, 4), ndmin=2).T
    # Earlier releases kept the sign only as a sentence.
    is_dark = fit.description.get("is_dark", any("dark on a bright" in sentence for sentence in figures["checks"]))
    overlaps, adjustments = overlaps_of(particles), read_adjustments(fit)
    ids, transfer = overlaps.particle, transfer_for(particles).blurred(adjustments.blur[particles.owner])
    if particles.tilts and fit.description["fading"]:  # none is measured with a model that does not match
        transfer = transfer.faded(Fading(tuple(fit.description["fading"])).envelopes(particles.tilts))
    forced, marked = fit.description["settings"].get("phase_flipped", "auto"), CTF_PHASE_FLIPPED in transfer.treatment
    if forced != "auto" or (figures.get("phase_flipped") and not marked):
        transfer = transfer.treated(CTF_UNTOUCHED if forced == "no" else CTF_PHASE_FLIPPED)
    weight, magnification = 1 / np.bincount(ids)[ids], particles.optics.magnification * adjustments.scale[:, None, None]
    contrast = contrast * adjustments.gain * (-1 if is_dark else 1)
    poses = _refined_poses(fit, particles)
    views = Views(
        poses.rotations, poses.shifts[:, :2], magnification, contrast, weight, particles.tilts, poses.shifts[:, 2]
    )
    views = with_centre_offset(views, fit.description.get("centre_offset", 0) * particles.odd_pixels)
    # The split is the fit's. Releases before 0.5.0 let it part the picks of one particle.
    return FittedImages(
        particles, transfer, views, on_one_side(half.astype(int) - 1, ids), _are_the_fitted(fit, particles)
    )


def box_for(fit: Stage, particles: Particles, centre: np.ndarray, binning: float) -> Box:
    """The consensus map's grid, if that is a cube about the particles' centre and as fine as their pixels."""
    pixel_size = float(particles.pixel_size.min())
    box, path = (
        Box(round(float((particles.box * particles.pixel_size).min()) / pixel_size), pixel_size),
        input_path(fit, "map"),
    )
    if path is not None and path.is_file():
        frame = read_map_frame(path, centre)
        if len(set(frame.shape)) == 1 and frame.voxel_size < 1.01 * pixel_size and np.allclose(frame.centre, centre):
            box = Box(frame.shape[0], frame.voxel_size)
        else:
            log.info("%s is coarser than the images, or cut from its cube. The maps get the images' grid.", path.name)
    if binning == 1:
        return box
    size = max(16, 2 * round(box.size / binning / 2))
    return Box(size, box.voxel * box.size / size)
