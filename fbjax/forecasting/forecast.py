"""`forecast`, the one call from a series to the process of its next stages."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from fbjax.basics.arguments import check_choice, check_count, warn
from fbjax.basics.checks import real_arrays
from fbjax.basics.types import Floats
from fbjax.forecasting import choice
from fbjax.forecasting.dependence import correlation_of
from fbjax.forecasting.margins import Logarithm, Plain
from fbjax.forecasting.model import LEAST_WINDOWS, Design, Fit, Outlook, design_for
from fbjax.forecasting.seasons import shown_cycles
from fbjax.forecasting.source import names_in, read_series
from fbjax.kernels import to_device
from fbjax.processes.base import Process
from fbjax.processes.copula import GaussianCopula
from fbjax.processes.gaussian import Gaussian, LogNormal
from fbjax.processes.quantile_forecasts import TABLE_LEVELS
from fbjax.reading.series import Series
from fbjax.reading.timeline import Timeline, stamp_names

_MOST_COORDINATES = 4000
_POOR_COVERAGE = 0.7


def forecast(
    series: Any, stages: int, season: int | str | None = None, model: str = "auto", **options: Any
) -> Process:
    """The process of a series' next stages, given how it ends.

    Its trees and lattices have the last row as their root, and its `notes` say what was fitted.

    Args:
        series: a file, several files, a DataFrame, or numbers shaped (N,) or (N, D). Values and
            whole rows may be missing, but not in the last row.
        stages: how many rows to look ahead.
        season: a number of rows, or "day", "week" or "year"; 1 for none. By default it is each
            cycle of the time stamps that the values follow.
        model: "gaussian", "lognormal", "copula" (any distribution, within the observed range) or
            "returns" (changes, for a level that drifts). "auto" gives each variable the one that
            best forecasts the later part of the series, among those that keep its natural bounds.
        options: how to read a file, as in `read_paths`.

    >>> prices = 100 + np.random.default_rng(0).normal(size=300).cumsum()
    >>> tomorrow = forecast(prices, 5).sample(0, 1000)[:, 0]
    >>> bool(abs(tomorrow.mean() - prices[-1]) < 0.5)
    True
    """
    return forecast_of(*read_series(series, options), stages, season, model)


def forecast_of(
    series: Series, timeline: Timeline | None, stages: int, season: int | str | None, model: str
) -> Process:
    check_count("stages", stages, _MOST_COORDINATES // series.values.shape[1])
    check_choice("model", model, ["auto", *choice.MODELS])
    values, names, notes = series.values, names_in(series), list(series.notes)
    design = design_for(len(values), stages, _cycles(values, timeline, season, notes))
    _check_length(values, design, model)
    if model == "auto":
        models, comparison = _chosen(values, names, design)
    else:
        models, comparison = [model] * len(names), []
        _check_model(values, names, model)
    fit = Fit(values, len(values), models, design)
    outlook = fit.outlook(np.array([len(values)]))
    for d, name in enumerate(names):
        if fault := choice.crossed_bound(outlook.of_variable(d), values[:, d]):
            warn(f"The {model} forecast of {name} {fault}, unlike its data. Use the model 'auto'.")

    process = _process(outlook)
    today = to_device(real_arrays(series=values[-1])[0])
    times = timeline and tuple(stamp_names(timeline.following(stages), timeline.step))
    notes = [*_description(series, timeline, fit, models), *notes, *comparison]
    variables = series.variable_names and tuple(series.variable_names)
    return process._replace(
        _today=today, stage_names=times, variable_names=variables, notes=tuple(notes)
    )


def _cycles(
    values: Floats, timeline: Timeline | None, season: int | str | None, notes: list[str]
) -> list[list[float]]:
    """For each variable."""
    offered, rows = timeline.cycles if timeline else {}, len(values)
    if season is None:
        for name, length in list(offered.items())[:1]:
            if rows < 2 * length:
                notes.append(f"The series is shorter than two {name}s, so no season was fitted.")
                warn(f"{notes[-1]} Give more rows, or season=1 if it has none.")
        usable = [
            length for k, length in enumerate(offered.values()) if rows >= (3 if k else 2) * length
        ]
        return [shown_cycles(column, usable) for column in values.T]
    if not isinstance(season, str):
        check_count("season", season)
    elif season not in offered:
        check_choice("season", season, ["day", "week", "year"])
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
    within = [
        part
        for part in offered.values()
        if part < length and not (length % part and length % 1 == 0)
    ]
    return [[*within, length] if length > 1 else []] * values.shape[1]


def _check_length(values: Floats, design: Design, model: str) -> None:
    enough = len(design.origins(values, len(values))) >= LEAST_WINDOWS
    if enough and (model != "auto" or len(choice.later_origins(values, design))):
        return
    least = design.known + design.stages + LEAST_WINDOWS - 1
    needed = least + design.stages * (model == "auto")
    cause = "has too many gaps" if len(values) >= needed else f"is too short ({len(values):,} rows)"
    remedy = ", or name a model, since 'auto' must also test them" if enough else ""
    raise ValueError(
        f"The series {cause} to forecast {design.stages} stages, which takes {needed:,} or more "
        f"rows without long gaps. Give more rows or fewer stages{remedy}."
    )


def _check_model(values: Floats, names: list[str], model: str) -> None:
    for name, least in zip(names, np.nanmin(values, 0), strict=True):
        if model == "lognormal" and least <= 0:
            raise ValueError(
                f"A lognormal needs positive values, but {name} reaches {least:g}. Use the model "
                "'auto' or 'copula'."
            )


def _chosen(values: Floats, names: list[str], design: Design) -> tuple[list[str], list[str]]:
    origins, models, trials = choice.later_origins(values, design), [], []
    for d, name in enumerate(names):
        own = (values[:, [d]], design._replace(cycles=[design.cycles[d]]), origins)
        trials.append({model: choice.series_trial(model, *own) for model in choice.MODELS})
        models.append(choice.best_model(trials[-1:]))
        trial = trials[-1][models[-1]]
        if trial.held < _POOR_COVERAGE:
            warn(
                f"On the later part of {name}, the best model's 90% intervals held only "
                f"{trial.held:.0%} of the time, so the forecast may be too narrow. Give a longer "
                "series, or bring another tool's forecast with `GaussianCopula.from_quantiles`."
            )
    return models, choice.comparison(names, trials, models, "the later part of the series")


def _process(outlook: Outlook) -> Process:
    """Its shapes do not depend on the series' length, so new rows compile nothing."""
    mean, kinds = outlook.mean[0], set(map(type, outlook.margins))
    correlation, deviation = correlation_of(outlook.cov[0].reshape(mean.size, mean.size))
    variances, directions = np.linalg.eigh(correlation)  # rounding may leave one below 0
    correlation = correlation_of((directions * variances.clip(0)) @ directions.T)[0]
    if kinds in ({Plain}, {Logarithm}):
        law = Gaussian if Plain in kinds else LogNormal
        return law(mean, correlation * np.outer(deviation, deviation))
    quantiles = np.sort(np.moveaxis(outlook.quantiles(ndtri(TABLE_LEVELS))[:, 0], 0, -1))
    return GaussianCopula(quantiles, correlation)


def _description(
    series: Series, timeline: Timeline | None, fit: Fit, models: list[str]
) -> list[str]:
    design, rows = fit.design, len(series.values)
    end = f" up to {stamp_names(series.dates[-1:], timeline.step)[0]}" if timeline else ""  # type: ignore[index]
    missing = int(np.isnan(series.values).any(1).sum())
    units = {length: f"a {name}" for name, length in (timeline.cycles if timeline else {}).items()}
    lines = [
        f"Forecast {design.stages} stages from {rows:,} rows{end}"
        + (f", of which {missing:,} have gaps." if missing else "."),
        f"Fitted to {fit.windows:,} windows, and conditioned on the last {design.known} rows:",
    ]
    for name, model, cycles in zip(names_in(series), models, design.cycles, strict=True):
        seasons = " within ".join(units.get(cycle, f"{cycle:g} rows") for cycle in cycles)
        season = f"a season of {seasons}" if cycles else "no season"
        lines.append(f"  {name}: the {model} model, with {season}.")
    return lines
