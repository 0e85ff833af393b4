"""Bodies, distances and angles against the truth, and the files that a paper is made from."""

import csv
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
import specimens
from PIL import Image
from scipy.spatial.transform import Rotation

import spectralchain
from spectralchain.analysis.measurements import gauges_of, measure_bodies
from spectralchain.chain.flexibility import residues_of
from spectralchain.chain.stretches import named
from spectralchain.cli import main
from spectralchain.output.paths import typical_values
from spectralchain.output.story import story_of
from spectralchain.readers.models import reference_of
from spectralchain.readers.structures import read_structure
from spectralchain.store.results import Contents, FitResult

DISTANCES = ["A:55 to A:169", "A:122-159 to A:30-59"]

CLEAR = {"largest_motion": 1, "mean_uncertainty": 0.1, "motion_detected": True}


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture(scope="module")
def measured(run, tmp_path_factory):
    out = tmp_path_factory.mktemp("measured")
    return out, spectralchain.measure(run, out, distances=DISTANCES, angles="A:150 to A:5,A:6 to A:50")


def bodies_of(frames, reference):
    """For a result in which each frame is an eigenvector, and ten particles have each."""
    count, size = frames.shape[:2]
    values = np.insert(np.eye(count).repeat(10, 0), 0, 1, 1)
    flat = (frames - frames.mean(0)).reshape(count, -1)
    places, none = (flat @ np.linalg.svd(flat, full_matrices=False)[2][:2].T).repeat(10, 0), np.zeros(len(values), bool)
    preview, segment = np.concatenate([frames[:1], frames - frames[0]]), reference.segment
    result = FitResult(values, preview, places, none, none, *[np.ones(size)] * 2, segment, *[np.zeros(size)] * 4)
    contents = Contents(np.zeros(size, int), np.zeros((len(values), 0)), np.zeros(size, bool), np.zeros(size), 0)
    return measure_bodies(result, contents, reference, result.preview_of(typical_values(result, result.sound_rows)))[1]


def test_two_arms_of_one_chain_are_found_with_their_hinges_axes_and_ranges(data):
    reference = reference_of(read_structure(data / "model.pdb"), "model")
    trace, frames, rng = reference.trace, [], np.random.default_rng(0)
    for first, second in np.stack(np.meshgrid(np.linspace(-25, 25, 7), np.linspace(-15, 15, 7)), -1).reshape(-1, 2):
        frame = trace + rng.normal(0, 0.1, trace.shape)
        for part, hinge, axis, degrees in ((slice(70), 70, "z", first), (slice(150, None), 149, "x", second)):
            frame[part] = (
                Rotation.from_euler(axis, degrees, degrees=True).apply(frame[part] - trace[hinge]) + trace[hinge]
            )
        frames.append(Rotation.from_rotvec([0, first / 300, 0]).apply(frame))  # the whole rocks too
    base, head, tail = bodies_of(np.array(frames), reference)
    # The two residues on the axes belong to either side.
    assert head.residues + head.hinge in (["A:1-70", "A:70"], ["A:1-71", "A:71"])
    assert tail.residues + tail.hinge in (["A:151-214", "A:151"], ["A:150-214", "A:150"])
    assert (head.angle_range, tail.angle_range) == pytest.approx((50, 30), abs=1)
    assert abs(head.axis[2]) > 0.99 and np.linalg.norm(np.cross(head.pivot - trace[70], head.axis)) < 1
    sentence = story_of([base, head, tail], CLEAR)[1]
    assert sentence.startswith(f"Residues {head.residues[0]} turn by 50° about a hinge at {head.hinge[0]}")


def test_a_full_circle_and_a_slide_are_told_as_such(tmp_path):
    circling = specimens.circling(np.arange(0, 360, 6))
    model = specimens.write(tmp_path, circling[:1], count=2) / "model.pdb"
    reference = reference_of(read_structure(model), model)
    sliding = circling[0] + np.linspace(0, 8, 9)[:, None, None] * specimens.IN_B[:, None] * [1, 0, 0]
    assert "shift by 8 Å" in story_of(bodies_of(sliding, reference), CLEAR)[0]
    assert "go round a full circle" in story_of(bodies_of(circling, reference), CLEAR)[0]
    assert "as rough" in story_of(bodies_of(sliding, reference), {**CLEAR, "mean_uncertainty": 0.5})[0]


def test_named_ranges_read_back_as_the_same_residues_in_a_fusion_protein(data):
    reference = reference_of(read_structure(data / "model.pdb"), data / "model.pdb")
    reference.number[100:150] += 900
    chosen = (np.arange(214) >= 95) & (np.arange(214) < 160)
    assert named(reference, chosen) == ["A:96-100", "A:1001-1050", "A:151-160"]
    assert np.array_equal(residues_of(reference, ", ".join(named(reference, chosen)), "--rigid"), chosen)


def test_named_distances_and_angles_are_those_of_the_models_and_follow_the_truth(data, run, measured):
    (out, found), traces, truth = measured, spectralchain.traces(run), np.load(data / "truth.npz")
    np.testing.assert_allclose(
        found["quantities"][DISTANCES[0]], np.linalg.norm(traces[:, 54] - traces[:, 168], axis=1), atol=1e-3
    )
    true = truth["trace"][truth["state"]]
    apart = np.linalg.norm(true[:, 121:159].mean(1) - true[:, 29:59].mean(1), axis=1)
    rows = table(out / "particles.csv")
    assert np.abs([float(row[f"{DISTANCES[1]} [A]"]) for row in rows] - apart).mean() < 0.25 * apart.std()
    first, second = traces[7, [149, 49]] - traces[7, 4:6].mean(0)
    angle = np.degrees(np.arccos(first @ second / np.linalg.norm(first) / np.linalg.norm(second)))
    assert float(rows[7]["A:150 to A:5,A:6 to A:50 [degrees]"]) == pytest.approx(angle, abs=0.01)


def test_the_lid_is_a_body_and_its_travel_is_the_true_one(data, measured):
    (out, found), frames = measured, np.load(data / "truth.npz")["trace"]
    residues = table(out / "residues.csv")
    assert len({row["body"] for row in residues[124:150]}) == 1 and residues[140]["body"] != residues[5]["body"] == "1"
    assert 35 < found["bodies"][int(residues[140]["body"]) - 1]["angle_range"] < 60
    travel = max(float(row["travel"]) for row in residues)
    assert travel == pytest.approx(np.linalg.norm(frames[-1] - frames[0], axis=1).max(), rel=0.2)


def test_figures_movies_scripts_and_methods_are_written(measured):
    out = measured[0]
    assert "A:55 to A:169" in "".join(ElementTree.parse(out / "distributions.svg").getroot().itertext())
    with Image.open(out / "motion_1.gif") as movie:
        first = np.array(movie.convert("L"), float)
        movie.seek(movie.n_frames // 2)
        assert np.mean(np.abs(np.array(movie.convert("L")) - first) > 40) > 0.03
    for script in ("motion", "axes", "movie"):
        lines = (out / f"{script}.cxc").read_text().splitlines()
        assert all((out / line.split()[1]).exists() for line in lines if line.startswith("open")) and "#1" not in lines
    methods = (out / "methods.txt").read_text()
    assert "2209.05546" in methods and "eigenvectors 6" in methods and "800 particles" in methods


@pytest.mark.parametrize("text", ["A:55", "A:55 to A:55", "A:55 to B:3", "A:1 to A:2 to A:3"])
def test_a_wrong_name_is_refused_before_anything_is_written(run, tmp_path, text, capsys):
    assert main(["measure", str(run), "--out", str(tmp_path / "out"), "--distances", text]) == 2
    assert "--distances" in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_range_that_overshoots_its_chain_is_named_with_what_was_measured(data, caplog):
    reference = reference_of(read_structure(data / "model.pdb"), data / "model.pdb")
    gauges_of(reference, "A:1-29 to A:200-900", "--distances", 2)
    assert len(caplog.records) == 1 and "A:200-900: of that range the model has only A:200-214" in caplog.text


@pytest.mark.parametrize("command, text", [("states", ";"), ("states", ","), ("export", ",")])
def test_a_selection_of_separators_alone_is_refused(run, tmp_path, command, text):
    assert main([command, str(run), f"--out={tmp_path}", f"--select={text}"]) == 2 and not any(tmp_path.iterdir())


def test_saved_selections_become_states_and_exports(run, tmp_path):
    (tmp_path / "a.txt").write_text("# spectralchain selection: rows, from 0, among 800 particles\n7\n3\n")
    (tmp_path / "b.csv").write_bytes("row\r\n10\r\n11\r\n12\r\n".encode("utf-16"))
    first, second = (f"--select={tmp_path / name}" for name in ("a.txt", "b.csv"))
    assert main(["states", str(run), f"--out={tmp_path}", first, second]) == 0
    states = np.loadtxt(tmp_path / "states.csv", int, delimiter=",", skiprows=1)[:, 1]
    assert np.flatnonzero(states).tolist() == [3, 7, 10, 11, 12] and states[[3, 12]].tolist() == [1, 2]
    assert np.array_equal(spectralchain.traces(run, tmp_path / "a.txt"), spectralchain.traces(run, "3,7"))
    shutil.copy(tmp_path / "a.txt", tmp_path / "again.txt")
    for text, message in (
        ("# nothing\n", "selects no particle"),
        ("1\n2.5\n", "line 2"),
        ("# spectralchain selection: rows, from 0, among 90 particles\n1\n", "among 90"),
    ):
        (tmp_path / "bad.txt").write_text(text)
        with pytest.raises(spectralchain.InputError, match=f"bad.txt.*{message}"):
            spectralchain.export(run, tmp_path / "models", select=tmp_path / "bad.txt")
    with pytest.raises(spectralchain.InputError, match="shares particles"):
        spectralchain.states(run, tmp_path, select=[tmp_path / "a.txt", tmp_path / "again.txt"])
