"""Which columns of a table hold labels, stages, weights and values."""

import calendar
import contextlib
import re

import numpy as np
import pandas as pd

from fbjax.reading import titles
from fbjax.reading.options import Layout
from fbjax.reading.shapes.ambiguities import check_stages, two_key_advice
from fbjax.reading.tables.numbers import common_step, is_missing, is_number
from fbjax.reading.tables.table import Table
from fbjax.reading.titles import fold, label_key, some

_LEADING = 64  # columns, among which identifiers are looked for
_FEW_COLUMNS = 8


def column_roles(table: Table, layout: Layout) -> tuple[int | None, int | None, int | None, list]:
    """The label, stage and weight columns, where there are such, and the columns of values."""
    weight = _weight_column(table, layout)
    stage = None if layout.stage is None else table.find(layout.stage)
    label = _label_column(table, layout, taken={weight, stage})
    may_be_stages = [i for i in [*_stage_columns(table), *table.named(*titles.DATES)] if i != label]
    if stage is None and label is not None and may_be_stages and repeats(table.text(label)):
        stage = may_be_stages[0]
        units = [i for i in table.named(*titles.LONGEST_FIRST) if i in (label, stage)]
        if layout.label is None and len(units) == 2:
            label, stage = units  # of two calendar units, the longer is the path
    dated = (
        label is not None and stage is None and layout.label is None and table.holds_dates(label)
    )
    others = [title for i, title in enumerate(table.folded) if i not in (label, weight)]
    if dated and 2 * sum(bool(titles.PATH_TITLE.fullmatch(x)) for x in others) > len(others):
        label, stage = None, label
    # Beside a stage column with no label column, the others are paths.
    variables = stage is not None and label is not None
    taken = [i for i in (label, stage, weight) if i is not None]
    values = value_columns(table, layout, taken, stage is not None, variables)
    if stage is None:
        if dated and label is not None:
            _check_dated(table, label, values)
        _check_wide(table, layout, label, values)
        check_stages(table, layout, label, values)
    return label, stage, weight, values


def repeats(labels: pd.Series) -> bool:
    if labels.str.isdecimal().all():
        with contextlib.suppress(ValueError):  # sorting numbers is far quicker, where they fit
            if np.diff(np.sort(labels.astype("int64[pyarrow]").to_numpy())).all():
                return False
    return not label_keys(labels).is_unique


def label_keys(labels: pd.Series) -> pd.Series:
    """Apply `label_key` to a whole column."""
    return labels.map(label_key) if labels.str.contains("[^ -~]").any() else labels.str.lower()


def _stage_columns(table: Table) -> list[int]:
    """The columns titled like a stage. T must hold whole numbers, as it may be a temperature."""
    named = table.named(*titles.STAGES)
    return [i for i in named if table.folded[i] != "t" or table.matches(i, r"\d+")]


def _check_dated(table: Table, label: int, values: list[int]) -> None:
    """Refuse dated rows as paths unless the titles are times. Beside a clock, numbers are not."""
    if label in table.named("scenario", "path"):
        return
    names = [table.folded[i].removeprefix("'") for i in values] if table.header else []
    timed = table.text(label, 50).str.contains(r"[1-9]\d?:\d\d|:[1-5]").any()
    stages = [
        name in titles.CALENDAR
        or (titles.STAGE_TITLE.fullmatch(name) and not (timed and name.isdecimal()))
        for name in names
    ]
    place = table.position(label)
    if len(values) > 1 and not (all(stages) if table.header else _of_one_size(table, values)):
        raise ValueError(
            f"{table.name} has a row a date, but its columns ({some(map(table.title, values))}) do "
            "not look like stages. If they are variables, cut the series with --period or "
            f"--window, or use `fbjax forecast`. If each is a path, pass --stage {place}. If each "
            f"row is a path, pass --label {place}."
        )


def _of_one_size(table: Table, values: list[int]) -> bool:
    """Whether a few untitled columns could be one quantity, unlike prices and their volume."""
    if len(values) > _FEW_COLUMNS:
        return True
    sizes = np.nan_to_num(abs(table.numbers(values))).mean(0)
    return bool(sizes.max() <= 100 * sizes[sizes > 0].min(initial=np.inf))


def _check_wide(table: Table, layout: Layout, label: int | None, values: list[int]) -> None:
    """Refuse to take rows for paths where the table suggests that they are stages."""
    found = [i for i in _stage_columns(table) if i in values]
    if found and layout.columns is None:
        raise ValueError(
            f"{table.name}: the column {table.title(found[0])} suggests a row for each stage. If "
            f"so, pass --stage {table.position(found[0])}, and name the paths' column with "
            "--label. If not, choose the values with --columns."
        )
    if layout.label is None and label is not None:
        named = label in table.named("stage", "step", "t", "hour")
        if named or all(fold(text) in titles.CALENDAR for text in table.text(label, 50)):
            raise ValueError(
                f"{table.name}, from line {table.cells.index[0]}: the rows "
                f"({some(table.text(label, 3))}, ...) could be stages or paths. Pass --stage "
                f"{table.position(label)} if each column is a path, or --label "
                f"{table.position(label)} if each row is."
            )


def _weight_column(table: Table, layout: Layout) -> int | None:
    if layout.weight is not None:
        return None if layout.weight == "none" else table.find(layout.weight)
    chosen = table.find_all(layout.columns)
    named = table.named(*titles.WEIGHTS, *(f"{name} (%)" for name in titles.WEIGHTS))
    if found := [i for i in named if i not in chosen]:
        table.notes.append(f"The column {table.title(found[0])} gives the weights (--weight none).")
    return found[0] if found else None


def index_columns(table: Table) -> list[int]:
    """Leading columns with no real name, as pandas and R write their row numbers."""
    return [i for i in table.named(*titles.INDEXES) if i == 0 and table.width > 1]


def _label_column(table: Table, layout: Layout, taken: set[int | None]) -> int | None:
    if layout.label is not None:
        return None if layout.label == "none" else table.find(layout.label)
    taken = taken | set(table.find_all(layout.columns))
    index = [i for i in index_columns(table) if i not in taken]
    if named := [i for i in table.named(*titles.LABELS) if i not in taken]:
        return named[0]
    first = len(index)
    if first < table.width - 1 and first not in taken and _holds_labels(table, first):
        return first
    return index[0] if index else None


def _holds_labels(table: Table, first: int) -> bool:
    """Whether the first column after the row numbers names the rows. It raises if in doubt."""
    if not table.matches(first, r"\d+") and is_number(table.column(first).head(50)).all():
        return False  # plain values, as in most large tables
    column, text = table.column(first), table.text(first)
    titled = table.header and titles.IDENTIFIER.fullmatch(table.folded[first])
    identifiers = titled or text.str.fullmatch(r"(?:\d{13,}|0\d+)").all()
    if identifiers or table.holds_dates(first):
        return True
    if (~is_number(column) & ~is_missing(column)).mean() > 0.5 or _counts_rows(table, first):
        return True
    if len(text) < 3 or not text.str.fullmatch(r"\d{1,15}").all():
        return False
    numbers = text.astype("int64").to_numpy()
    years = ((numbers >= 1800) & (numbers <= 2200)).all()
    rising = (np.diff(numbers) >= 0).all() and numbers[0] != numbers[-1]
    if (rising or years) and (advice := two_key_advice(table, first)):
        raise ValueError(f"{table.name} begins with two columns that name its rows. {advice}")
    if rising or (years and len(set(numbers)) == len(numbers)):
        raise ValueError(
            f"{table.name}, from line {text.index[0]}: column {table.title(first)} "
            f"({some(text.head(3))}, ...) could be labels or a stage. Pass --label "
            f"{table.position(first)} or --label none."
        )
    return False


def _counts_rows(table: Table, index: int) -> bool:
    return len(table.cells) > 2 and abs(common_step(table.text(index))) == 1


def _date_parts(table: Table) -> set[int]:
    """The columns of a year and its month or day. Mon beside Tue is a weekday."""
    year, month, day = (table.named(*names)[:1] for names in titles.DATE_PARTS)
    weekday = table.named("mon") if table.named("tue") else []
    return {*year, *month, *day} - {*weekday} if year and (month or day) else set()


def _month_summaries(table: Table) -> set[int]:
    """Beside the twelve months, further columns with no number sum up seasons or the year."""
    months = table.named(*calendar.month_abbr[1:], *calendar.month_name[1:])
    after = range(max(months) + 1, table.width) if len(months) == 12 else []
    return {i for i in after if not re.search(r"\d", table.title(i))}


def _ensemble_summaries(table: Table) -> set[int]:
    """Beside an ensemble's numbered members, titles such as flow_max or flow_75% sum them up."""
    others = {i: title for i, title in enumerate(table.folded) if not titles.MEMBER.search(title)}
    if len(table.folded) - len(others) < 2:
        return set()
    return {i for i, title in others.items() if titles.SUMMARY_WORD.search(title)}


def _identifiers(table: Table) -> list[int]:
    """The columns with a title such as site_no, or such as StationID over whole numbers."""
    return [
        i
        for i, title in enumerate(table.folded[:_LEADING])
        if titles.IDENTIFIER.fullmatch(title)
        or (table.title(i).endswith(("ID", "Id")) and table.matches(i, r"\d+"))
    ]


def value_columns(
    table: Table, layout: Layout, taken: list[int], rows_are_stages: bool, variables: bool = True
) -> list[int]:
    """The chosen columns, or else all that are not `taken`, labels, summaries or text."""
    if layout.columns is not None:
        columns = table.find_all(layout.columns)
        if len(set(columns) - set(taken)) < len(columns):
            raise ValueError("columns names a column twice, or the label, stage or weight column.")
    else:
        rest = [i for i in range(table.width) if i not in taken]
        skipped = set(table.named(*(titles.SUMMARIES if variables else titles.PATH_SUMMARIES)))
        skipped = skipped if set(rest) - skipped else set()
        skipped |= set() if variables else _ensemble_summaries(table)
        skipped |= _date_parts(table) | (set() if rows_are_stages else _month_summaries(table))
        if layout.label != "none":
            skipped |= {*index_columns(table), *table.named(*titles.LABELS), *_identifiers(table)}
        if rows_are_stages:
            # Among variables, T is more often a temperature than the time.
            skipped |= set(table.named(*titles.STAGES)) - set(table.named("t", "he", "hr"))
            undated = layout.label is None and not taken
            if undated and len(rest) > 1 and _counts_rows(table, 0):
                skipped.add(0)
        skipped |= {i for i in rest if table.holds_text(i)}
        columns = [i for i in rest if i not in skipped]
        if unused := [table.title(i) for i in rest if i in skipped]:
            table.notes.append(
                f"Left out column {some(unused)} of {table.name}: labels, a summary, text or "
                "empty (--columns)."
            )
    if not columns:
        raise ValueError(f"{table.name} has no column of values. Check --delimiter and --columns.")
    return columns
