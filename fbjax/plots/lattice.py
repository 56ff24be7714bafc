"""Drawing a lattice over observed paths."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fbjax.lattices.cycles import append_next_round
from fbjax.lattices.lattice import Lattice, checked_lattice
from fbjax.plots.paths import over_paths
from fbjax.plots.style import BLUE, ORANGE, label_stages
from fbjax.processes.paths import Paths
from fbjax.trees.observed import Observed, whole_paths_for

_MOST_EDGES = 10_000
_CYCLE_STYLE: dict[str, Any] = {"color": ORANGE, "alpha": 0.12, "lw": 0, "zorder": 0}


def plot_lattice(lattice: Lattice, paths: Observed | None = None) -> Figure:
    """A matplotlib figure with a panel a variable. Area and shade show probability.

    At most 300 of the observed `paths`, and the 10,000 likeliest moves, are drawn.
    """
    lattice = checked_lattice(lattice)
    probs, values = np.asarray(lattice.marginals()), np.asarray(lattice.values)
    joint = probs[:-1, :, None] * np.asarray(lattice.transitions[1:])
    likeliest = np.argsort(-joint, axis=None)[: min(_MOST_EDGES, np.count_nonzero(joint))]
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
