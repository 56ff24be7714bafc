"""Representative days for a capacity plan, chosen by fbjax and by tsam.

The argument is a folder with site_a.csv and site_b.csv, which docs/forecasts.md describes.
"""

import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
from timing import header, row

import fbjax as fb

BUILDING = np.array(
    [120_000, 50_000, 60_000, 70_000]
)  # wind, solar, gas and battery, a MW and year
PRICES = [(100, 3_000), (250, 10_000)]  # of gas and of lost load, a MWh
RUNS = 3  # on all days, after which one more plan is made and judged


def plan(
    days: np.ndarray, weights: np.ndarray, prices: tuple, built: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The capacities for days (n, 24, 3) of load, solar and wind, and each day's running cost."""
    load, solar, wind = np.moveaxis(days, 2, 0)
    size = cp.Variable(4, nonneg=True) if built is None else cp.Constant(built)
    gas, lost, charge, discharge, level = (cp.Variable(load.shape, nonneg=True) for _ in range(5))
    constraints = [
        size[0] * wind + size[1] * solar + gas + lost + discharge - charge >= load,
        level == level[:, np.roll(range(24), 1)] + 0.95 * charge - discharge / 0.95,
        *(gas <= size[2], charge <= size[3], discharge <= size[3], level <= 4 * size[3]),
    ]
    running = cp.sum(prices[0] * gas + prices[1] * lost, axis=1)
    cost = BUILDING @ size / 365 + weights @ running
    cp.Problem(cp.Minimize(cost), constraints).solve(cp.HIGHS, canon_backend="SCIPY")
    return size.value, running.value


def by_costs(days: fb.Paths, count: int, solve: Callable, runs: int = RUNS) -> np.ndarray:
    costs: list[np.ndarray] = []
    while True:
        earlier = np.transpose(costs) if costs else None
        few = fb.reduce_paths(days, count, select=True, scale="std", means=True, costs=earlier)
        built = solve(few.values, few.weights)[0]
        if len(costs) == runs:
            return built
        costs.append(solve(days.values, days.weights, built=built)[1])


def by_paths(days: fb.Paths, count: int, solve: Callable, **options: object) -> np.ndarray:
    few = fb.reduce_paths(days, count, select=True, scale="std", **options)
    return solve(few.values, few.weights)[0]


def by_tsam(days: fb.Paths, count: int, solve: Callable, extremes: bool) -> np.ndarray:
    """The extremes are the days of peak load and of least wind, and count among the days."""
    import tsam

    hours = pd.date_range("2010", periods=24 * len(days), freq="h")
    frame = pd.DataFrame(days.values.reshape(-1, 3), hours, days.variable_names)
    kept = tsam.ExtremeConfig(max_value=["load"], min_period=["wind"]) if extremes else None
    found = tsam.aggregate(frame, count - 2 * extremes, period_duration=24, extremes=kept)
    few = found.cluster_representatives[list(frame)].to_numpy().reshape(-1, 24, 3)
    weights = np.bincount(found.cluster_assignments) / len(days)
    return solve(few, weights)[0]


METHODS = {
    "selected": by_paths,
    "selected, with means": partial(by_paths, means=True),
    "tsam": partial(by_tsam, extremes=False),
    "tsam, with extreme periods": partial(by_tsam, extremes=True),
    "by costs, after two runs on all days": partial(by_costs, runs=2),
    "by costs, after three": by_costs,
}


def main(folder: str) -> None:
    files = [Path(folder) / f"site_{site}.csv" for site in "ab"]
    cases = [(fb.read_paths(file, period="day"), prices) for file in files for prices in PRICES]

    def total(case: int, built: np.ndarray | None) -> float:
        days, prices = cases[case]
        built, running = plan(days.values, days.weights, prices, built)
        return BUILDING @ built + running.sum()

    least = cache(partial(total, built=None))
    header("mean regret of days chosen by", "8 days", "20 days")
    for name, method in METHODS.items():
        regrets = [
            [
                total(case, method(days, count, partial(plan, prices=prices))) / least(case) - 1
                for case, (days, prices) in enumerate(cases)
            ]
            for count in (8, 20)
        ]
        row(name, *(f"{regret:.2%}" for regret in np.mean(regrets, 1)))
    print("\nLeast costs, in millions:", *(f"{least(case) / 1e6:.2f}" for case in range(4)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
