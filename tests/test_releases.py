"""What releases 0.1.0 and 0.3.0 stored still opens. They wrote the files; see data/make_release.py."""

import json
import shutil
from pathlib import Path

import gemmi
import mrcfile
import numpy as np
import pytest
from helpers import inputs_of, released

import spectralchain
from spectralchain.cli import main


@pytest.fixture
def old(tmp_path, monkeypatch):
    monkeypatch.chdir(released("first_release", tmp_path / "old"))
    return tmp_path / "old"


def test_its_run_exports_what_it_did_and_holds_every_residue(old):
    np.testing.assert_allclose(spectralchain.traces("run", "0-9"), np.load("traces.npy"), atol=1e-3)
    arrays = np.load(spectralchain.export("run", "all.npz", format="npz"))
    assert arrays["occupancy"].shape == (200, 214) and (arrays["occupancy"] == 1).all()
    assert np.isfinite(arrays["uncertainty"]).all()
    page = spectralchain.report("run").read_text()
    assert "Motion detected" in page and "Composition was not tested" in page


def test_its_output_is_known_as_ours_unless_it_was_edited_since(old, capsys):
    assert main(["states", "run", "--out=states", "--states=2", "--particles=data/particles.star"]) == 0
    assert sorted(path.name for path in old.glob("states/*.pdb")) == ["state_01.pdb", "state_02.pdb"]
    spectralchain.simulate("data", count=3)
    (old / "trajectory/mean.pdb").write_text("the user's own\n")
    assert main(["trajectory", "run", "--out=trajectory"]) == 2 and "mean.pdb" in capsys.readouterr().err
    (old / "trajectory/mean.pdb").unlink()
    assert main(["trajectory", "run", "--out=trajectory", "--frames=4"]) == 0


def test_its_folder_takes_a_new_fit_and_keeps_the_old_one(old):
    before = (old / "run/fit/conformations.npz").read_bytes()
    summary = spectralchain.run(**inputs_of(old / "data"), out="run", eigenvectors=3, seed=1)
    assert summary["motion_detected"] and summary["composition_detected"] is False
    assert (old / "run/replaced/fit/conformations.npz").read_bytes() == before


def test_it_becomes_format_2_with_its_first_new_stage_and_its_old_fit_still_opens(old, capsys):
    formats = [json.loads((old / "run/run.json").read_text())["format"]]
    assert main(["states", "run", "--out=new", "--grouping=populations", "--particles=data/particles.star"]) == 2
    assert "did not count populations" in capsys.readouterr().err
    shutil.rmtree(old / "run/embedding")
    inputs = ["--particles=data/particles.star", "--latents=data/latents.npy"]
    assert main(["embed", *inputs, "--out=run", "--eigenvectors=3"]) == 0
    formats.append(json.loads((old / "run/run.json").read_text())["format"])
    assert formats == [1, 2]
    np.testing.assert_allclose(spectralchain.traces("run", "0-9"), np.load("traces.npy"), atol=1e-3)


def test_its_finished_fit_is_not_redone(old):
    before = (old / "run/fit/stage.json").read_bytes()
    spectralchain.run(**inputs_of(old / "data"), out="run", eigenvectors=3)
    assert (old / "run/fit/stage.json").read_bytes() == before


def test_its_run_gives_maps_and_measurements_although_it_has_moved(old):
    assert "corrected_half1.mrc" in {path.name for path in spectralchain.maps("run", "maps", states=2).iterdir()}
    assert np.corrcoef(*(mrcfile.read(path).ravel() for path in ("maps/corrected.mrc", "data/map.mrc")))[0, 1] > 0.7
    found = spectralchain.measure("run", "measured", distances="A:55 to A:169", figure_format="pdf")
    traces = np.load("traces.npy")
    np.testing.assert_allclose(
        found["quantities"]["A:55 to A:169"][:10], np.linalg.norm(traces[:, 54] - traces[:, 168], axis=1), atol=0.01
    )
    assert (old / "measured/motion.pdf").read_bytes().startswith(b"%PDF")


def test_a_run_of_format_2_gives_what_it_did_and_every_output(tmp_path, monkeypatch):
    monkeypatch.chdir(released("format_2", tmp_path / "old"))
    before = Path("run/fit/stage.json").read_bytes()
    summary = spectralchain.run(**inputs_of(tmp_path / "old/data"), out="run", eigenvectors=3)
    assert summary["motion_detected"] and Path("run/fit/stage.json").read_bytes() == before
    np.testing.assert_allclose(spectralchain.traces("run", "0-9"), np.load("traces.npy"), atol=1e-3)
    assert "Motion detected" in spectralchain.report("run").read_text()
    assert main(["states", "run", "--out=states", "--states=2"]) == 0 and len(list(Path("states").glob("*.pdb"))) == 2
    spectralchain.maps("run", "maps", states=2)
    assert np.corrcoef(*(mrcfile.read(path).ravel() for path in ("maps/corrected.mrc", "data/map.mrc")))[0, 1] > 0.7


def test_a_run_of_format_2_gives_an_ensemble_and_says_what_a_comparison_needs(tmp_path):
    run = released("format_2", tmp_path / "old") / "run"
    models = spectralchain.export(run, tmp_path / "out", ensemble=5, ca_only=True)
    weights = np.loadtxt(tmp_path / "out/weights.csv", delimiter=",", skiprows=1)[:, 1]
    traces = np.array([[site.atom.pos.tolist() for site in model.all()] for model in gemmi.read_structure(str(models))])
    apart = np.tensordot(weights, traces, 1) - np.nanmean(spectralchain.traces(run), 0)
    assert len(weights) == 5 and np.linalg.norm(apart, axis=1).mean() < 0.3
    with pytest.raises(spectralchain.InputError, match="Fit it again in a new folder"):
        spectralchain.compare(run, tmp_path / "compared", by="rlnRandomSubset")
