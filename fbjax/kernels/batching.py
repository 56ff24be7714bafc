"""Mapping a function over the nodes of a tile, or over many paths."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from fbjax._numerics import ZERO
from fbjax.kernels.loops import map_rows, scan
from fbjax.kernels.sizes import power_of_two, tile_width
from fbjax.kernels.staging import staging

Result = TypeVar("Result")

# Reverse mode keeps intermediate results up to this many numbers. Above it, it recomputes them.
_STORED_ELEMENTS = 2**24
_KEPT = "kept"


def each(function: Callable[..., Result], *tiles: Any) -> Result:
    """`vmap`, except that a lone entry is passed as it is, which keeps its loops simple."""
    if not staging():
        return scan(lambda _, entry: (None, function(*entry)), None, tiles)[1]
    if len(jax.tree.leaves(tiles)[0]) > 1:
        return jax.vmap(function)(*tiles)
    return jax.tree.map(lambda y: y[None], function(*jax.tree.map(lambda x: x[0], tiles)))


def in_bounded_memory(function: Callable[..., Result], elements: int) -> Callable[..., Result]:
    """For a function of arrays whose calls work on `elements` numbers in all."""
    large = staging() and elements > _STORED_ELEMENTS
    return jax.checkpoint(function, prevent_cse=False) if large else function


def recomputed(function: Callable[..., Result]) -> Callable[..., Result]:
    """Reverse mode stores only what is `kept`, which also leaves it less to compile."""
    policy = jax.checkpoint_policies.save_only_these_names(_KEPT)
    return jax.checkpoint(function, prevent_cse=False, policy=policy) if staging() else function


def kept(arrays: Result) -> Result:
    """Mark the result of a search, or a few rows of a large table, for `recomputed`."""
    return jax.tree.map(lambda x: checkpoint_name(x, _KEPT) if isinstance(x, Array) else x, arrays)


def over_rows(
    function: Callable[[Array, int], Result], count: int, elements: int, task: str = ""
) -> Result:
    """Join `function(first, width)` over `count` rows, each of which works on `elements` numbers.

    The last call may be asked for rows beyond the end, which are dropped.
    """
    width = min(tile_width(count, elements), power_of_two(count))
    if width >= count:
        whole = in_bounded_memory(lambda: function(ZERO, width), count * elements)()
        return jax.tree.map(lambda x: x[:count], whole)
    firsts = np.arange(math.ceil(count / width), dtype=np.int32) * width
    chunk = in_bounded_memory(lambda first: function(first, width), count * elements)
    parts = map_rows(chunk, firsts, task)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], parts)
