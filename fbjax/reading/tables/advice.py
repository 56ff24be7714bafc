"""Advice for a file whose table begins below other lines. It is tried before it is given."""

import dataclasses
import re
from collections.abc import Callable
from pathlib import Path

from fbjax.basics.types import Result
from fbjax.reading.options import Dialect
from fbjax.reading.tables.table import Source

_TOP_BYTES = 2**16
_TOP_LINES = 200


def with_advice(read: Callable[[Dialect], Result], source: Source, dialect: Dialect) -> Result:
    """Call `read`. If it fails but would work with `skip`, the error says so."""
    try:
        return read(dialect)
    except ValueError as error:
        if dialect.skip is not None or not (above := _lines_above_titles(source)):
            raise
        try:
            read(dataclasses.replace(dialect, skip=above))
        except ValueError:
            raise error from None
        advice = f"The table of {source} seems to begin at line {above + 1}: pass --skip {above}."
        raise ValueError(f"{advice} As it stands: {error}") from None


def _lines_above_titles(source: Source) -> int:
    """The titles are the last line of words that has several lines of numbers below it."""
    if not isinstance(source, str | Path) or not Path(source).is_file():
        return 0
    with open(source, "rb") as file:
        lines = file.read(_TOP_BYTES).decode(errors="ignore").splitlines()[:_TOP_LINES]
    cells = [re.findall(r'[^\s,;|"]+', line) for line in lines]
    numbers = [sum(bool(re.match(r"[-+.]?\d", cell)) for cell in row) for row in cells]
    worded = [len(row) > max(1, 2 * count) for count, row in zip(numbers, cells, strict=True)]
    starts = [i for i in range(len(lines) - 3) if worded[i] and not any(worded[i + 1 : i + 4])]
    start = starts[-1] if starts else 0
    while start and worded[start - 1] and len(cells[start - 1]) == len(cells[start]):
        start -= 1  # from a row of units to the titles
    return start
