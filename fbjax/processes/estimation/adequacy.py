"""Comparing a fitted model with its data, since a tree's fidelity is only to the model."""

import numpy as np

from fbjax.basics.arguments import warn
from fbjax.basics.types import Floats
from fbjax.processes.paths import Paths

_DRAWS = 2000
_COPULA = "fb.GaussianCopula.fit, or --model copula, keeps the data's range and distribution."


def warn_of_poor_fit(paths: Paths, mean: Floats, cov: Floats, lognormal: bool) -> None:
    """Compare the paths with a Gaussian, or a lognormal's logarithm, of this `mean` and `cov`."""
    mean, cov = mean.astype(float), cov.astype(float)
    faults = _off_moments(paths, mean, cov) if lognormal else _off_range(paths, mean, cov)
    if faults:
        model = "lognormal" if lognormal else "Gaussian"
        warn(f"The fitted {model} is far from its data: {'; '.join(faults[:3])}. {_COPULA}")


def _of_variable(paths: Paths, d: int) -> str:
    if paths.values.shape[2] == 1:
        return ""
    return f" of {paths.variable_names[d] if paths.variable_names else f'variable {d + 1}'}"


def _off_range(paths: Paths, mean: Floats, cov: Floats) -> list[str]:
    # Even the right model leaves the range of n paths, with a chance of about 2 / n.
    chance = float(paths.weights @ paths.weights)
    variances, directions = np.linalg.eigh(cov)
    noise = np.random.default_rng(0).normal(size=(_DRAWS, len(cov))) * variances.clip(0) ** 0.5
    draws = mean + (noise @ directions.T * (np.diag(cov) > 0)).reshape(_DRAWS, *mean.shape)
    lowest, highest, faults = paths.values.min((0, 1)), paths.values.max((0, 1)), []
    negative = (draws < 0).any(1).mean(0) * (lowest >= 0)
    outside = ((draws < lowest) | (draws > highest)).mean((0, 1))
    for d in range(mean.shape[1]):
        if negative[d] > max(0.02, 1.5 * chance):
            faults.append(
                f"{negative[d]:.0%} of its paths{_of_variable(paths, d)} turn negative, and no "
                "observed one does"
            )
        elif outside[d] > 0.02 + 2.5 * chance:
            faults.append(
                f"{outside[d]:.0%} of its values{_of_variable(paths, d)} lie outside the observed "
                f"{lowest[d]:g} to {highest[d]:g}"
            )
    return faults


def _off_moments(paths: Paths, log_mean: Floats, log_cov: Floats) -> list[str]:
    log_variance = np.diag(log_cov).reshape(log_mean.shape)
    by_stage = np.exp(log_mean + log_variance / 2)
    mean, spread = by_stage.mean(0), (by_stage**2 * np.expm1(log_variance)).mean(0) ** 0.5
    centre = np.tensordot(paths.weights, paths.values, 1)
    seen_mean = centre.mean(0)
    seen_spread = np.tensordot(paths.weights, (paths.values - centre) ** 2, 1).mean(0) ** 0.5
    error = float(paths.weights @ paths.weights) ** 0.5
    resolution = 1e-5 * seen_mean
    off = abs(mean - seen_mean) > (0.05 + error) * seen_spread + resolution
    wider, narrower = np.maximum(spread, seen_spread), np.minimum(spread, seen_spread)
    off |= wider > (1.3 + 5 * error) * narrower + resolution
    return [
        f"its values{_of_variable(paths, d)} have the mean {mean[d]:.3g} and the deviation "
        f"{spread[d]:.3g}, for {seen_mean[d]:.3g} and {seen_spread[d]:.3g} observed"
        for d in np.flatnonzero(off).tolist()
    ]


def warn_of_drift(paths: Paths) -> None:
    """Warn of windows of a drifting series, which differ mostly in a slowly moving level."""
    if len(paths) < 12 or paths.values.shape[1] < 2 or np.ptp(paths.weights):
        return
    levels = paths.values.mean(1, dtype=float)
    between = levels.var(0)
    changes = (np.diff(levels, axis=0) ** 2).mean(0)
    eras = np.array([era.mean(0) for era in np.array_split(levels, 6)])
    drifts = (changes < 0.3 * between) & (eras.var(0) > 0.6 * between)
    if drifts.any():
        drifts &= between > 0.8 * paths.values.var(0, dtype=float).mean(0)
    for d in np.flatnonzero(drifts).tolist()[:1]:
        warn(
            f"The paths{_of_variable(paths, d)} look like windows of a drifting series: their "
            f"level wanders between {levels[:, d].min():.3g} and {levels[:, d].max():.3g}. Pooled, "
            "they describe all those levels, and not today's. To plan from the series' end, use "
            "`fb.forecast` or `fbjax forecast`, or condition with `conditional` or --given."
        )
