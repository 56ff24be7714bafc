"""A sweep's specification, and the cases that it stands for."""

import dataclasses
import math
import numbers
import tomllib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fbjax._checks import check_choice, check_count
from fbjax._files import PathLike, decode, read_bytes
from fbjax.quantizers.methods import METHODS
from fbjax.quantizers.methods.forward_backward import WINDOWS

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


@dataclasses.dataclass(frozen=True)
class Spec:
    grid: dict[str, list[Any]]
    random: dict[str, dict[str, list[Any]]]
    draws: int
    draw_seed: int
    metrics: list[str]
    dtype: str
    batch: int

    def __len__(self) -> int:
        return self.draws * math.prod(map(len, self.grid.values()))

    def __getitem__(self, index: int) -> Case:
        """Each draw meets every grid point, so that comparisons along the grid are paired."""
        if not 0 <= index < len(self):
            raise IndexError(index)
        point = {}
        for name, values in reversed(self.grid.items()):
            index, position = divmod(index, len(values))
            point[name] = values[position]
        return Case(**point, **{name: self._draw(name, index) for name in self.random}, draw=index)

    def _draw(self, name: str, draw: int) -> Any:
        rng = np.random.default_rng([self.draw_seed, draw, *name.encode()])
        ((kind, values),) = self.random[name].items()
        if kind == "choice":
            return values[rng.integers(len(values))]
        low, high = values
        return rng.uniform(low, high) if kind == "uniform" else int(rng.integers(low, high + 1))


def read_spec(source: Mapping[str, Any] | PathLike) -> Spec:
    if isinstance(source, Mapping):
        return _spec(source)
    try:
        return _spec(tomllib.loads("\n".join(decode(source, read_bytes(source))[0].splitlines())))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"In the spec {source}: {error}") from None


def _spec(fields: Mapping[str, Any]) -> Spec:
    for name in fields:
        if name in _PARAMETERS:
            raise ValueError(f"The parameter {name!r} belongs under [grid] or [random].")
        check_choice("key", name, (field.name for field in dataclasses.fields(Spec)))
    grid, random = (_section(fields, name) for name in ("grid", "random"))
    if not grid and not random:
        raise ValueError("The spec has no parameters. List some under [grid] or [random].")
    if both := sorted(grid.keys() & random.keys()):
        raise ValueError(f"{both[0]!r} stands under both [grid] and [random]. Keep one.")
    spec = Spec(
        grid={name: _axis(name, values) for name, values in grid.items()},
        random={name: _law(name, law) for name, law in random.items()},
        draws=fields.get("draws", 1),
        draw_seed=fields.get("draw_seed", 0),
        metrics=list(
            dict.fromkeys(map(str, _listed("metrics", fields.get("metrics", METRICS[:2]))))
        ),
        dtype=fields.get("dtype", "float32"),
        batch=fields.get("batch", 8),
    )
    check_count("draws", spec.draws, MAX_CASES)
    check_count("draw_seed", spec.draw_seed, least=0)
    check_count("batch", spec.batch, 2**16)
    check_count(
        "The number of cases", spec.draws * math.prod(map(len, spec.grid.values())), MAX_CASES
    )
    check_choice("dtype", spec.dtype, ("float32", "float64"))
    for metric in spec.metrics:
        check_choice("metric", metric, METRICS)
    return spec


def _section(fields: Mapping[str, Any], name: str) -> dict[str, Any]:
    section = fields.get(name, {})
    if not isinstance(section, Mapping):
        raise ValueError(f"{name} must be a table: write [{name}] above its parameters.")
    for key in section:
        if key in (field.name for field in dataclasses.fields(Spec)):
            raise ValueError(f"{key!r} belongs at the top of the spec, above [{name}].")
        check_choice("parameter", key, _PARAMETERS)
    return {key: section[key] for key in _PARAMETERS if key in section}


def _listed(name: str, values: Any) -> list[Any]:
    values = list(values) if isinstance(values, list | tuple | range | np.ndarray) else [values]
    if not values:
        raise ValueError(f"{name} is empty. List at least one value.")
    return values


def _axis(name: str, values: Any) -> list[Any]:
    if isinstance(values, Mapping):
        if list(values) != ["integers"]:
            raise ValueError(
                f"Under [grid], {name} takes a value, a list or {{integers = [low, high]}}."
            )
        low, high = _law(name, values)["integers"]
        check_count(f"The number of values of {name}", high - low + 1, MAX_CASES)
        values = range(low, high + 1)
    return list(dict.fromkeys(_value(name, value) for value in _listed(name, values)))


def _law(name: str, law: Any) -> dict[str, list[Any]]:
    if not isinstance(law, Mapping) or len(law) != 1:
        raise ValueError(
            f"Write {name} as {{choice = [...]}}, {{integers = [low, high]}} or "
            f"{{uniform = [low, high]}}."
        )
    ((kind, values),) = law.items()
    ranged = {int: ["integers"], float: ["uniform"]}.get(type(Case._field_defaults[name]), [])
    check_choice(f"law for {name}", kind, ["choice", *ranged])
    values = [_value(name, value) for value in _listed(name, values)]
    if kind != "choice" and (len(values) != 2 or values[0] > values[1]):
        raise ValueError(f"{name}: {kind} takes [low, high], not {values}.")
    return {kind: values}


def _value(name: str, value: Any) -> Any:
    if name in _CHOICES:
        check_choice(name, value, _CHOICES[name])
        return str(value)
    if isinstance(Case._field_defaults[name], float):
        if (
            isinstance(value, bool)
            or not isinstance(value, numbers.Real)
            or not math.isfinite(value)
        ):
            raise ValueError(f"{name} must be a finite number, not {value!r}.")
        return float(value)
    check_count(
        name,
        value,
        {"order": 2, "dim": 1000, "stages": 1000}.get(name, 2**32 - 1),
        least=int(name != "seed"),
    )
    return int(value)
