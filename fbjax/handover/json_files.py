"""Versioned JSON files: that of a tree, and what a lattice's shares with it."""

import dataclasses
import json
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from fbjax.basics.files import PathLike, check_size, decode, read_bytes, replacing
from fbjax.kernels import to_device
from fbjax.processes.paths import names_of
from fbjax.trees.roots import has_default_root, with_default_root
from fbjax.trees.tree import Tree, checked_tree, tree_of_nodes

FORMAT = "fbjax-tree"
VERSION = 1
MAX_NESTING = 32
_LOADERS = {"fbjax-tree": "load_tree", "fbjax-lattice": "load_lattice"}


def save_tree(tree: Tree, path: PathLike) -> None:
    """Write a tree as JSON, which reloads bit for bit. The file is complete or left untouched."""
    parent, prob, value = checked_tree(tree).to_nodes()
    fields = header(FORMAT, VERSION, np.result_type(prob, value), tree)
    fields |= {"parent": parent.tolist(), "prob": prob.tolist(), "value": value.tolist()}
    if not value[0].any() and not has_default_root(tree):
        fields["root_given"] = True
    write_fields(fields, path)


def load_tree(path: PathLike) -> Tree:
    """Read a file that `save_tree` wrote.

    While JAX's float64 is off, a float64 tree comes back in NumPy arrays, so that no digit is lost.
    """
    fields, tree = load(path, FORMAT, VERSION, _tree)
    return with_default_root(tree, not tree.root.any() and fields.get("root_given") is not True)


def _tree(fields: dict[str, Any]) -> Tree:
    prob, value = (stored_numbers(fields.get(x), x, fields["dtype"]) for x in ("prob", "value"))
    tree = tree_of_nodes(stored_numbers(fields.get("parent"), "parent", "float64"), prob, value)
    return dataclasses.replace(tree, **stored_names(fields, tree.stages, tree.dim))


def write_fields(fields: dict[str, Any], path: PathLike) -> None:
    """Write JSON with a line for each field. The file is complete or left untouched."""
    lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(x)}" for name, x in fields.items())
    check_size(f"The text for {path}", len(lines))
    with replacing(path) as temporary:
        temporary.write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")


def header(format: str, version: int, dtype: np.dtype, model: object) -> dict[str, Any]:
    return {"format": format, "version": version, "dtype": dtype.name, **names_of(model)}


def load(path: PathLike, format: str, newest: int, build: Callable[[dict[str, Any]], Any]) -> Any:
    """A file's fields, and what `build` makes of them, in NumPy if JAX would round it."""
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


def stored_numbers(field: object, name: str, dtype: str) -> Any:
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


def stored_names(fields: dict[str, Any], stages: int, dim: int) -> dict[str, Any]:
    """The checked fields `stage_names` and `variable_names`, where they are not null."""
    names = {}
    for name, count in (("stage_names", stages), ("variable_names", dim)):
        if (listed := fields.get(name)) is None:
            continue
        if not isinstance(listed, list) or len(listed) != count or set(map(type, listed)) != {str}:
            raise ValueError(f'its "{name}" must be null or {count} texts.')
        names[name] = tuple(listed)
    return names
