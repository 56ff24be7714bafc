"""Units, functions of the value, far states, rare outcomes, and stopping."""

import os
import signal
import threading
import time
import types

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fbjax as fb
from fbjax.programs.cuts import training
from tests.programs.known import independent

COIN = independent([[2.0, 3], [4, 5]], [0.5, 0.5], 1)


def on_both(stage, start, lattice, cost, **options):
    for model in (lattice.to_tree(), lattice):
        assert fb.Program(stage, start).solve(model, **options).value == pytest.approx(
            cost, rel=1e-5
        )


@pytest.mark.parametrize(("energy", "money"), [(1, 1), (1e9, 1e-3), (1e-6, 1e10)])
def test_a_reservoir_in_any_units(energy, money):
    def stage(t, inflow, level):
        used, spilt, fuel, short = cp.Variable(4, nonneg=True)
        level += inflow[0] - used - spilt
        rules = [
            used + fuel + short == 6 * energy,
            fuel <= 3 * energy,
            level >= 0,
            level <= 12 * energy,
        ]
        return money / energy * ((50 + 10 * t) * fuel + 5000 * short), rules, level

    on_both(
        stage,
        7 * energy,
        independent(energy * np.array([0.5, 3, 7]), [0.3, 0.4, 0.3], 4),
        2540.01 * money,
    )


def test_a_tiny_coefficient():
    def stage(t, price, stored):
        sold = cp.Variable(bounds=[0, 3e9])
        return -(price[0] if t else 0.1) * sold, [1e-9 * sold <= stored], stored - 1e-9 * sold

    on_both(stage, 2, independent([0.05, 0.15], [0.5, 0.5], 1), -2e8)


@pytest.mark.parametrize("big", [1e3, 1e6, 1e8, 1e13])
def test_a_big_m_is_right_or_refused(big):
    def stage(t, demand, _):
        amount, used = cp.Variable(2, nonneg=True), cp.Variable(2, boolean=True)
        rules = {"switch": amount <= big * used, "demand": cp.sum(amount) >= demand[0]}
        return np.array([100, 120]) @ used + cp.sum(amount), rules, None

    try:
        solution = fb.Program(stage, 0).solve(independent([1.0, 4], [0.5, 0.5], 1).to_tree())
    except ValueError as error:
        assert big > 1e9 and "switch[" in str(error) and "to 1e+13" in str(error)
    else:
        assert solution.value == pytest.approx(102.5)


@pytest.mark.parametrize(
    ("model", "cost"),
    [
        (lambda v: -cp.Variable(bounds=[0, v[0] * v[1]]), -13),
        (lambda v: -cp.Variable(bounds=[0, cp.minimum(v[0], 3)]), -2.5),
        (lambda v: cp.Variable(nonneg=True, bounds=[v[0] - 3, 10]), 0.5),
        (lambda v: cp.sum(cp.Variable(2, bounds=[v, np.array([9, np.inf])])), 7),
        (lambda v: -cp.exp(v[0]) * cp.Variable(bounds=[0, 1]), -30.99360),
        (lambda v: v[0] * (v[1] * cp.Variable(bounds=[1, 2])), 13),
        (lambda v: cp.Variable(bounds=[1, 2]) / v[0], 0.375),
        (lambda v: v[0] * cp.abs(cp.Variable(bounds=[0, 1]) - v[1]), 10),
        (lambda v: -v[0] * cp.minimum(cp.Variable(bounds=[0, 4]), v[1]), -11),
        (lambda v: cp.sum(cp.convolve(v, cp.Variable(2, bounds=[1, 2]))), 14),
        (lambda v: cp.sum(cp.kron(np.ones((1, 2)), cp.Variable((1, 1), bounds=[1, 2]) - v[0])), -4),
        (lambda v: cp.sum(cp.cummax(v + cp.Variable(2, bounds=[0, 1]))), 7),
        (lambda v: 0 * cp.square(v[0]) * cp.Variable(bounds=[0, 1]) + v[0], 3),
        (lambda v: cp.pos(100 - v @ cp.Variable(2, bounds=[0, 1])), 93),
        (lambda v: cp.sum(cp.outer(v, v) @ cp.Variable(2, bounds=[1, 2])), 53),
        (lambda v: cp.sum(cp.Variable(3, boolean=[(0, 2)], bounds=[-v[0], 9])), -3),
    ],
)
def test_functions_of_the_value_anywhere(model, cost):
    on_both(lambda t, value, _: (model(value) if t else 0, [], None), 0, COIN, cost)


def test_a_factor_of_the_wrong_sign_and_a_value_outside_a_domain():
    for model, cause in (
        (lambda v: (v[0] - 3) * cp.abs(cp.Variable()), "negative at"),
        (lambda v: cp.log(v[0] - 3), "NaN"),
    ):
        with pytest.raises(ValueError, match=cause):
            fb.Program(lambda t, v, _, model=model: (model(v) if t else 0, [], None), 0).solve(COIN)


@pytest.mark.parametrize("size", [5e4, 5e11])
def test_a_far_state(size):
    def stage(t, demand, stock):
        x = cp.Variable(nonneg=True)
        return (-1.8 * demand[0] * x, [x <= 1, demand[0] * x <= stock], None) if t else (x, [], x)

    on_both(stage, 0, independent([0.8 * size, 1.2 * size], [0.5, 0.5], 1), -0.64 * size)


def test_a_lead_time_with_a_free_stock():
    def stage(t, demand, state):
        stock = state[0] - demand[0]
        return cp.pos(stock) + 19 * cp.neg(stock), [], [stock + state[1], cp.Variable(nonneg=True)]

    on_both(stage, [150, 100], independent([80.0, 120], [0.5, 0.5], 6), 510)


@pytest.mark.parametrize("key", range(4))
def test_a_rare_drought(key):
    def stage(t, draw, stock):
        extra = cp.Variable(nonneg=True)
        return (1e5 if t else 1) * extra, [stock + extra >= draw[0]], stock + extra - draw[0]

    on_both(stage, 20, independent([0.0, 10], [0.97, 0.03], 6), 20.1429, key=key)


def test_rare_nodes_decide_as_well_as_likely_ones():
    def stage(t, value, _):
        x = cp.Variable(name="x", bounds=[0, 9])
        return cp.abs(x - value[0]), [], None

    tree = independent([3.0, 5], [1 - 1e-9, 1e-9], 4).to_tree()
    assert_allclose(fb.Program(stage, 0).solve(tree).variables["x"], tree.to_nodes()[2][:, 0])


def test_a_constant_in_the_costs_changes_nothing():
    def solved(fixed):
        def stage(t, demand, state):
            order, stock = cp.Variable(name="order", bounds=[0, 30]), state[0] - demand[0]
            return (
                fixed + order + 0.2 * cp.pos(stock) + 6 * cp.neg(stock),
                [],
                [stock + state[1], order],
            )

        solution = fb.Program(stage, [10, 10]).solve(independent([5.0, 10, 15], [0.3, 0.4, 0.3], 7))
        return (
            solution.value - 8 * fixed,
            solution.gap,
            len(solution.bounds),
            solution.variables["order"][0],
        )

    assert_allclose(solved(1e6), solved(0), rtol=1e-9)


def test_feasibility_cuts_and_impossible_moves():
    def selling(t, _, left):
        sold = cp.Variable(bounds=[0, 5])
        return [6, 4, 3][t] * sold, [sold == left if t == 2 else sold <= left], left - sold

    def holding(t, size, held):
        x = cp.Variable(nonneg=True)
        return [(0, [], 0), (x, [x <= size[0]], x), (-2 * held, [held <= size[0]], None)][t]

    on_both(selling, 12, independent([0.0], [1.0], 2), 47)
    on_both(holding, 0, fb.Lattice.from_arrays([[1, 10]] * 2, [[[0.5, 0.5]], np.eye(2)]), -5.5)
    with pytest.raises(ValueError, match="infeasible at stage 2, node 0"):
        fb.Program(selling, 16).solve(independent([0.0], [1.0], 2))


def test_a_stage_is_read_once_unless_what_it_reads_changes():
    calls, settings, factor = [], types.SimpleNamespace(price=1.0), cp.Parameter(name="factor")

    def stage(t, value, before, least):
        calls.append(t)
        x = cp.Variable()
        return settings.price * factor * x, [x >= cp.max(least) + before], 0

    program = fb.Program(stage, 0, args=([1, 2],))
    with pytest.raises(ValueError, match="factor, which has no value"):
        program.solve(COIN)
    factor.value = 1
    assert [
        program.solve(COIN).value,
        program.solve(COIN.to_tree(), start=3, args=([5, 0],)).value,
    ] == [4, 13]
    factor.value = 2
    assert program.solve(COIN).value == 8 and calls == [0, 1]
    settings.price = 10
    assert program.solve(COIN).value == 80


def test_names_and_objectives():
    def stage(t, value, _):
        cost, stage = (
            cp.Variable(name="cost", bounds=[1, 2]),
            cp.Variable((2, t + 1), name="stage", bounds=[7, 7]),
        )
        return 3 * cost + 0 * cp.sum(stage), [], None

    solution = fb.Program(stage, 0).solve(COIN.to_tree())
    assert solution.decisions[["cost", "cost (node)", "stage"]].values[1].tolist() == [1, 3, 1]
    assert solution.variables["stage"][:2].tolist() == [[[7, 0], [7, 0]], [[7, 7], [7, 7]]]
    with pytest.raises(ValueError, match="minus the expression"):
        fb.Program(lambda t, value, before: (cp.Maximize(before), [], None), 0).solve(COIN)


def wide(t, value, before):
    made = cp.Variable(50, bounds=[0, 1])
    stock = before + np.arange(150).reshape(3, 50) % 7 / 7 @ made - 9 * value
    return np.linspace(1, 5, 50) @ made + cp.sum(cp.abs(stock)), [], stock


def random_lattice(stages):
    rng = np.random.default_rng(0)
    moves = [rng.dirichlet(np.ones(5), 5 if t else 1) for t in range(stages)]
    return fb.Lattice.from_arrays(rng.uniform(0, 2, (stages, 5, 3)), moves)


def test_a_key_gives_one_result_on_any_number_of_threads(monkeypatch):
    results = []
    for cores in (1, 8):
        monkeypatch.setattr(training, "core_count", lambda cores=cores: cores)
        solution = fb.Program(wide, [0, 0, 0]).solve(random_lattice(3), key=5, tolerance=0.05)
        results.append((solution.bounds, solution.gap))
    assert results[0] == results[1]


def knapsacks(t, value, before):
    """Nearly equal sums of large numbers, which branch and bound cannot settle."""
    sizes = np.random.default_rng(t).integers(0, 100, (6, 50))
    return cp.sum(cp.abs(sizes @ cp.Variable(50, boolean=True) - sizes.sum(1) // 2)), [], None


def test_a_time_limit_gives_the_best_so_far():
    with pytest.warns(UserWarning, match="more `seconds`"):
        on_tree = fb.Program(knapsacks, 0).solve(COIN.to_tree(), seconds=1.5)
        on_lattice = fb.Program(wide, [0, 0, 0]).solve(random_lattice(8), seconds=0, tolerance=0)
    for solution in (on_tree, on_lattice):
        assert not solution.converged and "exact" not in str(solution)
        assert 0 < solution.gap == pytest.approx(solution.upper - solution.lower)


def test_ctrl_c_stops_the_solver(request):
    def interrupt():
        while not any("fbjax-highs" in thread.name for thread in threading.enumerate()):
            time.sleep(0.05)
        time.sleep(0.2)
        os.kill(os.getpid(), signal.SIGINT)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread hears signals")
    # A job in the background starts with this signal ignored.
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, usual))
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        fb.Program(knapsacks, 0).solve(COIN.to_tree(), seconds=100)
    for thread in [x for x in threading.enumerate() if "fbjax-highs" in x.name]:
        thread.join(50)
        assert not thread.is_alive()


@pytest.mark.parametrize("stages", [3, pytest.param(200, marks=pytest.mark.slow)])
def test_borrowing_looks_free_before_the_first_cuts(stages):
    def stage(t, income, debt):
        borrowed, sold = cp.Variable(), cp.Variable(bounds=[0, income[0]])
        return (
            1.1 * debt - borrowed - sold,
            [borrowed >= 0, borrowed <= (np.inf if t < stages else 0)],
            borrowed,
        )

    solution = fb.Program(stage, 0).solve(independent([1.0, 3], [0.5, 0.5], stages))
    assert solution.value == pytest.approx(-2 * stages)


@pytest.mark.parametrize("key", range(3))
def test_a_penalty_behind_several_rare_moves(key):
    def stage(t, draw, stock):
        bought = cp.Variable(nonneg=True)
        return (
            bought + 1e8 * (t == 8) * cp.neg(stock - draw[0]) + draw[1],
            [bought <= (0 if t else 99)],
            stock + bought - draw[0],
        )

    lattice = independent([[0, 1.0], [0, 2], [1, 3]], [0.4995, 0.4995, 0.001], 8)
    short = (np.arange(9) - np.arange(9)[:, None]).clip(0) @ stats.binom.pmf(range(9), 8, 0.001)
    best = 8 * 1.5015 + (np.arange(9) + 1e8 * short).min()
    solution = fb.Program(stage, 0).solve(lattice, key=key, tolerance=1e-5)
    assert solution.lower <= best * (1 + 1e-7) and solution.upper == pytest.approx(best, rel=2e-5)


def test_float32_data_may_contradict_each_other_by_a_rounding():
    tree = fb.Tree.from_nodes([-1, 0, 1, 2], np.ones(4, np.float32), np.float32([0, 0.3, 0.3, 0.3]))
    program = fb.Program(lambda t, value, stock: (0, [stock >= value[0]], stock - value[0]), 0.9)
    assert program.solve(tree).value == 0
    with pytest.raises(ValueError, match="infeasible at stage 3"):
        program.solve(tree, start=0.89999)
