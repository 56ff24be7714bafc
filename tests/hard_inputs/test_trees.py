"""Outliers, impossible nodes, roots and extreme scales, in float32."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from tests.support import EXAMPLE_1, KEY, on_host, random_tree, walk

SOLVERS = ["exact", "sinkhorn", "scipy"]


def fan(values, probs, dtype=np.float32):
    value = np.array(values, dtype).reshape(len(probs), -1)
    nodes = np.concatenate([np.zeros_like(value[:1]), value])
    return fb.Tree.from_nodes([-1] + [0] * len(probs), np.array([1, *probs], dtype), nodes)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("spike", [300, 9000])
def test_a_shared_spike_costs_nothing(solver, spike):
    probs = [0.25, 0.5, 0.249, 0.001]
    a, b = fan([40, 50, 60, spike], probs), fan([41, 52, 59, spike], probs)
    result = fb.nested_distance(a, b, solver=solver)
    assert result.converged and result.value.dtype == np.float32
    assert_allclose(result.value, 2.499**0.5, rtol=0.01 if solver == "sinkhorn" else 1e-5)


def test_float32_sums_do_not_leak_mass_to_a_spike():
    a = fan([40, 50, 60, 9000], [0.1, 0.2, 0.699, 0.001])
    b = fan([40, 50, 60, 9000], [0.699, 0.2, 0.1, 0.001])
    assert_allclose(fb.nested_distance(a, b).value ** 2, 0.4 * 100 + 0.399 * 400, rtol=1e-5)


def test_nearly_equal_trees_get_their_distance_and_a_remedy():
    points = np.random.default_rng(0).normal(size=(5, 2))
    a, b = (fan(points + shift, [0.2] * 5, float) for shift in (0, np.array([3e-7, 4e-7])))
    with pytest.warns(UserWarning, match='distance of 5e-07.* nearly equal trees.* solver="scipy"'):
        assert_allclose(fb.nested_distance(a, b).value, 5e-7, rtol=1e-6)
    assert_allclose(fb.nested_distance(a, b, solver="scipy").value, 5e-7, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The simplex did not certify")
@pytest.mark.parametrize("solver", ["exact", "sinkhorn"])
@pytest.mark.slow(but="exact")
def test_under_jit_converged_means_accurate(solver):
    rng, probs = np.random.default_rng(0), [0.25, 0.25, 0.25, 0.125, 0.125]
    distance = jax.jit(lambda a, b: fb.nested_distance(a, b, solver=solver))
    outcomes = []
    for spike in (5, 300, 9000, 1e6):
        points = rng.normal(size=(2, 5, 2))
        points[:, 4] = spike
        a, b = (fan(values, probs) for values in points)
        truth = fb.nested_distance(
            *(fan(v[:4], np.array(probs[:4]) / 0.875, float) for v in points)
        )
        if (result := distance(a, b)).converged:
            assert_allclose(result.value, 0.875**0.5 * truth.value, rtol=0.01)
        assert_allclose(fb.nested_distance(a, b).value, 0.875**0.5 * truth.value, rtol=1e-4)
        outcomes.append(bool(result.converged))
    assert outcomes[0] and not outcomes[-1]


PLAIN = fb.Tree.from_nodes(
    [-1, 0, 0, 1, 1, 2, 2],
    np.float32([1, 0.4, 0.6, 0.5, 0.5, 0.3, 0.7]),
    np.float32([0, 9, 12, 8, 11, 10, 14]),
)
# The same, with impossible nodes between, beside and far from the others.
CLUTTERED = fb.Tree.from_nodes(
    [-1, 0, 0, 0, 1, 1, 1, 2, 2, 3, 3, 3],
    np.float32([1, 0.4, 0, 0.6, 0, 0.5, 0.5, 0.5, 0.5, 0.3, 0.7, 0]),
    np.float32([0, 9, 10.4, 12, 1e6, 8, 11, -1e6, 500, 10, 14, 12]),
)
OTHER = fb.Tree.from_nodes([-1, 0, 0, 1, 2], np.float32([1, 0.5, 0.5, 1, 1]), [0, 8, 13, 9, 12])
DEMAND = fb.random_walk(2, start=np.float32(10), noise_cov=4)
PATHS = np.asarray(DEMAND.sample(KEY, 500))
PROBLEM = fb.inventory.Problem(3, 0.5)

RESULTS = {
    **{s: lambda tree, s=s: fb.nested_distance(tree, OTHER, solver=s).value for s in SOLVERS},
    "bound (6)": lambda tree: fb.bounds.stagewise(tree, OTHER).value,
    "wasserstein": lambda tree: fb.bounds.wasserstein(tree, OTHER).value,
    "gaussian": lambda tree: fb.nested_distance(DEMAND, tree).value,
    "bound (7)": lambda tree: fb.bounds.lipschitz(DEMAND, tree).value,
    "distortion": lambda tree: fb.path_distortion(PATHS, tree).value,
    "tracking": lambda tree: fb.tracking_error(PATHS, tree).value,
    "plan": lambda tree: fb.inventory.solve(PROBLEM, tree).value,
    "policy": lambda tree: fb.inventory.evaluate(PROBLEM, tree, PATHS).value,
}


@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_impossible_nodes_change_no_result(name, run):
    tolerance = 0.01 if name == "sinkhorn" else 1e-5
    assert_allclose(run(RESULTS[name])(CLUTTERED), RESULTS[name](PLAIN), rtol=tolerance)


@pytest.mark.parametrize("bound", [fb.bounds.wasserstein, fb.bounds.stagewise])
def test_impossible_nodes_do_not_count_toward_a_size_limit(bound):
    points, few = np.random.default_rng(0).normal(size=(2100, 2)), np.arange(2100) < 1
    a, b = fan(points, few), fan(points + np.array([3, 4]), few)
    assert_allclose(bound(a, b).value, 5, rtol=1e-6)
    with pytest.raises(ValueError, match="4,410,000 cells in one transport problem"):
        bound(*[fan(points, np.full(2100, 1 / 2100))] * 2)


def test_impossible_nodes_are_not_simulated_handed_over_drawn_or_planned_for():
    process = fb.geometric_brownian_motion(2, 0.2, start=np.float32(10))
    for options in ({"samples": 1024}, {"log_space": True}):
        ours, theirs = (fb.nested_distance(process, t, **options) for t in (CLUTTERED, PLAIN))
        assert ours.value == theirs.value
    ours, theirs = fb.MpiSppyAdapter(CLUTTERED), fb.MpiSppyAdapter(PLAIN)
    assert ours.all_nodenames == theirs.all_nodenames
    assert_allclose(ours.scenario("scen3").values, theirs.scenario("scen3").values)
    assert fb.plot_tree(CLUTTERED).axes[0].get_ylim()[1] < 20
    coupling = np.asarray(fb.optimal_coupling(CLUTTERED, OTHER))
    assert_allclose(coupling[[1, 2, 5, 6]], fb.optimal_coupling(PLAIN, OTHER), atol=1e-6)
    plan = fb.inventory.solve(fb.inventory.Problem(3, 0.5, capacity=20), CLUTTERED)
    assert not plan.orders[2].any() and plan.orders[1] > 0


def scaled(tree, scale):
    return dataclasses.replace(tree, values=np.float32(scale) * np.asarray(tree.values))


@pytest.mark.parametrize("scale", [1e-12, 1e-7, 1e21])
def test_the_plan_scales_with_the_demand(scale):
    plain, ours = (fb.inventory.solve(PROBLEM, tree) for tree in (PLAIN, scaled(PLAIN, scale)))
    assert_allclose(ours.orders, scale * plain.orders, rtol=1e-6)
    assert_allclose(ours.value, scale * plain.value, rtol=1e-6)


def test_products_of_very_different_scales_get_their_own_plans():
    both = dataclasses.replace(
        PLAIN, values=np.asarray(PLAIN.values) * np.float32([1e-6, 1e9]), root=np.zeros(2, "f")
    )
    alone = fb.inventory.solve(PROBLEM, PLAIN).orders
    assert_allclose(fb.inventory.solve(PROBLEM, both).orders, alone * [1e-6, 1e9], rtol=1e-6)


@pytest.mark.parametrize("rare", [1e-6, 1e-12, 1e-30])
def test_a_rare_node_orders_what_it_would_if_it_were_reached(rare):
    probs = np.array(PLAIN.probs)
    probs[0, :2] = rare, 1 - rare
    tree = dataclasses.replace(PLAIN, probs=probs)
    theirs = fb.inventory.solve(PROBLEM, tree, solver="quantile")
    assert_allclose(fb.inventory.solve(PROBLEM, tree).orders, theirs.orders, rtol=1e-6)


def test_lossless_storage_is_bounded_though_probabilities_miss_one():
    demand = fb.random_walk(3, start=np.float32(100), noise_cov=64)
    plan = fb.inventory.solve(fb.inventory.Problem(1.5, 1.0), fb.quantize(demand, [5, 5, 5]))
    assert_allclose(plan.value, -300, rtol=1e-6)  # all demand is bought ahead, at the price 1


def test_a_default_root_is_named_when_it_counts(tmp_path):
    process = fb.random_walk(2, start=100)
    default, rooted, zero = (fb.quantize(process, [2, 2], root=r) for r in (None, 100, 0))
    assert default.root.tolist() == [0] and rooted.root.tolist() == [100]
    assert fb.nested_distance(default, zero).value == 0
    for name, tree in (("default", default), ("zero", zero)):
        fb.save_tree(tree, tmp_path / name)
    for tree in (default, default.cut(2), fb.load_tree(tmp_path / "default")):
        for measure in (fb.nested_distance, fb.bounds.stagewise):
            with pytest.warns(UserWarning, match="gap of 100 between the roots.*root="):
                assert measure(tree, rooted).value >= 100
    assert fb.nested_distance(fb.load_tree(tmp_path / "zero"), rooted).value == 100
    with pytest.raises(ValueError, match="root must be one number"):
        fb.quantize(process, [2, 2], root=[1, 2])
    assert jax.grad(lambda r: fb.quantize(walk(1), [2], root=r).root.sum())(3.0) == 1


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.slow(but="2")
def test_a_distance_of_zero_has_the_gradient_zero(order):
    tree = on_host(random_tree(0, EXAMPLE_1, 1))
    gradient = jax.grad(lambda t: fb.nested_distance(t, tree, order=order).value)(tree)
    assert not any(np.any(leaf) for leaf in jax.tree.leaves(gradient))
