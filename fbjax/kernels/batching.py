"""Mapping a function over the nodes of a tile, and what reverse mode stores of it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from fbjax.basics.types import Result
from fbjax.kernels.compiling import kernel, tracing
from fbjax.kernels.devices import device

# Reverse mode keeps intermediate results up to this many numbers. Above it, it recomputes them.
_STORED_ELEMENTS = 2**24
_KEPT = "kept"


def map_nodes(function: Callable[..., Result], *rows: Any, iterative: bool = False) -> Result:
    """`vmap` over a tile's nodes. A lone node skips it, and without `jit` a debugger sees numbers.

    A CPU takes the entries of an `iterative` function in turn, so that none waits for the slowest.
    """
    sequential = iterative and not device().is_accelerator and len(jax.tree.leaves(rows)[0]) > 1
    if sequential or jax.config.values["jax_disable_jit"]:
        return lax.map(lambda row: function(*row), rows)
    if len(jax.tree.leaves(rows)[0]) > 1:
        return jax.vmap(function)(*rows)
    return jax.tree.map(lambda y: y[None], function(*jax.tree.map(lambda x: x[0], rows)))


def node_kernel(
    *static: str, iterative: bool = False
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Compile a function of one node for a tile of them. They share the arguments given by name."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        def over_nodes(*rows: Any, **shared: Any) -> Result:
            return map_nodes(functools.partial(function, **shared), *rows, iterative=iterative)

        over_nodes.__name__ = over_nodes.__qualname__ = function.__name__
        return kernel(*static)(over_nodes)

    return decorate


def in_bounded_memory(function: Callable[..., Result], elements: int) -> Callable[..., Result]:
    """Checkpoint a function whose calls work on many `elements` in all."""
    large = elements > _STORED_ELEMENTS and tracing()
    return jax.checkpoint(function, prevent_cse=False) if large else function


def checkpointed(function: Callable[..., Result]) -> Callable[..., Result]:
    """Checkpoint a function, so that reverse mode stores and compiles only what is `saved`."""
    policy = jax.checkpoint_policies.save_only_these_names(_KEPT)
    return jax.checkpoint(function, prevent_cse=False, policy=policy) if tracing() else function


def saved(arrays: Result) -> Result:
    """Mark the result of a search for `checkpointed`."""
    return jax.tree.map(lambda x: checkpoint_name(x, _KEPT), arrays)
