"""Drawing observed paths: alone, behind a tree or a lattice, or with those that stand for them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from fbjax.plots.style import (
    BLUE,
    GREY,
    INK,
    VERMILION,
    WITH_COMMAS,
    add_legend,
    label_stages,
    literal,
    panels,
)
from fbjax.processes.paths import Paths

MOST_PATHS = 300
_MOST_VARIABLES = 8


def draw_paths(axes: Sequence[Axes], paths: np.ndarray, alpha: float) -> int:
    """Draw paths (n, T, D) in grey, a variable on each of the axes. Return how many are drawn."""
    drawn, time = paths[:: -(-len(paths) // MOST_PATHS)], np.arange(paths.shape[1]) + 1
    style: Any = {"color": GREY, "linewidth": 0.5, "alpha": alpha, "zorder": 1}
    for ax, values in zip(axes, np.moveaxis(drawn, 2, 0), strict=False):
        if len(time) == 1:
            ax.plot(np.ones(len(values)), values, "_", **style)
        else:  # one collection draws far quicker than a line for each path
            ax.add_collection(LineCollection([np.c_[time, path] for path in values], **style))
            ax.autoscale_view()
    return len(drawn)


def over_paths(
    dim: int,
    names: Sequence[str] | None,
    observed: np.ndarray | None,
    draw: Callable[[Axes, int], None],
    legend: list[Line2D],
    title: str,
) -> Figure:
    """Make a panel for each variable, in which `draw(ax, variable)` adds to the observed paths."""
    figure, axes = panels(dim, 2 if dim < 7 else 3, (6.4, 3.9) if dim > 1 else (8.5, 5))
    if observed is not None:
        drawn = draw_paths(axes, observed, alpha=0.45)
        count = f"{drawn:,}" + (f" of {len(observed):,}" if drawn < len(observed) else "")
        legend = [*legend, Line2D([], [], color=GREY, lw=0.8, label=f"{count} observed paths")]
    for variable, ax in enumerate(axes):
        draw(ax, variable)
        unnamed = "value" if dim == 1 else f"variable {variable + 1}"
        ax.set_ylabel(literal(names[variable]) if names else unnamed)
        ax.yaxis.set_major_formatter(WITH_COMMAS)
    figure.suptitle(title)
    add_legend(figure, legend)
    return figure


def plot_paths(paths: Paths) -> Figure:
    count, stages, dim = paths.values.shape
    mean = np.average(paths.values, 0, paths.weights)

    def draw(ax: Axes, variable: int) -> None:
        ax.plot(np.arange(stages) + 1, mean[:, variable], color=BLUE, lw=2)
        label_stages(ax, stages, paths.stage_names)

    legend = [Line2D([], [], color=BLUE, lw=2, label="mean")]
    title = f"{count:,} paths of {stages} stages"
    return over_paths(dim, paths.variable_names, paths.values, draw, legend, title)


def plot_reduction(paths: Paths, few: Paths, errors: Mapping[int, float], quantity: str) -> Figure:
    """Draw a panel for each variable, and one with the `errors` by number of scenarios."""
    stages, dim = paths.values.shape[1], min(paths.values.shape[2], _MOST_VARIABLES)
    figure, (*axes, curve) = panels(dim + 1, 2 if dim < 4 else 3, (6.2, 4))
    drawn, time = draw_paths(axes, paths.values, alpha=0.35), np.arange(1, stages + 1)
    marker = "_" if stages == 1 else ""
    for d, ax in enumerate(axes):
        for path, weight in zip(few.values[:MOST_PATHS, :, d], few.weights, strict=False):
            width = 0.5 + 2.5 * weight / few.weights.max()
            ax.plot(time, path, color=BLUE, lw=width, alpha=0.85, marker=marker)
        label_stages(ax, stages, paths.stage_names)
        names = paths.variable_names
        ax.set_ylabel(literal(names[d]) if names else f"variable {d + 1}")
    sizes = sorted(errors)
    curve.plot(sizes, [errors[size] for size in sizes], "o-", color=INK, ms=4)
    curve.plot(len(few), errors[len(few)], "o", color=VERMILION, ms=9)
    curve.set(xscale="log", xlabel="scenarios", ylabel=quantity, ylim=(0, None))
    curve.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    curve.xaxis.set_major_formatter(WITH_COMMAS)
    curve.xaxis.set_minor_formatter(NullFormatter())
    legend = [
        Line2D([], [], color=GREY, lw=0.8, label=f"{drawn:,} of the input's paths"),
        Line2D([], [], color=BLUE, lw=2, label="kept; width shows probability"),
        Line2D([], [], color=VERMILION, marker="o", ls="", label="this reduction"),
    ]
    figure.suptitle(f"{len(paths):,} scenarios reduced to {len(few):,}")
    add_legend(figure, legend)
    return figure
