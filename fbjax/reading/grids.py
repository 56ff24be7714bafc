"""Turning any supported source into a grid of trimmed cells."""

import array
import csv
import dataclasses
import datetime
import io
import itertools
import os
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from fbjax._files import check_size, decode, read_bytes
from fbjax.reading.options import Dialect

TEXT = "string[pyarrow]"
MAX_CELLS = 200_000_000
_BLANKS = " \t\r\n\u00a0\u202f\u2009\u200b\ufeff"
_BATCH_ROWS = 256  # so few that they are gone before the garbage collector has to visit them


@dataclasses.dataclass
class Grid:
    """Cells indexed by line number. Columns are text, or numbers where the source types them."""

    name: str
    cells: pd.DataFrame
    header: list[str] | None = None  # set where the source itself names its columns
    usual_decimal: str | None = None  # the mark that the kind of source implies, if any
    notes: list[str] = dataclasses.field(default_factory=list)


def read_grid(source: Any, dialect: Dialect) -> Grid:
    if isinstance(source, pd.DataFrame | pd.Series):
        return _frame_grid("the DataFrame", pd.DataFrame(source))
    if not isinstance(source, str | os.PathLike):
        raise ValueError(
            f"A source is a file name or a DataFrame, not a {type(source).__name__}. Pass several "
            "files as separate arguments, and for an array use fb.Paths(array)."
        )
    name, data = str(source), read_bytes(source)
    if data.startswith((b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")):
        raise ValueError(f"{name} is compressed. Unpack it first.")
    if data.startswith(b"PK\x03\x04"):
        return _workbook_grid(name, data, dialect.sheet)
    if data.startswith(b"PAR1"):
        return _parquet_grid(name, data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{name} is an old or encrypted Excel file. Save it as plain xlsx or CSV.")
    return _text_grid(name, data, dialect)


def _check_cells(name: str, count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(f"{name} has more than {MAX_CELLS:,} cells. Use part of it.")


def _from_rows(name: str, rows: Iterable[tuple[int, list[str]]]) -> pd.DataFrame:
    """Rows move into compact columns a batch at a time, so that few Python strings live at once."""
    lines, batches = array.array("q"), []
    rows, width = iter(rows), 1
    while batch := list(itertools.islice(rows, _BATCH_ROWS)):
        numbers, cells = zip(*batch, strict=True)
        lines.extend(numbers)
        width = max(width, *map(len, cells))
        _check_cells(name, len(lines) * width)
        columns = itertools.zip_longest(*cells, fillvalue="")
        batches.append((len(batch), [pa.array(column, pa.large_string()) for column in columns]))
    if not batches:
        raise ValueError(f"{name} is empty.")

    def column(i: int) -> Any:
        blank = pa.scalar("", pa.large_string())
        parts = [found[i] if i < len(found) else pa.repeat(blank, n) for n, found in batches]
        return pd.array(compute.utf8_trim(pa.concat_arrays(parts), _BLANKS), dtype=TEXT)

    return pd.DataFrame({i: column(i) for i in range(width)}, index=np.asarray(lines))


def _text_grid(name: str, data: bytes, dialect: Dialect) -> Grid:
    text, assumed = decode(name, data, dialect.encoding)
    text = re.sub("\r+\n|[\r\x85\u2028]", "\n", text)
    delimiter = dialect.delimiter
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    delimiter = delimiter or _delimiter(name, text)
    grid = Grid(name, _from_rows(name, _rows(name, text, delimiter)))
    grid.usual_decimal = "." if delimiter in ", " else None
    if assumed:
        grid.notes.append(f"{name} is not UTF-8; its names were read as Windows-1252 (--encoding).")
    return grid


def _rows(name: str, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    lines: Iterable[str] = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="\n")
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if any(row):
                yield reader.line_num, row
    except csv.Error as error:
        raise ValueError(
            f"{name}, line {reader.line_num}: {error}. Look for an unclosed quote."
        ) from None


def _delimiter(name: str, text: str) -> str:
    """The first candidate that splits most lines alike. Commas, maybe decimal, come late."""
    head = text[:1_000_000]
    for candidate in "\t;|, ":
        try:
            widths = [len(row) for _, row in itertools.islice(_rows(name, head, candidate), 200)]
        except ValueError:
            continue
        if sum(width > 1 for width in widths) <= len(widths) / 2:
            continue
        common = Counter(widths).most_common(1)[0][0]
        if candidate in ", " and widths[0] == 1 and common == 2 and widths.count(1) == 1:
            raise ValueError(
                f"{name}: line 1 has one cell and the others two. For one column of numbers pass "
                "--delimiter ';', and for two columns under a title pass --delimiter "
                f"'{candidate}'."
            )
        return candidate
    return ";" if re.search(r"\d,\d", head) else ","


def _cell_text(value: Any) -> str:
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    return str(value)


def _workbook_grid(name: str, data: bytes, sheet: str | None) -> Grid:
    import openpyxl

    try:
        check_size(
            f"{name}, unpacked,",
            sum(i.file_size for i in zipfile.ZipFile(io.BytesIO(data)).infolist()),
        )
        with warnings.catch_warnings(action="ignore"):  # about styles and other parts unused here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for page in book.worksheets:
                page.reset_dimensions()  # some writers state them wrongly
            filled = {
                p.title: p
                for p in book.worksheets
                if any(any(c is not None for c in r) for r in p.values)
            }
            if sheet not in filled and (sheet is not None or len(filled) != 1):
                raise ValueError(
                    f"{name} has data on the sheets {list(filled)}. Pick one with --sheet."
                )
            rows = enumerate(filled[sheet or next(iter(filled))].values, 1)
            cells = _from_rows(
                name, ((line, [_cell_text(c) for c in row]) for line, row in rows if row)
            )
    except ValueError:
        raise
    except Exception as error:  # a damaged archive fails in many ways
        raise ValueError(
            f"{name} is damaged or not an xlsx workbook ({error}). Unpack any other archive first."
        ) from None
    return Grid(name, cells, usual_decimal=".")


def _parquet_grid(name: str, data: bytes) -> Grid:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        _check_cells(name, file.metadata.num_rows * file.metadata.num_columns)
        return _frame_grid(name, file.read().to_pandas())
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{name} is a damaged or cut-off Parquet file ({error}).") from None


def _frame_grid(name: str, frame: pd.DataFrame) -> Grid:
    header = [_cell_text(column).strip(_BLANKS) for column in frame.columns]
    columns = [frame.iloc[:, i] for i in range(frame.shape[1])]
    if any(frame.index.names) or not frame.index.equals(pd.RangeIndex(len(frame))):
        header = [_cell_text(level) for level in frame.index.names] + header
        columns = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)] + columns

    def typed(column: Any) -> Any:
        if column.dtype.kind in "fiu":
            return column.to_numpy(np.float64, na_value=np.nan)
        return pd.array([_cell_text(value).strip(_BLANKS) for value in column], dtype=TEXT)

    cells = pd.DataFrame(dict(enumerate(map(typed, columns))), index=range(1, len(frame) + 1))
    return Grid(name, cells, header, usual_decimal=".")


def is_array_file(source: Any) -> bool:
    return isinstance(source, str | Path) and Path(source).suffix.lower() == ".npy"


def read_array(path: Any) -> np.ndarray:
    try:
        # Mapping checks the header against the file's size before anything is allocated.
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
        shape, kind = mapped.shape, mapped.dtype.kind
    except (ValueError, EOFError, AttributeError):
        raise ValueError(f"{path} is damaged, or not an npy file of plain numbers.") from None
    if kind not in "fiu" or len(shape) not in (2, 3):
        raise ValueError(
            f"{path} must hold numbers shaped (n, T) or (n, T, D), not {mapped.dtype} {shape}."
        )
    check_size(path, mapped.nbytes)
    return np.array(mapped, np.float32 if mapped.dtype == np.float32 else np.float64)
