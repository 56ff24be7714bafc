"""A user's step function, recorded afresh for each call.

JAX would look the function up by its identity, and miss a change in a global or an attribute that
it reads. The record holds those values, so a kernel is reused only while they stay the same.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from fbjax.kernels.pytrees import pytree, static


class _Code:
    def __init__(self, owner: object, jaxpr: Any, results: Any) -> None:
        self.jaxpr, self.results = jaxpr, results
        self._owner, self._text = owner, str(jaxpr)

    def __hash__(self) -> int:
        return hash(self._text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self._identity() == other._identity()

    def _identity(self) -> tuple[object, ...]:
        return self._owner, self._text, self.results


@pytree
class Recorded:
    """A function with its `args` and the arrays that it closes over as leaves."""

    captured: list[Array]
    args: tuple[Any, ...]
    code: _Code = static()

    def __call__(self, *inputs: Any) -> Any:
        flat = jax.tree.leaves((inputs, self.args))
        results = jax.core.eval_jaxpr(self.code.jaxpr, self.captured, *flat)
        return jax.tree.unflatten(self.code.results, results)


def record(
    function: Callable[..., Any], owner: object, inputs: tuple[Any, ...], args: tuple[Any, ...]
) -> Recorded:
    """Record `function(*inputs, *args)`, which stands for the user's function `owner`."""
    # A new lambda has an identity that JAX has not seen.
    closed, shapes = jax.make_jaxpr(lambda *all: function(*all), return_shape=True)(*inputs, *args)
    return Recorded(closed.consts, args, _Code(owner, closed.jaxpr, jax.tree.structure(shapes)))
