"""The verdict, our own latents, and the refinement of given ones."""

import mrcfile
import numpy as np
import pytest
from helpers import copy_of, error_of

import spectralchain
from spectralchain.readers.relion import read_relion
from spectralchain.simulation import Specimen, clean_images
from spectralchain.store.folder import read_summary
from spectralchain.validation.motion import Validation

pytestmark = pytest.mark.usefixtures("no_plots")


@pytest.fixture(scope="module")
def still(data, tmp_path_factory):
    """Nothing moves, but the latents are those of a motion."""
    folder = spectralchain.simulate(
        tmp_path_factory.mktemp("still"), model=data / "model.pdb", count=800, snr=0.15, pixel_size=2.5
    )
    np.save(folder / "latents.npy", np.load(data / "latents.npy"))
    return folder


def spread_of(traces):
    return np.linalg.norm(traces - traces.mean(0, dtype=float), axis=2).mean()


def test_the_soft_modes_do_not_vouch_for_the_size_of_a_motion():
    # A still molecule in faint images can reach these significances.
    verdicts = [Validation(*np.ones((3, 2)), 25.0, size, 4.2, 7.7).motion_detected for size in (0.14, 0.5)]
    assert verdicts == [False, True]


def test_a_docked_domain_needs_no_help_from_the_soft_modes():
    tests = (*np.ones((3, 2)), 30.0, 0.3, 10.0, 3.0)
    assert Validation(*tests, is_docked=True).motion_detected and not Validation(*tests).motion_detected


def test_the_main_eigenvector_is_supported_by_both_halves(run):
    first, *_, last = read_summary(run)["eigenvector_table"]
    assert first["kept"] and first["agreement"] > 0.8 and first["gain"] > 10 * first["gain_error"]
    assert last["gain"] < 0.05 * first["gain"]


@pytest.mark.parametrize("latents", [{}, {"latents": None}], ids=["given", "own"])
def test_no_motion_is_found_where_there_is_none(still, fit, latents):
    summary, traces = fit(still, validation=True, **latents)
    assert summary["motion_detected"] is False and summary["verdict"].startswith("No motion")
    assert spread_of(traces) < 0.01 and error_of(still, traces) < 0.2
    assert not any("belong" in warning for warning in summary["warnings"])


@pytest.mark.usefixtures("no_search")
def test_latents_made_of_the_images_own_noise_do_not_fool_the_verdict(data, still, fit, tmp_path):
    own = copy_of(still, tmp_path)
    particles, images = read_relion(own / "particles.star"), mrcfile.read(own / "particles.mrcs")
    trace = np.load(data / "truth.npz")["trace"].astype(float)
    start = np.load(own / "truth.npz")["trace"][0] - particles.box[0] // 2 * 2.5
    specimen = Specimen(np.array([start, start + 0.05 * (trace[-1] - trace[0])]), np.ones(214), 2.5)
    here, there = (np.concatenate(list(clean_images(specimen, np.full(800, frame), particles))) for frame in (0, 1))
    residual = images - here * (images * here).sum() / (here**2).sum()
    np.save(own / "latents.npy", (residual * (there - here)).sum((1, 2)))
    summary, traces = fit(own, validation=True)
    assert summary["latent_test_significance"] > 6  # held-out images alone would be convinced
    assert summary["motion_detected"] is False and spread_of(traces) < 0.01


@pytest.mark.usefixtures("no_search")
def test_shuffled_latents_give_no_motion_and_a_warning(data, fit, tmp_path):
    np.save(tmp_path / "z.npy", np.random.default_rng(0).permutation(np.load(data / "latents.npy")))
    summary, _ = fit(data, validation=True, latents=tmp_path / "z.npy")
    assert summary["motion_detected"] is False and "seem not to belong" in summary["warnings"][0]


@pytest.mark.parametrize("cause", ["viewing direction", "defocus"])
@pytest.mark.usefixtures("no_search")
def test_latents_that_follow_something_else_get_a_warning(data, fit, tmp_path, cause):
    particles = read_relion(data / "particles.star")
    column = particles.optics.defocus[:, 0] if cause == "defocus" else particles.rotations[:, 2, 2] ** 2
    np.save(tmp_path / "z.npy", np.column_stack([np.load(data / "latents.npy")[:, 0], 2 * column / column.std()]))
    summary, _ = fit(data, latents=tmp_path / "z.npy")
    assert [warning.split(",")[0] for warning in summary["warnings"]] == [f"The embedding follows {cause}"]


@pytest.mark.parametrize("route", ["modes", "volumes"])
@pytest.mark.usefixtures("no_search")
def test_our_own_latents_recover_the_motion(data, fit, route):
    summary, traces = fit(data, latents=None, own_embedding=route, validation=True)
    assert summary["motion_detected"] is True and error_of(data, traces) < 1.2


@pytest.mark.usefixtures("no_search")
def test_noisy_latents_are_improved_by_the_images(data, fit, tmp_path):
    latents = np.load(data / "latents.npy")
    np.save(tmp_path / "z.npy", latents + np.random.default_rng(0).normal(0, 0.8, latents.shape))
    as_given = error_of(data, fit(data, latents=tmp_path / "z.npy", refine_latents=False)[1])
    summary, traces = fit(data, latents=tmp_path / "z.npy")
    assert summary["latents_refinement"] != "kept" and error_of(data, traces) < 0.8 * as_given
