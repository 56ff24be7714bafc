"""Drawing promised and realised costs against the size of a tree or a lattice."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from fbjax.plots.style import BLUE, VERMILION, WITH_COMMAS, literal, panels


def plot_costs(comparison: pd.DataFrame) -> Figure:
    """A matplotlib figure of `Program.compare`'s table, for policies of growing size.

    A size is enough once the realised cost stops falling. Bars span two standard errors each way.
    """
    wanted = {"size", "promised", "realised", "stderr", "above_best", "above_best_stderr"}
    if not wanted <= set(getattr(comparison, "columns", ())):
        raise ValueError("plot_costs takes the table that `Program.compare` returns.")
    table = comparison.sort_values("size", kind="stable")
    by_size = table["size"].is_unique
    places = table["size"] if by_size else range(len(table))
    figure, (left, right) = panels(2, 2)
    style = {"marker": "o", "ls": "-" if by_size else "", "capsize": 3, "color": BLUE}
    left.errorbar(places, table["realised"], 2 * table["stderr"], label="realised", **style)  # type: ignore[arg-type]
    left.plot(places, table["promised"], "s--" if by_size else "s", c=VERMILION, label="promised")
    right.errorbar(places, table["above_best"], 2 * table["above_best_stderr"], **style)  # type: ignore[arg-type]
    left.set_ylabel("expected cost")
    left.legend(frameon=False)
    right.set_ylabel("realised above the best, on the same paths")
    for ax in (left, right):
        if by_size:
            ax.set_xscale("log")
            ax.xaxis.set_minor_locator(NullLocator())
            ax.set_xlabel("scenarios of the tree, or nodes a stage")
        names = table["size"] if by_size else table.index
        ax.set_xticks(places, [literal(str(name)) for name in names])
        ax.yaxis.set_major_formatter(WITH_COMMAS)
    return figure
