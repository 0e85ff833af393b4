"""Large, many and local motions, with the populations and uncertainties that are stated for them."""

import csv

import gemmi
import numpy as np
import pytest
import specimens
from helpers import error_of, inputs_of, true_error_over_stated
from specimens import IN_B

import spectralchain
from spectralchain.cli import main
from spectralchain.method.alternation import Alternation
from spectralchain.store.results import read_result
from spectralchain.validation import motion

pytestmark = pytest.mark.usefixtures("no_plots")


def fitted(data, own=False, **settings):
    inputs = inputs_of(data, **({"latents": None} if own else {}))
    summary = spectralchain.run(**inputs, out=data / "run", **{"eigenvectors": 8, "resolution": 9.0, **settings})
    return summary, spectralchain.traces(data / "run")


def errors_of(data, traces):
    """(particles, residues) Å."""
    with np.load(data / "truth.npz") as truth:
        return np.linalg.norm(traces - truth["trace"][truth["state"]], axis=2)


def trace_in(path):
    structure = gemmi.read_structure(str(path))
    return np.array([site.atom.pos.tolist() for site in structure[0].all()])


@pytest.mark.parametrize("own", [False, True], ids=["given", "own"])
def test_a_domain_is_followed_round_a_full_circle(tmp_path, own):
    frames = specimens.circling(np.arange(0, 360, 3))
    data = specimens.write(tmp_path, frames, count=2400)
    summary, traces = fitted(data, own)
    assert np.linalg.norm(frames - frames[0], axis=2).max() > 60
    assert errors_of(data, traces)[:, IN_B].mean() < 1.5
    assert summary["motion_detected"] and not summary["composition_detected"] and summary["populations"] == []
    assert 0.67 < true_error_over_stated(data, data / "run") < 1.5
    bonds = np.linalg.norm(np.diff(np.concatenate([frames[:1], traces])[:, IN_B], axis=1), axis=2)
    assert np.abs(bonds - bonds[0]).max() < 0.01
    # The true mean of the domain is a line.
    spreads = [
        np.linalg.eigvalsh(np.cov(each[IN_B].T)) for each in (trace_in(data / "run/results/mean.pdb"), frames[0])
    ]
    np.testing.assert_allclose(np.sqrt(spreads[0]), np.sqrt(spreads[1]), rtol=0.1)


def test_a_swing_of_seventy_degrees_with_nothing_in_between(tmp_path):
    data = specimens.write(tmp_path, specimens.pair([0, 70]))
    summary, traces = fitted(data, own=True)
    assert errors_of(data, traces)[:, IN_B].mean() < 1.5 and not summary["composition_detected"]
    assert summary["populations"] == pytest.approx([0.5, 0.5], abs=0.05)


def test_a_fit_that_has_failed_says_so(tmp_path):
    data = specimens.write(tmp_path, specimens.circling(np.arange(0, 360, 10)), count=600)
    np.save(data / "latents.npy", np.random.default_rng(0).permutation(np.load(data / "latents.npy")))
    summary, traces = fitted(data, eigenvectors=3, match_check=False)
    assert errors_of(data, traces)[:, IN_B].mean() > 10
    assert any("B:" in warning for warning in summary["warnings"])
    assert read_result(data / "run").uncertainty[IN_B].mean() > errors_of(data, traces)[:, IN_B].mean() / 3


@pytest.mark.usefixtures("no_search")
def test_a_motion_that_is_too_weak_to_prove_gets_a_warning(tmp_path):
    summary, _ = fitted(specimens.swinging_with_a_ligand(tmp_path, snr=0.1), eigenvectors=4, resolution=12.0)
    assert not summary["motion_detected"] and "passed two of the three tests" in summary["warnings"][0]


@pytest.mark.usefixtures("no_search")
def test_a_clear_variation_that_is_too_slight_to_follow_gets_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(motion, "SMALLEST_MOTION", 100.0)
    summary, traces = fitted(specimens.write(tmp_path, specimens.pair([0, 20]), count=600), eigenvectors=3)
    assert not summary["motion_detected"] and not np.ptp(traces, axis=0).any()
    assert any("vary in some small region" in warning for warning in summary["warnings"])


def test_a_motion_that_fades_as_the_particles_are_placed_is_withdrawn(tmp_path, monkeypatch, no_search):
    def placed(self, state, motions, chart, name, keep=False):
        """As where pose errors have passed for a motion: the last places that the images give hardly differ."""
        state = place(self, state, motions, chart, name, keep)
        faded = state.centres * np.where(np.arange(state.centres.shape[1]), 0.01, 1)
        return state.placed(faded, state.task.values) if name == "last" else state

    place = Alternation._placed
    monkeypatch.setattr(Alternation, "_placed", placed)
    data = specimens.write(tmp_path, specimens.pair([0, 20]), count=600, snr=0.3)
    summary, traces = fitted(data, own=True, eigenvectors=3, resolution=12.0)
    assert not summary["motion_detected"] and not summary["sites"] and not np.ptp(traces, axis=0).any()
    assert any("passed its tests, but single images" in warning for warning in summary["warnings"])
    assert spectralchain.report(data / "run").is_file()


def test_six_independent_motions_are_all_followed(tmp_path):
    data = specimens.write(tmp_path, specimens.petals(6), count=2000, snr=0.3)
    summary, traces = fitted(data, own=True, eigenvectors=10)
    assert summary["motions"] == read_result(data / "run").places.shape[1] == len(summary["sites"]) == 6
    assert errors_of(data, traces).reshape(-1, 6, 42).mean((0, 2)).max() < 1.2  # a domain left out would be 3 off


def test_a_loop_that_flips_is_found_and_the_rest_left_alone(tmp_path):
    frames = specimens.flipping()
    data = specimens.write(tmp_path, frames, count=2500, snr=0.4, shares=[0.6, 0.4])
    summary, traces = fitted(data, own=True, resolution=8.0)
    errors, travel = errors_of(data, traces), np.linalg.norm(frames[1] - frames[0], axis=1)
    assert summary["motion_detected"] and errors[:, travel == 0].mean() < 0.15
    assert errors[:, travel > 0].mean() < 0.2 * travel[travel > 0].mean()  # the mean structure would score 0.48 of it


def test_a_loop_that_fades_is_not_sent_elsewhere(tmp_path):
    loop = np.isin(np.arange(len(IN_B)), range(42, 52))
    data = specimens.write(tmp_path, specimens.pair([0, 0]), [loop | True, ~loop], snr=0.4)
    _, traces = fitted(data, own=True, resolution=8.0)
    assert errors_of(data, traces)[:, loop].mean() < 1.5  # a flip would take it 9 away


def test_our_own_latents_work_with_a_preferred_orientation(tmp_path):
    frames = specimens.pair(np.linspace(0, 16, 20))
    data = specimens.write(tmp_path, frames, tilt=25)
    summary, traces = fitted(data, own=True)
    assert summary["motion_detected"] and summary["warnings"] == []
    assert error_of(data, traces) < 0.6 * np.linalg.norm(frames - frames.mean(0), axis=2).mean()


@pytest.fixture(scope="module")
def three_states(tmp_path_factory):
    frames = specimens.pair([0, 12, 24])
    data = specimens.write(tmp_path_factory.mktemp("states"), frames, count=1200, snr=0.2, shares=[0.7, 0.25, 0.05])
    return data, *fitted(data, own=True)


def test_three_states_get_their_true_shares_and_the_rare_one_its_own_shape(three_states):
    data, summary, traces = three_states
    state = np.load(data / "truth.npz")["state"]
    errors = np.array(summary["population_errors"])
    assert np.all(np.abs(summary["populations"] - np.array([0.7, 0.25, 0.05])) < 3 * errors) and errors.max() < 0.02
    assert errors_of(data, traces)[state == 2][:, IN_B].mean() < 2  # the nearest other state is 5 away
    assert true_error_over_stated(data, data / "run") < 1.5


def test_the_uncertainty_of_rigid_states_is_not_overstated(tmp_path):
    """Their error is that of the particles that land in the wrong state, so the images are faint enough for a dozen to.

    Where two or three are expected, as in `three_states`, chance alone takes the ratio from 0.6 to 1.
    """
    frames = specimens.pair([0, 12, 24])
    data = specimens.write(tmp_path, frames, count=1200, snr=0.12, shares=[0.4, 0.3, 0.3])
    misplaced = errors_of(data, fitted(data, own=True)[1])[:, IN_B].mean(1) > 2
    assert misplaced.sum() >= 8 and 0.67 < true_error_over_stated(data, data / "run") < 1.5


def test_the_states_that_were_found_are_written_with_their_shares(three_states, tmp_path):
    data, summary, _ = three_states
    assert main(["states", str(data / "run"), "--out", str(tmp_path), "--grouping=populations"]) == 0
    truth, rows = (
        np.load(data / "truth.npz"),
        list(csv.DictReader((tmp_path / "populations.csv").read_text().splitlines())),
    )
    assert [float(row["share"]) for row in rows] == summary["populations"]
    assert np.mean(np.loadtxt(tmp_path / "states.csv", delimiter=",", skiprows=1)[:, 1] == truth["state"] + 1) > 0.95
    for state, path in enumerate(sorted(tmp_path.glob("state_*.pdb"))):
        assert np.linalg.norm(trace_in(path) - truth["trace"][state], axis=1).mean() < 1.0
    assert main(["states", str(data / "run"), "--out", str(tmp_path)]) == 0
    assert not (tmp_path / "populations.csv").exists()


def test_states_says_so_when_the_motion_is_continuous(run, tmp_path, capsys):
    assert main(["states", str(run), "--out", str(tmp_path), "--grouping=populations"]) == 0
    assert "The motion is continuous" in capsys.readouterr().out and len(list(tmp_path.glob("state_*.pdb"))) == 5
