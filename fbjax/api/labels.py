"""What a finished tree or lattice takes from its source: the root, and the names."""

import dataclasses
from typing import Any, TypeVar

import numpy as np

from fbjax.basics.checks import Numbers, is_concrete, real_arrays
from fbjax.kernels import to_device
from fbjax.lattices.lattice import Lattice
from fbjax.processes.base import Process
from fbjax.processes.custom.state_space import StateSpace
from fbjax.processes.paths import names_of
from fbjax.trees.roots import has_default_root, unused_start, with_default_root
from fbjax.trees.tree import Tree

Model = TypeVar("Model", Tree, Lattice)


def root_for(source: Any, root: Numbers | None, dim: int) -> Any:
    """The given root or the source's own, (D,); None for the default."""
    if root is None and isinstance(source, Tree) and not has_default_root(source):
        root = source.root
    if (root := getattr(source, "_today", None) if root is None else root) is None:
        return None
    (array,) = real_arrays(root=root)
    if array.shape not in ((), (1,), (dim,)):
        raise ValueError(f"root must be one number, or {dim} of them, not shaped {array.shape}.")
    return array * np.ones(dim, array.dtype)


def labelled(model: Model, source: Any, root: Any) -> Model:
    chosen = model.root if root is None else root.astype(model.values.dtype)
    model = to_device(dataclasses.replace(model, root=chosen, **names_of(source)), model.values)
    return with_default_root(model, root is None, _start(source, model))


def _start(source: object, model: Tree | Lattice) -> np.ndarray | None:
    """What the process starts from, if that is not 0 and looks like one of its values."""
    if not isinstance(source, Process):
        return unused_start(source)
    if not (starts := source._starts()) or not is_concrete(starts, model):
        return None
    first = np.asarray(model.values)[0, 0]
    candidates = (np.ravel(np.asarray(x)) + 0 * first for x in starts)
    start = min(candidates, key=lambda x: abs(x - first).sum())
    # A StateSpace's state may be a logarithm or a regime, and no value at all.
    foreign = isinstance(source, StateSpace) and abs(start - first).sum() >= abs(first).sum() / 2
    return start if start.any() and not foreign else None
