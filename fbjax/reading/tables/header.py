"""Telling a header from a first row of data."""

import numpy as np
import pandas as pd

from fbjax.reading.tables.grids import JUDGED_COLUMNS, Grid
from fbjax.reading.tables.numbers import common_step, flattened, is_missing, is_number, is_prose
from fbjax.reading.times.dates import look_like_dates
from fbjax.reading.titles import LABELS, STAGES, fold, some


def has_header(grid: Grid, cells: pd.DataFrame) -> bool:
    top, body = cells.iloc[0], cells.iloc[1:200]
    numeric_below = is_number(flattened(body)).reshape(body.shape).sum(0) > len(body) / 2
    words = ~is_number(top) & ~is_missing(top)
    if not len(body):
        return bool(words[1:].any())
    over_dates = _has_title_over_dates(top[~numeric_below], body.loc[:, ~numeric_below])
    if over_dates or (words.any() and _are_levels(top[~words], body)):
        return True
    if words[numeric_below].any():
        # One word among numbers that do not count stages is more likely a typing error.
        titled_first = bool(words[0] and numeric_below[0])
        return titled_first or words[numeric_below].mean() >= 0.5 or _rise_evenly(top[~words])
    corner, first = fold(top.iloc[0]), body.iloc[:, 0]
    over_labels = (not numeric_below[0] and (first != "").all()) or _rise_evenly(first)
    if not numeric_below.any() or (over_labels and corner in ("", *LABELS, *STAGES)):
        return True
    counting = _rise_evenly(top[is_number(top)])
    below = body.loc[:, numeric_below]
    if counting and (corner == "" or flattened(below).str.contains(r"[.,]\d").any()):
        grid.notes.append(f"Line {top.name} of {grid.name} was taken as the header (--no-header).")
        return True
    if counting or _stands_apart(top[numeric_below], below):
        raise ValueError(
            f"{grid.name}, line {top.name} ({some(top)}) could be stage numbers or data. Pass "
            "--header or --no-header."
        )
    return False


def is_second_header(row: pd.Series, below: pd.Series) -> bool:
    """Whether a row has only words or dashes, such as units, where the next has numbers."""
    if len(row) == 1 or is_number(row).any() or row.str.match(r"\d").any():
        return False
    above_numbers = row[is_number(below)]
    units = is_prose(above_numbers) | above_numbers.isin(("-", "–")).to_numpy(bool)
    named_path = row.iloc[0] not in ("", "-", "–") and not is_prose(above_numbers).any()
    return bool(units.any() and (units | (above_numbers == "")).all() and not named_path)


def _has_title_over_dates(top: pd.Series, body: pd.DataFrame) -> bool:
    """Whether a word with no digit stands over dates."""
    words = top.str.fullmatch(r"\D*[^\W\d]\D*") & ~is_missing(top)
    titled = np.flatnonzero(words.iloc[:JUDGED_COLUMNS])
    return any(look_like_dates(body.iloc[:, i]) for i in titled)


def _are_levels(cells: pd.Series, body: pd.DataFrame) -> bool:
    """Whether the cells are quantiles' levels around 0.5, over numbers that are not such."""
    if len(cells) < 2 or not cells.str.fullmatch(r"0\.\d{1,3}").all():
        return False
    levels = cells.astype(float).to_numpy()
    mirrored = (np.diff(levels) > 0).all() and np.allclose(levels + levels[::-1], 1)
    return bool(mirrored and not (body[cells.index].iloc[0] == cells).all())


def _rise_evenly(cells: pd.Series) -> bool:
    """Whether the cells are whole numbers that rise in equal steps."""
    step = common_step(cells)
    return step == 1 or (step > 0 and len(cells) > 2)


def _stands_apart(top: pd.Series, below: pd.DataFrame) -> bool:
    """Whether a row rises as times do, and is unlike the rows below it."""

    def roughly(cells: pd.Series) -> pd.Series:
        return pd.to_numeric(cells.str.replace(",", "."), errors="coerce").astype(float)

    row = roughly(top)
    if len(row) < 2 or not (np.diff(row) > 0).all():
        return False
    rest = pd.DataFrame(roughly(flattened(below)).to_numpy().reshape(below.shape), None, row.index)
    if top.str.fullmatch(r"(?:19|20|21)\d\d").all() and not rest.stack().between(1500, 2500).all():
        return True
    reach = 3 * (rest.max() - rest.min())
    return len(rest) >= 5 and bool(((row - rest.median()).abs() > reach).mean() > 0.5)
