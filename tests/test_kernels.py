"""The compiled parts of the fit, against plain ways to the same numbers."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from noise import likelihood_of_noise
from scipy import sparse
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal

from spectralchain.bodies import leads
from spectralchain.chain.atoms import all_atoms, rig_of
from spectralchain.chain.beads import Fillers, beads_of
from spectralchain.chain.frenet import chain_of, core_anchors
from spectralchain.chain.tracks import poses_on, traces_on, tracks_of
from spectralchain.embedding.landmarks import Landmarks
from spectralchain.fit.blocks import blocks_of, sandwich, times
from spectralchain.fit.curvature import Curvature, smooth_motions, spring_matrix
from spectralchain.fit.packed import multiply_packed_rows, packed
from spectralchain.fit.springs import Prior, network_of, with_fillers
from spectralchain.fit.strengths import Strengths
from spectralchain.imaging import band as bands
from spectralchain.imaging import comparison, ctf, gridding, probe, projection, slices
from spectralchain.imaging.band import disc
from spectralchain.imaging.ctf import transfer_of
from spectralchain.imaging.field_loss import FieldLoss
from spectralchain.imaging.motion_scores import weigh_motions
from spectralchain.imaging.projection import cameras_of, project, project_back, weigh_back
from spectralchain.imaging.scene import Presence
from spectralchain.imaging.scores import Scores, motion_channels, weigh_images
from spectralchain.imaging.volumes import Grid
from spectralchain.particles.amounts import Amounts
from spectralchain.particles.clusters import states_among
from spectralchain.particles.posteriors import mixture_weights, relative
from spectralchain.particles.summaries import BANDS, summarised
from spectralchain.readers.models import reference_of
from spectralchain.readers.structures import read_structure
from spectralchain.records import CTF_PHASE_FLIPPED, CTF_PREMULTIPLIED, CTF_UNTOUCHED
from spectralchain.runtime.parallel import Team
from spectralchain.runtime.products import mixtures
from spectralchain.simulation import EXAMPLE, random_particles


@pytest.mark.parametrize("columns", [1, 8, 11])
def test_block_products_are_scipys(columns):
    matrix = sparse.random(60, 90, 0.05, dtype=np.float32, random_state=0).tobsr((3, 3))
    vectors = np.random.default_rng(0).normal(size=(90, columns)).astype(np.float32)
    np.testing.assert_allclose(times(matrix, vectors, Team()), matrix @ vectors, atol=1e-5)


@pytest.mark.parametrize(("count", "beads"), [(3, 50), (8, 2), (8, 3), (21, 171), (16, 400)])
def test_mixtures_are_matrix_products(count, beads):
    rng = np.random.default_rng(0)
    amounts, fields = rng.normal(size=(count, 5)), rng.normal(size=(5, beads, 3))
    np.testing.assert_allclose(mixtures(amounts, fields), np.tensordot(amounts, fields, 1), atol=1e-5)


def test_a_packed_matrix_gives_nearly_the_same_products():
    rng = np.random.default_rng(0)
    pairs = np.argwhere(np.triu(rng.random((40, 40)) < 0.3, 1))
    matrix = spring_matrix(rng.normal(0, 10, (40, 3)), pairs, rng.uniform(0.3, 30, len(pairs)), 0.0)
    vectors, product = rng.normal(size=(2, 120, 8)).astype(np.float32)
    multiply_packed_rows(packed(blocks_of(matrix)), vectors, product, 0, 40)
    assert np.linalg.norm(product - matrix @ vectors) < 0.003 * np.linalg.norm(matrix @ vectors)


@pytest.mark.parametrize("compiled", [True, False])
def test_slices_are_the_sums_over_the_points(monkeypatch, compiled):
    monkeypatch.setattr(slices, "is_compiled", lambda _: compiled)
    rng, band = np.random.default_rng(0), disc(120.0, 14)
    points, weights = rng.uniform(-28, 28, (10, 50, 3)), rng.normal(size=(10, 50))
    table = slices.Table.of(
        {column: slices.density_of(points[column], weights[column], band) for column in range(10)}, 10, band, Team()
    )
    axes = Rotation.random(4, random_state=0).as_matrix()[:, :2]
    arguments = (torch.from_numpy(each).float() for each in (axes, band.indices, np.full((4, len(band)), 2.0)))
    found = table.sliced(*arguments).numpy()[..., :10]
    exact = 2 * np.einsum(
        "bfvp,vp->bfv", np.exp(-2j * np.pi * np.einsum("fi,bij,vpj->bfvp", band.frequencies, axes, points)), weights
    )
    assert np.linalg.norm(found[:, :, 0] + 1j * found[:, :, 1] - exact) < 0.04 * np.linalg.norm(exact)


@pytest.fixture(scope="module")
def kinase():
    reference = reference_of(read_structure(EXAMPLE), EXAMPLE)
    chain = chain_of(reference.trace, reference.segment, core_anchors(reference.trace, reference.segment))
    return reference, chain, beads_of(reference)


@pytest.mark.parametrize(("shells", "beads", "reach"), [(3, 1, 10), (7, 30, 20), (8, 31, 200), (25, 50, 45)])
def test_the_windows_transform_is_the_fft_for_beads_anywhere(shells, beads, reach):
    rng, band = np.random.default_rng(0), disc(100.0, shells)
    particles = random_particles(5, 50, 2.0, rng)
    cameras = cameras_of(particles.rotations, particles.shifts, particles.optics.magnification).double()
    points, weights = torch.from_numpy(rng.uniform(-reach, reach, (5, beads, 3))), torch.from_numpy(rng.random(beads))
    spectra = torch.from_numpy(rng.normal(size=(5, 2 * len(band))).view(complex))

    def results(points, weights, cameras, spectra):  # double precision takes the torch path
        back = project_back(points, weights, cameras, band, spectra)
        return project(points, weights, cameras, band), back, weigh_back(points, cameras, band, spectra)

    compiled = results(points.float(), weights.float(), cameras.float(), spectra.cfloat())
    for found, plain in zip(compiled, results(points, weights, cameras, spectra)):
        assert (found - plain).abs().max() < 1e-4 * plain.abs().max()


def test_the_probes_kernel_gives_the_products_of_the_torch_path(kinase, monkeypatch):
    points, weights = kinase[2].positions - kinase[2].positions.mean(0), kinase[2].weights
    likelihood = likelihood_of_noise(weights)
    volumes = [slices.density_of(points[each::11], weights[each::11], likelihood.band) for each in range(11)]
    tried = probe.Probe.of(likelihood, points, volumes, surplus=volumes[0])
    compiled, rest = tried.weigh(np.arange(20)), tried.unexplained(np.arange(20))
    monkeypatch.setattr(probe, "is_compiled", lambda _: False)
    plain = tried.weigh(np.arange(20))
    assert (tried.unexplained(np.arange(20)) - rest).abs().max() < 1e-3 * rest.abs().max()
    size = np.sqrt(np.einsum("nhii->nhi", plain.information))
    assert np.abs((compiled.information - plain.information) / size[..., None] / size[..., None, :]).max() < 1e-4
    np.testing.assert_allclose(compiled.score / size, plain.score / size, atol=1e-2, rtol=1e-3)


@pytest.mark.parametrize(("count", "with_parts"), [(1, False), (4, True), (13, True)])
def test_the_slopes_kernel_gives_the_scores_of_nudged_beads(kinase, count, with_parts):
    rng, beads, rows = np.random.default_rng(0), kinase[2], np.arange(1, 20)
    likelihood, points = likelihood_of_noise(beads.weights), beads.positions - beads.positions.mean(0)
    presence = Presence(np.arange(len(points)) % 3, np.insert(rng.random((20, 2)), 0, 1, 1)) if with_parts else None
    likelihood = replace(likelihood, scene=replace(likelihood.scene, presence=presence))
    fields, shapes = rng.normal(size=(count, *points.shape)), rng.normal(points, 1, (20, *points.shape))
    given = likelihood, lambda own: torch.from_numpy(shapes[own]).float(), rows
    found, plain = weigh_motions(*given, fields), weigh_images(*given, motion_channels(likelihood, fields))
    size = np.sqrt(np.einsum("nhii->nhi", plain.information))
    assert np.abs((found.information - plain.information) / size[..., None] / size[..., None, :]).max() < 0.01
    assert np.abs((found.score - plain.score) / size).max() < 0.01 * np.abs(plain.score / size).max()


def test_an_images_likelihood_of_amounts_is_the_integral_over_its_pose_and_contrast():
    rng = np.random.default_rng(0)
    slopes, noise = rng.normal(size=(2, 30, 11)), rng.normal(size=(2, 30))
    held, pose, tried = rng.normal(size=3), rng.normal(size=5), rng.normal(size=(4, 3))
    scores = Scores((noise[:, None] @ slopes)[None, :, 0], (slopes.swapaxes(1, 2) @ slopes)[None])
    spread = np.array([0.1, 1, 1, 0, 2, 2])
    found = Amounts.of(scores, 7, held[None], pose[None], spread).likelihoods(tried)[0].numpy()

    flat = slopes.reshape(60, 11)
    image, exact = noise.ravel() + flat[:, 0] + flat[:, 1:6] @ pose, []
    for amounts in tried:
        shape = flat[:, 0] + flat[:, 7:10] @ (amounts - held)
        free = np.column_stack([shape, flat[:, 1:6]])
        exact.append(multivariate_normal(shape, np.eye(60) + free * spread @ free.T).logpdf(image))
    np.testing.assert_allclose(found - found[0], np.array(exact) - exact[0], atol=1e-3)


@pytest.mark.parametrize(("count", "with_parts"), [(1, False), (11, True)])
def test_the_loss_of_fields_is_that_of_their_shapes_on_both_paths(kinase, monkeypatch, count, with_parts):
    rng, beads, rows = np.random.default_rng(0), kinase[2], np.arange(1, 20)
    likelihood = likelihood_of_noise(beads.weights[:101])
    presence = Presence(np.arange(101) % 2, np.insert(rng.random((20, 1)), 0, 1, 1)) if with_parts else None
    views = replace(likelihood.scene.views, weight=rng.random(20), contrast=rng.normal(size=20))
    likelihood = replace(likelihood, scene=replace(likelihood.scene, views=views, presence=presence))
    values, fields = rng.normal(size=(20, count)), torch.from_numpy(rng.normal(0, 5, (count, 101, 3))).float()
    own = torch.from_numpy(values[rows]).float()
    loss, forces = likelihood.loss_and_forces(torch.tensordot(own, fields, 1), rows)
    for compiled in (True, False):
        for module in (comparison, projection):
            monkeypatch.setattr(module, "is_compiled", lambda _, compiled=compiled: compiled)
        image_loss = FieldLoss(likelihood, values, rows)
        image_loss(2 * fields)  # which must leave what it keeps unspoilt
        found, gradient = image_loss(fields)
        assert found == pytest.approx(float(loss), rel=1e-4)
        assert image_loss(fields, with_gradient=False)[0] == found
        assert (gradient - torch.tensordot(own.T, forces, 1)).abs().max() < 1e-3 * gradient.abs().max()


def test_the_ctf_and_the_comparisons_are_those_of_the_torch_path(monkeypatch):
    rng, band, rows = np.random.default_rng(0), disc(120.0, 30), np.arange(12)
    particles = random_particles(12, 60, 2.0, rng)
    treatments = np.resize([CTF_UNTOUCHED, CTF_PHASE_FLIPPED, CTF_PREMULTIPLIED], 12)
    optics = replace(
        particles.optics, treatment=treatments, bfactor=rows * 10.0, defocus=rng.uniform(5e3, 4e4, (12, 2))
    )
    cameras = cameras_of(particles.rotations, rng.normal(0, 20, (12, 2)), optics.magnification)
    first, second = torch.from_numpy(rng.normal(size=(2, 12, 2 * len(band))).view(complex)).cfloat()

    def results():
        filters = transfer_of(optics).effective(rows, band.terms, rows - 4.0)
        sums = comparison.products_of(first, second, filters, torch.linspace(0.5, 2, 12), torch.arange(12.0))
        white = comparison.whiten(first.clone(), filters.clone(), torch.arange(12.0), 1 + band.terms[:3].abs() * 99)
        table = comparison.filtered_table(
            [first, second], [filters, filters.square()], np.arange(len(band))[::-1].copy()
        )
        return filters, comparison.unshifted(first, filters, cameras, band), table, *sums, *white

    compiled = results()
    for module in (ctf, comparison):
        monkeypatch.setattr(module, "is_compiled", lambda _: False)
    for found, plain in zip(compiled, results()):
        assert (found - plain).abs().max() < 2e-4 * plain.abs().max()


@pytest.mark.parametrize(("count", "shapes"), [(1, 1), (10, 21)])
def test_the_springs_energy_and_forces_are_those_of_their_definition(kinase, count, shapes):
    (reference, _, beads), rng = kinase, np.random.default_rng(0)
    fillers = Fillers(beads.positions[:5] + 3.0, np.ones(5), np.zeros(5, int))
    model = network_of(beads, reference.segment, 0 * reference.segment, reference.nucleic)
    network = with_fillers(model, 0 * beads.positions, fillers, beads.protein_density)
    landmarks = Landmarks(np.insert(rng.normal(size=(shapes, count - 1)), 0, 1, 1), np.full(shapes, 1 / shapes))
    strengths = Strengths.of(np.atleast_2d(np.cov(rng.normal(size=(count, 30)))), True)
    rest = np.float32(network.positions[..., None] + rng.normal(size=(len(network.positions), 3, shapes)))
    prior = Prior(network, landmarks, rest, network.stiffness, rng.random(len(network.positions)), strengths, Team())
    moves = torch.from_numpy(rng.normal(size=(*network.positions.shape, shapes))).requires_grad_()
    points, projector = moves + torch.from_numpy(rest), torch.from_numpy(landmarks.projector.T)
    lengths = (points[network.pairs[:, 0]] - points[network.pairs[:, 1]]).norm(dim=1)
    strain = (lengths - torch.from_numpy(np.linalg.norm(np.subtract(*rest[network.pairs.T]), axis=1))) @ projector
    strain[network.ties, 0] = 0
    terms = torch.cat([strain, (moves @ projector).flatten(0, 1)])
    stiffness = torch.from_numpy(np.append(network.stiffness, prior.tether.repeat(3)))
    energy = stiffness @ (terms @ torch.from_numpy(strengths.matrix) * terms).sum(1) / 2
    (expected,), single = torch.autograd.grad(energy, moves), points.detach().float().numpy()
    found, forces = prior.energy_and_forces(single)
    assert found == pytest.approx(energy.item(), rel=1e-4)
    assert prior.energy_and_forces(single, with_forces=False)[0] == pytest.approx(found)
    np.testing.assert_allclose(forces, expected, atol=1e-4 * float(expected.abs().max()))
    np.testing.assert_allclose(prior.strain(single), strain.detach(), atol=1e-4)


def test_slices_are_added_into_maps_alike_on_both_paths(monkeypatch):
    rng, band = np.random.default_rng(0), disc(100.0, 10)
    axes = torch.from_numpy(random_particles(9, 40, 2.5, rng).rotations[:, :2].copy()).float()
    slices, sides = (
        torch.from_numpy(rng.normal(size=(9, len(band), 3))).float(),
        np.arange(18).reshape(2, 9).T // [1, 2] % 3 - 1,
    )
    compiled, plain = torch.zeros(2, 2, 24, 24, 13, 3)
    gridding.add_slices(torch.from_numpy(band.indices).float(), axes, slices, sides, compiled)
    monkeypatch.setattr(gridding, "is_compiled", lambda _: False)
    gridding.add_slices(torch.from_numpy(band.indices).float(), axes, slices, sides, plain)
    added = (sides == 1).sum(1) @ slices[..., 2].sum(1).numpy()
    assert float(compiled[1, ..., 2].sum()) == pytest.approx(added, abs=1e-3)
    np.testing.assert_allclose(compiled, plain, atol=1e-4)


def test_the_transform_of_beads_is_their_sum_even_beyond_the_box():
    rng, grid = np.random.default_rng(0), Grid.of(disc(100.0, 10))
    points, weights = rng.uniform(-120, 120, (60, 3)), rng.random(60)
    x, y, z = np.exp(-2j * np.pi * points.T[:, None] * (grid.axis / grid.spacing)[:, None] / grid.length)
    exact = np.einsum("xp,yp,zp,p->xyz", x, y, z[: grid.size // 2 + 1], weights)[grid.shell > 0]
    assert np.linalg.norm(grid.of_beads(points, weights)[grid.shell > 0] - exact) < 3e-3 * np.linalg.norm(exact)


def test_the_voxels_near_some_points_are_those_within_the_distance():
    points, grid = np.random.default_rng(0).uniform(-60, 60, (30, 3)), Grid.of(disc(100.0, 10))
    voxels = grid.points_of(np.ones((grid.size,) * 3, bool))
    assert np.array_equal(grid.near(points, 9.0).ravel(), cdist(voxels, points).min(1) < 9.0)


def test_a_fine_density_passes_through_the_plain_one():
    points, grid = np.random.default_rng(0).uniform(-40, 40, (30, 3)), Grid.of(disc(100.0, 10))
    spectrum = grid.of_beads(points, np.ones(30)) * (grid.shell > 0)
    np.testing.assert_allclose(grid.fine_density(spectrum)[::2, ::2, ::2], grid.density(spectrum), atol=1e-6)


@pytest.mark.parametrize("images", [3, 8, 19])
def test_the_pulls_on_pieces_are_the_sums_over_their_beads(images):
    rng, residue = np.random.default_rng(0), np.r_[:30, np.repeat(np.arange(30), 2), -1, -1]
    members = np.repeat(rng.random((4, 6)) < 0.5, 5, 1)
    pieces = leads.Pieces(members, residue, rng.normal(0, 9, (92, 3)), rng.random(92), None)
    amounts, forces = np.float32(rng.normal(size=(images, 92))), np.float32(rng.normal(size=(images, 92, 3)))
    roots = rng.random(images, np.float32)
    found = leads._products_of(pieces.layout, torch.from_numpy(amounts), torch.from_numpy(forces), roots)
    of_beads = np.dstack([amounts * pieces.weights / leads._GONE, forces, np.cross(pieces.points, forces)])
    pulls = np.insert((members[:, residue] & (residue >= 0)) @ of_beads, 7, 1, 2) * roots[:, None, None]
    np.testing.assert_allclose(found, np.einsum("ndi,ndj->dij", pulls, pulls), rtol=1e-3, atol=0.1)


def test_a_posterior_with_two_peaks_is_summarised_by_the_likelier_and_drawn_from_both():
    places = np.float32([[0], [0.1], [10], [10.1]])
    posteriors, which = np.tile(np.float32([1, 1, 1 / 3, 1 / 3]), (BANDS, 1)), np.arange(BANDS, dtype=np.int8)[:, None]
    centres, draws = summarised(posteriors, places, places, np.uint32([[0, 1, 2, 3]]), which, np.float32(0.05))
    assert np.abs(centres - 0.05).max() < 0.1
    np.testing.assert_allclose(draws[:, 0], [0, 0, 0, 0.1, 0.1, 0.1, 10, 10.1], atol=1e-4)


@pytest.mark.parametrize("size", [32, 33])
def test_the_fft_reads_images_as_the_matrix_products_do(monkeypatch, size):
    images, band = torch.from_numpy(np.random.default_rng(0).random((3, size, size), np.float32)), disc(2.0 * size, 12)
    by_fft = bands.spectra_of(images, 2.0, band)
    monkeypatch.setattr(bands, "_FFT_PAYS", 1)
    np.testing.assert_allclose(bands.spectra_of(images, 2.0, band), by_fft, atol=1e-3)


def test_the_solver_holds_the_fillers_mean_and_solves_the_rest(kinase):
    reference, _, beads = kinase
    model = network_of(beads, reference.segment, 0 * reference.segment, reference.nucleic)
    fillers = Fillers(beads.positions[:5] + 3.0, np.ones(5), np.zeros(5, int))
    network = with_fillers(model, 0 * beads.positions, fillers, beads.protein_density)
    points, free, strengths = network.positions, beads.positions.size, np.linspace(1, 30, 9)
    one = Landmarks(np.ones((1, 1)), np.ones(1))
    prior = Prior(network, one, points[..., None], network.stiffness, np.full(len(points), 1e-3), None, Team())
    curvature = Curvature.of(
        likelihood_of_noise(np.append(beads.weights, fillers.weights)), 10.0, points, prior, points[..., None]
    )
    targets = np.random.default_rng(0).normal(size=(points.size, 9))
    found, images = curvature.solve(targets, strengths, 200), curvature.images.toarray()
    springs, own = (spring_matrix(each.positions, each.pairs, each.stiffness) for each in (network, model))
    mean = np.append(np.linalg.solve(images[:free, :free] + own.toarray(), targets[:free, 0]), np.zeros(15))
    for column, exact in ((0, mean), (8, np.linalg.solve(images + 30 * springs.toarray(), targets[:, 8]))):
        assert np.linalg.norm(found[:, column] - exact) < 0.01 * np.linalg.norm(exact)
    patches = smooth_motions(points, network.segment)
    np.testing.assert_allclose(sandwich(patches, springs), (patches.T @ springs @ patches).toarray(), atol=0.02)


def with_loose_side_chains(kinase):
    """The curvature and the springs' matrix if each side chain hangs on the tie to its own residue alone."""
    reference, _, beads = kinase
    network = network_of(beads, reference.segment, 0 * reference.segment, reference.nucleic)
    first, second = beads.residue[network.pairs].T
    stiffness = network.stiffness * np.where((network.pairs[:, 1] >= network.residues) & (first != second), 1e-6, 1)
    points, one = network.positions, Landmarks(np.ones((1, 1)), np.ones(1))
    prior = Prior(network, one, points[..., None], stiffness, np.full(len(points), 1e-6), None, Team())
    curvature = Curvature.of(likelihood_of_noise(beads.weights), 10.0, points, prior, points[..., None])
    return curvature, spring_matrix(points, network.pairs, stiffness, 1e-6).toarray()


def test_the_solvers_few_steps_suffice_for_beads_that_hang_on_one_spring(kinase):
    curvature, springs = with_loose_side_chains(kinase)
    strength, targets = 1000 * curvature.images.diagonal().mean(), np.random.default_rng(0).normal(size=len(springs))
    exact = np.linalg.solve(curvature.images.toarray() + strength * springs, targets)
    assert targets @ curvature.solve(targets[:, None], np.array([strength]))[:, 0] > 0.7 * targets @ exact


def test_beads_that_have_broken_loose_do_not_stiffen_the_prior(kinase):
    reference, _, beads = kinase
    network = network_of(beads, reference.segment, 0 * reference.segment, reference.nucleic)
    is_tie = np.diff(beads.residue[network.pairs])[:, 0] == 0
    held = network.held_by(1.0 * (is_tie | (network.pairs[:, 1] < network.residues)))
    curvature = with_loose_side_chains(kinase)[0]
    counts = curvature.measured_counts(1000 * curvature.images.diagonal().mean()[None], np.random.default_rng(0))
    assert held[: network.residues].min() == 1
    assert counts.sum() > 200 and held @ counts < 0.6 * counts.sum()


def test_atoms_follow_tracks_through_a_full_turn(kinase):
    reference, chain, beads = kinase
    x, y, _ = beads.positions.T
    moves = np.stack([[-x, -y, 0 * x], [x, y, 0 * x], [-y, x, 0 * x]]).swapaxes(1, 2)
    angles = np.radians([0, 100, 180, 290])
    values = np.column_stack([np.ones(4), np.cos(angles), np.sin(angles)])
    tracks = tracks_of(reference, chain, beads, moves, values)
    atoms = all_atoms(rig_of(reference, chain), poses_on(tracks, chain, reference.nucleic, values))
    errors = np.linalg.norm(
        atoms - [turn.apply(reference.atoms) for turn in Rotation.from_euler("z", angles[:, None])], axis=2
    )
    assert errors[0].max() < 1e-3 and errors.mean() < 0.05


def test_a_noisy_field_gives_a_chain_with_the_references_bonds(kinase):
    reference, chain, beads = kinase
    moves, values = np.random.default_rng(0).normal(0, 0.5, (1, *beads.positions.shape)), np.ones((1, 1))
    (trace,) = traces_on(tracks_of(reference, chain, beads, moves, values), chain, values)
    np.testing.assert_allclose(np.linalg.norm(np.diff(trace, axis=0), axis=1), chain.lengths[:-1], atol=1e-3)
    assert np.linalg.norm(trace - reference.trace, axis=1).mean() < 0.8


def test_beads_imitate_their_atoms_at_five_angstroms(kinase):
    reference, _, beads = kinase
    waves = Rotation.random(400, random_state=0).apply([2 * np.pi / 5, 0, 0])
    atoms, model = (
        np.exp(1j * waves @ reference.atoms.T) @ reference.electrons,
        np.exp(1j * waves @ beads.positions.T) @ beads.weights,
    )
    assert np.vdot(atoms, model).real > 0.95 * np.linalg.norm(atoms) * np.linalg.norm(
        model
    )  # their groups' centres give 0.9


@pytest.mark.parametrize(("truth", "count"), [("even", 1), ("normal", 1), ("two", 2)])
def test_lumps_are_states_only_if_the_images_insist(truth, count):
    rng = np.random.default_rng(0)
    true = {"even": rng.uniform(-3, 3, 5000), "normal": rng.normal(0, 1.7, 5000), "two": rng.choice([-1.7, 1.7], 5000)}
    seen, places = true[truth] + rng.normal(size=5000), np.linspace(-5, 5, 200)[:, None]

    def at(mixtures):
        return torch.from_numpy(-0.5 * (seen[:, None] - (mixtures @ places).T) ** 2).float()

    # So many steps break any distribution into lumps.
    weights = mixture_weights(relative(at(np.eye(200))), torch.ones(5000, 1), Team(), 3000)[:, 0].numpy()
    assert states_among(places, weights, 0.3, at(np.eye(200)), at, np.ones(5000)).max() + 1 == count


def test_a_smooth_reading_of_a_spectrum_is_its_sum():
    rng, grid = np.random.default_rng(0), Grid.of(disc(100.0, 10))
    spectrum = grid.spectrum(rng.normal(size=(grid.size,) * 3)) * (grid.shell > 0)
    voxels = rng.integers(grid.size, size=(3, 50))
    shift = np.array([0.7, -1.1, 0.4])
    x, y, z = np.exp(2j * np.pi * np.outer(shift, grid.axis / grid.spacing) / grid.length)
    exact = grid.density(spectrum * x[:, None, None] * y[:, None] * z[: grid.size // 2 + 1])[tuple(voxels)]
    found = grid.smoothly_at(spectrum, grid.axis[voxels].T + shift)
    assert np.linalg.norm(found - exact) < 5e-3 * np.linalg.norm(exact)


@pytest.mark.parametrize("width", [20, 60, 200])
def test_the_filtered_square_of_beads_is_that_over_all_frequencies(width):
    rng, grid = np.random.default_rng(0), Grid.of(disc(240.0, 34))
    points = 30 + rng.uniform(0, width, (40, 3))
    points, weights = np.vstack([points, points + rng.normal(0, 0.5, points.shape)]), np.repeat([1.0, -1.0], 40)
    filtering, spectrum = grid.gaussian(2.5) * (grid.shell > 0), grid.of_beads(points, weights)
    exact = np.sum(grid.density(spectrum) * grid.density(spectrum * filtering)) * grid.spacing**3
    assert grid.filtered_square(points, weights, filtering) == pytest.approx(exact, rel=0.03)
