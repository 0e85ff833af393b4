"""A focus, known conformations, ensembles, groups, several files, and a model from anywhere."""

import csv
import json
from dataclasses import replace

import gemmi
import numpy as np
import pytest
import specimens
from helpers import QUICK, atom_line, error_of, inputs_of
from scipy.spatial.transform import Rotation

import spectralchain
from spectralchain import InputError
from spectralchain.analysis.ensemble import ensemble_of
from spectralchain.cli import main
from spectralchain.readers.known import read_known
from spectralchain.readers.models import reference_of
from spectralchain.readers.relion import read_relion, star_blocks
from spectralchain.readers.star import star_text
from spectralchain.readers.structures import read_structure
from spectralchain.simulation import EXAMPLE
from spectralchain.store.folder import read_summary

TURN = Rotation.from_rotvec(np.radians(130) * np.array([1, 2, 2]) / 3)


def model_text(trace, names=None, chains=None, numbers=None):
    count = len(trace)
    columns = names or ["ALA"] * count, chains or "A" * count, numbers or range(1, count + 1), trace
    return "".join(atom_line("CA", *row) for row in zip(*columns))


def models_in(path):
    return np.array([[site.atom.pos.tolist() for site in model.all()] for model in gemmi.read_structure(str(path))])


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    """B is swung or not, and so is a loop of A, on its own."""
    folder, loop = tmp_path_factory.mktemp("sites"), specimens.flipping()
    frames = (specimens.pair([0, 24])[:, None] + (loop - loop[0])).reshape(4, -1, 3)
    specimens.write(folder, frames, count=700, snr=0.3, shares=np.outer([0.7, 0.3], [0.4, 0.6]).ravel().tolist())
    np.save(folder / "latents.npy", changed(folder) + np.random.default_rng(0).normal(0, 0.1, (700, 2)))
    models = enumerate([frames[2], specimens.pair([-30])[0]], 1)
    chains = "A" * 214 + "B" * 214
    texts = (f"MODEL     {n:4d}\n{model_text(TURN.apply(each) + 200, chains=chains)}ENDMDL\n" for n, each in models)
    (folder / "known.pdb").write_text("".join(texts))
    spectralchain.run(**inputs_of(folder), **QUICK, known=folder / "known.pdb", validation=False, out=folder / "run")
    return folder


def changed(folder):
    """(n, 2) whether each particle's loop, and its B, are swung."""
    return np.column_stack(np.divmod(np.load(folder / "truth.npz")["state"], 2)[::-1])


def test_a_known_model_gets_its_share_and_a_decoy_none(sites):
    real, decoy = read_summary(sites / "run")["known"]
    assert (real["name"], decoy["name"]) == ("known.pdb, model 1", "known.pdb, model 2")
    assert abs(real["share"] - changed(sites)[:, 1].mean()) < 0.04 and 0.005 < real["error"] < 0.03
    assert real["distance"] < 1 and decoy["share"] < 0.02 and decoy["distance"] > 2
    assert error_of(sites, spectralchain.traces(sites / "run")) < 1


def test_known_models_are_matched_by_sequence_across_names_gaps_and_ligands(tmp_path):
    one = reference_of(read_structure(EXAMPLE), EXAMPLE)
    names, (start, swung) = one.residue_name.tolist(), specimens.pair([0, 30])
    (tmp_path / "a.pdb").write_text(model_text(start, names * 2, "A" * 214 + "B" * 214, [*range(1, 215)] * 2))
    reference = reference_of(read_structure(tmp_path / "a.pdb"), tmp_path / "a.pdb")
    order = np.r_[214:300, 320:428, 10:214]  # the other copy first, with a gap, and without ten residues at one end
    chains, renamed = ["X" if each > 213 else "A" for each in order], [names[each % 214] for each in order]
    text = model_text(
        TURN.apply(swung[order]) - 90, [each.replace("HIS", "HSD") for each in renamed], chains, list(order + 500)
    )
    (tmp_path / "b.pdb").write_text(text + atom_line("MG", "MG", "L", 1, (0, 0, 0), "HETATM", element="MG"))
    known = read_known([tmp_path / "b.pdb"], reference)
    assert np.isfinite(known.traces[0, :, 0]).sum() == len(order)
    carried = start + known.moves_of(start, np.arange(428))[0]
    inner = np.abs(np.linalg.norm(carried[:, None] - carried, axis=2) - np.linalg.norm(swung[:, None] - swung, axis=2))
    assert np.quantile(inner, 0.99) < 0.5


def test_a_known_model_of_another_molecule_is_refused_before_any_work(data, tmp_path):
    (tmp_path / "other.pdb").write_text(model_text(specimens.pair()[0, :214], ["TRP", "CYS"] * 107))
    with pytest.raises(InputError, match="other.pdb: none of its chains matches.*another molecule"):
        spectralchain.run(**inputs_of(data), known=[tmp_path / "other.pdb"], out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_an_ensemble_has_each_site_changed_as_often_as_it_is(sites, tmp_path):
    assert main(["export", str(sites / "run"), "--ensemble=12", "--no-relax", f"--out={tmp_path}"]) == 0
    weights = np.loadtxt(tmp_path / "weights.csv", delimiter=",", skiprows=1)[:, 1]
    truth = np.load(sites / "truth.npz")
    distances = np.linalg.norm(models_in(tmp_path / "ensemble.pdb")[:, None] - truth["trace"], axis=3).mean(2)
    assert len(weights) == 12 and weights @ distances.min(1) < 0.7
    np.testing.assert_allclose(np.bincount(distances.argmin(1), weights), np.bincount(truth["state"]) / 700, atol=0.04)
    assert f"\t#1.12\t{weights[-1]:.6f}" in (tmp_path / "weights.defattr").read_text()


def test_fewer_models_than_states_are_real_states_with_the_right_means():
    places = np.transpose(np.unravel_index(np.arange(64), (2,) * 6)).astype(float)
    mixtures, weights = ensemble_of(places, np.where(places, 0.3, 0.7).prod(1), np.arange(64), 20)
    assert len(weights) == 20 and set((mixtures @ places).ravel()) == {0, 1}
    np.testing.assert_allclose(weights @ mixtures @ places, 0.3, atol=0.02)


def test_an_ensemble_spends_no_models_on_strays():
    rng = np.random.default_rng(0)
    state = np.arange(220) % 2
    places = 10.0 * state[:, None] + rng.normal(0, 0.1, (220, 1))
    places[200:] += rng.uniform(3, 8, (20, 1))
    weights = np.where(state, 0.3, 0.7) * np.where(np.arange(220) < 200, 1, 0.005)
    mixtures, shares = ensemble_of(places, weights, state, 10)
    offsets = (mixtures @ places)[:, 0] - 10 * (mixtures @ state)
    assert len(shares) == 10 and np.abs(offsets).max() < 0.5
    assert shares @ mixtures @ state == pytest.approx(0.3)


def test_groups_of_a_fit_are_counted_apart(sites, tmp_path):
    first, rng = changed(sites)[:, 1], np.random.default_rng(0)
    is_bound = rng.random(len(first)) < np.where(first, 0.75, 0.4)
    (tmp_path / "labels.csv").write_text(
        "sample\n" + "".join(f"{'=bound $1$' if each else 'apo'}\n" for each in is_bound)
    )
    found = spectralchain.compare(sites / "run", tmp_path / "out", by=tmp_path / "labels.csv")
    assert found["differ"] and found == json.loads((tmp_path / "out/comparison.json").read_text())
    (site,) = {each["subject"] for each in found["differences"]} - {"the populations"}
    for group in found["groups"]:
        share = group["subjects"][site]["shares"][1]
        assert abs(share - first[is_bound == (group["label"] != "apo")].mean()) < 0.03
    with (tmp_path / "out/comparison.csv").open() as table:
        assert {row["group"] for row in csv.DictReader(table)} == {"'=bound $1$", "apo"}
    assert not spectralchain.compare(sites / "run", tmp_path / "out", by="rlnRandomSubset")["differ"]
    with pytest.raises(InputError, match="is no file, and no column.*rlnDefocusU"):
        spectralchain.compare(sites / "run", tmp_path / "out", by="sample")


def test_a_focus_has_populations_and_a_landscape_of_its_own(sites, fit, tmp_path):
    summary, traces = fit(sites, focus="A:41-54")
    second = changed(sites)[:, 0]
    np.testing.assert_allclose(summary["populations"], [second.mean(), 1 - second.mean()], atol=0.05)
    assert summary["motions"] == 1 and len(summary["sites"]) == 1 and "in the focus" in summary["verdict"]
    along = np.loadtxt(tmp_path / "run/fit/particles.csv", delimiter=",", skiprows=1, usecols=5)
    assert abs(np.corrcoef(along, second)[0, 1]) > 0.9 and error_of(sites, traces) < 1


def test_a_still_focus_shows_nothing_of_what_moves_or_goes_elsewhere(fit, no_plots, tmp_path):
    frames = specimens.pair([0, 20, 0])[:, :300]
    data = specimens.write(tmp_path, frames, np.arange(300) < [[300], [300], [214]], count=600, snr=0.25)
    summary, _ = fit(data, focus="A:1-100")
    assert not summary["motion_detected"] and not summary["composition_detected"]
    assert summary["populations"] == summary["sites"] == [] and len(summary["parts_outside_focus"]) == 1
    assert spectralchain.report(tmp_path / "run").exists() and spectralchain.measure(tmp_path / "run", tmp_path / "m")
    with pytest.raises(InputError, match="--focus 'C:1-9' matches no residue"):
        fit(data, focus="C:1-9")


def test_two_files_in_different_frames_and_a_model_from_anywhere(data, no_plots, no_search, tmp_path):
    particles, state = read_relion(data / "particles.star"), np.load(data / "truth.npz")["state"]
    particles = replace(particles, stacks=[str(data / "particles.mrcs")])
    is_second = np.random.default_rng(0).random(800) < np.where(state > np.median(state), 0.7, 0.3)
    rows = [np.flatnonzero(~is_second), np.flatnonzero(is_second)]
    second, turn = particles.take(rows[1]), Rotation.from_euler("xy", [70, 150], degrees=True).as_matrix()
    second = replace(
        second, rotations=second.rotations @ turn, shifts=second.shifts + second.rotations[:, :2] @ [4, 0, 3]
    )
    for name, own in (("apo", particles.take(rows[0])), ("bound", second)):
        (tmp_path / name).mkdir()
        (tmp_path / name / "run_data.star").write_text(star_text(star_blocks(own)))
    np.save(tmp_path / "z.npy", np.load(data / "latents.npy")[np.concatenate(rows)])
    (tmp_path / "model.pdb").write_text(model_text(TURN.apply(models_in(data / "model.pdb")[0]) + [200, -200, 100]))
    files = {"particles": sorted(tmp_path.glob("*/run_data.star")), "latents": tmp_path / "z.npy"}
    summary = spectralchain.run(**files, model=tmp_path / "model.pdb", out=tmp_path / "run", **QUICK, validation=False)
    assert any("docked from all orientations" in each for each in summary["checks"])
    assert error_of(data, spectralchain.traces(tmp_path / "run"), np.concatenate(rows)) < 1.2
    found = spectralchain.compare(tmp_path / "run", tmp_path / "compared")
    assert found["differ"] and [group["label"] for group in found["groups"]] == [
        "apo/run_data.star",
        "bound/run_data.star",
    ]
