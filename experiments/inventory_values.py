"""The panels that Figures 16, 17 and 21 share."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.common import OPTIMAL, WITH_RANDOM, Run
from experiments.drawing import curves, side_by_side
from fbjax.plots.style import panels

_ERROR = "tree's value − closed form"
_MODELS = {"gaussian": "a. Gaussian", "lognormal-exp": "b. lognormal, exp(z)"}


def value_errors(run: Run, **grid: Any) -> pd.DataFrame:
    """Compute tree values on Table 2's problems, less the closed form."""
    grid = {"method": WITH_RANDOM, "seed": list(range(8))} | grid
    data = run.study("inventory", covariance="table2", **grid)
    return data.eval("error = tree_value - closed_form")


def error_curves(ax: Axes, data: pd.DataFrame, x: str, title: str) -> pd.DataFrame:
    ax.axhline(0, color="black", linestyle=":", linewidth=1)
    numbers = curves(ax, data, x, "error", title, ylabel=_ERROR)
    return numbers.assign(closed_form=numbers["x"].map(data.groupby(x)["closed_form"].mean()))


def both_models(run: Run, x: str, **grid: Any) -> tuple[Figure, pd.DataFrame]:
    """Draw Gaussian and exp(z) trees, and below them the optimal methods' trees that branch."""
    figure, axes = panels(4, 2)
    numbers = []
    for ax, detail, (model, title) in zip(axes[:2], axes[2:], _MODELS.items(), strict=True):
        data = value_errors(run, model=model, **grid)
        numbers.append(error_curves(ax, data, x, title))
        side_by_side(
            detail, data[data["method"].isin(OPTIMAL) & (data["branching"] > 1)], x, "error"
        )
        detail.axhline(0, color="black", linestyle=":", linewidth=1)
        detail.set_title(f"{title}: the optimal methods, side by side", fontsize=10)
        detail.set_ylabel(_ERROR)
    return figure, pd.concat(numbers)
