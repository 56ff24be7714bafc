"""Drawing what policies did: their runs on many paths or in a backtest, and their costs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, NullLocator

from fbjax.basics.arguments import check_choice, check_kind
from fbjax.plots.style import BLUE, GREY, INK, VERMILION, WITH_COMMAS, add_legend, literal, panels
from fbjax.programs.results import Realised

_BANDS = {"90% of the paths": (0.05, 0.95, 0.18), "50%": (0.25, 0.75, 0.35)}  # levels, and a shade
_MOST_PANELS, _MOST_SERIES = 16, 6
_STYLES = {"foresight": (GREY, "-", 2.2), "mean": (VERMILION, "--", 1.2), "tree": (BLUE, "-", 1.2)}


def plot_runs(
    realised: Realised | Mapping[str, Realised], columns: str | Sequence[str] | None = None
) -> Figure:
    """A matplotlib figure of `Program.evaluate`'s table, with a fan over the stages in each panel.

    The result of `Program.backtest`, or one run of it, is drawn as lines over time.

    Args:
        columns: those of the table to draw. A name such as "storage" stands for all its entries.
            By default they are the first 16; of a backtest, the values and the state.
    """
    named: Any = realised if isinstance(realised, Mapping) and realised else {"": realised}
    expected = "the result of `Program.evaluate` or `backtest`"
    for run in named.values():
        check_kind("The first argument", run, Realised, expected)
    if run._of_steps:
        titles = list(run.table.columns[1:])
        usual = titles[: titles.index("cost")][:_MOST_SERIES]
        return _plot_backtest(named, usual if columns is None else _chosen(columns, titles))
    if len(named) > 1:
        raise ValueError("Several runs can be drawn only if they are a backtest's. Pass one run.")
    table, titles = run.table, list(run.table.columns[3:])
    stages = table.iloc[:, 1].unique()
    weights = table.iloc[:: len(stages), 2].to_numpy()
    shown = titles[:_MOST_PANELS] if columns is None else _chosen(columns, titles)
    across = 2 if len(shown) < 5 else 3 if len(shown) in (5, 6, 9) else 4
    figure, axes = panels(len(shown), across, (4.4, 3))
    for ax, title in zip(axes, shown, strict=True):
        _draw_fan(ax, stages, table[title].to_numpy(float).reshape(-1, len(stages)), weights)
        ax.set(title=literal(title), xlabel="stage")
    bands = [Patch(color=BLUE, alpha=band[2], lw=0, label=name) for name, band in _BANDS.items()]
    add_legend(figure, [*bands, Line2D([], [], color=BLUE, label="median")])
    cut_short = columns is None and len(titles) > len(shown)
    left_out = f"; {len(shown)} of {len(titles)} columns" if cut_short else ""
    figure.suptitle(f"The policy on {len(run.costs):,} paths{left_out}")
    return figure


def _draw_fan(ax: Axes, stages: np.ndarray, runs: np.ndarray, weights: np.ndarray) -> None:
    known = ~np.isnan(runs).any(0)

    def quantile(level: float) -> np.ndarray:
        found = np.quantile(np.nan_to_num(runs), level, 0, weights=weights, method="inverted_cdf")
        return np.where(known, found, np.nan)

    for low, high, shade in _BANDS.values():
        if known.sum() == 1:
            ax.vlines(stages, quantile(low), quantile(high), BLUE, alpha=shade, lw=10)
        ax.fill_between(stages, quantile(low), quantile(high), color=BLUE, alpha=shade, lw=0)
    ax.plot(stages, quantile(0.5), color=BLUE, marker="." * (len(stages) < 20))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(WITH_COMMAS)


def _chosen(columns: str | Sequence[str], titles: list[str]) -> list[str]:
    shown = []
    for name in [columns] if isinstance(columns, str) else columns:
        found = [title for title in titles if name in (title, title.partition("[")[0])]
        if not found:
            check_choice("column", name, dict.fromkeys(title.partition("[")[0] for title in titles))
        shown += found
    if not shown:
        raise ValueError("columns is empty. Name some of the table's, or leave it out.")
    return shown


def _plot_backtest(runs: Mapping[str, Realised], columns: Sequence[str]) -> Figure:
    """Draw a panel for each column. With several runs, the first panel has the costs so far."""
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
            ax.xaxis.set_major_locator(locator := AutoDateLocator())
            ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=ax is axes[-1]))
    axes[-1].set_xlabel("" if times.dtype.kind == "M" else "row")
    if compared:
        add_legend(figure, axes[0].get_legend_handles_labels()[0][::-1])
    return figure


def plot_costs(comparison: pd.DataFrame) -> Figure:
    """A matplotlib figure of `Program.compare`'s table, for policies of growing size.

    A size is enough once the realised cost stops falling. Bars span two standard errors each way.
    """
    wanted = {"size", "promised", "realised", "stderr", "above_best", "above_best_stderr"}
    if not wanted <= set(getattr(comparison, "columns", ())):
        raise ValueError("plot_costs takes the table that `Program.compare` returns.")
    table = comparison.sort_values("size", kind="stable")
    by_size = table["size"].is_unique
    places = table["size"] if by_size else range(len(table))
    figure, (left, right) = panels(2, 2)
    style = {"marker": "o", "ls": "-" if by_size else "", "capsize": 3, "color": BLUE}
    left.errorbar(places, table["realised"], 2 * table["stderr"], label="realised", **style)  # type: ignore[arg-type]
    left.plot(places, table["promised"], "s--" if by_size else "s", c=VERMILION, label="promised")
    right.errorbar(places, table["above_best"], 2 * table["above_best_stderr"], **style)  # type: ignore[arg-type]
    left.set_ylabel("expected cost")
    left.legend(frameon=False)
    right.set_ylabel("realised above the best, on the same paths")
    for ax in (left, right):
        if by_size:
            ax.set_xscale("log")
            ax.xaxis.set_minor_locator(NullLocator())
            ax.set_xlabel("scenarios of the tree, or nodes a stage")
        names = table["size"] if by_size else table.index
        ax.set_xticks(places, [literal(str(name)) for name in names])
        ax.yaxis.set_major_formatter(WITH_COMMAS)
    return figure
