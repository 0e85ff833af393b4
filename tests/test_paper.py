"""A small version of each of the paper's experiments."""

import json

import numpy as np
import paper
import pytest
from experiments.molecules import stand_in
from scipy.spatial import cKDTree

pytestmark = pytest.mark.usefixtures("no_plots")


def test_planar(capsys, tmp_path):
    paper.main(["planar", "--small", "--json", "--figure", str(tmp_path / "planar.png")])
    errors = json.loads(capsys.readouterr().out.splitlines()[-1])
    assert errors["known_hinges"] < errors["all_angles"] <= errors["unmoved_reference"] / 2


def test_adk():
    results = paper.main(["adk", "--small"])
    (row,) = results["rows"]
    assert row["defaults"][0] <= 0.55 * row["paper"][0] and row["sgd"][0] < 0.8 * results["unmoved_reference"][0]


@pytest.mark.usefixtures("no_search")
def test_large():
    results = paper.main(["large", "--small"])
    (row,) = results["rows"]
    assert 5 < results["unmoved_reference"][0] < 7.5
    assert row["defaults"][0] < 2 and row["sgd"][0] < results["unmoved_reference"][0]


def test_the_stand_in_is_one_sound_chain():
    frames = stand_in()
    np.testing.assert_allclose(np.linalg.norm(np.diff(frames, axis=1), axis=2), 3.8)
    assert frames.shape == (102, 590, 3) and not any(cKDTree(trace).query_pairs(2.8) for trace in frames)


@pytest.mark.usefixtures("no_search")
def test_sensitivity():
    errors = paper.main(["sensitivity", "--small"])["latent noise"]
    assert errors["1.0, refined"][0] < 0.85 * errors["1.0, as given"][0]
