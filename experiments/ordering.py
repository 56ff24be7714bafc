"""The ordering strategies of Figures 19 to 21: h = 1.5 and l = 0.9."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import fbjax as fb
from experiments.common import OPTIMAL, Run
from experiments.drawing import curves
from fbjax.inventory.problem import demand_pattern
from fbjax.plots.plan import plan_by_stage
from fbjax.plots.style import panels

PROBLEM = fb.inventory.Problem(1.5, 0.9)


def strategy(run: Run, ax: Axes, process: fb.Gaussian, factor: int, title: str) -> pd.DataFrame:
    """Mean orders and the stock after delivery, summed over the products."""
    rows, values = [], []
    for method in OPTIMAL:
        for key in run.seeded():
            tree = fb.quantize(process, [factor] * process.stages, method, key=key)
            plan = fb.inventory.solve(PROBLEM, tree)
            mean = {name: amounts[0].sum(1) for name, amounts in plan_by_stage(tree, plan).items()}
            rows += [(method, t, order) for t, order in enumerate(mean["order"], 1)]
            if method == "nested":
                delivered = mean["demand"] + mean["stock"] - mean["shortage"]
                rows += [
                    ("stock after delivery (nested)", t, x) for t, x in enumerate(delivered, 1)
                ]
            values.append({"series": method, "mean": plan.value})
    demand = [("mean demand", t, x) for t, x in enumerate(np.sum(process.mean, 1).tolist(), 1)]
    data = pd.DataFrame(demand + rows, columns=["method", "stage", "units"])
    values.append(
        {"series": "closed form", "mean": float(fb.inventory.closed_form(PROBLEM, process).value)}
    )
    totals = pd.DataFrame(values).groupby("series")["mean"].agg(["mean", "sem"]).reset_index()
    drawn = curves(
        ax, data, "stage", "units", title, ylabel="units (a method's line is its mean order)"
    )
    return pd.concat([drawn, totals.assign(panel=title, quantity="optimal value")])


def patterns(run: Run, *names: str) -> tuple[Figure, pd.DataFrame]:
    stages, factor = run.pick((7, 3), (2, 2))
    figure, axes = panels(2, 2, (5.6, 4.2))
    numbers = [
        strategy(run, ax, demand_pattern(name, stages), factor, f"{letter}. {name}")
        for ax, letter, name in zip(axes, "ab", names, strict=True)
    ]
    return figure, pd.concat(numbers)


def products(count: int, stages: int, scale: float = 1) -> fb.Gaussian:
    """Mean 100 and variance 100 λ, with correlation 0.5 between products and between stages."""
    over_time = 0.5 ** np.abs(np.subtract.outer(range(stages), range(stages)))
    return fb.Gaussian(
        np.full((stages, count), 100), scale * np.kron(over_time, 50 + 50 * np.eye(count))
    )
