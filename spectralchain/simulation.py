"""Synthetic data sets with a known answer."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import mrcfile
import numpy as np
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation

from spectralchain.chain.beads import RESIDUE_ELECTRONS
from spectralchain.errors import InputError
from spectralchain.imaging.band import disc, images_of
from spectralchain.imaging.ctf import Transfer, transfer_of
from spectralchain.imaging.projection import cameras_of, project
from spectralchain.output.coordinates import template_of, usable_format, write_models
from spectralchain.output.rows import require_space
from spectralchain.output.volumes import write_map
from spectralchain.readers.limits import require_memory
from spectralchain.readers.models import reference_of
from spectralchain.readers.relion import star_blocks
from spectralchain.readers.star import star_text
from spectralchain.readers.structures import read_structure
from spectralchain.records import Optics, Particles, dose_rate
from spectralchain.runtime.progress import announce, progress
from spectralchain.scenarios import scenario_of, with_copies
from spectralchain.settings import SimulateSettings
from spectralchain.store.files import replacing, write_text
from spectralchain.store.ownership import Destination, Writer
from spectralchain.tilt_simulation import TOTAL_DOSE, as_series, series_files

log = logging.getLogger(__name__)
EXAMPLE = Path(__file__).parent / "data" / "adenylate_kinase.pdb.gz"
_BATCH = 100
_ATOM_WIDTH, _RESIDUE_WIDTH = 1.5, 2.5  # Å
# Real images, as measured on those of β-galactosidase. An atom scatters by so many Å for each electron, and the ice
# that it displaces would have; each has a B-factor in Å² that includes the microscope's envelope.
_ATOM, _DISPLACED = (0.44, 160.0), (0.25, 300.0)
_DETECTOR = 25.5  # the variance of the white noise in a pixel of 1 Å², which is that of 8 electrons
_DOSE = 31.0  # electrons on an Å² that those images were taken with
# The ice and the neighbours are imaged too. Their power, against the detector's, is 1 at a period of so many Å, grows
# as this power of the period, and levels off at the last.
_ICE = 19.6, 2.6, 150.0


@dataclass(frozen=True)
class Specimen:
    """Gaussian blobs in several conformations."""

    frames: np.ndarray  # (frames, blobs, 3) about the map's centre
    weights: np.ndarray  # (blobs,), or (frames, blobs) if some frames lack some
    width: float | None  # Å, their standard deviation; without one they are electrons, and scatter as in real images

    def shape(self, square: np.ndarray) -> np.ndarray:
        """A blob's transform at squared frequencies, in 1/Å²."""
        if self.width is None:
            return _ATOM[0] * np.exp(-_ATOM[1] * square / 4) - _DISPLACED[0] * np.exp(-_DISPLACED[1] * square / 4)
        return np.exp(-2 * (np.pi * self.width) ** 2 * square)


def random_particles(count: int, box: int, pixel_size: float, rng: np.random.Generator) -> Particles:
    """Uniform orientations, small shifts, and a 300 kV microscope at 0.8 to 2.2 µm."""
    zero = np.zeros(count)
    defocus = rng.uniform(8e3, 22e3, (count, 1)) + rng.uniform(0, 400, (count, 1)) * [1, -1]
    optics = Optics(
        defocus, rng.uniform(0, np.pi, count), zero, zero + 300, zero + 2.7, zero + 0.1, zero, zero + 1,
        np.tile(np.eye(2), (count, 1, 1)), zero.astype(int),
    )  # fmt: skip
    return Particles(
        Path("particles.star"), Rotation.from_quat(rng.normal(size=(count, 4))).as_matrix(),
        rng.normal(0, 2, (count, 2)), optics, zero + pixel_size, np.full(count, box), ["particles.mrcs"],
        zero.astype(int), np.arange(count), half=np.arange(count) % 2,
    )  # fmt: skip


def clean_images(specimen: Specimen, state: np.ndarray, particles: Particles) -> Iterator[np.ndarray]:
    """Batches (batch, box, box) of noise-free images of the frames `state` (n,)."""
    dose = torch.from_numpy(particles.tilts.dose[:, None]).float() if particles.tilts else None
    state, particles = state[particles.owner[: np.searchsorted(particles.owner, len(state))]], particles.by_image()
    box = int(particles.box[0])
    band = disc(box * float(particles.pixel_size[0]), box // 2 - 1)
    terms, transfer = band.terms, transfer_of(particles.optics)
    shape = torch.from_numpy(specimen.shape(band.squares)).float()
    cameras = cameras_of(particles.rotations, particles.shifts, particles.optics.magnification)
    frames, weights = torch.from_numpy(specimen.frames).float(), torch.from_numpy(specimen.weights).float()
    weights = weights.expand(frames.shape[:2])
    for rows in np.array_split(np.arange(len(state)), -(-len(state) // _BATCH)):
        spectra = (
            project(frames[state[rows]], weights[state[rows]], cameras[rows], band)
            * shape
            * transfer.physical(rows, terms)
        )
        if dose is not None:
            spectra *= torch.exp(-dose[rows] * dose_rate(terms[1] + terms[3]))
        yield images_of(spectra, band, box).numpy()


def _ice(particles: Particles, transfer: Transfer, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(rows, box, box) noise that the CTF has shaped, beside white noise of unit variance."""
    box = int(particles.box[0])
    band = disc(box * float(particles.pixel_size[0]), box // 2 - 1)
    period = np.minimum(1 / np.linalg.norm(band.frequencies, axis=1), _ICE[2])
    noise = rng.normal(0, box / np.sqrt(2), (len(rows), 2 * len(band))).view(complex) * (period / _ICE[0]) ** (
        _ICE[1] / 2
    )
    spectra = torch.from_numpy(noise.astype(np.complex64)) * transfer.physical(rows, band.terms)
    return images_of(spectra, band, box).numpy()


def noisy_images(
    specimen: Specimen, state: np.ndarray, particles: Particles, snr: float, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Batches with white noise of unit variance. A specimen of electrons has ice, and a real signal for `snr`."""
    is_real, transfer = specimen.width is None, transfer_of(particles.by_image().optics)
    # A tilt has fewer electrons than a single image.
    lit = np.sqrt(TOTAL_DOSE / _DOSE / particles.images_each) if particles.tilts else 1.0
    if is_real:
        gain = lit / (np.sqrt(_DETECTOR) * particles.pixel_size[0])
    else:
        gain = np.sqrt(snr / np.concatenate(list(clean_images(specimen, state[:500], particles))).var())
    done = 0
    for batch in clean_images(specimen, state, particles):
        images = gain * batch + rng.standard_normal(batch.shape, np.float32)
        if is_real:
            images += lit * _ice(particles, transfer, done + np.arange(len(batch)), rng)
        done += len(batch)
        yield images.astype(np.float32)


def write_stack(
    path: Path, specimen: Specimen, state: np.ndarray, particles: Particles, snr: float, rng: np.random.Generator
) -> None:
    box = int(particles.box[0])
    with replacing(path) as draft, progress("Simulating", len(particles.owner), "image") as bar:
        with mrcfile.new_mmap(draft, (len(particles.owner), box, box), mrc_mode=2, overwrite=True) as stack:
            stack.set_image_stack()
            stack.voxel_size = particles.pixel_size[0]
        # Plain writes, because a full disk under a memory map kills the process.
        with draft.open("r+b") as stream:
            stream.seek(1024)
            for images in noisy_images(specimen, state, particles, snr, rng):
                stream.write(images.tobytes())
                bar.update(len(images))


def _write_map(path: Path, specimen: Specimen, box: int, pixel_size: float) -> None:
    edges = (np.arange(box + 1) - box // 2 - 0.5) * pixel_size
    weights = np.broadcast_to(specimen.weights, specimen.frames.shape[:2]).ravel() / len(specimen.frames)
    volume = np.histogramdd(specimen.frames.reshape(-1, 3)[:, ::-1], [edges] * 3, weights=weights)[0]
    write_map(
        path, ndimage.gaussian_filter(volume, (specimen.width or _ATOM_WIDTH) / pixel_size), pixel_size, np.zeros(3)
    )


def _latents(traces: np.ndarray, state: np.ndarray, noise: float, rng: np.random.Generator) -> np.ndarray:
    """(n, 3): the frames' principal components, with the first scaled to unit variance, plus noise."""
    left, size, _ = np.linalg.svd((traces - traces.mean(0)).reshape(len(traces), -1), full_matrices=False)
    components = np.zeros((len(traces), 3))
    components[:, : len(size)] = (left * size)[:, :3] * np.sqrt(len(traces)) / max(size[0], 1e-3)
    return (components[state] + rng.normal(0, noise, (len(state), 3))).astype(np.float32)


def with_pose_errors(particles: Particles, degrees: float, rng: np.random.Generator) -> Particles:
    turns = Rotation.from_rotvec(rng.normal(0, np.radians(degrees), (len(particles), 3))).as_matrix()
    shifts = particles.shifts + rng.normal(0, degrees / 3, particles.shifts.shape)
    return replace(particles, rotations=particles.rotations @ turns, shifts=shifts)


def _save(path: Path, save: Callable[..., None], *arrays: np.ndarray, **named: np.ndarray) -> None:
    with replacing(path) as draft, draft.open("wb") as stream:
        save(stream, *arrays, **named)


def _image_files(
    specimen: Specimen, state: np.ndarray, particles: Particles, settings: SimulateSettings, rng: np.random.Generator
) -> dict[str, Writer]:
    if settings.tilts:
        series = as_series(particles, settings.tilts, rng)
        images = chain.from_iterable(noisy_images(specimen, state, series, settings.snr, rng))
        return series_files(series, with_pose_errors(series, settings.pose_error, rng), images)
    return {
        "particles.mrcs": lambda path: write_stack(path, specimen, state, particles, settings.snr, rng),
        "particles.star": lambda path: write_text(
            path, star_text(star_blocks(with_pose_errors(particles, settings.pose_error, rng)))
        ),
    }


def simulate_folder(source: Path, folder: Path, settings: SimulateSettings, seed: int, overwrite: bool) -> Path:
    """Draw each particle from the scenario's frames, of which the first becomes the reference."""
    structure, rng = read_structure(source), np.random.default_rng(seed)
    reference = reference_of(structure, source)
    if any(model.count_atom_sites() != len(reference.atoms) for model in structure):
        raise InputError(f"{source}: its models have different numbers of atoms. Give models of the same atoms.")
    if len(structure) == 1 and settings.scenario == "models":
        log.warning("%s has a single model, so nothing will move.", source)
    models = np.array([[site.atom.pos.tolist() for site in model.all()] for model in structure])
    scenario, heavy = scenario_of(settings.scenario, models), reference.electrons > 0
    frames = scenario.frames - scenario.frames[:, :, reference.is_trace].mean((0, 1, 2))
    has_atoms, electrons = heavy.sum() > 2 * len(reference.trace), reference.electrons[heavy]
    width = None if settings.signal == "real" else _ATOM_WIDTH if has_atoms else _RESIDUE_WIDTH
    if width is None and not has_atoms:
        electrons = electrons * RESIDUE_ELECTRONS / np.median(electrons)
    specimen = Specimen(
        frames[:, :, heavy].reshape(len(frames), -1, 3),
        (scenario.present[..., None] * electrons).reshape(len(frames), -1),
        width,
    )
    diameter = 2 * np.linalg.norm(specimen.frames, axis=-1).max()
    box = settings.box or max(32, 8 * int(np.ceil((1.25 * diameter + 20) / settings.pixel_size / 8)))
    if box % 2 or box * settings.pixel_size < diameter or box < 16:
        raise InputError(
            f"The box of {box} pixels is odd, or too small for a molecule of {diameter:.0f} Å. Leave --box out."
        )
    require_space(folder, 4 * box**2 * settings.count * max(1, settings.tilts), "give a smaller --count")
    require_memory(
        folder, 3000 * settings.count * max(1, settings.tilts)
    )  # bytes for each particle's row, as numbers and as text
    particles = random_particles(settings.count, box, settings.pixel_size, rng)
    state = rng.integers(len(frames), size=settings.count)
    frames = frames[:, : scenario.modelled] + box // 2 * settings.pixel_size
    template, first = template_of(with_copies(structure, scenario.modelled)), frames[0].reshape(-1, 3)
    traces = frames[:, :, reference.is_trace].reshape(len(frames), -1, 3)
    present = np.repeat(scenario.present[:, : scenario.modelled], len(reference.trace), 1)
    truth = {"trace": traces.astype(np.float32), "state": state, "present": present}
    files: dict[str, Writer] = {  # in this order, in which they draw their random numbers
        **_image_files(specimen, state, particles, settings, rng),
        "map.mrc": lambda path: _write_map(path, specimen, box, settings.pixel_size),
        f"model.{usable_format(template, first, 'pdb')}": lambda path: write_models(path, template, [first]),
        "latents.npy": lambda path: _save(
            path, np.save, _latents(traces * present[..., None], state, settings.latent_noise, rng)
        ),
        "truth.npz": lambda path: _save(
            path, np.savez, **truth, rotations=particles.rotations, shifts=particles.shifts
        ),
    }
    destination = Destination(folder, [source], overwrite)
    destination.check((name, None) for name in files)
    announce("Simulating")
    for name, writer in files.items():
        destination.put(name, writer)
    log.info(
        "Simulated %d particles in boxes of %d pixels at %g Å in %s.", settings.count, box, settings.pixel_size, folder
    )
    return folder


def errors_against(truth: np.ndarray, traces: np.ndarray) -> tuple[float, float]:
    """The paper's errors in Å for traces (particles, m, 3): the average, and the mean of each particle's largest."""
    distances = np.linalg.norm(traces - truth, axis=-1)
    return float(distances.mean()), float(distances.max(1).mean())
