import dataclasses
import json
import pickle
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fbjax as fb
from tests.programs.generator import Case
from tests.programs.known import conditioners, independent, reservoir
from tests.support import FIXTURES

OUTCOMES = [[0, 7.5], [5, 5], [10, 2.5]]
LATTICE = independent(OUTCOMES, [0.5, 0.3, 0.2], 4)
PATHS = np.random.default_rng(0).uniform(0, 9, (30, 4, 2))


def lake(price=1.0, **options):
    return fb.Program(
        reservoir(lambda t: price * t, lambda t: 10), 10, **{"discount": 0.9} | options
    )


@pytest.fixture(scope="module")
def solution():
    return lake().solve(LATTICE, tolerance=0)


def test_a_decision_and_its_prices(solution):
    tree = LATTICE.to_tree()
    whole, later = lake().solve(tree), tree.subtree(1, 0)

    def cost(inflow=0.0, demand=7.3, level=10.2):
        """From stage 1 on."""
        program = fb.Program(lambda t, *rest: lake().stage(t + 1, *rest), level, 0.9)
        return program.solve(dataclasses.replace(later, root=np.array([inflow, demand]))).value

    decision = solution.policy.decide(1, [0, 7.3], 10.2)
    assert decision.after == pytest.approx(
        10.2 - decision.variables["hydro"] - decision.variables["spill"]
    )
    assert decision.cost == pytest.approx(decision.variables["fuel"]) and decision.after.shape == ()
    changes = [
        (cost(**{name: x + 1e-4}) - cost()) / 1e-4
        for name, x in (("level", 10.2), ("inflow", 0), ("demand", 7.3))
    ]
    assert_allclose(
        [decision.slope, decision.duals["water"], decision.duals["demand"]], changes, rtol=1e-5
    )
    assert_allclose(whole.slope[1:], whole.duals["water"][1:])
    assert_allclose(
        whole.duals["demand"][whole.variables["fuel"] > 0],
        whole.decisions.stage[whole.variables["fuel"] > 0],
    )


def test_a_decision_does_not_depend_on_those_before():
    case = Case(3, integers=False)
    program, paths = case.program(), np.asarray(case.lattice.sample(0, 30))
    policy = program.solve(case.lattice).policy
    forward, backward = (program.evaluate(policy, x).costs for x in (paths, paths[::-1]))
    assert_allclose(forward, backward[::-1], rtol=1e-14)


def test_a_policy_in_a_new_process(solution, tmp_path):
    solution.policy.save(file := tmp_path / "policy.npz")
    code = (
        "from tests.programs.test_policies import *\n"
        f"print(lake().evaluate(lake().load_policy({str(file)!r}), PATHS).table.to_csv())"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[2], text=True
    )
    assert printed.strip() == lake().evaluate(solution, PATHS).table.to_csv().strip()


def test_a_stored_policy_of_version_1_opens(solution):
    stored = lake().load_policy(FIXTURES / "policy-v1.npz")
    assert lake().solve(LATTICE, resume=stored, iterations=1, tolerance=0).value == pytest.approx(
        solution.value
    )


def test_results_can_be_pickled(solution):
    realised, on_tree = lake().evaluate(solution, PATHS), lake().solve(LATTICE.to_tree())
    again = pickle.loads(
        pickle.dumps((solution, realised, on_tree, solution.policy.decide(1, [1, 2], 9)))
    )
    assert_array_equal(lake().evaluate(again[0], PATHS).costs, again[1].costs)
    assert (
        again[2].decisions.equals(on_tree.decisions)
        and again[3].after == again[0].policy.decide(1, [1, 2], 9).after
    )


def test_another_models_policy_is_refused(solution, tmp_path):
    solution.policy.save(file := tmp_path / "policy.npz")
    others = {
        "stage 1 has other numbers": lake(1.001),
        "its discount": lake(discount=0.8),
        "another state": fb.Program(lake().stage, [1, 2]),
    }
    for cause, other in others.items():
        for use in (lambda x: x.load_policy(file), lambda x: x.evaluate(solution, PATHS)):
            with pytest.raises(ValueError, match=cause):
                use(other)
    with pytest.raises(ValueError, match="its risk"):
        lake(risk=fb.AVaR(0.5)).solve(LATTICE, resume=solution.policy)
    with pytest.raises(ValueError, match="another lattice"):
        lake().solve(independent(OUTCOMES, [0.4, 0.4, 0.2], 4), resume=solution.policy)


def test_damaged_files_are_refused(solution, tmp_path):
    solution.policy.save(file := tmp_path / "policy.npz")
    data, arrays = file.read_bytes(), dict(np.load(file))
    for damaged in (data[:-99], data[:300] + bytes(9) + data[309:], b"", b"{}"):
        file.write_bytes(damaged)
        with pytest.raises(ValueError, match="cut off, damaged"):
            lake().load_policy(file)
    newer = json.dumps(json.loads(str(arrays["header"])) | {"version": 2})
    for cause, change in {
        "Upgrade": {"header": newer},
        "stage 2": {"slopes_2": np.ones(1)},
        "damaged": {"start": np.array({})},
    }.items():
        np.savez(file, **arrays | change)
        with pytest.raises(ValueError, match=cause):
            lake().load_policy(file)


def test_training_in_two_halves():
    case = Case(11, integers=False)
    program, whole = case.program(), case.program().solve(case.lattice, tolerance=1e-6)
    with pytest.warns(UserWarning, match="resume="):
        half = program.solve(case.lattice, iterations=1, tolerance=0)
    both = program.solve(case.lattice, resume=half.policy, tolerance=1e-6)
    assert both.bounds[0] >= half.value and both.value == pytest.approx(whole.value, rel=2e-6)


def test_the_table_of_runs(solution):
    result = lake().evaluate(solution, PATHS[:, :3], start=7)
    table = result.table
    assert (
        table.shape[0] == 30 * 4
        and np.isnan(result.promised)
        and (table.state[table.stage == 0] == 7).all()
    )
    assert_allclose((0.9**table.stage * table.cost).groupby(table.path).sum(), result.costs)
    later = table[table.stage > 0]
    assert_allclose(later.hydro + later.fuel, PATHS[:, :3, 1].ravel())
    assert_allclose(later["dual water"], later.slope)
    assert [ax.get_title() for ax in fb.plot_runs(result, ["level", "slope"]).axes] == [
        "level",
        "slope",
    ]
    with pytest.raises(ValueError, match="Did you mean 'level'"):
        fb.plot_runs(result, "levels")


@pytest.mark.slow(but="^[0-3]$")
@pytest.mark.parametrize("seed", range(30))
def test_a_short_tree_with_an_end_is_worth_the_whole(seed):
    case = Case(seed, integers=False, risk=fb.AVaR(0.3, 0.6) if seed % 2 else None)
    program, tree = case.program(), case.lattice.to_tree()
    if (best := case.reference(tree)) is not None:
        policy = program.solve(case.lattice, tolerance=1e-7).policy
        for stages in (1, case.stages - 1):
            short = program.solve(tree.cut(stages), end=policy).value
            assert short / case.money == pytest.approx(best, rel=1e-5)


def test_whole_numbers_on_a_lattice():
    program, lattice = fb.Program(conditioners, 0), independent([100.0, 300], [0.5, 0.5], 2)
    solution = program.solve(lattice, tolerance=1e-6)
    assert solution.converged and solution.value == pytest.approx(62_500)
    made = program.evaluate(solution, [[130.5, 250.25]]).table[["made", "overtime"]]
    assert_array_equal(made, made.round())


def test_a_gap_that_integers_leave_is_reported():
    def stage(t, demand, _):
        lots = cp.Variable(integer=True)
        return 10 * lots, [10 * lots >= demand[0]], None

    with pytest.warns(UserWarning, match="only the relaxed program"):
        solution = fb.Program(stage, 0).solve(independent([4.0, 12], [0.5, 0.5], 2))
    assert_allclose([solution.lower, solution.upper, solution.gap], [16, 30, 14])


def test_a_policy_keeps_the_start_of_its_solve():
    solution = lake().solve(LATTICE, start=6)
    runs = [x.evaluate(solution, PATHS) for x in (lake(), fb.Program(lake().stage, 8, 0.9))]
    assert [x.table.state[0] for x in runs] == [6, 8] and runs[0].promised == solution.value
