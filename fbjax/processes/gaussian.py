"""Gaussian and lognormal processes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._checks import is_concrete, real_arrays
from fbjax._numerics import matmul
from fbjax.processes.base import Extend, Process
from fbjax.processes.covariance import check_covariance, cholesky, whitener
from fbjax.processes.fitting import moments
from fbjax.processes.paths import Paths, as_paths


class Gaussian(Process):
    """A Gaussian process with any covariance over time.

    Args:
        mean: (T,) or (T, D).
        cov: (T·D, T·D), stage-major, symmetric and positive semi-definite.

    >>> process = Gaussian([0.0, 0.0], [[1.0, 0.5], [0.5, 1.0]])
    >>> future = process.conditional([2.0])
    >>> float(future.mean[0, 0]), round(float(future.cov[0, 0]), 6)
    (1.0, 0.75)
    """

    _leaves = ("mean", "cov")

    def __init__(self, mean: Any, cov: Any) -> None:
        mean, cov = real_arrays(mean=mean, cov=cov)
        mean = mean[:, None] if mean.ndim == 1 else mean
        if mean.ndim != 2 or not mean.size:
            raise ValueError(f"The mean must be shaped (T,) or (T, D), not {mean.shape}.")
        self.stages, self.dim = mean.shape
        self._noise_dim = self.dim
        check_covariance("The covariance", cov, self.stages, self.dim)
        self.mean: Array = jnp.asarray(mean)
        self.cov: Array = jnp.asarray(cov)

    @classmethod
    def fit(cls, paths: Paths | Any, *, shrinkage: float | None = None) -> "Gaussian":
        """Fit to observed paths, (n, T) or (n, T, D).

        Correlations are multiplied by 1 - `shrinkage`. By default the data choose it (Schäfer and
        Strimmer's rule), and it falls to zero as paths become plentiful.
        """
        paths = as_paths(paths)
        return _named(cls(*moments(paths.values, paths.weights, shrinkage)), paths)

    @property
    def dtype(self) -> Any:
        return self.mean.dtype

    def conditional(self, history: Any) -> "Gaussian":
        """The law of the remaining stages given the first ones: the paper's equation (17)."""
        history = self._history(history)
        t, known = len(history), history.size
        zero = jnp.zeros((self.stages - t, self.dim), self.dtype)
        unexplained = cholesky(self.cov)[known:, known:]
        return self._replace(
            mean=self._dynamics()(history, zero),
            cov=matmul(unexplained, unexplained.T),
            stages=self.stages - t,
            stage_names=self.stage_names and self.stage_names[t:],
        )

    def _dynamics(self) -> Extend:
        factor = cholesky(self.cov)
        inverse = whitener(factor)

        def extend(history: Array, noise: Array) -> Array:
            t, known, end = len(history), history.size, history.size + noise.size
            innovations = matmul(inverse[:known, :known], (history - self.mean[:t]).ravel())
            expected = self.mean.ravel()[known:end] + matmul(factor[known:end, :known], innovations)
            surprise = matmul(noise.ravel(), factor[known:end, known:end].T)
            return (expected + surprise).reshape(noise.shape)

        return extend


class LogNormal(Process):
    """The process exp(X) for a Gaussian X, which is the attribute `log`."""

    _leaves = ("log",)

    def __init__(self, log_mean: Any, log_cov: Any) -> None:
        self.log = Gaussian(log_mean, log_cov)
        self.stages, self.dim, self._noise_dim = self.log.stages, self.log.dim, self.log.dim
        if is_concrete(self.log):
            deviation = np.sqrt(np.diag(self.log.cov))
            reach = (np.abs(np.ravel(self.log.mean)) + 5 * deviation).max()
            if 2 * reach > np.log(np.finfo(self.dtype).max):
                raise ValueError(
                    f"This lognormal reaches exp(±{reach:.4g}), whose square overflows "
                    f"{self.dtype}. Give the mean and covariance of the logarithm, not of the "
                    "values themselves."
                )

    @classmethod
    def fit(cls, paths: Paths | Any, *, shrinkage: float | None = None) -> "LogNormal":
        """Fit `Gaussian` to the logarithm of positive paths."""
        paths = as_paths(paths)
        if (paths.values <= 0).any():
            where = tuple(np.argwhere(paths.values <= 0)[0])
            raise ValueError(
                f"A lognormal needs positive values, but {paths._place(*where)} is "
                f"{paths.values[where]:g}. Correct that value or use the Gaussian model."
            )
        return _named(cls(*moments(np.log(paths.values), paths.weights, shrinkage)), paths)

    @property
    def dtype(self) -> Any:
        return self.log.dtype

    def conditional(self, history: Any) -> "LogNormal":
        """The law of the remaining stages given the first ones, in the process's own units."""
        history = self._history(history)
        if is_concrete(history) and (history <= 0).any():
            raise ValueError(
                f"A lognormal's history must be positive, but holds {history.min():g}."
            )
        log = self.log.conditional(jnp.log(history))
        names = self.stage_names and self.stage_names[len(history) :]
        return self._replace(log=log, stages=log.stages, stage_names=names)

    def _dynamics(self) -> Extend:
        extend = self.log._dynamics()
        return lambda history, noise: jnp.exp(extend(jnp.log(history), noise))


def _named(process: Any, paths: Paths) -> Any:
    return process._replace(stage_names=paths.stage_names, variable_names=paths.variable_names)


def innovation_loadings(process: Gaussian) -> list[Array]:
    """For each index s, how its innovation moves the path from s on: (T - s, D, D)."""
    stages, dim = process.stages, process.dim
    blocks = cholesky(process.cov).reshape(stages, dim, stages, dim)
    return [blocks[s:, :, s] for s in range(stages)]


def underlying_gaussian(process: Gaussian | LogNormal) -> Gaussian:
    return process.log if isinstance(process, LogNormal) else process


def log_process(process: object) -> Gaussian:
    if not isinstance(process, LogNormal):
        raise ValueError(f"log_space is for a LogNormal process, not a {type(process).__name__}.")
    return process.log
