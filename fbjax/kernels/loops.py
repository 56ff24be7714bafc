"""JAX's loops and branches, in a form that `shard_map` accepts whatever their carry starts from."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from fbjax.basics.types import Carry, Result
from fbjax.kernels.devices import by_platform, device


def varying(arrays: Result) -> Result:
    """Mark arrays as varying by device, since under `shard_map` constants have another type."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    if not axes or not jax.config.values.get("check_vma", True):
        return arrays
    always = lax.axis_index(axes) >= 0
    return jax.tree.map(lambda x: jnp.where(always, x, x), arrays)


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]], carry: Carry, items: Any = None, **options: Any
) -> tuple[Carry, Any]:
    def typed(carry: Carry, item: Any) -> tuple[Carry, Any]:
        carry, result = step(carry, item)
        return varying(carry), result

    return lax.scan(typed, varying(carry), items, **options)


def cond(test: Any, yes: Callable[..., Result], no: Callable[..., Result], *inputs: Any) -> Result:
    return lax.cond(test, lambda: varying(yes(*inputs)), lambda: varying(no(*inputs)))


def repeat_while(go_on: Callable[[Any], Any], step: Callable[[Any], Any], carry: Carry) -> Carry:
    return lax.while_loop(go_on, lambda carry: varying(step(carry)), varying(carry))


def repeat(step: Callable[[Array, Carry], Carry], carry: Carry, times: int) -> Carry:
    """A counted loop for searches, which have no derivative. `grad` does not take it apart."""

    def counted(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
        return state[0] + 1, step(*state)

    return repeat_while(lambda state: state[0] < times, counted, (np.int32(0), carry))[1]


def converge(go_on: Callable[[Any], Any], step: Callable[[Any], Any], carry: Carry) -> Carry:
    """`repeat_while` for steps that do no harm beyond the end. An accelerator tests only some."""

    def several(carry: Carry) -> Carry:
        # Unrolled, they need no counter, and XLA drops what only the skipped tests would read.
        return scan(lambda carry, _: (step(carry), None), carry, length=steps, unroll=True)[0]

    steps = device().steps_per_test
    return repeat_while(go_on, step if steps == 1 else several, carry)


def unfused(function: Callable[[Array], Array], x: Array, dtype: DTypeLike) -> Array:
    """Apply an elementwise function with results of `dtype`, fused with nothing around it.

    On a CPU, XLA fuses across a barrier but not into a branch. A GPU's host would wait on one.
    """

    def in_a_branch() -> Array:
        return cond(lax.optimization_barrier(True), function, lambda x: jnp.zeros_like(x, dtype), x)

    def between_barriers() -> Array:
        return varying(lax.optimization_barrier(function(lax.optimization_barrier(x))))

    return by_platform(in_a_branch, between_barriers)
