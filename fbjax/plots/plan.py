"""Drawing an inventory plan."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fbjax.inventory import Plan
from fbjax.kernels import to_host
from fbjax.plots.style import BLUE, GREEN, INK, add_legend, label_stages, literal, panels
from fbjax.trees.nodes import first_nodes
from fbjax.trees.tree import Tree, absolute_probs

_STYLES = {"demand": (INK, "o"), "order": (BLUE, "s"), "stock": (GREEN, "^")}


def plan_by_stage(tree: Tree, plan: Plan) -> dict[str, Any]:
    """The mean and the 10% and 90% quantiles of each quantity, (3, T, D).

    An order stands at the stage whose demand it serves.
    """
    tree = to_host(tree)
    reach: list[Any] = [np.ones(1), *absolute_probs(tree)]
    cuts = first_nodes(tree.topology)

    def summary(nodes: Any, stages: slice) -> Any:
        rows, by_stage = [], np.split(np.asarray(nodes), cuts)
        for values, weights in zip(by_stage[stages], reach[stages], strict=True):
            band = np.quantile(values, [0.1, 0.9], axis=0, weights=weights, method="inverted_cdf")
            rows.append([weights @ values, *band])
        return np.swapaxes(rows, 0, 1)

    return {
        "demand": summary(tree.to_nodes()[2], slice(1, None)),
        "order": summary(plan.orders, slice(-1)),
        "stock": summary(plan.stock, slice(1, None)),
        "shortage": summary(plan.shortage, slice(1, None)),
    }


def plot_plan(tree: Tree, plan: Plan) -> Figure:
    figure, axes = panels(tree.dim, 2, (6.8, 4.2))
    summary, stages = plan_by_stage(tree, plan), np.arange(1, tree.stages + 1)
    for product, ax in enumerate(axes):
        for name, (colour, marker) in _STYLES.items():
            mean, low, high = summary[name][..., product]
            ax.plot(stages, mean, color=colour, marker=marker, markersize=4, label=name)
            ax.fill_between(stages, low, high, color=colour, alpha=0.13, linewidth=0)
        label_stages(ax, tree.stages, tree.stage_names)
        names = tree.variable_names
        ax.set_ylabel(f"units of {literal(names[product])}" if names else "units")
    figure.suptitle("Inventory plan: means, with bands from 10% to 90%")
    add_legend(figure)
    return figure
