"""Whole fits of simulated images, scored against their truth."""

import numpy as np
import pytest
from helpers import QUICK, copy_of, error_of, inputs_of, true_error_over_stated, unmoved_error

import spectralchain
from spectralchain.chain import build
from spectralchain.chain.frenet import angles_of, frames_of
from spectralchain.fit import skeleton
from spectralchain.imaging import comparison, ctf, gridding, probe, projection, slices
from spectralchain.store.folder import read_summary
from spectralchain.store.results import read_losses, read_result

pytestmark = pytest.mark.usefixtures("no_plots")


def bond_angle_spread(traces):
    return np.std([angles_of(frames_of(trace.astype(float)))[:, 1] for trace in traces[:60]], axis=0)


def test_the_motion_is_recovered(data, run):
    traces, summary = spectralchain.traces(run), read_summary(run)
    assert traces.shape == (800, 214, 3) and traces.dtype == np.float32
    assert unmoved_error(data) > 3.4 and error_of(data, traces) < 1.0  # the true mean structure would score 1.7
    assert summary["motion_detected"] is True and summary["particles"] == 800 and summary["warnings"] == []


def test_losses_are_recorded_and_fall_on_held_out_images(run):
    losses = [loss for loss in read_losses(run) if loss.phase == "half 1"]
    assert [loss.step for loss in losses] == list(range(len(losses)))
    assert losses[-1].held_out + 1 < losses[0].held_out < 0


def test_uncertainty_follows_the_true_error(data, run):
    with np.load(data / "truth.npz") as truth:
        error = np.linalg.norm(spectralchain.traces(run) - truth["trace"][truth["state"]], axis=2).mean(0)
    assert np.corrcoef(error, read_result(run).uncertainty)[0, 1] > 0.5
    assert 0.67 < true_error_over_stated(data, run) < 1.5


@pytest.mark.usefixtures("no_search")
def test_the_same_seed_gives_the_same_result_even_from_a_disk_cache(data, run, tmp_path):
    spectralchain.run(**inputs_of(data), out=tmp_path, memory=0, **QUICK)
    assert np.array_equal(spectralchain.traces(tmp_path), spectralchain.traces(run))


@pytest.mark.usefixtures("no_search")
def test_the_torch_path_alone_recovers_the_motion(data, fit, monkeypatch):
    for module in (comparison, ctf, gridding, probe, projection, slices):
        monkeypatch.setattr(module, "is_compiled", lambda points: False)
    monkeypatch.setattr(skeleton, "build", build.build_with_torch)
    assert error_of(data, fit(data, resolution=10.0, eigenvectors=3, rigid="A:1-10")[1]) < 1.3


@pytest.mark.usefixtures("no_search")
def test_noise_free_images_do_no_harm(trace_models, fit, tmp_path):
    data = spectralchain.simulate(tmp_path / "data", model=trace_models, count=300, snr=1e4, pixel_size=2.5)
    assert error_of(data, fit(data)[1]) < 1.0


def test_plain_sgd_improves_on_the_reference_and_holds_the_anchor(data, fit):
    summary, traces = fit(data, optimiser="sgd", epochs=12, batch_size=50, anchor="A:5")
    assert error_of(data, traces) < 0.8 * unmoved_error(data) and "Not tested" in summary["verdict"]
    np.testing.assert_allclose(traces[:, 4], np.tile(np.load(data / "truth.npz")["trace"][0, 4], (800, 1)), atol=2e-3)


def test_a_nan_stops_the_run_with_a_message(data, fit, no_search):
    with pytest.raises(spectralchain.FitError, match="NaN or infinite.*--learning-rate"):
        fit(data, optimiser="sgd", learning_rate=1e45)


def test_rigid_ranges_keep_their_shape_while_the_rest_moves(data, fit, no_search):
    _, traces = fit(data, rigid="A:1-28,A:122-155", limit="A:180-200=2")
    spread = bond_angle_spread(traces)
    assert spread[1:28].max() < 1e-4 and spread[121:155].max() < 1e-4 and spread[30:120].mean() > 5e-3
    limited = [angles_of(frames_of(trace.astype(float)))[180:199, 1] for trace in traces[:60]]
    sizes = np.linalg.svd(limited - np.mean(limited, 0), compute_uv=False)
    assert sizes[1] < 0.01 * sizes[0]  # one eigenvector besides the constant
    assert error_of(data, traces) < 1.1


def test_several_chains_with_gaps_and_excluded_particles(data, fit, no_search, tmp_path):
    data = copy_of(data, tmp_path)
    atoms = [line for line in (data / "model.pdb").read_text().splitlines(True) if line.startswith("ATOM")]
    kept = np.setdiff1d(np.arange(214), [75, 76, 77, 79, 80])  # which leaves one residue on its own
    (data / "model.pdb").write_text("".join(atoms[row][:21] + "AB"[int(row > 115)] + atoms[row][22:] for row in kept))
    latents = np.load(data / "latents.npy")
    latents[::9] = np.nan
    np.save(data / "latents.npy", latents)
    summary, traces = fit(data)
    assert (summary["chains"], summary["breaks"], summary["excluded"]) == (2, 2, 89)
    assert np.array_equal(np.isnan(traces).all((1, 2)), np.isnan(latents[:, 0]))
    with np.load(data / "truth.npz") as truth:
        assert np.nanmean(np.linalg.norm(traces - truth["trace"][truth["state"]][:, kept], axis=2)) < 1.3
