import json

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fbjax as fb
from tests.programs.known import by_value_iteration, independent, reservoir
from tests.support import FIXTURES

OUTCOMES, THIRDS = [[0, 7.5], [5, 5], [10, 2.5]], [1 / 3] * 3
FOR_EVER = reservoir(lambda t: 1, lambda t: 10)


@pytest.mark.parametrize(("risk", "cost"), [(None, 119.166667), (fb.AVaR(0.5, 0.5), 255.656523)])
def test_one_reservoir_for_ever(risk, cost):
    solution = fb.Program(FOR_EVER, 10, 0.9, risk=risk).solve(
        independent(OUTCOMES, THIRDS, 2, 1), tolerance=1e-5
    )
    assert solution.converged and solution.value == pytest.approx(0.9 * cost, rel=1e-4)


def test_three_seasons_for_ever():
    """A whole round is discounted by 0.95, so each season's prices undo the discount within it."""
    discount = 0.95 ** (1 / 3)
    stage = reservoir(lambda t: t / discount**t, lambda t: 1 / discount**t)
    lattice = independent([[0, 7.5], [3, 5], [10, 2.5]], THIRDS, 4, 3)
    program = fb.Program(stage, 10, discount)
    solution = program.solve(lattice, tolerance=1e-5)
    assert solution.value == pytest.approx(236.436672, rel=1e-4)

    # Cuts are tight only where the policy goes. Season 1 ends at 10 from 12, but never from 10.
    solution = program.solve(lattice, start=12, resume=solution.policy, tolerance=1e-5)
    assert solution.policy.decide(1, [3, 5], 12).after == pytest.approx(10)
    slopes = [solution.policy.decide(5, value, 10).slope for value in lattice.values[0]]
    assert discount**2 * np.mean(slopes) == pytest.approx(-0.660, abs=2e-3)

    def only_water(t, value, before):
        return 0, [], before

    one_season = fb.Tree.from_nodes([-1, 0], [1, 1], [[0, 0], [0, 0]])
    priced = fb.Program(only_water, 10, discount).solve(one_season, end=solution.policy)
    assert priced.value == pytest.approx(233.562838, rel=1e-4)


@pytest.mark.slow(but="^[016]$")
@pytest.mark.parametrize("seed", range(12))
def test_generated_cycles_against_value_iteration(seed):
    rng = np.random.default_rng(seed)
    outcomes, prices = rng.integers(0, 17, (3, 2)) / 2, rng.uniform(1, 3, 1 + seed % 3)
    risk, hydro_price, discount = fb.AVaR(0.4, 0.3) if seed % 2 else None, -9 * (seed % 4 < 2), 0.8
    stage = reservoir(lambda t: prices[t - 1], lambda t: 2, hydro_price)
    lattice = independent(outcomes, THIRDS, len(prices) + 1, len(prices))
    solution = fb.Program(stage, 10, discount, risk=risk).solve(lattice, tolerance=1e-5)
    best = discount * by_value_iteration(outcomes, prices, 2, discount, risk, hydro_price)[10]
    assert solution.value == pytest.approx(best, rel=1e-4, abs=1e-6) and (best < 0) == bool(
        hydro_price
    )


def test_a_free_state_that_earns_interest():
    def saving(t, income, wealth):
        spent = cp.Variable(bounds=[0, 1])
        return 7 - 0.1 * wealth - 1.2 * spent, [], wealth + income[0] - spent

    solution = fb.Program(saving, 5, 0.9).solve(independent([1.0, 3], [0.5, 0.5], 2, 1))
    # A unit of wealth earns 1 for ever, so all that may be spent is.
    assert solution.value == pytest.approx(70 - 5 - (1.2 - 0.9) * 10 - 0.9 * 2 * 9)


def test_a_policy_runs_on_paths_of_any_length():
    program = fb.Program(FOR_EVER, 10, 0.9)
    solution = program.solve(independent(OUTCOMES, THIRDS, 2, 1))
    result = program.evaluate(
        solution, np.array(OUTCOMES)[np.random.default_rng(0).integers(3, size=(40, 60))]
    )
    assert abs(result.value - solution.value) < 3 * result.stderr and result.table.stage.max() == 60
    with pytest.raises(ValueError, match="discount under 1"):
        fb.Program(FOR_EVER, 10).solve(independent(OUTCOMES, THIRDS, 2, 1))


def seasons(years):
    rng, level, series = np.random.default_rng(0), 0, []
    for month in range(4 * years):
        level = 0.8 * level + 0.6 * rng.normal()
        series.append(10 * (month % 4) + level)
    return fb.Paths(np.reshape(series, (years, 4)))


def test_observed_years_lead_into_each_other():
    lattice = fb.lattice(seasons(3000), 9, cycle=4)
    values, moves = lattice.to_arrays()
    assert (lattice.stages, lattice.cycle) == (5, 4)
    assert_array_equal(values[4], values[0])
    assert_allclose(lattice.marginals()[4], lattice.marginals()[0], atol=0.01)
    assert np.polyfit(values[3][2:7, 0], (moves[4] @ values[4])[2:7, 0], 1)[0] == pytest.approx(
        0.8, abs=0.05
    )


def test_a_source_that_has_not_settled_warns():
    process = fb.autoregression(12, 0.6, start=8)
    lattice = fb.lattice(process, 7, cycle=2, root=8)
    values, moves = lattice.to_arrays()
    assert_allclose(moves[-1] @ values[-1], 0.6 * values[-2], atol=1e-3)
    with pytest.warns(UserWarning, match="not settled into a cycle of 11"):
        fb.lattice(process, 7, cycle=11)
    with pytest.raises(ValueError, match="at least 13 stages"):
        fb.lattice(process, 7, cycle=12)


def test_files_and_tables_keep_the_cycle(tmp_path):
    lattice, file = independent(OUTCOMES, THIRDS, 3, 2), tmp_path / "lattice.json"
    for cycle, version in ((None, 1), (2, 2)):
        fb.save_lattice(independent(OUTCOMES, THIRDS, 3, cycle), file)
        assert (json.loads(file.read_text())["version"], fb.load_lattice(file).cycle) == (
            version,
            cycle,
        )
    assert fb.load_lattice(FIXTURES / "lattice-v2.json").cycle == 2
    assert fb.node_table(lattice).same_as.tolist() == [0, 1, 2, 3, 4, 5, 6, 1, 2, 3]
    assert fb.transition_table(lattice).same_as.tolist()[-3:] == [1, 2, 3]
    with pytest.raises(ValueError, match="no cycles"):
        fb.save_msp_lattice(lattice, file)
    with pytest.raises(ValueError, match="must have the nodes of stage 1"):
        fb.Lattice.from_arrays([[0], [1]], [[[1]], [[1]]], cycle=1)
