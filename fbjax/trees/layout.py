"""Index arrays over a tree's padded (T, N) layout.

For a regular tree a compiled program computes them, so that it holds no large constant.
"""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from fbjax.trees.topology import Topology, child_counts


def is_regular(topology: Topology) -> bool:
    return all(counts.min() == counts.max() for counts in child_counts(topology))


def _slots(topology: Topology) -> Array:
    return jnp.arange(topology.scenarios, dtype=np.int32)


def mask_of(widths: Sequence[int]) -> NDArray[np.bool_]:
    return np.arange(max(widths)) < np.array(widths)[:, None]


def node_mask(topology: Topology) -> Array:
    return _slots(topology) < np.array(topology.widths, np.int32)[:, None]


def scenario_nodes(topology: Topology) -> Array:
    """Return the predecessor map, which gives each scenario's node at each stage."""
    if not is_regular(topology):
        return jnp.asarray(topology.pred)
    leaves = topology.scenarios // np.array(topology.widths, np.int32)
    return lax.div(_slots(topology)[None], leaves[:, None])


def parent_nodes(topology: Topology) -> Array:
    """Return each node's parent in the stage before. Padding has some valid index."""
    if not is_regular(topology):
        return jnp.asarray(parent_table(topology))
    return lax.div(_slots(topology)[None], np.array(topology.branching, np.int32)[:, None])


@functools.lru_cache(maxsize=4)
def parent_table(topology: Topology) -> NDArray[np.int32]:
    table = np.zeros((topology.stages, topology.scenarios), np.int32)
    for row, counts in zip(table, child_counts(topology), strict=True):
        row[: counts.sum()] = np.repeat(np.arange(len(counts)), counts)
    return table


def first_children(topology: Topology) -> Array:
    """Return for each stage the first child of each node of the stage before."""
    if is_regular(topology):
        return _slots(topology) * np.array(topology.branching, np.int32)[:, None]
    table = np.zeros((topology.stages, topology.scenarios), np.int32)
    for row, counts in zip(table, child_counts(topology), strict=True):
        row[: len(counts)] = np.cumsum(counts) - counts
    return jnp.asarray(table)


def parent_widths(topology: Topology) -> NDArray[np.int64]:
    """Return for each stage the number of nodes in the one before."""
    return np.array([1, *topology.widths[:-1]])


def branching_stages(topology: Topology) -> NDArray[np.int32]:
    """Return the stages at which some node has more than one child."""
    return np.flatnonzero(parent_widths(topology) < topology.widths).astype(np.int32)
