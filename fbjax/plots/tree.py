"""Drawing a tree or a lattice, over observed paths or after a series' recent past."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fbjax.kernels import to_host
from fbjax.lattices.cycles import append_next_round
from fbjax.lattices.lattice import Lattice, checked_lattice
from fbjax.plots.paths import over_paths
from fbjax.plots.style import BLUE, GREY, INK, ORANGE, add_legend, label_stages, literal
from fbjax.processes.paths import Paths
from fbjax.trees.nodes import node_stages
from fbjax.trees.observed import Observed, whole_paths_for
from fbjax.trees.possible import possible_part
from fbjax.trees.tree import Tree, absolute_probs, checked_tree

_MOST_EDGES = 20_000
_MOST_MOVES = 10_000  # of a lattice
_CYCLE_STYLE: dict[str, Any] = {"color": ORANGE, "alpha": 0.12, "lw": 0, "zorder": 0}


def edge_width(probability: np.ndarray | float) -> np.ndarray | float:
    return 0.2 + 14 * probability


def draw_tree(ax: Axes, tree: Tree, variable: int = 0, colour: str = BLUE) -> None:
    """Draw the edges from stage 1 on. Their width grows with their absolute probability."""
    tree = possible_part(to_host(tree))
    parent, _, value = tree.to_nodes()
    reach = np.concatenate([[1], *absolute_probs(tree)])
    stage = node_stages(tree.topology)
    points = np.column_stack([stage, value[:, variable]])
    shown = np.flatnonzero(parent > 0)
    shown = shown[np.argsort(-reach[shown], kind="stable")[:_MOST_EDGES]]
    edges: Any = np.stack([points[parent[shown]], points[shown]], axis=1)
    widths = edge_width(reach[shown])
    lines = LineCollection(edges, linewidths=widths, colors=colour, alpha=0.7, capstyle="round")
    ax.add_collection(lines)
    first = points[stage == 1]
    sizes = 12 + edge_width(reach[stage == 1]) ** 2
    ax.scatter(first[:, 0], first[:, 1], s=sizes, color=colour, zorder=3)
    ax.autoscale_view()
    label_stages(ax, tree.stages, tree.stage_names)


def plot_tree(tree: Tree, paths: Observed | None = None) -> Figure:
    """A matplotlib figure with a panel a variable. Line width shows probability.

    At most 300 of the observed `paths`, and the tree's 20,000 likeliest edges, are drawn.
    """
    checked_tree(tree)
    line = partial(Line2D, [], [], color=BLUE)
    legend = [line(lw=edge_width(p), label=f"probability {p:.0%}") for p in (0.25, 0.05, 0.01)]
    title = f"Scenario tree: {tree.topology.scenarios:,} scenarios over {tree.stages} stages"
    observed = None if paths is None else np.asarray(whole_paths_for(tree, paths)[0])
    variables = (tree.dim, tree.variable_names)
    return over_paths(*variables, observed, lambda ax, d: draw_tree(ax, tree, d), legend, title)


def plot_lattice(lattice: Lattice, paths: Observed | None = None) -> Figure:
    """A matplotlib figure with a panel a variable. Area and shade show probability.

    At most 300 of the observed `paths`, and the 10,000 likeliest moves, are drawn.
    """
    lattice = checked_lattice(lattice)
    probs, values = np.asarray(lattice.marginals()), np.asarray(lattice.values)
    joint = probs[:-1, :, None] * np.asarray(lattice.transitions[1:])
    likeliest = np.argsort(-joint, axis=None)[: min(_MOST_MOVES, np.count_nonzero(joint))]
    t, start, end = np.unravel_index(likeliest, joint.shape)
    shade = 0.7 * joint[t, start, end] / joint.max((1, 2), initial=0)[t]
    colours: Any = np.column_stack([np.tile(to_rgb(BLUE), (len(t), 1)), shade])
    stage = np.nonzero(lattice.mask)[0] + 1
    area = min(400, 5000 / lattice.stages) * max(1, max(lattice.counts) / 20)

    def draw(ax: Axes, d: int) -> None:
        edges: Any = np.array([[t + 1, values[t, start, d]], [t + 2, values[t + 1, end, d]]])
        ax.add_collection(LineCollection(edges.transpose(2, 0, 1), colors=colours, linewidths=0.9))  # type: ignore[arg-type]
        sizes = 1 + area * probs[lattice.mask]
        ax.scatter(stage, values[lattice.mask][:, d], sizes, BLUE, linewidths=0, zorder=3)
        if lattice.cycle:
            ax.axvspan(lattice.stages - lattice.cycle, lattice.stages, **_CYCLE_STYLE)
        label_stages(ax, lattice.stages, lattice.stage_names)

    dot = partial(Line2D, [], [], c=BLUE, ls="", marker="o", mew=0)
    legend: list[Any] = [
        dot(ms=(1 + area * p) ** 0.5, label=f"node of {p:.0%}") for p in (0.1, 0.01)
    ]
    legend.append(Line2D([], [], color=BLUE, lw=0.9, label="likely moves"))
    size = f"up to {max(lattice.counts):,} nodes at each of {lattice.stages} stages"
    title = f"Markov lattice: {size}"
    if lattice.cycle:
        title += f"; stage {lattice.stages} is stage {lattice.stages - lattice.cycle}"
        legend.append(Patch(label="repeats", **_CYCLE_STYLE))
    if isinstance(paths, Paths) and paths.values.shape[1] == lattice.cycle == lattice.stages - 1:
        paths = append_next_round(paths)
    observed = None if paths is None else np.asarray(whole_paths_for(lattice, paths)[0])
    return over_paths(lattice.dim, lattice.variable_names, observed, draw, legend, title)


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
