"""Tracing a user's function, and noticing numbers that tracing would freeze."""

import hashlib
import pickle
import random
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

_MOST_TRACES = 20
_PAUSE = 0.05  # seconds, in which another thread that draws numbers shows itself


def traced_if_pure(function: Callable[..., Any], *inputs: object) -> tuple[ClosedJaxpr, Any] | None:
    """The function's program and its results' shapes; None if it draws numbers of its own."""

    def trace() -> tuple[ClosedJaxpr, Any]:
        # A new lambda has an identity that JAX has not seen.
        return jax.make_jaxpr(lambda *all: function(*all), return_shape=True)(*inputs)

    # A first trace fills JAX's caches, and may differ from all later ones for that reason alone.
    traced, differences = trace(), 0
    # A draw from few outcomes can repeat itself, but it moves NumPy's or Python's generator.
    for _ in range(_MOST_TRACES):
        generators, before, traced = _global_generators(), traced[0], trace()
        if fingerprint(before, before.consts) != fingerprint(traced[0], traced[0].consts):
            if (differences := differences + 1) > 1:
                return None
        elif generators == _global_generators():
            return traced
    generators = _global_generators()
    time.sleep(_PAUSE)
    return None if generators == _global_generators() else traced


def fingerprint(program: ClosedJaxpr | Jaxpr, captured: Sequence[Any] = ()) -> bytes:
    """A digest of the numbers in a program and in those that it calls. Its text leaves them out."""
    digest = hashlib.sha256()
    for number in (*captured, *_numbers(program)):
        if isinstance(number, jax.core.Tracer):
            continue
        is_key = isinstance(number, jax.Array) and number.dtype.name.startswith("key")
        with jax.ensure_compile_time_eval():
            digest.update(np.asarray(jax.random.key_data(number) if is_key else number).tobytes())
    return digest.digest()


def inner_programs(equation: JaxprEqn) -> Iterator[Any]:
    """The programs that a step calls, such as a loop's body."""
    for parameter in equation.params.values():
        for inner in parameter if isinstance(parameter, tuple | list) else [parameter]:
            if isinstance(inner, ClosedJaxpr | Jaxpr):
                yield inner


def _numbers(program: ClosedJaxpr | Jaxpr) -> Iterator[Any]:
    atoms = [*getattr(program, "jaxpr", program).outvars]
    for equation in program.eqns:
        atoms += equation.invars
        for inner in inner_programs(equation):
            yield from (*getattr(inner, "consts", ()), *_numbers(inner))
    yield from (atom.val for atom in atoms if isinstance(atom, Literal))


def _global_generators() -> tuple[object, ...]:
    return pickle.dumps(np.random.get_state(legacy=False)), random.getstate()
