from dataclasses import replace
from pathlib import Path

import literal
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from spectralchain.imaging.band import disc, images_of, monomials, spectra_of
from spectralchain.imaging.ctf import transfer_of
from spectralchain.imaging.projection import cameras_of, project, project_back, weigh_back
from spectralchain.readers.relion import read_relion

STORED = Path(__file__).parent / "data"


def relative_error(values, expected):
    return float(torch.linalg.vector_norm(values - expected) / torch.linalg.vector_norm(expected))


def gaussian(band, width):
    return torch.from_numpy(np.exp(-2 * (np.pi * width) ** 2 * (band.frequencies**2).sum(1)))


@given(st.integers(0, 2**16), st.integers(1, 40), st.integers(3, 14))
def test_kernels_match_the_torch_path_even_for_beads_outside_the_box(seed, beads, shells):
    rng, band = np.random.default_rng(seed), disc(80.0, shells)
    points, weights, cameras = map(
        torch.from_numpy,
        (
            rng.normal(0, 40, (3, beads, 3)),
            rng.uniform(-1, 2, (3, beads) if seed % 2 else beads),
            rng.normal(size=(3, 2, 4)),
        ),
    )
    plain = project(points.requires_grad_(), weights, cameras, band)  # double precision takes the torch path
    pull = torch.from_numpy(rng.normal(size=plain.shape) + 1j * rng.normal(size=plain.shape))
    (expected,) = torch.autograd.grad(2 * (pull.conj() * plain).real.sum(), points)
    ones = torch.ones(3, beads, dtype=float, requires_grad=True)
    (by_weight,) = torch.autograd.grad(2 * (pull.conj() * project(points, ones, cameras, band)).real.sum(), ones)
    for real, complex in ((torch.float32, torch.complex64), (torch.float64, torch.complex128)):
        found = weigh_back(points.detach().to(real), cameras.to(real), band, pull.to(complex))
        assert relative_error(found, by_weight) < 1e-3
    single = points.detach().float(), weights.float(), cameras.float(), band
    assert relative_error(project(*single), plain.detach()) < 1e-4
    assert relative_error(project_back(*single, pull.to(torch.complex64)), expected) < 1e-3
    assert relative_error(project_back(points.detach(), weights, cameras, band, pull), expected) < 1e-6


def test_torch_path_is_the_papers_sum_of_gaussians_in_values_and_gradients():
    rng, band, width, box, pixel = np.random.default_rng(0), disc(96.0, 23), 3.0, 48, 2.0
    points, weights = torch.from_numpy(rng.uniform(-18, 18, (12, 3))).requires_grad_(), torch.ones(12).double()
    rotation, shift = Rotation.from_quat(rng.normal(size=4)).as_matrix(), np.array([3.0, -5.0])
    expected = literal.projection(
        points, weights, torch.from_numpy(rotation), torch.from_numpy(shift), width, box, pixel
    )
    camera = cameras_of(rotation[None], shift[None], np.eye(2)[None]).double()
    spectra = project(points[None], weights, camera, band) * gaussian(band, width) * 2 * np.pi * (width / pixel) ** 2
    image, probe = images_of(spectra, band, box)[0], torch.from_numpy(rng.normal(size=(box, box)))
    assert relative_error(image.detach(), (expected - expected.mean()).detach()) < 2e-3
    gradients = [torch.autograd.grad((each * (probe - probe.mean())).sum(), points)[0] for each in (image, expected)]
    assert relative_error(*gradients) < 1e-2


@pytest.mark.parametrize("row", range(4), ids=["plain", "astigmatic", "phase plate", "second group with envelope"])
def test_projection_and_ctf_match_relion_project(row):
    stored, particles = np.load(STORED / "relion_reference.npz"), read_relion(STORED / "relion_reference.star")
    band, width, rows = disc(96.0, 23), float(stored["width"]), np.array([row])
    cameras = cameras_of(particles.rotations, particles.shifts, particles.optics.magnification)[rows]
    points, weights = torch.from_numpy(stored["points"][None]).float(), torch.from_numpy(stored["weights"]).float()
    ours = project(points, weights, cameras, band) * transfer_of(particles.optics).physical(
        rows, monomials(band.frequencies)
    )
    ours = ours * gaussian(band, width) * (np.sqrt(2 * np.pi) * width / 2.0) ** 3
    assert relative_error(ours, spectra_of(torch.from_numpy(stored["images"][rows]), 2.0, band)) < 0.02


def test_magnification_scales_positions_by_its_transpose_and_the_ctf_by_itself():
    particles, matrix = read_relion(STORED / "relion_reference.star"), np.array([[1.02, 0.015], [-0.005, 0.98]])
    stretched = replace(particles.optics, magnification=np.tile(matrix, (4, 1, 1)))
    frequencies, rows, point = disc(96.0, 20).frequencies, np.arange(4), np.array([30.0, -20, 10, 1])
    expected = transfer_of(particles.optics).physical(rows, monomials(frequencies @ matrix.T))
    np.testing.assert_allclose(transfer_of(stretched).physical(rows, monomials(frequencies)), expected, atol=1e-4)
    seen = cameras_of(particles.rotations, particles.shifts, stretched.magnification).numpy()[1] @ point
    np.testing.assert_allclose(
        seen, matrix.T @ (particles.rotations[1] @ point[:3])[:2] - particles.shifts[1], atol=1e-4
    )


@pytest.mark.parametrize(("box", "pixel"), [(48, 2.0), (64, 1.5), (80, 1.5), (380, 0.3)])
def test_any_box_and_pixel_size_give_the_same_spectrum(box, pixel):
    band, point = disc(96.0, 12), torch.tensor([[7.0, -4.0, 0.0]])
    image = literal.projection(point, torch.ones(1), torch.eye(3), torch.zeros(2), 4.0, box, pixel)
    expected = gaussian(band, 4.0) * np.exp(-2j * np.pi * band.frequencies @ [7.0, -4.0]) * 2 * np.pi * 16
    assert relative_error(spectra_of(image[None], pixel, band)[0] * pixel**2, expected) < 1e-3
