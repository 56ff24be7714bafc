"""Figure 14: branching, samples, and how often Algorithm 1 wins.

Panels a and b are scalar and autoregressive, with T = 3. Panel c is Table 1. Panel d repeats
Table 1's covariances, with D = 1, T = 3 and b = 2, at each λ.
"""

import pandas as pd
from matplotlib.figure import Figure

from experiments.common import OPTIMAL, Run, excess
from experiments.drawing import curves, level, success_bars, success_rates
from fbjax.plots.style import panels


def make(run: Run) -> tuple[Figure, pd.DataFrame]:
    metrics, rivals = (
        ["lipschitz_bound", "path_distortion", "nested_distance"],
        [*OPTIMAL, "stochastic-approximation"],
    )
    figure, (a, b, c, d) = panels(4, 2, (5.8, 4))
    by_branching = run.study("nested_distance", method=OPTIMAL, branching=[1, 2, 5, 10, 30])
    by_samples = run.study(
        "lipschitz_bound",
        method=rivals,
        branching=5,
        samples=[128, 1024, 20_480],
        seed=list(range(16)),
    )
    table = run.table("table1")
    by_scale = run.study(
        "lipschitz_bound",
        method=rivals,
        covariance="table1",
        scale=[10, 20, 30],
        seed=list(range(32)),
    )
    rates = [
        success_rates(part, metrics[:1]).assign(x=f"λ = {scale:g}")
        for scale, part in by_scale.groupby("scale")
    ]
    numbers = [
        curves(a, by_branching, "branching", "nested_distance", "a. branching"),
        curves(b, by_samples, "samples", "lipschitz_bound", "b. samples, b = 5"),
        success_bars(c, success_rates(table, metrics), "c. Table 1"),
        level(c, 0.85, "the paper, for bound (7)"),
        success_bars(d, pd.concat(rates), "d. bound (7) by multiplier"),
        *(
            success_rates(part, metrics).assign(panel=f"Table 1, {name}")
            for name, part in table.groupby("covariance")
        ),
        *(
            success_rates(part, metrics[:1]).assign(panel=f"{n} samples")
            for n, part in by_samples.groupby("samples")
        ),
    ]
    ratios = excess(table, "nested_distance", "method", "stagewise").groupby(
        ["method", "covariance"]
    )["ratio"]
    b.set_xscale("log")
    return figure, pd.concat(
        [
            *numbers,
            ratios.describe().reset_index().assign(panel="Table 1, nested distance over stagewise"),
        ]
    )
