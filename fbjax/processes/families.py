"""Constructors for familiar processes. Each starts from a known value before stage 1."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.arguments import check_count
from fbjax.basics.checks import Numbers, is_concrete, real_arrays
from fbjax.kernels import on_any_mesh
from fbjax.processes.gaussians.covariance import check_covariance
from fbjax.processes.gaussians.gaussian import Gaussian, LogNormal, exponential_of, markov_process
from fbjax.processes.gaussians.markov import Recursion


@on_any_mesh
def autoregression(
    stages: int,
    coefficients: Numbers,
    *,
    noise_cov: Numbers = 1.0,
    intercept: Numbers = 0.0,
    start: Numbers = 0.0,
) -> Gaussian:
    """X_t = intercept + A_1 X_(t-1) + ... + A_p X_(t-p) + noise.

    Args:
        coefficients: a number, p numbers, a matrix (D, D), or p matrices (p, D, D).
        noise_cov: a variance, D variances, or a matrix (D, D).
        intercept: a number or (D,).
        start: the value before stage 1, a number or (D,); or the last p values, (p, D), oldest
            first.

    >>> autoregression(2, 0.5, start=8.0).mean.ravel().tolist()
    [4.0, 2.0]
    """
    return _with_variance(stages, coefficients, noise_cov, intercept, start)[0]


def _with_variance(
    stages: int, coefficients: Any, noise_cov: Any, intercept: Any, start: Any
) -> tuple[Gaussian, Array]:
    check_count("stages", stages)
    lags, cov, intercept, start = real_arrays(
        coefficients=coefficients, noise_cov=noise_cov, intercept=intercept, start=start
    )
    dim = _dimension(lags[0] if lags.ndim > 1 else lags.sum(), cov, intercept, start)
    identity = np.eye(dim, dtype=lags.dtype)
    lags = lags.reshape(-1, 1, 1) * identity if lags.ndim < 2 else lags
    lags = lags.reshape(-1, *lags.shape[-2:])
    if lags.shape[1:] != (dim, dim) or (start.ndim > 1 and start.shape != (len(lags), dim)):
        raise ValueError(
            f"For dimension {dim}, coefficient matrices must be ({dim}, {dim}) and a table of "
            f"start values ({len(lags)}, {dim}), not {lags.shape[1:]} and {start.shape}."
        )
    cov = cov * identity if cov.ndim < 2 else cov
    check_covariance("noise_cov", cov, 1, dim)

    recursion = Recursion(lags.swapaxes(0, 1).reshape(dim, -1), cov)
    newest_first = (start * np.ones((len(lags), dim), start.dtype))[::-1].ravel()
    process, variance = markov_process(recursion, intercept, newest_first, stages)
    return process._replace(_start=newest_first[:dim]), variance


def _dimension(*arrays: Array) -> int:
    sizes = {array.shape[-1] for array in arrays if array.ndim} - {1}
    if len(sizes) > 1:
        raise ValueError(f"The parameters disagree on the dimension: {sorted(sizes)}.")
    return sizes.pop() if sizes else 1


def random_walk(
    stages: int, *, noise_cov: Numbers = 1.0, drift: Numbers = 0.0, start: Numbers = 0.0
) -> Gaussian:
    """X_t = X_(t-1) + drift + noise, with the shapes of `autoregression`."""
    return autoregression(stages, 1.0, noise_cov=noise_cov, intercept=drift, start=start)


@on_any_mesh
def geometric_brownian_motion(
    stages: int,
    volatility: Numbers,
    *,
    drift: Numbers = 0.0,
    start: Numbers = 1.0,
    correlation: Numbers | None = None,
    dt: float = 1.0,
) -> LogNormal:
    """dS = drift · S dt + volatility · S dW, observed every `dt`.

    `volatility`, `drift` and `start` are numbers or (D,); `correlation` is (D, D).
    """
    volatility, drift, start, step = real_arrays(
        volatility=volatility, drift=drift, start=start, dt=dt
    )
    for name, value in (("start", start), ("dt", step)):
        if is_concrete(value) and (value <= 0).any():
            raise ValueError(f"{name} must be positive, not {value}.")
    cov = volatility**2
    if correlation is not None:
        correlation = real_arrays(correlation=correlation)[0].astype(volatility.dtype)
        volatility = volatility * np.ones(_dimension(volatility, correlation), volatility.dtype)
        check_covariance("correlation", correlation, 1, len(volatility))
        cov = correlation * volatility * volatility[:, None]
    log_drift = (drift - volatility**2 / 2) * step
    log = _with_variance(stages, 1.0, cov * step, log_drift, jnp.log(start))
    return exponential_of(*log)._replace(_start=start)
