"""Figure 9: how far each method's bound (7) lies below the stage-wise one.

The paper finds positive, growing values for forward-backward. b = 2 and a full random covariance.
"""

import pandas as pd
from matplotlib.figure import Figure

from experiments.common import OPTIMAL, Run, excess
from experiments.drawing import curves, level
from fbjax.plots.style import panels


def make(run: Run) -> tuple[Figure, pd.DataFrame]:
    cases = [
        ("dim", "a. T = 3, λ = 10", {"dim": [1, 3, 9], "scale": 10}),
        ("scale", "a. T = 3, D = 3", {"dim": 3, "scale": [1, 10, 20, 30]}),
        ("stages", "b. λ = 10, D = 1", {"stages": [2, 3, 4], "scale": 10}),
        ("stages", "b. λ = 10, D = 9", {"dim": 9, "stages": [3, 4, 6], "scale": 10}),
    ]
    figure, axes = panels(4, 2)
    numbers = []
    for ax, (x, title, grid) in zip(axes, cases, strict=True):
        results = run.study("lipschitz_bound", method=OPTIMAL, covariance="full", **grid)
        data = excess(results, "lipschitz_bound", "method", "stagewise").eval("gain = -excess")
        numbers.append(curves(ax, data, x, "gain", title, ylabel="bound (7): stagewise − method"))
        level(ax, 0, "")
    return figure, pd.concat(numbers)
