import gzip
import shutil

import gemmi
import numpy as np
import pytest
from helpers import QUICK, error_of, inputs_of, stereochemistry
from matplotlib.image import imread
from scipy.spatial import cKDTree

import spectralchain
from spectralchain.cli import main
from spectralchain.readers.star import read_star
from spectralchain.store.results import read_result


@pytest.fixture(scope="module")
def atomic(tmp_path_factory):
    """An all-atom data set and its run."""
    folder = tmp_path_factory.mktemp("atomic")
    data = spectralchain.simulate(folder / "data", count=700, snr=0.2, pixel_size=2.5)
    spectralchain.run(**inputs_of(data), out=folder / "run", **{**QUICK, "resolution": 6.0})
    return data, folder / "run"


def atoms_of(path, model=0):
    structure = gemmi.read_structure(str(path))  # named, because the sites do not keep it alive
    sites = list(structure[model].all())
    labels = [(site.chain.name, str(site.residue.seqid), site.residue.name, site.atom.name) for site in sites]
    return labels, np.array([site.atom.pos.tolist() for site in sites]), np.array([site.atom.b_iso for site in sites])


@pytest.mark.parametrize("format", ["pdb", "cif"])
def test_unrelaxed_models_have_the_references_atoms_its_bonds_and_the_fitted_trace(atomic, tmp_path, format):
    data, run = atomic
    flags = ["--format", format, "--select", "100,5,8-10", "--no-relax"]
    assert main(["export", str(run), "--out", str(tmp_path), *flags]) == 0
    files, traces = sorted(tmp_path.iterdir()), spectralchain.traces(run)
    assert [file.name for file in files] == [f"particle_{row:06d}.{format}" for row in (5, 8, 9, 10, 100)]
    labels, reference, _ = atoms_of(data / "model.pdb")
    bonds, is_ca = cKDTree(reference).query_pairs(1.9, output_type="ndarray").T, [label[3] == "CA" for label in labels]
    for file, row in zip(files, (5, 8, 9, 10, 100)):
        written, atoms, _ = atoms_of(file)
        assert written == labels
        np.testing.assert_allclose(atoms[is_ca], traces[row], atol=2e-3)
        lengths = [np.linalg.norm(points[bonds[0]] - points[bonds[1]], axis=1) for points in (atoms, reference)]
        assert np.abs(lengths[0] - lengths[1]).max() < 0.01
    assert error_of(data, traces) < 1.0 and not any(cKDTree(trace).query_pairs(2.8) for trace in traces)


def test_the_extreme_models_are_relaxed_near_to_their_traces(atomic, tmp_path):
    data, run = atomic
    (labels, reference, _), along = atoms_of(data / "model.pdb"), read_result(run).places[:, 0]
    rows = sorted([along.argmin(), along.argmax()])
    models = sorted(spectralchain.export(run, tmp_path, select="{},{}".format(*rows)).iterdir())
    for path, trace in zip(models, spectralchain.traces(run)[rows]):
        atoms = atoms_of(path)[1]
        found = stereochemistry(reference, atoms)
        assert found["bonds"] < 0.02 and found["worst_angle"] < 15 and found["clashes"] == found["inverted"] == 0
        assert np.sqrt(3 * np.mean((atoms[[label[3] == "CA" for label in labels]] - trace) ** 2)) < 0.5


def test_a_relaxed_trajectory_is_as_smooth_as_a_plain_one(atomic, tmp_path):
    data, run = atomic
    assert main(["trajectory", str(run), "--out", str(tmp_path), "--no-relax"]) == 0
    plain, relaxed = (
        np.array([atoms_of(folder / "trajectory.pdb", model)[1] for model in range(25)])
        for folder in (tmp_path, run / "results")
    )
    before, after = (stereochemistry(atoms_of(data / "model.pdb")[1], each[-1]) for each in (plain, relaxed))
    assert before["worst_angle"] > 15 > after["worst_angle"] and before["clashes"] > 3 > after["clashes"]
    jumps = [np.linalg.norm(np.diff(each, axis=0), axis=2) for each in (plain, relaxed)]
    assert jumps[1].mean() < 1.1 * jumps[0].mean() and jumps[1].max() < jumps[0].max() + 1.5


def test_a_trajectory_has_one_conformer_and_a_packed_map_is_unpacked_for_it(data, tmp_path, capsys):
    lines = [line for line in (data / "model.pdb").read_text().splitlines(True) if line.startswith("ATOM")]
    split = [f"{lines[9][:16]}{location}{lines[9][17:54]}  0.50{lines[9][60:]}" for location in "AB"]
    (tmp_path / "model.pdb").write_text("".join([*lines[:9], *split, *lines[10:]]))
    (tmp_path / "emd.map.gz").write_bytes(gzip.compress((data / "map.mrc").read_bytes()))
    inputs = inputs_of(data, model=tmp_path / "model.pdb", map=tmp_path / "emd.map.gz")
    spectralchain.run(**inputs, out=tmp_path / "run", optimiser="sgd", epochs=1, **QUICK)
    results = tmp_path / "run/results"
    assert [len(atoms_of(results / f"{name}.pdb")[1]) for name in ("mean", "trajectory")] == [215, 214]
    assert (results / "consensus_map.mrc").read_bytes() == (data / "map.mrc").read_bytes()
    (tmp_path / "emd.map.gz").unlink()
    assert main(["trajectory", str(tmp_path / "run"), f"--out={tmp_path / 'later'}"]) == 0
    assert "consensus_map" not in (tmp_path / "later/trajectory.cxc").read_text()
    assert "emd.map.gz: the consensus map is no longer there" in capsys.readouterr().out


def test_trace_only_with_the_uncertainty_as_b_factor(atomic, tmp_path):
    _, run = atomic
    spectralchain.export(run, tmp_path, select="3", ca_only=True, uncertainty=True)
    labels, atoms, bfactors = atoms_of(tmp_path / "particle_000003.pdb")
    assert {label[3] for label in labels} == {"CA"}
    np.testing.assert_allclose(atoms, spectralchain.traces(run, "3")[0], atol=1e-3)
    np.testing.assert_allclose(bfactors, read_result(run).uncertainty, atol=0.006)


def test_npy_holds_every_trace_in_row_order(run, tmp_path):
    assert main(["export", str(run), "--format", "npy", "--out", str(tmp_path / "traces.npy")]) == 0
    traces = np.load(tmp_path / "traces.npy")
    assert traces.dtype == np.float32 and np.array_equal(traces, spectralchain.traces(run))
    np.testing.assert_allclose(traces[[2, 700]], spectralchain.traces(run, "700,2"), atol=1e-3)


@pytest.mark.parametrize("select", ["800", "5-2", "a", "-1"])
def test_a_bad_selection_is_refused(run, tmp_path, select, capsys):
    assert main(["export", str(run), "--out", str(tmp_path / "out"), f"--select={select}"]) == 2
    assert "selection" in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.parametrize(("along", "name"), [(0, "trajectory"), (1, "trajectory_eigenvector_1")])
def test_the_trajectory_passes_through_true_states_from_end_to_end(data, run, tmp_path, along, name):
    assert main(["trajectory", str(run), "--out", str(tmp_path), "--frames", "9", "--along", str(along)]) == 0
    frames = np.array([atoms_of(tmp_path / f"{name}.pdb", model)[1] for model in range(9)])
    distances = np.linalg.norm(frames[:, None] - np.load(data / "truth.npz")["trace"], axis=3).mean(2)
    nearest = distances.argmin(1)
    assert distances.min(1).max() < 1.3 and np.ptp(nearest) >= 13
    assert sorted(nearest) in (list(nearest), list(nearest[::-1]))
    script = (tmp_path / f"{name}.cxc").read_text().splitlines()
    assert script[:2] == [f"open {name}.pdb coordsets true", "coordset last-opened 1"]  # which has the B-factors
    assert script[2:4] == ["coordset slider last-opened", "open consensus_map.mrc"]
    assert "#" not in "".join(script)  # a model's number depends on what is open already
    assert (tmp_path / "consensus_map.mrc").samefile(data / "map.mrc")


@pytest.mark.parametrize("grouping", ["steps", "clusters"])
def test_states_divide_the_original_rows_and_match_their_particles(data, run, tmp_path, grouping):
    for count in ("4", "3"):  # the second leaves nothing of the first
        assert main(["states", str(run), "--out", str(tmp_path), "--states", count, "--grouping", grouping]) == 0
    (optics, original), truth = read_star(data / "particles.star"), np.load(data / "truth.npz")
    subsets = [read_star(path) for path in sorted(tmp_path.glob("state_*.star"))]
    assert sorted(row for _, table in subsets for row in table.rows) == sorted(original.rows)
    assert all(table.columns == original.columns and own.rows == optics.rows for own, table in subsets)
    means = [truth["trace"][truth["state"][np.isin(original.rows, table.rows)]].mean(0) for _, table in subsets]
    models = np.array([atoms_of(path)[1] for path in sorted(tmp_path.glob("state_*.pdb"))])
    assert np.linalg.norm(models[:, None] - means, axis=3).mean(2).argmin(1).tolist() == [0, 1, 2]


def test_a_run_leaves_its_plots(run):
    pictures = {path.stem: imread(path) for path in (run / "results").glob("*.png")}
    usual = {"loss", "spectrum", "eigenvectors", "motion", "images", "support", "landscape"}
    assert set(pictures) == usual  # its domains move together, so there is one site and no dependence
    assert all(picture[..., :3].std() > 0.05 for picture in pictures.values())


def test_a_run_folder_that_was_moved_still_exports(run, tmp_path):
    moved = shutil.copytree(run, tmp_path / "moved", symlinks=True)
    assert atoms_of(spectralchain.export(moved, tmp_path / "out", select="0") / "particle_000000.pdb")[1].shape == (
        214,
        3,
    )


def test_the_averaged_views_show_the_fit_and_not_noise(run):
    observed, unmoved, fitted = read_result(run).examples.reshape(3, -1)
    assert np.corrcoef(observed, fitted)[0, 1] > max(0.95, np.corrcoef(observed, unmoved)[0, 1])
