"""Observed paths on a tree: checking their shape, and locating them at its nodes."""

from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.checks import Numbers, check_variable_order, real_arrays
from fbjax.basics.numerics import indices, stage_cost
from fbjax.kernels import kernel, repeat_while, scan
from fbjax.trees.topology import Groups, Topology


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


@kernel("topology")
def nearest_nodes(topology: Topology, values: Array, probs: Array, paths: Array) -> Array:
    """Return the nodes (n, t) of paths (n, t, D). A node of probability 0 is never entered."""
    stages = paths.shape[1]
    groups = [Groups(topology, t) for t in range(stages)]
    offsets = np.cumsum([0] + [stage.count for stage in groups[:-1]], dtype=np.int32)
    starts = jnp.asarray(np.concatenate([stage.starts for stage in groups]), np.int32)
    sizes = jnp.asarray(np.concatenate([stage.sizes for stage in groups]), np.int32)
    most = np.array([stage.size for stage in groups], np.int32)
    values, probs, paths = map(lax.stop_gradient, (values, probs, paths))

    def descend(parent: Array, t: Array) -> tuple[Array, Array]:
        first, count = (table[jnp.asarray(offsets)[t] + parent] for table in (starts, sizes))

        def try_child(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rank, best, least = state
            child = first + jnp.minimum(rank, count - 1)
            cost = stage_cost(values[t, child] - paths[:, t], 2)
            closer = (cost < least) & (probs[t, child] > 0)
            return rank + 1, jnp.where(closer, child, best), jnp.where(closer, cost, least)

        unseen = jnp.full(len(paths), np.inf, jnp.result_type(values, paths))
        start = (jnp.int32(0), first, unseen)
        node = repeat_while(lambda state: state[0] < jnp.asarray(most)[t], try_child, start)[1]
        return node, node

    return scan(descend, jnp.zeros(len(paths), np.int32), indices(stages))[1].T
