"""Notes on the root of a tree or a lattice. They are no part of the pytree, and serve warnings."""

from typing import TypeVar

import numpy as np

from fbjax.basics.arguments import warn

Model = TypeVar("Model")


def with_default_root(tree: Model, default: bool = True, start: np.ndarray | None = None) -> Model:
    """Note that nobody chose the root, and the process's `start` that it then differs from."""
    vars(tree).update(_default_root=default, _start=start if default else None)
    return tree


def with_root_notes(tree: Model, original: object) -> Model:
    return with_default_root(tree, has_default_root(original), unused_start(original))


def has_default_root(tree: object) -> bool:
    return getattr(tree, "_default_root", False)


def unused_start(tree: object) -> np.ndarray | None:
    return getattr(tree, "_start", None)


def warn_of_unused_start(tree: object) -> None:
    """Warn of a default root in a tree or a lattice that goes to a solver, which may read it."""
    if (start := unused_start(tree)) is not None:
        numbers = ", ".join(f"{x:g}" for x in start)
        numbers = numbers if len(start) == 1 else f"[{numbers}]"
        warn(
            f"The root has the default value 0, but the process starts from {numbers}. Build "
            f"with root={numbers}, or with root=0 to keep it."
        )
