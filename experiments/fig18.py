"""Figure 18: each method on Table 2's 50 inventory problems.

Regret is what the closed form's policy earns more than the tree's, on the same fresh paths. The
table also holds the literal reading of the storage loss.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.common import Run
from experiments.drawing import curves
from fbjax.plots.style import panels


def make(run: Run) -> tuple[Figure, pd.DataFrame]:
    def errors(results: pd.DataFrame) -> pd.DataFrame:
        return results.eval("signed = tree_value - closed_form").eval("absolute = abs(signed)")

    data, literal = (
        errors(run.table("table2")),
        errors(run.table("table2", storage="kept", branching=5)),
    )
    spread = data.groupby(["method", "branching"], sort=False)["signed"].agg(np.ptp).reset_index()
    figure, axes = panels(4, 2, (5.6, 4))
    numbers = [
        curves(
            axes[0],
            spread,
            "branching",
            "signed",
            "a. range of estimates",
            ylabel="largest − smallest error in value",
        ),
        curves(
            axes[1],
            data,
            "branching",
            "absolute",
            "b. residual value",
            ylabel="|tree's value − closed form|",
        ),
        curves(
            axes[2],
            data,
            "branching",
            "order_error",
            "c. residual in solutions",
            ylabel="|error in today's order|",
        ),
        curves(axes[3], data, "branching", "regret", "d. out of sample", ylabel="regret"),
    ]
    for ax in axes:
        ax.set_yscale("log")
    kept = literal.groupby("method")[["absolute", "regret"]].mean().reset_index(names="series")
    return figure, pd.concat([*numbers, kept.assign(panel="literal storage loss, b = 5")])
