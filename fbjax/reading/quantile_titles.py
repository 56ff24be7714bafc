"""Which columns of a table hold a forecast's quantiles, by titles such as P10, q0.9 or lo-80."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from fbjax.reading.options import Layout
from fbjax.reading.tables.table import Table
from fbjax.reading.titles import some

_NUMBER = r"((?:0 \d+|2 5|97 5)$|\d+(?:[.,]\d+)?)"  # an underscore may stand for the point
_LEVEL = re.compile(
    rf"(?<![a-z\d])(?:(lo|lower|hi|upper)[ -]?{_NUMBER} ?%?"
    rf"|(?:p|q|quantile|percentile)[ -]?{_NUMBER} ?%?|{_NUMBER} ?%|(0[.,]\d+)|median)(?![a-z\d])"
)
_SIDE = re.compile(r"(?<![a-z\d])(lower|upper|lwr|upr)(?: bound)?(?![a-z\d])")
_POINTS = (
    *("point forecast", "forecast", "predictions", "prediction"),
    *("mean", "yhat", "point", "fit"),
)
# R writes q025 and q975, where others would mean 25% by p025.
_THOUSANDTHS = re.compile(r"(?<![a-z\d])[pq][1-9]\d[1-9]\b|\b[pq][2-9]\d\d\b")
_COUNTED = {0.01, 0.02, 0.03, 0.04}  # periods may be titled P1, P2, ... too


class QuantileColumns(NamedTuple):
    """The columns that hold one variable's forecast."""

    by_level: dict[float, int]
    ends: tuple[int, int] | None  # of an interval whose level the titles do not give
    point: int | None  # the point forecast


def quantile_columns(table: Table, layout: Layout) -> dict[str, QuantileColumns]:
    """Each variable's columns, by its name. A table without quantiles gives none."""
    chosen = (table.find_all(layout.columns) or range(table.width)) if table.header else []
    if (found := _variables(table, chosen)) or not layout.columns:
        return found
    # A point forecast's column stands for its quantiles too.
    found = _variables(table, range(len(table.folded)))
    return {name: own for name, own in found.items() if own.point in chosen}


def _variables(table: Table, chosen: Sequence[int]) -> dict[str, QuantileColumns]:
    titles = {table.folded[i]: i for i in reversed(chosen)}
    levels, sides = _levels(table, titles), _sides(titles)
    columns = sides | {name: tuple(own.values()) for name, own in levels.items()}
    names = sorted(columns, key=lambda name: min(columns[name]))
    names = ["yhat"] if "yhat" in names else names  # Prophet also gives intervals of its parts
    found = {}
    for name in names:
        points = [name, *(f"{name} {word}" for word in _POINTS), *_POINTS * (len(names) == 1)]
        point = next((titles[title] for title in points if title and title in titles), None)
        if name in levels or point is not None:
            ends = None if name in levels else sides[name]
            found[name] = QuantileColumns(levels.get(name, {}), ends, point)
    return found


def _levels(table: Table, titles: dict[str, int]) -> dict[str, dict[float, int]]:
    thousandths = any(map(_THOUSANDTHS.search, titles))
    found: dict[str, list[tuple[float, int]]] = {}
    for title, i in titles.items():
        if named := _level(title, thousandths) or _appended_level(title, titles):
            found.setdefault(named[0], []).append((named[1], i))
    kept = {}
    for name, pairs in found.items():
        own = dict(pairs)
        if min(own) < 0.5 < max(own) and not own.keys() >= _COUNTED:
            if twice := [table.title(i) for level, i in pairs if own[level] != i and level != 0.5]:
                raise ValueError(
                    f"{table.name} has two columns for the level of {some(twice)}. Pick the "
                    "quantiles with --columns."
                )
            kept[name] = own
    return kept


def _level(title: str, thousandths: bool) -> tuple[str, float] | None:
    """What the title says besides its level, and that level."""
    if not (found := _LEVEL.search(title)):
        return None
    side, *written = found.groups()
    text = re.sub("[, ]", ".", next((part for part in written if part), "50"))
    is_share = text.startswith("0.") and "%" not in found[0]
    whole = 1000 if thousandths and re.fullmatch(r"\d{3}", text) else 100
    share = float(text) / (1 if is_share else whole)
    level = share if side is None else 0.5 + share / 2 * (-1 if side.startswith("lo") else 1)
    return (_without(title, found), round(level, 9)) if 0 < level < 1 else None


def _appended_level(title: str, titles: dict[str, int]) -> tuple[str, float] | None:
    """The name and level of a title as Solcast writes it: ghi10 and ghi90, beside ghi."""
    if not (found := re.fullmatch(r"(.*[a-z]) ?(\d\d)", title)) or found[1] not in titles:
        return None
    mirrored = f"{title[:-2]}{100 - int(found[2]):02}"
    return (found[1], int(found[2]) / 100) if mirrored in titles else None


def _sides(titles: dict[str, int]) -> dict[str, tuple[int, int]]:
    found: dict[str, dict[str, int]] = {}
    for title, i in titles.items():
        if side := _SIDE.search(title):
            found.setdefault(_without(title, side), {})[side[1][0]] = i
    return {name: (own["l"], own["u"]) for name, own in found.items() if len(own) == 2}


def _without(title: str, part: re.Match[str]) -> str:
    return (title[: part.start()] + title[part.end() :]).strip(" -.()[]")
