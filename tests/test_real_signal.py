"""Specimens at the signal of real images, with a refinement's pose errors."""

import numpy as np
import pytest
import torch
from helpers import atom_line, inputs_of
from scipy.spatial.transform import Rotation

import spectralchain
from spectralchain.bodies.docking import Body
from spectralchain.bodies.domains import Contacts
from spectralchain.bodies.rigid import turns_about
from spectralchain.chain.beads import beads_of
from spectralchain.fit.springs import network_of
from spectralchain.imaging.calibration import calibration_of
from spectralchain.imaging.scene import Scene, Views
from spectralchain.readers.models import reference_of
from spectralchain.readers.particles import read_particles
from spectralchain.readers.structures import read_structure
from spectralchain.runtime.parallel import Team
from spectralchain.settings import ParticleSettings
from spectralchain.store.results import read_result
from spectralchain.workflow.loading import band_for, load_images

pytestmark = pytest.mark.usefixtures("no_plots")
REAL = {"signal": "real", "pixel_size": 3.5, "pose_error": 1.5}
JUMPING = slice(214, 428)


def truth_of(data):
    with np.load(data / "truth.npz") as truth:
        return truth["trace"][truth["state"]]


@pytest.fixture(scope="module")
def jump(trace_models, tmp_path_factory):
    return spectralchain.simulate(
        tmp_path_factory.mktemp("jump"), model=trace_models, count=2500, scenario="jump", **REAL
    )


def test_a_domain_that_jumps_is_one_site_with_its_true_shares(jump, tmp_path):
    summary = spectralchain.run(**inputs_of(jump, latents=None), out=tmp_path, resolution=9.0, eigenvectors=6)
    truth, (site,) = truth_of(jump), summary["sites"]
    away = np.linalg.norm(truth - np.median(truth, 0), axis=2).max(1) > 1
    assert site["shares"] == summary["populations"] == pytest.approx([1 - away.mean(), away.mean()], abs=0.03)
    assert summary["motions"] == 1 and all(each.startswith("B:") for each in site["residues"])
    errors = np.linalg.norm(spectralchain.traces(tmp_path) - truth, axis=2)
    assert np.median(errors[away, JUMPING].mean(1)) < 1.0  # it is 25 Å from the reference
    assert np.all(np.sqrt(np.mean(errors**2, 0)) < np.maximum(2, 3 * read_result(tmp_path).uncertainty))


def test_the_ice_is_told_from_the_detectors_noise(jump, tmp_path):
    particles, rows = read_particles(jump / "particles.star", ParticleSettings()), np.arange(2500)
    images = load_images(particles, rows, band_for(particles, 9.0), Team(), 1.0, tmp_path)
    views = Views(particles.rotations, particles.shifts, particles.optics.magnification, np.ones(2500), np.ones(2500))
    truth = torch.from_numpy(truth_of(jump) - particles.box[0] // 2 * 3.5).float()
    found = calibration_of(Scene(images, views, torch.ones(truth.shape[1])).shell_sums(truth.__getitem__, rows))
    periods = images.band.length / np.arange(1, images.band.shells + 1)
    told = periods < 26  # where the CTFs begin to differ
    np.testing.assert_allclose((found.ice / found.noise)[told], (periods[told] / 19.6) ** 2.6, rtol=0.25)


def duplex(pairs, bend):
    """PDB lines of a double helix along z, which is bent towards x by so many degrees from end to end."""
    atoms = {  # radius in Å, degrees from the base pair's dyad, and height in Å, as in B-DNA
        "P": (8.9, 95, 2.1), "OP1": (10.2, 91, 1.9), "OP2": (8.8, 103, 1.2), "O5'": (7.7, 88, 1.9),
        "C5'": (7.7, 80, 2.9), "C4'": (7.6, 70, 2.1), "O4'": (6.2, 66, 1.8), "C3'": (8.2, 69, 0.7),
        "O3'": (8.7, 61, 0.1), "C2'": (7.0, 73, -0.2), "C1'": (5.9, 67, 0.5), "N9": (4.6, 77, 0.4),
        "C8": (4.8, 93, 0.4), "N7": (3.9, 105, 0.4), "C5": (2.7, 94, 0.3), "C6": (1.6, 111, 0.2),
        "N1": (1.4, 60, 0.1), "C2": (2.6, 45, 0.1), "N3": (3.5, 53, 0.2), "C4": (3.3, 73, 0.3),
    }  # fmt: skip
    lines = []
    for chain, sign in (("A", 1), ("B", -1)):
        for number, pair in enumerate(np.arange(pairs)[::sign] - (pairs - 1) / 2, 1):
            for name, (radius, degrees, height) in atoms.items():
                x, y, z = Rotation.from_euler("z", 36 * pair - sign * degrees, degrees=True).apply([radius, 0, 0])
                z, curve = 3.38 * pair - sign * height, np.radians(bend + 1e-3) / (3.38 * pairs)
                bent = 1 / curve - (1 / curve - x) * np.cos(curve * z), y, (1 / curve - x) * np.sin(curve * z)
                lines.append(atom_line(name, "DA", chain, number, bent))
    return lines


def test_a_double_helix_bends_and_its_pairs_hold(tmp_path):
    path = tmp_path / "dna.pdb"
    path.write_text("".join(f"MODEL {n:8d}\n{''.join(duplex(40, 8 * n))}ENDMDL\n" for n in range(1, 9)))
    data = spectralchain.simulate(tmp_path / "data", model=path, count=2500, snr=0.05, pixel_size=3.5)
    summary = spectralchain.run(**inputs_of(data), out=tmp_path / "run", resolution=9.0, eigenvectors=4)
    traces, truth = spectralchain.traces(tmp_path / "run"), truth_of(data)
    assert summary["motion_detected"] and summary["motions"] == 1
    assert np.linalg.norm(traces - truth, axis=2).mean() < 0.4 * np.linalg.norm(truth - truth.mean(0), axis=2).mean()
    widths = [np.linalg.norm(each[:, :40] - each[:, :39:-1], axis=2) for each in (traces, truth)]
    assert np.sqrt(np.mean((widths[0] - widths[1]) ** 2)) < 0.3
    reference = reference_of(read_structure(path), path)
    beads = beads_of(reference)
    network = network_of(beads, reference.segment, 0 * reference.segment, reference.nucleic)
    first, second = beads.residue[network.pairs].T
    assert not network.can_open[first + second == 79].any()  # the pairs
    assert network.can_open[(first + 4 == second) & (second < 40)].all()  # which lets it bend
    # A stretch of the helix may tilt, but not turn over about its axis.
    contacts, stretch = Contacts.of(network, beads.residue), np.abs(np.abs(np.arange(80) - 39.5) - 20) < 5
    ends = contacts.points[contacts.stems(stretch)]
    body, middle = Body(contacts.points[stretch], np.ones(20), ends, ends), ends.mean(0)
    turns = Rotation.from_euler("xz", [[15, 0], [0, 180]], degrees=True).as_matrix()
    assert contacts.stems(stretch).tolist() == [15, 24, 55, 64]
    assert body.is_attached(turns_about(turns, np.tile(middle, (2, 1)), np.zeros((2, 3)))).tolist() == [True, False]
