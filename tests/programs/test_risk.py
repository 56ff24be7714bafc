import dataclasses

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from fbjax.programs.cuts.passes import Trainer
from tests.programs.known import assets, independent, markets
from tests.programs.test_programs import PARENT, PROB, TREE, VALUE, trading

HALF = fb.AVaR(0.5, 0.5)


@pytest.mark.parametrize(
    ("moves", "cost", "stocks"),
    [
        ((), -4.435168, 55),
        ((2,), -1.278410, 50.8417),
        ((1,), -1.022552, 31.4208),
        ((0, 1, 2), 5.761111, 16.6712),
    ],
)
def test_the_published_assets(moves, cost, stocks):
    program = fb.Program(assets, [0, 0], risk=lambda t: HALF if t in moves else None)
    for model in (markets().to_tree(), markets()):
        solution = program.solve(model, tolerance=1e-6)
        assert_allclose(
            [solution.value, solution.variables["held"][0, 0]], [cost, stocks], rtol=1e-5
        )
        assert ("risk-adjusted" in str(solution)) == bool(moves)


@pytest.mark.parametrize("nested", [True, False])
@pytest.mark.parametrize(
    ("tail", "weight", "risk"), [(0.25, 0.2, 0.8 * 3.2 + 0.2 * 6.4), (0, 1, 10), (1, 0.7, 3.2)]
)
def test_the_definition(tail, weight, risk, nested):
    lattice = fb.Lattice.from_arrays([[1, 4, 10, 99]], [[[0.4666666667, 0.4333333333, 0.1, 0]]])
    program = fb.Program(
        lambda t, value, _: (value[0], [], None), 0, risk=fb.AVaR(tail, weight, nested)
    )
    for model in (lattice.to_tree(), lattice):
        assert program.solve(model).value == pytest.approx(risk, rel=1e-5)


@pytest.mark.parametrize(
    "risk", [fb.AVaR(0.37, 0.7), fb.AVaR(0.37, 0.7, nested=False), fb.AVaR(0.37)]
)
def test_the_gradient_of_a_trees_risk(risk):
    program, way = (
        fb.Program(trading, [1.0, 2.0], 0.9, risk=risk),
        np.random.default_rng(1).normal(size=VALUE.shape),
    )
    shift = np.array([0, 1, -3, 2, 1, -1, 0, 2, -1, -1.0])
    for moves in np.eye(3):

        def value(step, moves=moves):
            tree = fb.Tree.from_nodes(
                PARENT, PROB + moves[0] * step * shift, VALUE + moves[1] * step * way
            )
            return program.solve(tree, start=1 + moves[2] * step * np.array([1, -2])).value

        assert jax.grad(value)(0.0) == pytest.approx((value(1e-5) - value(-1e-5)) / 2e-5, abs=1e-4)


def test_nodes_outside_the_tail_still_decide_well():
    worst = fb.Program(trading, [1.0, 2.0], risk=fb.AVaR(0, nested=False)).solve(TREE)
    stock = fb.Program(trading, [1.0, 2.0]).solve(TREE)
    costs = [x.decisions.absolute_probability @ x.decisions.cost for x in (worst, stock)]
    assert stock.value == pytest.approx(costs[1]) and costs[1] <= costs[0] < worst.value - 0.5


def test_comparing_policies_by_their_tails():
    lattice, neutral = markets(), fb.Program(assets, [0, 0])
    averse = fb.Program(assets, [0, 0], risk=fb.AVaR(0.1, nested=False))
    policies = {
        name: x.solve(lattice, tolerance=1e-6) for name, x in (("mean", neutral), ("tail", averse))
    }
    paths = fb.Paths(*lattice.to_tree().scenarios())
    table = neutral.compare(policies, paths, tail=0.1)
    assert_allclose([table.realised["mean"], table["tail"]["tail"]], table.promised, rtol=1e-4)
    assert table["tail"]["tail"] < table["tail"]["mean"] and table.above_best["tail"] > 0
    assert "no mean" in str(averse.evaluate(policies["tail"], paths))


def test_misuse():
    with pytest.raises(ValueError, match="share from 0 to 1"):
        fb.AVaR(95)
    with pytest.raises(ValueError, match="must be a nested"):
        fb.Program(trading, [1, 2], risk=lambda t: dataclasses.replace(HALF, nested=False)).solve(
            TREE
        )


@pytest.mark.parametrize("tail", [0.3, 0])
def test_the_total_of_costs_that_are_negative(tail):
    def store(t, price, level):
        bought = cp.Variable(bounds=[-1, 1])
        return (
            (price[0] if t else 5) * bought,
            [level + bought >= 0, level + bought <= 2],
            level + bought,
        )

    program = fb.Program(store, 1, risk=fb.AVaR(tail, 0.5, nested=False))
    solution = program.solve(independent([2.0, 8], [0.5, 0.5], 2))
    assert solution.value == pytest.approx(-5.75)
    table = program.evaluate(solution, [[2, 1.5]]).table  # worse than any path of the lattice
    assert np.allclose(table.state, [0, 1, 0]) and table.allowance.isna().tolist() == [0, 0, 1]


@pytest.mark.filterwarnings("ignore:Least")
def test_a_far_threshold_is_found_in_few_passes(monkeypatch):
    """The total's threshold lies beyond the first box, in which small cuts never run out."""

    def stores(t, price, level):
        bought, rent = cp.Variable(3, bounds=[0, 9]), cp.Variable()
        after = level + bought - np.array([4, 5, 6])
        limits = [after >= 0, after <= 20, rent >= 1000 * price[0]]
        return price[0] * cp.sum(bought) + rent, limits, after

    passes, one_pass = [], Trainer.one_pass

    def counted(*args):
        passes.append(1)
        assert len(passes) < 30
        one_pass(*args)

    monkeypatch.setattr(Trainer, "one_pass", counted)
    prices = fb.lattice(
        fb.autoregression(12, 0.5, intercept=20, noise_cov=25, start=40), 5, root=40
    )
    risk = fb.AVaR(0.1, 0.5, nested=False)
    solution = fb.Program(stores, np.zeros(3), risk=risk).solve(prices, iterations=1, samples=8)
    assert solution.lower > 13 * 40 * 1000  # the mean rent
