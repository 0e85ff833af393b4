"""Reading every image once, in file order, and keeping only its useful band."""

from __future__ import annotations

import logging
import shutil
from pathlib import Path

import numpy as np
import torch

from spectralchain.errors import InputError
from spectralchain.imaging.band import Band, disc, spectra_of
from spectralchain.imaging.ctf import monomials, transfer_of
from spectralchain.imaging.images import DiskRows, Images
from spectralchain.parallel import Team
from spectralchain.progress import progress
from spectralchain.readers.stacks import Stack, open_stack
from spectralchain.records import Particles

log = logging.getLogger(__name__)
_PIXELS_AT_ONCE = 2**21


def band_for(particles: Particles, resolution: float) -> Band:
    """One band for all particles: the smallest box among them, and no finer than the coarsest pixels allow."""
    length = float((particles.box * particles.pixel_size).min())
    nyquist = int(length / particles.pixel_size.max() / 2 + 1e-6) - 1
    return disc(length, max(3, min(round(length / resolution), nyquist)))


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
    """Load this process's share of `rows`. Each image is scaled to unit variance; a blank one stays zero."""
    own = rows[team.rank :: team.size]
    own = own[np.lexsort((particles.image[own], particles.stack[own]))]
    slot = np.full(len(particles), -1)
    slot[own] = np.arange(len(own))
    spectra = _storage(len(own), band, memory_gb, cache_folder)
    transfer, terms = transfer_of(particles.optics), monomials(band.frequencies)
    jobs = []
    for group in np.split(own, np.flatnonzero(np.diff(particles.stack[own])) + 1):
        stack = open_stack(Path(particles.stacks[particles.stack[group[0]]]))
        step = max(1, _PIXELS_AT_ONCE // stack.shape[1] ** 2)
        jobs += [(stack, group[start : start + step]) for start in range(0, len(group), step)]

    def load(job: tuple[Stack, np.ndarray]) -> None:
        stack, batch = job
        pixels = torch.from_numpy(stack.read(particles.image[batch]))
        pixels -= pixels[:, :1, :1].clone()  # a blank image becomes exactly zero
        pixels -= pixels.mean((1, 2), keepdim=True)
        pixels /= (torch.linalg.vector_norm(pixels, dim=(1, 2), keepdim=True) / pixels.shape[1]).clamp(min=1e-30)
        for size in np.unique(particles.pixel_size[batch]):
            same = particles.pixel_size[batch] == size
            # White noise then has unit power, whatever the pixel size.
            values = spectra_of(pixels if same.all() else pixels[same], size, band) * (size / band.length)
            spectra[slot[batch[same]]] = transfer.restore(batch[same], terms, values).numpy()
        bar.update(len(batch))

    with progress("Reading images", len(own), "image") as bar:
        team.each(load, jobs)
    return Images(band, spectra, slot, transfer, team)
