"""A grid from a sheet of an xlsx file."""

import io
import itertools
import re
import warnings
import zipfile
from typing import Any

from fbjax.basics.files import check_size
from fbjax.reading.options import Dialect
from fbjax.reading.tables.grids import Grid, cell_text, from_rows
from fbjax.reading.tables.numbers import UNCALCULATED
from fbjax.reading.titles import some


def workbook_grid(name: str, data: bytes, dialect: Dialect) -> Grid:
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        check_size(f"{name}, unpacked,", sum(part.file_size for part in archive.infolist()))
        with warnings.catch_warnings(action="ignore"):  # about styles and other parts unused here
            written = _chosen_sheet(name, data, dialect.sheet)
            sheet = _sheets(data, results=True)[written.title]
            rows = [[cell_text(value) for value in row] for row in sheet.values]
            stale = _uncalculated(archive, written, sheet)
    except ValueError:
        raise
    except Exception as error:  # a damaged archive fails in many ways
        raise ValueError(
            f"{name} is damaged or not an xlsx workbook ({error}). Unpack any other archive first."
        ) from None
    for cell in stale:
        rows[cell.row - 1][cell.column - 1] = f"{UNCALCULATED} {cell.coordinate}"
    lines = ((line, row) for line, row in enumerate(rows, 1) if row and not dialect.skips(line))
    grid = Grid(name, from_rows(name, lines), usual_decimal=".")
    if stale:
        cells = some(cell.coordinate for cell in stale)
        grid.notes.append(f"The formulas in {cells} of {name} were never calculated.")
    return grid


def _sheets(data: bytes, results: bool) -> dict[str, Any]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some writers state them wrongly
    return {sheet.title: sheet for sheet in book.worksheets}


def _chosen_sheet(name: str, data: bytes, wanted: str | None) -> Any:
    """The wanted sheet, or the only visible one that has data. Its cells hold their formulas."""
    filled = {
        title: sheet
        for title, sheet in _sheets(data, results=False).items()
        if (sheet.sheet_state == "visible" or title == wanted)
        and any(any(value is not None for value in row) for row in sheet.values)
    }
    if wanted not in filled and (wanted is not None or len(filled) != 1):
        raise ValueError(f"{name} has data on the sheets {list(filled)}. Pick one with --sheet.")
    return filled[wanted or next(iter(filled))]


def _uncalculated(archive: zipfile.ZipFile, written: Any, calculated: Any) -> list[Any]:
    """The cells whose formula has no result, or only a 0 and a request to recalculate."""
    parts = (archive.read(part) for part in archive.namelist() if "worksheets/" in part)
    if not any(re.search(rb"<(?:\w+:)?f[ >]", part) for part in parts):
        return []
    formulas, results = (itertools.chain.from_iterable(x.rows) for x in (written, calculated))
    pairs = [pair for pair in zip(formulas, results, strict=True) if pair[0].data_type == "f"]
    asked = re.search(rb'fullCalcOnLoad="(?:1|true)"', archive.read("xl/workbook.xml"))
    if asked and all(result.value == 0 for _, result in pairs):
        return [formula for formula, _ in pairs]
    return [cell for cell, result in pairs if result.value is None and result.data_type == "n"]
