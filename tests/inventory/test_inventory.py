import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from fbjax.inventory import Problem, closed_form, evaluate, solve
from tests.support import KEY, UNEVEN_B, on_host, random_tree, shifted

COV = np.array([[100.0, 5, 2], [5, 100, 8], [2, 8, 100]])
H, L = np.array([1.5, 1.3, 1.8]), np.array([0.9, 0.95, 0.92])
PROBLEM = Problem(H, L)
GAUSSIAN = fb.Gaussian([100] * 3, COV)
LOGNORMAL = fb.LogNormal(np.log([100] * 3), COV / 1000)
PRODUCTS = fb.Gaussian(np.full((2, 3), 100), np.kron([[1, 0.6], [0.6, 1]], 60 + 40 * np.eye(3)))
PRODUCT_PROBLEM = Problem([[1.5, 2, 3]], [0.9, 0.8], selling_price=[[2, 3, 4]])


def demand_tree(seed):
    return shifted(on_host(random_tree(seed, UNEVEN_B, 2)), 10)


def test_closed_form_values():
    assert_allclose(closed_form(PROBLEM, GAUSSIAN).value, -303.722817, atol=1e-6)
    assert_allclose(closed_form(PROBLEM, LOGNORMAL).value, -329.995315, atol=1e-6)


@pytest.mark.parametrize(("factor", "value"), [(2, -301.8325), (5, -303.4932), (20, -303.7009)])
def test_values_on_stagewise_trees(factor, value):
    tree = fb.quantize(GAUSSIAN, [factor] * 3, "stagewise")
    assert_allclose(solve(PROBLEM, tree).value, value, atol=1e-4)


@pytest.mark.parametrize(
    ("problem", "process"), [(PROBLEM, GAUSSIAN), (PROBLEM, LOGNORMAL), (PRODUCT_PROBLEM, PRODUCTS)]
)
def test_simulating_the_closed_form_policy_gives_its_value(problem, process):
    best, demand = closed_form(problem, process), np.asarray(process.sample(KEY, 200_000))
    orders = np.asarray(best.orders(demand))
    h, kept, price = (
        np.broadcast_to(x.reshape(-1, 1) if x.ndim < 2 else x, demand.shape[1:])
        for x in (problem.rapid_price, problem.retention, problem.selling_price)
    )
    stock = profit = 0
    for t in range(process.stages):
        surplus = stock + orders[:, t] - demand[:, t]
        profit = profit + price[t] * demand[:, t] - orders[:, t] - h[t] * np.maximum(-surplus, 0)
        stock = kept[t] * np.maximum(surplus, 0)
    profit = (profit + stock).sum(1)
    assert abs(profit.mean() - best.value) < 4 * profit.std() / len(profit) ** 0.5


@pytest.mark.parametrize(
    ("problem", "process", "factors", "options"),
    [
        (PROBLEM, LOGNORMAL, (2, 20), {"log_space": True}),
        pytest.param(PRODUCT_PROBLEM, PRODUCTS, (4, 60), {}, marks=pytest.mark.slow),
    ],
)
def test_tree_values_converge(problem, process, factors, options):
    best = closed_form(problem, process).value
    trees = (fb.quantize(process, [b] * process.stages, "stagewise", **options) for b in factors)
    coarse, fine = (abs(solve(problem, tree).value - best) for tree in trees)
    assert fine < coarse / 4 and fine < 2e-3 * abs(best)


@pytest.mark.parametrize("returns", [False, True])
def test_quantiles_equal_the_linear_program(returns):
    for seed in range(10):
        rng, tree = np.random.default_rng(seed), demand_tree(seed)
        tree = shifted(tree, -10) if returns else tree
        terms = rng.uniform(1.1, 3, (3, 2)), rng.uniform(0, 1, (3, 2))
        problem = Problem(*terms, selling_price=2, allow_returns=returns)
        ours, theirs = solve(problem, tree, solver="quantile"), solve(problem, tree)
        for name in ("value", "orders", "stock", "shortage"):
            assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-7)


def test_each_fast_path_knows_where_it_stops():
    tree, problem = (
        shifted(demand_tree(0), -9.5),
        Problem(np.full((3, 2), 3), np.full((3, 2), 0.9), selling_price=2),
    )
    with pytest.raises(ValueError, match="more stock than it wants"):
        solve(problem, tree, solver="quantile")
    traced = jax.jit(solve)(problem, tree)
    fields = (traced.value, traced.orders, traced.stock, traced.shortage)
    assert not traced.applies and all(np.isnan(field).all() for field in fields)
    with pytest.raises(ValueError, match="capacity"):
        solve(Problem(2, 0.9, 5), tree, solver="quantile")
    with pytest.warns(UserWarning, match="would return"):
        result = closed_form(PROBLEM, fb.Gaussian([100, 100, 1], COV))
    assert not result.applies and np.isnan(result.value) and np.isfinite(result.upper_bound)
    with pytest.warns(UserWarning, match="has a capacity"):
        assert not closed_form(Problem(H, L, 100), GAUSSIAN).applies


@pytest.mark.parametrize("kind", ["capacity", "shared_capacity"])
def test_a_capacity_never_raises_the_value(kind):
    for seed in range(5):
        tree = demand_tree(seed)
        limits = (0, 5, 10, 20, 1000)
        plans = [solve(Problem(2, 0.9, **{kind: limit}), tree) for limit in limits]
        values = [plan.value for plan in plans]
        assert (np.diff(values) >= -1e-9).all() and values[0] < values[-1]
        assert_allclose(values[-1], solve(Problem(2, 0.9), tree).value)
        paths, probs = tree.scenarios()
        assert_allclose(values[0], -2 * probs @ paths.sum((1, 2)))
        for limit, plan in zip(limits, plans, strict=True):
            level = (plan.orders + 0.9 * plan.stock)[:10]
            assert (level.sum(1) if kind == "shared_capacity" else level).max() <= limit + 1e-7


def test_no_order_depends_on_the_future():
    paths = np.array(GAUSSIAN.sample(KEY, 200_000))
    best = closed_form(PROBLEM, GAUSSIAN)
    before = np.asarray(best.orders(paths))
    paths[:, 1:] += 30
    assert_allclose(best.orders(paths)[:, :2], before[:, :2])
    # On a tree, seeing the future must pay: with it, nothing is ever short or left over.
    tree, problem = demand_tree(0), Problem(2, 0.9)
    plan, knowing = solve(problem, tree), solve(problem, tree.clairvoyant(1))
    assert plan.value < knowing.value - 0.1
    assert_allclose(knowing.shortage[11:], 0, atol=1e-9)
    parent, _, demand = tree.to_nodes()
    arrived = (plan.orders + 0.9 * plan.stock)[parent[1:]]
    assert_allclose(arrived - demand[1:], (plan.stock - plan.shortage)[1:], atol=1e-9)


def test_gradient_approaches_the_closed_forms():
    def value(scale, factor):
        process = fb.Gaussian(GAUSSIAN.mean, scale * COV)
        if factor is None:
            return closed_form(PROBLEM, process).value
        return solve(PROBLEM, fb.quantize(process, [factor] * 3, "stagewise")).value

    truth, coarse, fine = (
        jax.jit(jax.grad(value), static_argnums=1)(1.0, b) for b in (None, 2, 30)
    )
    assert_allclose(truth, -3.722817 / 2, rtol=1e-6)
    assert abs(fine - truth) < 0.005 * abs(truth) < abs(coarse - truth)


def test_out_of_sample_value_and_regret():
    tree = fb.quantize(GAUSSIAN, [2] * 3, "stagewise")
    result = evaluate(PROBLEM, tree, GAUSSIAN)
    assert result.upper < solve(PROBLEM, tree).value
    assert result.regret > 10 * result.regret_stderr and result.regret_is_exact
    assert abs(result.value + result.regret + 303.722817) < 4 * result.stderr


def test_a_trees_own_scenarios_earn_its_value():
    tree, problem = (
        demand_tree(1),
        Problem([1.5, 3, 2], [0.9, 0.5, 0.7], shared_capacity=20, selling_price=3),
    )
    result = evaluate(problem, tree, fb.Paths(*tree.scenarios()))
    assert_allclose(result.value, solve(problem, tree).value)
    assert result.regret is None


def test_messages_speak_of_the_model():
    tree = demand_tree(0)
    for build, cause in [
        (lambda: Problem(1, 0.9), "must exceed the regular price"),
        (lambda: Problem(2, [0.5, 1.2]), "between 0 and 1. It has the value 1.2"),
        (lambda: Problem(2, 0.5, -1), "capacity must not be negative"),
        (lambda: solve(Problem([2, 2], 0.5), tree), "3 stages and 2 products"),
        (lambda: solve(Problem(2, 1, 1), shifted(tree, -30)), "No plan keeps within the capacity"),
        (lambda: solve(Problem(2, 1), dataclasses.replace(tree, probs=2 * tree.probs)), "sum to 2"),
    ]:
        with pytest.raises(ValueError, match=cause):
            build()
