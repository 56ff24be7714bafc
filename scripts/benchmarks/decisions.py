"""Every method, judged by the decision that its tree gives.

    scripts/benchmark decisions PART [FOLDER]

The parts `inventory` and `portfolio` need no data. For `reservoir`, `checks`, `hydro` and `growth`,
FOLDER holds the data of examples/hydro_thermal.py.
"""

import sys
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))

import jax
import numpy as np
import portfolio as assets
from reservoir import Reservoir
from timing import header, row

import fbjax as fb
from examples import hydro_thermal
from fbjax.quantizers.methods import METHODS

KEYS = 8
ERRORS = ("regret", "worst regret", "error in the value", "its root mean square")


def trees(
    process: fb.Process, branching: list[int], method: str, keys: int = KEYS
) -> list[fb.Tree]:
    return [fb.quantize(process, branching, method, key=jax.random.key(k)) for k in range(keys)]


def errors(judge: Callable[[fb.Tree], tuple[float, float]], built: list[fb.Tree]) -> list[str]:
    regret, error = np.array([judge(tree) for tree in built]).T
    figures = (regret.mean(), regret.max(), error.mean(), np.sqrt((error**2).mean()))
    return [f"{100 * x:.3g}%" if np.isfinite(x) else "unbounded" for x in figures]


def reservoir(folder: str) -> None:
    data = Path(folder)
    problem = Reservoir(hydro_thermal.read_system(data), hydro_thermal.read_inflows(data))
    header("one reservoir", *ERRORS)
    for method in METHODS:
        row(method, *errors(problem.judge, trees(problem.process(), [3, 3, 2, 2, 2, 2], method)))


def inventory() -> None:
    """Shares of the optimal cost of uncertainty: what it costs beyond the mean demand."""
    demand = fb.Gaussian([100] * 3, [[100, 5, 2], [5, 100, 8], [2, 8, 100]])
    header("service level", "method", *ERRORS)
    for level in (0.8, 0.95, 0.99):
        problem = fb.inventory.Problem(rapid_price=1.5, retention=1.5 - 0.5 / level)
        optimum = -float(fb.inventory.closed_form(problem, demand).value)

        def judge(tree: fb.Tree, problem: object = problem, optimum: float = optimum) -> tuple:
            plan = fb.inventory.solve(problem, tree)
            regret = float(fb.inventory.evaluate(problem, tree, demand, plan=plan).regret)
            return regret / (optimum - 300), (-float(plan.value) - optimum) / (optimum - 300)

        for method in METHODS:
            row(level, method, *errors(judge, trees(demand, [5, 5, 5], method)))


def portfolio() -> None:
    header("scenarios", "method", *ERRORS, "trees with arbitrage")
    for count in (10, 100):
        for method in METHODS:
            built = trees(assets.process(), [count], method)
            arbitrage = f"{sum(map(assets.admits_arbitrage, built))} of {KEYS}"
            row(count, method, *errors(assets.judge, built), arbitrage)


def costs(folder: str, built: Iterable[fb.Tree]) -> np.ndarray:
    program = hydro_thermal.program_of(hydro_thermal.read_system(Path(folder)))
    return np.array([program.solve(tree).value for tree in built])


def inflow_process(folder: str) -> fb.LogNormal:
    return fb.LogNormal.fit(hydro_thermal.read_inflows(Path(folder)), shrinkage=0.1113)


def foreseen(paths: np.ndarray) -> fb.Tree:
    count, stages, dim = paths.shape
    parent = np.append(-1, (np.arange(count * stages) + 1 - count).clip(0))
    values = np.vstack([np.zeros(dim), paths.swapaxes(0, 1).reshape(-1, dim)])
    return fb.Tree.from_nodes(parent, np.where(parent == 0, 1 / count, 1), values)


def three_months(years: np.ndarray) -> fb.Tree:
    """A known January, then each observed February and, after each, each observed March."""
    count, january = len(years), [39717.564, 6632.5141, 15897.183, 2525.2938]
    parent = np.concatenate([[-1, 0], np.repeat(np.arange(1, count + 2), count)])
    values = np.vstack([np.zeros(4), january, years[:, 1], np.tile(years[:, 2], (count, 1))])
    return fb.Tree.from_nodes(parent, np.where(parent < 1, 1, 1 / count), values)


def checks(folder: str) -> None:
    """The program on cases with known costs, and the lower bound from perfect foresight."""
    years = hydro_thermal.read_inflows(Path(folder)).values
    found = costs(folder, [three_months(years), foreseen(years)])
    paths = np.asarray(inflow_process(folder).sample(jax.random.key(0), 8192))
    bounds = costs(folder, map(foreseen, np.split(paths, 128)))
    header("case", "least expected cost")
    row("three months, for which msppy publishes 782,309.19", f"{found[0]:,.2f}")
    row(f"the {len(years)} observed years, each foreseen", f"{found[1]:,.0f}")
    error = bounds.std(ddof=1) / len(bounds) ** 0.5
    row("8,192 paths of the process, each foreseen", f"{bounds.mean():,.0f} ± {error:,.0f}")


def span(values: Iterable[float], shown: str) -> str:
    return " to ".join(dict.fromkeys(format(end(values), shown) for end in (min, max)))


def hydro(folder: str, *methods: str) -> None:
    """The sampled methods and matched get 8 keys. The others hardly depend on theirs, and get 2."""
    process = inflow_process(folder)
    totals = np.asarray(process.sample(jax.random.key(99), 2**18)).sum((1, 2))
    kept = ("a mean missed by", "a region's variance kept", "driest 5% of years")
    header("method", "mean cost, million", "keys", "their span", *kept)
    for method in methods or METHODS:
        keys = KEYS if method in ("monte-carlo", "quasi-monte-carlo", "matched") else 2
        built = trees(process, hydro_thermal.BRANCHING, method, keys)
        cost = costs(folder, built) / 1e6
        tables = [
            fb.fidelity(process, tree).to_frame().drop("total", level="stage") for tree in built
        ]
        missed = max((table.mean_error / table["mean"]).abs().max() for table in tables)
        variance = np.ravel([table.variance_kept.groupby("variable").mean() for table in tables])
        scenarios = [map(np.asarray, tree.scenarios()) for tree in built]
        dry = [probs @ (x.sum((1, 2)) < np.quantile(totals, 0.05)) for x, probs in scenarios]
        figures = (f"{missed:.2%}", span(variance, ".0%"), span(dry, ".1%"))
        row(
            method,
            f"{cost.mean():.2f}",
            span(cost, ".2f"),
            f"{np.ptp(cost) / cost.mean():.1%}",
            *figures,
        )


def growth(folder: str) -> None:
    header("matched", "scenarios", "keys", "mean cost, million", "range")
    for factors, keys in [
        ([4, 3, 2, 2], 8),
        ([4, 3] + [2] * 4, 8),
        ([4, 3] + [2] * 6, 4),
        ([4, 3] + [2] * 8, 2),
    ]:
        built = trees(inflow_process(folder), (factors + [1] * 12)[:12], "matched", keys)
        cost = costs(folder, built) / 1e6
        name = ",".join(map(str, factors))
        row(name, int(np.prod(factors)), keys, f"{cost.mean():.2f}", span(cost, ".2f"))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The matched tree misses")
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    globals()[sys.argv[1]](*sys.argv[2:])
