"""Backtests against plans that can be worked out by hand."""

import warnings

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fbjax as fb
from fbjax.programs.backtests import forecasts
from fbjax.programs.backtests.results import dependent_error

pytestmark = pytest.mark.filterwarnings("ignore:The forecast gave a warning")
BRANCHING = [8, 1]


def newsvendor(t, demand, order):
    """Tomorrow's order costs 1 a unit, and what it lacks costs 5. Nothing keeps."""
    new = cp.Variable(name="order", nonneg=True)
    return new + 5 * cp.pos(demand[0] - order), [], new


STALL = fb.Program(newsvendor, start=100)
DEMAND = 100 + 10 * np.random.default_rng(0).normal(size=400)


def true_law(past):
    return fb.Gaussian([100, 100], 100 * np.eye(2))


def test_the_three_plans_are_those_of_the_closed_form():
    results = STALL.backtest(DEMAND, 250, BRANCHING, model=true_law)
    orders, seen = (
        {name: run.table["order"].to_numpy() for name, run in results.items()},
        DEMAND[-250:],
    )
    np.testing.assert_allclose(orders["tree"], stats.norm.ppf(0.8, 100, 10), atol=2.5)
    np.testing.assert_allclose(orders["mean"], 100, atol=0.01)
    np.testing.assert_allclose(orders["foresight"], [*seen[1:], 0], atol=1e-6)
    for name, run in results.items():
        lacking = (seen - [100, *orders[name][:-1]]).clip(0)
        np.testing.assert_allclose(run.costs, orders[name] + 5 * lacking, atol=1e-6)
        assert run.table["row"].tolist() == list(range(150, 400)) and run.value == run.costs.mean()
    assert "The tree is cheaper" in repr(results) and "250 steps" in repr(results["tree"])
    assert (
        len(fb.plot_runs(results).axes) == 3
        and len(fb.plot_runs(results["tree"], "order").axes) == 1
    )


@pytest.mark.parametrize("change", [3.0, -1.0])
def test_no_plan_sees_a_later_row(change):
    days = pd.date_range("2024-01-01", periods=120)
    series = pd.Series(DEMAND[:120] + 30 * (days.day_of_week == 5), days, name="demand")
    changed = series.mask(days >= days[-6], change * series)
    ours, other = (STALL.backtest(x, 20, BRANCHING) for x in (series, changed))
    for name in ("tree", "mean"):
        pd.testing.assert_frame_equal(
            ours[name].table[:14], other[name].table[:14], check_exact=True
        )
        assert not np.allclose(ours[name].table["order"][14:], other[name].table["order"][14:])
    fridays = (
        ours["mean"].table.set_index("time")["order"].loc[days[-20:][days[-20:].day_of_week == 4]]
    )
    assert (fridays > 120).all()


def test_the_users_function_gets_the_rows_so_far_and_gaps_are_passed_over():
    frame, seen = pd.DataFrame({"demand": DEMAND[:9]}, pd.date_range("2024-01-01", periods=9)), []
    frame.iloc[6] = np.nan

    def forecaster(past):
        seen.append(past)
        return true_law(past)

    with pytest.warns(UserWarning, match="1 of the times .* lack a value, first 2024-01-07"):
        results = STALL.backtest(frame, 4, BRANCHING, model=forecaster)
    assert list(map(len, seen)) == [5, 6, 8, 9] and len(results["foresight"].costs) == 4
    np.testing.assert_array_equal(seen[1]["demand"], DEMAND[:6])


@pytest.mark.parametrize("zoned", [True, False])
def test_no_plan_is_for_the_hour_that_the_clocks_skip(zoned):
    hours = pd.date_range(end="2024-03-31 08:00", periods=720, freq="h", tz="Europe/Berlin")
    demand = 100 + 10.0 * hours.hour + np.random.default_rng(0).normal(size=len(hours))
    frame = pd.DataFrame({"demand": demand}, hours if zoned else hours.tz_localize(None))
    table = STALL.backtest(frame, 10, BRANCHING, model="gaussian")["mean"].table
    assert table["time"].tolist() == hours[-10:].tz_localize(None).tolist()
    np.testing.assert_allclose(table["order"][:-1], table["demand"][1:], atol=5)


def test_lone_children_follow_the_conditional_mean():
    process = fb.autoregression(5, np.diag([0.8, 0.5]), noise_cov=[1, 1e6], start=[3, 0])
    key, branching = jax.random.key(0), [6, 3, 1, 1, 1]
    nodes = forecasts.tree_nodes(
        np.zeros(2), forecasts.paths_of(process, branching, key), branching, key
    )
    tree = fb.Tree.from_nodes(nodes.parent, nodes.prob, nodes.value)
    table = fb.fidelity(process, tree).to_frame()
    assert (abs(table["mean_error"]) < 0.01 * table["deviation"]).all()
    np.testing.assert_allclose(table["variance_kept"][:4], 1, atol=0.02)
    assert table["foreseen"][4:10].max() < 0.05  # a matched value is not quite its paths' mean
    values = np.asarray(tree.scenarios()[0])
    np.testing.assert_allclose(values[:, 3, 0], 0.8 * values[:, 2, 0], atol=0.25)


def test_errors_allow_for_dependence():
    series = np.asarray(fb.autoregression(800, 0.8).sample(0, 300))[:, 80:, 0]
    errors = [dependent_error(x, 24) for x in series]
    assert np.mean(errors) == pytest.approx(series.mean(1).std(), rel=0.15)


def test_what_cannot_be_backtested_says_why():
    def idle_root(t, demand, order):
        return newsvendor(t, demand * (t > 0), order)

    def short(t, demand, order):
        return demand[0], [demand[0] <= 115], order

    for program, steps, branching, options, message in (
        (fb.Program(idle_root, 0), 5, BRANCHING, {}, "stage 0 does not use its value"),
        (STALL, 400, BRANCHING, {}, "Take fewer"),
        (STALL, 398, BRANCHING, {}, "at row 3: The series is too short"),
        (STALL, 5, 3, {}, "a list of factors"),
        (STALL, 5, [2, 2, 2], {"model": true_law}, "a process of 3 stages"),
        (STALL, 5, BRANCHING, {"model": lambda past: past}, "a process"),
        (fb.Program(short, 0), 5, BRANCHING, {"model": true_law}, "at row 396: .*infeasible"),
    ):
        with pytest.raises(ValueError, match=message), warnings.catch_warnings(action="ignore"):
            program.backtest(DEMAND, steps, branching, **options)


def test_one_of_several_variables_may_jump_and_they_keep_their_order():
    frame = pd.DataFrame(DEMAND.reshape(-1, 2), columns=["bread", "cake"])
    frame.loc[190:, "bread"] *= 2
    assert STALL.backtest(frame, 12, [4])["tree"].table["order"].iloc[-1] > 180
    with pytest.raises(ValueError, match="keep the variables' order"):
        STALL.backtest(frame, 30, [4], model=lambda past: fb.forecast(past[["cake", "bread"]], 1))
