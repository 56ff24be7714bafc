"""Numbers and missing values as people write them."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import compute

from fbjax.basics.arguments import warn

MISSING = (
    *("", "na", "n/a", "n.a.", "#n/a", "#nv", "nan", "<na>", "null", "none"),
    *("-", "–", "—", "?", "\\n", ".", "..", "n/e", "***", "****"),
    *("-nan", "+nan", "nan(ind)", "-nan(ind)", "1.#qnan", "-1.#qnan", "1.#ind", "-1.#ind"),  # C's
)
_NINES = [9.99, 99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999]
_CODES = np.array([*(-nines for nines in _NINES), *_NINES[1:], -32768, -8888, -7777])
UNCALCULATED = "#UNCALCULATED"  # stands, with its address, for a formula that has no result
_JOINED_CELLS = 100_000
_GROUPING = " '’\u00a0\u202f\u2009"


def _pattern(decimal: str) -> str:
    point, group = re.escape(decimal), f"[{',' if decimal == '.' else '.'}{_GROUPING}]"
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    pattern = rf"[+-]?(?:(?:\d+|{grouped})(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?"
    return pattern.replace(r"\d", "[0-9]")


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}
_EITHER = "|".join(_PATTERNS.values())
_AMBIGUOUS = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"


def is_typed(column: pd.Series) -> bool:
    return column.dtype.kind == "f"


def is_missing(column: pd.Series) -> NDArray[np.bool_]:
    return (column.isna() if is_typed(column) else column.str.lower().isin(MISSING)).to_numpy(bool)


def _plain(column: pd.Series) -> pd.Series:
    """The cells without currency signs, and with the usual minus."""
    if not column.str.contains(r"[^0-9.,eE+-]|\d-$").any():
        return column
    if column.str.contains("[\uff0b-\uff19]").any():  # full-width digits and marks
        column = column.str.translate({code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)})
    column = column.str.replace("[ \u00a0]?[$€£¥][ \u00a0]?", "", regex=True).str.replace("−", "-")
    column = column.str.replace(r'^(?:="(.*)"|\'(.*))$', r"\1\2", regex=True)
    return column.str.replace(r"^(?:\((.+)\)|(.*\d)-)$", r"-\1\2", regex=True)


def is_number(column: pd.Series) -> NDArray[np.bool_]:
    """Whether each cell is a number under either decimal mark."""
    return column.notna().to_numpy(bool) if is_typed(column) else _matches(_plain(column), _EITHER)


def _matches(column: pd.Series, pattern: str) -> NDArray[np.bool_]:
    """`str.fullmatch`, without the milliseconds in which pandas inspects a long pattern."""
    found = compute.match_substring_regex(pa.array(column, pa.large_string()), f"^(?:{pattern})$")
    return np.asarray(found.fill_null(False))


def flattened(cells: pd.DataFrame) -> pd.Series:
    """A few rows of text as one column, row by row, so that one call serves any width."""
    return pd.Series(cells.to_numpy(object).ravel(), dtype=cells.dtypes.iloc[0])


def is_prose(column: pd.Series) -> NDArray[np.bool_]:
    """Whether each cell is text that is neither missing nor a mistyped number."""
    return ~is_missing(column) & ~column.str.contains(r"^\W*\d|^#").to_numpy(bool)


def common_step(cells: pd.Series) -> int:
    """The step between whole numbers that change evenly, and otherwise 0."""
    if len(cells) < 2 or not cells.str.fullmatch(r"\d{1,15}").all():
        return 0
    steps = np.diff(cells.astype("int64").to_numpy())
    return int(steps[0]) if (steps == steps[0]).all() else 0


def read_numbers(
    name: str, columns: list[pd.Series], decimal: str | None, usual: str | None
) -> NDArray[np.float64]:
    """Columns of text as (rows, columns), with NaN where a value is missing.

    One decimal mark serves them all. A cell such as 1,234 fits both marks, so it needs other cells
    to show which one the file uses.
    """
    lines = columns[0].index
    result = np.full((len(columns), len(lines)), np.nan)

    def cell(place: int) -> str:
        column, row = columns[place // len(lines)], place % len(lines)
        return f"{name}, line {lines[row]}, column {column.name}: {str(column.iloc[row])[:40]!r}"

    # Short columns are joined, as each call has a cost. Cells are indexed by their place in result.
    texts, step = [], max(1, _JOINED_CELLS // len(lines))
    for first in range(0, len(columns), step):
        joined = pd.concat(columns[first : first + step], ignore_index=True)
        joined.index += first * len(lines)
        texts.append(_plain(joined[~is_missing(joined)]))
    decimal = decimal or decimal_mark(texts, usual, cell)
    for text in texts:
        if not (valid := text.str.fullmatch(_PATTERNS[decimal])).all():
            if (wrong := text[valid.idxmin()]).startswith(UNCALCULATED):
                raise ValueError(
                    f"{name}, cell {wrong.split()[-1]} holds a formula that was never calculated. "
                    "Open the file in a spreadsheet program and save it, or choose other --columns."
                )
            raise ValueError(
                f"{cell(valid.idxmin())} is not a number with the decimal mark {decimal!r}. If it "
                f"marks a missing value, pass --missing={wrong[:40]!r}. Otherwise correct it, or "
                "choose with --columns, --skip, --label or --decimal."
            )
        digits = text.str.replace(f"[^0-9eE{decimal}+-]", "", regex=True).str.replace(",", ".")
        result.flat[text.index.to_numpy()] = digits.astype("float64[pyarrow]").to_numpy(np.float64)
    return np.ascontiguousarray(result.T)


def decimal_mark(columns: list[pd.Series], usual: str | None, cell: Callable = str) -> str:
    """The mark that most cells show. `cell` describes a cell by its index, for the error."""
    votes, ambiguous = {".": 0, ",": 0}, []
    for column in columns:
        marked = column[column.str.contains("[.,]")]
        unclear = marked.str.fullmatch(_AMBIGUOUS)
        ambiguous.append(marked[unclear])
        for mark, pattern in _PATTERNS.items():
            votes[mark] += int(_matches(marked[~unclear].head(1000), pattern).sum())
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    for column in ambiguous:
        if len(unsettled := column if usual is None else column[column.str.contains(",")]):
            raise ValueError(
                f"{cell(unsettled.index[0])} could hold a decimal mark or a thousands separator. "
                "Pass --decimal '.' or --decimal ','."
            )
    return "."


def warn_of_missing_code(values: NDArray[np.floating]) -> None:
    """Warn if a variable's least or greatest value is a usual code, and far from the rest."""
    for variable in np.moveaxis(values, -1, 0):
        for end in (np.fmin.reduce(variable, None), np.fmax.reduce(variable, None)):
            if not np.isclose(end, _CODES, rtol=1e-7, atol=0).any():
                continue
            rest = variable[(variable != end) & ~np.isnan(variable)]
            if len(rest) and (abs(rest - end).min() > np.ptp(rest) or end < -90 < 0 <= rest.min()):
                warn(
                    f"{end:g} was read as a value, but looks like a code for a missing one. If it "
                    f"is, pass --missing={end:g}."
                )
                return
