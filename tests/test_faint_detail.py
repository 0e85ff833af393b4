"""What a first fit understates: a model's smooth error, and a faint motion."""

from dataclasses import replace

import numpy as np
import pytest
import specimens
from helpers import inputs_of

import spectralchain
from spectralchain.fit.fields import mean_stretch
from spectralchain.fit.journal import Journal
from spectralchain.fit.motions import Motions, principal_motions
from spectralchain.fit.rounds import improved
from spectralchain.method import alternation, order
from spectralchain.particles.support import supported_motions, with_faint_motions
from spectralchain.validation.uncertainty import undiluted, with_neighbours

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


def test_a_model_that_is_sheared_throughout_is_mended_by_a_warp(tmp_path, monkeypatch):
    truth, rng = specimens.pair()[0], np.random.default_rng(0)
    error = np.sin(truth @ rng.normal(0, 0.07, (3, 20)) + rng.uniform(0, 7, 20)) @ rng.normal(0, 0.3, (20, 3))
    data = specimens.write(tmp_path, np.array([truth + error, truth]), count=1200, snr=0.3, shares=[0, 1])
    state, _ = arguments_of(order, "warped_if_better", data, monkeypatch, eigenvectors=2)
    # In a large molecule the many springs are this stiff by themselves.
    strengths = replace(state.fields.strengths, values=30 * state.fields.strengths.values)
    state = replace(state, fields=replace(state.fields, strengths=strengths))
    task, fields = state.task, order.warped_if_better(state, Journal()).fields
    errors = [
        np.linalg.norm(task.network.positions + each.moves[0] - truth, axis=1).mean()
        for each in (fields, improved(task, state.fields))
    ]
    assert len(fields.warp) and errors[0] < 0.8 * errors[1]
    # The check of the pixel size must still see all of the stretch.
    unwarped = replace(fields, warp=fields.warp[:0])
    assert mean_stretch(task, fields) == pytest.approx(mean_stretch(task, unwarped))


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
