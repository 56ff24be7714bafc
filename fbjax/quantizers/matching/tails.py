"""How deep the running totals reach into their tails.

Two trees of equal covariance can still differ in their droughts, by the luck of a few scenarios.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fbjax.basics.numerics import constant, ratio, root
from fbjax.kernels import kernel, scan, take

_EDGE = 1.5  # in deviations
_SHARPNESS = 4


def _with_sum(totals: Array) -> Array:
    if totals.shape[-1] == 1:
        return totals
    return jnp.concatenate([totals, totals.sum(-1, keepdims=True)], axis=-1)


def _standardising(samples: Array) -> tuple[Array, Array]:
    """The mean over the first axis, and one over the deviation."""
    offsets = samples - constant(samples[0])  # so that a constant has no variance at all
    return samples.mean(0), ratio(1.0, root(offsets.var(0), 2))


def _depths(scores: Array) -> Array:
    """Smooth forms of how far each score lies beyond either edge, and of whether the last does."""
    beyond = _SHARPNESS * (jnp.concatenate([-scores, scores], axis=-1) - _EDGE)
    # Bounded far out, so that a tree need not hold the process's rarest events.
    depth = jnp.tanh((beyond + (beyond**2 + 1) ** 0.5) / (4 * _SHARPNESS))
    last = beyond[..., scores.shape[-1] - 1 :: scores.shape[-1]]
    return jnp.concatenate([depth, jnp.tanh(last)], axis=-1)


class Tails(NamedTuple):
    """By stage, for each variable's total so far and for the sum of those."""

    centre: Array
    unit: Array
    mean_depth: Array
    depth_unit: Array

    def depths(self, t: Array, totals: Array) -> Array:
        centre, unit = take(self[:2], t)
        return _depths((_with_sum(totals) - centre) * unit)


@kernel()
def tails_of(paths: Array) -> Tails:
    """The tails of simulated paths (n, T, D). One stage at a time stays in a CPU's cache."""

    def add_stage(before: Array, values: Array) -> tuple[Array, Tails]:
        totals = _with_sum(before + values)
        centre, unit = _standardising(totals)
        depths = _depths((totals - centre) * unit)
        return before + values, Tails(centre, unit, *_standardising(depths))

    return scan(add_stage, jnp.zeros_like(paths[:, 0]), paths.swapaxes(0, 1))[1]
