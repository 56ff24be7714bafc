"""Constructors for familiar processes. Each starts from a known value before stage 1."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from fbjax._checks import check_count, is_concrete, real_arrays
from fbjax._numerics import einsum, matmul
from fbjax.processes.covariance import check_covariance
from fbjax.processes.gaussian import Gaussian, LogNormal


def autoregression(
    stages: int, coefficients: Any, *, noise_cov: Any = 1.0, intercept: Any = 0.0, start: Any = 0.0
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
    check_count("stages", stages)
    lags, cov, intercept, start = real_arrays(
        coefficients=coefficients, noise_cov=noise_cov, intercept=intercept, start=start
    )
    dim = _dimension(lags[0] if lags.ndim > 1 else lags.sum(), cov, intercept, start)
    identity = jnp.eye(dim, dtype=lags.dtype)
    lags = (
        lags.reshape(-1, 1, 1) * identity if lags.ndim < 2 else lags.reshape(-1, *lags.shape[-2:])
    )
    if lags.shape[1:] != (dim, dim) or (start.ndim > 1 and start.shape != (len(lags), dim)):
        raise ValueError(
            f"For dimension {dim}, coefficient matrices must be ({dim}, {dim}) and a table of "
            f"start values ({len(lags)}, {dim}), not {lags.shape[1:]} and {start.shape}."
        )
    cov = cov * identity if cov.ndim < 2 else cov
    check_covariance("noise_cov", cov, 1, dim)

    means = list(jnp.broadcast_to(start, (len(lags), dim)))
    responses = [0 * identity] * (len(lags) - 1) + [identity]
    for _ in range(stages):
        means.append(intercept + _lagged(lags, means))
        responses.append(_lagged(lags, responses))
    delay = jnp.arange(stages)[:, None] - jnp.arange(stages)
    response = jnp.stack(responses[len(lags) - 1 :])[delay] * (delay >= 0)[..., None, None]
    joint = einsum("tsij,jk,uslk->tiul", response, cov, response)
    return Gaussian(jnp.stack(means[len(lags) :]), joint.reshape(stages * dim, stages * dim))


def _lagged(lags: Array, past: list[Array]) -> Any:
    return sum(matmul(lag, value) for lag, value in zip(lags, past[::-1], strict=False))


def _dimension(*arrays: Any) -> int:
    sizes = {array.shape[-1] for array in arrays if array.ndim} - {1}
    if len(sizes) > 1:
        raise ValueError(f"The parameters disagree on the dimension: {sorted(sizes)}.")
    return sizes.pop() if sizes else 1


def random_walk(
    stages: int, *, noise_cov: Any = 1.0, drift: Any = 0.0, start: Any = 0.0
) -> Gaussian:
    """X_t = X_(t-1) + drift + noise, with the shapes of `autoregression`."""
    return autoregression(stages, 1.0, noise_cov=noise_cov, intercept=drift, start=start)


def geometric_brownian_motion(
    stages: int,
    volatility: Any,
    *,
    drift: Any = 0.0,
    start: Any = 1.0,
    correlation: Any = None,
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
        volatility = jnp.broadcast_to(volatility, (_dimension(volatility, correlation),))
        check_covariance("correlation", correlation, 1, len(volatility))
        cov = correlation * jnp.outer(volatility, volatility)
    log_drift = (drift - volatility**2 / 2) * step
    log = random_walk(stages, noise_cov=cov * step, drift=log_drift, start=jnp.log(start))
    return LogNormal(log.mean, log.cov)
