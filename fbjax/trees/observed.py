"""Checking observed paths against the tree or process that they are to meet."""

from typing import Any, Protocol

import numpy as np
from jax import Array

from fbjax.basics.checks import Numbers, check_variable_order, real_arrays


class HasValues(Protocol):
    """`Paths`, or a DataFrame."""

    @property
    def values(self) -> Numbers: ...


class Shaped(Protocol):
    """A tree or a process."""

    @property
    def stages(self) -> int: ...

    @property
    def dim(self) -> int: ...


Observed = HasValues | Numbers


def paths_for(model: Shaped, paths: Observed) -> Array:
    """Return the paths as an array (n, t, D), which may stop before the model's last stage."""
    (array,) = real_arrays(paths=getattr(paths, "values", paths))
    if array.ndim == 1 or (array.ndim == 2 and model.dim > 1):  # one history
        array = array[None]
    array = array[..., None] if array.ndim == 2 and model.dim == 1 else array
    fits = array.ndim == 3 and array.size and array.shape[2] == model.dim
    if not fits or array.shape[1] > model.stages:
        raise ValueError(
            f"paths must be shaped (n, up to {model.stages} stages, {model.dim}) for this "
            f"{type(model).__name__}, not {array.shape}."
        )
    check_variable_order(model, paths)
    return array


def whole_paths_for(model: Shaped, paths: Observed) -> tuple[Array, Any]:
    """Return paths of the model's full height, and their weights."""
    array = paths_for(model, paths)
    if array.shape[1] != model.stages:
        raise ValueError(
            f"The paths have {array.shape[1]} stages, but the {type(model).__name__} has "
            f"{model.stages}. Give whole paths."
        )
    weights = getattr(paths, "weights", None)  # a DataFrame answers with its column of that name
    equal = np.ones(len(array)) / len(array)
    return array, (weights if isinstance(weights, np.ndarray) else equal)
