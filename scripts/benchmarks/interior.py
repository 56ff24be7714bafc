"""`solver="jax"` beside HiGHS.

    scripts/benchmark interior PART [ARGUMENTS]

The part `speed` takes the folder of the data of examples/hydro_thermal.py, and `generated` takes
COUNT [FIRST [risk]]. The parts `million`, `first` and `tuned` take nothing.
"""

import collections
import dataclasses
import re
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))

import cvxpy as cp
import jax
import numpy as np
import portfolio as assets
from decisions import inflow_process
from timing import header, in_fresh_process, once, row, timed

import fbjax as fb
from examples import hydro_thermal
from fbjax.linear import highs
from fbjax.programs.on_tree import TreeProgram
from fbjax.programs.solving import nodes_of_tree
from tests.programs.generator import Case, random_risk, verdict_in_jax


def hour(t: int, value: cp.Expression, level: cp.Expression) -> tuple:
    price, load = value[0], value[1]
    charged, drawn = (cp.Variable(name=name, bounds=[0, 3]) for name in ("charged", "drawn"))
    bought, sold = (cp.Variable(name=name, nonneg=True) for name in ("bought", "sold"))
    after = cp.Variable(name="level", bounds=[0, 10])
    rules = {
        "store": after == level + 0.95 * charged - drawn / 0.95,
        "load": bought - sold + drawn - charged == load,
    }
    return (price + 0.2) * bought - 0.6 * price * sold, rules, after


def battery_tree(branching: list[int], method: str = "matched", key: int = 0) -> fb.Tree:
    logs = fb.autoregression(
        len(branching), 0.8, noise_cov=[0.09, 0.04], intercept=[0, 0.14], start=[0, 0.7]
    )
    process = fb.LogNormal(logs.mean, logs.cov)
    return fb.quantize(process, branching, method, key=key, root=[1, 2])


def rebalance(t: int, returns: cp.Expression, held: cp.Expression) -> tuple:
    wealth = (1 + returns) @ held
    if t == 3:
        return -wealth, [], None
    new = cp.Variable(5, name="held", nonneg=True)
    return 0, [cp.sum(new) == wealth], new


def problems(folder: str) -> dict[str, tuple[fb.Program, list[fb.Tree]]]:
    battery, water = fb.Program(hour, 5), hydro_thermal.read_system(Path(folder))
    returns = fb.Gaussian(np.tile(assets.MEAN, (3, 1)), np.kron(np.eye(3), assets.COV))
    return {
        "battery": (battery, [battery_tree([4, 4, 3, 3, 2, 2, 2, 2, 2, 2, 1, 1])]),
        "hydro-thermal": (
            hydro_thermal.program_of(water),
            [fb.quantize(inflow_process(folder), [4, 3, *[2] * 8, 1, 1], "matched")],
        ),
        "256 batteries": (battery, [battery_tree([4, 4, 2, 2], key=k) for k in range(256)]),
        "portfolio": (
            fb.Program(rebalance, np.full(5, 0.2), risk=fb.AVaR(assets.TAIL, 0.5, nested=False)),
            [fb.quantize(returns, [16, 16, 16], "matched", root=np.zeros(5))],
        ),
    }


def by_highs_interior(program: fb.Program, trees: list[fb.Tree], limit: float) -> float:
    """Seconds without crossover or any check, or infinity beyond the limit."""
    start = time.monotonic()
    for tree in trees:
        model = program._tree_model(tree, program.start, ())
        whole = TreeProgram(model, nodes_of_tree(tree)).form.program
        loaded = highs.load_program(whole, solver="ipm", run_crossover="off")
        if highs.run_until(loaded, start + limit) is not highs.Status.OPTIMAL:
            return np.inf
    return time.monotonic() - start


def speed(folder: str) -> None:
    header(
        "problem",
        "nodes",
        "HiGHS, s",
        "its interior points",
        "JAX",
        "ratio",
        "first call",
        "difference",
    )
    for name, (program, trees) in problems(folder).items():
        solve = partial(program.solve, solver="jax")
        stacked = jax.tree.map(lambda *x: np.stack(x), *trees)
        ours = timed(
            partial(solve, *trees)
            if len(trees) == 1
            else partial(jax.jit(jax.vmap(solve)), stacked)
        )
        runs = [once(lambda: [program.solve(tree).value for tree in trees]) for _ in range(2)]  # noqa: B023
        values, simplex = min(runs, key=lambda run: run[1])
        interior = by_highs_interior(program, trees, 2 * simplex)
        nodes, ratio = len(trees[0].to_nodes()[0]), min(simplex, interior) / ours.warm
        difference = np.max(abs(np.asarray(ours.result.value) / values - 1))
        row(name, nodes, simplex, interior, ours.warm, ratio, ours.cold, difference)


def first_call(branching: list[int], method: str) -> None:
    program, tree = fb.Program(hour, 5), battery_tree(branching, method)
    solution, seconds = once(partial(program.solve, tree, solver="jax"))
    print(f"{len(solution.slope):,} | {seconds:.1f} | {solution.gap / solution.value:.0e}")


def in_new_processes(*branchings: list[int]) -> None:
    header("stages", "nodes", "first call, s", "gap", "whole process, s", "its peak, GB")
    for branching in branchings:
        code = f"import sys; sys.path[0] = {str(Path(__file__).parent)!r}; import interior"
        row(
            len(branching),
            *in_fresh_process(f"{code}; interior.first_call({branching}, 'monte-carlo')"),
        )


def million() -> None:
    in_new_processes([4, 4, 4, 4, 4, 3, 3, 3, 2, 2, 2, 1, 1, 1])


def first() -> None:
    in_new_processes([3, 2, 2, 1], [3, 2, 2, *[1] * 45])


def one_year(t: int, returns: cp.Expression, held: cp.Expression) -> tuple:
    """The mean loss plus the mean of the worst 5%, as in `portfolio.py`."""
    if t == 0:
        new = cp.Variable(6, name="held")  # the last entry is the value at risk
        return new[5], [cp.sum(new[:5]) == 1, cp.abs(new[:5]) <= 5], new
    loss = -returns @ held[:5]
    return loss + cp.pos(loss - held[5]) / assets.TAIL, [], None


def tuned() -> None:
    """The manual's own example gives the inventory's tree. Both are judged on fresh paths."""
    names: dict = {}
    page = (Path(__file__).parents[2] / "docs/learning.md").read_text()
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL)[:2]:
        exec(example, names)
    header("problem", "tree", "regret", "after tuning")
    problem, demand = names["problem"], names["demand"]
    uncertainty = -float(fb.inventory.closed_form(problem, demand).value) - 300
    for method in ("stagewise", "matched"):
        names["tree"] = tree = fb.quantize(demand, [5, 5, 5], method)
        batch_of = partial(demand.sample, count=20_000)
        values = names["trained"](names["realised_cost"], tree.values, batch_of, 0.5, 150)
        trees = (tree, dataclasses.replace(tree, values=values))
        regrets = (fb.inventory.evaluate(problem, x, demand, samples=10**6).regret for x in trees)
        row("inventory", f"{method} 5,5,5", *(f"{x / uncertainty:.2%}" for x in regrets))

    program, returns = fb.Program(one_year, 0), assets.process()
    best = assets.true_cost(assets.best_weights())
    for count in (10, 100):
        tree = fb.quantize(returns, [count], "matched")

        def weights(values: jax.Array, smoothing: float, tree: fb.Tree = tree) -> jax.Array:
            moved = dataclasses.replace(tree, values=values)
            return program.solve(moved, solver="jax", smoothing=smoothing).variables["held"][0, :5]

        def risk(values: jax.Array, paths: jax.Array, weights: Callable = weights) -> jax.Array:
            losses = -paths[:, 0] @ weights(values, 0.001)
            return losses.mean() + jax.lax.top_k(losses, round(assets.TAIL * len(paths)))[0].mean()

        values = names["trained"](
            risk, tree.values, partial(returns.sample, count=20_000), 0.003, 300
        )
        costs = (assets.true_cost(np.asarray(weights(x, 0))) for x in (tree.values, values))
        row("portfolio", f"matched {count}", *(f"{x / best - 1:.2%}" for x in costs))


def generated(count: str = "400", first: str = "0", risk: str = "") -> None:
    counts: collections.Counter[str] = collections.Counter()
    for seed in range(int(first), int(first) + int(count)):
        case = Case(seed, integers=False, risk=random_risk(3 * seed + 1) if risk else None)
        verdict, details = verdict_in_jax(case)
        counts[verdict] += 1
        jax.clear_caches()
        if verdict != "right":
            print(seed, verdict, details, flush=True)
    print(dict(counts))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The matched")
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    globals()[sys.argv[1]](*sys.argv[2:])
