"""Drawing what a tree keeps of its source."""

import itertools
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from fbjax.distances.risk import TAIL, Measures
from fbjax.plots.style import COLOURS, INK, add_legend, label_stages, literal, panels


def plot_fidelity(kept: Measures, stages: list[str], variables: list[str]) -> Figure:
    mean_error = kept.mean_error / np.where(kept.deviation > 0, kept.deviation, np.inf)
    # Each measure, its ideal, and the least range around that which its panel shows.
    measures = [
        ("Error in the mean, in deviations", mean_error, 0, 0.1),
        ("Variance kept", kept.variance_kept, 1, 0.1),
        ("Probability of the lowest 5%", kept.lower_tail, TAIL, TAIL),
        ("Largest error in a correlation between stages", kept.stage_correlation_error, 0, 0.1),
        ("The same between variables", kept.variable_correlation_error, 0, 0.1),
        ("Probability of the highest 5%", kept.upper_tail, TAIL, TAIL),
    ]
    figure, axes = panels(len(measures), 3, (4.6, 3.3))
    count, marker = len(stages), "o" if len(stages) <= 30 else ""
    total_at = count + max(1.5, count / 8)
    for ax, (title, values, ideal, least) in zip(axes, measures, strict=True):
        ax.axhline(ideal, color=INK, lw=0.8, ls="--", label="the source")
        for line, name, colour in zip(values.T, variables, itertools.cycle(COLOURS)):
            style: Any = {"marker": marker, "ms": 3, "c": colour}
            ax.plot(range(1, count + 1), line[:-1], label=literal(name), **style)
            if values is not kept.stage_correlation_error:
                ax.plot(total_at, line[-1], "D", c=colour, ms=5)
        low, high = ax.get_ylim()
        ax.set(title=title, ylim=(min(low, ideal - least), max(high, ideal + least)))
        label_stages(ax, count, stages, {total_at: "total"})
        if ideal:
            ax.yaxis.set_major_formatter(PercentFormatter(1))
    add_legend(figure)
    return figure
