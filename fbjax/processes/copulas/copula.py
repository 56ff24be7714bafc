"""Each stage's and variable's own distribution, joined by a Gaussian dependence."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from fbjax.basics.arguments import warn
from fbjax.basics.checks import Numbers, is_concrete, real_arrays
from fbjax.basics.numerics import indices, ndtr, ratio
from fbjax.basics.tpu import ndtri
from fbjax.basics.types import Floats
from fbjax.kernels import kernel, on_any_mesh, padded_to, part_of, pytree, take, to_device, unfused
from fbjax.processes.base import Process
from fbjax.processes.copulas import quantile_forecasts as forecasts
from fbjax.processes.copulas.censoring import given_intervals
from fbjax.processes.copulas.marginals import normal_scores, quantile_table, untied_correlation
from fbjax.processes.dynamics import Wrapped, from_stage
from fbjax.processes.estimation.adequacy import warn_of_drift
from fbjax.processes.estimation.fitting import estimate
from fbjax.processes.gaussians.gaussian import Gaussian
from fbjax.processes.gaussians.linear import GaussianDynamics
from fbjax.processes.paths import Paths, as_paths, names_of

_UNBOUNDED = 20.0  # a score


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
        """The observed distributions, and `Gaussian.fit`'s correlations of their normal scores.

        Where values repeat, the correlations are raised so that the model's scores have them.
        """
        return fitted_copula(as_paths(paths), shrinkage)[0]

    @classmethod
    def from_quantiles(
        cls,
        levels: Numbers,
        quantiles: Numbers,
        correlation: Numbers,
        *,
        bounds: forecasts.Bounds = (None, None),
    ) -> "GaussianCopula":
        """The process of another tool's forecast, such as its P10, P50 and P90 for each stage.

        Beyond the outer levels, each tail is normal with the spread of the two nearest quantiles.
        Quantiles that cross are sorted, with a warning that also stands in `notes`.

        Args:
            levels: K numbers between 0 and 1.
            quantiles: (T, K) or (T, D, K).
            correlation: that of one stage's error with the next stage's, or a matrix (T, T).
                Either leaves the variables independent; a matrix (T·D, T·D) can join them.
            bounds: the least and the greatest possible value: each None, a number, (D,) or (T, D).
                What a tail has beyond a bound falls on it.

        >>> wind = GaussianCopula.from_quantiles([0.1, 0.5, 0.9], [[2, 5, 9], [1, 5, 11]], 0.8)
        >>> round(float(np.quantile(wind.sample(0, 100_000)[:, 1], 0.9)))
        11
        """
        levels, (table,) = forecasts.checked_levels(levels), real_arrays(quantiles=quantiles)
        if table.ndim not in (2, 3) or table.shape[-1] != len(levels):
            raise ValueError(
                f"For {len(levels)} levels, quantiles must be shaped (T, {len(levels)}) or "
                f"(T, D, {len(levels)}), not {table.shape}."
            )
        if table.ndim == 3 and len(table) == 1 < table.shape[1]:
            warn(
                f"quantiles is shaped {table.shape}, so it was read as one stage of "
                f"{table.shape[1]} variables. If its first axis is a batch, as from Chronos, "
                "pass quantiles[0]."
            )
        table = table.reshape(len(table), -1, len(levels))[..., levels.argsort()]
        ends = forecasts.limits_of(bounds, table.shape[:2], table.dtype)
        notes = (
            forecasts.notes_on(*map(np.asarray, (table, *ends))) if is_concrete(table, ends) else []
        )
        for note in notes:
            warn(note)
        correlation = forecasts.full_correlation(correlation, *table.shape[:2])
        process = cls(forecasts.table_of(np.sort(levels), table, *ends), correlation)
        return process._replace(notes=tuple(notes))

    @property
    def dtype(self) -> DTypeLike:
        return self.quantiles.dtype

    @on_any_mesh
    def conditional(self, history: Numbers) -> "GaussianCopula":
        """The law of the remaining stages.

        A value that repeats, such as a dry day's 0, leaves its score anywhere among its levels. A
        value beyond the range counts as the nearest end, and warns.
        """
        history = self._history(history)
        whole, t = self._padded(self._horizon), len(history)
        lowest, highest = _score_ranges(whole.quantiles, padded_to(history, whole.stages))
        later = slice(t, self.stages)
        if is_concrete(lowest):
            _warn_of_range(np.asarray(self.quantiles)[:t], np.asarray(history))
            if np.array_equal(scores := np.asarray(lowest)[:t], np.asarray(highest)[:t]):
                latent = self.latent.conditional(scores)._replace(_today=None)
                return self._after(history, quantiles=part_of(self.quantiles, later), latent=latent)
        law = (whole.latent.mean, whole.latent.cov, whole.quantiles)
        mean, cov, quantiles = _given_ties(*law, lowest, highest, history.size)
        entries = slice(history.size, self.stages * self.dim)
        mean, cov = part_of(mean, later), part_of(cov, entries, entries)
        latent = self.latent._after(history, mean=mean, _cov=cov)._replace(_today=None)
        return self._after(history, quantiles=part_of(quantiles, later), latent=latent)

    def _longer(self, stages: int) -> dict[str, object]:
        quantiles = padded_to(self.quantiles, stages)
        return {"quantiles": quantiles, "latent": self.latent._padded(stages)}

    def _make_dynamics(self) -> "_CopulaDynamics":
        return _CopulaDynamics(self.latent._make_dynamics(), self.quantiles)


def fitted_copula(paths: Paths, shrinkage: float | None) -> tuple[GaussianCopula, str]:
    """The fitted copula, and a phrase that says how its correlations were estimated."""
    scores = normal_scores(paths)
    _, cov, description = estimate(scores, paths.weights, shrinkage)
    warn_of_drift(paths)
    inverse = (np.diag(cov) > 0) / np.where(np.diag(cov) > 0, np.diag(cov), 1) ** 0.5
    correlation: Floats = cov * np.outer(inverse, inverse)
    np.fill_diagonal(correlation, 1)
    correlation = untied_correlation(correlation, scores, paths.weights)
    process = GaussianCopula(quantile_table(paths), correlation.astype(paths.values.dtype))
    return process._replace(**names_of(paths)), description


@pytree
class _CopulaDynamics(Wrapped):
    inner: GaussianDynamics  # the scores
    quantiles: Array

    @property
    def limits(self) -> tuple[Array, Array]:
        return self.quantiles[..., 0], self.quantiles[..., -1]

    def step(self, state: Array, t: Array, noise: Array) -> tuple[Array, Array]:
        state, score = self.inner.step(state, t, noise)
        return state, self._quantile(t, ndtr(score))

    def observe(self, belief: Array, t: Array, value: Array) -> Array:
        first, last = _levels(take(self.quantiles, t), value)
        return self.inner.observe(belief, t, ndtri((first + last) / 2))

    def paths(self, belief: Array, t: Array, noise: Array) -> Array:
        stages = from_stage(jnp.arange(self.stages), t, noise.shape[1])
        # Fused with the lookups, Φ would not be vectorised, and would be computed twice.
        levels = unfused(ndtr, self.inner.paths(belief, t, noise), self.dtype)
        return self._quantile(stages[:, None], levels)

    def _quantile(self, t: Array, levels: Array) -> Array:
        count, variables = self.quantiles.shape[2], np.arange(self.dim, dtype=np.int32)
        place = jnp.clip(levels * count - 0.5, 0, count - 1)
        below = jnp.clip(place.astype(jnp.int32), 0, count - 2)
        share = place - below.astype(place.dtype)
        low, high = (take(self.quantiles, (t, variables, i)) for i in (below, below + 1))
        return jnp.where(place < count - 1, low + share * (high - low), high)


def _levels(quantiles: Array, values: Array) -> tuple[Array, Array]:
    """Q's inverse: the first and the last level that give each value."""
    count, values = quantiles.shape[-1], values[..., None]
    smaller = (quantiles < values).sum(-1, keepdims=True)
    equal = (quantiles == values).sum(-1, keepdims=True)
    below = jnp.clip(smaller - 1, 0, count - 2)
    low, high = (jnp.take_along_axis(quantiles, i, -1) for i in (below, below + 1))
    share = ratio(values - low, high - low, (values > high).astype(low.dtype)).clip(0, 1)
    between, ends = below.astype(low.dtype) + share, (smaller, smaller + equal - 1)
    places = (jnp.where(equal > 1, end.astype(low.dtype), between) for end in ends)
    first, last = ((place[..., 0] + 0.5) / count for place in places)
    return first, last


@kernel()
def _score_ranges(quantiles: Array, history: Array) -> tuple[Array, Array]:
    """The least and the greatest scores that give the history."""
    first, last = _levels(quantiles, history)
    lowest = jnp.where((first < last) & (history <= quantiles[..., 0]), -_UNBOUNDED, ndtri(first))
    highest = jnp.where((first < last) & (history >= quantiles[..., -1]), _UNBOUNDED, ndtri(last))
    return lowest, highest


@kernel()
def _given_ties(
    mean: Array, cov: Array, quantiles: Array, lowest: Array, highest: Array, known: Array
) -> tuple[Array, Array, Array]:
    """The scores' moments, and quantiles that make up for their laws not being normal."""
    later = given_intervals(mean.ravel(), cov, lowest.ravel(), highest.ravel(), known)
    count = quantiles.shape[2]
    knots = ndtri((jnp.arange(count, dtype=mean.dtype) + 0.5) / count)

    def shifted(table: Array, grid: Array, shifts: Array) -> Array:
        moved = jnp.interp(knots, knots + jnp.interp(knots, grid, shifts), table)
        return jnp.concatenate([table[:1], moved[1:-1], table[-1:]])

    tables = jax.vmap(shifted)(quantiles.reshape(-1, count), later.grid, later.shifts)
    tied = (lowest < highest).ravel() & (indices(lowest.size) < known)
    tables = jnp.where(tied.any(), tables.reshape(quantiles.shape), quantiles)
    return later.mean.reshape(quantiles.shape[:2]), later.cov, tables


def _warn_of_range(quantiles: np.ndarray, history: np.ndarray) -> None:
    nearest = history.clip(quantiles[..., 0], quantiles[..., -1])
    beyond = abs(history - nearest) > 1e-6 * abs(nearest) + 0.02 * np.ptp(quantiles, axis=-1)
    for t, d in np.argwhere(beyond)[:1]:
        warn(
            f"The history's {history[t, d]:g} at stage {t + 1} is beyond the copula's range, so it "
            f"counts as {nearest[t, d]:g}, and the forecast stays within the range too. To follow "
            "such a value, use a Gaussian or a lognormal model."
        )
