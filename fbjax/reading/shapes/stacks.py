"""`by=`: tables in which series are stacked, one zone, station or product below another."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence

import pandas as pd

from fbjax.reading.options import Layout
from fbjax.reading.tables.grids import JUDGED_COLUMNS
from fbjax.reading.tables.table import Table
from fbjax.reading.titles import fold, some

_MOST_SERIES = 1000


def split_stacked(table: Table, layout: Layout) -> tuple[dict[str, Table], Layout]:
    """Each wanted series' rows, without the columns `by`; and the layout to read them with."""
    by = sorted({table.find(column) for column in layout.by or []})
    keys = _keys(table, by)
    if (keys == "").any():
        raise table.row_error(keys == "", f"{table.title(by[0])} is empty")
    names = {fold(name): name for name in reversed(keys.unique())}
    wanted = [fold(str(column)) for column in layout.columns or []]
    chosen = [name for name in wanted if name in names] or [fold(name) for name in keys.unique()]
    if len(chosen) > _MOST_SERIES:
        raise ValueError(
            f"{table.name}: --by gives {len(chosen):,} series ({some(keys.unique())}). Pick some "
            "with --columns, or name another column."
        )
    rest = [column for column in layout.columns or [] if fold(str(column)) not in names]
    for column in rest:
        try:
            table.find_all([column])
        except ValueError as error:
            raise ValueError(f"{error} Its series are: {some(keys.unique())}.") from None
    rows = table.cells.groupby(keys.map({name: fold(name) for name in keys.unique()})).indices
    groups = {names[name]: table.part(rows[name], without=by) for name in chosen}
    return groups, dataclasses.replace(layout, by=None, columns=rest or None)


def _keys(table: Table, columns: Sequence[int]) -> pd.Series:
    first, *others = (table.text(i) for i in columns)
    return first.str.cat(others, sep=" ") if others else first


def stacked_names(groups: Iterable[str], variables: Sequence[Sequence[str] | int]) -> list[str]:
    """A name for each variable of each series. `variables` has their titles, or their number."""
    titles = [range(1, own + 1) if isinstance(own, int) else own for own in variables]
    alike = all(len(own) == 1 and own == titles[0] for own in titles)
    pairs = zip(groups, titles, strict=True)
    return [group if alike else f"{group} {title}" for group, own in pairs for title in own]


def stacking_advice(table: Table, times: pd.Series, taken: Sequence[int]) -> str | None:
    """Advise --by, if a column or two tell apart the rows that share one of these `times`."""
    most = 2 * times.value_counts().max()
    leading = (i for i in range(min(table.width, JUDGED_COLUMNS)) if i not in taken)
    few = [i for i in leading if 1 < table.column(i).nunique() <= min(most, len(times) / 2)]
    few.sort(key=lambda i: not table.holds_text(i))
    for by in [*itertools.combinations(few, 1), *itertools.combinations(few, 2)]:
        keys = _keys(table, by)
        # A change of the clocks repeats a few times within one series.
        if pd.MultiIndex.from_arrays([times, keys]).duplicated().mean() < 0.02:
            given = (str(i + 1) for i in table.hidden)  # by an earlier --by
            flag = ",".join([*given, *map(table.flag, by)])
            return f"It holds the series {some(keys.unique())}, so pass --by {flag}."
    return None
