"""What the versioned JSON files of trees and lattices share."""

import json
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from fbjax.basics.files import PathLike, check_size, decode, read_bytes, replacing
from fbjax.kernels import to_device
from fbjax.processes.paths import names_of

MAX_NESTING = 32
_LOADERS = {"fbjax-tree": "load_tree", "fbjax-lattice": "load_lattice"}


def write_fields(fields: dict[str, Any], path: PathLike) -> None:
    """A line a field. The file is complete or left untouched."""
    lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(x)}" for name, x in fields.items())
    check_size(f"The text for {path}", len(lines))
    with replacing(path) as temporary:
        temporary.write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")


def header(format: str, version: int, dtype: np.dtype, model: object) -> dict[str, Any]:
    return {"format": format, "version": version, "dtype": dtype.name, **names_of(model)}


def load(path: PathLike, format: str, newest: int, build: Callable[[dict[str, Any]], Any]) -> Any:
    """The fields, and what `build` makes of them. That stays in NumPy if JAX would round it."""
    text = decode(path, read_bytes(path))[0]
    try:
        model = build(fields := _parsed(text, format, newest))
    except ValueError as error:
        kind = format.removeprefix("fbjax-")
        raise ValueError(f"Cannot load the {kind} {path}: {error}") from None
    native = jax.dtypes.canonicalize_dtype(model.values.dtype) == model.values.dtype
    return fields, to_device(model) if native else model


def _parsed(text: str, format: str, newest: int) -> dict[str, Any]:
    outside_strings = re.sub(rb'"(?:[^"\\]++|\\.?)*+"?', b"", text.encode(errors="replace"))
    others = bytes(set(range(256)) - set(b"[]{}"))
    brackets = np.frombuffer(outside_strings.translate(None, others), np.uint8)
    opening = np.isin(brackets, list(b"[{")).astype(np.int8)
    if np.cumsum(2 * opening - 1, dtype=np.int32).max(initial=0) > MAX_NESTING:
        raise ValueError(f"it nests more than {MAX_NESTING} deep, which no such file does.")
    try:
        fields = json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"it is cut off, damaged or not JSON ({error}). Restore it or build it again."
        ) from None
    found = fields.get("format") if isinstance(fields, dict) else None
    if found != format:
        loader = _LOADERS.get(str(found))
        advice = f"Use `{loader}`." if loader else "For a node table, use `read_nodes`."
        raise ValueError(f'it lacks "format": "{format}". {advice}')
    version = fields.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"its version is {version!r}, not a whole number from 1.")
    if version > newest:
        raise ValueError(
            f"it has version {version}, and this fbjax reads up to {newest}. Upgrade fbjax."
        )
    if (dtype := fields.get("dtype")) not in ("float32", "float64"):
        raise ValueError(f'its "dtype" is {dtype!r}, not float32 or float64.')
    return fields


def numbers_in(field: object, name: str, dtype: str) -> Any:
    fault = ValueError(f'its "{name}" must list finite numbers, alike for each node.')
    try:
        array = np.array(field, dtype=object)
        if not array.ndim or not set(map(type, array.ravel())) <= {int, float}:
            raise fault
        with np.errstate(over="ignore"):
            array = array.astype(dtype)
    except (ValueError, OverflowError):
        raise fault from None
    if not np.isfinite(array).all():
        raise fault
    return array


def names_in(fields: dict[str, Any], stages: int, dim: int) -> dict[str, Any]:
    """`stage_names` and `variable_names`."""

    def names(name: str, count: int) -> tuple[str, ...] | None:
        if (listed := fields.get(name)) is None:
            return None
        if not isinstance(listed, list) or len(listed) != count or set(map(type, listed)) != {str}:
            raise ValueError(f'its "{name}" must be null or {count} texts.')
        return tuple(listed)

    return {name: names(name, n) for name, n in (("stage_names", stages), ("variable_names", dim))}
