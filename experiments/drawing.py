"""Curves with intervals over seeds, in the one style of all figures."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import stats

from experiments.common import excess
from fbjax.plots.style import BLUE, GREEN, GREY, INK, METHOD_COLOURS, ORANGE, PURPLE, VERMILION

LABELS = {
    "dim": "dimension D",
    "stages": "height T",
    "branching": "branching factor b",
    "scale": "multiplier λ",
    "nested_distance": "nested distance",
    "path_distortion": "path distortion",
    "lipschitz_bound": "upper bound (7)",
    "tree_value": "optimal value",
}
# Where methods coincide, their markers still tell them apart.
_MARKS = dict(zip(METHOD_COLOURS, ["v-", "P-", "o-", "s-", "x--", "D-", "^-"], strict=True))
_OTHERS = [
    (INK, "o-"),
    (PURPLE, "s-"),
    (ORANGE, "^-"),
    (BLUE, "v-"),
    (GREEN, "D-"),
    (VERMILION, "P-"),
]


def _intervals(data: pd.DataFrame, x: str, y: str, by: str) -> pd.DataFrame:
    summary = data.groupby([by, x], sort=False)[y].agg(["mean", "sem", "count"]).reset_index()
    half = (stats.t.ppf(0.975, np.maximum(summary["count"] - 1, 1)) * summary["sem"]).fillna(0)
    return summary.assign(low=summary["mean"] - half, high=summary["mean"] + half)


def side_by_side(ax: Axes, data: pd.DataFrame, x: str, y: str) -> None:
    """Draw each method's mean and 95% interval beside the others', for curves that coincide."""
    ticks, methods = (
        np.unique(data[x]),
        _intervals(data, x, y, "method").groupby("method", sort=False),
    )
    for rank, (name, rows) in enumerate(methods):
        places = np.searchsorted(ticks, rows[x]) + 0.2 * (rank - (len(methods) - 1) / 2)
        style = {"fmt": _MARKS[name][0], "color": METHOD_COLOURS[name], "ms": 5, "capsize": 2}
        ax.errorbar(places, rows["mean"], rows["high"] - rows["mean"], label=name, **style)
    ax.set_xticks(range(len(ticks)), ticks)
    ax.set_xlabel(LABELS[x])
    ax.legend(fontsize=8, edgecolor=GREY)


def curves(
    ax: Axes, data: pd.DataFrame, x: str, y: str, title: str, by: str = "method", ylabel: str = ""
) -> pd.DataFrame:
    """A line for each value of `by`: the mean over the other rows, with its 95% interval."""
    summary, others = _intervals(data, x, y, by), iter(_OTHERS)
    for name, line in summary.groupby(by, sort=False):
        colour, mark = (METHOD_COLOURS[name], _MARKS[name]) if name in _MARKS else next(others)
        line = line.sort_values(x)
        label = name if isinstance(name, str) else f"{LABELS.get(by, by)} = {name:g}"
        ax.plot(line[x], line["mean"], mark, color=colour, markersize=5, linewidth=1.3, label=label)
        ax.fill_between(line[x], line["low"], line["high"], color=colour, alpha=0.15, linewidth=0)
    ylabel = ylabel or LABELS.get(y, y)
    ax.set(xlabel=LABELS.get(x, x), ylabel=ylabel)
    ax.set_title(title, fontsize=10)
    if data[x].dtype.kind == "i":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False, fontsize=8)
    named = summary.rename(columns={by: "series", x: "x"}).drop(columns="sem")
    return named.assign(panel=title, x_is=LABELS.get(x, x), quantity=ylabel)


def level(ax: Axes, value: float, label: str, style: str = ":") -> pd.DataFrame:
    ax.axhline(value, color=INK, linestyle=style, linewidth=1, label=label)
    ax.legend(frameon=False, fontsize=8)
    return pd.DataFrame([{"series": label, "mean": value, "panel": ax.get_title()}])


def success_rate(results: pd.DataFrame) -> pd.DataFrame:
    """How often forward-backward has the lower bound (7), with Wilson's 95% interval."""
    paired = excess(results, "lipschitz_bound", "method", "stagewise")
    wins = int((paired["excess"] < 0).sum())
    low, high = stats.binomtest(wins, len(paired)).proportion_ci(method="wilson")
    rate = {"mean": wins / len(paired), "low": low, "high": high, "count": len(paired)}
    return pd.DataFrame([rate | {"median_ratio": paired["ratio"].median()}])


def success_bars(ax: Axes, rates: pd.DataFrame, title: str) -> pd.DataFrame:
    errors: Any = np.abs([rates["mean"] - rates["low"], rates["high"] - rates["mean"]])
    ax.bar(rates["x"], rates["mean"], 0.5, yerr=errors, color=BLUE, label="against stagewise")
    ax.set(ylim=(0, 1.1), ylabel="share won by forward-backward")
    ax.set_title(title, fontsize=10)
    return rates.assign(panel=title, quantity="success rate")
