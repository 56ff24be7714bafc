"""The process of the stages after each row of a series, from the rows so far alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from fbjax.basics.arguments import check_kind
from fbjax.basics.types import Floats
from fbjax.forecasting.forecaster import Forecaster, process_of
from fbjax.forecasting.seasons import Calendar, calendar_of
from fbjax.forecasting.source import names_or_defaults
from fbjax.processes.base import Process
from fbjax.reading.series import Series
from fbjax.reading.times.timeline import HOUR, Timeline

_GROWTH = 1.05  # of the rows, after which the models are chosen and fitted again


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
