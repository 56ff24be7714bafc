"""Mixtures of Gaussian processes."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from fbjax.basics.arguments import check_kind
from fbjax.basics.checks import PROBABILITY_TOLERANCE, Numbers, is_concrete, real_arrays
from fbjax.basics.numerics import einsum, matmul, ndtr, safe_root, total
from fbjax.kernels import (
    kernel,
    on_any_mesh,
    padded_to,
    pytree,
    repeat_while,
    scan,
    to_device,
    with_tangent_of,
)
from fbjax.processes.base import Process
from fbjax.processes.dynamics import (
    Dynamics,
    FutureMoments,
    belief_after,
    from_stage,
    zero_past_end,
)
from fbjax.processes.gaussians.covariance import cholesky
from fbjax.processes.gaussians.gaussian import Gaussian
from fbjax.processes.moments import Moments, band_of


class GaussianMixture(Process):
    """A path drawn from one of several `Gaussian` components, which is never observed directly.

    Args:
        weights: the components' probabilities, each above 0.
        components: `Gaussian` processes of equal shape.
    """

    _leaves = ("weights", "components")

    def __init__(self, weights: Numbers, components: Iterable[Gaussian]) -> None:
        check_kind("components", components, Iterable, "a list of Gaussian processes")
        self.components: tuple[Gaussian, ...] = tuple(components)
        gaussian = all(isinstance(part, Gaussian) for part in self.components)
        if not gaussian or len({part.mean.shape for part in self.components}) != 1:
            raise ValueError("components must be Gaussian processes of equal stages and dimension.")
        (weights,) = real_arrays(weights=weights)
        if weights.shape != (len(self.components),):
            raise ValueError(
                f"Give one weight for each of the {len(self.components)} components, not an "
                f"array shaped {weights.shape}."
            )
        if is_concrete(weights) and (
            weights.min() <= 0 or abs(weights.sum(dtype=np.float64) - 1) > PROBABILITY_TOLERANCE
        ):
            raise ValueError(f"The weights must be positive and sum to 1, but are {weights}.")
        self.stages, self.dim = self.components[0].mean.shape
        self.weights: Array = to_device(weights.astype(self.dtype))

    @property
    def dtype(self) -> DTypeLike:
        return jnp.result_type(*(part.dtype for part in self.components))

    @on_any_mesh
    def conditional(self, history: Numbers) -> "GaussianMixture":
        """The exact law of the remaining stages: each component conditioned, and Bayes' weights."""
        history = self._history(history)
        dynamics = self._padded(self._horizon)._make_dynamics()
        weights = _weights_after(dynamics, padded_to(history, dynamics.stages), len(history))
        components = tuple(part.conditional(history) for part in self.components)
        return self._after(history, weights=weights, components=components)

    def _longer(self, stages: int) -> dict[str, object]:
        return {"components": tuple(part._padded(stages) for part in self.components)}

    def _make_dynamics(self) -> "_MixtureDynamics":
        means = [part.mean for part in self.components]
        return _mixture_dynamics(self.weights, means, [part.cov for part in self.components])


class _Components(NamedTuple):
    """The components' log weights (K,) and flattened mean paths (K, T·D), given the history."""

    log_weights: Array
    means: Array


@pytree
class _MixtureDynamics(Dynamics):
    """A mixture that draws one coordinate at a time, by its conditional quantile.

    Unlike picking a component, that is continuous in the noise and in the weights, so gradients
    are unbiased and close histories have close futures.
    """

    prior: _Components
    columns: Array  # (T·D, K, T·D): the Cholesky factors, by column
    deviations: Array  # (T·D, K)
    widths: Array  # (T·D, K)
    variances: Array  # (T, K, T·D), once each stage is known

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.variances), len(self.columns) // len(self.variances)

    @property
    def dtype(self) -> DTypeLike:
        return self.columns.dtype

    def start(self) -> _Components:
        return self.prior

    def _bayes_update(self, state: _Components, j: Array, value: Array) -> _Components:
        score = (value - state.means[:, j]) / self.widths[j]
        log_weights = state.log_weights - score**2 / 2 - jnp.log(self.widths[j])
        return _Components(log_weights, state.means + self.columns[j] * score[:, None])

    def _coordinates(self, t: Array) -> Array:
        return t * self.dim + jnp.arange(self.dim, dtype=jnp.int32)

    def step(self, state: _Components, t: Array, noise: Array) -> tuple[_Components, Array]:
        def draw(state: _Components, inputs: tuple[Array, Array]) -> tuple[_Components, Array]:
            j, fresh = inputs
            weights = jax.nn.softmax(state.log_weights)
            value = quantile(weights, state.means[:, j], self.deviations[j], self.widths[j], fresh)
            return self._bayes_update(state, j, value), value

        return scan(draw, state, (self._coordinates(t), noise))

    def observe(self, belief: _Components, t: Array, value: Array) -> _Components:
        inputs = (self._coordinates(t), value)
        return scan(lambda state, x: (self._bayes_update(state, *x), None), belief, inputs)[0]

    def future_moments(self, belief: _Components, t: Array, noise: Array) -> FutureMoments:
        state, value = self.step(belief, t, noise)
        weights = jax.nn.softmax(state.log_weights)[:, None]
        mean = total(weights * state.means, 0)
        variance = total(weights * (self.variances[t] + (state.means - mean) ** 2), 0)
        mean, variance = (
            zero_past_end(from_stage(x.reshape(self.shape), t), t) for x in (mean, variance)
        )
        now = (np.arange(self.stages) == 0)[:, None]
        return FutureMoments(jnp.where(now, value, mean), safe_root(jnp.where(now, 0, variance), 2))

    def moments(self, lags: int) -> Moments:
        weights, means = jnp.exp(self.prior.log_weights), self.prior.means
        offsets = means - means[0]  # so that a shared constant has no variance at all
        shift = matmul(weights, offsets)
        factors = jnp.concatenate([self.columns, (offsets - shift)[None]])
        factors = (factors * weights[:, None] ** 0.5).reshape(-1, len(shift))
        lagged = band_of(matmul(factors.T, factors), self.dim, lags)
        return Moments((means[0] + shift).reshape(self.shape), lagged)


@kernel()
def _mixture_dynamics(weights: Array, means: list[Array], covs: list[Array]) -> _MixtureDynamics:
    (stages, dim) = means[0].shape
    factors = lax.map(cholesky, jnp.stack(covs))
    columns = jnp.moveaxis(factors.astype(weights.dtype), 2, 0)
    deviations = jnp.diagonal(columns, axis1=0, axis2=2).T
    # A determined coordinate counts as a narrow bell, so that it still tells components apart.
    largest = lax.stop_gradient(deviations.max())
    narrow = float(np.finfo(weights.dtype).eps) ** 0.5 * jnp.where(largest > 0, largest, 1)
    unseen = np.arange(stages * dim) // dim > np.arange(stages)[:, None]
    variances = einsum("tj,jki->tki", unseen.astype(weights.dtype), columns**2)
    prior = _Components(jnp.log(weights), jnp.stack(means).reshape(len(means), -1))
    widths = jnp.where(deviations > 0, deviations, narrow)
    return _MixtureDynamics(prior, columns, deviations, widths, variances)


@kernel()
def _weights_after(dynamics: _MixtureDynamics, history: Array, known: Array) -> Array:
    return jax.nn.softmax(belief_after(dynamics, history, known).log_weights)


def quantile(weights: Array, means: Array, deviations: Array, widths: Array, z: Array) -> Array:
    """The quantile of a scalar mixture at the level Φ(z)."""
    value, atom = _search(*lax.stop_gradient((weights, means, deviations, widths, z)))
    smooth = with_tangent_of(value, -_newton_step(weights, means, widths, z, value))
    return jnp.where(atom < 0, smooth, means[atom])


def _nearer_tail(z: Array) -> tuple[Array, Array]:
    """The sign and the mass of z's nearer tail, which keeps the precision that 1 - Φ loses."""
    side = jnp.where(z > 0, -1, 1).astype(z.dtype)
    return side, ndtr(side * z)


def _newton_step(weights: Array, means: Array, widths: Array, z: Array, x: Array) -> Array:
    (side, level), scores = _nearer_tail(z), (x - means) / widths
    excess = side * (total(weights * ndtr(side * scores)) - level)
    density = total(weights * jnp.exp(-(scores**2) / 2) / widths) / (2 * np.pi) ** 0.5
    return excess / lax.stop_gradient(jnp.maximum(density, 1e-12 / widths.max()))


def _search(
    weights: Array, means: Array, deviations: Array, widths: Array, z: Array
) -> tuple[Array, Array]:
    """The quantile by Newton's method in a bracket; and the component whose atom it is, or -1."""

    def narrow(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, low, high, _ = state
        step = _newton_step(weights, means, widths, z, x)
        low, high = jnp.where(step < 0, x, low), jnp.where(step < 0, high, x)
        inside = (low <= x - step) & (x - step <= high)
        moved = jnp.where(inside, x - step, (low + high) / 2)
        return count + 1, moved, low, high, jnp.abs(moved - x) > precision + 2 * eps * jnp.abs(x)

    eps = jnp.finfo(z.dtype).eps
    precision = eps**0.5 * widths.min()  # Newton's step after it is exact
    each = means + deviations * z
    atom, on_atom = _atom(weights, means, deviations, widths, *_nearer_tail(z))
    start: Any = (jnp.int32(0), total(weights * each), each.min(), each.max(), ~on_atom)
    search = repeat_while(lambda state: state[-1] & (state[0] < 100), narrow, start)
    return search[1], jnp.where(on_atom, atom, -1)


def _atom(
    weights: Array, means: Array, deviations: Array, widths: Array, side: Array, level: Array
) -> tuple[Array, Array]:
    """The component of no variance whose jump holds the level, and whether there is one."""
    gaps, spread = side * (means[:, None] - means), deviations > 0
    before = total(weights * jnp.where(spread, ndtr(gaps / widths), (gaps > 0).astype(gaps.dtype)))
    after = before + total(jnp.where(~spread & (gaps == 0), weights, 0))
    holds = ~spread & (before <= level) & (level <= after)
    return holds.argmax(), holds.any()
