import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from scipy.stats import qmc

import fbjax as fb
from fbjax.traversal.translates import first_alike
from tests.support import (
    EXAMPLE_1,
    KEY,
    figure_2,
    on_host,
    pull_back,
    random_gaussian,
    random_tree,
    walk,
)


@pytest.mark.parametrize(
    ("left", "right", "squared"),
    [
        ([[1, 0, 0], [1, 1, 0], [1, 1, 1]], [[1, 0, 0], [2, 1, 0], [2, 1, 2]], 3),
        ([[1, 0], [2, 1]], [[1, 0], [-1, 1]], 5),
    ],
)
def test_two_gaussians(left, right, squared):
    a, b = (fb.Gaussian(np.zeros(len(f)), np.array(f) @ np.array(f).T) for f in (left, right))
    assert_allclose(fb.nested_distance(a, b).value ** 2, squared)


def test_two_vector_gaussians_follow_the_nuclear_norm_formula():
    a, b = random_gaussian(0, 2, 3), random_gaussian(1, 2, 3)
    cross = np.linalg.cholesky(b.cov).T @ np.linalg.cholesky(a.cov)
    nuclear = np.linalg.norm(cross[:3, :3], "nuc") + np.linalg.norm(cross[3:, 3:], "nuc")
    squared = np.sum((a.mean - b.mean) ** 2) + np.trace(a.cov + b.cov) - 2 * nuclear
    assert_allclose(fb.nested_distance(a, b).value ** 2, squared)


@pytest.mark.slow
def test_reference_trees_converge_to_the_closed_form():
    process, tree = random_gaussian(0, 2, 1), random_tree(0, EXAMPLE_1, 1)
    truth = fb.nested_distance(process, tree).value
    coarse, fine = (fb.nested_distance(process, tree, via=b) for b in (3, 60))
    assert coarse.lower <= fine.lower <= truth <= fine.upper <= coarse.upper
    assert abs(fine.value - truth) < min(2e-3 * truth, abs(coarse.value - truth))


def test_vector_estimate_covers_a_scalar_problem_in_disguise():
    process, tree = random_gaussian(0, 2, 1), on_host(random_tree(0, EXAMPLE_1, 1))
    # A second, independent noise that the tree ignores adds exactly its variance.
    turn = np.array([0.6, 0.8])
    cov = np.kron(process.cov, np.outer(turn, turn)) + np.kron(
        np.eye(2), np.eye(2) - np.outer(turn, turn)
    )
    parent, prob, value = tree.to_nodes()
    result = fb.nested_distance(
        fb.Gaussian(process.mean * turn, cov), fb.Tree.from_nodes(parent, prob, value * turn)
    )
    truth = np.sqrt(fb.nested_distance(process, tree).value ** 2 + 2)
    assert 0 < result.stderr < 1e-3 and abs(result.value - truth) < 4 * result.stderr


def test_simulated_bound_is_tight_for_a_gaussian_simulator():
    gaussian, simulator = (
        fb.Gaussian([0, 0], [[1, -0.8], [-0.8, 1.64]]),
        fb.Simulator(pull_back, 2, args=(-0.8,)),
    )
    for seed in range(4):
        tree = random_tree(seed, EXAMPLE_1, 1, awkward=seed % 2)
        bound = fb.nested_distance(simulator, tree)
        assert bound.kind == "upper bound" and bound.stderr > 0
        assert_allclose(bound.value, fb.nested_distance(gaussian, tree).value, rtol=2e-3)


@pytest.mark.slow
def test_order_1_bound_lies_between_the_reference_tree_and_bound_7():
    process, tree = walk(2), random_tree(0, EXAMPLE_1, 1)
    bound, reference = (
        fb.nested_distance(process, tree, order=1),
        fb.nested_distance(process, tree, order=1, via=60),
    )
    assert reference.value <= bound.value <= fb.bounds.lipschitz(process, tree, order=1).value


def test_path_distortion_is_a_brute_force_minimum_below_the_nested_distance():
    process, tree = random_gaussian(0, 2, 2), on_host(random_tree(0, EXAMPLE_1, 2))
    paths = np.asarray(process.sample(KEY, 100_000))
    brute = np.sqrt(((paths[:, None] - tree.scenarios()[0]) ** 2).sum((2, 3)).min(1).mean())
    assert_allclose(fb.path_distortion(paths, tree).value, brute)
    assert_allclose(fb.path_distortion(process, tree).value, brute, rtol=0.01)
    assert brute < fb.tracking_error(paths, tree).value
    assert brute < fb.nested_distance(process, tree).value


def test_lipschitz_constants_are_regression_norms():
    process = random_gaussian(0, 3, 2)
    cov = np.asarray(process.cov)
    norms = [np.linalg.norm(np.linalg.solve(cov[:k, :k], cov[:k, k : k + 2]), 2) for k in (2, 4)]
    assert_allclose(fb.bounds.lipschitz_constants(process), [0, *norms])


def test_bound_7_on_a_stagewise_tree():
    process = figure_2()
    bound = fb.bounds.lipschitz(process, fb.quantize(process, [2] * 3, "stagewise"))
    assert_allclose(
        bound.terms, np.diag(np.linalg.cholesky(process.cov)) * 0.36338023**0.5, rtol=1e-7
    )
    _, k2, k3 = np.asarray(fb.bounds.lipschitz_constants(process))
    assert_allclose(bound.weights, [(k2 + 1) * (k3 + 1), k3 + 1, 1])


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.slow(but="1")
def test_bound_7_is_above_the_distance_and_sees_probabilities(dim):
    for seed in range(6):
        process, tree = (
            random_gaussian(seed, 2, dim),
            random_tree(seed, EXAMPLE_1, dim, awkward=seed % 2),
        )
        assert fb.bounds.lipschitz(process, tree).value > fb.nested_distance(process, tree).value
    process, tree = random_gaussian(0, 2, dim), on_host(random_tree(0, EXAMPLE_1, dim))
    first = qmc.MultivariateNormalQMC(process.mean[0], process.cov[:dim, :dim], rng=0).random(8192)
    cost = ot.emd2(ot.unif(8192), tree.probs[0, :3], ot.dist(first, tree.values[0, :3]))
    assert_allclose(fb.bounds.lipschitz(process, tree).terms[0], cost**0.5, rtol=3e-3)


@pytest.mark.slow
def test_joint_terms_start_with_the_wasserstein_distance():
    process, tree = random_gaussian(0, 2, 1), random_tree(0, EXAMPLE_1, 1)
    joint = jax.tree.map(np.asarray, fb.bounds.joint_terms(process, tree))
    assert joint.kind == "diagnostic"
    assert (
        fb.path_distortion(process, tree).value
        < joint.terms[0]
        < fb.nested_distance(process, tree).value
    )
    assert_allclose(joint.terms[-1], fb.bounds.lipschitz(process, tree).terms[-1])


@pytest.mark.parametrize("gap", [0, 1e10])
def test_the_distortion_of_long_paths_is_that_to_the_nearest_scenario(gap):
    rng = np.random.default_rng(0)
    scenarios, paths = (rng.normal(size=(count, 6, 4)) for count in (10, 200))
    scenarios[::2] += gap
    paths[::2] += gap
    parent = [-1] + [0] * 10 + list(range(1, 51))
    values = np.vstack([np.zeros((1, 4)), *scenarios.swapaxes(0, 1)])
    tree = fb.Tree.from_nodes(parent, [1] + [0.1] * 10 + [1] * 50, values)
    least = ((paths[:, None] - scenarios) ** 2).sum((2, 3)).min(1)
    assert_allclose(fb.path_distortion(fb.Paths(paths), tree).value, least.mean() ** 0.5, 1e-6)


def test_an_estimate_depends_on_its_key_and_not_on_the_call_before():
    process = random_gaussian(0, 2, 2)
    tree = fb.quantize(process, [3, 2], "monte-carlo")
    first, other, again, repeated = (
        float(fb.nested_distance(process, tree, key=jax.random.key(seed))) for seed in (0, 1, 0, 0)
    )
    assert first == again == repeated != other


@pytest.mark.parametrize("measure", [fb.nested_distance, fb.bounds.lipschitz])
@pytest.mark.slow(but="nested")
def test_nodes_share_a_solution_only_where_they_branch_alike(measure):
    process = random_gaussian(1, 3, 2)
    tree = fb.quantize(process, [3, 1, 2], fb.ForwardBackward(samples=512))
    parent, prob, value = (np.array(x) for x in tree.to_nodes())
    moved, reweighted = value.copy(), prob.copy()
    moved[-1, 1] += 0.5
    reweighted[-4:-2] = 0.2, 0.8
    trees = [tree, *(fb.Tree.from_nodes(parent, *x) for x in [(prob, moved), (reweighted, value)])]
    leaves = [(each.values[2].reshape(3, 2, 1, 2), each.probs[2].reshape(3, 2)) for each in trees]
    assert [first_alike(*each).tolist() for each in leaves] == [[0, 0, 0], [0, 0, 2], [0, 1, 0]]

    shared = [float(measure(process, each)) for each in trees]
    # A derivative solves each node by itself.
    alone = [jax.jvp(lambda x: measure(process, x).value, (each,), (each,))[0] for each in trees]
    assert_allclose(shared, alone, rtol=1e-9)


def test_a_rare_outlier_does_not_make_families_alike():
    children = np.float32([[-1e9, 0, 1], [-1e9, 0, 2], [-1e9, 0, 1]])[..., None, None]
    probs = np.tile(np.float32([1e-20, 0.5, 0.5]), (3, 1))
    assert first_alike(*map(jnp.asarray, (children, probs))).tolist() == [0, 1, 0]
