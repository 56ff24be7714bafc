"""Grids of trimmed cells, from rows of text, a DataFrame or a Parquet file; and npy arrays."""

import array
import dataclasses
import datetime
import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import TypeGuard

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.extensions import ExtensionArray
from pyarrow import compute

from fbjax.basics.files import PathLike, check_size

TEXT = "string[pyarrow]"
MAX_CELLS = 200_000_000
JUDGED_COLUMNS = 16  # the leading columns, from which a layout is judged
BLANKS = " \t\r\n\u00a0\u202f\u2009\u200b\ufeff"
_BATCH_ROWS = 256  # so few that they are gone before the garbage collector has to visit them

Row = tuple[int, list[str]]  # a line's number and its cells


@dataclasses.dataclass
class Grid:
    """Cells indexed by line number. Columns are text, or numbers where the source types them."""

    name: str
    cells: pd.DataFrame
    header: list[str] | None = None  # set where the source itself names its columns
    usual_decimal: str | None = None  # the mark that the kind of source implies, if any
    notes: list[str] = dataclasses.field(default_factory=list)


def check_cells(name: str, count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(f"{name} has more than {MAX_CELLS:,} cells. Use part of it.")


def from_rows(name: str, rows: Iterable[Row]) -> pd.DataFrame:
    """Rows move into compact columns a batch at a time, so that few Python strings live at once."""
    lines, batches = array.array("q"), []
    rows, width = iter(rows), 1
    while batch := list(itertools.islice(rows, _BATCH_ROWS)):
        numbers, cells = zip(*batch, strict=True)
        lines.extend(numbers)
        width = max(width, *map(len, cells))
        check_cells(name, len(lines) * width)
        columns = itertools.zip_longest(*cells, fillvalue="")
        batches.append((len(batch), [pa.array(column, pa.large_string()) for column in columns]))
    if not batches:
        raise ValueError(f"{name} is empty.")

    def column(i: int) -> ExtensionArray:
        blank = pa.scalar("", pa.large_string())
        parts = [found[i] if i < len(found) else pa.repeat(blank, n) for n, found in batches]
        return pd.array(compute.utf8_trim(pa.concat_arrays(parts), BLANKS), dtype=TEXT)

    return pd.DataFrame({i: column(i) for i in range(width)}, index=np.asarray(lines))


def cell_text(value: object) -> str:
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, pd.Period):
        value = value.start_time
    if isinstance(value, datetime.datetime):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    return str(value)


def parquet_grid(name: str, data: bytes) -> Grid:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        check_cells(name, file.metadata.num_rows * file.metadata.num_columns)
        return frame_grid(name, file.read().to_pandas())
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{name} is a damaged or cut-off Parquet file ({error}).") from None


def frame_grid(name: str, frame: pd.DataFrame) -> Grid:
    titles = (title if isinstance(title, tuple) else (title,) for title in frame.columns)
    header = [" ".join(map(cell_text, levels)).strip(BLANKS) for levels in titles]
    columns = [frame.iloc[:, i] for i in range(frame.shape[1])]
    if any(frame.index.names) or not frame.index.equals(pd.RangeIndex(len(frame))):
        header = [cell_text(level) for level in frame.index.names] + header
        columns = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)] + columns

    def typed(column: pd.Series) -> pd.Series:
        # Whole numbers beyond float64's digits are identifiers, and stay exact as text.
        exact = column.dtype.kind in "iu" and not (abs(column) > 2**53).any()
        if exact or column.dtype.kind == "f":
            return column.to_numpy(np.float64, na_value=np.nan)
        return pd.array([cell_text(value).strip(BLANKS) for value in column], dtype=TEXT)

    cells = pd.DataFrame(dict(enumerate(map(typed, columns))), index=range(1, len(frame) + 1))
    return Grid(name, cells, header, usual_decimal=".")


def is_array_file(source: object) -> TypeGuard[PathLike]:
    return isinstance(source, str | Path) and Path(source).suffix.lower() == ".npy"


def read_array(path: PathLike, axes: tuple[int, int] = (2, 3)) -> np.ndarray:
    try:
        # Mapping checks the header against the file's size before anything is allocated.
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
        shape, kind = mapped.shape, mapped.dtype.kind
    except (ValueError, EOFError, AttributeError):
        raise ValueError(f"{path} is damaged, or not an npy file of plain numbers.") from None
    if kind not in "fiu" or len(shape) not in axes:
        wanted = "(n, T) or (n, T, D)" if 3 in axes else "(N,) or (N, D)"
        raise ValueError(f"{path} must hold numbers shaped {wanted}, not {mapped.dtype} {shape}.")
    check_size(path, mapped.nbytes)
    return np.array(mapped, np.float32 if mapped.dtype == np.float32 else np.float64)
