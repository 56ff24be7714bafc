"""Compiling functions, the dataclasses that pass through them, and moving results to the host."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from fbjax.basics.checks import is_concrete
from fbjax.basics.types import Result
from fbjax.kernels.threads import without_deadlock

_probe = jax.jit(lambda: 0)
with jax.core.eval_context():  # since this import may come within a transformation
    _UNTRANSFORMED = get_opaque_trace_state()


def kernel(
    *static: str, donate: tuple[int, ...] = ()
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`jax.jit`, with these arguments static. A plain call may overwrite those at `donate`."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        transformed = jax.jit(function, static_argnames=static)
        plain = without_deadlock(jax.jit(function, static_argnames=static, donate_argnums=donate))

        @functools.wraps(function)
        def run(*args: object, **named: object) -> Result:
            return (plain if is_plain_call() else transformed)(*args, **named)

        return run

    return decorate


def jit_if_traced(*static: str) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Compile a function that drives kernels as one program, but only under `vmap` or `grad`."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        compiled = jax.jit(function, static_argnames=static)

        @functools.wraps(function)
        def run(*args: object, **named: object) -> Result:
            return (function if is_concrete(args, named) else compiled)(*args, **named)

        return run

    return decorate


def is_plain_call() -> bool:
    """Whether none of `jit`, `vmap`, `grad` and the like is at work."""
    return get_opaque_trace_state() == _UNTRANSFORMED


def tracing() -> bool:
    """Whether JAX is recording operations for a program, rather than running them."""
    return isinstance(_probe(), jax.core.Tracer)


def to_host(tree: object) -> Any:
    """Turn concrete arrays into NumPy's. Tracers stay as they are."""
    return jax.tree.map(lambda x: np.asarray(x) if is_concrete(x) else x, tree)


def to_device(tree: object, beside: object = None) -> Any:
    """Turn NumPy's arrays into JAX's, on the device that holds `beside` if that was placed."""
    placed = is_concrete(beside) and getattr(beside, "committed", False)
    devices = beside.devices() if placed else ()  # type: ignore[attr-defined]
    place = next(iter(devices)) if len(devices) == 1 else None
    return jax.tree.map(lambda x: x if isinstance(x, Array) else jax.device_put(x, place), tree)


@contextlib.contextmanager
def in_float64_on_the_host() -> Iterator[None]:
    """Run kernels on the CPU in float64, as NumPy holds observed paths."""
    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        yield


Class = TypeVar("Class", bound=type)


def static(**options: Any) -> Any:
    """A field that is part of a kernel's shape rather than of its input."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: Class) -> Class:
    dataclasses.dataclass(frozen=True, eq=False)(cls)
    return jax.tree_util.register_dataclass(cls)
