"""The test of whether groups differ, on likelihoods whose truth is known, and the files that name the groups."""

import numpy as np
import pytest

from spectralchain import InputError
from spectralchain.readers.labels import labels_from_file
from spectralchain.store.results import Cells, Census
from spectralchain.workflow.compare_command import compared

COUNT = 4000
HALVES = np.repeat(["a", "b"], COUNT // 2)
SITES = [{"residues": ["A:1-9"]}]


def census(place, noise, rng, cells=(0, 1), bias=0, micrograph=-1, defocus=1):
    """Of particles at these places, each seen with Gaussian noise. Two cells are states, and more are a motion."""
    seen = place + bias + noise * rng.normal(size=COUNT)
    logarithms = -0.5 * ((seen[:, None] - cells) / np.reshape(noise, (-1, 1))) ** 2
    likelihoods = np.exp(logarithms - logarithms.max(1, keepdims=True)).astype(np.float16)
    places = np.full(2, np.nan) if len(cells) == 2 else np.array(cells)
    table = Cells(likelihoods, np.ones(len(cells), int), np.array([f"state {each}" for each in cells]), places)
    conditions = np.column_stack([np.broadcast_to(defocus, COUNT), rng.random((COUNT, 5))])
    micrographs = np.broadcast_to(micrograph, COUNT)
    return Census(None, None, None, None, table, np.ones(COUNT), np.arange(COUNT), micrographs, conditions)


def test_a_noisier_group_is_less_certain_and_no_different():
    rng, noise = np.random.default_rng(0), np.where(HALVES == "a", 0.2, 1.0)
    found = [compared(census(rng.random(COUNT) < 0.2, noise, rng), HALVES, SITES, "") for _ in range(40)]
    assert sum(each["differ"] for each in found) <= 1
    for number in (0, 1):
        shares, errors = (
            np.array([each["groups"][number]["subjects"]["site 1"][key][1] for each in found])
            for key in ("shares", "errors")
        )
        assert abs(shares.mean() - 0.2) < 0.012 and 0.7 < shares.std() / errors.mean() < 1.3


def test_shifted_shares_and_a_shifted_or_wider_motion_are_found():
    rng, is_b = np.random.default_rng(1), HALVES == "b"
    assert compared(census(rng.random(COUNT) < 0.3 + 0.1 * is_b, 0.5, rng), HALVES, SITES, "")["differ"]
    cells = np.linspace(-4, 4, 12)
    shifted = compared(census(rng.normal(0.5 * is_b), 1.0, rng, cells), HALVES, SITES, "")
    assert [group["subjects"]["site 1"]["mean"] for group in shifted["groups"]] == pytest.approx([0, 0.5], abs=0.1)
    wider = compared(census(rng.normal(0, 1 + 0.4 * is_b), 1.0, rng, cells), HALVES, SITES, "")
    assert [each["differences"][0]["feature"] for each in (shifted, wider)] == ["mean", "spread"]


def test_what_the_particles_of_a_micrograph_share_is_no_difference():
    rng, micrograph, wrong = np.random.default_rng(2), np.arange(COUNT) // 200, np.zeros(2)
    for _ in range(30):
        states = rng.random(COUNT) < rng.uniform(0.1, 0.6, 20)[micrograph]
        wrong += [
            compared(census(states, 0.3, rng, micrograph=own), HALVES, SITES, "")["differ"] for own in (micrograph, -1)
        ]
    assert wrong[0] <= 1 and wrong[1] > 8


def test_groups_within_each_of_a_few_tomograms_can_still_differ():
    rng = np.random.default_rng(4)
    found = census(rng.random(COUNT) < 0.3 + 0.07 * (HALVES == "b"), 0.2, rng, micrograph=np.arange(COUNT) % 3)
    assert compared(found, HALVES, SITES, "")["differ"]


def test_a_bias_that_follows_the_defocus_is_no_difference():
    rng, defocus = np.random.default_rng(3), np.linspace(1, 3, COUNT)
    found = compared(
        census(rng.random(COUNT) < 0.4, 0.5, rng, bias=0.2 * (defocus - 2), defocus=defocus), HALVES, SITES, ""
    )
    assert not found["differ"] and found["p_value"] < 1e-3 and "goes with their defocus" in found["warnings"][-1]


@pytest.mark.parametrize(
    "text",
    [
        "wild type\nwild type\nD614G\n NA\nD614G\n",
        "\ufeffsample\r\nwild type\r\nwild type\r\nD614G\r\nNaN\r\nD614G\r\n\r\n",
        ',sample\n0,"wild type"\n1,wild type\n2,D614G\n3,\n4,D614G\n',
        "row;sample\n5;D614G\n1;wild type\n3;D614G\n2;wild type\n4;\n",
        "# by hand\n0 wild type\n1 wild type\n2 D614G\n3 NA\n4 D614G",
    ],
)
def test_labels_are_the_same_however_they_are_saved(tmp_path, text):
    (tmp_path / "labels").write_bytes(text.encode())
    assert labels_from_file(tmp_path / "labels", 5, 1).tolist() == ["wild type", "wild type", "D614G", "", "D614G"]


def test_a_label_is_one_however_its_accents_are_written(tmp_path):
    (tmp_path / "labels").write_text("trait\u00e9\ntraite\u0301\napo\napo\n", "utf-8")
    assert labels_from_file(tmp_path / "labels", 4, 1).tolist() == ["traité", "traité", "apo", "apo"]


@pytest.mark.parametrize(
    "text, cause",
    [
        ("sample\na\na\nb\nb\n", "has 4 labels"),
        ("1\n1\n2\n2\n1\n2\n", "has 6 labels"),
        ("a,x\na,y\nb,x\nb,y\nb,y\n", "2 columns"),
    ],
)
def test_labels_that_do_not_fit_are_refused(tmp_path, text, cause):
    (tmp_path / "labels").write_text(text)
    with pytest.raises(InputError, match=cause):
        labels_from_file(tmp_path / "labels", 5, 1)
