"""Finding a table's header and rows among titles, comments, footers and other tables."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fbjax.reading.tables.grids import JUDGED_COLUMNS, Grid
from fbjax.reading.tables.header import has_header, is_second_header
from fbjax.reading.tables.numbers import flattened, is_number, is_prose
from fbjax.reading.titles import DATES, LABELS, ROW_SUMMARIES, fold, some

Mask = NDArray[np.bool_]

_MOST_HEADER_ROWS = 4
_SAMPLE_CELLS = 4000


def header_and_rows(grid: Grid, has_one: bool | None) -> tuple[list[str] | None, pd.DataFrame]:
    """The titles, if there are any, and the rows of data. The grid notes what is left out."""
    cells = grid.cells
    if not _is_bare(cells):
        cells = cells[(cells != "").any(axis=1)]
        if len(cells):
            cells = _without_surroundings(grid, _first_table(grid, _filled_columns(cells)))
        cells = _filled_columns(cells)
    if cells.empty or not (has_header(grid, cells) if has_one is None else has_one):
        return None, cells
    header, cells = cells.iloc[0].tolist(), cells.iloc[1:]
    named = max((i for i, title in enumerate(header) if title), default=len(header)) + 1
    if named < len(header) and (extra := (cells.iloc[:, named:] != "").any(axis=1)).any():
        if named == len(header) - 1 and extra.all() and not is_number(cells.iloc[:, 0]).any():
            return ["", *header[:-1]], cells  # R writes no title over its row names
        raise ValueError(
            f"{grid.name}, line {extra.idxmax()} has more cells than the header's {named}. Look "
            "for a stray separator or an unquoted comma. Pass --delimiter, or --skip for lines "
            "that are no part of the table."
        )
    skipped = np.array(is_summary(cells.iloc[:, 0]), bool)
    if (cells.iloc[:, 0] == header[0]).any():
        skipped |= np.array((cells == header).all(axis=1), bool)
    further = _further_header_rows(cells)
    skipped[:further] = True
    note_lines(grid, cells.index[skipped], "a total or a further header")
    return _joined_titles(header, cells.iloc[:further]), cells[~skipped]


def is_summary(labels: pd.Series) -> pd.Series:
    return labels.str.lower().str.rstrip(":").isin(ROW_SUMMARIES)


def _is_bare(cells: pd.DataFrame) -> bool:
    """Whether all rows are full, and those after the first are alike: nothing surrounds them."""
    if len(cells) < 3 or cells.size > _SAMPLE_CELLS or (np.diff(cells.index) > 1).any():
        return False
    text = flattened(cells)
    numbers = is_number(text).reshape(cells.shape)[1:]
    marked = text.iloc[1:].str.match(r"(?:$|[#*])").any() or text.iloc[0].startswith(("#", "*"))
    return bool(numbers[0].any() and (numbers == numbers[0]).all() and not marked)


def _filled_columns(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.loc[:, (cells != "").any()]


def _count_by_row(cells: pd.DataFrame, test: Callable[[pd.Series], Mask]) -> NDArray[np.int64]:
    """How many of each row's leading cells pass the test."""
    columns = [cells.iloc[:, i] for i in range(min(cells.shape[1], JUDGED_COLUMNS))]
    return test(pd.concat(columns, ignore_index=True)).reshape(len(columns), -1).sum(axis=0)


def _header_starts(cells: pd.DataFrame, data: Mask) -> NDArray[np.intp]:
    """The rows of titles that follow a gap or other text, and stand right above data."""
    words, filled = _count_by_row(cells, is_prose), (cells != "").sum(axis=1).to_numpy()
    no_corner = (cells.iloc[:, 0] == "").to_numpy(bool)
    like_the_first = (cells == cells.iloc[0]).all(axis=1).to_numpy(bool)
    titles = ~data & (words >= min(2, cells.shape[1]))
    titles |= (words > 0) & (like_the_first | (no_corner & (filled == 1)))
    after_break = np.append(True, (np.diff(cells.index) > 1) | ~data[:-1])
    names_dates = cells.iloc[:, 0].str.lower().isin(DATES).to_numpy(bool) & ~like_the_first
    return np.flatnonzero(titles & (after_break | names_dates) & np.append(data[1:], False))


def _first_table(grid: Grid, cells: pd.DataFrame) -> pd.DataFrame:
    data = _count_by_row(cells, is_number) > 0
    parts = np.split(np.arange(len(cells)), _header_starts(cells, data))
    sizes = [int(data[rows].sum()) for rows in parts]
    # What stands above the first header is often a list of settings, unless it is long.
    least = [max(3, max(sizes) / 3)] + [2] * (len(parts) - 1)
    tables = [i for i, size in enumerate(sizes) if size >= least[i]]
    if not tables or cells.shape[1] == 1:
        return cells
    rows = parts[tables[0]]
    start, end = 0, len(cells)
    if any(sizes[1 : tables[0]]) or (len(tables) > 1 and sizes[0] and tables[0]):
        start = rows[0]
    elif tables[0] and not sizes[0]:
        start = _header_top(cells.iloc[: rows[0] + 1])
    if len(tables) > 1:
        end = rows[data[rows]][-1] + 1
        grid.notes.append(
            f"Left out lines {cells.index[end]} to {cells.index[-1]} of {grid.name}: a second "
            f"table. To read that one, pass --skip {cells.index[end] - 1}."
        )
    note_lines(grid, cells.index[:start], "text above the table")
    return _filled_columns(cells.iloc[start:end])


def _header_top(rows: pd.DataFrame) -> int:
    """Where the header begins that ends with the last of these rows, which hold no numbers."""
    filled = (rows.iloc[:, 1:] != "").sum(axis=1).to_numpy()
    last = rows.iloc[-1]
    if fold(last.iloc[0]) in DATES and last.is_unique and (filled[:-1] < filled[-1]).all():
        return len(rows) - 1  # full titles, under those of groups
    after_gaps = np.flatnonzero(np.diff(rows.index) > 1) + 1
    wider = [i for i in after_gaps if filled[i] > filled[:i].max()]
    return int(wider[-1]) if wider else 0


def _without_surroundings(grid: Grid, cells: pd.DataFrame) -> pd.DataFrame:
    """Drop titles, comments and footnotes: lines much shorter than the table's, or of words."""
    filled, numbers = (cells != "").sum(axis=1).to_numpy(), _count_by_row(cells, is_number)
    later = slice(len(cells) // 3, None)
    usual_numbers = max(np.median(numbers[later]), np.median(numbers))
    usual = max(np.median(filled[later]), np.median(filled[numbers >= usual_numbers]))

    title = _short_text(cells, filled, usual)
    words = _count_by_row(cells, is_prose)
    wordy = (words > np.minimum(filled, JUDGED_COLUMNS) / 2) & (numbers < usual_numbers / 2)
    footer = title | wordy | ((filled == 1) & (usual >= 4))
    around = np.logical_and.accumulate(title) | np.logical_and.accumulate(footer[::-1])[::-1]
    if usual <= 2:  # a short header, such as ",value", must not pass for a title
        around &= (cells.iloc[:, 0] != "").to_numpy(bool)

    # A marked line of full width right above the first numbers is the header.
    marked = cells.iloc[:, 0].str.match(r"(?:[#*](?:\s|$)|#[A-Za-z]{2})").to_numpy(bool)
    above_text, among_data = np.append(numbers[1:] == 0, True), numbers.cumsum() > 0
    around |= marked & ((filled != usual) | above_text | ((numbers == 0) & among_data))
    note_lines(grid, cells.index[around], "text around the table")
    return cells[~around]


def _short_text(cells: pd.DataFrame, filled: NDArray[np.int64], usual: float) -> Mask:
    """Rows of at most half the usual length, unless they begin as data do."""
    text = filled <= usual / 2
    leading = [is_number(cells[text].iloc[:, i]) for i in range(min(cells.shape[1], 3))]
    text[text] = ~leading[0] & (~np.any(leading, axis=0) | (filled[text] <= usual / 4))
    # Climate indices state their first and last year above the table.
    return text | ((filled <= min(2, usual / 4)) & (np.arange(len(cells)) < 3))


def _further_header_rows(body: pd.DataFrame) -> int:
    """How many rows of units, formats or further titles stand above the first numbers."""
    if len(body) and is_number(body.iloc[0]).all():
        return 0
    top = [body.iloc[i] for i in range(min(len(body), _MOST_HEADER_ROWS + 1))]
    numbers = next((row for row in top if is_number(row).any()), None)
    for count, row in enumerate(top):
        alone = len(row) > 1 and (row.iloc[1:] == "").all()
        names_index = alone and fold(row.iloc[0]) in (*DATES, *LABELS)
        formats = row.str.fullmatch(r"\d*[sdn]").all()
        if numbers is None or not (names_index or formats or is_second_header(row, numbers)):
            return count
    return 0


def _joined_titles(header: list[str], further: pd.DataFrame) -> list[str]:
    """Further rows tell repeated or missing titles apart, and may name the first column."""
    for row in further.to_numpy(object).tolist():
        if not any(row[1:]):
            header = [row[0], *header[1:]]
        elif len(set(header[1:])) < len(header[1:]):
            pairs = zip(header[1:], row[1:], strict=True)
            header = [header[0], *(f"{a} {b}".strip() for a, b in pairs)]
    return header


def note_lines(grid: Grid, lines: pd.Index | list[int], reason: str) -> None:
    if len(lines):
        grid.notes.append(f"Left out line {some(lines)} of {grid.name}: {reason}.")
