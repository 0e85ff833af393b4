"""Stand-ins for a fit's images, the search for poses, and the pulls on a piece."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import QUICK, inputs_of
from scipy.spatial.transform import Rotation

import spectralchain
from spectralchain.bodies.leads import Pieces, variation_of
from spectralchain.chain.beads import Beads
from spectralchain.fit import rounds
from spectralchain.fit.fields import docked_fields
from spectralchain.fit.journal import Journal
from spectralchain.fit.motions import principal_motions
from spectralchain.fit.springs import network_of
from spectralchain.fit.strengths import Strengths
from spectralchain.fit.task import Task, assess, calibrated, mean_only, shapes_of, whole_fields
from spectralchain.imaging import templates
from spectralchain.imaging.band import disc
from spectralchain.imaging.ctf import transfer_of
from spectralchain.imaging.field_loss import FieldLoss
from spectralchain.imaging.images import Images
from spectralchain.imaging.scene import Likelihood, Presence, Scene, Views
from spectralchain.imaging.stand_ins import stand_ins, tilted
from spectralchain.method import alternation, half_sets
from spectralchain.particles.pose_search import searched
from spectralchain.particles.refinement import unrefined
from spectralchain.runtime.parallel import Team
from spectralchain.simulation import random_particles
from spectralchain.store.results import read_losses

COUNT, BEADS = 2000, 120


@pytest.fixture(scope="module")
def fit():
    """A task and its true moves: one particle in fifty has a third of its beads elsewhere."""
    rng, band, rows = np.random.default_rng(0), disc(120.0, 14), np.arange(COUNT)
    particles, points = random_particles(COUNT, 60, 2.0, rng), rng.normal(0, 14, (BEADS, 3))
    rare = rows % 50 == 0
    values = np.column_stack([np.ones(COUNT), (rare - rare.mean()) / rare.std()]).astype(np.float32)
    moves = np.zeros((2, BEADS, 3), np.float32)
    moves[1, points[:, 0] > 6, 1] = 8 * rare.std()
    spectra = rng.normal(0, 20, (COUNT, 2 * len(band))).astype(np.float32).view(np.complex64)
    images = Images(band, spectra, rows, transfer_of(particles.optics), Team())
    views = Views(particles.rotations, particles.shifts, particles.optics.magnification, np.ones(COUNT), np.ones(COUNT))
    scene, none = Scene(images, views, torch.ones(BEADS)), np.zeros(BEADS, int)
    network = network_of(Beads(points, np.ones(BEADS), np.arange(BEADS)), none, none, none > 0)
    task = Task(scene, network, values, rows, rows[:0], 0)
    clean = scene.project(shapes_of(task, moves)(rows), rows, band) * images.transfer.effective(rows, band.terms)
    spectra += clean.numpy()
    return task, moves


@pytest.mark.parametrize("field", [0, 1])
def test_a_twentieth_as_many_stand_ins_have_the_images_slope_and_curvature_even_in_a_rare_state(fit, field):
    (task, moves), rng = fit, np.random.default_rng(1)
    shapes, start = shapes_of(task, moves), whole_fields(task, moves)
    likelihood = Likelihood(task.scene, calibrated(task, shapes))
    exact = FieldLoss(likelihood, task.values, task.training)
    ideal, few = stand_ins(likelihood, shapes, task.training, np.sum(task.values**2, 1), COUNT // 20, rng)
    near = tilted(FieldLoss(ideal, task.values, few), start, exact(start)[1])
    step = torch.zeros_like(start)
    step[field] = torch.from_numpy(rng.normal(0, 0.03, (BEADS, 3)))
    assert (near(start)[1] - exact(start)[1]).norm() < 1e-3 * exact(start)[1].norm()
    found, true = (float(((each(start + step)[1] - each(start - step)[1]) * step).sum()) for each in (near, exact))
    assert found == pytest.approx(true, rel=0.15)
    assert near(start + step)[0] - near(start - step)[0] == pytest.approx(
        exact(start + step)[0] - exact(start - step)[0], abs=0.05 * true
    )


def with_errors(views, degrees, shift):
    rng = np.random.default_rng(2)
    turns, shifts = rng.normal(0, np.radians(degrees), (COUNT, 3)), rng.normal(0, shift, (COUNT, 2))
    wrong = Rotation.from_rotvec(-turns).as_matrix()
    spread = np.array([0.04, shift**2, shift**2, *[np.radians(degrees) ** 2] * 3])
    given = replace(views, rotations=views.rotations @ wrong, shifts=views.shifts - shifts)
    return given, replace(unrefined(COUNT), spread=spread), turns, shifts


def test_the_search_finds_poses_that_are_far_out_on_both_paths(fit, monkeypatch):
    (task, moves), rows = fit, np.arange(60)
    given, previous, turns, shifts = with_errors(task.scene.views, 6, 2.5)
    arguments = task, moves, principal_motions(moves, task.network.reference, 1), given, previous, rows
    found = searched(*arguments)
    assert (found.turns - turns)[rows].std() < 0.65 * turns.std()
    assert (found.shifts - shifts)[rows].std() < 0.4 * shifts.std()
    assert not found.turns[len(rows) :].any()
    monkeypatch.setattr(templates, "is_compiled", lambda _: False)
    np.testing.assert_allclose(searched(*arguments).shifts, found.shifts, atol=0.01)


def test_poses_within_the_gradients_reach_are_not_searched_for(fit):
    task, moves = fit
    given, previous, *_ = with_errors(task.scene.views, 1, 0.3)
    motions = principal_motions(moves, task.network.reference, 1)
    assert searched(task, moves, motions, given, previous, task.training) is previous


@pytest.mark.parametrize("is_refit", [False, True])
def test_a_round_that_overshoots_on_stand_ins_is_taken_again_on_the_images(fit, monkeypatch, is_refit):
    task, moves = fit
    task = replace(task, training=task.training[:500], held_out=task.training[500:700])
    shifted = moves + 0.5 * np.eye(2)[0, :, None, None]
    start = replace(docked_fields(shifted), strengths=Strengths.apart(np.full(2, 3.0)), subset=500)
    monkeypatch.setattr(rounds, "_FEWEST_STAND_INS", 1)  # one view is blind to all that lies along it
    monkeypatch.setattr(rounds, "_STAND_INS_EACH", 0)
    found = (rounds.refit_fields if is_refit else rounds.fit_fields)(task, start, "", Journal(), 1)
    before, after = (assess(task, shapes_of(task, each.moves)) for each in (start, found))
    assert after.held_out_loss < before.held_out_loss - 0.1


def test_rounds_that_overshoot_a_little_do_not_swing_ever_further(fit, monkeypatch):
    task, moves = fit
    task = replace(task, training=task.training[:1500], held_out=task.training[1500:])

    def overshooting(task, landmarks, fields, *_):
        return replace(fields, moves=moves - 1.3 * (fields.moves - moves), rounds=fields.rounds + 1)

    monkeypatch.setattr(rounds, "_one_round", overshooting)
    monkeypatch.setattr(rounds, "_SLIP", np.inf)
    start = docked_fields(moves + 0.5 * np.eye(2)[0, :, None, None])
    assert np.abs(rounds.refit_fields(task, start, "", Journal(), 3).moves - moves).max() < 0.1


def test_the_images_that_lack_a_part_add_nothing_to_the_evidence_that_it_moves(fit):
    (task, _), rng = fit, np.random.default_rng(3)
    points, rows, band = task.network.positions, task.training, task.scene.images.band
    part, holds = np.arange(BEADS)[None] < 40, rows % 10 == 0
    scene = replace(
        task.scene, presence=Presence(part[0].astype(int), np.column_stack([np.ones(COUNT), holds]).astype(np.float32))
    )
    shaken = torch.from_numpy(points + rng.normal(0, 1, (COUNT, 1, 1)) * part[..., None] * [0, 1, 0]).float()
    clean = scene.project(shaken, rows, band) * scene.images.transfer.effective(rows, band.terms)
    spectra = clean.numpy() + rng.normal(0, 20, (COUNT, 2 * len(band))).astype(np.float32).view(np.complex64)
    task = mean_only(replace(task, scene=replace(scene, images=replace(scene.images, spectra=spectra))))
    shapes = shapes_of(task, np.zeros((1, BEADS, 3), np.float32))
    calibration = calibrated(task, shapes)
    pieces = Pieces(part, np.arange(BEADS), points, np.ones(BEADS), part)
    whole = replace(task.scene, presence=None)
    of_holders = variation_of(Likelihood(whole, calibration), shapes, pieces, rows[holds], rows)
    of_all = variation_of(Likelihood(task.scene, calibration), shapes, pieces, rows, rows)
    assert of_holders.significance > 4
    assert of_all.significance == pytest.approx(of_holders.significance, rel=0.25)


@pytest.mark.usefixtures("no_plots", "no_search")
def test_latents_that_a_sample_shows_to_be_sharp_are_kept_and_every_particle_is_refined(data, tmp_path, monkeypatch):
    refined, refine = [], alternation.refine

    def counted(task, *arguments):
        refined.append(len(task.placed))
        return refine(task, *arguments)

    for module in (rounds, half_sets, alternation):
        monkeypatch.setattr(module, "MANY", 300)
    monkeypatch.setattr(alternation, "refine", counted)
    summary = spectralchain.run(**inputs_of(data), **QUICK, out=tmp_path)
    assert summary["latents_refinement"] == "kept"
    assert refined[0] < 400 and set(refined[1:]) == {800}
    assert "kept" in {each.phase for each in read_losses(tmp_path)}
