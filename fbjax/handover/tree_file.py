"""The versioned JSON file of a tree."""

import dataclasses
import json
import re
from typing import Any

import jax
import numpy as np

from fbjax._files import PathLike, check_size, decode, read_bytes, replacing
from fbjax.kernels.staging import to_device
from fbjax.trees.tree import (
    Tree,
    checked_on_host,
    has_default_root,
    tree_of_nodes,
    with_default_root,
)

FORMAT = "fbjax-tree"
VERSION = 1
MAX_NESTING = 32


def save_tree(tree: Tree, path: PathLike) -> None:
    """Write a tree as JSON, which reloads bit for bit. The file is complete or left untouched."""
    parent, prob, value = checked_on_host(tree).to_nodes()
    fields = {
        "format": FORMAT,
        "version": VERSION,
        "dtype": np.result_type(prob, value).name,
        "stage_names": tree.stage_names,
        "variable_names": tree.variable_names,
        "parent": parent.tolist(),
        "prob": prob.tolist(),
        "value": value.tolist(),
    }
    if not value[0].any() and not has_default_root(tree):
        fields["root_given"] = True
    lines = ",\n".join(f'  "{name}": {json.dumps(field)}' for name, field in fields.items())
    check_size(f"The file for {tree}", len(lines))
    with replacing(path) as temporary:
        temporary.write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")


def load_tree(path: PathLike) -> Tree:
    """Read a file that `save_tree` wrote.

    While JAX's float64 is off, a float64 tree comes back in NumPy arrays, so that no digit is lost.
    """
    text, _ = decode(path, read_bytes(path))
    try:
        tree = _tree(fields := _parse(text))
    except ValueError as error:
        raise ValueError(f"Cannot load the tree {path}: {error}") from None
    native = jax.dtypes.canonicalize_dtype(tree.values.dtype) == tree.values.dtype
    default = not tree.root.any() and fields.get("root_given") is not True
    return with_default_root(to_device(tree) if native else tree, default)


def _parse(text: str) -> dict[str, Any]:
    outside_strings = re.sub(rb'"(?:[^"\\]++|\\.?)*+"?', b"", text.encode(errors="replace"))
    others = bytes(set(range(256)) - set(b"[]{}"))
    brackets = np.frombuffer(outside_strings.translate(None, others), np.uint8)
    opening = np.isin(brackets, list(b"[{")).astype(np.int8)
    if np.cumsum(2 * opening - 1, dtype=np.int32).max(initial=0) > MAX_NESTING:
        raise ValueError(f"it nests more than {MAX_NESTING} deep, which no tree file does.")
    try:
        fields = json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"it is cut off, damaged or not JSON ({error}). Restore it or build the tree again."
        ) from None
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise ValueError(f'it lacks "format": "{FORMAT}". For a node table, use `read_nodes`.')
    version = fields.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"its version is {version!r}, not a whole number from 1.")
    if version > VERSION:
        raise ValueError(
            f"it has version {version}, and this fbjax reads up to {VERSION}. Upgrade fbjax."
        )
    return fields


def _tree(fields: dict[str, Any]) -> Tree:
    if (dtype := fields.get("dtype")) not in ("float32", "float64"):
        raise ValueError(f'its "dtype" is {dtype!r}, not float32 or float64.')
    prob, value = (_numbers(fields, name, dtype) for name in ("prob", "value"))
    tree = tree_of_nodes(_numbers(fields, "parent", "float64"), prob, value)
    return dataclasses.replace(
        tree,
        stage_names=_names(fields, "stage_names", tree.stages),
        variable_names=_names(fields, "variable_names", tree.dim),
    )


def _numbers(fields: dict[str, Any], name: str, dtype: str) -> Any:
    fault = ValueError(f'its "{name}" must list finite numbers, alike for each node.')
    try:
        array = np.array(fields.get(name), dtype=object)
        if not array.ndim or not set(map(type, array.ravel())) <= {int, float}:
            raise fault
        with np.errstate(over="ignore"):
            array = array.astype(dtype)
    except (ValueError, OverflowError):
        raise fault from None
    if not np.isfinite(array).all():
        raise fault
    return array


def _names(fields: dict[str, Any], name: str, count: int) -> tuple[str, ...] | None:
    if (names := fields.get(name)) is None:
        return None
    if not isinstance(names, list) or len(names) != count or set(map(type, names)) != {str}:
        raise ValueError(f'its "{name}" must be null or {count} texts.')
    return tuple(names)
