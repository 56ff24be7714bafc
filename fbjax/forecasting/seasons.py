"""The seasons that a series shows, and its mean along them. A cycle is a length in rows."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc

from fbjax.basics.arguments import check_choice, check_count
from fbjax.basics.types import Floats
from fbjax.reading.times.timeline import Timeline

_HARMONICS = 4
_SIGNIFICANCE = 0.002
_MONTH_SIGNIFICANCE = 1e-5


class Calendar(NamedTuple):
    """The times of a series' rows and of the stages after them."""

    cycles: dict[str, float]
    local: np.ndarray  # each row's time by the local clock, in steps
    utc: np.ndarray
    days: np.ndarray | None  # of the month


def calendar_of(timeline: Timeline | None, dates: Any, rows: int, stages: int) -> Calendar:
    row = np.arange(rows + stages)
    if timeline is None:
        return Calendar({}, row, row, None)
    coming = timeline.following(stages)
    past, future = timeline.clock_shifts(dates), timeline.clock_shifts(coming)
    # The rows lie on the local clock's grid, while the stages follow each other in real time.
    skipped = (coming[0].tz_localize(None) - dates[-1]) // timeline.step - 1 if coming.tz else 0
    local = row + np.append(0 * past, future - future[0] + skipped)
    days = timeline.days_of_the_month(dates.append(coming.tz_localize(None)))
    return Calendar(timeline.cycles, local, local - np.append(past, future), days)


class Season(NamedTuple):
    """The cycles that one variable follows."""

    cycles: list[float]
    time: np.ndarray  # each row's, by the clock that the variable follows
    days: np.ndarray | None = None  # of the month, if those matter
    follows_utc: bool = False


def seasons_of(values: Floats, calendar: Calendar, wanted: int | str | None) -> list[Season]:
    """Find each variable's season. `wanted` is the user's `season`."""
    days, rows = calendar.days, len(values)
    by_month = wanted == "month" and days is not None
    if by_month and rows < 2 * _month(calendar):
        raise ValueError(
            f"The series has {rows:,} rows, too short for a season of a month, which it must "
            "hold twice. Give more rows."
        )
    named = None if by_month or wanted is None else _named_cycles(calendar.cycles, wanted, rows)
    usable = [x for k, x in enumerate(calendar.cycles.values()) if rows >= (3 if k else 2) * x]
    seasons = []
    for column in values.T:
        cycles = _significant_cycles(column, usable) if named is None else named
        season, in_utc = Season(cycles, calendar.local), Season(cycles, calendar.utc, None, True)
        if np.ptp(calendar.utc - calendar.local) and _fits_better(column, in_utc, season):
            season = in_utc
        if by_month or (wanted is None and _follows_the_month(column, season, calendar)):
            season = season._replace(days=days)
        seasons.append(season)
    return seasons


def _month(calendar: Calendar) -> float:
    return calendar.cycles["year"] / 12


def _named_cycles(offered: dict[str, float], season: int | str, rows: int) -> list[float]:
    """The cycle that the user named, after the shorter ones that fit into it."""
    if not isinstance(season, str):
        check_count("season", season)
    elif season not in offered:
        check_choice("season", season, ["day", "week", "month", "year"])
        raise ValueError(
            f"A season of one {season} needs time stamps with several rows a {season}. Give the "
            "season as a number of rows."
        )
    length = offered[season] if isinstance(season, str) else season
    if rows < 2 * length:
        raise ValueError(
            f"The series has {rows:,} rows, too short for a season of {length:.5g} rows, which it "
            "must hold twice. Give more rows, a shorter season, or season=1 for none."
        )
    within = [x for x in offered.values() if x < length and not (length % x and length % 1 == 0)]
    return [*within, length] if length > 1 else []


def _deseasonalised(values: Floats, season: Season) -> Floats:
    return values - seasonal_mean(values, season)[0][: len(values)]


def _fits_better(values: Floats, season: Season, other: Season) -> bool:
    """Whether `season` leaves smaller absolute errors than `other`, by two standard errors."""
    ours, theirs = (abs(_deseasonalised(values, x)) for x in (season, other))
    return bool(np.nansum(theirs - ours) > 2 * np.nansum((theirs - ours) ** 2) ** 0.5)


def _follows_the_month(values: Floats, season: Season, calendar: Calendar) -> bool:
    if calendar.days is None or len(values) < 3 * _month(calendar):
        return False
    rest, day = _deseasonalised(values, season), int(calendar.cycles.get("day", 1))
    means, days = _block_means(rest, day), calendar.days[day // 2 : len(values) // day * day : day]
    return min(_p_value(means, days), _p_value(np.diff(means), days[1:])) < _MONTH_SIGNIFICANCE


def _significant_cycles(values: Floats, cycles: list[float]) -> list[float]:
    """The cycles, of these increasing ones, along which one variable's levels or changes differ."""
    shown, shorter = [], 1.0
    for cycle in cycles:
        # The means of whole shorter cycles are compared: days within a week, or months in a year.
        block = int(shorter if cycle % 1 == 0 else max(1, round(cycle / 12 / shorter)) * shorter)
        means = _block_means(values, block)
        phases = (np.arange(len(means)) * block % cycle // block).astype(int)
        if _differ(means, phases) or _differ(np.diff(means), phases[1:]):
            shown.append(cycle)
        shorter = cycle
    return shown


def _block_means(values: Floats, block: int) -> Floats:
    blocks = values[: len(values) // block * block].reshape(-1, block)
    known = np.isfinite(blocks).sum(1)
    return np.nansum(blocks, 1) / np.where(2 * known > block, known, np.nan)


def _differ(values: Floats, groups: np.ndarray) -> bool:
    """Whether the groups differ significantly in their values' ranks."""
    known = np.isfinite(values)
    ranks = np.sort(values[known]).searchsorted(values[known]) / max(1, known.sum())
    return _p_value(ranks, groups[known]) < _SIGNIFICANCE


def _p_value(values: Floats, groups: np.ndarray) -> float:
    """The p-value of a one-way analysis of variance."""
    known = np.isfinite(values)
    values, groups = values[known], np.unique(groups[known], return_inverse=True)[1]
    counts = np.bincount(groups)
    if not 1 < len(counts) < len(values) or not np.ptp(values):
        return 1.0
    means = (np.bincount(groups, values) / counts)[groups]
    between, within = len(counts) - 1, len(values) - len(counts)
    ratio = means.var() / between / ((values - means).var() / within + 1e-30 * values.var())
    return float(fdtrc(between, within, ratio))


def seasonal_mean(scores: Floats, season: Season) -> tuple[Floats, float]:
    """The mean at all the season's rows, fitted to the first, and its number of parameters.

    A cycle of whole rows has a mean for each. Another, such as a year of days, has a few harmonics.
    """
    known, cycles = np.flatnonzero(np.isfinite(scores)), season.cycles
    whole, seen = int(max(cycle for cycle in [1, *cycles] if cycle % 1 == 0)), scores[known]
    waves = [k / cycle for cycle in cycles if cycle % 1 for k in range(1, _HARMONICS + 1)]
    angles = 2 * np.pi * np.outer(season.time, waves)
    terms, phases = np.hstack([np.cos(angles), np.sin(angles)]), season.time % whole

    def means(values: Floats, groups: np.ndarray) -> Floats:
        first = values[0]  # measured from it, a constant comes out exactly
        counts = np.bincount(groups[known], minlength=groups.max() + 1)
        sums = np.bincount(groups[known], values - first, len(counts))
        return first + np.where(counts, sums / counts.clip(1), sums.sum() / len(known))[groups]

    rest, count = seen - means(seen, phases)[known], whole + terms.shape[1]
    others = terms @ np.linalg.lstsq(terms[known], rest)[0]
    if season.days is not None:
        others += means(rest - others[known], season.days)
        count += len(set(season.days))
    return others + means(seen - others[known], phases), count
