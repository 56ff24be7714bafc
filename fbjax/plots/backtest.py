"""Drawing the runs of a backtest."""

from collections.abc import Mapping, Sequence

from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from fbjax.plots.style import BLUE, GREY, INK, VERMILION, literal, panels
from fbjax.programs.results import Realised

_STYLES = {"foresight": (GREY, "-", 2.2), "mean": (VERMILION, "--", 1.2), "tree": (BLUE, "-", 1.2)}


def plot_backtest(runs: Mapping[str, Realised], columns: Sequence[str]) -> Figure:
    """A panel for each column. With several runs, the first has the costs so far."""
    first = next(iter(runs.values())).table
    times, compared = first.iloc[:, 0], "mean" in runs and len(runs) > 1
    figure, axes = panels(compared + len(columns), 1, (9, 1.9))
    for ax, title in zip(axes, [None] * compared + list(columns), strict=True):
        lines = {
            name: (run.costs - runs["mean"].costs).cumsum() if title is None else run.table[title]
            for name, run in reversed(list(runs.items()))
        }
        if title and all(first[title].equals(line) for line in lines.values()):
            ax.plot(times, first[title], color=INK, lw=1)  # such as the series itself
        else:
            for name, line in lines.items():
                colour, dashes, width = _STYLES.get(name, (None, "-", 1.2))
                ax.plot(times, line, color=colour, ls=dashes, lw=width, label=name)
        ax.set_title(literal(title or "cost so far, less that of planning on the mean"), loc="left")
        if times.dtype.kind == "M":
            ax.xaxis.set_major_formatter(
                ConciseDateFormatter(locator := AutoDateLocator(), show_offset=ax is axes[-1])
            )
            ax.xaxis.set_major_locator(locator)
    axes[-1].set_xlabel("" if times.dtype.kind == "M" else "row")
    if compared:
        figure.legend(
            *axes[0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=3,
            frameon=False,
            reverse=True,
        )
    return figure
