import numpy as np
import pytest

from spectralchain.embedding.basis import embed
from spectralchain.embedding.graph import gaussian_weights, knn_graph, lowest_eigenvectors
from spectralchain.runtime.parallel import Team
from spectralchain.settings import EmbedSettings

both_graphs = pytest.mark.parametrize("graph", ["gaussian", "knn"])


def embedded(latents, **settings):
    return embed(
        latents, EmbedSettings(**{"eigenvectors": 8, "neighbours": 30, **settings}), np.random.default_rng(0), Team()
    )


def unexplained(values, target):
    return np.std(target - values @ np.linalg.lstsq(values, target, rcond=None)[0]) / np.std(target)


def test_eigenpairs_are_those_of_the_papers_normalised_laplacian():
    points = np.random.default_rng(0).normal(size=(150, 2)) * [2, 1]
    weights = np.exp(-((points[:, None] - points) ** 2).sum(2) / (2 * 1.5**2))
    degree = weights.sum(1)
    values, vectors = np.linalg.eigh((np.diag(degree) - weights) / np.sqrt(np.outer(degree, degree)))
    ours, our_vectors = lowest_eigenvectors(gaussian_weights(points, points, 1.5), 6, np.random.default_rng(0))
    np.testing.assert_allclose(ours, values[:6], atol=1e-5)
    np.testing.assert_allclose(np.abs(our_vectors * np.sqrt(degree)[:, None]), np.abs(vectors[:, :6]), atol=1e-3)


def test_knn_weights_are_binary_and_join_either_ways_neighbours():
    weights, parts = knn_graph(np.array([[0.0], [1], [2.5], [6]]), 1)
    assert parts == 1
    assert weights.toarray().tolist() == [[1, 1, 0, 0], [1, 1, 1, 0], [0, 1, 1, 1], [0, 0, 1, 1]]


@both_graphs
@pytest.mark.parametrize("dimension", [1, 8, 4096])
def test_basis_is_orthonormal_and_holds_a_smooth_function(graph, dimension):
    rng = np.random.default_rng(1)
    place = rng.uniform(-1, 1, 900)
    latents = np.tanh(place[:, None] * rng.normal(size=dimension)) + rng.normal(
        0, 0.01 * dimension**0.5, (900, dimension)
    )
    values = embedded(latents, graph=graph, landmarks=600).values
    assert np.all(values[:, 0] == 1)
    np.testing.assert_allclose(values.T @ values / 900, np.eye(values.shape[1]), atol=0.08)
    assert unexplained(values, np.sin(2 * place)) < 0.12


@both_graphs
def test_separate_clusters_keep_the_motion_between_and_within_them(graph):
    rng = np.random.default_rng(2)
    place = rng.uniform(0, 1, 900) + 3 * rng.integers(3, size=900)
    embedding = embedded(place[:, None], graph=graph)
    assert embedding.parts == (3 if graph == "knn" else 1)
    assert unexplained(embedding.values, place) < 0.06


@both_graphs
def test_outliers_duplicates_and_missing_rows_do_not_wreck_the_basis(graph):
    rng = np.random.default_rng(3)
    place = np.append(rng.uniform(-1, 1, 800), np.zeros(200))
    latents = np.stack([place, place**2], 1)
    latents[:10], latents[10:15] = rng.normal(0, 1e4, (10, 2)), np.nan
    embedding = embedded(latents, graph=graph)
    assert np.flatnonzero(~embedding.typical).tolist() == list(range(15))
    assert np.isnan(embedding.values[10:15]).all() and np.abs(embedding.values[:10]).max() < 10
    assert unexplained(embedding.values[15:], place[15:]) < 0.05


@both_graphs
@pytest.mark.parametrize("states", [1, 2, 3])
def test_a_few_distinct_latents_give_as_many_eigenvectors(graph, states):
    labels = np.arange(300) % states
    values = embedded(labels[:, None] * 1.0, graph=graph).values
    assert values.shape == (300, states)
    np.testing.assert_allclose(values.T @ values / 300, np.eye(states), atol=1e-3)


def test_the_basis_stays_nearly_orthonormal_where_particles_lie_beyond_the_landmarks():
    places = np.random.default_rng(0).normal(size=(6000, 2)) * [1, 0.3]
    settings = EmbedSettings(eigenvectors=16, landmarks=300)
    values = embed(places, settings, np.random.default_rng(0), Team(), drawn=True).values.astype(float)
    assert np.linalg.eigvalsh(values.T @ values / len(values)) == pytest.approx(np.ones(16), abs=0.2)


def test_units_of_the_latents_do_not_matter():
    latents = np.random.default_rng(4).uniform(size=(500, 2)) * [3, 1]
    np.testing.assert_allclose(embedded(latents * 1e4 + 5e4).values, embedded(latents).values, atol=0.05)


def test_basis_extends_to_new_points():
    place = np.random.default_rng(5).uniform(-1, 1, (3000, 1))
    embedding, new = embedded(place, landmarks=300), np.linspace(-0.9, 0.9, 7)[:, None]
    coefficients = np.linalg.lstsq(embedding.values, np.sin(2 * place), rcond=None)[0]
    extended = embedding.basis.at(embedding.basis.coordinates(new), Team())
    np.testing.assert_allclose(extended @ coefficients, np.sin(2 * new), atol=0.02)
