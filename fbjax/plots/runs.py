"""Drawing what a policy did on many paths."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from fbjax.basics.arguments import check_choice, check_kind
from fbjax.plots.backtest import plot_backtest
from fbjax.plots.style import BLUE, literal, panels
from fbjax.programs.results import Realised

_BANDS = {"90% of the paths": (0.05, 0.95, 0.18), "50%": (0.25, 0.75, 0.35)}  # levels, and a shade
_MOST_PANELS, _MOST_SERIES = 16, 6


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
    for run in named.values():
        check_kind(
            "The first argument", run, Realised, "the result of `Program.evaluate` or `backtest`"
        )
    if run._of_steps:
        titles = list(run.table.columns[1:])
        usual = titles[: titles.index("cost")][:_MOST_SERIES]
        return plot_backtest(named, usual if columns is None else _chosen(columns, titles))
    if len(named) > 1:
        raise ValueError(
            "Several runs can be drawn only if they are a backtest's. Pass one of them."
        )
    table, titles = run.table, list(run.table.columns[3:])
    stages, weights = table.iloc[:, 1].unique(), table.iloc[:, 2].to_numpy()
    shown = titles[:_MOST_PANELS] if columns is None else _chosen(columns, titles)
    figure, axes = panels(
        len(shown), 2 if len(shown) < 5 else 3 if len(shown) in (5, 6, 9) else 4, (4.4, 3)
    )
    for ax, title in zip(axes, shown, strict=True):
        runs = table[title].to_numpy(float).reshape(-1, len(stages))
        known = ~np.isnan(runs).any(0)

        def level(share: float, runs: np.ndarray = runs, known: np.ndarray = known) -> np.ndarray:
            own = weights[:: len(stages)]
            found = np.quantile(
                np.nan_to_num(runs), share, axis=0, weights=own, method="inverted_cdf"
            )
            return np.where(known, found, np.nan)

        for low, high, shade in _BANDS.values():
            if known.sum() == 1:
                ax.vlines(stages, level(low), level(high), BLUE, alpha=shade, lw=10)
            ax.fill_between(stages, level(low), level(high), color=BLUE, alpha=shade, lw=0)
        ax.plot(stages, level(0.5), color=BLUE, marker="." * (len(stages) < 20))
        ax.set(title=literal(title), xlabel="stage")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    legend = [
        Patch(color=BLUE, alpha=shade, lw=0, label=name) for name, (*_, shade) in _BANDS.items()
    ]
    figure.legend(
        handles=[*legend, Line2D([], [], color=BLUE, label="median")],
        loc="outside lower center",
        ncols=3,
        frameon=False,
    )
    left_out = f"; {len(shown)} of {len(titles)} columns" * (
        columns is None and len(titles) > len(shown)
    )
    figure.suptitle(f"The policy on {len(run.costs):,} paths{left_out}")
    return figure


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
