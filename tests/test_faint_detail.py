"""What a first fit understates: a model's smooth error, and a faint motion."""

from dataclasses import replace

import numpy as np
import pytest
import specimens
from helpers import copy_of, inputs_of
from scipy.spatial import cKDTree

import spectralchain
from spectralchain.bodies import search
from spectralchain.fit.fields import mean_stretch
from spectralchain.fit.journal import Journal
from spectralchain.fit.motions import Motions, principal_motions
from spectralchain.fit.rounds import improved
from spectralchain.method import alternation, order
from spectralchain.particles.support import supported_motions, with_faint_motions
from spectralchain.validation.uncertainty import refolding_variance, undiluted, with_neighbours

pytestmark = pytest.mark.usefixtures("no_plots")


class EnoughError(Exception):
    """Ends a run, with the arguments of the step that it has reached."""


def arguments_of(module, step, data, monkeypatch, **settings):
    def stop(*arguments):
        raise EnoughError(*arguments)

    with monkeypatch.context() as patch, pytest.raises(EnoughError) as reached:
        patch.setattr(module, step, stop)
        spectralchain.run(**inputs_of(data, latents=None), out=data / "run", resolution=8.0, threads=1, **settings)
    return reached.value.args


def before_the_warp(model, truth, folder, monkeypatch):
    data = specimens.write(folder, np.array([model, truth]), count=1200, snr=0.3, shares=[0, 1])
    return arguments_of(order, "warped_if_better", data, monkeypatch, eigenvectors=2)[0]


def test_a_model_that_is_sheared_throughout_is_mended_by_a_warp(tmp_path, monkeypatch, no_search):
    truth, rng = specimens.pair()[0], np.random.default_rng(0)
    error = np.sin(truth @ rng.normal(0, 0.07, (3, 20)) + rng.uniform(0, 7, 20)) @ rng.normal(0, 0.3, (20, 3))
    state = before_the_warp(truth + error, truth, tmp_path, monkeypatch)
    task, fields = state.task, order.warped_if_better(state, Journal()).fields
    errors = [
        np.linalg.norm(task.network.positions + each.moves[0] - truth, axis=1).mean()
        for each in (fields, improved(task, state.fields))
    ]
    assert len(fields.warp) and errors[0] < 0.8 * errors[1]
    # The check of the pixel size must still see all of the stretch, and the uncertainty none of it.
    unwarped = replace(fields, warp=fields.warp[:0])
    assert mean_stretch(task, fields) == pytest.approx(mean_stretch(task, unwarped))
    with_warp, without = (refolding_variance(task, each, len(truth)).mean() for each in (fields, unwarped))
    assert with_warp < without / 10


def test_a_model_that_is_off_at_a_hinge_gets_no_warp(tmp_path, monkeypatch, no_search):
    model, truth = specimens.petals(4)[[0, 8]]
    state = before_the_warp(model, truth, tmp_path, monkeypatch)
    assert np.linalg.norm(state.fields.moves[0], axis=1).max() > 3
    assert not len(order.warped_if_better(state, Journal()).fields.warp)


def test_a_residue_that_gave_way_is_more_doubtful_in_fainter_images(data, tmp_path, monkeypatch, no_search):
    state, _ = arguments_of(order, "warped_if_better", copy_of(data, tmp_path), monkeypatch, eigenvectors=2)
    task, moves, count = state.task, 0 * state.fields.moves, state.sample.residues
    moves[0, 100] = 0.2
    few, many, hardly_any = (
        refolding_variance(task, replace(state.fields, moves=moves, measured=measured), count)
        for measured in (count, 3 * count, 1e-3)
    )
    assert np.flatnonzero(many > 1e-6).tolist() == [100]
    assert few[100] == pytest.approx(3 * many[100], rel=0.1)
    assert hardly_any[100] < (task.scene.images.band.resolution / 3) ** 2


def test_the_last_outline_drops_a_stretch_that_stays_behind(tmp_path, monkeypatch):
    data = specimens.write(tmp_path, specimens.pair([0, 70]), count=800)
    mixture, numbers, rows = arguments_of(search, "finally_outlined", data, monkeypatch)
    (domain,) = mixture.domains
    wrong = domain.members.copy()
    points = mixture.contacts.points
    nearest = np.argmin(np.where(wrong, np.inf, cKDTree(points[wrong]).query(points)[0]))
    wrong[nearest - 5 : nearest + 5] = True
    mixture = replace(mixture, domains=(replace(domain, members=wrong),))
    (found,) = search.finally_outlined(mixture, numbers, rows).domains
    truth = np.zeros(len(wrong), bool)
    truth[specimens.IN_B] = True
    assert np.sum(wrong != truth) >= 8 and np.sum(found.members != truth) <= 2


def test_a_motion_that_the_fit_understates_gets_its_size_from_unseen_images(tmp_path, monkeypatch):
    frames = specimens.petals(4)[[0, 2, 8, 10]]
    frames[:, 84:126] = 0.3 * frames[:, 84:126] + 0.7 * frames[:, 84:126].mean(0)
    frames[:, :42] = 0.5 * frames[:, :42] + 0.5 * frames[:, :42].mean(0)
    data = specimens.write(tmp_path, frames, count=2000, snr=1.0)
    task, fields = arguments_of(alternation, "with_faint_motions", data, monkeypatch, eigenvectors=4)
    true = principal_motions(fields.moves, task.network.reference, 2)
    second = true.loadings[:, 1] / true.amplitudes[1]
    mixing = np.eye(len(second)) - 0.95 * np.outer(second, second)
    shrunk = replace(fields, moves=np.tensordot(mixing, fields.moves, 1).astype(np.float32))
    assert len(supported_motions(task, shrunk).fields) == 1
    found = supported_motions(task, with_faint_motions(task, shrunk))
    assert found.amplitudes == pytest.approx(true.amplitudes, rel=0.3)


def test_the_errors_of_doubtful_places_are_measured_along_the_true_motion():
    # Places of unit variance, of which an image leaves 64% open, in a fit whose motion is therefore 0.6 of the truth.
    doubts = np.random.default_rng(0).normal(0, [0, 0.8, 0.1], (20_000, 3))
    motions = Motions(np.zeros((2, 1, 3)), np.array([[0, 0], [0.6, 0], [0, 2.0]]))
    assert (undiluted(doubts, motions) @ motions.loadings).std(0) == pytest.approx([0.8, 0.2], rel=0.03)


def test_a_local_fault_fades_over_its_neighbours():
    assert with_neighbours(np.array([0, 1, 0, 0, 0, 0, 0.0])) == pytest.approx([0.7, 1, 0.7, 0.49, 0.343, 0, 0])
