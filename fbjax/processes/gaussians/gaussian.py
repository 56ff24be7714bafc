"""Gaussian and lognormal processes."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from fbjax.basics.checks import Numbers, is_concrete, real_arrays
from fbjax.basics.numerics import matmul
from fbjax.kernels import kernel, on_any_mesh, padded_to, part_of, to_device, to_host
from fbjax.processes.base import Process, Static
from fbjax.processes.dynamics import belief_after, from_stage
from fbjax.processes.estimation.adequacy import warn_of_drift, warn_of_poor_fit
from fbjax.processes.estimation.fitting import estimate
from fbjax.processes.gaussians.covariance import check_covariance, cholesky
from fbjax.processes.gaussians.linear import Exponential, GaussianDynamics, dense_dynamics
from fbjax.processes.gaussians.markov import Recursion, joint_covariance, law_of, markov_dynamics
from fbjax.processes.paths import Paths, as_paths, names_of

Model = TypeVar("Model", "Gaussian", "LogNormal")

LARGEST_STORED_COVARIANCE = 128  # coordinates of an autoregression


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

    _leaves = ("mean", "_cov", "_recursion")

    def __init__(self, mean: Numbers, cov: Numbers) -> None:
        mean, cov = real_arrays(mean=mean, cov=cov)
        mean = mean[:, None] if mean.ndim == 1 else mean
        if mean.ndim != 2 or not mean.size:
            raise ValueError(f"The mean must be shaped (T,) or (T, D), not {mean.shape}.")
        self.stages, self.dim = mean.shape
        check_covariance("The covariance", cov, self.stages, self.dim)
        self.mean: Array = to_device(mean)
        self._cov: Array | None = to_device(cov)
        self._recursion: Recursion | None = None

    @property
    def cov(self) -> Array:
        """The covariance (T·D, T·D). A long autoregression computes it only when asked."""
        if self._cov is None:
            assert self._recursion is not None
            return joint_covariance(self._recursion, self.stages)
        return self._cov

    @cov.setter
    def cov(self, cov: Array) -> None:
        self._cov, self._recursion = cov, None

    def _flatten(self) -> tuple[list[object], Static]:
        # With a covariance, the leaves are `mean` and `cov` alone, as gradients and batches expect.
        dense = self if self._cov is None else self._replace(_recursion=None)
        return Process._flatten(dense)

    @classmethod
    def fit(cls, paths: Paths | Numbers, *, shrinkage: float | None = None) -> "Gaussian":
        """Fit to observed paths, (n, T) or (n, T, D).

        Means and variances are the sample's. By default its correlations are mixed with those of
        a low-order autoregression, as far as that predicts held-out paths better. A given
        `shrinkage` instead multiplies them by 1 - `shrinkage`. A fit far from its data warns.
        """
        return fitted(cls, as_paths(paths), shrinkage)[0]

    @property
    def dtype(self) -> DTypeLike:
        return self.mean.dtype

    @on_any_mesh
    def conditional(self, history: Numbers) -> "Gaussian":
        """The law of the remaining stages given the first ones: the paper's equation (17)."""
        history = self._history(history)
        whole, t = self._padded(self._horizon), np.int32(len(history))
        mean = _conditional_mean(whole._make_dynamics(), padded_to(history, whole.stages), t)
        later, cov = slice(history.size, self.mean.size), None
        if whole._cov is not None:
            cov = part_of(_unexplained(whole._cov, history.size), later, later)
        return self._after(history, mean=part_of(mean, slice(self.stages - t)), _cov=cov)

    def _longer(self, stages: int) -> dict[str, object]:
        cov = None if self._cov is None else padded_to(self._cov, *[stages * self.dim] * 2)
        return {"mean": padded_to(self.mean, stages), "_cov": cov}

    def _make_dynamics(self) -> GaussianDynamics:
        if self._recursion is None:
            return dense_dynamics(self.mean, self.cov)
        return markov_dynamics(self.mean, self._recursion)


@kernel()
def _conditional_mean(dynamics: GaussianDynamics, history: Array, t: Array) -> Array:
    return from_stage(dynamics.mean, t) + dynamics.drift(belief_after(dynamics, history, t), t)


@kernel()
def _unexplained(cov: Array, known: Array) -> Array:
    factor = jnp.where(jnp.arange(len(cov)) >= known, cholesky(cov), 0)
    return matmul(factor, factor.T)


def markov_process(
    recursion: Recursion, intercept: Array, start: Array, stages: int
) -> tuple[Gaussian, Array]:
    """The Gaussian of an autoregression, and each stage's variance (T, D)."""
    short = stages * len(recursion.lags) <= LARGEST_STORED_COVARIANCE
    mean, variance, cov = law_of(recursion, intercept, start, stages, short)
    if is_concrete(mean, variance):
        finite = (np.isfinite(mean) & np.isfinite(variance)).all(1)
        if not finite.all():
            raise ValueError(
                f"This process overflows {mean.dtype} at stage {finite.argmin() + 1}. Use smaller "
                "coefficients or fewer stages."
            )
    process = object.__new__(Gaussian)
    process.stages, process.dim = mean.shape
    process.mean, process._cov, process._recursion = mean, cov, recursion
    return process, variance


class LogNormal(Process):
    """The process exp(X) for a Gaussian X, which is the attribute `log`."""

    _leaves = ("log",)

    def __init__(self, log_mean: Numbers, log_cov: Numbers) -> None:
        log = Gaussian(log_mean, log_cov)
        self._set_log(log, to_host(log.cov).diagonal())

    def _set_log(self, log: Gaussian, variance: Array) -> None:
        self.log = log
        self.stages, self.dim = log.stages, log.dim
        if is_concrete(log, variance):
            reach = np.max(np.abs(log.mean).ravel() + 5 * np.sqrt(variance).ravel())
            if 2 * reach > np.log(np.finfo(self.dtype).max):
                raise ValueError(
                    f"This lognormal reaches exp(±{reach:.4g}), whose square overflows "
                    f"{self.dtype}. Give the mean and covariance of the logarithm, not of the "
                    "values themselves. If you did, use other units, or float64."
                )

    @classmethod
    def fit(cls, paths: Paths | Numbers, *, shrinkage: float | None = None) -> "LogNormal":
        """Fit `Gaussian` to the logarithm of positive paths."""
        return fitted(cls, as_paths(paths), shrinkage)[0]

    @property
    def dtype(self) -> DTypeLike:
        return self.log.dtype

    @on_any_mesh
    def conditional(self, history: Numbers) -> "LogNormal":
        """The law of the remaining stages given the first ones, in the process's own units."""
        history = self._history(history)
        if is_concrete(history) and (history <= 0).any():
            raise ValueError(
                f"A lognormal's history must be positive, but holds {history.min():g}."
            )
        logs = jnp.log(padded_to(history, self._horizon, mode="edge")) if len(history) else history
        log = self.log.conditional(part_of(logs, slice(len(history))))
        return self._after(history, log=log._replace(_today=None))

    def _longer(self, stages: int) -> dict[str, object]:
        return {"log": self.log._padded(stages)}

    def _make_dynamics(self) -> Exponential:
        return Exponential(self.log._make_dynamics())


def exponential_of(log: Gaussian, variance: Array) -> LogNormal:
    process = object.__new__(LogNormal)
    process._set_log(log, variance)
    return process


def fitted(model: type[Model], paths: Paths, shrinkage: float | None) -> tuple[Model, str]:
    """The fitted process, and a phrase that says how its correlations were estimated."""
    values = paths.values
    if issubclass(model, LogNormal):
        if (values <= 0).any():
            where = tuple(np.argwhere(values <= 0)[0])
            raise ValueError(
                f"A lognormal needs positive values, but {paths._place(*where)} is "
                f"{values[where]:g}. Correct that value or use the Gaussian model."
            )
        values = np.log(values)
    mean, cov, description = estimate(values, paths.weights, shrinkage)
    process = model(mean, cov)._replace(**names_of(paths))
    warn_of_drift(paths)
    warn_of_poor_fit(paths, mean, cov, issubclass(model, LogNormal))
    return process, description


def underlying_gaussian(process: Gaussian | LogNormal) -> Gaussian:
    return process.log if isinstance(process, LogNormal) else process


def log_process(process: object) -> Gaussian:
    if not isinstance(process, LogNormal):
        raise ValueError(f"log_space is for a LogNormal process, not a {type(process).__name__}.")
    return process.log
