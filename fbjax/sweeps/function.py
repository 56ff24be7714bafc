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
    """Return the name that a folder records. It is only compared, and never imported."""
    if not callable(function):
        raise ValueError(f"function must be a function f(key, **parameters), not {function!r}.")
    inner = getattr(function, "func", function)  # of a functools.partial
    return getattr(inner, "__qualname__", type(inner).__qualname__)


class FunctionJob:
    """The `Job` of a user's function. One that JAX cannot trace runs case by case."""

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
        self._untraceable: set[Hashable] = set()

    def one_by_one(self, case: Parameters) -> bool:
        return self.shape(case) in self._untraceable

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

    def columns(self, case: Parameters, inputs: Any, mesh: Mesh | None) -> dict[str, Any]:
        static = {name: _hashable(case[name]) for name in self._static}
        if mesh is None:
            numbers = {name: case[name] for name in self._traced}
            return self._checked(self._function(typed_key(inputs[0]), **static, **numbers))

        def one_case(inputs: tuple[jax.Array, Parameters]) -> dict[str, jax.Array]:
            results = self._checked(self._function(typed_key(inputs[0]), **static, **inputs[1]))
            arrays = ((name, jnp.asarray(value)) for name, value in results.items())
            return collections.OrderedDict(arrays)  # JAX would sort a dictionary

        def traced(inputs: Any) -> Any:
            self._untraceable.add(self.shape(case))  # unless the next line returns
            results = _run_if_pure(one_case, inputs)
            self._untraceable.remove(self.shape(case))
            return results

        if self._program is None or self._program[0] != self.shape(case):
            self._program = (self.shape(case), over_devices(mesh, traced))
        return self._program[1](inputs)

    def _checked(self, results: object) -> dict[str, Any]:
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
        return dict(results)

    def row(self, case: Parameters, results: Row) -> Row:
        faults = [f"{name} is not finite." for name, x in results.items() if not math.isfinite(x)]
        return {"status": "failed" if faults else "ok", "error": " ".join(faults), **results}


def _run_if_pure(function: Callable[[Any], Any], inputs: Any) -> Any:
    if (traced := traced_if_pure(function, inputs)) is None:
        raise ValueError("Compiled, the function's own random numbers would be alike in all rows.")
    program, shapes = traced
    results = jax.core.eval_jaxpr(program.jaxpr, program.consts, *jax.tree.leaves(inputs))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value
