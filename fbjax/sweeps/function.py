"""Sweeping a user's function."""

import collections
import inspect
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from fbjax.kernels.purity import traced_if_pure
from fbjax.sweeps.jobs import Parameters, Row, key_data, over_devices, typed_key
from fbjax.sweeps.spec import RESERVED, Spec

Function = Callable[..., Mapping[str, Any]]


def name_of(function: Function) -> str:
    """What a folder records of its function. It is compared, and never imported."""
    if not callable(function):
        raise ValueError(f"function must be a function f(key, **parameters), not {function!r}.")
    inner = getattr(function, "func", function)  # of a functools.partial
    return getattr(inner, "__qualname__", type(inner).__qualname__)


class FunctionJob:
    one_by_one = False

    def __init__(self, function: Function, spec: Spec) -> None:
        self._function, self._spec, signature = function, spec, inspect.signature(function)
        # A seed sets the key. The function sees it too only if it asks for it by name.
        names = [name for name in spec.names if name != "seed" or name in signature.parameters]
        try:
            signature.bind(None, **dict.fromkeys(names))
        except TypeError as error:
            raise ValueError(
                f"The function must take a key and then {', '.join(names) or 'nothing'} by name, "
                f"but it is {spec.function}{signature}: {error}."
            ) from None
        self._static = [name for name in names if name in spec.static]
        self._traced = [name for name in names if name not in spec.static]
        self._program: tuple[Hashable, Callable[..., Any]] | None = None

    def shape(self, case: Parameters) -> Hashable:
        return repr([case[name] for name in self._static])

    def inputs(self, case: Parameters) -> Any:
        return key_data(case)[0], {name: self._array(name, case[name]) for name in self._traced}

    def _array(self, name: str, value: Any) -> np.ndarray:
        array = np.asarray(value)
        narrowed = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        if array.dtype.kind != "f" and (narrowed != array).any():
            raise ValueError(f'{name} = {value} needs 64 bits. Set dtype = "float64".')
        return narrowed

    def columns(self, case: Parameters, inputs: Any, mesh: Mesh) -> dict[str, Any]:
        static = {name: _hashable(case[name]) for name in self._static}

        def one_case(inputs: tuple[jax.Array, Parameters]) -> dict[str, jax.Array]:
            try:
                results = self._function(typed_key(inputs[0]), **static, **inputs[1])
            except (TypeError, jax.errors.JAXIndexError) as error:
                if "trace" not in str(error).lower():
                    raise
                raise ValueError(
                    f"The function needs a concrete value, but the key and {self._traced} are "
                    "traced. List parameters that set a shape or a branch under `static`. "
                    f"JAX reports: {str(error).splitlines()[0]}"
                ) from error
            return collections.OrderedDict(self._checked(results))  # JAX would sort a dictionary

        if self._program is None or self._program[0] != self.shape(case):
            self._program = (self.shape(case), over_devices(mesh, _pure(one_case)))
        return self._program[1](inputs)

    def _checked(self, results: object) -> dict[str, jax.Array]:
        if not isinstance(results, Mapping) or not results:
            raise ValueError('The function must return named numbers, such as {"cost": 1.5}.')
        for name, value in results.items():
            if not isinstance(name, str) or name in (*RESERVED, *self._spec.names):
                raise ValueError(f"The table cannot take a result named {name!r}. Rename it.")
            number = isinstance(value, (jax.Array, np.ndarray, np.generic, int, float))
            if not number or jnp.ndim(value) or jnp.iscomplexobj(value):
                raise ValueError(
                    f"The result {name!r} must be one real number. Return each entry of an array "
                    "under a name of its own, and a distance's `.value`."
                )
        return {name: jnp.asarray(value) for name, value in results.items()}

    def row(self, case: Parameters, results: Row) -> Row:
        faults = [f"{name} is not finite." for name, x in results.items() if not math.isfinite(x)]
        return {"status": "failed" if faults else "ok", "error": " ".join(faults), **results}


def _pure(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def run(inputs: Any) -> Any:
        if (traced := traced_if_pure(function, inputs)) is None:
            raise ValueError(
                "The function draws random numbers of its own, such as with np.random. It runs "
                "once, to be compiled, so every row would get the same ones. Draw from its key, as "
                "in jax.random.normal(key)."
            )
        program, shapes = traced
        results = jax.core.eval_jaxpr(program.jaxpr, program.consts, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return run


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value
