"""Work in float64 inside a program in float32."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from fbjax.kernels.loops import varying


def in_float64(function: Callable[..., tuple[Any, Array, Any]]) -> Callable[..., Any]:
    """Run a function in float64. It returns results, whether they are sound, and constant extras.

    JAX would transpose the derivative later, without float64, so it is transposed at once. Results
    that are not sound have the derivative NaN, but only if something depends on them. So a loss
    that masks a batch's failures has the gradient of the other instances.
    """

    @jax.custom_jvp
    def run(*inputs: Any) -> Any:
        with jax.enable_x64(True):
            return function(*inputs)

    def run_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(primals)
        moving = {
            i: x for i, x in enumerate(jax.tree.leaves(tangents)) if type(x) is not SymbolicZero
        }

        def of_moving(own: dict[int, Array]) -> tuple[Any, Any]:
            inputs = jax.tree.unflatten(structure, [own.get(*x) for x in enumerate(leaves)])
            results, *others = function(*inputs)
            return results, others

        with jax.enable_x64(True):
            point = varying({i: jnp.asarray(leaves[i]) for i in moving})
            results, forward, (sound, extras) = jax.linearize(of_moving, point, has_aux=True)
            backward = jax.linear_transpose(forward, point)
            change = _linear_map(forward, lambda x: backward(x)[0], sound, moving, results)
        none = zero_from_primal((sound, extras), symbolic_zeros=True)
        return (results, sound, extras), (change, *none)

    run.defjvp(run_jvp, symbolic_zeros=True)
    return run


def product(a: Any, b: Any) -> Array:
    """`a @ b` within `in_float64`. A later `vmap` would round `jnp.matmul` to float32."""
    batch = tuple(range(a.ndim - 2))
    axes = (((a.ndim - 1,), (len(batch),)), (batch, batch))
    return lax.dot_general(a, b, axes, precision="highest")


def _linear_map(forward: Callable, backward: Callable, sound: Array, x: Any, like: Any) -> Any:
    """`forward(x)`, with `backward` as its transpose. JAX offers that only for a square system."""

    def marked(function: Callable, given: Any) -> Any:
        is_zero = jnp.stack([(part == 0).all() for part in jax.tree.leaves(given)]).all()
        failure = jnp.where(is_zero, 0, np.nan)
        return jax.tree.map(lambda y: jnp.where(sound, y, failure.astype(y.dtype)), function(given))

    def zeros(parts: Any) -> Any:
        return varying(jax.tree.map(jnp.zeros_like, parts))

    # Both halves of the right side must count as linear in x.
    nothing = 0 * jax.tree.leaves(x)[0].sum()
    return lax.custom_linear_solve(
        lambda both: both,
        varying(
            (x, jax.tree.map(lambda y: jnp.broadcast_to(nothing.astype(y.dtype), y.shape), like))
        ),
        lambda _, both: (zeros(both[0]), marked(forward, both[0])),
        lambda _, both: (marked(backward, both[1]), zeros(both[1])),
    )[1]
