"""What each node's history says about a process's state."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from fbjax.kernels.loops import fill
from fbjax.kernels.staging import algorithm, kernel, running_on_cpu
from fbjax.kernels.tables import blank_tables, put, take
from fbjax.processes.dynamics import Belief, Dynamics, size_of
from fbjax.processes.linear import Linear
from fbjax.trees.layout import parent_widths, stacked_rows
from fbjax.trees.tiles import Tile, Turns, Work, tiles
from fbjax.trees.tree import Tree


@algorithm("stages")
def parent_beliefs(dynamics: Dynamics, tree: Tree, stages: Sequence[int]) -> tuple[Belief, Array]:
    """The beliefs of the nodes just above these stages, and where each stage's begin, (T,)."""
    widths, first = parent_widths(tree.topology), dynamics.first_belief()
    first_row, rows = stacked_rows(widths, np.array(stages))
    wanted = np.isin(np.arange(tree.stages), stages)
    last = max(stages, default=0)
    turns = Turns(int(widths[last]))

    def descend(carry: tuple[Belief, Belief], tile: Tile) -> tuple[Belief, Belief]:
        recent, kept = carry
        above = take(recent, turns.parents(tile))
        beliefs = observe_tile(dynamics, above, tile.t, tree.values[tile.t, tile.members])
        recent = put(recent, turns.members(tile), beliefs, tile.written)
        keep = tile.written & take(wanted, tile.t + 1)
        return recent, put(kept, first_row[tile.t + 1] + tile.members, beliefs, keep)

    work = Work(dynamics.traits.tried_states * size_of(dynamics.start()), passes=10)
    blank = (blank_tables(turns.rows, first), blank_tables(max(rows, 1), first))
    return fill(descend, blank, tiles(tree.topology, range(last), work))[1], first_row


def observe_tile(dynamics: Dynamics, beliefs: Belief, t: Array, values: Array) -> Belief:
    """The beliefs of a tile's children, which have these values."""
    return for_children(dynamics, "observe", beliefs, t, values)


def for_children(dynamics: Dynamics, move: str, parents: Any, t: Array, inputs: Array) -> Any:
    """The method `move` from each of a tile's parents, for each child's input, (P, B, ...)."""
    if not (isinstance(dynamics, Linear) and running_on_cpu()):
        return _for_children(dynamics, move, parents, t, inputs)
    # These are a few small products, which NumPy finishes before a kernel would compile.
    tile = inputs.shape[:2]
    rows = getattr(dynamics, move)(parents.repeat(tile[1], 0), t, inputs.reshape(-1, dynamics.dim))
    return jax.tree.map(lambda x: x.reshape(*tile, *x.shape[1:]), rows)


@kernel("move")
def _for_children(dynamics: Dynamics, move: str, parents: Any, t: Array, inputs: Array) -> Any:
    siblings = jax.vmap(getattr(dynamics, move), (None, None, 0))
    return jax.vmap(siblings, (0, None, 0))(parents, t, inputs)


@kernel()
def observe_siblings(dynamics: Dynamics, belief: Belief, t: Array, values: Array) -> Belief:
    """The beliefs of one node's children, which have these values."""
    return jax.vmap(dynamics.observe, (None, None, 0))(belief, t, values)
