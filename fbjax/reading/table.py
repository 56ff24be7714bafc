"""Finding the table in a grid: its header, its rows, and what stands around it."""

import dataclasses
import difflib
import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fbjax.reading.grids import TEXT, Grid, read_grid
from fbjax.reading.header import has_header, is_second_header
from fbjax.reading.numbers import is_missing, is_number, is_prose, is_typed, read_numbers
from fbjax.reading.options import Dialect
from fbjax.reading.titles import SUMMARIES, fold, some


@dataclasses.dataclass
class Table:
    name: str
    header: list[str] | None
    cells: pd.DataFrame
    dialect: Dialect
    usual_decimal: str | None
    notes: list[str]

    @property
    def width(self) -> int:
        return self.cells.shape[1]

    def title(self, index: int) -> str:
        return (self.header[index] if self.header else "") or str(index + 1)

    def column(self, index: int) -> pd.Series:
        return self.cells.iloc[:, index].rename(self.title(index))

    def text(self, index: int) -> pd.Series:
        column = self.column(index)
        text = column.astype(TEXT).fillna("") if is_typed(column) else column
        return text.str.replace(r"^(-?\d+)[.,]0{1,2}$", r"\1", regex=True)

    def numbers(self, indices: list[int]) -> NDArray[np.float64]:
        columns = [self.column(i) for i in indices]
        return read_numbers(self.name, columns, self.dialect.decimal, self.usual_decimal)

    def holds_text(self, index: int) -> bool:
        """Whether a column is all remarks or empty."""
        column = self.column(index)
        if re.match(r"-?[0-9]", str(column.iloc[0])):
            return False  # the first cell settles it for nearly every column
        return bool((is_prose(column) | is_missing(column)).all())

    def named(self, *names: str) -> list[int]:
        """The columns that bear one of these names, in the order of the names."""
        titles = [fold(title) for title in self.header or []]
        return [i for name in names for i, title in enumerate(titles) if title == fold(name)]

    def find(self, column: str | int) -> int:
        found = self.named(column) if isinstance(column, str) else []
        if len(found) > 1:
            raise ValueError(
                f"{self.name} has several columns {column!r}. Give its position from 1."
            )
        if found:
            return found[0]
        if str(column).isdecimal() and 1 <= int(column) <= self.width:
            return int(column) - 1
        titles = [self.title(i) for i in range(self.width)]
        near = difflib.get_close_matches(str(column), titles, n=1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise ValueError(f"{self.name} has no column {column!r}.{hint} It has: {some(titles)}.")


def read_table(source: Any, dialect: Dialect) -> Table:
    grid = read_grid(source, dialect)
    header, cells = (
        (grid.header, grid.cells) if grid.header is not None else _untyped(grid, dialect)
    )
    if cells.empty:
        raise ValueError(f"{grid.name} has no rows of data.")
    return Table(grid.name, header, cells, dialect, grid.usual_decimal, grid.notes)


def _untyped(grid: Grid, dialect: Dialect) -> tuple[list[str] | None, pd.DataFrame]:
    cells = grid.cells[(grid.cells != "").any(axis=1)]
    cells = _without_surroundings(grid, cells) if len(cells) else cells
    cells = cells.loc[:, (cells != "").any()]
    if cells.empty or not (has_header(grid, cells) if dialect.header is None else dialect.header):
        return None, cells
    header, cells = cells.iloc[0].tolist(), cells.iloc[1:]
    named = max((i for i, title in enumerate(header) if title), default=len(header)) + 1
    if (extra := (cells.iloc[:, named:] != "").any(axis=1)).any():
        if named == len(header) - 1 and extra.all() and not is_number(cells.iloc[:, 0]).any():
            return ["", *header[:-1]], cells  # R writes no title over its row names
        raise ValueError(
            f"{grid.name}, line {extra.idxmax()} has more cells than the header's {named}. Look "
            "for a stray separator or an unquoted comma, or pass --delimiter."
        )
    repeated = (cells == header).all(axis=1)
    summary = cells.iloc[:, 0].str.lower().str.rstrip(":").isin(SUMMARIES)
    skipped = (repeated | summary).to_numpy(bool, copy=True)
    if len(cells) > 1:
        skipped[0] |= is_second_header(cells.iloc[0], cells.iloc[1])
    _note_lines(grid, cells.index[skipped], "a total or a further header")
    return header, cells[~skipped]


def _without_surroundings(grid: Grid, cells: pd.DataFrame) -> pd.DataFrame:
    """Drop titles, comments and footnotes: lines of text that are much shorter than the table's."""
    cells = cells.loc[:, (cells != "").any()]
    filled = (cells != "").sum(axis=1).to_numpy()
    usual = np.median(filled[len(filled) // 3 :])
    first = cells.iloc[:, 0]
    prose = filled <= usual / 2
    short = cells[prose]
    numbers = [is_number(short.iloc[:, i]) for i in range(min(cells.shape[1], 3))]
    prose[prose] = ~numbers[0] & (~np.any(numbers, axis=0) | (filled[prose] <= usual / 4))
    around = np.logical_and.accumulate(prose) | np.logical_and.accumulate(prose[::-1])[::-1]
    comment = first.str.match(r"[#*](?:\s|$)").to_numpy(bool) & (filled != usual)
    if usual <= 2:  # a short header, such as ",value", must not pass for a title
        around &= (first != "").to_numpy(bool)
    _note_lines(grid, cells.index[around | comment], "text around the table")
    return cells[~(around | comment)]


def _note_lines(grid: Grid, lines: Any, reason: str) -> None:
    if len(lines):
        grid.notes.append(f"Left out line {some(lines)} of {grid.name}: {reason}.")
