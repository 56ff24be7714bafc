"""A particle filter for a step function, whose values have no known density.

Each proposal draws its noise and then steers a few directions of it until the step gives the
observed value. By Bayes' rule its weight is the normal density of the steered noise, divided by how
fast the value moves with it. Half the proposals draw wider noise, which finds rare regimes.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp, softmax

from fbjax.basics.numerics import matmul, ratio, solve_definite
from fbjax.kernels import scan, take, with_tangent_of
from fbjax.processes.dynamics import State

Step = Callable[[State, Array], tuple[State, Array]]  # from a state and noise

_WIDTHS = np.array([1.0, 1.0, 2.0, 3.5])  # of the noise, for each quarter of the proposals
_DIFFERENCE = 0.02  # of the noise, for slopes by finite differences
_LONGEST_MOVES = np.array([0, 0.25, 1, 4, 1e3])  # each correction takes the best of these
_CORRECTIONS = 8
_NEGLIGIBLE = 1e-12  # a weight
_TOLERANCE = 0.01  # of the values' spread; nearer than that, a proposal gives the value


class Proposals(NamedTuple):
    states: State
    weights: Array
    miss: Array  # of the nearest one, in the values' spread


def propose(step: Step, states: State, normals: Array, value: Array) -> Proposals:
    """The weighted states after `value`, from n states before it and standard normals (n, k)."""
    noise = normals * _WIDTHS.repeat(len(normals) // len(_WIDTHS))[:, None].astype(normals.dtype)
    reached = jax.vmap(step)(states, noise)[1]
    unit = _inverse_spread(lax.stop_gradient(reached), lax.stop_gradient(value))

    def misses(state: State, noise: Array) -> Array:
        return (step(state, noise)[1] - value) * unit

    def plain_misses(state: State, noise: Array) -> Array:
        return lax.stop_gradient(misses(state, noise))

    def steer(state: State, noise: Array, directions: Array, first: Array) -> tuple:
        noise = _steered(lambda z: plain_misses(state, z), noise, directions)
        slopes = _slopes(lambda z: plain_misses(state, z), noise, directions)
        # What was steered onto a bound has only reached its edge, and not the mass that sits there.
        slopes = jnp.where(slopes.any(1, keepdims=True), slopes, matmul(first, directions))
        return noise, slopes, plain_misses(state, noise)

    def follow(state: State, noise: Array, directions: Array, slopes: Array) -> tuple:
        """The state after; and the noise and slopes, as they move to keep giving the value."""
        miss = _finite(misses(state, noise))
        noise = noise + _correction(slopes, directions, miss - lax.stop_gradient(miss))
        moving = _slopes(lambda z: misses(state, z), noise, directions)
        return step(state, noise)[0], noise, with_tangent_of(slopes, moving)

    axes = jnp.eye(noise.shape[1], dtype=noise.dtype)
    slopes = jax.vmap(lambda x, z: _slopes(lambda z: plain_misses(x, z), z, axes))(states, noise)
    directions = _steering_directions(slopes)
    noise, slopes, miss = jax.vmap(steer)(states, noise, directions, slopes)
    sizes = jnp.nan_to_num((miss**2).sum(1), nan=jnp.inf, posinf=jnp.inf) ** 0.5
    # A value that no proposal gives, such as a mean of counts, falls to those that come nearest.
    tolerance = jnp.maximum(_TOLERANCE, sizes.min() / 2)
    weigh = jax.vmap(partial(_log_weight, tolerance=tolerance))
    weights = softmax(jnp.nan_to_num(weigh(noise, directions, slopes, miss), nan=-jnp.inf))

    # The best proposal stands in for those of no weight, whose derivatives may be NaN.
    rows = jnp.where(weights > _NEGLIGIBLE, jnp.arange(len(weights)), weights.argmax())
    states, noise, directions, slopes, miss = take((states, noise, directions, slopes, miss), rows)
    after, noise, slopes = jax.vmap(follow)(states, noise, directions, slopes)
    log_weights = weigh(noise, directions, slopes, miss)
    score = log_weights - matmul(weights, log_weights)
    return Proposals(after, with_tangent_of(weights, weights * score), sizes.min())


def resampled(proposals: Proposals, count: int) -> State:
    """Equally likely states, by systematic resampling."""
    mass = lax.stop_gradient(proposals.weights).cumsum()
    levels = (jnp.arange(count, dtype=mass.dtype) + 0.5) / count * mass[-1]
    rows = jnp.searchsorted(mass[:-1], levels)
    return take(_with_derivative_of_weights(proposals), rows)


def _with_derivative_of_weights(proposals: Proposals) -> State:
    """Move the weights' derivative into the states, since equal weights cannot carry one.

    As the weights change the mean by dμ and the covariance by dC, a state x moves by
    dμ + ½ dC C⁻¹ (x − μ), which changes both alike. For normal laws that is exact.
    """
    leaves, structure = jax.tree.flatten(proposals.states)
    real = [i for i, x in enumerate(leaves) if jnp.issubdtype(x.dtype, jnp.floating) and x.size]
    if not real:
        return proposals.states
    weights, fixed = proposals.weights, lax.stop_gradient(proposals.weights)
    columns = [leaves[i].reshape(len(weights), -1) for i in real]
    offsets = _finite(lax.stop_gradient(jnp.hstack(columns)))
    offsets = offsets - offsets[fixed.argmax()]  # so that a constant has no spread at all
    offsets = offsets - matmul(fixed, offsets)
    spread = matmul(fixed, offsets**2) ** 0.5
    units = ratio(offsets, spread)
    correlation = matmul(weights * units.T, units)
    damped = lax.stop_gradient(correlation) + 1e-3 * jnp.eye(len(spread), dtype=spread.dtype)
    stretch = matmul(solve_definite(damped, units.T).T, correlation) / 2
    moves = spread * (matmul(weights, units) + stretch)
    ends = np.cumsum([x.shape[1] for x in columns])[:-1]
    for i, move in zip(real, jnp.split(moves, ends, axis=1), strict=True):
        leaves[i] = with_tangent_of(leaves[i], leaves[i] + move.reshape(leaves[i].shape))
    return jax.tree.unflatten(structure, leaves)


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _inverse_spread(values: Array, observed: Array) -> Array:
    """One over each variable's spread, which neither spikes nor rounding may decide."""
    gaps = _finite(abs(values - jnp.roll(values, 1, axis=0)))
    usual = jnp.median(gaps, axis=0)
    spread = jnp.where(usual > 0, usual, gaps.max(0))
    rounding = 8 * jnp.finfo(values.dtype).eps * abs(observed) / _TOLERANCE
    return ratio(1.0, jnp.maximum(spread, rounding), 1.0)


def _slopes(misses: Callable[[Array], Array], noise: Array, directions: Array) -> Array:
    """Finite differences (D, m) along the columns of `directions`, ignoring a one-sided jump."""
    here = misses(noise)
    up = _finite(jax.vmap(misses)(noise + _DIFFERENCE * directions.T) - here)
    down = _finite(here - jax.vmap(misses)(noise - _DIFFERENCE * directions.T))
    smaller = jnp.where(abs(up) < abs(down), up, down)
    return jnp.where(abs(up - down) > abs(smaller), smaller, (up + down) / 2).T / _DIFFERENCE


def _steering_directions(slopes: Array) -> Array:
    """The orthonormal directions (n, k, m) to steer along, from the proposals' slopes (n, D, k).

    The weights are exact for directions that do not depend on the noise. So all proposals share
    those that move the values most, except where the value does not answer to them.
    """
    scaled = ratio(slopes, (slopes**2).sum(2, keepdims=True) ** 0.5)
    rows = scaled.reshape(-1, slopes.shape[2])
    shared = jnp.linalg.eigh(matmul(rows.T, rows))[1][:, -slopes.shape[1] :]
    along = matmul(matmul(scaled, shared), shared.T)
    return jnp.linalg.qr((along + 0.01 * scaled).mT)[0]


def _correction(slopes: Array, directions: Array, miss: Array) -> Array:
    """The Gauss–Newton change of the noise."""
    gram = matmul(slopes.T, slopes)
    damping = 1e-6 * jnp.trace(gram) + 1e-12
    gram += damping * jnp.eye(len(gram), dtype=gram.dtype)
    return -matmul(directions, matmul(_inverse(gram), matmul(slopes.T, miss)))


def _inverse(matrix: Array) -> Array:
    return 1 / matrix if len(matrix) == 1 else jnp.linalg.inv(matrix)


def _steered(misses: Callable[[Array], Array], noise: Array, directions: Array) -> Array:
    def correct(noise: Array, _: None) -> tuple[Array, None]:
        move = _finite(_correction(_slopes(misses, noise, directions), directions, misses(noise)))
        shares = ratio(_LONGEST_MOVES.astype(noise.dtype), (move**2).sum() ** 0.5).clip(max=1)
        tried = noise + shares[:, None] * move
        sizes = (jax.vmap(misses)(tried) ** 2).sum(1)
        return tried[jnp.where(jnp.isnan(sizes), jnp.inf, sizes).argmin()], None

    return scan(correct, noise, length=_CORRECTIONS)[0]


def _log_weight(
    noise: Array, directions: Array, slopes: Array, miss: Array, tolerance: Array
) -> Array:
    """The value's density under the linearised step, times the odds of the noise left as drawn."""
    cov = matmul(slopes, slopes.T)
    cov += (tolerance**2 + 1e-6 * jnp.trace(cov)) * jnp.eye(len(cov), dtype=cov.dtype)
    inverse, steered = _inverse(cov), matmul(noise, directions)
    surprise = matmul(slopes, steered) - miss
    density = -(matmul(surprise, matmul(inverse, surprise)) + jnp.linalg.slogdet(cov)[1]) / 2
    # The linearisation would also explain a miss that the steering could not remove.
    density -= jnp.where(slopes.any(), (miss**2).sum(), 0) / tolerance**2 / 2

    moved = matmul(slopes.T, matmul(inverse, slopes))  # projects onto what steering has changed
    drawn = noise - matmul(directions, matmul(moved, steered))
    widths, freedom = _WIDTHS.astype(noise.dtype), len(noise) - jnp.trace(moved)
    return density - logsumexp((drawn**2).sum() * (1 - widths**-2) / 2 - freedom * np.log(widths))
