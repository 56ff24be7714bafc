"""A sweep's specification, and the cases that it stands for."""

import dataclasses
import json
import math
import numbers
import tomllib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fbjax.basics.arguments import check_choice, check_count
from fbjax.basics.files import PathLike, decode, read_bytes
from fbjax.quantizers.methods import METHODS
from fbjax.quantizers.methods.forward_backward import WINDOWS

Check = Callable[[str, list[Any]], list[Any]]  # a parameter's values, checked and in plain form

MAX_CASES = 10_000_000
METRICS = ("nested_distance", "path_distortion", "lipschitz_bound", "inventory")
_CHOICES = {
    "method": (*METHODS, "stochastic-approximation"),
    "window": WINDOWS,
    "model": ("gaussian", "lognormal", "lognormal-exp"),
    "covariance": ("autoregressive", "table1", "full", "table2"),
    "storage": ("loss", "kept"),
}


class Case(NamedTuple):
    """One row of a sweep. docs/sweeps.md describes the parameters."""

    dim: int = 1
    stages: int = 3
    branching: int = 2
    scale: float = 1.0
    correlation: float = 0.5
    samples: int = 20_480
    method: str = "forward-backward"
    order: int = 2
    window: str = "pair"
    model: str = "gaussian"
    covariance: str = "autoregressive"
    storage: str = "loss"
    seed: int = 0
    draw: int = 0


_PARAMETERS = Case._fields[:-1]
_VERSIONS = (f"{name}_version" for name in ("fbjax", "jax", "jaxlib", "numpy", "scipy", "format"))
PROVENANCE = ("dtype", "device", *_VERSIONS)
RESERVED = ("case", "draw", "status", "error", *PROVENANCE)  # columns of every table
_SETTINGS = ("grid", "random", "draws", "draw_seed", "dtype", "batch")


@dataclasses.dataclass(frozen=True)
class Spec:
    grid: dict[str, list[Any]]
    random: dict[str, dict[str, list[Any]]]
    draws: int
    draw_seed: int
    metrics: list[str]
    dtype: str
    batch: int
    static: list[str] = dataclasses.field(default_factory=list)
    function: str | None = None  # the name of a user's function; None for the paper's cases

    @property
    def names(self) -> list[str]:
        return [*self.grid, *self.random]

    def __len__(self) -> int:
        return self.draws * math.prod(map(len, self.grid.values()))

    def parameters(self, index: int) -> dict[str, Any]:
        """Return a case's values. Each draw meets every grid point, so comparisons are paired."""
        point = dict.fromkeys(self.grid)
        for name, values in reversed(self.grid.items()):
            index, position = divmod(index, len(values))
            point[name] = values[position]
        point |= {name: self._draw(name, index) for name in self.random} | {"draw": index}
        return point if self.function else Case._field_defaults | point

    def _draw(self, name: str, draw: int) -> Any:
        rng = np.random.default_rng([self.draw_seed, draw, *name.encode()])
        ((kind, values),) = self.random[name].items()
        if kind == "choice":
            return values[rng.integers(len(values))]
        low, high = values
        return rng.uniform(low, high) if kind == "uniform" else int(rng.integers(low, high + 1))


def read_spec(source: Mapping[str, Any] | PathLike, function: str | None = None) -> Spec:
    if isinstance(source, Mapping):
        return _spec(source, function)
    try:
        text = "\n".join(decode(source, read_bytes(source))[0].splitlines())
        return _spec(tomllib.loads(text), function)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"In the spec {source}: {error}") from None


def _spec(fields: Mapping[str, Any], function: str | None) -> Spec:
    keys = (*_SETTINGS, "static" if function else "metrics")
    for name in fields:
        if name in _PARAMETERS:
            raise ValueError(f"The parameter {name!r} belongs under [grid] or [random].")
        if name in ("static", "function") and not function:
            raise ValueError(f"{name!r} needs a function. Name it with --function or function=.")
        check_choice("key", name, keys)
    grid, random = (_section(fields, name, keys, function) for name in ("grid", "random"))
    if not grid and not random and not (function and "draws" in fields):
        raise ValueError("The spec has no parameters. List some under [grid] or [random].")
    if both := sorted(grid.keys() & random.keys()):
        raise ValueError(f"{both[0]!r} stands under both [grid] and [random]. Keep one.")
    check = _any_values if function else _papers_values
    grid = {name: _axis(name, values, check) for name, values in grid.items()}
    random = {name: _law(name, law, check) for name, law in random.items()}
    metrics = [] if function else _listed("metrics", fields.get("metrics", METRICS[:2]))
    spec = Spec(
        grid,
        random,
        draws=fields.get("draws", 1),
        draw_seed=fields.get("draw_seed", 0),
        metrics=list(dict.fromkeys(map(str, metrics))),
        dtype=fields.get("dtype", "float32"),
        batch=fields.get("batch", 8),
        static=_static(fields.get("static", []), grid, random) if function else [],
        function=function,
    )
    check_count("draws", spec.draws, MAX_CASES)
    check_count("draw_seed", spec.draw_seed, least=0)
    check_count("batch", spec.batch, 2**16)
    check_count("The number of cases", spec.draws * math.prod(map(len, grid.values())), MAX_CASES)
    check_choice("dtype", spec.dtype, ("float32", "float64"))
    for metric in spec.metrics:
        check_choice("metric", metric, METRICS)
    return spec


def _section(
    fields: Mapping[str, Any], name: str, keys: tuple[str, ...], function: str | None
) -> dict[str, Any]:
    section = fields.get(name, {})
    if not isinstance(section, Mapping):
        raise ValueError(f"{name} must be a table: write [{name}] above its parameters.")
    for key in section:
        if key in keys:
            raise ValueError(f"{key!r} belongs at the top of the spec, above [{name}].")
        if not function:
            check_choice("parameter", key, _PARAMETERS)
        elif key in RESERVED or not (isinstance(key, str) and key.isidentifier()):
            raise ValueError(f"A parameter cannot be named {key!r}. Rename it.")
    return dict(section) if function else {k: section[k] for k in _PARAMETERS if k in section}


def _static(listed: Any, grid: dict[str, Any], random: dict[str, Any]) -> list[str]:
    """Name the static parameters: those listed, and those that are not numbers."""
    values = grid | {name: next(iter(law.values())) for name, law in random.items()}
    listed = _listed("static", listed) if listed else []
    for name in listed:
        check_choice("static parameter", name, values)
    numeric = {name for name, xs in values.items() if all(type(x) in (int, float) for x in xs)}
    return [name for name in values if name in listed or name not in numeric]


def _listed(name: str, values: Any) -> list[Any]:
    values = list(values) if isinstance(values, list | tuple | range | np.ndarray) else [values]
    if not values:
        raise ValueError(f"{name} is empty. List at least one value.")
    return values


def _axis(name: str, values: Any, check: Check) -> list[Any]:
    if isinstance(values, Mapping):
        if list(values) != ["integers"]:
            raise ValueError(
                f"Under [grid], {name} takes a value, a list or {{integers = [low, high]}}."
            )
        low, high = _law(name, values, check)["integers"]
        check_count(f"The number of values of {name}", high - low + 1, MAX_CASES)
        values = range(low, high + 1)
    return list({repr(value): value for value in check(name, _listed(name, values))}.values())


def _law(name: str, law: Any, check: Check) -> dict[str, list[Any]]:
    if not isinstance(law, Mapping) or len(law) != 1:
        raise ValueError(
            f"Write {name} as {{choice = [...]}}, {{integers = [low, high]}} or "
            f"{{uniform = [low, high]}}."
        )
    ((kind, values),) = law.items()
    values = check(name, _listed(name, values))
    whole = ["integers"] + ["uniform"] * (check is _any_values and name != "seed")
    ranged = {int: whole, float: ["uniform"]}.get(type(values[0]), [])
    check_choice(f"law for {name}", kind, ["choice", *ranged])
    if kind != "choice" and (len(values) != 2 or values[0] > values[1]):
        raise ValueError(f"{name}: {kind} takes [low, high], not {values}.")
    return {kind: values}


def _papers_values(name: str, values: list[Any]) -> list[Any]:
    return [_papers_value(name, value) for value in values]


def _papers_value(name: str, value: Any) -> Any:
    if name in _CHOICES:
        check_choice(name, value, _CHOICES[name])
        return str(value)
    if isinstance(Case._field_defaults[name], float):
        real = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not real or not math.isfinite(value):
            raise ValueError(f"{name} must be a finite number, not {value!r}.")
        return float(value)
    most = {"order": 2, "dim": 1000, "stages": 1000}.get(name, 2**32 - 1)
    check_count(name, value, most, least=int(name != "seed"))
    return int(value)


def _any_values(name: str, values: list[Any]) -> list[Any]:
    """Convert values to what JSON holds. One float among whole numbers makes floats of all."""
    if name == "seed":
        return _papers_values(name, values)
    try:
        values = json.loads(json.dumps(values, allow_nan=False, default=lambda x: x.tolist()))
    except (ValueError, AttributeError):
        raise ValueError(f"{name} must be finite numbers, texts, or lists of those.") from None
    return list(map(float, values)) if set(map(type, values)) == {int, float} else values
