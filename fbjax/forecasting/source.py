"""The series to forecast, from files, a frame or an array, with a row for every time."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fbjax.reading.codes import warn_of_code
from fbjax.reading.for_forecasts import series_to_forecast
from fbjax.reading.options import Dialect, Layout, read_options
from fbjax.reading.paths import variable_names
from fbjax.reading.series import Series, series_of, side_by_side
from fbjax.reading.tables.advice import with_advice
from fbjax.reading.tables.grids import is_array_file, read_array
from fbjax.reading.tables.table import Source, read_table
from fbjax.reading.times.clocks import odd_days
from fbjax.reading.times.coarsening import coarser_stages
from fbjax.reading.times.timeline import Timeline, stamp_names
from fbjax.reading.titles import some


def read_series(series: Any, options: Mapping[str, Any]) -> tuple[Series, Timeline | None]:
    layout, dialect = read_options(options, Layout, Dialect)
    if layout.window or layout.stage:
        raise ValueError("A forecast takes the whole series. Leave out window and stage.")
    sources = list(series) if isinstance(series, list | tuple) else [series]
    if sources and all(
        isinstance(x, str | os.PathLike | pd.DataFrame | pd.Series) for x in sources
    ):
        parts = [_read(source, layout, dialect) for source in sources]
        names = [
            name for pair in zip(sources, parts, strict=True) for name in variable_names(*pair)
        ]
        if len(set(names)) < len(names):
            names = [f"{name} {i + 1}" for i, name in enumerate(names)]
        whole = dataclasses.replace(side_by_side(parts), variable_names=names)
    else:
        whole = _of_array("The series", series, layout, dialect)
    timeline = (
        None if whole.dates is None else Timeline(whole.name, whole.dates, _zoned_end(sources))
    )
    whole = _with_gaps(whole, timeline) if timeline else whole
    warn_of_code(whole.values)
    return _checked(whole, timeline), timeline


def _zoned_end(sources: list[Any]) -> pd.Timestamp | None:
    """The latest stamp of the first frame that has a time zone."""
    for frame in (pd.DataFrame(x) for x in sources if isinstance(x, pd.DataFrame | pd.Series)):
        for times in (frame.index, *(column for _, column in frame.items())):
            if isinstance(times.dtype, pd.DatetimeTZDtype):
                return times.max()
    return None


def _read(source: Source, layout: Layout, dialect: Dialect) -> Series:
    if is_array_file(source):
        return _of_array(str(source), read_array(source, (1, 2)), layout, dialect)
    return with_advice(
        lambda own: series_of(read_table(source, own), layout, series_to_forecast), source, dialect
    )


def _of_array(name: str, array: Any, layout: Layout, dialect: Dialect) -> Series:
    values = np.asarray(array)
    if values.ndim not in (1, 2) or not values.size or values.dtype.kind not in "fiub":
        raise ValueError(
            "A series is a file, a DataFrame, or numbers shaped (N,) or (N, D), not "
            f"{type(array).__name__} {values.shape}."
        )
    if (
        isinstance(layout.every, str)
        or layout.columns
        or layout.by
        or layout.label
        or layout.period
    ):
        raise ValueError(
            f"{name} holds bare numbers, so options for columns and dates do not apply."
        )
    if np.isinf(values).any():
        row = np.argwhere(np.isinf(values))[0, 0] + 1
        raise ValueError(f"{name} is infinite in row {row}. Write NaN for a missing value.")
    values = np.where(np.isin(values, dialect.numeric_codes), np.nan, values.astype(float))
    notes: list[str] = []
    values = coarser_stages(name, values.reshape(1, len(values), -1), layout, notes)[0]
    return Series(name, values, notes=notes)


def _with_gaps(series: Series, timeline: Timeline) -> Series:
    dates = series.dates
    times, places = timeline.places(dates)
    if (again := pd.Index(places).duplicated() & ~odd_days(dates)).any():
        raise ValueError(
            f"The rows of {series.name} are not evenly spaced: {dates[again][0]} is less than the "  # type: ignore[index]
            f"usual {timeline.step} from another. Join rows with --every, such as --every day."
        )
    # The hour that a change of the clocks repeats counts once.
    values = pd.DataFrame(series.values).groupby(places).mean().reindex(range(len(times)))
    return dataclasses.replace(series, values=values.to_numpy(), dates=times)


def _checked(series: Series, timeline: Timeline | None) -> Series:
    known, names = np.isfinite(series.values), np.array(names_in(series))
    if not known.any(0).all():
        empty = some(names[~known.any(0)])
        raise ValueError(f"{empty} has no values. Pick the other variables with --columns.")
    if not known[-1].all():
        whole = np.flatnonzero(known.all(1))[-1:]
        rows = stamp_names(series.dates[whole], timeline.step) if timeline else whole + 1  # type: ignore[index]
        raise ValueError(
            f"The last row of {some(names[~known[-1]])} is missing, and a forecast starts from it. "
            f"Fill it in, or cut the series after its last whole row ({some(rows) or 'none'}), as "
            "--skip does."
        )
    if (constant := np.nanmin(series.values, 0) == np.nanmax(series.values, 0)).any():
        remedy = "" if constant.all() else " Pick the other variables with --columns."
        raise ValueError(
            f"{some(names[constant])} is constant at {series.values[-1, constant][0]:g}, so it "
            f"needs no forecast: plan with that value.{remedy}"
        )
    return series.rows(np.arange(known.any(1).argmax(), len(known)))


def names_in(series: Series) -> list[str]:
    dim = series.values.shape[1]
    unnamed = ["the series"] if dim == 1 else [f"variable {d + 1}" for d in range(dim)]
    return series.variable_names or unnamed
