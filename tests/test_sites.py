"""Rigid domains, sites, their states, and the last check."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import specimens
import torch
from helpers import QUICK, inputs_of
from matplotlib.figure import Figure
from scipy.ndimage import map_coordinates
from scipy.spatial.transform import Rotation
from specimens import IN_B

import spectralchain
from spectralchain.bodies import search
from spectralchain.bodies.classification import _stray
from spectralchain.bodies.coupling import drawn_together
from spectralchain.bodies.docking import Body, Target, dock_anywhere, dock_nearby
from spectralchain.bodies.leads import Variation
from spectralchain.bodies.poses import _target
from spectralchain.bodies.rigid import HOME, along_hinge, are_twins, separations, turns_about
from spectralchain.chain.superposition import posed
from spectralchain.fit.motions import principal_motions
from spectralchain.imaging.band import disc
from spectralchain.imaging.residual_maps import MapSums
from spectralchain.imaging.volumes import Grid
from spectralchain.method import order
from spectralchain.output.sites import draw_dependence
from spectralchain.parts.occupancy import Amplitudes, occupancy_from
from spectralchain.sites.populations import _without_stretches, populations_at_rest
from spectralchain.sites.regions import independent_motions, joined_where_tied, sites_of
from spectralchain.store.files import load_npz

pytestmark = pytest.mark.usefixtures("no_plots")


def turn(degrees, pivot):
    rotation = Rotation.from_rotvec(np.radians(degrees) * np.array([[0.6, 0, 0.8]])).as_matrix()
    return turns_about(rotation, pivot[None], np.zeros((1, 3)))[0]


def test_a_hinge_is_followed_between_two_poses_and_beyond():
    pivot = np.array([5.0, -20, 9])
    found = along_hinge(turn(10, pivot), turn(70, pivot), np.array([-1, 0.5, 4]))
    np.testing.assert_allclose(found, [turn(each, pivot) for each in (-50, 40, 250)], atol=1e-6)


def test_a_domain_is_docked_the_right_way_round_from_afar():
    points, grid = specimens.pair()[0, IN_B], Grid.of(disc(200.0, 22))
    body, pose = Body(points, np.ones(214), points[:1]), turn(140, points[0])[None]
    spectrum = grid.of_beads(posed(pose[0], points), body.weights) * grid.radius * (grid.shell > 0)
    target = Target(grid.fine_density(spectrum), grid.spacing / 2)
    found = dock_anywhere(target, body, HOME[None], 5.0, 1, np.random.default_rng(0))
    assert separations(pose, HOME[None], points) > 25 and separations(found, pose, points) < 0.3


def test_a_preferred_view_does_not_turn_a_domain_that_lies_right():
    points, grid = specimens.pair()[0, IN_B], Grid.of(disc(200.0, 22))
    body, pose = Body(points, np.ones(214), points[:1]), turn(40, points[0])[None]
    volumes = np.zeros((1, *grid.radius.shape, 3), np.float32)  # no residual, and most images look along z
    volumes[..., 2] = 1 + 30 * np.exp(-0.5 * (np.arange(grid.radius.shape[2]) / (0.2 * grid.radius + 0.5)) ** 2)
    target = _target(MapSums(grid, np.ones(grid.shells), volumes), 0, body, pose, np.ones(1))
    assert separations(dock_nearby(target, body, pose), pose, points) < 0.1


def test_a_symmetric_body_that_is_turned_onto_itself_has_no_new_pose():
    half = specimens.pair()[0, :214]
    half = half - half.mean(0) + [20, 0, 0]
    dimer, tilted = np.vstack([half, half * [-1, -1, 1]]), turn(10, np.array([0, 40.0, 0]))
    flips = [Rotation.from_euler(axis, 180, degrees=True).as_matrix() for axis in "zx"]
    poses = np.array([HOME, *(np.column_stack([tilted[:, :3] @ flip, tilted[:, 3]]) for flip in flips), tilted])
    assert are_twins(dimer, poses, 5.0).tolist() == [False, True, False, False]


def test_a_body_overlaps_a_map_by_its_interpolated_values_across_the_edges():
    rng = np.random.default_rng(0)
    volume, points, weights = rng.normal(size=(9, 9, 9)), rng.normal(0, 30, (50, 3)), rng.random(50)
    poses = np.array([HOME, turn(140, points[0])])
    expected = [
        map_coordinates(volume, each.T / 2, order=1, mode="grid-wrap") @ weights for each in posed(poses, points)
    ]
    assert Target(volume, 2.0).overlaps(Body(points, weights, points[:1]), poses) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("is_stray", [False, True])
def test_density_that_varies_whether_or_not_a_domain_is_at_home_is_stray(is_stray):
    rng, rows = np.random.default_rng(0), np.arange(3000)
    amounts = np.array([[0, 0, 0], [-1, 1, 0], [-1, 0, 1], [-1, 0, 0.0]])  # at home, in two far poses, and absent
    is_away, far = rng.random(3000) < 0.5, np.eye(2)[rng.integers(2, size=3000)]
    shown = np.column_stack([-1.0 * is_away, far * (is_away | is_stray)[:, None]]) + rng.normal(0, 0.3, (3000, 3))

    def weigh(tried):
        return torch.from_numpy(-np.sum((shown[:, None] - tried) ** 2, 2) / (2 * 0.3**2))

    mixture = SimpleNamespace(is_far=lambda _: np.arange(3) > 0, refinement=SimpleNamespace(sound=np.ones(3000)))
    domain = SimpleNamespace(shares=np.array([0.5, 0.25, 0.25, 0]), absent=3)
    assert _stray(mixture, domain, amounts, weigh, rows) * (1 if is_stray else -1) > 10


def test_a_large_lead_gives_up_a_vanishing_piece_that_it_would_split():
    index = np.arange(1000)
    large, split, inside = index < 400, (index >= 360) & (index < 420), index < 60
    assert np.array_equal(search._without_split(large, np.array([split, inside])), index < 360)


@pytest.mark.parametrize(("residues", "significance", "leads"), [(10, 12, 0), (10, 20, 1), (40, 12, 1), (40, 6, 0)])
def test_a_loop_must_be_clearer_than_a_domain_to_be_docked(residues, significance, leads):
    one, none, pieces = np.ones(1), np.zeros(100, bool), np.arange(100)[None] < residues
    found = Variation(one, significance * one, 2 * one, 0 * one, HOME[None], 0 * one, 0 * one, one)
    chain = SimpleNamespace(matrix=np.eye(100, k=1) + np.eye(100, k=-1))
    mixture = SimpleNamespace(in_parts=none, contacts=chain, is_mostly_a_part=lambda _: False)
    assert len(search._leads(found, pieces, none, mixture)) == leads


def test_a_clear_lead_that_comes_to_nothing_does_not_hide_a_fainter_one(tmp_path, monkeypatch):
    waves = []

    def in_vain(mixture, new, *_):
        waves.append(np.any([each.members for each in new], 0).reshape(4, 42).mean(1).round().tolist())
        return mixture

    monkeypatch.setattr(search, "_followed", in_vain)
    monkeypatch.setattr(search, "_ECHO", 0.8)  # in so small a molecule, signals level off before they differ fourfold
    frames = specimens.petals(4)[[0, 2, 8, 10]]
    frames[:, 84:126] = 0.3 * frames[:, 84:126] + 0.7 * frames[:, 84:126].mean(0)
    data = specimens.write(tmp_path, frames, count=1500, snr=1.0)
    spectralchain.run(**inputs_of(data), out=tmp_path / "run", validation=False, resolution=9.0, eigenvectors=3)
    assert waves[0] == [1, 0, 0, 0] and any(wave[2] for wave in waves[1:])


@pytest.mark.parametrize("together", [False, True])
def test_domains_that_move_together_are_drawn_together(together):
    rng = np.random.default_rng(0)
    states = np.broadcast_to(rng.integers(2, size=(1 if together else 2, 5000)), (2, 5000))
    seen = 2 * states + rng.normal(size=states.shape)
    likelihoods = [np.exp(-0.5 * (each[:, None] - [0, 2]) ** 2) for each in seen]
    first, second = drawn_together(likelihoods, [np.full(2, 0.5)] * 2, np.ones(5000), rng)
    assert np.corrcoef(first, second)[0, 1] == pytest.approx(float(together), abs=0.1)  # one by one gives 0.3


def test_a_turn_of_the_whole_is_no_motion():
    points = specimens.pair()[0]
    bend = specimens.pair([5])[0] - points
    moves = np.stack([0 * points, np.cross([0, 0.3, 0], points) + [5, 0, 0], bend])
    motions = principal_motions(moves, points, 2)
    assert len(motions.fields) == 1 and abs(motions.loadings[1, 0]) < 1e-6


def test_mixed_motions_are_sorted_into_their_sites():
    frames = specimens.petals(6)[[0, 32, 8]]
    first, second = frames[1:] - frames[0]
    moves = np.stack([0 * first, first + second + [1, 0, 0], first - 0.7 * second])
    sites = sites_of(principal_motions(moves, frames[0], 2), frames[0], np.repeat(np.arange(6), 42))
    assert [np.flatnonzero(site.members).tolist() for site in sites] == [[*range(42)], [*range(84, 126)]]
    np.testing.assert_allclose(sites[0].steps @ sites[1].loadings, 0, atol=1e-6)


def test_the_arms_of_a_y_are_its_sites_and_not_its_stem():
    ways = np.array([[0, -1, 0], [0.87, 0.5, 0], [-0.87, 0.5, 0]])
    arm, rng = np.repeat(np.arange(3), 100), np.random.default_rng(0)
    points = ways[arm] * rng.uniform(25, 75, (300, 1)) + rng.uniform(-10, 10, (300, 3))
    swings = [0.2 * np.cross(np.cross(ways[each], [0, 0, 1]), points) * (arm == each)[:, None] for each in (1, 2)]
    sites = sites_of(principal_motions(np.stack([0 * points, *swings]), points, 2), points, arm)
    assert [np.flatnonzero(site.members).tolist() for site in sites] == [[*range(100, 200)], [*range(200, 300)]]


@pytest.mark.parametrize(("noise", "count"), [(0.1, 1), (0.7, 2)])
def test_two_domains_on_one_bent_path_are_one_site(noise, count):
    frames, rng = specimens.petals(6)[[0, 32, 8]], np.random.default_rng(0)
    moves = np.stack([0 * frames[0], *(frames[1:] - frames[0])])
    sites = sites_of(principal_motions(moves, frames[0], 2), frames[0], np.repeat(np.arange(6), 42))
    along = rng.uniform(0, 2, 1000)
    values = np.column_stack([np.ones(1000), along, along**2 + rng.normal(0, noise, 1000)])
    joined = joined_where_tied(sites, values, np.ones(1000))
    assert len(joined) == count and sum(site.members.sum() for site in joined) == 84
    np.testing.assert_allclose(joined[0].steps @ joined[0].loadings, np.eye(3 - count), atol=1e-6)


def test_a_bent_or_closed_path_is_one_motion_and_a_sheet_two():
    first, second = np.random.default_rng(0).uniform(-np.pi, np.pi, (2, 1000))
    shapes = [(first, first**2), (np.cos(first), np.sin(first)), (first, second, first * second)]
    assert [independent_motions(np.column_stack(each), np.ones(1000)) for each in shapes] == [1, 1, 2]


def test_a_site_may_lie_within_another():
    points, segment = specimens.petals(6)[0], np.repeat(np.arange(12), 21)
    whole, tip = (np.outer(np.arange(len(points)) < end, way) for end, way in ((42, [0, 0, 2]), (21, [3, 0, 0])))
    sites = sites_of(principal_motions(np.stack([0 * tip, whole, tip]), points, 2), points, segment)
    assert sorted(np.flatnonzero(site.members).tolist() for site in sites) == [[*range(21)], [*range(42)]]


def test_a_linker_that_follows_a_domain_is_no_site():
    points, index = specimens.petals(6)[0], np.arange(252)
    domain, linker = np.outer(index < 42, [0, 0, 6]), np.outer((index > 125) & (index < 136), [1.5, 0, 0])
    counts = [
        len(sites_of(principal_motions(np.stack([0 * domain, *fields]), points, 2, 1e-3), points, index // 42))
        for fields in ([domain + linker, 0.4 * linker], [domain, linker])
    ]
    assert counts == [1, 2]


def populations_of(held, noise):
    """Of particles that hold parts (n, j), whose densities are measured with this noise."""
    seen = np.insert(held, 0, 1, 1) + np.random.default_rng(1).normal(0, noise, (len(held), 1 + held.shape[1]))
    information = np.broadcast_to(np.eye(seen.shape[1]), (*seen.shape, seen.shape[1]))

    def weigh(rows):
        return Amplitudes(seen[rows] / noise**2, information[rows] / noise**2)

    return populations_at_rest(occupancy_from(weigh, np.ones((len(held), 1)), 0), np.ones(len(held)))


def test_seven_independent_parts_are_counted_although_every_combination_is_rare():
    found = populations_of(np.random.default_rng(0).integers(2, size=(8000, 7)).astype(float), 0.05)
    assert found.shares == pytest.approx(np.full(128, 1 / 128), abs=0.004)


def test_ten_parts_that_come_in_order_make_eleven_states():
    stage = np.random.default_rng(0).integers(11, size=4000)
    found = populations_of(1.0 * (stage[:, None] > np.arange(10)), 0.3)
    assert found.shares == pytest.approx(np.full(11, 1 / 11), abs=0.025)


def test_the_noise_of_single_particles_is_taken_out_of_a_dependence():
    first, third = np.random.default_rng(0).integers(2, size=(2, 6000))
    found = populations_of(np.column_stack([first, 1.0 - first, third]), 0.5).dependence
    assert found.pairs.tolist() == [[0, 1], [0, 2], [1, 2]]
    # Calling each particle by itself would give -0.47.
    assert found.correlation[:, 0] == pytest.approx([-1, 0, 0], abs=0.1)


def test_many_rare_states_do_not_erase_the_common_ones(tmp_path):
    away = np.array([bin(number).count("1") for number in range(32)])
    shares = 0.2**away * 0.8 ** (5 - away)
    data = specimens.write(tmp_path, specimens.petals(5), count=1500, snr=0.6, shares=list(shares))
    summary = spectralchain.run(**inputs_of(data, latents=None), out=tmp_path / "run", resolution=9.0, eigenvectors=8)
    assert summary["populations"][:6] == pytest.approx(np.sort(shares)[:-7:-1], abs=0.035)
    np.testing.assert_allclose([site["shares"] for site in summary["sites"]], [[0.8, 0.2]] * 5, atol=0.04)
    assert load_npz(tmp_path / "run/fit/embedding.npz")["from_images"]
    draw_dependence(figure := Figure(), summary)
    correlations = figure.axes[0].images[0].get_array().compressed()
    assert len(correlations) == 10 and np.abs(correlations).max() < 0.2
    page = spectralchain.report(tmp_path / "run").read_text()
    assert "How the sites depend on one another" in page and '<img alt="dependence"' in page


def test_a_domain_that_the_fit_has_made_worse_returns_to_the_reference(tmp_path, monkeypatch):
    def with_b_pushed(state, *rest, checked=order.checked):
        moves = state.fields.moves.copy()
        moves[0, : len(IN_B)] += specimens.pair([6])[0] - specimens.pair()[0]
        return checked(replace(state, fields=replace(state.fields, moves=moves)), *rest)

    monkeypatch.setattr(order, "checked", with_b_pushed)
    data = specimens.write(tmp_path, specimens.pair([0, 0]), count=500)
    summary = spectralchain.run(**inputs_of(data), out=tmp_path / "run", **QUICK)
    fitted, true = spectralchain.traces(tmp_path / "run")[0], np.load(data / "truth.npz")["trace"][0]
    fitted, true = fitted - fitted.mean(0), true - true.mean(0)
    assert Rotation.align_vectors(true, fitted)[1] / np.sqrt(len(true)) < 0.3  # it was 1.0
    assert any(each.startswith("B:") for each in summary["as_reference"])


@pytest.mark.parametrize(("is_on_the_path", "states"), [(False, 2), (True, 1)])
def test_a_stretch_of_another_sites_path_is_no_state(is_on_the_path, states):
    rng = np.random.default_rng(0)
    path = rng.random(600)
    label = ((path if is_on_the_path else rng.random(600)) > 0.85).astype(int)
    shapes = np.column_stack([20 * path, 2 * label])
    seen = rng.normal(shapes)

    def of_states(own):
        groups = [shapes[own == each] for each in range(own.max() + 1)]
        broad = [np.exp(-((seen[:, None] - each) ** 2).sum(2) / 2).mean(1) for each in groups]
        sharp = [np.exp(-((seen - each.mean(0)) ** 2).sum(1) / 2) for each in groups]
        return [(each / np.max(each, 0)).T + 1e-12 for each in (broad, sharp)]

    chart = SimpleNamespace(weight=torch.ones(600))
    count = SimpleNamespace(chart=chart, weights=np.ones(600), parts=np.zeros((600, 0)), of_states=of_states)
    assert _without_stretches(count, [label, 0 * label])[0].max() + 1 == states
