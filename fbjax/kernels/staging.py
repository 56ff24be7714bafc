"""Running an algorithm as a loop over fixed-shape kernels.

The code between the kernels, which gathers a tile and stores its result, is written once and runs
in two ways. On concrete input it is NumPy and a Python loop: only the kernels compile, progress
shows, and Ctrl-C is heard between tiles. Under `jit`, `vmap` or `grad` it is staged into one
program, in which the loop is a `lax.scan`.
"""

import functools
import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax._checks import is_concrete
from fbjax.kernels.devices import accelerator_installed, device, for_each_device

Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])

_probe = jax.jit(lambda: 0)


def staging() -> bool:
    """Whether JAX is recording operations for a program, rather than running them."""
    with jax.disable_jit(False):
        return isinstance(_probe(), jax.core.Tracer)


def running_on_cpu() -> bool:
    """Whether values are at hand in NumPy, and many small steps cost no more than a wide one."""
    return not staging() and not device().wide


def backend() -> ModuleType:
    return jnp if staging() else np


def to_host(tree: Result) -> Result:
    """Concrete arrays in NumPy, on which indexing compiles nothing."""

    def convert(leaf: object) -> object:
        numbers = isinstance(leaf, Array) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return np.asarray(leaf) if numbers and is_concrete(leaf) else leaf

    return jax.tree.map(convert, tree)


def to_device(tree: Result) -> Result:
    return jax.tree.map(lambda x: x if isinstance(x, Array) else jax.device_put(x), tree)


def kernel(*static: str) -> Callable[[Function], Function]:
    """Compile a function of fixed shapes. Its concrete results come back in NumPy."""

    def decorate(function: Function) -> Function:
        compiled = jax.jit(function, static_argnames=static)

        @functools.wraps(function)
        def run(*args: object, **named: object) -> object:
            with jax.disable_jit(False):
                return to_host(compiled(*args, **named))

        return cast(Function, run)

    return decorate


def algorithm(*static: str) -> Callable[[Function], Function]:
    """Run a function in NumPy where its input is concrete, and as one program elsewhere.

    A concrete random key stays in NumPy even under `jit`, so that its noise is not compiled.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def run(*args: object, **named: object) -> object:
            if staging():
                given = signature.bind(*args, **named).arguments
                staged = {k: v if k in static else _staged(v) for k, v in given.items()}
                traced = functools.partial(function, **staged)
                return for_each_device(traced) if accelerator_installed() else traced()
            if not is_concrete(args, named):
                with jax.disable_jit(False):
                    return compiled(*args, **named)
            # As in JAX, an overflow gives infinity in silence, and the caller checks the result.
            with np.errstate(all="ignore"):
                return function(*to_host(args), **to_host(named))

        compiled = jax.jit(run, static_argnames=static)
        return cast(Function, run)

    return decorate


def _staged(tree: Result) -> Result:
    def convert(leaf: ArrayLike) -> ArrayLike:
        is_seed = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype == np.uint32
        return leaf if is_seed else jnp.asarray(leaf)

    return jax.tree.map(convert, to_host(tree))
