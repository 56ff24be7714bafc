"""Giving a hard result the derivative of a smooth one."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import matmul
from fbjax.kernels.loops import repeat, varying

# Flat directions have no derivative. This damping of the implicit solve gives them zero.
_DAMPING = 5e-3


def with_tangent_of(value: Array, surrogate: Array) -> Array:
    """`value`, differentiated as if it were `surrogate`, which only derivatives evaluate."""
    return _with_tangent_of(*varying((value, surrogate)))


@jax.custom_jvp
def _with_tangent_of(value: Array, surrogate: Array) -> Array:
    # XLA drops the surrogate here, but `vmap` must see it, to batch value and derivative alike.
    return lax.select(True, value, surrogate)


@_with_tangent_of.defjvp
def _surrogate_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return _with_tangent_of(*primals), tangents[1]


def differentiated_as(plain: Callable[..., Any], smooth: Callable[..., Any]) -> Callable[..., Any]:
    """A function with the values of `plain` and the derivatives of `smooth`.

    Neither may close over an array. Only derivatives trace `smooth`.
    """
    function = jax.custom_jvp(lambda *inputs: plain(*inputs))
    function.defjvp(lambda primals, tangents: jax.jvp(smooth, primals, tangents))
    return function


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_solution(residual: Callable[..., Array], solution: Array, *inputs: Any) -> Array:
    """A root of `residual(solution, *inputs)`, differentiated by the implicit function theorem.

    `residual` must be scaled so that its Jacobian is of order one, and may close over no array.
    """
    return solution


@implicit_solution.defjvp
def _implicit_jvp(
    residual: Callable[..., Array], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    solution, inputs = implicit_solution(residual, *primals), primals[1:]

    def flat_residual(z: Array) -> Array:
        return residual(z.reshape(solution.shape), *inputs).ravel()

    identity = jnp.eye(solution.size, dtype=solution.dtype)
    transposed = lax.map(jax.linearize(flat_residual, solution.ravel())[1], varying(identity))
    change = jax.jvp(functools.partial(residual, solution), inputs, tangents[1:])[1]
    return solution, -matmul(damped_inverse(transposed.T), change.ravel()).reshape(solution.shape)


def damped_inverse(matrix: Array) -> Array:
    """The least-squares inverse of a matrix of order one, with flat directions damped to zero."""
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    gram = matmul(matrix.T, matrix) + _DAMPING**2 * identity
    # Newton and Schulz's iteration needs products alone, which compile faster than a factorisation.
    guess = identity / (identity * gram).sum()
    return matmul(repeat(lambda _, x: 2 * x - matmul(x, matmul(gram, x)), guess, 44), matrix.T)
