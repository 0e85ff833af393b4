"""Parts that come and go, and their separation from motion."""

import csv

import gemmi
import numpy as np
import pytest
import specimens
from helpers import QUICK, inputs_of
from matplotlib.image import imread
from specimens import IN_B, RESIDUES

import spectralchain
from spectralchain.cli import main
from spectralchain.readers.star import read_star
from spectralchain.store.folder import read_summary


def truth_of(data):
    """Each particle's trace, and which residues it holds."""
    with np.load(data / "truth.npz") as truth:
        return truth["trace"][truth["state"]], truth["present"][truth["state"]]


def error_where_present(data, traces):
    true, present = truth_of(data)
    return np.linalg.norm(traces - true, axis=2)[present].mean()


def occupancies_in(path):
    structure = gemmi.read_structure(str(path))
    return np.array([site.atom.occ for site in structure[0].all()])


@pytest.fixture(scope="module")
def rocking(tmp_path_factory):
    """B rocks where it is, and is missing from half the particles. The run has no latents."""
    folder, frames = tmp_path_factory.mktemp("rocking"), specimens.pair([*np.linspace(0, 20, 6)] * 2)
    data = specimens.write(folder / "data", frames, ~(IN_B & (np.arange(12) >= 6)[:, None]), count=1200)
    spectralchain.run(**inputs_of(data, latents=None), out=folder / "run", **QUICK)
    return data, folder / "run"


@pytest.mark.parametrize("latents", [{}, {"latents": None}], ids=["given", "own"])
def test_absence_is_not_taken_for_motion(fit, tmp_path, latents):
    data = specimens.half_bound_with_a_stranger(tmp_path / "data")
    summary, traces = fit(data, validation=True, **latents)
    assert summary["composition_detected"] is True and summary["motion_detected"] is False
    assert [part["residues"] for part in summary["parts"]] == [["B:1-214"]] and len(summary["unmodelled"]) == 1
    assert error_where_present(data, traces) < 0.3 and summary["warnings"] == []
    assert np.mean((spectralchain.occupancy(tmp_path / "run") > 0.5) == truth_of(data)[1], 0).min() > 0.98
    spectralchain.states(tmp_path / "run", tmp_path / "states")
    assert len(list((tmp_path / "states").glob("*.star"))) == 2


@pytest.mark.usefixtures("no_plots", "no_search")
def test_parts_that_the_same_particles_hold_are_one_and_one_that_all_hold_is_none(fit, tmp_path, monkeypatch):
    def too_many(search, *_):
        residue = search.beads.residue
        return np.select([residue < 60, residue < 214, residue < 320], [1, 0, 2], 3), np.array([5.0, 30, 20])

    monkeypatch.setattr("spectralchain.method.makeup._parts_in", too_many)
    data = specimens.write(tmp_path / "data", specimens.pair([0, 0]), np.stack([IN_B | True, ~IN_B]))
    assert [(part["residues"], part["significance"]) for part in fit(data)[0]["parts"]] == [(["B:1-214"], 30)]


def test_a_domain_that_goes_missing_is_not_docked_into_a_like_one_that_the_model_lacks(tmp_path, no_plots):
    home = specimens.pair()[0]
    twin = specimens.with_weights(specimens.touching(home, home[IN_B][:160], np.array([0.3, 1.0, 0])))
    data = specimens.write(tmp_path / "data", np.array([home, home]), np.stack([IN_B | True, ~IN_B]), extra=twin)
    summary = spectralchain.run(**inputs_of(data, latents=None), out=tmp_path / "run", resolution=11.0, eigenvectors=3)
    assert summary["composition_detected"] is True and summary["motion_detected"] is False
    assert error_where_present(data, spectralchain.traces(tmp_path / "run")) < 1


def test_a_wide_swing_is_not_taken_for_absence(fit, tmp_path):
    summary, _ = fit(specimens.write(tmp_path / "data", specimens.pair([0, 35])), validation=True)
    assert summary["motion_detected"] is True and summary["composition_detected"] is False


def test_a_domain_that_goes_to_many_places_is_not_taken_for_absent(tmp_path):
    """B swings by 60° either way, so that few particles have it where the model does."""
    data = specimens.write(tmp_path / "data", specimens.pair([0, -60, -40, -20, 20, 40, 60]), count=600)
    summary = spectralchain.run(
        **inputs_of(data), out=tmp_path / "run", resolution=11.0, eigenvectors=3, validation=False
    )
    assert summary["composition_detected"] is False and summary["without_density"] == []
    assert summary["unmodelled"] == []


def test_a_part_that_the_model_lacks_may_come_and_go_too(fit, tmp_path):
    data = specimens.write(tmp_path / "data", specimens.pair([0, 0]), np.stack([IN_B | True, ~IN_B]), ~IN_B, count=600)
    summary, _ = fit(data, validation=True)
    (part,) = summary["parts"]
    assert not summary["motion_detected"] and part["residues"] == [] and abs(part["unmodelled_kda"] / 23.5 - 1) < 0.3
    with (tmp_path / "run/fit/particles.csv").open() as table:
        called = np.array([float(row["occupancy_1"]) > 0.5 for row in csv.DictReader(table)])
    assert np.mean(called == (np.load(data / "truth.npz")["state"] == 0)) > 0.97


def test_a_part_that_rocks_and_is_often_missing_shows_both(rocking):
    data, run = rocking
    summary = read_summary(run)
    assert summary["motion_detected"] and summary["composition_detected"]
    assert abs(summary["parts"][0]["share"] - truth_of(data)[1][:, -1].mean()) < 0.02
    assert error_where_present(data, spectralchain.traces(run)) < 0.7
    assert "Part 1 (B:1-214) is on" in spectralchain.report(run).read_text()
    assert all(imread(run / f"results/{name}.png")[..., :3].std() > 0.05 for name in ("occupancy", "density"))


def test_npz_and_models_carry_the_occupancy(rocking, tmp_path):
    data, run = rocking
    assert main(["export", str(run), "--format=npz", f"--out={tmp_path}/all.npz"]) == 0
    arrays, present = np.load(tmp_path / "all.npz"), truth_of(data)[1]
    assert np.array_equal(arrays["traces"], spectralchain.traces(run))
    assert arrays["uncertainty"].shape == (2 * RESIDUES,) and arrays["occupancy"].dtype == np.float32
    assert np.mean((arrays["occupancy"] > 0.5) == present, 0).min() > 0.98
    assert np.array_equal(spectralchain.occupancy(run, "7,3"), arrays["occupancy"][[3, 7]])
    row = int(np.argmin(arrays["occupancy"][:, -1]))
    spectralchain.export(run, tmp_path, select=str(row), format="cif")
    assert np.array_equal(occupancies_in(tmp_path / f"particle_{row:06d}.cif"), ~IN_B)
    np.testing.assert_allclose(occupancies_in(run / "results/mean.pdb"), present.mean(0), atol=0.03)


def test_states_keep_particles_with_and_without_the_part_apart(rocking, tmp_path):
    data, run = rocking
    spectralchain.states(run, tmp_path, states=4)
    rows, holds = read_star(data / "particles.star")[1].rows, truth_of(data)[1][:, -1]
    shares = [holds[np.isin(rows, read_star(path)[1].rows)].mean() for path in sorted(tmp_path.glob("*.star"))]
    np.testing.assert_allclose(shares, [1, 1, 1, 0], atol=0.04)  # all the motion is where the part is
    models = [occupancies_in(path) for path in sorted(tmp_path.glob("*.pdb"))]
    assert [len(each) for each in models] == [2 * RESIDUES] * 3 + [RESIDUES] and min(map(min, models)) > 0.95
