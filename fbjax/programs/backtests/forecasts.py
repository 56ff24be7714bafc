"""The process of the stages after each row of a series, from the rows so far alone."""

from collections.abc import Callable
from typing import Any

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
    """Those of `fb.forecast`. `doubts` holds each row at which it would warn, and why."""

    def __init__(
        self,
        series: Series,
        timeline: Timeline | None,
        stages: int,
        season: int | str | None,
        model: str,
    ) -> None:
        calendar = calendar_of(timeline, series.dates, len(series.values), stages)
        self._values, self._settings = (
            series.values,
            (names_in(series), calendar, stages, season, model),
        )
        self._fitted_rows = 0
        self.doubts: dict[int, str] = {}

    def __call__(self, row: int) -> Process:
        past = self._values[: row + 1]
        if len(past) > _GROWTH * self._fitted_rows or self._forecaster.is_outgrown_by(past):
            self._forecaster: Forecaster = Forecaster(past, *self._settings)
            self._fitted_rows = len(past)
        outlook = self._forecaster.outlook(past)
        if self._forecaster.doubts:
            self.doubts[row] = self._forecaster.doubts[-1]
        # One kind of process, whatever the models, compiles once.
        return process_of(outlook, always_a_copula=True)


class UsersForecasts:
    """The user's function gets the rows as a frame, or as an array if the series was one."""

    def __init__(
        self,
        series: Series,
        shape: tuple[int, ...] | None,
        stages: int,
        function: Callable[[Any], Process],
    ) -> None:
        self._series, self._shape, self._stages, self._function = series, shape, stages, function
        self.doubts: dict[int, str] = {}

    def __call__(self, row: int) -> Process:
        series = self._series
        past: Floats = series.values[: row + 1].copy()
        if self._shape is None:
            dates = None if series.dates is None else series.dates[: row + 1].copy(deep=True)
            process = self._function(pd.DataFrame(past, dates, names_in(series)))
        else:
            process = self._function(past.reshape(-1, *self._shape[1:]))
        check_kind("The result of `model`", process, Process, "a process, such as fb.Gaussian")
        if process.stages < self._stages or process.dim != past.shape[1]:
            raise ValueError(
                f"`model` must return a process of {self._stages} stages, one for each factor of "
                f"the branching, and {past.shape[1]} variables; not {process.stages} "
                f"and {process.dim}."
            )
        ours, theirs = series.variable_names or [], list(process.variable_names or [])
        if ours != theirs and sorted(ours) == sorted(theirs):
            raise ValueError(
                f"`model` must keep the variables' order {ours}, but returned {theirs}."
            )
        return process
