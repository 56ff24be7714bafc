"""Numbers as people write them."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

MISSING = (
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "#nv",
    "nan",
    "<na>",
    "null",
    "none",
    "-",
    "–",
    "—",
    "?",
    "\\n",
)
_GROUPING = " '’\u00a0\u202f\u2009"


def _pattern(decimal: str) -> str:
    point, group = re.escape(decimal), f"[{',' if decimal == '.' else '.'}{_GROUPING}]"
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return rf"[+-]?(?:(?:\d+|{grouped})(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?"


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}
_EITHER = "|".join(_PATTERNS.values())
_AMBIGUOUS = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"


def is_typed(column: pd.Series) -> bool:
    return column.dtype.kind == "f"


def is_missing(column: pd.Series) -> NDArray[np.bool_]:
    return (column.isna() if is_typed(column) else column.str.lower().isin(MISSING)).to_numpy(bool)


def _plain(column: pd.Series) -> pd.Series:
    """Without currency signs, and with the usual minus."""
    if not column.str.contains(r"[^0-9.,eE+-]|\d-$").any():
        return column
    column = column.str.replace("[ \u00a0]?[$€£¥][ \u00a0]?", "", regex=True).str.replace("−", "-")
    column = column.str.replace(r'^(?:="(.*)"|\'(.*))$', r"\1\2", regex=True)
    return column.str.replace(r"^(?:\((.+)\)|(.*\d)-)$", r"-\1\2", regex=True)


def is_number(column: pd.Series) -> NDArray[np.bool_]:
    """Whether each cell is a number under either decimal mark."""
    found = column.notna() if is_typed(column) else _plain(column).str.fullmatch(f"(?:{_EITHER})")
    return found.to_numpy(bool)


def is_prose(column: pd.Series) -> NDArray[np.bool_]:
    """Whether each cell is text that is neither missing nor a mistyped number."""
    if is_typed(column):
        return np.zeros(len(column), bool)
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
    """The columns as (rows, columns), with NaN where a value is missing.

    One decimal mark serves them all. A cell such as 1,234 fits both marks, so it needs other cells
    to show which one the file uses.
    """
    texts = {i: _plain(c[~is_missing(c)]) for i, c in enumerate(columns) if not is_typed(c)}
    decimal = decimal or _decimal_mark(name, list(texts.values()), usual)
    result = np.full((len(columns[0]), len(columns)), np.nan)
    for i, column in enumerate(columns):
        if i not in texts:
            result[:, i] = column
        elif not (valid := texts[i].str.fullmatch(_PATTERNS[decimal])).all():
            raise ValueError(
                f"{_cell(name, column, valid.idxmin())} is not a number with the decimal mark "
                f"{decimal!r}. Correct it, or choose with --columns, --label or --decimal."
            )
        else:
            digits = (
                texts[i].str.replace(f"[^0-9eE{decimal}+-]", "", regex=True).str.replace(",", ".")
            )
            result[~is_missing(column), i] = digits.astype("float64[pyarrow]").to_numpy(np.float64)
        if np.isinf(result[:, i]).any():
            line = column.index[np.isinf(result[:, i]).argmax()]
            raise ValueError(
                f"{_cell(name, column, line)} is infinite. Correct or empty that cell."
            )
    return result


def _cell(name: str, column: pd.Series, line: int) -> str:
    return f"{name}, line {line}, column {column.name}: {str(column[line])[:40]!r}"


def _decimal_mark(name: str, columns: list[pd.Series], usual: str | None) -> str:
    votes, doubtful = {".": 0, ",": 0}, []
    for column in columns:
        marked = column[column.str.contains("[.,]")]
        unclear = marked.str.fullmatch(_AMBIGUOUS)
        doubtful += [marked[unclear]] if unclear.any() else []
        for mark, pattern in _PATTERNS.items():
            votes[mark] += int(marked[~unclear].head(1000).str.fullmatch(pattern).sum())
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    for column in doubtful:
        unsettled = column if usual is None else column[column.str.contains(",")]
        if len(unsettled):
            raise ValueError(
                f"{_cell(name, unsettled, unsettled.index[0])} could hold a decimal mark or a "
                "thousands separator. Pass --decimal '.' or --decimal ','."
            )
    return "."
