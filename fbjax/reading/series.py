"""A series: a row a time, and a column a variable."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from fbjax.basics.arguments import check_choice
from fbjax.basics.types import Floats
from fbjax.reading import titles
from fbjax.reading.options import Layout
from fbjax.reading.shapes.columns import value_columns
from fbjax.reading.shapes.layouts import wide_or_long
from fbjax.reading.shapes.stacks import split_stacked, stacked_names, stacking_advice
from fbjax.reading.tables.table import Table
from fbjax.reading.times.coarsening import coarser_rows, coarser_stages, without_repeats
from fbjax.reading.times.dates import look_like_dates
from fbjax.reading.times.stamps import read_stamps
from fbjax.reading.times.timeline import on_clock_change


@dataclasses.dataclass
class Series:
    """Rows of values, NaN where missing. Only a change of the clocks repeats a date."""

    name: str
    values: Floats  # (N, D)
    dates: pd.DatetimeIndex | None = None
    variable_names: list[str] | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    date_column: str | None = None

    def rows(self, kept: np.ndarray) -> "Series":
        dates = None if self.dates is None else self.dates[kept]
        return dataclasses.replace(self, values=self.values[kept], dates=dates)


def _as_written(table: Table, layout: Layout) -> Series:
    return (along_rows if runs_along_rows(table, layout) else down_columns)(table, layout)


def series_of(table: Table, layout: Layout, read: Callable[..., Series] = _as_written) -> Series:
    """A table's series, with `by` and `every` applied. `read(table, layout)` reads one of them."""
    if layout.weight is not None:
        raise ValueError("A series has no path weights. Leave out --weight.")
    if layout.by is None:
        return _coarser(read(table, layout), layout)
    groups, layout = split_stacked(table, layout)
    parts = [_coarser(read(rows, layout), layout) for rows in groups.values()]
    names = stacked_names(groups, [part.variable_names or part.values.shape[1] for part in parts])
    return dataclasses.replace(side_by_side(parts), variable_names=names)


def side_by_side(parts: Sequence[Series]) -> Series:
    """Join several series, aligned by their dates or else by position."""
    first, notes = parts[0], list(dict.fromkeys(note for part in parts for note in part.notes))
    if len(parts) == 1:
        return first
    if all(part.dates is not None for part in parts):
        frames = [pd.DataFrame(part.values, part.dates) for part in parts]
        frames = [x.set_index(x.groupby(level=0).cumcount(), append=True) for x in frames]
        joint = pd.concat(frames, axis=1).sort_index()
        values, dates = joint.to_numpy(copy=True), joint.index.get_level_values(0)
    elif any(part.dates is not None or len(part.values) != len(first.values) for part in parts):
        raise ValueError(
            f"{titles.some(part.name for part in parts)} cannot be aligned. Give each series "
            "dates, or none of them dates and all the same length."
        )
    else:
        values, dates = np.hstack([part.values for part in parts]), None
        notes.append("The series have no dates, so their rows were matched by position.")
    return dataclasses.replace(first, values=values, dates=dates, notes=notes)


def _coarser(series: Series, layout: Layout) -> Series:
    if isinstance(layout.every, str):
        if series.dates is None:
            raise ValueError(
                f"{series.name}: --every {layout.every} needs dates. Name their column with "
                "--label, or give --every a number of rows."
            )
        coarse = coarser_rows(series.name, series.values, series.dates, layout, series.notes)
        series.values, series.dates = coarse
    elif layout.every:
        if series.dates is not None:
            series.values, series.dates = without_repeats(series.values, series.dates)
        values = coarser_stages(series.name, series.values[None], layout, series.notes)[0]
        series = series.rows(layout.every * np.arange(len(values)))
        series.values = values
    return series


def down_columns(table: Table, layout: Layout) -> Series:
    """The series of a table with a row a time."""
    stamps, lines = read_stamps(table, layout), table.cells.index
    if stamps:
        _check_dates(table, stamps.dates, stamps.columns)
    elif (skips := np.diff(lines) > 1).any() and not table.hidden:
        table.notes.append(
            f"{table.name} skips a line after line {lines[skips.argmax()]}. If that is a missing "
            "value, write NA there, or later rows are shifted."
        )
    columns = value_columns(table, layout, stamps.columns if stamps else [], rows_are_stages=True)
    names = [table.title(i) for i in columns] if table.header else None
    dates, title = (stamps.dates, table.title(stamps.columns[0])) if stamps else (None, None)
    return Series(table.name, table.numbers(columns), dates, names, table.notes, title)


def _check_dates(table: Table, dates: pd.DatetimeIndex, timing: list[int]) -> None:
    again = dates.duplicated()
    if len(dates) < 2 or (again.any() and (again := again & ~on_clock_change(dates)).any()):
        line = table.cells.index[again.argmax()]
        advice = stacking_advice(table, pd.Series(dates), timing) or (
            "If the rows belong to several series, name the column that tells them apart with "
            f"--by. Otherwise pass --skip {line}-{line}."
        )
        raise ValueError(
            f"{table.name}, line {line}: a series needs two or more dates, each only once. {advice}"
        )


def runs_along_rows(table: Table, layout: Layout) -> bool:
    """Whether there is a row a series: the titles count times, and no column holds dates."""
    if not table.header or table.width <= max(8, layout.window or 0):
        return False
    later = pd.Series(table.folded[-max(8, table.width // 2) :])
    timed = all(map(titles.STAGE_TITLE.fullmatch, later)) or look_like_dates(later)
    few_rows = len(table.cells) < (layout.window or 2)
    if not timed or not (few_rows or table.holds_text(0)) or read_stamps(table, Layout()):
        return False
    return {titles.fold(str(x)) for x in layout.columns or []} <= {*table.text(0).map(titles.fold)}


def along_rows(table: Table, layout: Layout) -> Series:
    """The series of a table with a row a variable, and times across."""
    if layout.columns:
        labels = table.text(0 if layout.label is None else table.find(layout.label))
        row_of = {titles.fold(label): row for row, label in enumerate(labels)}
        for name in layout.columns:
            check_choice("series", titles.fold(str(name)), row_of)
        table = table.part(np.array([row_of[titles.fold(str(x))] for x in layout.columns]))
    block = wide_or_long(table, Layout(label=layout.label))
    times = pd.Series(block.stage_names, [1] * block.values.shape[1])
    # Months may be titled like Jan-21.
    short = times.str.replace(r"^([A-Za-z]{3})[a-z]*[\W_]*(\d\d)$", r"\1-\2", regex=True)
    if (months := pd.to_datetime(short, format="%b-%y", errors="coerce")).notna().all():
        times = months.dt.strftime("%Y-%m")
    dates = table.dates(times) if look_like_dates(times) else None
    block.notes.append(f"Each row of {table.name} was read as a series, and so as a variable.")
    return Series(table.name, block.values[..., 0].T, dates, block.labels, block.notes)
