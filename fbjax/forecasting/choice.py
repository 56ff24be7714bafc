"""`auto`: choosing each variable's model by forecasts of data that its fit has not seen."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from fbjax.basics.types import Floats
from fbjax.forecasting.dependence import conditional_law, window_covariance
from fbjax.forecasting.margins import margin_for, natural_bounds
from fbjax.forecasting.model import MIN_WINDOWS, REACH, JointModel, PredictiveLaw, Windows
from fbjax.processes.paths import Paths

MODELS = ("gaussian", "lognormal", "copula", "returns", "changes", "level")
_BOUNDED = ("copula", "changes", "level")  # these cannot cross a natural bound
# The factor by which a model must win. A copula sets no record, and the others can overfit more.
_HANDICAPS = {"copula": 1.01, "changes": 1.02, "level": 1.02}
LEVELS = (np.arange(50) + 0.5) / 50  # among them 5% and 95%
_FOLDS = 3
_MOST_TESTS = 60  # in each fold


class Trial(NamedTuple):
    """How well a model forecast unseen data, or the `fault` for which it was left out."""

    crps: float = np.inf
    coverage: float = np.nan  # how often the 90% interval held the outcome
    fault: str = ""
    first_crps: float = np.inf  # in the first fold alone


def crps(quantiles: Floats, outcomes: Floats) -> Floats:
    """The continuous ranked probability score: twice the quantile loss, averaged over LEVELS."""
    errors = np.moveaxis(outcomes - quantiles, 0, -1)
    return 2 * np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean(-1)


def crossed_bound(law: PredictiveLaw, values: Floats, variable: int = 0) -> str:
    """Say which natural bound of its values a variable's forecast can cross, if any."""
    lower, upper = natural_bounds(values)
    reach = law.quantiles(np.array([-REACH, REACH]))[..., variable]
    if reach.min() < lower:
        return f"can fall below {lower:g}"
    return f"can rise above {upper:g}" if reach.max() > upper else ""


def _scored(forecasts: Iterable[tuple[PredictiveLaw, Floats]]) -> Trial:
    """Score each law on its outcomes."""
    scores, covered = [], []
    for law, outcomes in forecasts:
        known = np.isfinite(outcomes)
        quantiles, outcomes = law.quantiles(ndtri(LEVELS))[:, known], outcomes[known]
        scores.append(crps(quantiles, outcomes))
        covered.append((quantiles[2] <= outcomes) & (outcomes <= quantiles[-3]))
    mean, coverage = (float(np.concatenate(x).mean()) for x in (scores, covered))
    return Trial(mean, coverage, first_crps=float(scores[0].mean()))


def later_origins(values: Floats, windows: Windows) -> np.ndarray:
    """The origins in the second half of a series (N, D) that have enough windows before them."""
    origins = windows.origins(values, len(values))
    enough = origins - windows.stages >= origins[:MIN_WINDOWS].max(initial=0)
    return origins[enough & (2 * origins >= len(values)) & np.isfinite(values[origins - 1]).all(1)]


def series_trial(model: str, values: Floats, windows: Windows, origins: np.ndarray) -> Trial:
    """Try a model on one variable (N, 1). It is fitted anew before each fold of the origins."""

    def law(tested: np.ndarray) -> PredictiveLaw:
        return JointModel.of(values, tested[0], [model], windows).predict(values, tested)

    if np.nanmin(values) <= 0:
        if model == "lognormal":
            return Trial(fault="needs positive values")
        # Returns are then plain changes, and the two models differ only in keeping to bounds.
        bounded = np.isfinite(natural_bounds(values)).any()
        if model == ("returns" if bounded else "changes"):
            return Trial(fault="can cross a bound" if bounded else "is the same as returns")
    if model not in _BOUNDED and (fault := crossed_bound(law(np.array([len(values)])), values)):
        return Trial(fault=fault)
    folds = map(_thinned, np.array_split(origins, min(_FOLDS, len(origins))))
    return _scored((law(rows), values[rows[:, None] + range(windows.stages)]) for rows in folds)


def _thinned(tests: np.ndarray, most: int = _MOST_TESTS) -> np.ndarray:
    return tests[:: math.ceil(len(tests) / most)]


def paths_trial(model: str, paths: Paths, variable: int) -> Trial:
    """Try a model on held-out paths: whole, and their second half given their first."""
    values, stages = paths.values[..., variable].astype(float), paths.values.shape[1]
    if np.ptp(paths.weights):  # likely paths count as several
        count = max(len(paths), 1000)
        rows = paths.weights.cumsum()[:-1].searchsorted((np.arange(count) + 0.5) / count)
    else:
        rows = np.arange(len(paths))
    phases, folds = np.arange(stages), np.random.default_rng(0).permutation(len(paths))[rows] % 5

    def forecasts(seen: Floats, unseen: Floats) -> Iterator[tuple[PredictiveLaw, Floats]]:
        margin, unseen = margin_for(model, values, seen, phases), _thinned(unseen, 4 * _MOST_TESTS)
        scores = margin.scores(seen, phases).typical[..., None]
        cov = window_covariance(scores, scores if model == "copula" else None)
        mean = scores.mean(0)[:, 0]
        for known in sorted({0, stages // 2}):
            ends = ((end - mean)[:, :known] for end in margin.scores(unseen, phases)[1:])
            shift, rest = conditional_law(cov, *ends)
            law = (mean[known:] + shift)[..., None], rest[:, :, None, :, None]
            later = np.broadcast_to(phases[known:], shift.shape)[..., None]
            yield PredictiveLaw(*law, [margin], later), unseen[:, known:, None]

    if model == "lognormal" and values.min() <= 0:
        return Trial(fault="needs positive values")
    if fault := crossed_bound(next(forecasts(values[rows], values[:1]))[0], values):
        return Trial(fault=fault)
    splits = ((values[rows[folds != k]], values[rows[folds == k]]) for k in np.unique(folds))
    return _scored(pair for split in splits for pair in forecasts(*split))


def model_for_paths(paths: Paths) -> tuple[str, list[str]]:
    """Choose one model for all variables of the paths. The lines say how each model did."""
    if len(paths) < 5:
        raise ValueError(f"--model auto needs 5 or more paths, not {len(paths)}. Name a model.")
    dim, models = paths.values.shape[2], MODELS[:3]
    trials = [{model: paths_trial(model, paths, d) for model in models} for d in range(dim)]
    best = best_model(trials)
    names = paths.variable_names or [f"variable {d + 1}" for d in range(dim)]
    return best, comparison(names, trials, [best] * dim, "held-out paths")


def best_model(trials: list[dict[str, Trial]]) -> str:
    """The model whose scores, each relative to its variable's best, have the least sum."""
    models = list(trials[0])
    scores = np.array([[own[model].crps for model in models] for own in trials]) + 1e-300
    scores *= [_HANDICAPS.get(model, 1) for model in models]
    return models[(scores / scores.min(1, keepdims=True)).sum(0).argmin()]


def comparison(
    names: Sequence[str], trials: list[dict[str, Trial]], chosen: list[str], on: str
) -> list[str]:
    """Report the trials, in a line for each variable and model."""
    lines = [f"Models compared on {on} (CRPS is the forecasts' error):"]
    width = max(map(len, names))
    for name, own, choice in zip(names, trials, chosen, strict=True):
        for model, trial in own.items():
            result = f"CRPS {trial.crps:<10.4g} 90% intervals held {trial.coverage:.0%}"
            result = f"left out: it {trial.fault}" if trial.fault else result
            lines.append(f"  {name:{width}}  {model:9}  {result}{'  (chosen)' * (model == choice)}")
    return lines
