"""The optimal value on a tree as a JAX function of the nodes' probabilities and values."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from fbjax.basics.checks import is_concrete
from fbjax.kernels.callbacks import on_host

Solver = Callable[[np.ndarray, np.ndarray], Any]  # it gives a solved `TreeProgram`
_REFUSAL = "The value of a Program has first derivatives only, from the duals."


def traced_value(solve: Solver, prob: Array, value: Array) -> Array:
    def with_derivatives(prob: Any, value: Any) -> tuple[np.ndarray, ...]:
        program = solve(np.asarray(prob, float), np.asarray(value, float))
        results = (program.value, *program.derivatives())
        return tuple(np.asarray(x, value.dtype) for x in results)

    def solved(prob: Array, value: Array) -> tuple[Any, ...]:
        if is_concrete(prob, value):  # so that an error reaches the user as it is
            return with_derivatives(prob, value)
        shapes = tuple(jax.ShapeDtypeStruct(x, value.dtype) for x in ((), prob.shape, value.shape))
        return tuple(on_host(with_derivatives, shapes, (prob, value), _REFUSAL))

    @jax.custom_jvp
    def optimum(prob: Array, value: Array) -> Array:
        return solved(prob, value)[0]

    @optimum.defjvp
    def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
        least, by_prob, by_value = solved(*primals)
        return jax.numpy.asarray(least), (tangents[0] * by_prob).sum() + (
            tangents[1] * by_value
        ).sum()

    return optimum(prob, value)
