"""Drawing the recent past, and a tree or a lattice that grows from today."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fbjax.lattices.lattice import Lattice
from fbjax.plots.lattice import plot_lattice
from fbjax.plots.style import BLUE, GREY, INK, add_legend, literal
from fbjax.plots.tree import edge_width, plot_tree
from fbjax.trees.tree import Tree


def plot_forecast(model: Tree | Lattice, past: np.ndarray, times: Sequence[str] | None) -> Figure:
    """Draw the model after the `past` (n, D), which ends with the root. `times` names its rows."""
    if isinstance(model, Tree):
        figure, count = plot_tree(model), model.topology.widths[0]
        probs = np.asarray(model.probs)[0, :count]
    else:
        figure, count = plot_lattice(model), model.counts[0]
        probs = np.asarray(model.marginals())[0, :count]
    first, rows = np.asarray(model.values)[0, :count], np.arange(1 - len(past), model.stages + 1)
    names = [*times, *model.stage_names] if times and model.stage_names else list(map(str, rows))
    step = max(1, -(-model.stages // 2))
    ticks = rows[rows % step == 0] if len(rows) <= 8 * step else rows[rows % (2 * step) == 0]
    for d, ax in enumerate(figure.axes):
        ax.plot(rows[: len(past)], past[:, d], color=INK, lw=1.2, marker="o", ms=4, markevery=[-1])
        ax.axvline(0, color=GREY, lw=0.8, ls=":")
        for value, prob in zip(first[:, d], probs, strict=True):
            width = edge_width(prob) if isinstance(model, Tree) else 0.6
            ax.plot([0, 1], [past[-1, d], value], color=BLUE, lw=width, alpha=0.7, zorder=1)
        labels = [literal(names[tick - rows[0]]).replace(" ", "\n") for tick in ticks]
        ax.set_xticks(ticks, labels, fontsize=8, rotation=0, ha="center")
        ax.set_xlabel("" if times else "rows from today")
    observed = Line2D([], [], color=INK, lw=1.2, label="observed")
    add_legend(figure, [observed, *figure.legends.pop().legend_handles])
    return figure
