"""Programs against other solvers, finite differences and brute force."""

import dataclasses
import importlib.util
import itertools

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from examples import air_conditioners

PARENT = np.array([-1, 0, 0, 0, 1, 1, 2, 3, 3, 3])
PROB = np.array([1, 0.2, 0.5, 0.3, 0.4, 0.6, 1, 0.1, 0.3, 0.6])
VALUE = np.random.default_rng(0).uniform(1, 3, (10, 3))
TREE = fb.Tree.from_nodes(PARENT, PROB, VALUE)


def trading(t, value, before, integer=False, products=False):
    """The value is a price, a coefficient, a right-hand side and a bound."""
    price, growth, demand = value[0], value[1], value[2]
    bought = cp.Variable(2, name="bought", integer=integer)
    after = growth * before[::-1] / 3 + bought - cp.hstack([demand, 1])
    cost = price * cp.sum(bought) + 4 * cp.sum(cp.neg(after)) + 0.1 * cp.sum(cp.pos(after)) + t
    cost += price * (demand - bought[0]) / 7 if products else 0
    return cost, [bought >= 0, bought[0] <= 4, bought[1] <= growth], after


def node_by_node(stage, start, discount):
    """The same program, with CVXPY objects for each node."""
    states, reach, times, total, rules = {-1: cp.Constant(start)}, {-1: 1}, {-1: -1}, 0, []
    for node, parent in enumerate(PARENT):
        reach[node], times[node] = reach[parent] * PROB[node], times[parent] + 1
        cost, constraints, states[node] = stage(times[node], VALUE[node], states[parent])
        total, rules = total + reach[node] * discount ** times[node] * cost, rules + constraints
    return cp.Problem(cp.Minimize(total), rules).solve(cp.SCIPY)


@pytest.mark.parametrize("form", [{}, {"integer": True}, {"products": True}])
def test_value_and_gradient_on_an_uneven_tree(form):
    def stage(*arguments):
        return trading(*arguments, **form)

    program = fb.Program(stage, [1.0, 2.0], 0.9)
    solution = program.solve(TREE)
    assert solution.value == pytest.approx(node_by_node(stage, [1.0, 2.0], 0.9), rel=1e-6)
    table = solution.decisions
    weights = table.absolute_probability * 0.9**table.stage
    assert weights @ table.cost == pytest.approx(solution.value)
    assert (table["bought[1]"] <= VALUE[:, 1] + 1e-9).all() and table["bought[0]"].max() > 1

    way = np.random.default_rng(1).normal(size=VALUE.shape)
    shift = np.array([0, 1, -3, 2, 1, -1, 0, 2, -1, -1.0])

    def value(step):
        return program.solve(
            fb.Tree.from_nodes(PARENT, PROB + step * shift, VALUE + step * way)
        ).value

    assert jax.grad(value)(0.0) == pytest.approx((value(1e-3) - value(-1e-3)) / 2e-3, rel=1e-4)


def test_jit_and_vmap_pass_and_second_derivatives_are_refused():
    program = fb.Program(trading, [1.0, 2.0])

    def value(factor):
        return program.solve(dataclasses.replace(TREE, values=factor * TREE.values)).value

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(np.array([1.0, 1.2]))
    assert_allclose([values[1], slopes[1]], [value(1.2), jax.grad(value)(1.2)])
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.hessian(value)(1.0)


def inventory(t, demand, arriving):
    order = cp.Variable(name="order", nonneg=True)
    surplus = arriving - demand[0] if t else arriving
    stock, short = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    cost = order + 1.5 * short - (0.9 * stock if t == 3 else 0)
    return cost, [stock - short == surplus], 0.9 * stock + order


def test_the_inventory_problem_in_value_and_gradient():
    def tree(variance):
        demand = fb.random_walk(3, start=100, noise_cov=variance)
        return fb.quantize(demand, [4, 3, 2], "stagewise", root=0)

    ours = jax.value_and_grad(lambda x: fb.Program(inventory, 0).solve(tree(x)).value)(64.0)
    problem = fb.inventory.Problem(1.5, 0.9)
    assert_allclose(
        ours, jax.value_and_grad(lambda x: -fb.inventory.solve(problem, tree(x)).value)(64.0)
    )


def uneven_lattice():
    rng, counts = np.random.default_rng(0), [1, 2, 4, 3]
    moves = [rng.dirichlet(np.ones(n), m) for m, n in itertools.pairwise(counts)]
    moves[1] = np.array([[0.5, 0.5, 0, 0], [0, 0.3, 0.7, 0]])  # nothing leads to the last node
    lattice = fb.Lattice.from_arrays([rng.uniform(1, 3, (n, 3)) for n in counts[1:]], moves)
    return dataclasses.replace(lattice, root=lattice.root + 2)


@pytest.mark.parametrize("stage", [trading, inventory])
def test_cuts_reach_the_optimum_of_the_lattices_whole_tree(stage):
    lattice, program = uneven_lattice(), fb.Program(stage, [1, 2] if stage is trading else 0, 0.9)
    solution, whole = program.solve(lattice, samples=200), program.solve(lattice.to_tree())
    assert solution.converged and solution.value == pytest.approx(whole.value, rel=1e-7)
    assert solution.upper == pytest.approx(whole.value, rel=1e-7)
    assert_allclose(solution.decisions.iloc[0, 3], whole.decisions.iloc[0, 11], atol=1e-6)
    every_path = fb.Paths(*lattice.to_tree().scenarios())
    assert program.evaluate(solution, every_path).value == pytest.approx(whole.value, rel=1e-6)


def test_planning_afresh_on_the_true_tree_realises_its_promise():
    program, paths = fb.Program(trading, [1.0, 2.0], 0.9), fb.Paths(*TREE.scenarios())

    def plan(history):
        return TREE.subtree(1, int(TREE.locate(history)[0, -1])) if len(history) else TREE

    def short_sighted(history):
        return plan(history).cut(1)

    table = program.compare({"whole": plan, "short": short_sighted}, paths)
    assert_allclose(table.loc["whole", ["promised", "realised"]], program.solve(TREE).value)
    assert table["size"].tolist() == [6, 3] and table.above_best["whole"] == pytest.approx(0)
    assert len(fb.plot_costs(table).axes) == 2


def test_a_policy_meets_the_true_value_and_not_the_nodes():
    def stage(t, value, before):
        bought = cp.Variable()
        return value[0] * bought, [value[1] * bought >= value[2]], None

    program, paths = fb.Program(stage, 0), np.random.default_rng(2).uniform(1, 3, (5, 3, 3))
    result = program.evaluate(program.solve(uneven_lattice(), samples=9), paths)
    assert_allclose(result.costs, 2 + (paths[..., 0] * paths[..., 2] / paths[..., 1]).sum(1))
    assert result.stderr == pytest.approx(result.costs.std(ddof=1) / 5**0.5)


def test_the_air_conditioners():
    lattice = fb.lattice(air_conditioners.demand(), 15, root=200)
    assert air_conditioners.PROGRAM.solve(lattice).value == pytest.approx(1255.23, rel=1e-3)


def test_a_node_of_probability_0_binds_nothing():
    def stage(t, value, before):
        bought = cp.Variable(name="bought")
        return (0, [before >= value], None) if t else (bought, [], bought)

    tree = fb.Tree.from_nodes([-1, 0, 0], [1, 1, 0], [0, 3, 9])
    assert fb.Program(stage, 0).solve(tree).value == 3


def faulty(fault):
    def stage(t, value, before):
        x = cp.Variable(name="x")
        if fault == "infeasible" and t == 2:
            return x, [x >= value[0], x <= 1.5], before
        if fault == "unbounded" and t == 2:
            return (1.5 - value[0]) * x, [x >= 0], before
        if fault == "unbounded state":
            return (x if t == 1 else 0) - 2 * before, [x >= 0], x if t == 1 else 0
        return {"square": x**2, "product": x * before}.get(fault, x), [x >= 0], before

    return fb.Program(stage, 0)


@pytest.mark.parametrize(
    ("fault", "on_tree", "on_lattice"),
    [
        (
            "infeasible",
            r"infeasible at stage 2, node 4 \(ROOT_0_0",
            r"infeasible at stage 2, node \d",
        ),
        (
            "unbounded",
            "unbounded at stage 2, node 4.*: x lowers",
            r"unbounded at stage 2, node \d.*x",
        ),
        ("unbounded state", "unbounded at stage 1, node 1", r"unbounded at stage 1, node \d"),
        ("square", "not linear: see its cost", "not linear"),
        ("product", "not linear", "not linear"),
    ],
)
def test_faults_are_named(fault, on_tree, on_lattice):
    for model, message in ((TREE, on_tree), (uneven_lattice(), on_lattice)):
        with pytest.raises(ValueError, match=message):
            faulty(fault).solve(model, samples=9)


def test_misuse(monkeypatch):
    shared = cp.Variable(name="size", nonneg=True)
    with pytest.raises(ValueError, match="share the variable size"):
        fb.Program(lambda t, value, before: (shared, [], before), 0).solve(TREE)
    program = fb.Program(trading, [1, 2])
    with pytest.raises(ValueError, match="plan afresh"):
        program.evaluate(program.solve(TREE), TREE.scenarios()[0])
    with pytest.raises(ValueError, match="On path 1: After 1 stages, the tree must have at most 1"):
        program.evaluate(lambda history: TREE, TREE.scenarios()[0])
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r'pip install "fbjax\[solve\]"'):
        fb.Program(trading, 0)


def test_tracking_error_on_a_lattice():
    lattice = fb.Lattice.from_arrays([[0, 4], [0, 9, 10]], [[[0.5, 0.5]], [[0.5, 0, 0.5]] * 2])
    assert float(fb.tracking_error([[1, 8], [3, 1]], lattice, order=1)) == 2.5
