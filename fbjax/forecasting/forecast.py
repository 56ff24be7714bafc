"""`forecast`, the one call from a series to the process of its next stages."""

from typing import Any

import jax
import numpy as np

from fbjax.basics.arguments import check_count, warn
from fbjax.basics.checks import real_arrays
from fbjax.forecasting.forecaster import MOST_COORDINATES, Forecaster, process_of
from fbjax.forecasting.model import JointModel
from fbjax.forecasting.seasons import calendar_of
from fbjax.forecasting.source import names_or_defaults, read_series
from fbjax.kernels import to_device
from fbjax.processes.base import Process
from fbjax.reading.series import Series
from fbjax.reading.times.timeline import Timeline, stamp_names


def forecast(
    series: Any, stages: int, season: int | str | None = None, model: str = "auto", **options: Any
) -> Process:
    """The process of a series' next stages, given how it ends.

    Its trees and lattices have the last row as their root, and its `notes` say what was fitted.

    Args:
        series: a file, several files, a DataFrame, or numbers shaped (N,) or (N, D). Values and
            whole rows may be missing, but not in the last row.
        stages: how many rows to look ahead.
        season: a number of rows, or "day", "week", "month" or "year"; 1 for none. By default it
            is each cycle of the time stamps that the values follow.
        model: "gaussian", "lognormal", "copula" (any distribution, within the observed range),
            "returns" or "changes" (a random walk), or "level" (a level or trend that moves slowly
            under noise). "auto" gives each variable the one that best forecasts the later part of
            the series, among those that keep its natural bounds.
        options: how to read a file, as in `read_paths`. Here `period="day"` says that each row
            holds one day, with its hours across.

    >>> prices = 100 + np.random.default_rng(0).normal(size=300).cumsum()
    >>> tomorrow = forecast(prices, 5).sample(0, 1000)[:, 0]
    >>> bool(abs(tomorrow.mean() - prices[-1]) < 0.5)
    True
    """
    return forecast_of(*read_series(series, options), stages, season, model)


def forecast_of(
    series: Series, timeline: Timeline | None, stages: int, season: int | str | None, model: str
) -> Process:
    """`forecast`, for a series that has been read."""
    check_count("stages", stages, MOST_COORDINATES)
    values, notes = series.values, list(series.notes)
    if not jax.config.values["jax_enable_x64"] and (abs(np.log10(np.nanstd(values, 0))) > 18).any():
        raise ValueError(
            "The series' variance does not fit into float32. Give it in other units, or set "
            "JAX_ENABLE_X64=1."
        )
    calendar = calendar_of(timeline, series.dates, len(values), stages)
    for name, length in list(calendar.cycles.items())[:1]:
        if season is None and len(values) < 2 * length:
            notes.append(f"The series is shorter than two {name}s, so no season was fitted.")
            warn(f"{notes[-1]} Give more rows, or season=1 if it has none.")
    forecaster = Forecaster(values, names_or_defaults(series), calendar, stages, season, model)
    process = process_of(forecaster.predict(values))
    for message in forecaster.warnings or forecaster.suspected_shifts(values):
        warn(message)
    today = to_device(real_arrays(series=values[-1])[0])
    times = timeline and tuple(stamp_names(timeline.following(stages), timeline.step))
    notes = [*_description(series, timeline, forecaster.fit), *notes, *forecaster.comparison]
    notes += forecaster.warnings
    variables = series.variable_names and tuple(series.variable_names)
    return process._replace(
        _today=today, stage_names=times, variable_names=variables, notes=tuple(notes)
    )


def _description(series: Series, timeline: Timeline | None, fit: JointModel) -> list[str]:
    windows, rows = fit.windows, len(series.values)
    end = f" up to {stamp_names(series.dates[-1:], timeline.step)[0]}" if timeline else ""  # type: ignore[index]
    missing = int(np.isnan(series.values).any(1).sum())
    units = {length: f"a {name}" for name, length in (timeline.cycles if timeline else {}).items()}
    lines = [
        f"Forecast {windows.stages} stages from {rows:,} rows{end}"
        + (f", of which {missing:,} have gaps." if missing else "."),
        f"Fitted to {len(fit.origins(rows)):,} windows, and conditioned on the last "
        f"{windows.known} rows:",
    ]
    for name, own in zip(names_or_defaults(series), fit.variables, strict=True):
        seasons = " within ".join(units.get(x, f"{x:g} rows") for x in own.season.cycles)
        seasons += " in UTC" * own.season.follows_utc
        if own.season.days is not None:
            seasons = f"{seasons}, and of a month" if seasons else "a month"
        season = f"a season of {seasons}" if seasons else "no season"
        lines.append(f"  {name}: the {own.model} model, with {season}.")
    return lines
