"""The forward pass: growing a tree from the root, where each node chooses its children."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from fbjax.kernels import blank_tables, checkpointed, node_kernel
from fbjax.processes.dynamics import Belief, Dynamics, State, size_of
from fbjax.traversal.nodes import (
    Node,
    RowIndex,
    Tables,
    Visit,
    alternating_rows,
    for_nodes,
    in_tree,
)
from fbjax.traversal.tiles import Work
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree


def children(values: Array, probs: Array, beliefs: Belief) -> Tables:
    """Pack what a node returns, which has a row for each child."""
    return {"children": (values, probs), "beliefs": beliefs}


class Phase(NamedTuple):
    """A phase says how the nodes branch from the index `first` on."""

    first: int
    branch: Callable[..., Tables]
    work: Work
    reads: Sequence[RowIndex] = ()


def grow(
    phases: Sequence[Phase],
    dynamics: Dynamics,
    topology: Topology,
    first: Belief,
    tables: Tables | None = None,
    writes: Sequence[RowIndex] = (),
) -> tuple[Tree, Tables]:
    """Give each node the `children` of `branch(node, belief, t=t)`, from the belief `first` on.

    The nodes may read and write further `tables`, as in `for_nodes`.
    """
    zero = np.zeros(dynamics.dim, dynamics.dtype)
    above, below, rows = alternating_rows("beliefs", topology)
    shapes = ((topology.stages, topology.scenarios), (rows,), ())
    nodes, beliefs, root = blank_tables(shapes, (zero, zero[0]), first, zero)
    tables = {"children": nodes, "beliefs": beliefs, **(tables or {})}
    writes = [in_tree("children", topology), below, *writes]
    ends = [phase.first for phase in phases[1:]] + [topology.stages]
    for (start, branch, work, reads), end in zip(phases, ends, strict=True):
        visit, reads = Visit(topology, range(start, end), work), [above, *reads]
        tables = for_nodes(checkpointed(branch), visit, tables, reads, writes, "Forward pass")
    values, probs = tables["children"]
    return Tree(values, probs, root, topology), tables


def stepped(dynamics: Dynamics, state: State, t: Array, noise: Array, probs: Array) -> Tables:
    """Return the children that these noise values (B, noise_dim) lead to."""
    states, values = jax.vmap(dynamics.step, (None, None, 0))(state, t, noise)
    return children(values, probs, states)


def stepping_work(dynamics: Dynamics) -> Work:
    return Work(size_of(dynamics.start()) + dynamics.noise_dim)


def tree_from_noise(
    dynamics: Dynamics, topology: Topology, noise: Any, probs: Any, first_rows: list[np.ndarray]
) -> Tree:
    """Run the process on a table of noise and probabilities. None stands for equal ones.

    For each stage, `first_rows` says where each node's children begin in the table.
    """
    first_row = np.concatenate(first_rows)
    first_node = np.cumsum([0, *map(len, first_rows)])

    def rows(tile: Any) -> np.ndarray:
        ranks = tile.members - tile.members[..., :1]
        return first_row[first_node[tile.t, None] + tile.parents, None] + ranks

    branch, table = partial(_from_table, dynamics=dynamics), {"noise": (noise, probs)}
    phase = Phase(0, branch, stepping_work(dynamics), [RowIndex("noise", rows)])
    return grow([phase], dynamics, topology, dynamics.start(), table)[0]


@node_kernel()
def _from_table(node: Node, state: State, rows: tuple, *, t: Array, dynamics: Dynamics) -> Tables:
    noise, probs = rows
    probs = equal_probs(node, noise.dtype) if probs is None else probs
    return stepped(dynamics, state, t, noise, probs)


def equal_probs(node: Node, dtype: DTypeLike) -> Array:
    return node.live.astype(dtype) / node.live.sum(dtype=dtype)
