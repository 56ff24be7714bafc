"""Figure 12: the first dimension of trees for a 9-dimensional process.

T = 6, λ = 10, b = 2. Line width shows probability.
"""

import pandas as pd
from matplotlib.figure import Figure

import fbjax as fb
from experiments.common import OPTIMAL, Run, full_process
from fbjax.plots.style import METHOD_COLOURS, panels
from fbjax.plots.tree import draw_tree


def make(run: Run) -> tuple[Figure, pd.DataFrame]:
    process = full_process(*run.pick((9, 6), (1, 2)))
    figure, axes = panels(3, 3)
    tables = []
    for ax, method in zip(axes, OPTIMAL, strict=True):
        tree = fb.quantize(process, [2] * process.stages, method)
        ax.sharey(axes[0])
        draw_tree(ax, tree, colour=METHOD_COLOURS[method])
        ax.set(title=method, ylabel="value")
        tables.append(fb.node_table(tree).assign(method=method))
    return figure, pd.concat(tables)
