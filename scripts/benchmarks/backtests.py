"""Backtests of a battery and of the README's shop.

    scripts/benchmark backtests PART [FOLDER [PICTURE]]

The parts `battery` and `nomination` take the folder of the series in docs/forecasts.md. Run them
under `time`. The parts `shop` and `odd` need no data.
"""

import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))

import cvxpy as cp
import numpy as np
import pandas as pd

import fbjax as fb

ROOT, DAYS = Path(__file__).parents[2], 30


def site(folder: str) -> pd.DataFrame:
    """Up to the year's 220th day."""
    series = pd.read_csv(Path(folder) / "site_a.csv", index_col=0)[: 24 * 220]
    prices = pd.read_csv(Path(folder) / "power_price.csv")["price"].to_numpy()[: len(series)]
    return pd.DataFrame({"net load": series.load / 400 - 3 * series.solar, "price": 10 * prices})


def hour(t: int, value: cp.Expression, before: cp.Expression, miss_price: cp.Expression) -> tuple:
    """The state is the store's level, and the exchange that was nominated for this hour."""
    load, price = value[0], value[1]
    charged, drawn = (cp.Variable(name=name, bounds=[0, 1]) for name in ("charged", "drawn"))
    level, nominated = (
        cp.Variable(name="level", bounds=[0, 4]),
        cp.Variable(name="nominated", bounds=[-9, 9]),
    )
    exchange = load + charged - drawn
    cost = price * exchange + 80 * cp.pos(exchange) + miss_price * cp.abs(exchange - before[1])
    return cost, [level == before[0] + 0.95 * charged - drawn / 0.95], [level, nominated]


def shown(results: object, picture: str) -> None:
    print(results)
    if picture:
        fb.plot_runs(results, ["net load", "price", "level"]).savefig(picture, dpi=90)


def battery(folder: str, picture: str = "", miss_price: float = 0, days: int = DAYS) -> None:
    program = fb.Program(hour, [0, 0], args=(miss_price,))
    shown(program.backtest(site(folder), 24 * days, [5, 2, 2, *[1] * 21]), picture)


def nomination(folder: str, picture: str = "") -> None:
    battery(folder, picture, miss_price=100)


def day(t: int, demand: cp.Expression, stock: cp.Expression) -> tuple:
    order, left = cp.Variable(name="order", nonneg=True), cp.Variable(name="left", nonneg=True)
    lacking = left - stock + demand[0]
    return order + 4 * lacking, [lacking >= 0], 0.9 * left + order


def shop() -> None:
    print(fb.Program(day, 200).backtest(ROOT / "examples/demand.csv", 180, [6, 3, 2, 1, 1]))


def odd(first_seed: str = "0") -> None:
    """Forecasts after shifts, trends, spikes and stops, beside the naive one."""
    from tests.forecasting.odd_series import GRID, judged

    cases = [(*case, seed) for case in GRID for seed in int(first_seed) + np.arange(3)]
    ratios, warned = np.array([judged(*case) for case in cases]).T
    print(f"{len(cases)} series, median ratio {np.median(ratios):.2f}, {warned.sum():.0f} warnings")
    print(f"{(ratios > 1.3).sum()} above 1.3, of which these did not warn:")
    for i in np.flatnonzero((ratios > 1.3) & (warned == 0)):
        print(*cases[i], f"{ratios[i]:.2f}", sep=" | ")


if __name__ == "__main__":
    warnings.simplefilter("default", UserWarning)
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    globals()[sys.argv[1]](*sys.argv[2:])
