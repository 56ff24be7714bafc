"""Running a process one stage on, from many nodes. One kernel serves every use."""

import functools

import jax
import numpy as np
from jax import Array

from fbjax._numerics import array_module, indices, known, matmul
from fbjax.kernels.batching import over_rows
from fbjax.kernels.loops import map_rows
from fbjax.kernels.roots import inverse_root
from fbjax.kernels.sizes import tile_width
from fbjax.kernels.staging import backend, kernel
from fbjax.kernels.tables import take
from fbjax.processes.dynamics import Dynamics, State, size_of
from fbjax.processes.noise import small_sobol_table

_ROWS = 1024  # of the kernel
_NUMPY_ELEMENTS = 2**20


def advance(
    dynamics: Dynamics, states: State, rows: Array, t: Array, noise: Array, keep: bool = True
) -> tuple[State, Array]:
    """Step from these rows of `states`, each with its own noise. `keep` keeps the new states."""

    batched = dynamics.traits.batched
    step = type(dynamics).step if batched else _step

    def chunk(places: Array | slice) -> tuple[State, Array]:
        after, values = step(dynamics, take(states, rows[places]), t, noise[places])
        return after if keep else None, values

    elements = size_of(dynamics.start()) + dynamics.noise_dim
    if isinstance(noise, Array) or (batched and len(rows) * elements <= _NUMPY_ELEMENTS):
        return chunk(slice(None))
    width = _NUMPY_ELEMENTS // elements + 1 if batched else min(_ROWS, tile_width(_ROWS, elements))
    places = indices(-(-len(rows) // width) * width).clip(max=len(rows) - 1).reshape(-1, width)
    if len(places) == 1:
        return jax.tree.map(lambda x: x[: len(rows)], chunk(places[0]))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(rows)], map_rows(chunk, places))


@kernel()
def _step(dynamics: Dynamics, states: State, t: Array, noise: Array) -> tuple[State, Array]:
    return jax.vmap(dynamics.step, (0, None, 0))(states, t, noise)


def values_from(dynamics: Dynamics, states: State, rows: Array, t: Array, noise: Array) -> Array:
    """(n, m, D), for m noise values (n, m, k) from each of these rows."""
    count, each, dim = noise.shape
    rows = array_module(rows).repeat(rows, each)
    values = advance(dynamics, states, rows, t, noise.reshape(-1, dim), keep=False)[1]
    return values.reshape(count, each, -1)


def next_moments(
    dynamics: Dynamics, states: State, count: int, t: Array, samples: int
) -> tuple[Array, Array]:
    """The mean (P, D) and covariance of stage t, given each of `count` states."""
    xp, dim = backend(), dynamics.noise_dim
    if (shape := dynamics.around_median(t)) is not None:
        zero = xp.zeros((count, 1, dim), dynamics.dtype)
        median = values_from(dynamics, states, indices(count), t, zero)[:, 0]
        return median * shape[0], median[:, :, None] * median[:, None] * shape[1]
    points, weights = (x.astype(dynamics.dtype) for x in quadrature(dim, samples))

    def moments(first: Array, width: int) -> tuple[Array, Array]:
        rows = (first + indices(width)).clip(max=count - 1)
        values = values_from(
            dynamics, states, rows, t, xp.broadcast_to(xp.asarray(points), (width, *points.shape))
        )
        offsets = values - values[:, :1]  # so that a constant has no variance at all
        shift = matmul(weights, offsets)[:, None]
        cov = matmul((offsets - shift).mT * weights, offsets - shift)
        return (values[:, :1] + shift)[:, 0], cov

    return over_rows(moments, count, len(points) * (size_of(dynamics.start()) + dim))


@functools.cache
def quadrature(dim: int, samples: int) -> tuple[Array, Array]:
    """Symmetric, white Sobol points and their weights. A linear step has its moments exactly.

    They are drawn from a wider normal law, so that more of them meet a rare event.
    """
    width = 1 + 0.45 / dim**0.5
    half = width * small_sobol_table(known(np.uint32(1)), samples // 2, dim, float)
    points = known(np.concatenate([half, -half]).clip(-5, 5))
    squares = (points**2).sum(1) * (1 - width**-2)
    weights = np.exp((squares.min() - squares) / 2)
    weights /= weights.sum()
    return matmul(points, inverse_root(matmul(points.T * weights, points))), known(weights)
