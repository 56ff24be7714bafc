"""Tables of a forecast's quantiles: a row a stage, and columns such as P10, P50 and P90."""

import contextlib
import re
from typing import NamedTuple

import numpy as np

from fbjax.basics.types import Floats
from fbjax.reading.dates import usual_step
from fbjax.reading.options import Layout
from fbjax.reading.stacks import stacked_names, stacks
from fbjax.reading.stamps import read_stamps
from fbjax.reading.table import Table
from fbjax.reading.timeline import stamp_names
from fbjax.reading.titles import STAGES, some

_NUMBER = r"(\d+(?:[.,]\d+)?)"
_LEVEL = re.compile(
    rf"(?<![a-z\d])(?:(lo|lower|hi|upper)[ -]?{_NUMBER} ?%?"
    rf"|(?:p|q|quantile|percentile)[ -]?{_NUMBER} ?%?|{_NUMBER} ?%|(0[.,]\d+)|median)(?![a-z\d])"
)


class Quantiles(NamedTuple):
    levels: Floats  # (K,), increasing
    values: Floats  # (T, K)
    stage_names: list[str] | None


def _level(title: str) -> tuple[str, float] | None:
    """What the title says besides its level, and that level."""
    if not (found := _LEVEL.search(title)):
        return None
    side, *written = found.groups()
    text = next((part for part in written if part), "50").replace(",", ".")
    share = float(text) / (1 if text.startswith("0.") and "%" not in found[0] else 100)
    level = share if side is None else 0.5 + share / 2 * (-1 if side.startswith("lo") else 1)
    rest = (title[: found.start()] + title[found.end() :]).strip(" -.()[]")
    return (rest, round(level, 9)) if 0 < level < 1 else None


def quantile_columns(table: Table, layout: Layout) -> dict[str, dict[float, int]]:
    """For each variable, the column of each level. It is empty for any other table."""
    found: dict[str, dict[float, int]] = {}
    columns = table.find_all(layout.columns) or range(len(table.folded))
    for i in columns if table.header else []:
        if named := _level(table.folded[i]):
            found.setdefault(named[0], {}).setdefault(named[1], i)
    # Periods may be titled P1, P2, ... too, but they count up from the start.
    counted = {0.01, 0.02, 0.03, 0.04}
    found = {name: own for name, own in found.items() if min(own) < 0.5 < max(own)}
    return {name: own for name, own in found.items() if not counted <= set(own)}


def read_quantiles(table: Table, layout: Layout) -> dict[str, Quantiles]:
    """By variable."""
    if layout.by is not None:
        groups, layout = stacks(table, layout)
        parts = [read_quantiles(rows, layout) for rows in groups.values()]
        names = stacked_names(groups, [list(part) for part in parts])
        return dict(zip(names, (own for part in parts for own in part.values()), strict=True))
    if not (variables := quantile_columns(table, layout)):
        raise ValueError(
            f"{table.name} has no quantiles below and above the median. Title their columns like "
            f"P10 and P90, 0.1 and 0.9, or lo-80 and hi-80. It has: {some(table.header or [])}."
        )
    order, stage_names = _stages(table, layout)
    found = {}
    for name, columns in variables.items():
        levels = sorted(columns)
        values = table.numbers([columns[level] for level in levels])
        if np.isnan(values).any():
            line = table.cells.index[np.isnan(values).any(1).argmax()]
            raise ValueError(
                f"{table.name}, line {line}: a quantile is missing. Fill it in, or leave the line "
                f"out with --skip {line}-{line}."
            )
        if (np.diff(values) <= 0).all() and (np.diff(values) < 0).any():
            levels, values = [1 - level for level in reversed(levels)], values[:, ::-1]
            table.notes.append(
                f"The quantiles of {table.name} fall as their levels rise, so the levels were read "
                "as chances of being exceeded."
            )
        found[name] = Quantiles(np.array(levels), values[order], stage_names)
    return found


def _stages(table: Table, layout: Layout) -> tuple[np.ndarray, list[str] | None]:
    """The rows' order in time, and their names."""
    stamps, order, names = None, np.arange(len(table.cells)), None
    with contextlib.suppress(ValueError):  # the column may count hours instead
        stamps = read_stamps(table, layout)
    if stamps:
        order = stamps.dates.argsort()
        names = stamp_names(stamps.dates[order], usual_step(stamps.dates))
    elif titled := table.named(*STAGES, "date", "lead", "horizon"):
        names = table.text(titled[0]).tolist()
    if names and len(set(names)) < len(names):
        raise ValueError(
            f"{table.name} lists a stage twice. Keep one forecast, or name the column that tells "
            "its series apart with --by."
        )
    return order, names
