"""Drawing a tree over observed paths."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fbjax.kernels import to_host
from fbjax.plots.paths import over_paths
from fbjax.plots.style import BLUE, label_stages
from fbjax.trees.nodes import node_stages
from fbjax.trees.observed import Observed, whole_paths_for
from fbjax.trees.possible import possible_part
from fbjax.trees.tree import Tree, absolute_probs, check_tree

_MOST_EDGES = 20_000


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
    check_tree(tree)
    line = partial(Line2D, [], [], color=BLUE)
    legend = [line(lw=edge_width(p), label=f"probability {p:.0%}") for p in (0.25, 0.05, 0.01)]
    title = f"Scenario tree: {tree.topology.scenarios:,} scenarios over {tree.stages} stages"
    observed = None if paths is None else np.asarray(whole_paths_for(tree, paths)[0])
    variables = (tree.dim, tree.variable_names)
    return over_paths(*variables, observed, lambda ax, d: draw_tree(ax, tree, d), legend, title)
