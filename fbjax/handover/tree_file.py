"""The versioned JSON file of a tree."""

import dataclasses
from typing import Any

import numpy as np

from fbjax.basics.files import PathLike
from fbjax.handover.json_files import header, load, names_in, numbers_in, write_fields
from fbjax.trees.roots import has_default_root, with_default_root
from fbjax.trees.tree import Tree, checked_on_host, tree_of_nodes

FORMAT = "fbjax-tree"
VERSION = 1


def save_tree(tree: Tree, path: PathLike) -> None:
    """Write a tree as JSON, which reloads bit for bit. The file is complete or left untouched."""
    parent, prob, value = checked_on_host(tree).to_nodes()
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
    prob, value = (numbers_in(fields.get(x), x, fields["dtype"]) for x in ("prob", "value"))
    tree = tree_of_nodes(numbers_in(fields.get("parent"), "parent", "float64"), prob, value)
    return dataclasses.replace(tree, **names_in(fields, tree.stages, tree.dim))
