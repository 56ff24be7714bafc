"""`auto`: choosing each variable's model by forecasts of data that its fit has not seen."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from fbjax.basics.types import Floats
from fbjax.forecasting.conditioning import given
from fbjax.forecasting.dependence import window_covariance
from fbjax.forecasting.margins import margin_for, natural_bounds
from fbjax.forecasting.model import LEAST_WINDOWS, Design, Fit, Outlook
from fbjax.processes.paths import Paths

MODELS = ("gaussian", "lognormal", "copula", "returns", "changes", "level")
_BOUNDED = ("copula", "changes", "level")  # these cannot cross a natural bound
# By so much must a model win. A copula never sets a record, and the last two have more to overfit.
_HANDICAPS = {"copula": 1.01, "changes": 1.02, "level": 1.02}
LEVELS = (np.arange(50) + 0.5) / 50  # among them 5% and 95%
REACH = 6.0  # deviations, as far as any tree's samples go
_FOLDS = 3
_MOST_TESTS = 60  # in each fold

Tests = Iterator[tuple[Floats, Floats]]  # quantiles at LEVELS on the first axis, and the outcomes


class Trial(NamedTuple):
    crps: float = np.inf
    held: float = np.nan  # how often the 90% interval held the outcome
    fault: str = ""


def crps(quantiles: Floats, outcomes: Floats) -> Floats:
    """The continuous ranked probability score: twice the quantile loss, averaged over LEVELS."""
    errors = np.moveaxis(outcomes - quantiles, 0, -1)
    return 2 * np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean(-1)


def crossed_bound(outlook: Outlook, values: Floats) -> str:
    """For one variable. It is empty if the forecast stays within the values' bounds."""
    (lower, upper), reach = natural_bounds(values), outlook.quantiles(np.array([-REACH, REACH]))
    if reach.min() < lower:
        return f"can fall below {lower:g}"
    return f"can rise above {upper:g}" if reach.max() > upper else ""


def _trial(
    model: str, values: Floats, outlook: Callable[[], Outlook], tests: Callable[[], Tests]
) -> Trial:
    if model == "lognormal" and np.nanmin(values) <= 0:
        return Trial(fault="needs positive values")
    if model not in _BOUNDED and (fault := crossed_bound(outlook(), values)):
        return Trial(fault=fault)
    scores, held = [], []
    for quantiles, outcomes in tests():
        quantiles, outcomes = quantiles[:, np.isfinite(outcomes)], outcomes[np.isfinite(outcomes)]
        scores.append(crps(quantiles, outcomes))
        held.append((quantiles[2] <= outcomes) & (outcomes <= quantiles[-3]))
    return Trial(float(np.concatenate(scores).mean()), float(np.concatenate(held).mean()))


def later_origins(values: Floats, design: Design) -> np.ndarray:
    """Those in the second half of a series (N, D) that have enough windows before them."""
    origins = design.origins(values, len(values))
    enough = origins - design.stages >= origins[:LEAST_WINDOWS].max(initial=0)
    return origins[enough & (2 * origins >= len(values)) & np.isfinite(values[origins - 1]).all(1)]


def series_trial(model: str, values: Floats, design: Design, origins: np.ndarray) -> Trial:
    """Of one variable (N, 1). The model is fitted anew before each part of the origins."""

    def tests() -> Tests:
        for part in np.array_split(origins, min(_FOLDS, len(origins))):
            tested = part[:: -(-len(part) // _MOST_TESTS)]
            outlook = Fit.of(values, part[0], [model], design).outlook(values, tested)
            yield outlook.quantiles(ndtri(LEVELS)), values[tested[:, None] + range(design.stages)]

    if np.nanmin(values) <= 0 and model in ("returns", "changes"):
        # Both then take plain changes, and differ only in keeping to bounds.
        bounded = np.isfinite(natural_bounds(values)).any()
        if bounded == (model == "returns"):
            return Trial(fault="can cross a bound" if bounded else "is the same as returns")

    def final() -> Outlook:
        return Fit.of(values, len(values), [model], design).outlook(values, np.array([len(values)]))

    return _trial(model, values, final, tests)


def paths_trial(model: str, paths: Paths, variable: int) -> Trial:
    """Held-out paths are forecast from nothing, and their second half from their first."""
    values, stages = paths.values[..., variable].astype(float), paths.values.shape[1]
    if np.ptp(paths.weights):  # likely paths count as several
        count = max(len(paths), 1000)
        rows = paths.weights.cumsum()[:-1].searchsorted((np.arange(count) + 0.5) / count)
    else:
        rows = np.arange(len(paths))
    phases, folds = np.arange(stages), np.random.default_rng(0).permutation(len(paths))[rows] % 5

    def outlooks(seen: Floats, unseen: Floats) -> Iterator[tuple[Outlook, int]]:
        margin = margin_for(model, seen, phases, positive=False)
        scores, weights = margin.scores(seen, phases).typical, np.full(len(seen), 1 / len(seen))
        ranks = scores[..., None] if model == "copula" else None
        mean, cov = scores.mean(0), window_covariance(scores[..., None], weights, ranks)
        for known in sorted({0, stages // 2}):
            ends = ((end - mean)[:, :known] for end in margin.scores(unseen, phases)[1:])
            shift, rest = given(cov, *ends)
            law = (mean[known:] + shift)[..., None], rest[:, :, None, :, None]
            yield (
                Outlook(*law, [margin], np.broadcast_to(phases[known:], shift.shape)[..., None]),
                known,
            )

    def tests() -> Tests:
        for fold in np.unique(folds):
            unseen = values[rows[folds == fold]]
            unseen = unseen[:: -(-len(unseen) // (4 * _MOST_TESTS))]
            for outlook, known in outlooks(values[rows[folds != fold]], unseen):
                yield outlook.quantiles(ndtri(LEVELS)), unseen[:, known:, None]

    return _trial(model, values, lambda: next(outlooks(values[rows], values[:1]))[0], tests)


def model_for_paths(paths: Paths) -> tuple[str, list[str]]:
    """One model for all variables, and the comparison."""
    if len(paths) < 5:
        raise ValueError(f"--model auto needs 5 or more paths, not {len(paths)}. Name a model.")
    dim, models = paths.values.shape[2], MODELS[:3]
    trials = [{model: paths_trial(model, paths, d) for model in models} for d in range(dim)]
    best = best_model(trials)
    names = paths.variable_names or [f"variable {d + 1}" for d in range(dim)]
    return best, comparison(names, trials, [best] * dim, "held-out paths")


def best_model(trials: list[dict[str, Trial]]) -> str:
    """For these variables together."""
    models = list(trials[0])
    scores = np.array([[own[model].crps for model in models] for own in trials]) + 1e-300
    scores *= [_HANDICAPS.get(model, 1) for model in models]
    return models[(scores / scores.min(1, keepdims=True)).sum(0).argmin()]


def comparison(
    names: list[str] | tuple[str, ...], trials: list[dict[str, Trial]], chosen: list[str], on: str
) -> list[str]:
    """A line a variable and model."""
    lines, width = (
        [f"Models compared on {on} (CRPS is the forecasts' error):"],
        max(map(len, names)),
    )
    for name, own, choice in zip(names, trials, chosen, strict=True):
        for model, trial in own.items():
            result = f"CRPS {trial.crps:<10.4g} 90% intervals held {trial.held:.0%}"
            result = f"left out: it {trial.fault}" if trial.fault else result
            lines.append(f"  {name:{width}}  {model:9}  {result}{'  (chosen)' * (model == choice)}")
    return lines
