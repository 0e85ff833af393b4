"""Several particle files of one molecule as one, in the first's frame, with a column that names each row's file."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spectralchain.chain.beads import COARSE_RESOLUTION, Beads, beads_of
from spectralchain.embedding.reduction import sample_rows
from spectralchain.errors import InputError
from spectralchain.imaging.scene import Views
from spectralchain.placement.docking import place
from spectralchain.placement.register import Frame
from spectralchain.readers.relion import SOURCE_FILE, star_blocks
from spectralchain.readers.star import star_text
from spectralchain.records import Particles, Picks, Reference
from spectralchain.runtime.progress import announce
from spectralchain.store.files import write_text
from spectralchain.store.ownership import Destination
from spectralchain.workflow.job import Job, images_digest
from spectralchain.workflow.loading import band_for, load_images, usual_centre

log = logging.getLogger(__name__)
JOINED = "particles.star"
_IMAGES = 4000  # as for the check of the model
# Å, root mean square. Another conformation docks this far off, and the fit registers the files by their cores.
_SAME_FRAME = 4.0


def names_of(paths: Sequence[Path]) -> list[str]:
    """The shortest ends of the paths that tell them apart."""
    resolved = [path.resolve() for path in paths]
    if len(set(resolved)) < len(paths):
        raise InputError(f"--particles names {max(resolved, key=resolved.count)} twice. Give each file once.")
    ends = ([Path(*path.parts[-count:]).as_posix() for path in resolved] for count in range(1, 1000))
    return next(names for names in ends if len(set(names)) == len(paths))


def _views(particles: Particles) -> Views:
    ones = np.ones(len(particles))
    return Views(particles.rotations, particles.shifts, particles.optics.magnification, ones, ones)


def _frame_of(job: Job, particles: Particles, beads: Beads, model: Path) -> Frame:
    """Where a file's images show the beads."""
    rows = sample_rows(np.arange(len(particles)), _IMAGES, np.random.default_rng(job.seed))
    images = load_images(particles, rows, band_for(particles, COARSE_RESOLUTION), job.team, np.inf, None)
    half = np.arange(len(particles)) % 2
    found = job.team.agree(place(images, _views(particles), rows, half, beads.positions, beads.weights, 0))
    if found.fault and job.settings.images.match_check:
        raise InputError(
            f"{model} does not match the images of {particles.path}. {found.fault}\n"
            "Run that file alone to learn more. --no-match-check goes on regardless."
        )
    return Frame(found.rotation, found.shift, 1.0)


def _in_one_frame(job: Job, sets: Sequence[Particles], reference: Reference, model: Path) -> list[Particles]:
    beads, first = beads_of(reference, COARSE_RESOLUTION), sets[0]
    beads = replace(beads, positions=beads.positions - usual_centre(first))
    beads = replace(beads, positions=_frame_of(job, first, beads, model)(beads.positions))
    moved = [first]
    for particles in sets[1:]:
        frame = _frame_of(job, particles, beads, model)
        distance = np.sqrt(np.mean((frame(beads.positions) - beads.positions) ** 2) * 3)
        if distance > _SAME_FRAME:
            log.info("%s lies %.0f Å from the frame of %s, and is brought there.", particles.path, distance, first.path)
            views = frame.applied_to(_views(particles), np.arange(len(particles)))
            particles = replace(particles, rotations=views.rotations, shifts=views.shifts)
        moved.append(particles)
    return moved


def _stacked(records: Sequence[Any], **others: Any) -> Any:
    """The first record with the arrays of all, or None where one has none."""
    names = [item.name for item in fields(records[0]) if item.name not in others]
    columns = {name: [getattr(record, name) for record in records] for name in names}
    arrays = {name: each for name, each in columns.items() if any(isinstance(own, np.ndarray) for own in each)}
    joined = {name: None if any(own is None for own in each) else np.concatenate(each) for name, each in arrays.items()}
    return replace(records[0], **joined, **others)


def _running(indices: Sequence[np.ndarray], lists: Sequence[Sequence[object]]) -> np.ndarray:
    """Indices into each of the lists, as indices into all of them."""
    return np.concatenate([each + start for each, start in zip(indices, np.cumsum([0, *map(len, lists)]))])


def _picks(sets: Sequence[Particles], names: Sequence[str]) -> Picks | None:
    """Two samples may number their micrographs alike, so each name also gets its file's."""
    picks = [each.picks for each in sets if each.picks is not None]
    if len(picks) < len(sets):
        return None
    micrographs = [[f"{name}/{each}" for each in own.micrographs] for name, own in zip(names, picks)]
    index = _running([own.micrograph for own in picks], micrographs)
    return _stacked(picks, micrographs=[each for own in micrographs for each in own], micrograph=index)


def _joined(sets: Sequence[Particles], names: Sequence[str]) -> Particles:
    """Each file keeps optics groups of its own, by which the fit registers and levels it. Classes are a file's own."""
    groups = [
        [replace(each, name=f"{name}/{each.name}") for each in own.optics.groups] for name, own in zip(names, sets)
    ]
    index = _running([each.optics.group_numbers for each in sets], groups)
    optics = _stacked([each.optics for each in sets], group=index, groups=tuple(each for own in groups for each in own))
    stacks = [each.stacks for each in sets]
    return _stacked(
        sets, optics=optics, stacks=[name for own in stacks for name in own], classes=None, uid=None,
        stack=_running([each.stack for each in sets], stacks), picks=_picks(sets, names),
    )  # fmt: skip


def joined_file(job: Job, sets: Sequence[Particles], reference: Reference, model: Path) -> Path:
    """Write the file into the run folder, unless it is there already. The sets are not expanded by symmetry."""
    path, names = job.run / JOINED, names_of([each.path for each in sets])
    mark = f"# spectralchain {' '.join(images_digest(name, each, {}) for name, each in zip(names, sets))}\n"

    def is_there() -> bool:
        with path.open(errors="replace") as stream:
            return stream.readline() == mark

    if not job.team.by_leader(lambda: path.is_file() and is_there()):
        announce("Bringing the particle files into one frame")
        blocks = star_blocks(_joined(_in_one_frame(job, sets, reference, model), names))
        blocks["particles"][SOURCE_FILE] = np.repeat(names, [len(each) for each in sets])
        destination = Destination(job.run, [each.path for each in sets], job.settings.write.overwrite)
        job.team.by_leader(lambda: destination.write({JOINED: partial(write_text, text=mark + star_text(blocks))}))
    return path
