"""A series' models: chosen and fitted once, then checked and conditioned on its latest rows."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from fbjax.basics.arguments import check_choice, check_count
from fbjax.basics.types import Floats
from fbjax.forecasting import choice
from fbjax.forecasting.breaks import BreakTest, has_ended
from fbjax.forecasting.dependence import correlation_of
from fbjax.forecasting.margins import Identity, Logarithm, natural_bounds
from fbjax.forecasting.model import (
    MIN_WINDOWS,
    REACH,
    JointModel,
    PredictiveLaw,
    VariableModel,
    Windows,
    choose_windows,
)
from fbjax.forecasting.seasons import Calendar, seasons_of
from fbjax.processes.base import Process
from fbjax.processes.copulas.copula import GaussianCopula
from fbjax.processes.copulas.quantile_forecasts import TABLE_LEVELS
from fbjax.processes.gaussians.gaussian import Gaussian, LogNormal

MOST_COORDINATES = 4000
_POOR_COVERAGE = 0.7
_WALKS = ("returns", "changes")
_IF_PAST = "Correct any wrong value, and empty the cells of a past event such as a closure."
_IF_PASSING = "If the change will not last, name a steady model, such as 'gaussian' or 'copula'."
_IF_LASTING = "If the change will last, name the model 'changes'."


class Forecaster:
    """Forecasts of one series. `warnings` holds the warnings that go with the latest `predict`."""

    def __init__(
        self,
        values: Floats,
        names: list[str],
        calendar: Calendar,
        stages: int,
        season: int | str | None,
        model: str,
    ) -> None:
        check_count("stages", stages, MOST_COORDINATES // values.shape[1])
        check_choice("model", model, ["auto", *choice.MODELS])
        shared = len(values) - np.isfinite(values).argmax(0).max()  # a variable may start late
        self.windows = choose_windows(int(shared), stages, seasons_of(values, calendar, season))
        _check_length(values, names, self.windows, model)
        self._names, self._model = names, model
        self._bounds = np.array(list(map(natural_bounds, values.T)))
        least = np.nanmin(values, 0)
        self._positive = least > 0
        if model == "lognormal" and not self._positive[d := self._positive.argmin()]:
            raise ValueError(
                f"A lognormal needs positive values, but {names[d]} reaches {least[d]:g}. Use the "
                "model 'auto' or 'copula'."
            )
        self._coverage_warnings: list[str] = []
        self.comparison: list[str] = []
        self._earlier_models = [model] * len(names)  # chosen before the last rows could sway it
        models = self._choose_models(values) if model == "auto" else [model] * len(names)
        self.fit = self._usual_fit = JointModel.of(values, len(values), models, self.windows)
        self._tests = [
            BreakTest(values[:, [d]], x, self.windows.of_variable(d)) for d, x in enumerate(models)
        ]

    def _choose_models(self, values: Floats) -> list[str]:
        origins, models, trials = choice.later_origins(values, self.windows), [], []
        for d, name in enumerate(self._names):
            own = (values[:, [d]], self.windows.of_variable(d), origins)
            trials.append({model: choice.series_trial(model, *own) for model in choice.MODELS})
            models.append(choice.best_model(trials[-1:]))
            first_fold = {x: choice.Trial(trial.first_crps) for x, trial in trials[-1].items()}
            self._earlier_models[d] = choice.best_model([first_fold])
            if (coverage := trials[-1][models[-1]].coverage) < _POOR_COVERAGE:
                self._coverage_warnings.append(
                    f"On the later part of {name}, the best model's 90% intervals held only "
                    f"{coverage:.0%} of the time, so the forecast may be too narrow. Give more "
                    "rows, or bring another tool's forecast with `GaussianCopula.from_quantiles`."
                )
        self.comparison = choice.comparison(
            self._names, trials, models, "the later part of the series"
        )
        return models

    def predict(self, values: Floats) -> PredictiveLaw:
        """The law of the stages after these rows, which may be more than those of the fit."""
        self.warnings: list[str] = list(self._coverage_warnings)
        tested = [self._model_after_test(d, values) for d in range(values.shape[1])]
        variables, ignored = map(list, zip(*tested, strict=True))
        unchanged = variables == self._usual_fit.variables
        self.fit = self._usual_fit if unchanged else JointModel(variables, self.windows)
        law = self.fit.predict(values, np.array([len(values)]), ignored)
        for d, name in enumerate(self._names if self._model != "auto" else []):
            if fault := choice.crossed_bound(law, values[:, d], d):
                self.warnings.append(
                    f"The {self._model} forecast of {name} {fault}, unlike its data. Use the "
                    "model 'auto'."
                )
        return law

    def suspected_shifts(self, values: Floats) -> Iterator[str]:
        """A warning for each variable whose last rows hint at a shift."""
        for d, (test, earlier) in enumerate(zip(self._tests, self._earlier_models, strict=True)):
            own, model = values[:, [d]], self._usual_fit.variables[d].model
            rows, size = test.suspected_shift(own)
            if not rows and earlier != model:
                earlier_test = BreakTest(own, earlier, self.windows.of_variable(d))
                rows, size = earlier_test.suspected_shift(own)
            if rows:
                yield (
                    f"The last {rows} rows of {self._names[d]} lie about {abs(size):.2g} "
                    f"deviations {'above' if size > 0 else 'below'} what its earlier rows suggest, "
                    "so the forecast may be far off unless that is chance. "
                    + (_IF_PASSING if model in _WALKS else _IF_LASTING)
                )

    def is_outgrown_by(self, values: Floats) -> bool:
        """Whether the last row lies where a logarithm or a bound of the fit does not reach."""
        (lower, upper), last = self._bounds.T, values[-1]
        return bool(((last < lower) | (last > upper) | (self._positive & (last <= 0))).any())

    def _model_after_test(self, d: int, values: Floats) -> tuple[VariableModel, int]:
        """The usual model or a level with a jump, and how many last residuals to ignore."""
        usual, test, own = self._usual_fit.variables[d], self._tests[d], values[:, [d]]
        if not (count := test.implausible_rows(own)):
            return usual, 0
        rows, verb = (f"{count} rows", "are") if count > 1 else ("row", "is")
        error = test.largest_error(own, count)
        fault = (
            f"The last {rows} of {self._names[d]} {verb} implausible under the {usual.model} "
            f"model, which is too {'low' if error > 0 else 'high'} by up to {abs(error):.3g}"
        )
        if self._model in ("auto", "level") and test.favours_a_jump(own, count):
            self.warnings.append(
                f"{fault}, so the forecast follows them as a new level. {_IF_PAST} {_IF_PASSING}"
            )
            phases, jump = self.windows.phases, len(own) - count
            return VariableModel(own[:, 0], len(own), "level", usual.season, phases, jump), 0
        # A walk would expect a part of the jump to revert, as ordinary changes do.
        restarts = usual.model in _WALKS and (self._model != "auto" or has_ended(own[:, 0], count))
        remedy = _IF_PASSING if restarts else _IF_LASTING
        self.warnings.append(f"{fault}, so the forecast may be far off. {_IF_PAST} {remedy}")
        return usual, count * restarts


def _check_length(values: Floats, names: list[str], windows: Windows, model: str) -> None:
    enough = len(windows.origins(values, len(values))) >= MIN_WINDOWS
    if enough and (model != "auto" or len(choice.later_origins(values, windows))):
        return
    least = windows.known + windows.stages + MIN_WINDOWS - 1
    needed = least + windows.stages * (model == "auto")
    counts = np.isfinite(values).sum(0)
    cause = f"is too short ({len(values):,} rows)"
    if len(values) >= needed:
        cause = f"has too many gaps ({names[counts.argmin()]} has {counts.min():,} values)"
    remedy = ", or name a model, since 'auto' must also test them" if enough else ""
    raise ValueError(
        f"The series {cause} to forecast {windows.stages} stages, which takes {needed:,} or more "
        f"rows without long gaps. Give more rows or fewer stages{remedy}."
    )


def process_of(law: PredictiveLaw, always_a_copula: bool = False) -> Process:
    """The process of one origin's law. Its shapes do not depend on the length of the series."""
    mean, kinds = law.mean[0], set(map(type, law.margins))
    correlation, deviation = correlation_of(law.cov[0].reshape(mean.size, mean.size))
    variances, directions = np.linalg.eigh(correlation)  # rounding may leave one below 0
    correlation = correlation_of((directions * variances.clip(0)) @ directions.T)[0]
    reach = np.array([-REACH, REACH])
    gaussian = kinds == {Identity} and (law.quantiles(reach) == law.scores(reach)).all()
    if (gaussian or kinds == {Logarithm}) and not always_a_copula:
        family = Gaussian if gaussian else LogNormal
        return family(mean, correlation * np.outer(deviation, deviation))
    quantiles = np.sort(np.moveaxis(law.quantiles(ndtri(TABLE_LEVELS))[:, 0], 0, -1))
    return GaussianCopula(quantiles, correlation)
