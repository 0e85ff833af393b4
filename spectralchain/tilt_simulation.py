"""Synthetic tilt series, written as RELION 5 extracts them: a premultiplied, masked stack for each particle."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import mrcfile
import numpy as np
import torch
from scipy.spatial.transform import Rotation

from spectralchain.imaging.band import monomials
from spectralchain.imaging.ctf import transfer_of
from spectralchain.output.tilt_files import set_text
from spectralchain.readers.optimisation_sets import CENTRED, FLAGS, ORIGINS
from spectralchain.readers.relion import ANGLES, euler_from_rotations, star_blocks
from spectralchain.readers.star import star_text
from spectralchain.records import CTF_PREMULTIPLIED, Located, Particles, Picks, Tilts, dose_rate, taken
from spectralchain.store.files import replacing, write_text
from spectralchain.store.ownership import Writer

TOTAL_DOSE = 120.0  # electrons on an Å², as is usual
_WIDEST, _AXIS = 57.0, 85.0  # degrees
_SIZE = np.array([4000.0, 4000.0, 1200.0])  # Å, of a tomogram
_DEFOCUS = np.linspace(20e3, 35e3, 6)  # Å, one for each tomogram
_EDGE = 5  # pixels, of the mask


def _angles(count: int) -> np.ndarray:
    return np.linspace(-_WIDEST, _WIDEST, count)


def _doses(count: int) -> np.ndarray:
    """From the middle outwards, to either side in turn."""
    return TOTAL_DOSE / count * np.argsort(np.argsort(np.abs(_angles(count) - 1e-3)))


def as_series(particles: Particles, count: int, rng: np.random.Generator) -> Particles:
    """With so many tilts each, at random places in a few tomograms."""
    size, tomogram = len(particles), rng.integers(len(_DEFOCUS), size=len(particles))
    owner, tilt = np.divmod(np.arange(size * count), count)
    turns = Rotation.from_euler(
        "ZY", np.column_stack([np.full(count, _AXIS), _angles(count)]), degrees=True
    ).as_matrix()
    places = rng.uniform(0, _SIZE, (size, 3))
    defocus = _DEFOCUS[tomogram[owner]] + np.einsum("ni,ni->n", turns[tilt, 2], places[owner] - _SIZE / 2)
    optics = replace(
        taken(particles.optics, owner), defocus=np.column_stack([defocus] * 2), scale=turns[tilt, 2, 2],
        defocus_angle=0 * defocus,
    )  # fmt: skip
    names = [f"TS_{number + 1:02d}" for number in range(len(_DEFOCUS))]
    labels = np.array([f"{names[each]}/{row + 1}" for row, each in enumerate(tomogram)])
    tilts = Tilts(
        source=particles.path, tomograms=None, owner=owner, row=owner, turns=turns[tilt], optics=optics,
        located=Located(labels, np.tile(np.eye(3), (size, 1, 1)), 0 * places, places), shifts=np.zeros((len(owner), 2)),
        stack=owner, image=tilt, dose=_doses(count)[tilt], weighted_dose=_doses(count)[tilt],
    )  # fmt: skip
    picks = Picks(names, tomogram, np.full((size, 2), np.nan), np.full(size, -1))
    stacks = [f"stacks/{row + 1:06d}.mrcs" for row in range(size)]
    return replace(particles, tilts=tilts, picks=picks, stacks=stacks, stack=np.arange(size))


def _particle_blocks(particles: Particles, tilts: Tilts, picks: Picks) -> dict[str, dict[str, np.ndarray]]:
    multiplied = replace(particles.optics, treatment=np.full(len(particles), CTF_PREMULTIPLIED))
    blocks, origins = star_blocks(replace(particles, optics=multiplied)), np.pad(particles.shifts, ((0, 0), (0, 1)))
    rows = {
        "rlnTomoName": np.array(picks.micrographs)[picks.micrograph],
        "rlnTomoParticleName": tilts.located.names,
        "rlnImageName": np.array(particles.stacks),
        FLAGS: np.full(len(particles), f"[{','.join('1' * (tilts.image.max() + 1))}]"),
        **dict(zip(ANGLES, euler_from_rotations(particles.rotations).T)),
        **dict(zip(ORIGINS, origins.T)),
        **dict(zip(CENTRED, (tilts.located.places - _SIZE / 2 + origins).T)),
        **{name: blocks["particles"][name] for name in ("rlnOpticsGroup", "rlnRandomSubset")},
    }
    return {"general": {"rlnTomoSubTomosAre2DStacks": np.ones(1, int)}, "optics": blocks["optics"], "particles": rows}


def _tomogram_blocks(names: list[str], count: int, pixel_size: float) -> dict[str, dict[str, np.ndarray]]:
    each, ones = np.ones(len(names)), np.ones(count)
    sizes = {f"rlnTomoSize{axis}": each * size / pixel_size for axis, size in zip("XYZ", _SIZE)}
    shared = {"rlnTomoName": np.array(names), "rlnTomoHand": each, "rlnTomoTiltSeriesPixelSize": each * pixel_size}
    stage = {
        "rlnTomoYTilt": _angles(count),
        "rlnTomoZRot": _AXIS * ones,
        "rlnMicrographPreExposure": _doses(count),
        "rlnCtfScalefactor": np.cos(np.radians(_angles(count))),
    }
    series = {
        name: {**stage, "rlnDefocusU": own * ones, "rlnDefocusV": own * ones} for name, own in zip(names, _DEFOCUS)
    }
    return {"global": {**shared, **sizes}, **series}


def _write_stack(path: Path, tilts: Tilts, pixel_size: float, images: Iterator[np.ndarray]) -> None:
    raw = np.array(list(islice(images, len(tilts.owner))))
    box = raw.shape[1]
    frequencies = np.stack(np.meshgrid(np.fft.rfftfreq(box, pixel_size), np.fft.fftfreq(box, pixel_size)), -1)
    terms = monomials(frequencies.reshape(-1, 2))
    transfer = transfer_of(tilts.optics).physical(np.arange(len(raw)), terms)
    transfer *= torch.exp(-torch.from_numpy(tilts.dose[:, None]).float() * dose_rate(terms[1] + terms[3]))
    radius = np.hypot(*np.meshgrid(*[np.arange(box) - box // 2] * 2))
    mask = np.sin(np.pi / 2 * ((box / 2 - radius) / _EDGE).clip(0, 1)) ** 2
    stack = np.fft.irfft2(np.fft.rfft2(raw) * transfer.numpy().reshape(len(raw), box, -1)) * mask
    with replacing(path) as draft:
        mrcfile.write(draft, stack.astype(np.float16), overwrite=True, voxel_size=pixel_size)


def series_files(particles: Particles, stated: Particles, images: Iterator[np.ndarray]) -> dict[str, Writer]:
    """The stacks, which take the raw images in this order, and the files with the `stated` poses."""
    tilts, picks, pixel_size = particles.tilts, particles.picks, float(particles.pixel_size[0])
    assert tilts is not None and picks is not None
    count = len(tilts.owner) // len(particles)
    texts = {
        "particles.star": star_text(_particle_blocks(stated, tilts, picks)),
        "tomograms.star": star_text(_tomogram_blocks(picks.micrographs, count, pixel_size)),
        "optimisation_set.star": set_text(Path("particles.star"), Path("tomograms.star")),
    }
    files: dict[str, Writer] = {
        name: partial(
            _write_stack, tilts=tilts.only(row * count + np.arange(count)), pixel_size=pixel_size, images=images
        )
        for row, name in enumerate(particles.stacks)
    }
    return {**files, **{name: partial(write_text, text=text) for name, text in texts.items()}}
