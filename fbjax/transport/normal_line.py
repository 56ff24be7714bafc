"""Transport from a normal law on the line to a few points, in closed form."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from fbjax.basics.numerics import ratio
from fbjax.basics.tpu import ndtri

_INFINITY = 12.0  # no mass lies beyond it at any precision used here


def _density(x: Array) -> Array:
    return jnp.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


def cell_edges(probs: Array) -> Array:
    """The edges that cut the standard normal law into cells of these masses (last axis)."""
    below = jnp.cumsum(jnp.pad(probs, [(0, 0)] * (probs.ndim - 1) + [(1, 0)]), -1)
    above = jnp.cumsum(jnp.pad(probs[..., ::-1], [(0, 0)] * (probs.ndim - 1) + [(1, 0)]), -1)
    above = above[..., ::-1]
    # Each edge comes from its nearer tail, which keeps its precision.
    tail = jnp.where(below < above, below, above)
    depth = jnp.where(tail > 1e-30, -ndtri(jnp.where(tail > 1e-30, tail, 0.5)), _INFINITY)
    return jnp.where(below < above, -depth, depth)


def _sorted_by(key: Array, *arrays: Array) -> list[Array]:
    order = jnp.argsort(key, axis=-1)
    return [jnp.take_along_axis(array, order, -1) for array in arrays]


def max_covariance(points: Array, probs: Array) -> Array:
    """The largest E[ε · Y] over couplings of a standard normal ε with Y on the points."""
    points, probs = _sorted_by(points, points, probs)
    return -(points * jnp.diff(_density(cell_edges(probs)), axis=-1)).sum(-1)


def normal_transport_cost(deviation: Array, points: Array, probs: Array, order: int) -> Array:
    """The optimal cost from N(0, deviation²) to the points (last axis)."""
    if order == 2:
        moments = deviation**2 + (probs * points**2).sum(-1)
        return moments - 2 * deviation * max_covariance(points, probs)
    points, probs = _sorted_by(points, points, probs)
    edges = cell_edges(probs)
    low, high = edges[..., :-1], edges[..., 1:]
    turn = jnp.clip(ratio(points, deviation, _INFINITY * jnp.sign(points)), low, high)
    signed_mass = 2 * ndtr(turn) - ndtr(low) - ndtr(high)
    signed_mean = 2 * _density(turn) - _density(low) - _density(high)
    return (points * signed_mass + deviation * signed_mean).sum(-1)
