"""Reading every image once, in file order, and keeping only its useful band."""

from __future__ import annotations

import logging
import shutil
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch

from spectralchain.errors import InputError
from spectralchain.imaging.band import Band, disc, spectra_of
from spectralchain.imaging.ctf import transfer_of
from spectralchain.imaging.images import DiskRows, Images
from spectralchain.readers.stacks import open_stack
from spectralchain.records import Particles
from spectralchain.runtime.parallel import Team
from spectralchain.runtime.progress import progress

log = logging.getLogger(__name__)
_PIXELS_AT_ONCE = 2**21


def band_for(particles: Particles, resolution: float, strictly: bool = False) -> Band:
    """One band for all particles: the smallest box among them, and no finer than the coarsest pixels allow.

    It ends at the shell nearest to the resolution or, `strictly`, at the last one that is no finer.
    """
    length = float((particles.box * particles.pixel_size).min())
    nyquist = int((length / particles.pixel_size.max() - 1) / 2 + 1e-6)
    return disc(length, max(3, min((int if strictly else round)(length / resolution), nyquist)))


def spectrum_reader(particles: Particles, band: Band) -> Callable[[np.ndarray], torch.Tensor]:
    """Gives (rows, len(band)), quickest for rows in file order. Each image is scaled to unit variance, unless blank."""
    transfer, terms = transfer_of(particles.optics), band.terms
    stack_at = lru_cache(maxsize=64)(lambda index: open_stack(Path(particles.stacks[index])))

    def read(rows: np.ndarray) -> torch.Tensor:
        parts, changes = [], (np.diff(particles.stack[rows]) != 0) | (np.diff(particles.pixel_size[rows]) != 0)
        for alike in np.split(rows, np.flatnonzero(changes) + 1):
            pixels = torch.from_numpy(stack_at(particles.stack[alike[0]]).read(particles.image[alike]))
            pixels -= pixels[:, :1, :1].clone()  # a blank image becomes exactly zero
            pixels -= pixels.mean((1, 2), keepdim=True)
            pixels /= (torch.linalg.vector_norm(pixels, dim=(1, 2), keepdim=True) / pixels.shape[1]).clamp(min=1e-30)
            size = particles.pixel_size[alike[0]]
            parts.append(spectra_of(pixels, size, band) * (size / band.length))  # white noise then has unit power
        return transfer.restore(rows, terms, torch.cat(parts))

    return read


def _storage(count: int, band: Band, memory_gb: float, folder: Path) -> np.ndarray | DiskRows:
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
    particles: Particles, rows: np.ndarray, band: Band, team: Team, memory_gb: float, cache_folder: Path
) -> Images:
    """Load this process's share of `rows`."""
    own = rows[team.rank :: team.size]
    own = own[np.lexsort((particles.image[own], particles.stack[own]))]
    slot = np.full(len(particles), -1)
    slot[own] = np.arange(len(own))
    spectra, read = _storage(len(own), band, memory_gb, cache_folder), spectrum_reader(particles, band)
    step = max(1, _PIXELS_AT_ONCE // int(particles.box.max()) ** 2)

    def load(batch: np.ndarray) -> None:
        spectra[slot[batch]] = read(batch).numpy()
        bar.update(len(batch))

    with progress("Reading images", len(own), "image") as bar:
        team.each(load, [own[start : start + step] for start in range(0, len(own), step)])
    return Images(band, spectra, slot, transfer_of(particles.optics), team)
