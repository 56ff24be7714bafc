"""Reading each stage once, and again only if something that the function reads has changed."""

import functools
import hashlib
import numbers
import types
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fbjax.basics.types import Floats
from fbjax.programs.reader.stages import ModelStage, Shape, read_stage

_MOST_KEPT = 32
_DEPTH = 6  # of objects within objects that the stage function refers to
_EMPTY_CELL = types.CellType()  # a closure's variable that has no value yet


class StageCache:
    def __init__(self) -> None:
        self._stages: dict[tuple[object, ...], ModelStage] = {}
        self._kept: dict[Hashable, Any] = {}
        self._read_from: tuple[object, bytes] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return StageCache, ()

    def kept(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """One of the last few things that were made from the stages, such as a compiled solver."""
        self._kept[key] = self._kept.pop(key) if key in self._kept else make()
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return self._kept[key]

    def stages(
        self,
        function: Callable[..., Any],
        times: range,
        dim: int,
        state: Shape,
        args: Sequence[Floats],
    ) -> list[ModelStage]:
        """The stages at these `times`. `state` is the shape of the state before the first."""
        if self._read_from != (function, _surroundings(function)):
            self._stages = {}
        stages, shapes, known = [], tuple(x.shape for x in args), len(self._stages)
        for t in times:
            if (key := (t, dim, state, shapes)) not in self._stages:
                self._stages[key] = read_stage(function, t, dim, state, shapes)
            stages.append(self._stages[key])
            state = stages[-1].after_shape
        if len(self._stages) > known:
            self._read_from = function, _surroundings(function)
        _check_unshared(stages)
        return [stage._replace(features=stage.features.given(args)) for stage in stages]


def _check_unshared(stages: Sequence[ModelStage]) -> None:
    owner: dict[int, int] = {}
    for stage in stages:
        for variable in stage.written.variables:
            if owner.setdefault(variable.id, stage.t) != stage.t:
                raise ValueError(
                    f"Stages {owner[variable.id]} and {stage.t} share the variable "
                    f"{variable.name()}. Create variables inside the stage function, and pass on "
                    "what later stages need in `after`."
                )


def _surroundings(function: Callable[..., Any]) -> bytes:
    """A digest of the numbers in the globals, closures and attributes that a function refers to."""
    digest = hashlib.blake2b()
    seen: dict[int, object] = {}

    def add(thing: Any, depth: int) -> None:
        if isinstance(thing, numbers.Number | str | bytes | np.generic | None):
            digest.update(repr(thing).encode())
        elif hasattr(thing, "__array__") and not isinstance(thing, type) and not _is_cvxpys(thing):
            try:
                array = np.asarray(thing)
            except (TypeError, ValueError, RuntimeError):  # such as a random key
                return
            data = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
            digest.update(data)
        elif depth and id(thing) not in seen:
            seen[id(thing)] = thing
            for part in _parts(thing):
                add(part, depth - 1)

    add(function, _DEPTH)
    return digest.digest()


def _is_cvxpys(thing: object) -> bool:
    return type(thing).__module__.startswith("cvxpy")


def _parts(thing: Any) -> Iterator[Any]:
    if isinstance(thing, types.FunctionType):
        yield from (thing.__defaults__, thing.__kwdefaults__)
        yield from (cell.cell_contents for cell in thing.__closure__ or () if cell != _EMPTY_CELL)
        yield from map(thing.__globals__.get, _names_in(thing.__code__))
    elif isinstance(thing, types.MethodType):
        yield from (thing.__func__, thing.__self__)
    elif isinstance(thing, functools.partial):
        yield from (thing.func, thing.args, thing.keywords)
    elif isinstance(thing, Mapping):
        yield from thing.values()
    elif isinstance(thing, list | tuple):
        yield from thing
    elif not (isinstance(thing, types.ModuleType | type | StageCache) or _is_cvxpys(thing)):
        yield from getattr(thing, "__dict__", {}).values()


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names_in(inner)
