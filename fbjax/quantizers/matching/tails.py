"""How deep the running totals reach into their tails.

Two trees of equal covariance can still differ in their droughts, by the luck of a few scenarios.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import matmul, ratio, safe_root
from fbjax.kernels import kernel, scan, take

_EDGE = 1.5  # of a tail, in deviations
_SHARPNESS = 4


class Tails(NamedTuple):
    """The standardisation of each signed total and of its depth, by stage."""

    centre: Array
    unit: Array
    mean_depth: Array
    depth_unit: Array

    def depths(self, t: Array, totals: Array) -> Array:
        centre, unit = take(self[:2], t)
        return _depths((_signed(totals) - centre) * unit)


@kernel()
def tails_of(paths: Array) -> Tails:
    """The tails of simulated paths (n, T, D). One stage at a time stays in a CPU's cache."""

    def add_stage(before: Array, values: Array) -> tuple[Array, Tails]:
        totals = _signed(before + values)
        centre, unit = _standardisation(totals)
        depths = _depths((totals - centre) * unit)
        return before + values, Tails(centre, unit, *_standardisation(depths))

    return scan(add_stage, jnp.zeros_like(paths[:, 0]), paths.swapaxes(0, 1))[1]


def _signed(totals: Array) -> Array:
    """Each variable's total and their sum, with either sign; then the sum's two once more."""
    dim = totals.shape[-1]
    both, ones = np.array([-1, 1]), np.ones((dim, 1))
    counted = np.hstack([np.eye(dim), ones]) if dim > 1 else ones
    return matmul(totals, np.hstack([np.kron(both, counted), both * ones]).astype(totals.dtype))


def _depths(scores: Array) -> Array:
    """Smooth forms of how far each score lies beyond the edge, and for the last two of whether."""
    beyond = _SHARPNESS * (scores - _EDGE)
    depth = (beyond + jnp.sqrt(beyond**2 + 1)) / (4 * _SHARPNESS)
    is_depth = np.arange(scores.shape[-1]) < scores.shape[-1] - 2
    # Bounded far out, so that a tree need not hold the process's rarest events.
    return jnp.tanh(jnp.where(is_depth, depth, beyond))


def _standardisation(samples: Array) -> tuple[Array, Array]:
    """The mean over the first axis, and one over the deviation."""
    offsets = samples - lax.stop_gradient(samples[0])  # so that a constant has no variance at all
    return samples.mean(0), ratio(1.0, safe_root(offsets.var(0), 2))
