"""Tables of a forecast's quantiles: a row a stage, and columns such as P10, P50 and P90."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from fbjax.basics.types import Floats
from fbjax.reading.options import Layout
from fbjax.reading.quantile_titles import QuantileColumns, quantile_columns
from fbjax.reading.shapes.stacks import split_stacked, stacked_names, stacking_advice
from fbjax.reading.tables.table import Table
from fbjax.reading.times.dates import usual_step
from fbjax.reading.times.stamps import read_stamps
from fbjax.reading.times.timeline import stamp_names
from fbjax.reading.titles import DATES, STAGES, some

_LEADS = ("horizon", "lead", "lead time", "h", "step", "ds")
_WITH_OFFSET = r"\d{4}-.*:\d\d.*[+-]\d\d:?\d\d"
_ITEMS = ("unique id", "item id", "item", "series", "series id", "id", "target name")


class Quantiles(NamedTuple):
    levels: Floats  # (K,), increasing
    values: Floats  # (T, K)
    stage_names: list[str] | None


def read_quantiles(
    table: Table, layout: Layout, interval: float | None = None
) -> dict[str, Quantiles]:
    """Read each variable's quantiles. `interval` is the share between columns lower and upper."""
    if table.named("unique id"):  # Nixtla's further columns are other models, not variables
        wanted = [x for x in layout.columns or [] if table.named(str(x))]
        models = quantile_columns(table, Layout(columns=wanted or None))
        if len(models) > 1 and not wanted and (layout.by or not layout.columns):
            own = next(iter(models.values()))
            picked = sorted(own.by_level.values()) if own.point is None else [own.point]
            raise ValueError(
                f"{table.name} seems to hold the forecasts of several models: {some(models)}. Pick "
                f"one, as with --columns {','.join(map(table.title, picked))}."
            )
    if layout.by is not None:
        groups, layout = split_stacked(table, layout)
        parts = [read_quantiles(rows, layout, interval) for rows in groups.values()]
        names = stacked_names(groups, [list(part) for part in parts])
        return dict(zip(names, (own for part in parts for own in part.values()), strict=True))
    if not table.header:
        raise ValueError(
            f"{table.name} has no header, so its quantiles have no levels. Add one. To skip rows "
            "below a header, give their lines, as in --skip 2-28."
        )
    if not (variables := quantile_columns(table, layout)):
        raise ValueError(
            f"{table.name} has no quantiles below and above the median. Title their columns like "
            f"P10 and P90, 0.1 and 0.9, or lo-80 and hi-80. It has: {some(table.header)}."
        )
    order, stage_names = _stages(table, layout)
    found = {}
    for name, titled in variables.items():
        columns = _by_level(table, titled, interval)
        levels = sorted(columns)
        values = table.numbers([columns[level] for level in levels])
        if (gaps := np.isnan(values).any(1)).any():
            raise table.row_error(gaps, "a quantile is missing")
        if (np.diff(values) <= 0).all() and (np.diff(values) < 0).any():
            levels, values = [1 - level for level in reversed(levels)], values[:, ::-1]
            table.notes.append(
                f"The quantiles of {table.name} fall as their levels rise, so the levels were read "
                "as chances of being exceeded."
            )
        found[name] = Quantiles(np.array(levels), values[order], stage_names)
    return found


def _by_level(table: Table, columns: QuantileColumns, interval: float | None) -> dict[float, int]:
    found = dict(columns.by_level)
    if columns.ends:
        if interval is None:
            raise ValueError(
                f"{table.name} does not say how much lies between "
                f"{' and '.join(map(table.title, columns.ends))}. Pass --interval, such as 80 for "
                "Prophet's default."
            )
        found = dict(zip((0.5 - interval / 2, 0.5 + interval / 2), columns.ends, strict=True))
    if columns.point is not None and 0.5 not in found:
        found[0.5] = columns.point
        table.notes.append(f"The point forecast {table.title(columns.point)} serves as the median.")
    return found


def _stages(table: Table, layout: Layout) -> tuple[np.ndarray, list[str] | None]:
    """The rows' order in time, and their names. They come from the column that differs most."""
    unnamed: tuple[np.ndarray, list[str]] = np.arange(len(table.cells)), []
    order, names = max(_orders(table, layout), key=lambda own: len(set(own[1])), default=unnamed)
    named = table.named(*_ITEMS)
    items = [table.text(i) for i in named if 1 < table.text(i).nunique() < len(table.cells)]
    if len(set(names)) == len(names) and not items:
        return order, names or None
    times = pd.Series(names or items[0].groupby(items[0]).cumcount().tolist())
    times = times.iloc[order.argsort()].set_axis(table.cells.index)
    others = (i for i in range(table.width) if i not in named)
    values = [i for i in others if not (table.holds_text(i) or table.holds_dates(i, compact=False))]
    if advice := stacking_advice(table, times, values):
        advice += " To keep only one, name it with --columns too."
    advice = advice or "Keep one forecast, or name the column of its items with --by."
    raise ValueError(f"{table.name} lists a stage twice, or several items. {advice}")


def _orders(table: Table, layout: Layout) -> Iterator[tuple[np.ndarray, list[str]]]:
    """The rows' order and names by each column that may tell the stages apart."""
    with contextlib.suppress(ValueError):  # the column may count hours instead
        if stamps := read_stamps(table, layout):
            first, *others = stamps.columns
            yield _by_time(stamps.dates)
            for i in others:
                if table.holds_dates(i, compact=False):
                    yield _by_time(table.dates(table.text(i)))
            if table.matches(first, _WITH_OFFSET):  # which tells apart the hour that clocks repeat
                utc = pd.to_datetime(table.text(first).array, format="ISO8601", utc=True)
                if (stamps.dates != table.dates(table.text(first))).any():
                    utc -= usual_step(utc)  # from ends to starts, as for local times
                yield _by_time(utc, " UTC")
    for i in table.named(*_LEADS, *STAGES, *DATES):
        leads = pd.to_numeric(table.text(i), errors="coerce").to_numpy(float)
        counts = i in table.named(*_LEADS) and np.isfinite(leads).all()
        order = leads.argsort(kind="stable") if counts else np.arange(len(leads))
        yield order, table.text(i).iloc[order].tolist()


def _by_time(times: pd.DatetimeIndex, zone: str = "") -> tuple[np.ndarray, list[str]]:
    names = stamp_names(times.sort_values(), usual_step(times))
    return times.argsort(), [name + zone for name in names]
