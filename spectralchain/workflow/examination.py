"""The order in which the images are made one data set and the model is checked against them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spectralchain.chain.beads import Beads
from spectralchain.embedding.reduction import sample_rows
from spectralchain.errors import InputError
from spectralchain.groups import divisions_of
from spectralchain.imaging.scene import Scene
from spectralchain.placement.checks import Checked, check
from spectralchain.placement.fading import measure_fading, without_faint_tilts
from spectralchain.placement.frame import odd_box_offset, with_centre_offset
from spectralchain.placement.merging import Merged, in_register, levelled, with_one_sign
from spectralchain.placement.symmetry import axes_of
from spectralchain.records import Particles, Reference, Tilts
from spectralchain.symmetry import on_axes
from spectralchain.workflow.job import Job

_CHECKED_IMAGES = 4000


def _on_own_axes(
    job: Job, merged: Merged, particles: Particles, reference: Reference, rows: np.ndarray, half: np.ndarray
) -> Merged:
    name, scene = job.settings.particles.symmetry, merged.scene
    one_each = rows[np.unique(rows // particles.copies, return_index=True)[1]]
    given = replace(scene.views, rotations=particles.rotations[:: particles.copies].repeat(particles.copies, 0))
    some = sample_rows(one_each, _CHECKED_IMAGES, np.random.default_rng(job.seed))
    axes = axes_of(replace(scene, views=given), reference, name, some, half)
    if axes.fault and job.settings.images.match_check:
        raise InputError(f"{particles.path}: {axes.fault} With --no-match-check, the run goes on regardless.")
    views = replace(scene.views, rotations=on_axes(particles.rotations, name, axes.frame))
    notes, warnings = (*merged.notes, *filter(None, [axes.note])), (*merged.warnings, *filter(None, [axes.fault]))
    return replace(merged, scene=replace(scene, views=views), notes=notes, warnings=warnings)


def _faded(merged: Merged, tilts: Tilts, points: np.ndarray, rows: np.ndarray) -> Merged:
    fading = measure_fading(merged.scene, tilts, points, rows)
    scene = without_faint_tilts(fading.applied_to(merged.scene, tilts), points, rows)
    notes = (
        *merged.notes,
        fading.sentence(tilts, scene.images.band.resolution),
        f"The fit takes the {scene.images.each:.1f} tilts of a particle that hold most of its signal. Maps take all.",
    )
    return replace(merged, scene=scene, notes=notes, fading=fading.numbers)


def examined(
    job: Job, scene: Scene, particles: Particles, reference: Reference, beads: Beads, rows: np.ndarray, half: np.ndarray
) -> tuple[Merged, Checked, int]:
    """For the included `rows`. The number is the pixels beyond N // 2 on which an odd box is centred."""
    settings = job.settings.images
    some = sample_rows(rows, scene.images.few(_CHECKED_IMAGES), np.random.default_rng(job.seed))
    merged = with_one_sign(scene, particles, rows, settings.contrast == "auto")
    offset = odd_box_offset(merged.scene, particles.odd_pixels, some, half)
    views = with_centre_offset(merged.scene.views, offset * particles.odd_pixels)
    merged = replace(merged, scene=replace(scene, views=views))
    if particles.copies > 1:
        merged = _on_own_axes(job, merged, particles, reference, rows, half)

    def checked_in(each: Scene) -> Checked:
        return check(each, beads, reference.segment, some, half, float(particles.pixel_size[0]), settings)

    checked, divisions = checked_in(merged.scene), divisions_of(particles)
    placement = checked.placement
    points = beads.positions @ placement.rotation.T + placement.shift
    merged = first = replace(merged, scene=checked.scene)
    for division in divisions:
        merged = in_register(merged, points, division, rows)
    if merged is not first:  # the model was placed in a blur of the groups
        views = replace(merged.scene.views, contrast=merged.scene.views.contrast * placement.sign)
        checked = replace(checked_in(replace(merged.scene, views=views)), found_flipped=checked.found_flipped)
        points = beads.positions @ checked.placement.rotation.T + checked.placement.shift
        merged = replace(merged, scene=checked.scene)
    if particles.tilts and not checked.fault:
        merged = _faded(merged, particles.tilts, points, some)
    for division in () if checked.fault else divisions:
        merged = levelled(merged, points, division, rows)
    return merged, replace(checked, scene=merged.scene), offset
