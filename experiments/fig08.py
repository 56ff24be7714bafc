"""Figure 8: the full window against the two short ones.

Positive values favour the short window. b = 2, autoregressive with correlation 0.7; D = 1 and
T = 3 where they do not vary.
"""

import pandas as pd
from matplotlib.figure import Figure

from experiments.common import Run, excess
from experiments.drawing import curves, level
from fbjax.plots.style import panels


def make(run: Run) -> tuple[Figure, pd.DataFrame]:
    shared = {"window": ["stage", "pair", "full"], "correlation": 0.7}
    cases = [
        ("scale", "a. T = 10", {"stages": 10, "scale": [1, 10, 30]}),
        ("stages", "b. λ = 10", {"stages": [3, 4, 10], "scale": 10}),
        ("dim", "c. λ = 10, T = 3", {"dim": [1, 3], "scale": 10}),
    ]
    figure, axes = panels(3, 3)
    numbers = []
    for ax, (x, title, grid) in zip(axes, cases, strict=True):
        data = excess(
            run.study("lipschitz_bound", **shared, **grid), "lipschitz_bound", "window", "full"
        )
        data = data.assign(gain=-data["excess"], window="window " + data["window"])
        numbers.append(
            curves(ax, data, x, "gain", title, "window", "bound (7): full window − short")
        )
        level(ax, 0, "")
    return figure, pd.concat(numbers)
