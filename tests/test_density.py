"""Density that the model lacks, residues that have none, and what is said of both."""

import mrcfile
import numpy as np
import pytest
import specimens
from helpers import error_of
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import cKDTree
from specimens import CENTRE, IN_B, RESIDUES

import spectralchain
from spectralchain.chain.stretches import best_stretches
from spectralchain.store.folder import read_summary

pytestmark = pytest.mark.usefixtures("no_plots")
SWINGS = np.linspace(0, 20, 9)


def dense_points(path, level):
    with mrcfile.open(path) as volume:
        return np.argwhere(volume.data.transpose() > level) * volume.voxel_size.x + volume.header.origin.tolist()


def test_a_micelle_and_a_missing_domain_are_mapped_and_do_not_pull_on_the_model(fit, tmp_path):
    frames = specimens.pair(SWINGS)
    domain = specimens.stranger(frames[0])
    belt = specimens.micelle(frames[0])
    extra = np.vstack([specimens.with_weights(domain), belt[cKDTree(domain).query(belt[:, :3])[0] > 5]])
    data = specimens.write(tmp_path / "data", frames, extra=extra)
    summary, traces = fit(data, validation=True)
    assert summary["motion_detected"] and not summary["composition_detected"] and summary["warnings"] == []
    assert error_of(data, traces) < 0.6 and abs(summary["swelling"] - 1) < 0.015
    assert 0.7 < sum(region["like_residues"] for region in summary["unmodelled"]) / extra[:, 3].sum() < 1.3
    assert all(name.startswith("A:") for name in summary["unmodelled"][0]["near"][:3])
    mapped = dense_points(tmp_path / "run/results/unmodelled.mrc", 0.25)
    assert cKDTree(extra[:, :3] + CENTRE).query(mapped)[0].max() < 8
    assert np.mean(cKDTree(mapped).query(domain + CENTRE)[0] < 4) > 0.95
    script = (tmp_path / "run/results/trajectory.cxc").read_text()
    assert "open unmodelled.mrc\nvolume last-opened style surface level" in script
    assert "The model lacks the density of about" in spectralchain.report(tmp_path / "run").read_text()


def test_what_the_model_lacks_moves_with_the_part_that_carries_it(fit, tmp_path):
    """The model has only the third of B that lies nearest the hinge. The rest swings by up to 15 Å."""
    frames = specimens.pair(SWINGS)
    reach = cKDTree(frames[0, ~IN_B]).query(frames[0])[0]
    modelled = reach < np.quantile(reach[IN_B], 0.35)
    data = specimens.write(tmp_path / "data", frames, modelled=modelled)
    summary, traces = fit(data, validation=True)
    assert summary["motion_detected"] and not summary["composition_detected"] and error_of(data, traces) < 0.55
    (region,) = summary["unmodelled"]
    assert abs(region["like_residues"] / np.sum(~modelled) - 1) < 0.25
    assert any(name.startswith("B:") for name in region["near"])
    # A still map would be the blur of all the swings. One that moves is as sharp as the middle one.
    with mrcfile.open(tmp_path / "run/fit/unmodelled.mrc") as volume:
        voxels = np.indices(volume.data.shape).reshape(3, -1).T * volume.voxel_size.x + volume.header.origin.tolist()
        found = volume.data.T.ravel()
    far = frames[:, reach > np.quantile(reach[IN_B], 0.7)] + CENTRE
    near = cKDTree(far[4]).query(voxels)[0] < 8
    offsets = voxels[near, None] - frames[:, None, ~modelled] - CENTRE
    densities = np.exp(-(offsets**2).sum(3) / (2 * 3.0**2)).sum(2)
    assert np.corrcoef(found[near], densities[4])[0, 1] > np.corrcoef(found[near], densities.mean(0))[0, 1]


def test_a_predicted_tail_is_named_gets_no_occupancy_and_does_no_harm(fit, tmp_path):
    frames, turns = specimens.pair(SWINGS), np.arange(1, 31) * np.radians(100)
    outward = frames[0, -1] - frames[0].mean(0)
    axes = np.linalg.svd(outward[None])[2] * np.sign(np.linalg.svd(outward[None])[2][0] @ outward)
    helix = np.column_stack([1.5 * np.arange(1, 31), 2.3 * (np.cos(turns) - 1), 2.3 * np.sin(turns)]) @ axes
    frames = np.concatenate([frames, frames[:, -1:] + helix], 1)
    real = np.arange(frames.shape[1]) < 2 * RESIDUES
    data = specimens.write(tmp_path / "data", frames, present=real, count=1400)  # 900 only just prove the motion
    summary, traces = fit(data, validation=True)
    (name,) = summary["without_density"]
    first, last = map(int, name.removeprefix("B:").split("-"))
    assert 213 <= first <= 221 and last == 244 and not summary["composition_detected"] and not summary["unmodelled"]
    occupancy = spectralchain.occupancy(tmp_path / "run")
    assert not occupancy[:, -20:].any() and occupancy[:, :420].all()
    with np.load(data / "truth.npz") as truth:
        assert np.linalg.norm(traces - truth["trace"][truth["state"]], axis=2)[:, real].mean() < 0.55


@pytest.mark.usefixtures("no_search")
def test_a_stretch_with_too_little_density_is_named(fit, tmp_path):
    """B:118-160 is faint in every particle, as a disordered domain is."""
    numbers = np.arange(2 * RESIDUES) - RESIDUES + 1
    data = specimens.write(tmp_path / "data", specimens.pair(), np.where((numbers >= 118) & (numbers <= 160), 0.45, 1))
    summary, _ = fit(data, eigenvectors=2)
    worst = summary["unexplained"][0]
    first, last = map(int, worst["residues"].removeprefix("B:").split("-"))
    assert 112 <= first < last <= 168 and worst["misfit"] < 0 and not summary["composition_detected"]
    assert f"less density than the fit at {worst['residues']}" in spectralchain.report(tmp_path / "run").read_text()


def test_a_whole_model_gets_no_fillers_and_no_blame(run):
    summary = read_summary(run)
    assert [summary[name] for name in ("unmodelled", "without_density", "unexplained", "parts")] == [[]] * 4
    assert summary["composition_detected"] is False and not (run / "fit/unmodelled.mrc").exists()


@given(st.lists(st.floats(-1, 1), min_size=1, max_size=9), st.integers(0, 9), st.floats(0, 2))
def test_the_best_stretches_are_the_best_of_all_choices(gains, cut, toll):
    gains, segment = np.array(gains), (np.arange(len(gains)) >= cut).astype(int)

    def worth(chosen):
        return gains @ chosen - toll * np.sum((np.diff(chosen) != 0) & (np.diff(segment) == 0))

    choices = (np.arange(2 ** len(gains))[:, None] >> np.arange(len(gains))) & 1
    assert worth(best_stretches(gains, segment, toll).astype(int)) >= max(map(worth, choices)) - 1e-9
