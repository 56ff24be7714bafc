"""Drawing observed paths, alone or as the background of a tree or a lattice."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import StrMethodFormatter

from fbjax.plots.style import BLUE, GREY, label_stages, literal, panels
from fbjax.processes.paths import Paths

_MOST_PATHS = 300


def over_paths(
    dim: int,
    names: Sequence[str] | None,
    observed: np.ndarray | None,
    draw: Callable[[Axes, int], None],
    legend: list[Line2D],
    title: str,
) -> Figure:
    """A panel a variable, in which `draw` adds to the paths."""
    figure, axes = panels(dim, 2 if dim < 7 else 3, (6.4, 3.9) if dim > 1 else (8.5, 5))
    if observed is not None:
        drawn = observed[:: -(-len(observed) // _MOST_PATHS)]
        time = np.arange(observed.shape[1]) + 1
        count = f"{len(drawn):,}" + (f" of {len(observed):,}" if len(drawn) < len(observed) else "")
        legend = [*legend, Line2D([], [], color=GREY, lw=0.8, label=f"{count} observed paths")]
        for ax, lines in zip(axes, drawn.T, strict=True):
            marker = "_" * (len(time) == 1)
            ax.plot(time, lines, color=GREY, lw=0.5, alpha=0.45, zorder=1, marker=marker)
    for variable, ax in enumerate(axes):
        draw(ax, variable)
        unnamed = "value" if dim == 1 else f"variable {variable + 1}"
        ax.set_ylabel(literal(names[variable]) if names else unnamed)
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    figure.suptitle(title)
    figure.legend(handles=legend, loc="outside lower center", ncols=len(legend), frameon=False)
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
