"""Each stage's and variable's own distribution, joined by a Gaussian dependence."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import DTypeLike

from fbjax._checks import Numbers, is_concrete, real_arrays
from fbjax._numerics import known, ratio
from fbjax._tpu import ndtri
from fbjax.kernels.pytrees import pytree
from fbjax.kernels.staging import to_device
from fbjax.kernels.tables import take
from fbjax.processes.base import Process
from fbjax.processes.dynamics import Dynamics, onward
from fbjax.processes.fitting import estimate
from fbjax.processes.gaussian import Gaussian, linear_dynamics
from fbjax.processes.linear import Linear
from fbjax.processes.marginals import normal_scores, quantile_table
from fbjax.processes.paths import Paths, as_paths


class GaussianCopula(Process):
    """X = Q(Φ(Z)), for a standard Gaussian process Z and a quantile function Q for each entry.

    It keeps bounds, skew, negative values and values that repeat exactly, and never leaves the
    range of its quantiles. Most users want `fit`.

    Args:
        quantiles: (T, D, K), or (T, K), increasing, at the levels (k + ½) / K. Q is linear between
            them and constant beyond.
        correlation: that of Z, (T·D, T·D), stage-major. Z is the attribute `latent`.

    >>> solar = GaussianCopula.fit([[0.0, 0.9], [0.0, 0.2], [0.0, 0.5]])
    >>> paths = solar.sample(jax.random.key(0), 1000)
    >>> float(paths[:, 0].max()), round(float(paths[:, 1].max()), 6)
    (0.0, 0.9)
    """

    _leaves = ("quantiles", "latent")

    def __init__(self, quantiles: Numbers, correlation: Numbers) -> None:
        quantiles, correlation = real_arrays(quantiles=quantiles, correlation=correlation)
        quantiles = quantiles[:, None] if quantiles.ndim == 2 else quantiles
        if quantiles.ndim != 3 or quantiles.shape[2] < 2:
            raise ValueError(
                f"quantiles must be shaped (T, D, K) or (T, K), with K ≥ 2, not {quantiles.shape}."
            )
        if is_concrete(quantiles) and (np.diff(quantiles) < 0).any():
            raise ValueError("quantiles must not decrease along their last axis. Sort them.")
        self.stages, self.dim = quantiles.shape[:2]
        self.latent = Gaussian(np.zeros(quantiles.shape[:2], quantiles.dtype), correlation)
        if is_concrete(correlation) and abs(np.diag(correlation) - 1).max() > 1e-4:
            raise ValueError("correlation must have ones on its diagonal. It is not a covariance.")
        self.quantiles: Array = to_device(quantiles)

    @classmethod
    def fit(cls, paths: Paths | Numbers, *, shrinkage: float | None = None) -> "GaussianCopula":
        """The observed distributions, and `Gaussian.fit`'s correlations of their normal scores."""
        return fitted_copula(as_paths(paths), shrinkage)[0]

    @property
    def dtype(self) -> DTypeLike:
        return self.quantiles.dtype

    def conditional(self, history: Numbers) -> "GaussianCopula":
        """The law of the remaining stages. A value beyond the range counts as the nearest end."""
        history = self._history(history)
        scores, later = _split_at(self.quantiles, history)
        return self._after(history, quantiles=later, latent=self.latent.conditional(scores))

    def _make_dynamics(self) -> "_Transformed":
        return _Transformed(linear_dynamics(self.latent), self.quantiles)


def fitted_copula(paths: Paths, shrinkage: float | None) -> tuple[GaussianCopula, str]:
    """The process, and a phrase that says how its correlations were estimated."""
    _, cov, description = estimate(normal_scores(paths), paths.weights, shrinkage)
    inverse = ratio(1.0, known(np.diag(cov) ** 0.5))
    correlation = cov * np.outer(inverse, inverse)
    np.fill_diagonal(correlation, 1)
    process = GaussianCopula(quantile_table(paths), correlation.astype(paths.values.dtype))
    names = {"stage_names": paths.stage_names, "variable_names": paths.variable_names}
    return process._replace(**names), description


@pytree
class _Transformed(Dynamics):
    latent: Linear
    quantiles: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.latent.shape

    @property
    def dtype(self) -> DTypeLike:
        return self.quantiles.dtype

    @property
    def limits(self) -> tuple[Array, Array]:
        return self.quantiles[..., 0], self.quantiles[..., -1]

    def start(self) -> Array:
        return self.latent.start()

    def step(self, state: Array, t: Array, noise: Array) -> tuple[Array, Array]:
        state, score = self.latent.step(state, t, noise)
        return state, self._values(t, score)

    def observe(self, belief: Array, t: Array, value: Array) -> Array:
        return self.latent.observe(belief, t, _scores(take(self.quantiles, t), value))

    def paths(self, belief: Array, t: Array, noise: Array) -> Array:
        stages = onward(jnp.arange(self.stages), t, noise.shape[1])
        return self._values(stages[:, None], self.latent.paths(belief, t, noise))

    def _values(self, t: Array, scores: Array) -> Array:
        count, variables = self.quantiles.shape[2], np.arange(self.dim, dtype=np.int32)
        place = jnp.clip(ndtr(scores) * count - 0.5, 0, count - 1)
        below = jnp.clip(place.astype(jnp.int32), 0, count - 2)
        low, high = (take(self.quantiles, (t, variables, i)) for i in (below, below + 1))
        return jnp.where(place < count - 1, low + (place - below) * (high - low), high)


def _scores(quantiles: Array, values: Array) -> Array:
    """Q's inverse, in normal scores. A value that repeats gets the middle of its levels."""
    count, values = quantiles.shape[-1], values[..., None]
    smaller = (quantiles < values).sum(-1, keepdims=True)
    equal = (quantiles == values).sum(-1, keepdims=True)
    below = jnp.clip(smaller - 1, 0, count - 2)
    low, high = (jnp.take_along_axis(quantiles, i, -1) for i in (below, below + 1))
    between = below + jnp.clip(ratio(values - low, high - low, values > high), 0, 1)
    place = jnp.where(equal > 1, (2 * smaller + equal - 1).astype(between.dtype) / 2, between)
    return ndtri((place[..., 0] + 0.5) / count)


@jax.jit
def _split_at(quantiles: Array, history: Array) -> tuple[Array, Array]:
    """The history's normal scores, and the quantiles of the stages after it."""
    return _scores(quantiles[: len(history)], history), quantiles[len(history) :]
