"""A series' models: chosen and fitted once, then checked and conditioned on its latest rows."""

import numpy as np
from scipy.special import ndtri

from fbjax.basics.arguments import check_choice, check_count
from fbjax.basics.types import Floats
from fbjax.forecasting import choice
from fbjax.forecasting.dependence import correlation_of
from fbjax.forecasting.margins import Logarithm, Plain, natural_bounds
from fbjax.forecasting.model import LEAST_WINDOWS, Design, Fit, Outlook, Variable, design_for
from fbjax.forecasting.recent import Check
from fbjax.forecasting.seasons import Calendar, seasons_of
from fbjax.processes.base import Process
from fbjax.processes.copulas.copula import GaussianCopula
from fbjax.processes.copulas.quantile_forecasts import TABLE_LEVELS
from fbjax.processes.gaussians.gaussian import Gaussian, LogNormal

_MOST_COORDINATES = 4000
_POOR_COVERAGE = 0.7


class Forecaster:
    """`doubts` holds what the user should be warned of, after the latest `outlook`."""

    def __init__(
        self,
        values: Floats,
        names: list[str],
        calendar: Calendar,
        stages: int,
        season: int | str | None,
        model: str,
    ) -> None:
        check_count("stages", stages, _MOST_COORDINATES // values.shape[1])
        check_choice("model", model, ["auto", *choice.MODELS])
        self.design = design = design_for(len(values), stages, seasons_of(values, calendar, season))
        _check_length(values, design, model)
        self._names, self._model = names, model
        self._lasting_doubts: list[str] = []
        self.comparison: list[str] = []
        if model == "auto":
            models = self._chosen(values)
        else:
            models = [model] * len(names)
            _check_model(values, names, model)
        self._bounds, self._positive = (
            np.array(list(map(natural_bounds, values.T))),
            np.nanmin(values, 0) > 0,
        )
        self.fit = self._usual_fit = Fit.of(values, len(values), models, design)
        self._checks = [
            Check(values[:, [d]], x, design.of_variable(d)) for d, x in enumerate(models)
        ]

    def _chosen(self, values: Floats) -> list[str]:
        origins, models, trials = choice.later_origins(values, self.design), [], []
        for d, name in enumerate(self._names):
            own = (values[:, [d]], self.design.of_variable(d), origins)
            trials.append({model: choice.series_trial(model, *own) for model in choice.MODELS})
            models.append(choice.best_model(trials[-1:]))
            if (held := trials[-1][models[-1]].held) < _POOR_COVERAGE:
                self._lasting_doubts.append(
                    f"On the later part of {name}, the best model's 90% intervals held only "
                    f"{held:.0%} of the time, so the forecast may be too narrow. Give a longer "
                    "series, or bring another tool's forecast with `GaussianCopula.from_quantiles`."
                )
        self.comparison = choice.comparison(
            self._names, trials, models, "the later part of the series"
        )
        return models

    def outlook(self, values: Floats) -> Outlook:
        """After these rows, which may be more than those of the fit."""
        self.doubts: list[str] = list(self._lasting_doubts)
        variables = [self._heeding(d, values) for d in range(values.shape[1])]
        self.fit = (
            self._usual_fit
            if variables == self._usual_fit.variables
            else Fit(variables, self.design)
        )
        outlook = self.fit.outlook(values, np.array([len(values)]))
        for d, name in enumerate(self._names if self._model != "auto" else []):
            if fault := choice.crossed_bound(outlook.of_variable(d), values[:, d]):
                self.doubts.append(
                    f"The {self._model} forecast of {name} {fault}, unlike its data. Use the "
                    "model 'auto'."
                )
        return outlook

    def is_outgrown_by(self, values: Floats) -> bool:
        """Whether the last row lies where a logarithm or a bound of the fit does not reach."""
        lower, upper = self._bounds.T
        return bool(
            (
                (values[-1] < lower) | (values[-1] > upper) | (self._positive & (values[-1] <= 0))
            ).any()
        )

    def _heeding(self, d: int, values: Floats) -> Variable:
        """The variable's usual model, or a moving level if only that explains its last rows."""
        variable, check, own = self._usual_fit.variables[d], self._checks[d], values[:, [d]]
        if not (count := check.implausible_rows(own)):
            return variable
        rows = (
            f"The last {count} rows of {self._names[d]} are"
            if count > 1
            else f"The last row of {self._names[d]} is"
        )
        fault, design = (
            f"{rows} implausible under the {variable.model} model",
            self.design.of_variable(d),
        )
        if self._model in ("auto", "level") and check.is_beaten(own, count, design):
            self.doubts.append(
                f"{fault} of the rows before, so the forecast follows them as a new level. If the "
                "change will not last, name a steady model, such as 'gaussian' or 'copula'."
            )
            return Variable(
                own[:, 0], len(own), "level", variable.season, design.phases, len(own) - count
            )
        remedy = (
            "It goes on from them; if the change will not last, name a steady model."
            if variable.model in ("returns", "changes", "level")
            else "For a change that will last, use the model 'level' or 'changes'."
        )
        self.doubts.append(
            f"{fault}, so the forecast may be far off. Correct any wrong value. {remedy}"
        )
        return variable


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


def process_of(outlook: Outlook, always_a_copula: bool = False) -> Process:
    """Its shapes do not depend on the series' length, so new rows compile nothing."""
    mean, kinds = outlook.mean[0], set(map(type, outlook.margins))
    correlation, deviation = correlation_of(outlook.cov[0].reshape(mean.size, mean.size))
    variances, directions = np.linalg.eigh(correlation)  # rounding may leave one below 0
    correlation = correlation_of((directions * variances.clip(0)) @ directions.T)[0]
    held = kinds == {Plain} and any(
        own.lower > low or own.upper < high  # type: ignore[union-attr]
        for own, low, high in zip(outlook.margins, *_reach(outlook), strict=True)
    )
    if kinds in ({Plain}, {Logarithm}) and not (held or always_a_copula):
        law = Gaussian if Plain in kinds else LogNormal
        return law(mean, correlation * np.outer(deviation, deviation))
    quantiles = np.sort(np.moveaxis(outlook.quantiles(ndtri(TABLE_LEVELS))[:, 0], 0, -1))
    return GaussianCopula(quantiles, correlation)


def _reach(outlook: Outlook) -> tuple[Floats, Floats]:
    """Each variable's least and greatest score that a tree may hold."""
    spread = choice.REACH * outlook.deviation
    return (outlook.mean - spread).min((0, 1)), (outlook.mean + spread).max((0, 1))
