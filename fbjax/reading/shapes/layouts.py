"""Paths from a wide, a long or a transposed table."""

import dataclasses
import itertools
import re

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from fbjax.reading.options import Layout
from fbjax.reading.shapes.columns import column_roles, label_keys, repeats
from fbjax.reading.shapes.stacks import stacking_advice
from fbjax.reading.tables.grids import TEXT
from fbjax.reading.tables.numbers import is_number
from fbjax.reading.tables.table import Table
from fbjax.reading.times.dates import look_like_dates
from fbjax.reading.times.stamps import date_parts, from_parts
from fbjax.reading.titles import CALENDAR, fold, label_key

MAX_VALUES = 200_000_000
_NUMBERED = re.compile(r"\D*\d{1,8}\D*|\d{4}(?:\D{1,2}\d{1,2})+")  # such as t7, or 2024-03-01

Places = NDArray[np.intp]  # for each row, the number of its path or of its stage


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
    stage_column: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)


def wide_or_long(table: Table, layout: Layout) -> Block:
    """The paths of a table with a row for each path, each stage, or each pair of them."""
    table = _with_whole_dates(table) if layout.label is None and layout.stage is None else table
    label, stage, weight, columns = column_roles(table, layout)
    numbers = table.numbers(columns + ([] if weight is None else [weight]))
    values, weights = (numbers, None) if weight is None else (numbers[:, :-1], numbers[:, -1])
    if weights is not None and not (weights >= 0).all():
        raise table.row_error(~(weights >= 0), "the weight is missing or negative")
    titles = [table.title(i) for i in columns] if table.header else None
    block = Block(table.name, values[..., None], weights=weights, notes=table.notes)
    if label is not None:
        block.label_column = table.title(label)
    if stage is not None:
        block.stage_column = table.title(stage)
        if label is None:
            return _transposed(table, block, stage, titles)
        block.variable_names = titles
        return _long(table, block, label, stage)
    if label is not None:
        block.labels = _wide_labels(table, label, len(columns))
    if titles and (implied := _other_order(titles)):
        block.notes.append(f"Stages follow the columns of {table.name}, not {implied} (--columns).")
    return dataclasses.replace(block, stage_names=titles)


def _other_order(titles: list[str]) -> str | None:
    """What would order the columns differently. A year or a day may begin at any point."""
    if (np.diff([CALENDAR.get(fold(title), np.nan) for title in titles]) < 0).sum() > 1:
        return "the calendar"
    if not all(map(_NUMBERED.fullmatch, titles)):
        return None
    places = [[int(number) for number in re.findall("[0-9]+", title)] for title in titles]
    steps_back = sum(later < earlier for earlier, later in itertools.pairwise(places))
    wraps_around = places[-1] <= places[0]
    return "the numbers in their titles" if steps_back > wraps_around else None


def _with_whole_dates(table: Table) -> Table:
    """Where a year, a month and a day have a column each, the first stands for them all."""
    if len(parts := date_parts(table)) < 3 or table.named("path", "scenario", "member"):
        return table
    cells = table.cells.copy()
    cells.isetitem(parts[0], pd.array(from_parts(table, parts).strftime("%Y-%m-%d"), dtype=TEXT))
    header = list(table.header or [])
    header[parts[0]] = "date"
    for i in parts[1:]:
        cells.isetitem(i, np.nan)
        header[i] = f"({header[i]})"
    return dataclasses.replace(table, cells=cells, header=header)


def _wide_labels(table: Table, label: int, stages: int) -> list[str]:
    text = table.text(label)
    if stages == 1 and look_like_dates(text, compact=True):
        raise ValueError(
            f"{table.name} is a dated series. Cut it into paths with --period or --window. To "
            "plan from its last row on, use `fbjax forecast`."
        )
    if repeats(text) and (again := label_keys(text).duplicated() & (text != "")).any():
        advice = stacking_advice(table, text, [label]) or "Remove one row."
        raise ValueError(
            f"{table.name}, line {again.idxmax()}: the label {text[again.idxmax()]!r} stands "
            f"twice. {advice} If rows are stages, name the stage column with --stage instead."
        )
    if (blank := text == "").any():
        text = text.mask(blank, "line " + text.index.to_series().astype(TEXT))
    return text.to_numpy(object).tolist()


def _groups(table: Table, index: int) -> tuple[Places, pd.Series]:
    """Each row's group, whatever the letter case, and each group's first spelling."""
    text = table.text(index)
    if (text == "").any():
        raise table.row_error(text == "", f"{table.title(index)} is empty")
    spelling, spellings = pd.factorize(text)
    codes = pd.factorize(spellings.map(label_key))[0][spelling]
    return codes, text.iloc[np.unique(codes, return_index=True)[1]]


def _transposed(table: Table, block: Block, stage: int, titles: list[str] | None) -> Block:
    """The paths of a table with a row a stage and a column a path."""
    if repeats(table.text(stage)):
        raise ValueError(f"{table.name}: name the column that tells paths apart with --label.")
    if block.weights is not None or (titles and repeats(pd.Series(titles))):
        raise ValueError(
            f"{table.name}: where each column is a path, titles must differ and there are no "
            "weights. Choose the paths with --columns, or pass --weight none."
        )
    step, names = _groups(table, stage)
    order = np.argsort(_stage_keys(table, names, np.zeros_like(step), step), kind="stable")
    values, stage_names = block.values[order].swapaxes(0, 1), names.iloc[order].tolist()
    return dataclasses.replace(block, values=values, labels=titles, stage_names=stage_names)


def _long(table: Table, block: Block, label: int, stage: int) -> Block:
    path, labels = _groups(table, label)
    step, names = _groups(table, stage)
    order = np.argsort(_stage_keys(table, names, path, step), kind="stable")
    place = np.argsort(order)[step]
    pairs = pd.Series(path * len(names) + place)
    if (again := pairs.duplicated()).any():
        advice = stacking_advice(table, pairs, [label, stage]) or (
            "For one series, pass --period or --window. Otherwise remove one of them, or if they "
            "hold different variables, name the column that says which with --by."
        )
        raise ValueError(
            f"{table.name}, line {table.cells.index[again.idxmax()]} repeats an earlier line's "
            f"path and stage. {advice}"
        )
    values = scatter(table.name, path, place, block.values[..., 0], len(labels), len(names))
    if block.weights is not None:
        weights = block.weights[np.unique(path, return_index=True)[1]]
        if (differs := weights[path] != block.weights).any():
            raise table.row_error(differs, "a path must have one weight on all its rows")
        block.weights = weights
    stages = names.iloc[order].tolist()
    return dataclasses.replace(block, values=values, labels=labels.tolist(), stage_names=stages)


def _stage_keys(table: Table, names: pd.Series, path: Places, step: Places) -> ArrayLike:
    """What puts the stages in order: their numbers, dates, or each path's row order."""
    if names.str.fullmatch(r"\d\d?:\d\d").all():
        return names.str.zfill(5).to_numpy(str)
    if is_number(names).all():
        return dataclasses.replace(table, cells=names.to_frame(), header=None).numbers([0])[:, 0]
    if look_like_dates(names):
        return table.dates(names)
    rank = np.argsort(path, kind="stable")
    longest = rank[path[rank] == np.bincount(path).argmax()]
    place = np.full(len(names), len(names))
    place[step[longest]] = np.arange(len(longest))
    backward = (np.diff(place[step[rank]]) < 0) & (np.diff(path[rank]) == 0)
    in_order = names.iloc[np.argsort(place)].tolist()
    # Rows in one order for all paths give the order, unless a sort by name explains it.
    if not backward.any() and in_order != sorted(in_order):
        return place
    if all(fold(name) in CALENDAR for name in names):
        return [CALENDAR[fold(name)] for name in names]
    numbered = names.str.extract(r"^(\D*)(\d+)(\D*)$")
    if numbered.notna().all(axis=None) and (numbered[[0, 2]].nunique() == 1).all():
        return numbered[1].astype(int).to_numpy()
    if backward.any():
        raise ValueError(
            f"{table.name}, line {table.cells.index[rank[backward.argmax() + 1]]}: paths list "
            "their stages in different orders. Number them, and name that column with --stage."
        )
    return place


def scatter(
    name: str, path: Places, stage: Places, rows: np.ndarray, paths: int, stages: int
) -> np.ndarray:
    """Place rows (n, D) by their path and stage. What no row fills is NaN."""
    if paths * stages * rows.shape[1] > min(MAX_VALUES, 100 * rows.size + 10_000):
        raise ValueError(
            f"{name}: {len(rows):,} rows would make {paths:,} paths of {stages:,} stages. "
            "Check --label, --stage and --period."
        )
    values = np.full((paths, stages, rows.shape[1]), np.nan)
    values[path, stage] = rows
    return values
