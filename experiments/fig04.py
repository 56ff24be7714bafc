"""Figure 4: the exact nested distance as the tree grows.

A scalar autoregressive process with T = 3, unit variance and correlation 0.5.
"""

import pandas as pd
from matplotlib.figure import Figure

from experiments.common import WITH_RANDOM, Run
from experiments.drawing import curves
from fbjax.plots.style import panels


def make(run: Run) -> tuple[Figure, pd.DataFrame]:
    data = run.study(
        "nested_distance", method=WITH_RANDOM, branching=[1, 2, 5, 10, 30], seed=list(range(16))
    )
    figure, (ax,) = panels(1, 1, (6.5, 4.2))
    return figure, curves(ax, data, "branching", "nested_distance", "D = 1, T = 3, order 2")
