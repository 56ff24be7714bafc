"""The panels that Figures 16, 17 and 21 share."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.common import WITH_RANDOM, Run
from experiments.drawing import curves
from fbjax.plots.style import panels


def value_error(run: Run, ax: Axes, x: str, title: str, **grid: Any) -> pd.DataFrame:
    """Tree values on Table 2's problems, less the closed form, which is the line at 0."""
    data = run.study(
        "inventory", covariance="table2", **{"method": WITH_RANDOM, "seed": list(range(8)), **grid}
    )
    data = data.eval("error = tree_value - closed_form")
    ax.axhline(0, color="black", linestyle=":", linewidth=1)
    numbers = curves(ax, data, x, "error", title, ylabel="tree's value − closed form")
    return numbers.assign(closed_form=numbers["x"].map(data.groupby(x)["closed_form"].mean()))


def both_models(run: Run, x: str, **grid: Any) -> tuple[Figure, pd.DataFrame]:
    """Gaussian and exp(z) trees, and below them the optimal methods alone."""
    figure, axes = panels(4, 2)
    numbers = []
    for column, (model, title) in enumerate(
        [("gaussian", "a. Gaussian"), ("lognormal-exp", "b. lognormal, exp(z)")]
    ):
        numbers.append(value_error(run, axes[column], x, title, model=model, **grid))
        value_error(
            run,
            axes[2 + column],
            x,
            f"{title}: detail",
            model=model,
            method=WITH_RANDOM[1:],
            **grid,
        )
    return figure, pd.concat(numbers)
