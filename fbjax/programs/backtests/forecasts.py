"""What a backtest plans on at each row: the forecast from the rows so far, and its nodes."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from fbjax.basics.arguments import check_kind
from fbjax.basics.types import Floats
from fbjax.forecasting.forecaster import Forecaster, process_of
from fbjax.forecasting.seasons import Calendar, calendar_of
from fbjax.forecasting.source import names_or_defaults
from fbjax.linear.extensive import TreeNodes, nodes_of
from fbjax.processes.base import Process, dynamics_of
from fbjax.processes.paths import Paths
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.simulation import simulated_paths
from fbjax.quantizers.method import Task
from fbjax.quantizers.methods import Matched
from fbjax.reading.series import Series
from fbjax.reading.times.timeline import HOUR, Timeline
from fbjax.trees.nodes import node_stages
from fbjax.trees.topology import Topology

_GROWTH = 1.05  # of the rows, after which the models are chosen and fitted again
_LEAST_PATHS, _PATHS_A_SCENARIO = 4096, 64


def skipped_by_the_clocks(series: Series, timeline: Timeline | None) -> np.ndarray:
    """Mark the empty rows of the hour that the clocks skip in spring."""
    if timeline is None or series.dates is None:
        return np.zeros(len(series.values), bool)
    earlier, later = (timeline.clock_shifts(series.dates + k * HOUR) for k in (-3, 3))
    return np.isnan(series.values).all(1) & (later > earlier)


class OwnForecasts:
    """The forecasts of `fb.forecast`. `warnings` holds each row where it would warn, and why."""

    def __init__(
        self,
        series: Series,
        timeline: Timeline | None,
        stages: int,
        season: int | str | None,
        model: str,
    ) -> None:
        self._calendar = calendar_of(timeline, series.dates, len(series.values), stages)
        self._skipped = np.flatnonzero(skipped_by_the_clocks(series, timeline))
        self._series, self._settings = series, (stages, season, model)
        self._fitted_rows, self._skips_ahead = 0, 0
        self.warnings: dict[int, str] = {}

    def __call__(self, row: int) -> Process:
        past, ahead = self._series.values[: row + 1], self._skipped[self._skipped > row]
        outdated = len(past) > _GROWTH * self._fitted_rows or len(ahead) != self._skips_ahead
        if outdated or self._forecaster.is_outgrown_by(past):
            # Past rows lie on the clock's grid, but no stage may fall on a skipped hour.
            cycles, *times = self._calendar
            kept = (None if x is None else np.delete(np.asarray(x), ahead) for x in times)
            calendar = Calendar._make([cycles, *kept])
            names = names_or_defaults(self._series)
            self._forecaster: Forecaster = Forecaster(past, names, calendar, *self._settings)
            self._fitted_rows, self._skips_ahead = len(past), len(ahead)
        outlook = self._forecaster.predict(past)
        if self._forecaster.warnings:
            self.warnings[row] = self._forecaster.warnings[-1]
        # One kind of process, whatever the models, compiles once.
        return process_of(outlook, always_a_copula=True)


def users_forecast(
    function: Callable[[Any], Process], source: Any, series: Series, stages: int, row: int
) -> Process:
    """Call the user's function with the rows so far: a frame, or an array if the source is one."""
    past: Floats = series.values[: row + 1].copy()
    if series.variable_names is None:
        process = function(past.reshape(-1, *np.shape(source)[1:]))
    else:
        dates = None if series.dates is None else series.dates[: row + 1].copy(deep=True)
        process = function(pd.DataFrame(past, dates, names_or_defaults(series)))
    check_kind("The result of `model`", process, Process, "a process, such as fb.Gaussian")
    if process.stages < stages or process.dim != past.shape[1]:
        raise ValueError(
            f"`model` must return a process of {stages} stages, one for each factor of the "
            f"branching, and {past.shape[1]} variables; not {process.stages} and {process.dim}."
        )
    ours, theirs = series.variable_names or [], list(process.variable_names or [])
    if ours != theirs and sorted(ours) == sorted(theirs):
        raise ValueError(f"`model` must keep the variables' order {ours}, but returned {theirs}.")
    return process


def paths_of(process: Process, branching: Sequence[int], key: Array) -> Floats:
    """Quasi-random paths. All steps have the same noise, so plans differ only by the forecast."""
    count = max(_LEAST_PATHS, 2 ** int(_PATHS_A_SCENARIO * np.prod(branching) - 1).bit_length())
    paths = np.asarray(simulated_paths(dynamics_of(process), seeds.seed_of(key), count)[1], float)
    if not np.isfinite(paths).all():
        raise ValueError("The forecast gives NaN or infinite values. Check its process.")
    return paths[:, : len(branching)]


def tree_nodes(today: Floats, paths: Floats, branching: Sequence[int], key: Array) -> TreeNodes:
    """A `matched` tree as far as it branches. From there on each scenario is the mean of its paths.

    Lone children that were drawn would reveal their future.
    """
    head = 1 + max((t for t, factor in enumerate(branching) if factor > 1), default=0)
    first = paths[:, :head]
    centre, deviation = first.mean((0, 1)), first.std(0).mean(0)
    unit = np.where(deviation > 1e-9 * abs(centre), deviation, np.inf)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # a small tree misses much
        task = Task(Topology(branching[:head]), key, 2)
        tree, leaves = Matched()._from_paths(Paths((first - centre) / unit), task)
    parent, prob, value = (np.asarray(x) for x in tree.to_nodes())
    stage = node_stages(tree.topology)
    value = centre + value * np.where(np.isinf(unit), 0, unit)
    value[1:] = value[1:].clip(first.min(0)[stage[1:] - 1], first.max(0)[stage[1:] - 1])
    value[0] = today

    means = np.array([paths[rows, head:].mean(0) for rows in leaves]).swapaxes(0, 1)
    later = np.arange(len(means) * len(leaves))
    return nodes_of(
        np.append(parent, len(parent) - len(leaves) + later),
        np.append(stage, head + 1 + later // len(leaves)),
        np.append(prob, np.ones(len(later))),
        np.vstack([value, means.reshape(-1, len(today))]),
    )
