"""A user's step function, recorded afresh for each call.

JAX would look the function up by its identity, and miss a change in a global or an attribute that
it reads. The record holds those values, so a kernel is reused only while they stay the same.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from fbjax.kernels import pytree, static, varying
from fbjax.kernels.purity import fingerprint, traced_if_pure
from fbjax.processes.dynamics import Dynamics, Traits

_WORDS = (  # what errors call the function, and what they advise
    "The step function",
    "Use its `noise` argument, which is standard normal, and jax.numpy: `sigma * noise[0]` for "
    "np.random.normal(0, sigma), `jax.scipy.special.ndtr(noise[0])` for a uniform number, "
    "`jnp.exp(x)` for np.exp(x), `jnp.where(x > 0, a, b)` for `if`, and `jnp.asarray(table)[t]` "
    "for table[t]. To keep NumPy code, simulate many paths with it and pass fb.Paths(paths).",
)


class _Code:
    def __init__(self, owner: object, jaxpr: Any, results: Any) -> None:
        self.jaxpr, self.results = jaxpr, results
        self._text = str(jaxpr)
        self._identity = (owner, self._text, fingerprint(jaxpr), results)

    def __hash__(self) -> int:
        return hash(self._text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self._identity == other._identity


@pytree
class Recorded:
    """A function with its `args` and the arrays that it closes over as leaves."""

    captured: list[Array]
    args: tuple[object, ...]
    code: _Code = static()

    def __call__(self, *inputs: object) -> Any:
        flat = varying(jax.tree.leaves((inputs, self.args)))
        results = jax.core.eval_jaxpr(self.code.jaxpr, self.captured, *flat)
        return jax.tree.unflatten(self.code.results, results)


@pytree
class UserDynamics(Dynamics):
    user_step: Recorded
    sizes: tuple[int, int, int] = static()  # T, D and the noise's dimension
    precision: DTypeLike = static()

    @property
    def traits(self) -> Traits:
        return Traits(finite=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.sizes[:2]

    @property
    def noise_dim(self) -> int:
        return self.sizes[2]

    @property
    def dtype(self) -> DTypeLike:
        return self.precision


def record(
    function: Callable[..., Any],
    owner: object,
    inputs: tuple[object, ...],
    args: tuple[object, ...],
    words: tuple[str, str] = _WORDS,
) -> Recorded:
    """Record `function(*inputs, *args)`, which stands for the user's function `owner`."""
    if jax.sharding.get_abstract_mesh().manual_axes:  # the record must have its inputs' types
        inputs, args = varying((jax.tree.map(jnp.zeros_like, inputs), args))
    with explaining_tracers(words):
        traced = traced_if_pure(function, *inputs, *args)
    if traced is None:
        raise ValueError(
            f"{words[0]} draws random numbers of its own, such as with np.random. It runs "
            f"once, to be compiled, so every path would get the same ones. {words[1]}"
        )
    closed, shapes = traced
    return Recorded(closed.consts, args, _Code(owner, closed.jaxpr, jax.tree.structure(shapes)))


@contextlib.contextmanager
def explaining_tracers(words: tuple[str, str] = _WORDS) -> Iterator[None]:
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"{words[0]} passes one of its arguments to NumPy, math, `if` or a Python list, "
            f"which need concrete numbers. {words[1]}"
        ) from error
