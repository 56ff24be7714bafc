"""Small array helpers shared by the numerical core."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

matmul = functools.partial(jnp.matmul, precision="highest")
einsum = functools.partial(jnp.einsum, precision="highest")

# Elements that one chunk of a chunked map may hold: large enough to fill a device, small in memory.
CHUNK_ELEMENTS = 2**21


def total(x: Array, axis: int = -1) -> Array:
    """Sum over an axis. A short one is written out, which XLA fuses where it would not a reduce."""
    if not 0 < x.shape[axis] <= 20:
        return x.sum(axis)
    return functools.reduce(operator.add, jnp.unstack(x, axis=axis))


def root(x: Array, order: int) -> Array:
    """The `order`-th root, with gradient 0 rather than NaN at 0."""
    if order == 1:
        return jnp.maximum(x, 0)
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def ratio(top: Array | float, bottom: Array, otherwise: Array | float = 0) -> Array:
    """`top / bottom` where `bottom` is positive, with no NaN in value or gradient elsewhere."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), otherwise)


def stage_cost(difference: Array, order: int, axis: int = -1) -> Array:
    """‖difference‖₂ to the power `order`."""
    if order == 1 and difference.shape[axis] == 1:
        return jnp.abs(difference.squeeze(axis))
    squared = total(difference**2, axis)
    return squared if order == 2 else root(squared, 2)


def path_cost(difference: Array, order: int) -> Array:
    """Stage costs summed over the stages, for differences shaped (..., stages, D)."""
    return total(stage_cost(difference, order))


@jax.custom_jvp
def with_tangent_of(value: Array, surrogate: Array) -> Array:
    """`value`, differentiated as if it were `surrogate`, which only derivatives evaluate."""
    # XLA drops the surrogate here, but `vmap` must see it, to batch value and derivative alike.
    return lax.select(True, value, surrogate)


@with_tangent_of.defjvp
def _surrogate_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    return with_tangent_of(*primals), tangents[1]


def implicit_solution(residual: Callable[[Array], Array], solution: Array) -> Array:
    """A root of `residual`, differentiated by the implicit function theorem.

    `residual` must be scaled so that its Jacobian is of order one. Flat directions, such as the
    rotations of an isotropic quantizer, have no derivative, and the damping gives them zero.
    """
    solution = lax.stop_gradient(solution)
    value, linear = jax.linearize(lambda z: residual(z.reshape(solution.shape)), solution.ravel())
    identity = jnp.eye(solution.size, dtype=solution.dtype)
    transposed = lax.stop_gradient(lax.map(lambda e: linear(e).ravel(), identity))
    damped = matmul(transposed, transposed.T) + 5e-3**2 * identity
    newton = matmul(jnp.linalg.solve(damped, transposed), value.ravel())
    return with_tangent_of(solution, -newton.reshape(solution.shape))


def map_chunks(function: Callable[..., Any], *arrays: Any, elements: int) -> Any:
    """`vmap` in chunks of bounded memory, where one item works on about `elements` numbers."""
    count = len(jax.tree.leaves(arrays)[0])
    chunks = min(count, -(-count * elements // CHUNK_ELEMENTS))
    if chunks <= 1:
        return jax.vmap(function)(*arrays)
    size = -(-count // chunks)
    chunks = -(-count // size)

    def split(x: Array) -> Array:
        # Padding to equal chunks compiles `function` once; a remainder would compile it twice.
        padding = [(0, chunks * size - count)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode="edge").reshape(chunks, size, *x.shape[1:])

    chunk = jax.checkpoint(lambda xs: jax.vmap(function)(*xs), prevent_cse=False)
    results = lax.map(chunk, jax.tree.map(split, arrays))
    return jax.tree.map(lambda y: y.reshape(chunks * size, *y.shape[2:])[:count], results)


def weighted_mean(x: Array, weights: Array) -> tuple[Array, Array]:
    """The mean of independent draws, and its standard error, which is infinite for one draw."""
    mean = (weights * x).sum()
    variance = ratio(((weights * (x - mean)) ** 2).sum(), 1 - (weights**2).sum(), jnp.inf)
    return mean, jnp.sqrt(lax.stop_gradient(variance))


def power_of_two(at_least: int) -> int:
    return 1 << (at_least - 1).bit_length()
