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
    measures = [
        (spread, "signed", "a. range of estimates", "largest − smallest error in value"),
        (data, "absolute", "b. residual value", "|tree's value − closed form|"),
        (data, "order_error", "c. residual in solutions", "|error in today's order|"),
        (data, "regret", "d. out of sample", "regret"),
    ]
    numbers = [
        curves(ax, table, "branching", column, title, ylabel=label)
        for ax, (table, column, title, label) in zip(axes, measures, strict=True)
    ]
    for ax in axes:
        ax.set_yscale("log")
    kept = literal.groupby("method")[["absolute", "regret"]].mean().reset_index(names="series")
    return figure, pd.concat([*numbers, kept.assign(panel="literal storage loss, b = 5")])
