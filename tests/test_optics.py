"""Beam tilt, Zernike terms, magnification and the MTF: applied as RELION applies them, and kept in what is written."""

import mrcfile
import numpy as np
import pytest
import specimens
from helpers import ROOT, cs_fields, inputs_of, save_cs, shell_correlation

import spectralchain
from spectralchain.imaging.aberrations import undoing
from spectralchain.output.particle_files import subset_files
from spectralchain.readers.particles import read_particles
from spectralchain.readers.relion import read_relion
from spectralchain.settings import ParticleSettings

pytestmark = pytest.mark.usefixtures("no_plots")


@pytest.mark.parametrize("kind", ["tilt", "odd"])
def test_the_map_is_relions_and_the_fit_stays_still(tmp_path, kind):
    aberrated = specimens.aberrated(tmp_path, kind == "tilt")
    summary = spectralchain.run(**inputs_of(aberrated, latents=None), out=aberrated / "run", resolution=9.0)
    assert not summary["motion_detected"] and not summary["warnings"]
    ours = mrcfile.read(spectralchain.maps(aberrated / "run", aberrated / "maps") / "corrected.mrc")
    relions = np.load(ROOT / "tests/data/relion_map.npz")[kind].astype(float)
    assert shell_correlation(ours, relions)[:16].min() > 0.95  # the finer shells hold only noise


def test_each_group_is_given_the_average_mtf(tmp_path):
    optics = read_particles(specimens.aberrated(tmp_path, True) / "particles.star", ParticleSettings()).optics
    sizes = [abs(undoing(optics, row, np.array([[0.06, 0.08]]))[0]) for row in (0, 450)]
    assert sizes == pytest.approx([(1 + np.exp(-0.7)) / 2, (1 + np.exp(0.7)) / 2], rel=1e-4)


def test_a_star_subset_of_cryosparc_particles_keeps_groups_tilt_and_picks(data, tmp_path):
    particles, rows = read_particles(data / "particles.star", ParticleSettings()), np.arange(800)
    fields = {
        **cs_fields(particles, 2.5),
        "ctf/exp_group_id": np.uint32(rows // 400),
        "ctf/tilt_A": np.float32(np.outer(1 + rows // 400, [2700, -5400])),
        "location/micrograph_path": np.array([f"J2/mic{row // 40}.mrc".encode() for row in rows]),
        "location/micrograph_shape": np.tile(np.uint32([4000, 6000]), (800, 1)),
        "location/center_x_frac": rows / 800,
        "location/center_y_frac": np.full(800, 0.25),
    }
    files = subset_files(save_cs(tmp_path / "J7.cs", fields), {"some": rows[200::400]}, ParticleSettings())
    files["some.star"](tmp_path / "some.star")
    written = read_relion(tmp_path / "some.star")
    tilts = [written.optics.groups[number].beam_tilt for number in written.optics.group_numbers]
    np.testing.assert_allclose(tilts, [[0.1, -0.2], [0.2, -0.4]], atol=1e-5)
    assert written.picks.micrographs == ["J2/mic5.mrc", "J2/mic15.mrc"]
    assert written.picks.place[:, 0].tolist() == [1500, 4500]
