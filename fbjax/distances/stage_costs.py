"""What one stage costs between two values: a power of their distance, or the user's function."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax
from jax.typing import DTypeLike

from fbjax.basics.numerics import stage_cost
from fbjax.kernels import pytree, static, with_tangent_of
from fbjax.processes.custom.user_step import Recorded, record

CostFunction = Callable[[Array, Array], Array]

_ERROR_TEXTS = ("The cost", "Use jax.numpy, with `jnp.where` in place of `if`.")


@pytree
class StageCost:
    order: int = static()  # the distance is this root of the expected cost
    function: Recorded | None = None

    def between(self, x: Array, y: Array) -> Array:
        """Return the cost between values (D, ...) whose other axes broadcast."""
        if self.function is None:
            return stage_cost(x - y, self.order, 0)
        x, y = jnp.broadcast_arrays(x, y)
        pairs = (z.reshape(len(z), -1) for z in (x, y))
        return jax.vmap(partial(_guarded, self.function), 1)(*pairs).reshape(x.shape[1:])


def stage_cost_of(order: int, cost: CostFunction | None, dim: int, dtype: DTypeLike) -> StageCost:
    if cost is None:
        return StageCost(order)
    if not callable(cost):
        raise ValueError(f"cost must be a function of two values (D,), not {cost!r}.")

    def checked(x: Array, y: Array) -> Array:
        result = jnp.asarray(cost(x, y), x.dtype)
        if result.size != 1:
            raise ValueError(
                f"cost must return one number, not an array shaped {result.shape}. Sum it over "
                "the variables."
            )
        return result.reshape(())

    value = ShapeDtypeStruct((dim,), dtype)
    return StageCost(1, record(checked, cost, (value, value), (), _ERROR_TEXTS))


def _guarded(cost: Recorded, x: Array, y: Array) -> Array:
    """Evaluate the cost. It counts as flat where its derivative is NaN, as a norm's is at 0."""
    slope = jax.jacfwd(lax.stop_gradient(cost))(*lax.stop_gradient((x, y)))
    smooth = jnp.isfinite(slope).all()
    cost_in, x_in, y_in = jax.tree.map(
        lambda z: jnp.where(smooth, z, lax.stop_gradient(z)), (cost, x, y)
    )
    return with_tangent_of(cost(x, y), jnp.where(smooth, cost_in(x_in, y_in), 0))
