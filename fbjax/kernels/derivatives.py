"""Giving a hard result the derivative of a smooth one."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax._numerics import matmul
from fbjax.kernels.loops import repeat
from fbjax.kernels.staging import staging

# Flat directions have no derivative. This damping of the implicit solve gives them zero.
_DAMPING = 5e-3

_values_only = jax.make_user_context(False)


def values_only() -> contextlib.AbstractContextManager[None]:
    """For staging a program that will never be differentiated."""
    return _values_only(True)


def may_be_differentiated() -> bool:
    """Whether the algorithm that asks must trace its smooth stand-ins too."""
    return staging() and not _values_only.value


@jax.custom_jvp
def with_tangent_of(value: Array, surrogate: Array) -> Array:
    """`value`, differentiated as if it were `surrogate`, which only derivatives evaluate."""
    # XLA drops the surrogate here, but `vmap` must see it, to batch value and derivative alike.
    return lax.select(True, value, surrogate)


@with_tangent_of.defjvp
def _surrogate_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return with_tangent_of(*primals), tangents[1]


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
    transposed = lax.map(jax.linearize(flat_residual, solution.ravel())[1], identity)
    change = jax.jvp(functools.partial(residual, solution), inputs, tangents[1:])[1]
    return solution, -matmul(damped_inverse(transposed.T), change.ravel()).reshape(solution.shape)


def damped_inverse(matrix: Array) -> Array:
    """The least-squares inverse of a matrix of order one, with flat directions damped to zero."""
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    gram = matmul(matrix.T, matrix) + _DAMPING**2 * identity
    # Newton and Schulz's iteration needs products alone, which compile faster than a factorisation.
    guess = identity / (identity * gram).sum()
    return matmul(repeat(lambda _, x: 2 * x - matmul(x, matmul(gram, x)), guess, 44), matrix.T)
