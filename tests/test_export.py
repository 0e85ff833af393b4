import shutil

import gemmi
import numpy as np
import pytest
from helpers import QUICK, error_of, inputs_of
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
def test_models_have_the_references_atoms_intact_bonds_and_no_clashes(atomic, tmp_path, format):
    data, run = atomic
    assert main(["export", str(run), "--out", str(tmp_path), "--format", format, "--select", "100,5,8-10"]) == 0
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
    assert (
        script[:2] == [f"open {name}.pdb coordsets true", "open consensus_map.mrc"]
        and script[-1] == "coordset slider #1"
    )
    assert (tmp_path / "consensus_map.mrc").samefile(data / "map.mrc")


@pytest.mark.parametrize("grouping", ["steps", "clusters"])
def test_states_divide_the_original_rows_and_match_their_particles(data, run, tmp_path, grouping):  # report 13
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
    assert set(pictures) == {"loss", "spectrum", "eigenvectors", "motion", "images", "support", "landscape"}
    assert all(picture[..., :3].std() > 0.05 for picture in pictures.values())


def test_a_run_folder_that_was_moved_still_exports(run, tmp_path):
    moved = shutil.copytree(run, tmp_path / "moved", symlinks=True)
    assert atoms_of(spectralchain.export(moved, tmp_path / "out", select="0") / "particle_000000.pdb")[1].shape == (
        214,
        3,
    )
