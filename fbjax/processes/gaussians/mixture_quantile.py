"""Quantiles of a mixture of scalar normal laws, some of which may be atoms."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import ndtr, total
from fbjax.kernels import repeat_while, with_tangent_of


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
