"""HiGHS's optimal value on a tree, as a JAX function of the nodes and the start."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.checks import is_concrete
from fbjax.kernels.callbacks import on_host

Solver = Callable[[np.ndarray, np.ndarray, np.ndarray], Any]  # it gives a solved `TreeProgram`
_REFUSAL = "The value of a Program has first derivatives only, from the duals."


def traced_value(solve: Solver, prob: Array, value: Array, start: Array) -> Array:
    dtype = value.dtype
    shapes = [jax.ShapeDtypeStruct(x, dtype) for x in ((), prob.shape, value.shape, start.shape)]

    def with_derivatives(*inputs: Any) -> list[np.ndarray]:
        program = solve(*(np.asarray(x, float) for x in inputs))
        return [np.asarray(x, dtype) for x in (program.value, *program.derivatives())]

    def solved(*inputs: Array) -> list[Any]:
        if is_concrete(inputs):  # so that an error reaches the user as it is
            return with_derivatives(*inputs)
        return on_host(with_derivatives, shapes, inputs, _REFUSAL)

    @jax.custom_jvp
    def optimum(*inputs: Array) -> Array:
        return jnp.asarray(solved(*inputs)[0])

    @optimum.defjvp
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        least, *slopes = solved(*primals)
        changes = [(tangent * slope).sum() for tangent, slope in zip(tangents, slopes, strict=True)]
        return jnp.asarray(least), jnp.stack(changes).sum().astype(dtype)

    return optimum(prob, value, start)
