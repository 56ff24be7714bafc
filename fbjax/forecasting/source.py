"""The series to forecast, from files, a frame or an array, with a row for every time."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fbjax.reading.for_forecasts import series_to_forecast
from fbjax.reading.options import Dialect, Layout, read_options
from fbjax.reading.paths import array_block, variable_names
from fbjax.reading.series import Series, series_of, side_by_side
from fbjax.reading.tables.advice import with_advice
from fbjax.reading.tables.grids import is_array_file, read_array
from fbjax.reading.tables.numbers import warn_of_missing_code
from fbjax.reading.tables.table import Source, read_table
from fbjax.reading.times.timeline import Timeline, on_clock_change, stamp_names
from fbjax.reading.titles import some


def read_series(series: Any, options: Mapping[str, Any]) -> tuple[Series, Timeline | None]:
    """A series with a row for each time of its timeline, which is None if it has no dates."""
    layout, dialect = read_options(options, Layout, Dialect)
    if layout.window or layout.stage:
        raise ValueError("A forecast takes the whole series. Leave out window and stage.")
    sources = list(series) if isinstance(series, list | tuple) else [series]
    tables = [isinstance(x, str | os.PathLike | pd.DataFrame | pd.Series) for x in sources]
    if tables and all(tables):
        parts = [_read(source, layout, dialect) for source in sources]
        names = variable_names(zip(sources, parts, strict=True))
        whole = dataclasses.replace(side_by_side(parts), variable_names=names)
    else:
        whole = _of_array("The series", series, layout, dialect)
    timeline = None
    if whole.dates is not None:
        timeline = Timeline(whole.name, whole.dates, _zoned_end(sources))
        whole = _on_timeline(whole, whole.dates, timeline)
    warn_of_missing_code(whole.values)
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
    if np.isinf(values).any():
        row = np.argwhere(np.isinf(values))[0, 0] + 1
        raise ValueError(f"{name} is infinite in row {row}. Write NaN for a missing value.")
    block = array_block(name, values.astype(float).reshape(1, len(values), -1), layout, dialect)
    return Series(name, block.values[0], notes=block.notes)


def _on_timeline(series: Series, dates: pd.DatetimeIndex, timeline: Timeline) -> Series:
    times, places = timeline.places(dates)
    if (again := pd.Index(places).duplicated() & ~on_clock_change(dates)).any():
        raise ValueError(
            f"The rows of {series.name} are not evenly spaced: {dates[again][0]} is less than the "
            f"usual {timeline.step} from another. Join rows with --every, such as --every day."
        )
    # The hour that a change of the clocks repeats counts once.
    values = pd.DataFrame(series.values).groupby(places).mean().reindex(range(len(times)))
    return dataclasses.replace(series, values=values.to_numpy(), dates=times)


def _checked(series: Series, timeline: Timeline | None) -> Series:
    """Refuse what cannot be forecast, and drop the empty rows at the start."""
    known, names = np.isfinite(series.values), np.array(names_or_defaults(series))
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


def names_or_defaults(series: Series) -> list[str]:
    """The variables' names, or stand-ins for them, for messages."""
    dim = series.values.shape[1]
    unnamed = ["the series"] if dim == 1 else [f"variable {d + 1}" for d in range(dim)]
    return series.variable_names or unnamed
