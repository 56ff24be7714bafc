"""Drawing what a reduction kept, and what other sizes would cost."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from fbjax.plots.paths import MOST_PATHS, draw_paths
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

_MOST_VARIABLES = 8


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
