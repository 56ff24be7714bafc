"""A table: named columns of text or of numbers, from any supported source."""

import contextlib
import dataclasses
import difflib
import functools
import os
import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from fbjax.basics.files import PathLike, read_bytes
from fbjax.reading.options import Dialect
from fbjax.reading.tables.bulk import read_in_bulk
from fbjax.reading.tables.grids import TEXT, Grid, frame_grid, parquet_grid
from fbjax.reading.tables.numbers import is_missing, is_prose, is_typed, read_numbers
from fbjax.reading.tables.surroundings import header_and_rows
from fbjax.reading.tables.text import Text, read_text
from fbjax.reading.tables.workbooks import workbook_grid
from fbjax.reading.times.dates import look_like_dates, read_dates
from fbjax.reading.titles import fold, some

Source: TypeAlias = PathLike | pd.DataFrame | pd.Series


@dataclasses.dataclass(kw_only=True)
class Table(Grid):
    """A grid's rows of data, below their header. Methods take a column's index from 0."""

    dialect: Dialect
    hidden: tuple[int, ...] = ()  # the source's columns that are left out, in increasing order

    @property
    def width(self) -> int:
        return self.cells.shape[1]

    @functools.cached_property
    def folded(self) -> list[str]:
        return [fold(title) for title in self.header or []]

    @functools.cached_property
    def _typed(self) -> NDArray[np.bool_]:
        return np.array([dtype.kind == "f" for dtype in self.cells.dtypes])

    @functools.cached_property
    def _empty(self) -> NDArray[np.bool_]:
        """Which columns are typed and empty. There may be thousands, so one row is tried first."""
        empty = self._typed.copy()
        empty[empty] = self.cells.iloc[:1, empty].isna().all()
        empty[empty] = self.cells.iloc[:, empty].isna().all()
        return empty

    def title(self, index: int) -> str:
        return (self.header[index] if self.header else "") or str(self.position(index))

    def position(self, index: int) -> int:
        """A column's place in the source, from 1, as the user counts it."""
        for gone in self.hidden:
            index += gone <= index
        return index + 1

    def flag(self, index: int) -> str:
        """How to name a column on the command line."""
        title = self.title(index)
        plain = re.fullmatch(r"[^\W\d]\w*", title) and len(self.named(title)) == 1
        return title if plain else str(self.position(index))

    def part(self, rows: np.ndarray, without: Sequence[int] = ()) -> "Table":
        kept = [i for i in range(self.width) if i not in without]
        header, cells = self.header and [self.header[i] for i in kept], self.cells.iloc[rows, kept]
        hidden = tuple(sorted([*self.hidden, *(self.position(i) - 1 for i in without)]))
        return dataclasses.replace(self, header=header, cells=cells, hidden=hidden)

    def column(self, index: int) -> pd.Series:
        return self.cells.iloc[:, index].rename(self.title(index))

    def text(self, index: int, rows: int | None = None) -> pd.Series:
        """A column as labels, in which 7.0 is 7."""
        column = self.column(index).iloc[:rows]
        text = column.astype(TEXT).fillna("") if is_typed(column) else column
        if text.str.isdecimal().all():
            return text
        return text.str.replace(r"^(-?\d+)[.,]0{1,2}$", r"\1", regex=True)

    def matches(self, index: int, pattern: str) -> bool:
        """Whether a column's first cells all have this form."""
        # Without the group, pandas 2.2 anchors only the first and the last of several alternatives.
        return bool(self.text(index, 50).str.fullmatch(f"(?:{pattern})").all())

    def holds_dates(self, index: int, compact: bool = True) -> bool:
        return look_like_dates(self.text(index, 50), compact)

    def dates(self, cells: pd.Series) -> pd.DatetimeIndex:
        return read_dates(self.name, cells, self.dialect.day_first)

    def row_error(self, bad: ArrayLike, fault: str) -> ValueError:
        """The error for the first of the `bad` rows."""
        line = self.cells.index[np.argmax(bad)]
        remedy = f"Correct that line, or pass --skip {line}-{line}."
        return ValueError(f"{self.name}, line {line}: {fault}. {remedy}")

    def numbers(self, indices: list[int]) -> NDArray[np.float64]:
        """These columns as an array (rows, columns), with NaN where a value is missing."""
        typed, result = self._typed[indices], np.empty((len(self.cells), len(indices)))
        chosen = np.array(indices)
        result[:, slice(None) if typed.all() else typed] = self.cells.iloc[:, chosen[typed]]
        if not typed.all():
            columns = [self._without_codes(self.column(i)) for i in chosen[~typed]]
            marks = (self.dialect.decimal, self.usual_decimal)
            result[:, ~typed] = read_numbers(self.name, columns, *marks)
        if (infinite := np.isinf(result)).any():
            row, place = np.argwhere(infinite)[0]
            raise ValueError(
                f"{self.name}, line {self.cells.index[row]}, column {self.title(indices[place])} "
                "is infinite. Correct or empty that cell."
            )
        self.dialect.blank_codes(result)
        return result

    def _without_codes(self, column: pd.Series) -> pd.Series:
        codes = [str(code).lower() for code in self.dialect.codes]
        return column.mask(column.str.lower().isin(codes), "") if codes else column

    def holds_text(self, index: int) -> bool:
        """Whether a column is all remarks or empty."""
        if self._typed[index]:
            return bool(self._empty[index])
        if re.match(r"-?[0-9]", self.cells.iat[0, index]):
            return False  # the first cell settles it for nearly every column
        column = self.column(index)
        return bool((is_prose(column) | is_missing(column)).all())

    def named(self, *names: str) -> list[int]:
        """The columns that bear one of these names, in the order of the names."""
        rank = {name: place for place, name in enumerate(dict.fromkeys(map(fold, names)))}
        found = [i for i, title in enumerate(self.folded) if title in rank]
        return sorted(found, key=lambda i: rank[self.folded[i]])

    def find(self, column: str | int) -> int:
        found = self.named(column) if isinstance(column, str) else []
        if len(found) > 1:
            raise ValueError(f"{self.name} has several columns {column!r}. Give its position.")
        if found:
            return found[0]
        positions = [self.position(i) for i in range(self.width)]
        if str(column).isdecimal() and int(column) in positions:
            return positions.index(int(column))
        titles = [self.title(i) for i in range(self.width)]
        near = difflib.get_close_matches(str(column), titles, n=1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise ValueError(f"{self.name} has no column {column!r}.{hint} It has: {some(titles)}.")

    def find_all(self, columns: Sequence[str | int] | None) -> list[int]:
        """Find columns, or ranges such as "W0-W3", "3-14", or "3-" for all from there on."""
        return [i for column in columns or [] for i in self._range(column) or [self.find(column)]]

    def _range(self, column: str | int) -> range | None:
        if not isinstance(column, str) or "-" not in column or self.named(column):
            return None
        for dash in re.finditer("-", column):  # titles may hold dashes too
            first, last = column[: dash.start()].strip(), column[dash.end() :].strip()
            with contextlib.suppress(ValueError):
                return range(self.find(first), self.find(last) + 1 if last else self.width)
        return None


def read_table(source: Source, dialect: Dialect) -> Table:
    return table_of(open_source(source, dialect), dialect)


def open_source(source: Source, dialect: Dialect) -> Grid | Text:
    """A source's cells or its text. A file's first bytes tell its kind."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return _without_skipped(frame_grid("the DataFrame", pd.DataFrame(source)), dialect)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(
            f"A source is a file name or a DataFrame, not a {type(source).__name__}. Pass several "
            "files as separate arguments, and for an array use fb.Paths(array)."
        )
    name, data = str(source), read_bytes(source)
    if data.startswith((b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")):
        raise ValueError(f"{name} is compressed. Unpack it first.")
    if data.startswith(b"PK\x03\x04"):
        return workbook_grid(name, data, dialect)
    if data.startswith(b"PAR1"):
        return _without_skipped(parquet_grid(name, data), dialect)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{name} is an old or encrypted Excel file. Save it as plain xlsx or CSV.")
    return read_text(name, data, dialect)


def _without_skipped(grid: Grid, dialect: Dialect) -> Grid:
    if dialect.skip:
        grid.cells = grid.cells[[not dialect.skips(line) for line in grid.cells.index]]
    return grid


def table_of(content: Grid | Text, dialect: Dialect) -> Table:
    if isinstance(content, Text) and (bulk := read_in_bulk(content, dialect)):
        return Table(**vars(bulk), dialect=dialect)
    grid = content.grid() if isinstance(content, Text) else content
    if grid.header is None:
        grid.header, grid.cells = header_and_rows(grid, dialect.header)
    if grid.cells.empty:
        raise ValueError(f"{grid.name} has no rows of data.")
    return Table(**vars(grid), dialect=dialect)
