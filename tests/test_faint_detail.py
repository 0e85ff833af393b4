"""What a first fit understates or blurs: a model's smooth error, a faint motion, and a hinge."""

from dataclasses import replace

import numpy as np
import pytest
import specimens
from helpers import copy_of, inputs_of
from scipy.spatial import cKDTree
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

import spectralchain
from spectralchain.bodies import search
from spectralchain.bodies.domains import cuts_of
from spectralchain.bodies.shapes import Bodies
from spectralchain.chain.beads import Beads
from spectralchain.fit.fields import mean_stretch, prior_at, spring_landmarks
from spectralchain.fit.journal import Journal
from spectralchain.fit.motions import Motions, principal_motions
from spectralchain.fit.rounds import improved
from spectralchain.fit.springs import network_of
from spectralchain.fit.strengths import Strengths
from spectralchain.fit.task import calibrated, shapes_of
from spectralchain.imaging.scene import Likelihood
from spectralchain.method import alternation, order
from spectralchain.method.restart import carried, restarted_from_bodies
from spectralchain.particles.refinement import pose_doubt
from spectralchain.particles.support import supported_motions, with_faint_motions
from spectralchain.validation.uncertainty import refolding_variance, undiluted, with_neighbours

pytestmark = pytest.mark.usefixtures("no_plots")


class EnoughError(Exception):
    """Ends a run, with the arguments of the step that it has reached."""


def arguments_of(module, step, data, monkeypatch, latents=None, **settings):
    def stop(*arguments):
        raise EnoughError(*arguments)

    with monkeypatch.context() as patch, pytest.raises(EnoughError) as reached:
        patch.setattr(module, step, stop)
        inputs = inputs_of(data, latents=latents and data / latents)
        spectralchain.run(**inputs, out=data / "run", resolution=8.0, threads=1, **settings)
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
        refolding_variance(task, replace(state.fields, moves=moves, measured_in_folds=measured), count)
        for measured in (count, 3 * count, 1e-3)
    )
    assert np.flatnonzero(many > 1e-6).tolist() == [100]
    assert few[100] == pytest.approx(3 * many[100], rel=0.1)
    assert hardly_any[100] < (task.scene.images.band.resolution / 3) ** 2


def test_residues_that_the_images_still_pull_on_are_about_as_doubtful_as_they_are_off(tmp_path, monkeypatch, no_search):
    data = specimens.write(tmp_path, specimens.pair(), count=1200, snr=0.5)
    state, bodies, to_trace, _ = arguments_of(order, "checked", data, monkeypatch, eigenvectors=2)
    right = order.checked(state, bodies, to_trace, Journal())[2]
    # As if the prior had held a turn back by 1.5 Å. The model is off with it, so no spring is strained.
    network = replace(state.task.network, positions=state.task.network.positions.copy())
    network.positions[100:102, 0] += 1.5
    wrong = order.checked(replace(state, task=replace(state.task, network=network)), bodies, to_trace, Journal())[2]
    assert right.max() < 0.3
    assert wrong[100:102] == pytest.approx(1.5, rel=0.4)
    is_far = np.linalg.norm(network.positions - network.positions[100], axis=1) > 20
    assert is_far.mean() > 0.5 and wrong[is_far].max() < 0.3


def test_every_subunit_of_an_interlocked_ring_is_tried_as_a_domain():
    subunit = specimens.pair()[0, : specimens.RESIDUES]
    turns = Rotation.from_euler("z", np.arange(5)[:, None] * 72, degrees=True)
    points = np.vstack([turn.apply(subunit - subunit.mean(0) + [27, 0, 0]) for turn in turns])
    chain, residue = np.repeat(np.arange(5), len(subunit)), np.arange(len(points))
    network = network_of(Beads(points, np.ones(len(points)), residue), chain, 0 * chain, chain < 0)

    def likeness(names):
        cuts, subunits = cuts_of(network, residue, names)[:, None], chain == np.arange(5)[:, None]
        return ((cuts & subunits).sum(2) / (cuts | subunits).sum(2)).max(0)

    assert likeness(0 * chain).min() < 0.75 < likeness(chain).min()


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


@pytest.mark.parametrize(("swings", "is_docked"), [(np.linspace(0, 20, 8), False), ([0, 110], True)])
def test_domains_are_docked_only_where_given_latents_leave_a_lead(tmp_path, monkeypatch, swings, is_docked):
    data = specimens.write(tmp_path, specimens.pair(swings), count=800, snr=0.5)
    bodies = arguments_of(order, "started", data, monkeypatch, latents="latents.npy", eigenvectors=4)[1]
    assert bodies.domain.any() == is_docked
    assert np.linalg.norm(bodies.moves[1:], axis=2).max() > 3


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


@pytest.fixture(scope="module")
def hinged(tmp_path_factory):
    """The state after the first fit of a domain that swings a little."""
    data = specimens.write(tmp_path_factory.mktemp("hinged"), specimens.pair(np.linspace(0, 14, 8)), count=800, snr=1.0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("spectralchain.method.start.find_bodies", lambda task, own, *_: Bodies.none(task, own.max() + 1))
        return arguments_of(order, "warped_if_better", data, patch, eigenvectors=4)[0]


def bending_of(state, members):
    """Å, root mean square, by which the distances within some residues differ from the model's."""
    shapes = state.task.network.positions + np.tensordot(state.task.values[:20], state.fields.moves, 1)
    return np.std([pdist(each[members]) - pdist(state.task.network.positions[members]) for each in shapes])


def test_contacts_do_not_break_just_because_a_faint_fit_has_left_the_others_unstretched(hinged):
    task, fields = hinged.task, hinged.fields
    moves = 0 * fields.moves
    moves[0, ::8] = 0.01

    def softest(strength):
        strengths = Strengths.apart(np.full(len(moves), strength))
        prior = prior_at(task, spring_landmarks(task), replace(fields, moves=moves, strengths=strengths))[0]
        return (prior.stiffness / task.network.stiffness).min()

    assert softest(1.0) > 0.9 and softest(1e6) < 0.1


def test_a_restart_from_bodies_sharpens_a_hinge_and_keeps_its_swing(hinged):
    restarted = restarted_from_bodies(hinged)
    for members in (specimens.IN_B, ~specimens.IN_B):
        assert bending_of(restarted, members) < bending_of(hinged, members) / 2
    before, after = (supported_motions(each.task, each.fields).amplitudes[0] for each in (hinged, restarted))
    assert after == pytest.approx(before, rel=0.03)
    assert np.abs(restarted.fields.moves - restarted.fields.docked).max() < 0.1  # which the springs then leave free


def test_folds_that_bend_or_differ_from_the_model_are_not_restarted(hinged):
    ripple = np.sin(hinged.task.network.positions[:, [1, 2, 0]] / 3)
    for field, size in ((0, 0.4), (1, 0.15)):
        moves = hinged.fields.moves.copy()
        moves[field] += size * ripple
        assert restarted_from_bodies(replace(hinged, fields=replace(hinged.fields, moves=moves))) is None


def test_a_body_is_carried_to_each_particles_own_turn():
    rng = np.random.default_rng(0)
    angles, points = rng.uniform(0, 2 * np.pi, 200), rng.normal(0, 10, (30, 3))
    values = np.column_stack([np.ones(200), np.cos(angles), np.sin(angles)])
    turned = np.array([Rotation.from_rotvec([0, 0, each]).apply(points) + 5 for each in angles])
    start, goal = np.array([points, 0 * points, 0 * points]), np.tensordot(np.linalg.pinv(values), turned, 1)
    swollen = goal + 0.2 * (goal - goal.mean(1, keepdims=True))
    np.testing.assert_allclose(carried(start, swollen, values), goal, atol=1e-6)


def test_only_doubtful_poses_discount_fine_detail(hinged):
    task, shapes = hinged.task, shapes_of(hinged.task, hinged.fields.moves)
    calibration = calibrated(task, shapes)
    loose = replace(hinged.refinement, spread=np.array([0.04, 4, 4, 0.01, 0.01, 0.01]))

    def doubt(refinement, noise):
        noisier = replace(calibration, noise=noise * calibration.noise, ice=noise * calibration.ice)
        return pose_doubt(task, Likelihood(task.scene, noisier), shapes, refinement)

    assert doubt(hinged.refinement, 1) == 0
    assert doubt(loose, 4) == pytest.approx(2 * doubt(loose, 1), rel=0.05)
    # The share of a wave's power that survives, by trying many shifts
    shifts, shells = np.random.default_rng(0).normal(0, 0.02, 100_000), np.arange(1, len(calibration.noise) + 1)
    surviving = np.cos(2 * np.pi * np.outer(shells, shifts)).mean(1) ** 2
    assert calibration.noise / calibration.discounted(0.02).noise == pytest.approx(surviving, abs=0.01)


def test_the_errors_of_doubtful_places_are_measured_along_the_true_motion():
    # Places of unit variance, of which an image leaves 64% open, in a fit whose motion is therefore 0.6 of the truth.
    doubts = np.random.default_rng(0).normal(0, [0, 0.8, 0.1], (20_000, 3))
    motions = Motions(np.zeros((2, 1, 3)), np.array([[0, 0], [0.6, 0], [0, 2.0]]))
    assert (undiluted(doubts, motions) @ motions.loadings).std(0) == pytest.approx([0.8, 0.2], rel=0.03)


def test_a_local_fault_fades_over_its_neighbours():
    assert with_neighbours(np.array([0, 1, 0, 0, 0, 0, 0.0])) == pytest.approx([0.7, 1, 0.7, 0.49, 0.343, 0, 0])
