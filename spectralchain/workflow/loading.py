"""Reading every image once, in file order, and keeping only its useful band."""

from __future__ import annotations

import logging
import shutil
from collections.abc import Callable
from functools import lru_cache
from itertools import groupby
from operator import itemgetter
from pathlib import Path

import numpy as np
import torch

from spectralchain.errors import InputError
from spectralchain.imaging.aberrations import are_aberrated, undoing
from spectralchain.imaging.band import Band, disc, spectra_of
from spectralchain.imaging.ctf import transfer_for
from spectralchain.imaging.images import DiskRows, Images
from spectralchain.imaging.series import covered_share
from spectralchain.readers.stacks import open_stack
from spectralchain.records import Particles
from spectralchain.runtime.parallel import Team
from spectralchain.runtime.progress import progress

log = logging.getLogger(__name__)
_PIXELS_AT_ONCE = 2**21
_NAMED = 50


def band_for(particles: Particles, resolution: float, strictly: bool = False) -> Band:
    """One band for all particles: the smallest box among them, and no finer than the finest pixels allow.

    It ends at the shell nearest to the resolution or, `strictly`, at the last one that is no finer.
    """
    length = float((particles.box * particles.pixel_size).min())
    nyquist = int((length / particles.pixel_size.min() - 1) / 2 + 1e-6)
    return disc(length, max(3, min((int if strictly else round)(length / resolution), nyquist)))


def usual_centre(particles: Particles) -> np.ndarray:
    """That of a map of the particles' box, with its corner at zero."""
    return np.full(3, particles.box[0] // 2 * particles.pixel_size[0])


def _kinds(particles: Particles) -> np.ndarray:
    """(n,) the first row of those whose images need the same filter."""
    optics = particles.optics
    keys = [particles.pixel_size]
    if are_aberrated(optics):
        keys += [optics.group_numbers, optics.voltage_kv, optics.spherical_aberration_mm]
        keys += list(optics.magnification.reshape(-1, 4).T)
    _, first, kind = np.unique(np.column_stack(keys), True, True, axis=0)
    return first[kind.ravel()]


def spectrum_reader(
    particles: Particles, band: Band, damaged: np.ndarray | None = None
) -> Callable[[np.ndarray], torch.Tensor]:
    """Gives (images, len(band)) without their odd aberrations, quickest for images in file order.

    Each image is scaled to unit variance, unless blank. One with NaN becomes blank, and is marked in `damaged` (N,).
    """
    transfer, particles = transfer_for(particles), particles.by_image()
    terms, kind = band.terms, _kinds(particles)
    stack_at = lru_cache(maxsize=64)(lambda index: open_stack(Path(particles.stacks[index])))

    @lru_cache(maxsize=256)
    def filter_of(row: int) -> torch.Tensor:
        size = particles.pixel_size[row]
        gains = (size / band.length) * (band.squares < (2 * size) ** -2)  # white noise then has unit power
        return torch.from_numpy(gains * undoing(particles.optics, row, band.frequencies)).to(torch.complex64)

    def read(rows: np.ndarray) -> torch.Tensor:
        parts, changes = [], (np.diff(particles.stack[rows]) != 0) | (np.diff(particles.pixel_size[rows]) != 0)
        for alike in np.split(rows, np.flatnonzero(changes) + 1):
            stored = stack_at(particles.stack[alike[0]]).read(particles.image[alike])
            is_damaged = ~np.isfinite(stored).all((1, 2))
            stored[is_damaged] = 0
            if damaged is not None:
                damaged[alike] = is_damaged
            pixels = torch.from_numpy(stored)
            pixels -= pixels[:, :1, :1].clone()  # a blank image becomes exactly zero
            pixels -= pixels.mean((1, 2), keepdim=True)
            pixels /= (torch.linalg.vector_norm(pixels, dim=(1, 2), keepdim=True) / pixels.shape[1]).clamp(min=1e-30)
            filters = torch.stack([filter_of(each) for each in kind[alike].tolist()])
            parts.append(spectra_of(pixels, particles.pixel_size[alike[0]], band) * filters)
        return transfer.restore(rows, terms, torch.cat(parts))

    return read


def damage_warning(particles: Particles, rows: tuple[int, ...]) -> str:
    """Names these images, if any."""
    particles = particles.by_image()
    named = sorted({(particles.stacks[particles.stack[row]], int(particles.image[row]) + 1) for row in rows})
    told = "; ".join(
        f"{stack}: {', '.join(str(image) for _, image in own)}" for stack, own in groupby(named[:_NAMED], itemgetter(0))
    )
    more = f", and {len(named) - _NAMED:,} more" * (len(named) > _NAMED)
    return f"{len(named):,} images have NaN or infinite pixels, and are set aside ({told}{more}; from 1)." * bool(rows)


def _storage(count: int, band: Band, memory_gb: float, folder: Path | None) -> np.ndarray | DiskRows:
    if folder is None:
        return np.empty((count, len(band)), np.complex64)
    needed_gb = count * len(band) * 8 / 1e9
    about = f"{count:,} images to {band.resolution:.1f} Å need {needed_gb:.2f} GB"
    if needed_gb <= memory_gb:
        log.info("%s of memory and no disk.", about)
        return np.empty((count, len(band)), np.complex64)
    free_gb = shutil.disk_usage(folder).free / 1e9
    if needed_gb > free_gb:
        raise InputError(
            f"{folder}: {about} of cache, but {free_gb:.2f} GB are free. "
            "Free some space, raise --memory, or give a coarser --resolution."
        )
    log.info("%s, more than --memory %g allows, so they are cached on disk in %s.", about, memory_gb, folder)
    return DiskRows(folder, len(band))


def load_images(
    particles: Particles, rows: np.ndarray, band: Band, team: Team, memory_gb: float, cache_folder: Path | None
) -> Images:
    """Load this process's share of `rows`. Without a folder they are a mere sample, which stays in memory."""
    images, owner = particles.by_image(), particles.owner
    own = np.flatnonzero(np.isin(owner, rows[team.rank :: team.size]))
    own = own[np.lexsort((images.image[own], images.stack[own]))]
    slot = np.full(len(images), -1)
    slot[own] = np.arange(len(own))
    spectra, damaged = _storage(len(own), band, memory_gb, cache_folder), np.zeros(len(images), np.float32)
    read = spectrum_reader(particles, band, damaged)
    step = max(1, _PIXELS_AT_ONCE // int(particles.box.max()) ** 2)

    def load(batch: np.ndarray) -> None:
        spectra[slot[batch]] = read(batch).numpy()
        bar.update(len(batch))

    with progress("Reading images", len(own), "image") as bar:
        team.each(load, [own[start : start + step] for start in range(0, len(own), step)])
    bad = tuple(np.flatnonzero(team.add(torch.from_numpy(damaged))).tolist())
    if 2 * len(bad) > np.isin(owner, rows).sum():
        raise InputError(f"{particles.path}: {damage_warning(particles, bad)} That is most. Extract them again.")
    return Images(
        band,
        spectra,
        slot,
        transfer_for(particles),
        team,
        bad,
        owner if particles.tilts else None,
        covered_share(particles),
    )
