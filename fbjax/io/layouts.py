"""Paths from a wide or a long table."""

import calendar
import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fbjax.io.dates import look_like_dates, read_dates
from fbjax.io.numbers import is_missing, is_number
from fbjax.io.options import Layout
from fbjax.io.table import Table, fold, label_key, some

_LABELS = (
    "path",
    "scenario",
    "label",
    "id",
    "path id",
    "scenario id",
    "sample",
    "run",
    "name",
    "year",
    "ano",
    "año",
    "année",
    "jahr",
    "date",
    "datum",
    "day",
    "week",
)
_INDEXES = ("", "index", "unnamed: 0", "#", "no", "no.", "row")
_STAGES = ("stage", "step", "t", "period", "time", "hour", "month", "quarter", "week", "day")
_WEIGHTS = ("weight", "weights", "probability", "prob")
_CALENDAR = {
    name.lower(): number
    for names in (calendar.month_name, calendar.month_abbr, calendar.day_name, calendar.day_abbr)
    for number, name in enumerate(names)
}
MAX_VALUES = 200_000_000


@dataclasses.dataclass
class Block:
    """One source's paths (n, T, D), with NaN where a value is missing."""

    name: str
    values: NDArray[np.floating]
    labels: list[str] | None = None
    stage_names: list[str] | None = None
    variable_names: list[str] | None = None
    weights: NDArray[np.floating] | None = None
    label_column: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)


def wide_or_long(table: Table, layout: Layout) -> Block:
    weight = _weight_column(table, layout)
    stage = None if layout.stage is None else table.find(layout.stage)
    label = _label_column(table, layout, taken={weight, stage})
    if stage is None and label is not None and _repeats(table.text(label)):
        stage = next((i for i in table.named(*_STAGES) if i != label), None)
    columns = value_columns(table, layout, {label, stage, weight})
    numbers = table.numbers(columns + ([] if weight is None else [weight]))
    values, weights = (numbers, None) if weight is None else (numbers[:, :-1], numbers[:, -1])
    if weights is not None and not (weights >= 0).all():
        line = table.cells.index[np.argmin(weights >= 0)]
        raise ValueError(f"{table.name}, line {line}: the weight is missing or negative.")
    titles = [table.title(i) for i in columns] if table.header else None
    block = Block(table.name, values[..., None], weights=weights, notes=table.notes)
    if label is not None:
        block.label_column = table.title(label)
    if stage is not None:
        if label is None:
            raise ValueError(f"{table.name}: name the column that tells paths apart with --label.")
        block.variable_names = titles
        return _long(table, block, label, stage)
    if label is not None:
        block.labels = _wide_labels(table, label, len(columns))
    places = [_CALENDAR.get(fold(title), np.nan) for title in titles or []]
    if (np.diff(places) < 0).sum() > 1:
        block.notes.append(
            f"Stages follow the columns of {table.name}, not the calendar (--columns)."
        )
    return dataclasses.replace(block, stage_names=titles)


def _repeats(labels: pd.Series) -> bool:
    return len({label_key(label) for label in labels.unique()}) < len(labels)


def _weight_column(table: Table, layout: Layout) -> int | None:
    if layout.weight is not None:
        return None if layout.weight == "none" else table.find(layout.weight)
    chosen = [table.find(column) for column in layout.columns or []]
    if found := [i for i in table.named(*_WEIGHTS) if i not in chosen]:
        table.notes.append(f"The column {table.title(found[0])} gives the weights (--weight none).")
    return found[0] if found else None


def index_columns(table: Table) -> list[int]:
    """Leading columns with no real name, as pandas and R write their row numbers."""
    return [i for i in table.named(*_INDEXES) if i == 0 and table.width > 1]


def _label_column(table: Table, layout: Layout, taken: set[int | None]) -> int | None:
    if layout.label is not None:
        return None if layout.label == "none" else table.find(layout.label)
    taken = taken | {table.find(column) for column in layout.columns or []}
    index = [i for i in index_columns(table) if i not in taken]
    if named := [i for i in table.named(*_LABELS) if i not in taken]:
        return named[0]
    first = len(index)
    if first >= table.width - 1 or first in taken:
        return index[0] if index else None
    column, text = table.column(first), table.text(first)
    if (~is_number(column) & ~is_missing(column)).mean() > 0.5:
        return first
    if len(text) < 3 or not text.str.fullmatch(r"\d{1,15}").all():
        return index[0] if index else None
    numbers = text.astype("int64").to_numpy()
    if (np.abs(np.diff(numbers)) == 1).all() and len(set(numbers)) == len(numbers):
        return first
    years = ((numbers >= 1800) & (numbers <= 2200)).all()
    rising = (np.diff(numbers) >= 0).all() and numbers[0] != numbers[-1]
    if rising or (years and len(set(numbers)) == len(numbers)):
        raise ValueError(
            f"{table.name}, from line {text.index[0]}: column {table.title(first)} "
            f"({some(text.head(3))}, ...) could be labels or a stage. Pass --label "
            f"{first + 1} or --label none."
        )
    return index[0] if index else None


def value_columns(table: Table, layout: Layout, taken: set[int | None]) -> list[int]:
    if layout.columns is not None:
        columns = [table.find(column) for column in layout.columns]
        if len(set(columns) - taken) < len(columns):
            raise ValueError("columns names a column twice, or the label, stage or weight column.")
    else:
        rest = [i for i in range(table.width) if i not in taken]
        skipped = set(table.named("total", "sum", "mean", "average"))
        skipped |= set(index_columns(table)) if layout.label != "none" else set()
        skipped |= {i for i in rest if table.holds_text(i)}
        columns = [i for i in rest if i not in skipped]
        if unused := [table.title(i) for i in rest if i in skipped]:
            table.notes.append(
                f"Left out column {some(unused)} of {table.name}: row numbers, a total, text or "
                "empty (--columns)."
            )
    if not columns:
        raise ValueError(f"{table.name} has no column of values. Check --delimiter and --columns.")
    return columns


def _wide_labels(table: Table, label: int, stages: int) -> list[str]:
    text = table.text(label)
    if stages == 1 and look_like_dates(text):
        raise ValueError(
            f"{table.name} is a dated series. Cut it into paths with --period or --window."
        )
    if (again := text.map(label_key).duplicated() & (text != "")).any():
        raise ValueError(
            f"{table.name}, line {again.idxmax()}: the label {text[again.idxmax()]!r} stands "
            "twice. Remove one row, or if rows are stages, name the stage column with --stage."
        )
    return [name or f"line {line}" for line, name in zip(text.index, text.tolist(), strict=True)]


def _codes(table: Table, index: int) -> tuple[NDArray[np.intp], pd.Series]:
    """Each row's group, whatever the letter case, and each group's first spelling."""
    text = table.text(index)
    if (text == "").any():
        raise ValueError(
            f"{table.name}, line {(text == '').idxmax()}: {table.title(index)} is empty."
        )
    spelling, spellings = pd.factorize(text)
    codes = pd.factorize(spellings.map(label_key))[0][spelling]
    return codes, text.iloc[np.unique(codes, return_index=True)[1]]


def _long(table: Table, block: Block, label: int, stage: int) -> Block:
    path, labels = _codes(table, label)
    step, names = _codes(table, stage)
    order = np.argsort(_stage_keys(table, names, path, step), kind="stable")
    values = scatter(
        table, path, np.argsort(order)[step], block.values[..., 0], len(labels), len(names)
    )
    if block.weights is not None:
        weights = block.weights[np.unique(path, return_index=True)[1]]
        if (differs := weights[path] != block.weights).any():
            line = table.cells.index[differs.argmax()]
            raise ValueError(
                f"{table.name}, line {line}: a path must have one weight on all its rows."
            )
        block.weights = weights
    return dataclasses.replace(
        block, values=values, labels=labels.tolist(), stage_names=names.iloc[order].tolist()
    )


def _stage_keys(table: Table, names: pd.Series, path: Any, step: Any) -> Any:
    """What puts the stages in order: their numbers, dates, or each path's row order."""
    if is_number(names).all():
        return dataclasses.replace(table, cells=names.to_frame(), header=None).numbers([0])[:, 0]
    if look_like_dates(names):
        return read_dates(table.name, names, table.dialect.day_first)
    rank = np.argsort(path, kind="stable")
    longest = rank[path[rank] == np.bincount(path).argmax()]
    place = np.full(len(names), len(names))
    place[step[longest]] = np.arange(len(longest))
    backward = (np.diff(place[step[rank]]) < 0) & (np.diff(path[rank]) == 0)
    in_order = names.iloc[np.argsort(place)].tolist()
    # Rows in one order for all paths give the order, unless a sort by name explains it.
    if not backward.any() and in_order != sorted(in_order):
        return place
    if all(fold(name) in _CALENDAR for name in names):
        return [_CALENDAR[fold(name)] for name in names]
    numbered = names.str.extract(r"^(\D*)(\d+)(\D*)$")
    if numbered.notna().all(axis=None) and (numbered[[0, 2]].nunique() == 1).all():
        return numbered[1].astype(int).to_numpy()
    if backward.any():
        raise ValueError(
            f"{table.name}, line {table.cells.index[rank[backward.argmax() + 1]]}: paths list "
            "their stages in different orders. Number them, and name that column with --stage."
        )
    return place


def scatter(table: Table, path: Any, stage: Any, rows: Any, paths: int, stages: int) -> Any:
    """Rows (n, D) placed by path and stage."""
    if paths * stages * rows.shape[1] > min(MAX_VALUES, 100 * rows.size + 10_000):
        raise ValueError(
            f"{table.name}: {len(rows):,} rows would make {paths:,} paths of {stages:,} stages. "
            "Check --label, --stage and --period."
        )
    if (again := pd.Series(path * stages + stage).duplicated()).any():
        raise ValueError(
            f"{table.name}, line {table.cells.index[again.idxmax()]} repeats an earlier "
            "line's path and stage, or date. Remove one of them."
        )
    values = np.full((paths, stages, rows.shape[1]), np.nan)
    values[path, stage] = rows
    return values
