"""Figure 10: trends in upper bound (7).

b = 2 and a full random covariance. λ changes no correlation, so panel d varies a true one.
"""

import pandas as pd
from matplotlib.figure import Figure

from experiments.common import OPTIMAL, Run
from experiments.drawing import curves
from fbjax.plots.style import panels


def make(run: Run) -> tuple[Figure, pd.DataFrame]:
    cases = [
        ("scale", "a. T = 4, D = 9", {"stages": 4, "dim": 9, "scale": [1, 10, 30]}),
        ("dim", "b. T = 3, λ = 10", {"dim": [1, 3, 9], "scale": 10}),
        ("stages", "c. D = 9, λ = 10", {"dim": 9, "stages": [3, 4, 6], "scale": 10}),
        (
            "correlation",
            "d. autoregressive, T = 3, D = 1",
            {"covariance": "autoregressive", "correlation": [0, 0.3, 0.6, 0.9]},
        ),
    ]
    figure, axes = panels(4, 2)
    numbers = [
        curves(
            ax,
            run.study("lipschitz_bound", **{"method": OPTIMAL, "covariance": "full", **grid}),
            x,
            "lipschitz_bound",
            title,
        )
        for ax, (x, title, grid) in zip(axes, cases, strict=True)
    ]
    return figure, pd.concat(numbers)
