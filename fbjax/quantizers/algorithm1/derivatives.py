"""Differentiating a long run of updates, in little memory and without exploding."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import indices
from fbjax.kernels import scan, with_tangent_of

State = tuple[Array, Any]  # the scenarios, and the step rule's memory
Update = Callable[[Array, Any], Any]

_LONGEST_SCAN = 128
_LARGEST_GROWTH = 4.0


def differentiable_repeat(update: Update, start: State, times: int) -> Array:
    """Return the scenarios after `update(k, state)` for each k.

    Too large a step makes the iteration chaotic, and its derivative then grows without bound. So a
    probe, a small change of the start, is carried along. Whatever it grows beyond
    `_LARGEST_GROWTH` is taken off all derivatives. A descent that settles never gets there.
    """
    first = start[0]

    def probed(k: Array, carry: tuple[State, State]) -> tuple[State, State]:
        state, probe = carry
        probe = _push_forward(partial(update, k), state, probe)
        share = _LARGEST_GROWTH / jnp.maximum(_LARGEST_GROWTH, jnp.sqrt((probe[0] ** 2).mean()))
        z, memory = update(k, state)
        z = with_tangent_of(z, first + share * (z - first))
        memory = map_floats(lambda x: with_tangent_of(x, share * x), memory)
        return (z, memory), map_floats(lambda x: share * x, probe)

    signs = np.random.default_rng(0).choice([-1, 1], first.shape).astype(first.dtype)
    probe = (signs, jax.tree.map(jnp.zeros_like, start[1]))
    return _nested_scans(probed, (start, probe), times)[0][0]


def _is_float(x: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(x), jnp.floating)


def map_floats(function: Callable[..., Array], arrays: Any, *others: Any) -> Any:
    """Map a function over pytrees. Integer leaves, such as an optimiser's count, are kept."""
    return jax.tree.map(lambda x, *rest: function(x, *rest) if _is_float(x) else x, arrays, *others)


def _push_forward(function: Callable[[State], State], state: State, change: State) -> State:
    """Return a function's derivative along `change`. The result itself has no derivative."""

    def as_tangent(x: Array) -> Any:
        return x if _is_float(x) else np.zeros(jnp.shape(x), jax.dtypes.float0)

    pushed = jax.jvp(function, (lax.stop_gradient(state),), (jax.tree.map(as_tangent, change),))[1]
    return map_floats(lambda _, new: lax.stop_gradient(new), change, pushed)


def _nested_scans(step: Update, carry: Any, times: int) -> Any:
    """Run a loop as nested scans. Reverse mode stores the carries of one scan of each level."""
    levels = max(1, math.ceil(math.log(times, _LONGEST_SCAN)))
    length = math.ceil(times ** (1 / levels))

    def run(first: Array, carry: Any, span: int) -> Any:
        if span == 1:
            new = step(first, carry)
            return jax.tree.map(partial(jnp.where, first < times), new, carry)
        part = jax.checkpoint(partial(run, span=span // length), prevent_cse=False)
        starts = first + indices(length) * (span // length)
        return scan(lambda carry, start: (part(start, carry), None), carry, starts)[0]

    return run(jnp.int32(0), carry, length**levels)
