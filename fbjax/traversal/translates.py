"""Recognising nodes that branch alike, as most do in the trees built for a Gaussian."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import indices
from fbjax.kernels import cond, repeat_while, scan, take

_ROUNDING = 32  # in units of the last place


def first_alike(children: Array, probs: Array) -> Array:
    """For each parent, the first whose children are its own, shifted, up to rounding.

    The children are paths (P, b, T, D), with probabilities (P, b).
    """
    paths, shares = lax.stop_gradient((children, probs))
    weights, tolerance = shares[..., None, None], _ROUNDING * np.finfo(paths.dtype).eps
    offsets = paths - (weights * paths).sum(1, keepdims=True)
    # A child is rounded at its own size and at the family's typical one, not at a rare outlier's.
    sizes = abs(paths).max(2, keepdims=True)
    sizes = jnp.maximum(sizes, (weights * sizes).sum(1, keepdims=True))

    def follow_the_next(first: Array) -> Array:
        leader = (first < 0).argmax().astype(first.dtype)
        same = (abs(shares - shares[leader]) <= tolerance * shares[leader]).all(1)
        allowed = tolerance * jnp.maximum(sizes, sizes[leader])
        same &= (abs(offsets - offsets[leader]) <= allowed).all((1, 2, 3))
        return jnp.where(same & (first < 0), leader, first).at[leader].set(leader)

    unknown = jnp.full(len(paths), -1, np.int32)
    return repeat_while(lambda first: (first < 0).any(), follow_the_next, unknown)


def once_for_translates(solve: Callable[..., Any], first: Array, *problems: Array) -> Any:
    """`solve` for each row of the problems. A row that is not `first` copies an earlier result."""
    solve = jax.jit(solve)  # so that it is traced once, for its shapes and for the loop

    def next_row(results: Any, row: Array) -> tuple[Any, None]:
        new, earlier = take(problems, row), take(results, first[row])
        found = cond(first[row] == row, lambda: solve(*new), lambda: earlier)
        return jax.tree.map(lambda x, y: x.at[row].set(y), results, found), None

    shapes = jax.eval_shape(solve, *take(problems, 0))
    blank = jax.tree.map(lambda x: jnp.zeros((len(first), *x.shape), x.dtype), shapes)
    return scan(next_row, blank, indices(len(first)))[0]
