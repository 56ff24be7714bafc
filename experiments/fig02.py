"""Figure 2: random generation and optimal quantization.

The paper's process, with b = 5. Line width shows probability.
"""

import pandas as pd
from matplotlib.figure import Figure

import fbjax as fb
from experiments.common import FIGURE_2, WITH_RANDOM, Run
from fbjax.plots.style import METHOD_COLOURS, panels
from fbjax.plots.tree import draw_tree


def make(run: Run) -> tuple[Figure, pd.DataFrame]:
    process = fb.Gaussian(*FIGURE_2)
    figure, axes = panels(4, 2)
    tables = []
    for ax, method in zip(axes, WITH_RANDOM, strict=True):
        tree = fb.quantize(process, [run.pick(5, 2)] * 3, method)
        distance = float(fb.nested_distance(process, tree))
        ax.sharey(axes[0])
        draw_tree(ax, tree, colour=METHOD_COLOURS[method])
        ax.set(title=f"{method}: nested distance {distance:.3f} (exact)", ylabel="value")
        tables.append(fb.node_table(tree).assign(method=method, nested_distance=distance))
    return figure, pd.concat(tables)
