"""The process of the stages after each row of a series, from the rows so far alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from fbjax.basics.arguments import check_kind
from fbjax.basics.types import Floats
from fbjax.forecasting.forecaster import Forecaster, process_of
from fbjax.forecasting.seasons import calendar_of
from fbjax.forecasting.source import names_in
from fbjax.processes.base import Process
from fbjax.reading.series import Series
from fbjax.reading.times.timeline import Timeline

_GROWTH = 1.05  # of the rows, after which the models are chosen and fitted again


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
        calendar = calendar_of(timeline, series.dates, len(series.values), stages)
        self._settings = (names_in(series), calendar, stages, season, model)
        self._values, self._fitted_rows = series.values, 0
        self.warnings: dict[int, str] = {}

    def __call__(self, row: int) -> Process:
        past = self._values[: row + 1]
        if len(past) > _GROWTH * self._fitted_rows or self._forecaster.is_outgrown_by(past):
            self._forecaster: Forecaster = Forecaster(past, *self._settings)
            self._fitted_rows = len(past)
        outlook = self._forecaster.outlook(past)
        if self._forecaster.doubts:
            self.warnings[row] = self._forecaster.doubts[-1]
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
        process = function(pd.DataFrame(past, dates, names_in(series)))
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
