"""Reading a large, clean table at once: its layout comes from a sample, and pyarrow parses it.

Whatever does not fit the sample's layout makes this give up. The careful reader then takes the
whole file, and names the line.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute
from pyarrow import csv as arrow_csv

from fbjax.reading.options import Dialect
from fbjax.reading.tables.grids import BLANKS, TEXT, Grid, check_cells
from fbjax.reading.tables.numbers import MISSING, decimal_mark, flattened
from fbjax.reading.tables.surroundings import header_and_rows, is_summary, note_lines
from fbjax.reading.tables.text import Text
from fbjax.reading.titles import DATES, LABELS, STAGES, fold

SMALLEST_BULK = 2**17  # bytes
_HEAD_LINES, _TAIL_LINES, _SAMPLE_COLUMNS = 120, 30, 12
_PLAIN_NUMBER = re.compile(r"[+-]?[0-9]*[.,]?[0-9]+(?:[eE][+-]?[0-9]+)?")
_IDENTIFIER = re.compile(r"0\d+|\d{13,}")
_SPELLINGS = ["NaN", *(case(text) for text in MISSING for case in (str, str.upper, str.title))]


def read_in_bulk(text: Text, dialect: Dialect) -> Grid | None:
    """The table below its header, or None if the careful reader must take it."""
    if len(text.data) < SMALLEST_BULK or text.delimiter == " ":
        return None
    try:
        return _read(text, dialect)
    except (ValueError, pa.ArrowException):
        return None


class _Plan(NamedTuple):
    """The layout that the first and the last lines show."""

    header: list[str] | None
    lines: range  # of data, numbered from 1
    width: int
    text_columns: list[int]
    decimal: str
    notes: list[str]


def _read(text: Text, dialect: Dialect) -> Grid | None:
    data, starts = text.data, _line_starts(text.data)
    count = len(starts) - 1
    head_end = min(_HEAD_LINES, count)
    tail_start = max(head_end, count - _TAIL_LINES)
    rows = dict(text.rows(data[: starts[head_end]].decode()))
    rows |= text.rows(data[starts[tail_start] :].decode(), tail_start + 1)
    if (plan := _plan(text, dialect, rows, head_end, unseen=tail_start - head_end)) is None:
        return None
    check_cells(text.name, len(plan.lines) * plan.width)

    body = pa.py_buffer(data)[starts[plan.lines[0] - 1] : starts[plan.lines[-1]]]
    names = [str(i) for i in range(plan.width)]
    types = {x: pa.large_string() if int(x) in plan.text_columns else pa.float64() for x in names}
    table = arrow_csv.read_csv(
        pa.BufferReader(body),
        arrow_csv.ReadOptions(column_names=names, block_size=max(2**21, 2000 * plan.width)),
        arrow_csv.ParseOptions(delimiter=text.delimiter),
        arrow_csv.ConvertOptions(
            column_types=types, null_values=_SPELLINGS, decimal_point=plan.decimal
        ),
    )
    if table.num_rows != len(plan.lines):  # empty lines, or a quoted line end
        return None
    cells = _as_frame(table, plan.text_columns, plan.lines)
    worded = 0 in plan.text_columns and not cells[0].str.isdecimal().all()
    if worded and (is_summary(cells[0]) | (cells[0] == "")).any():
        return None
    return Grid(text.name, cells, plan.header, plan.decimal, plan.notes)


def _line_starts(data: bytes) -> np.ndarray:
    """Where each line begins, and then where the last one ends."""
    codes, size = np.frombuffer(data, np.uint8), 2**18  # a part fits the processor's cache
    firsts = range(0, len(codes), size)
    starts = [np.flatnonzero(codes[i : i + size] == ord("\n")) + (i + 1) for i in firsts]
    return np.concatenate([[0], *starts, [len(data)]])


def _plan(
    text: Text, dialect: Dialect, rows: dict[int, list[str]], head_end: int, unseen: int
) -> _Plan | None:
    # In the sample the tail follows the head with no gap, and only the leading columns count.
    numbered = ((n if n <= head_end else n - unseen, row) for n, row in rows.items())
    grid = text.grid((n, row[:_SAMPLE_COLUMNS]) for n, row in numbered)
    header, sample = header_and_rows(grid, dialect.header)
    if len(sample) < 2 or any("second table" in note for note in grid.notes):
        return None
    first, last = int(sample.index[0]), int(sample.index[-1])
    unbroken = len(sample) == last - first + 1 and (not unseen or first <= head_end < last)
    if not unbroken or sample.shape[1] != min(width := len(rows[first]), _SAMPLE_COLUMNS):
        return None
    lines = range(first, last + unseen + 1)
    around = [number for number in rows if number not in lines]
    if header:
        header_line = max(number for number in around if number < first)
        titles = [title.strip(BLANKS) for title in rows[header_line]]
        if titles[:_SAMPLE_COLUMNS] != header or len(titles) != width:
            return None
        header = titles
        around.remove(header_line)

    columns = sample.to_numpy(object).T.tolist()
    text_columns = [i for i, column in enumerate(columns) if _stays_text(column, i, header)]
    plain = sample.drop(columns=sample.columns[text_columns])
    beyond = range(_SAMPLE_COLUMNS, width)
    text_columns += [i for i in beyond if re.search("[^-+.,eE0-9 ]", rows[first][i])]
    numbers = [flattened(plain)] if plain.size else []
    decimal = dialect.decimal or decimal_mark(numbers, grid.usual_decimal)
    grid.notes = [note for note in grid.notes if not note.startswith("Left out line ")]
    note_lines(grid, around, "text around the table")
    return _Plan(header, lines, width, text_columns, decimal, grid.notes)


def _stays_text(sample: list[str], index: int, header: list[str] | None) -> bool:
    """Whether a column must stay text: it holds more than plain numbers, or may be labels."""
    present = [cell for cell in sample if cell.lower() not in MISSING]
    if not all(map(_PLAIN_NUMBER.fullmatch, present)):
        return True
    titled = header is not None and fold(header[index]) in (*LABELS, *STAGES, *DATES)
    named = index == 0 or titled or any(map(_IDENTIFIER.fullmatch, present))
    return named and all(map(str.isdecimal, present))


def _as_frame(table: pa.Table, text_columns: list[int], lines: range) -> pd.DataFrame:
    typed = np.setdiff1d(np.arange(table.num_columns), text_columns)
    chunks = [chunk for column in table.select(typed.tolist()).columns for chunk in column.chunks]
    numbers = pa.chunked_array(chunks, pa.float64()).to_numpy().reshape(len(typed), len(lines))
    cells = pd.DataFrame(numbers.T, lines, typed, copy=False)
    for i in text_columns:
        cells.insert(i, i, pd.array(compute.utf8_trim(table.column(i), BLANKS), dtype=TEXT))
    return cells
