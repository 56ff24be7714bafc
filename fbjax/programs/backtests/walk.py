"""Plan afresh at each row, carry out the root's decision, and keep the state."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from fbjax.basics.arguments import check_count, warn
from fbjax.basics.types import Floats
from fbjax.forecasting.source import names_or_defaults, read_series
from fbjax.linear.extensive import single_path
from fbjax.programs.backtests.forecasts import (
    OwnForecasts,
    paths_of,
    skipped_by_the_clocks,
    tree_nodes,
    users_forecast,
)
from fbjax.programs.backtests.results import Backtest, dependent_error
from fbjax.programs.messages import progress
from fbjax.programs.model import Model
from fbjax.programs.on_tree import TreeProgram
from fbjax.programs.outcomes import Outcomes
from fbjax.programs.policies.runs import table_of_runs
from fbjax.programs.results import Realised
from fbjax.reading.series import Series
from fbjax.reading.times.timeline import Timeline

_FORESIGHT_GAP = 1e-4  # with integers, over all the steps at once


def backtest(
    model_of: Callable[[int], Model],
    source: Any,
    steps: int,
    branching: Sequence[int],
    key: Array,
    options: Mapping[str, Any],
) -> Backtest:
    """Walk the last `steps` rows with each plan. `model_of` takes the number of variables."""
    options, stages = dict(options), len(branching)
    if "stages" in options:
        raise ValueError("The branching has a factor for each stage. Leave out stages.")
    season, forecaster = options.pop("season", None), options.pop("model", "auto")
    series, timeline = read_series(source, options)
    rows, model = _walked_rows(series, timeline, steps), model_of(series.values.shape[1])
    _check_repeatable(model)
    forecasts: Any
    if not callable(forecaster):
        forecasts = OwnForecasts(series, timeline, stages, season, forecaster)
    elif season is None:
        forecasts = partial(users_forecast, forecaster, source, series, stages)
    else:
        raise ValueError("season is for fbjax's forecast. With a function as model, leave it out.")

    runs: dict[str, list[Outcomes]] = {"tree": [], "mean": []}
    scenarios = 1
    with progress("Backtesting", len(rows)) as show:
        for done, row in enumerate(rows):
            show(done)
            try:
                today, paths = series.values[row], paths_of(forecasts(row), branching, key)
                tree = tree_nodes(today, paths, branching, key)
                mean = single_path(np.vstack([today, paths.mean(0)]))
                for run, nodes in zip(runs.values(), (tree, mean), strict=True):
                    resumed = model.starting_from(run[-1].after[0]) if run else model
                    run.append(next(TreeProgram(resumed, nodes).solve().outcomes()))
            except ValueError as error:
                raise ValueError(f"In the backtest at {_name(series, row)}: {error}") from error
            scenarios = max(scenarios, int((tree.stage == stages).sum()))
    runs["foresight"] = _with_foresight(model, series.values[rows])
    if isinstance(forecasts, OwnForecasts) and forecasts.warnings:
        row, warning = min(forecasts.warnings.items())
        warn(
            f"The forecast gave a warning at {len(forecasts.warnings):,} of {len(rows):,} steps, "
            f"first at {_name(series, row)}: {warning}"
        )
    sizes = {"tree": scenarios, "mean": 1, "foresight": 1}
    found = {name: _realised(series, rows, run, sizes[name], stages) for name, run in runs.items()}
    return Backtest(found, stages)


def _name(series: Series, row: int) -> str:
    if series.dates is None:
        return f"row {row + 1:,}"
    return str(series.dates[row]).removesuffix(" 00:00:00")


def _walked_rows(series: Series, timeline: Timeline | None, steps: int) -> np.ndarray:
    """The last `steps` rows that have all their values."""
    check_count("steps", steps)
    lacking = np.isnan(series.values).any(1)
    if steps >= (count := (~lacking).sum()):
        raise ValueError(
            f"The series has {count:,} rows, and the first forecast needs some before the "
            f"{steps:,} steps. Take fewer, such as steps={max(count // 4, 1)}."
        )
    rows = np.flatnonzero(~lacking)[-steps:]
    gaps = np.flatnonzero(lacking & ~skipped_by_the_clocks(series, timeline))
    if len(gaps := gaps[gaps > rows[0]]):
        warn(
            f"{len(gaps):,} of the times between the steps lack a value, first "
            f"{_name(series, gaps[0])}. All plans pass over them with their state unchanged. "
            "Unless they are holidays, fill them in."
        )
    return rows


def _check_repeatable(model: Model) -> None:
    root = model.stages[0]
    if model.is_quadratic:
        raise ValueError(
            "A backtest takes linear stages. Write each square as a cp.maximum of its tangents."
        )
    if not root.uses_value:
        raise ValueError(
            "A backtest carries out only stage 0, at every row, and this stage 0 does not use its "
            "value. Let it serve that value as the later stages do."
        )
    if len(root.data.after) != len(root.data.before):
        raise ValueError(
            f"A backtest repeats stage 0, which takes a state shaped {root.before_shape} but "
            f"leaves one shaped {root.after_shape}. Give start that shape."
        )


def _with_foresight(model: Model, values: Floats) -> list[Outcomes]:
    """The least sum of stage 0's costs, which no plan that carries out that stage can beat."""
    count = len(values)
    repeated = dataclasses.replace(
        model, stages=[model.stages[0]] * count, discount=1.0, nested=[None] * count, total=None
    )
    program = TreeProgram(repeated, single_path(values))
    try:
        program.solve(_FORESIGHT_GAP)
    except ValueError as error:
        raise ValueError(f"With foresight, which repeats stage 0 for each row: {error}") from error
    return list(program.outcomes())


def _realised(
    series: Series, rows: np.ndarray, run: list[Outcomes], size: int, horizon: int
) -> Realised:
    times = {"row": rows} if series.dates is None else {"time": series.dates[rows]}
    names = series.variable_names or (
        names_or_defaults(series) if series.values.shape[1] > 1 else ["value"]
    )
    values = pd.DataFrame(series.values[rows], columns=names)
    described = pd.concat([pd.DataFrame(times), values], axis=1)
    table = table_of_runs(described, run, list(np.arange(len(rows))[:, None]))
    costs = np.concatenate([x.cost for x in run])
    stderr = dependent_error(costs, horizon)
    return Realised(costs, float(costs.mean()), stderr, np.nan, size, table, _of_steps=True)
