import literal
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from spectralchain.chain.articulation import Solver, leverage, tree_at
from spectralchain.chain.build import build, build_with_torch
from spectralchain.chain.frenet import angles_of, chain_of, frames_of, load, segment_bounds, trace_cargo

seeds = st.integers(0, 2**16)
segment_sizes = st.lists(st.integers(1, 9), min_size=1, max_size=3)


def random_chain(sizes, rng):
    segment = np.repeat(np.arange(len(sizes)), sizes)
    bounds = segment_bounds(segment)
    chain = chain_of(rng.normal(0, 2, (len(segment), 3)).cumsum(0), segment, rng.integers(bounds[:-1], bounds[1:]))
    residue = rng.integers(len(segment), size=2 * len(segment))
    return chain, load(chain, residue, chain.trace[residue] + rng.normal(size=(len(residue), 3)))


@given(segment_sizes, seeds)
@pytest.mark.parametrize("path", [build, build_with_torch])
def test_no_change_gives_the_reference_back(path, sizes, seed):
    chain, _ = random_chain(sizes, np.random.default_rng(seed))
    points = path(chain, trace_cargo(chain), torch.zeros(1, chain.size, dtype=torch.float64))
    np.testing.assert_allclose(points[0], chain.trace, atol=1e-8)


def test_straight_stretches_survive_the_round_trip():
    trace = np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0], [2, 1, 0], [2, 2, 0], [2, 3, 0], [2, 3, 1], [2, 3, 2.0]])
    chain = chain_of(trace, np.zeros(8, int), np.array([4]))
    np.testing.assert_allclose(build(chain, trace_cargo(chain), torch.zeros(1, chain.size))[0], trace, atol=1e-5)


@given(st.integers(5, 20), seeds)
def test_angles_come_back_from_the_points_that_they_built(size, seed):
    rng = np.random.default_rng(seed)
    chain, _ = random_chain([size], rng)
    wanted = np.stack([rng.uniform(-3, 3, size), rng.uniform(0.2, 2.9, size)], 1)
    change = np.append(wanted - chain.angles, rng.normal(size=6))
    points = build(chain, trace_cargo(chain), torch.from_numpy(change[None]))[0].numpy()
    np.testing.assert_allclose(angles_of(frames_of(points))[2:-1], wanted[2:-1], atol=1e-7)
    np.testing.assert_allclose(np.linalg.norm(np.diff(points, axis=0), axis=1), chain.lengths[:-1])


@given(st.integers(3, 12), seeds)
def test_torch_path_is_the_papers_recursion(size, seed):
    rng = np.random.default_rng(seed)
    chain, _ = random_chain([size], rng)
    change = rng.normal(0, 0.5, (size, 2)) * chain.has_joint[:, None]
    anchor = int(chain.anchors[0])
    start = torch.from_numpy(chain.trace[anchor]), torch.from_numpy(chain.frames[anchor].T)
    expected = literal.curve(*torch.from_numpy(chain.angles + change).T, chain.lengths, anchor, *start)
    points = build_with_torch(chain, trace_cargo(chain), torch.from_numpy(np.append(change, np.zeros(6))[None]))
    np.testing.assert_allclose(points[0], expected, atol=1e-9)


@given(segment_sizes, seeds)
def test_kernels_match_the_torch_path_in_values_and_gradients(sizes, seed):
    rng = np.random.default_rng(seed)
    chain, cargo = random_chain(sizes, rng)
    changes = torch.from_numpy(rng.normal(0, 0.6, (3, chain.size))).float().requires_grad_()
    fast, plain = build(chain, cargo, changes), build_with_torch(chain, cargo, changes.double())
    forces = torch.from_numpy(rng.normal(size=fast.shape))
    np.testing.assert_allclose(fast.detach(), plain.detach(), atol=1e-4)
    gradients = [torch.autograd.grad((points * forces).sum(), changes)[0] for points in (fast, plain)]
    np.testing.assert_allclose(*gradients, atol=1e-3)


def test_analytic_gradient_matches_finite_differences():
    rng = np.random.default_rng(0)
    chain, cargo = random_chain([6, 1, 4], rng)
    changes = torch.from_numpy(rng.normal(0, 0.6, (2, chain.size))).requires_grad_()
    assert torch.autograd.gradcheck(lambda each: build(chain, cargo, each), changes)


@given(segment_sizes, seeds)
def test_articulated_solver_inverts_the_dense_matrix_and_honours_locks(sizes, seed):
    rng = np.random.default_rng(seed)
    chain, cargo = random_chain(sizes, rng)
    change, weights = rng.normal(0, 0.4, chain.size), rng.uniform(0.5, 2, len(cargo.residue))
    jacobian = torch.autograd.functional.jacobian(
        lambda each: build_with_torch(chain, cargo, each[None]).flatten(), torch.from_numpy(change)
    ).numpy()
    dense = jacobian.T * np.repeat(weights, 3) @ jacobian
    free = (rng.random(chain.size) < 0.8) & np.append(np.repeat(chain.has_joint, 2), np.ones(6 * len(sizes), bool))
    loads, tree = rng.normal(size=chain.size), tree_at(chain, cargo, weights, change)
    solution = Solver.of(tree, np.where(free, 0.5, np.inf)[None]).solve(loads[None])[0]
    expected = np.linalg.solve(dense[np.ix_(free, free)] + 0.5 * np.eye(free.sum()), loads[free])
    np.testing.assert_allclose(solution[free], expected, atol=2e-3)
    np.testing.assert_allclose(leverage(tree)[free], np.diag(dense)[free], rtol=1e-3, atol=1e-3)
    assert not solution[~free].any()
