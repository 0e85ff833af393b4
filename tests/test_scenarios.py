"""`simulate` makes the troubles that it names, and the benchmarks run on them."""

import cases
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import spectralchain
from spectralchain.readers.models import reference_of
from spectralchain.readers.structures import read_structure

pytestmark = pytest.mark.usefixtures("no_plots")
COPIES = np.arange(3 * 214).reshape(3, -1)


def truth_of(folder, scenario):
    spectralchain.simulate(folder, scenario=scenario, count=60, pixel_size=5.0)
    truth, reference = dict(np.load(folder / "truth.npz")), reference_of(read_structure(folder / "model.pdb"), folder)
    np.testing.assert_allclose(reference.trace, truth["trace"][0], atol=1e-3)
    return truth


def turns_of(traces):
    """Degrees from the first frame."""
    centred = traces - traces.mean(1, keepdims=True)
    return np.degrees([Rotation.align_vectors(each, centred[0])[0].magnitude() for each in centred])


def test_the_arms_swing_independently(tmp_path):
    still, first, second = (turns_of(truth_of(tmp_path, "arms")["trace"][:, each]) for each in COPIES)
    assert still.max() < 0.1 and first.max() == pytest.approx(25, abs=0.1) == second.max()
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.01


def test_the_circle_is_full(tmp_path):
    turns = turns_of(truth_of(tmp_path, "circle")["trace"][:, COPIES[1]])
    assert turns.max() > 179 and turns[-1] < 4


def test_the_second_copy_is_on_three_particles_in_five(tmp_path):
    truth = truth_of(tmp_path, "occupancy")
    assert truth["present"].mean(0).tolist() == [1] * 214 + [0.6] * 214 and not np.ptp(truth["trace"], axis=0).any()


def test_the_benchmarks_row_for_an_incomplete_model(monkeypatch):
    small = cases.Case({"scenario": "incomplete", "count": 600, "snr": 0.3, "pixel_size": 4.0}, True, trace_only=True)
    monkeypatch.setitem(cases.CASES, "small", small)
    _, name, _, error, if_still, _, findings, *_ = (cell.strip() for cell in cases.row_of("small", 500).split("|"))
    assert name == "small" and findings == "motion, unmodelled density" and float(error) < min(1.5, float(if_still))
