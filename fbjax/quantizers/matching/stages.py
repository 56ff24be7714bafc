"""What a tree's shape allows each stage to match, and the loop over the stages."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, lax

from fbjax._numerics import array_module, known, segment_sum
from fbjax.kernels.batching import recomputed
from fbjax.kernels.loops import report
from fbjax.kernels.staging import staging
from fbjax.kernels.tables import take
from fbjax.trees.topology import Topology, child_counts

Carry = TypeVar("Carry")

MOST_NOISE_COLUMNS = 1024  # of earlier noise that a stage's noise is made orthogonal to
MOST_VALUE_LAGS = 24  # earlier stages whose covariances are corrected in the process's own units
_TAIL_NODES = 16  # beyond those that the covariances take


class Stage(NamedTuple):
    """A stage's n nodes. A staged program pads them with copies that are not `live`."""

    t: Array
    parent: Array  # (n,)
    rank: Array  # (n,): the place among its siblings
    siblings: Array  # (n,): how many children the parent has
    live: Array  # (n,)
    noise_lags: Array
    value_lags: Array
    whole_lags: Array  # how many earlier stages have more nodes than there are variables
    mean_only: Array  # whether the stage as a whole can be held to no more than its mean
    tails: Array  # whether it has room for the tails too


def lags_with_room(nodes: int, parents: int, t: int, dim: int) -> int:
    """How many earlier stages fit beside a new one, among the functions of so many nodes.

    If not all do, half the room stays free. A full one would leave the new stage no choice.
    """
    if nodes - min(parents, 1 + t * dim) >= dim:
        return t
    fitting = max(0, (nodes - 1 - dim) // dim)
    return min(t, -(-fitting // 2))


def stages_of(topology: Topology, dim: int, noise_dim: int) -> list[Stage]:
    stages, complete, narrow = [], True, sum(width <= dim for width in topology.widths)
    for t, counts in enumerate(child_counts(topology)):
        parent = np.repeat(np.arange(len(counts)), counts)
        rank = np.arange(len(parent)) - (np.cumsum(counts) - counts)[parent]
        free = counts[counts <= noise_dim]
        noise_lags = lags_with_room(free.sum(), len(free), t, noise_dim) if len(free) else 0
        value_lags = lags_with_room(len(parent), len(counts), t, dim)
        # Where each node has its conditional moments, none makes up for an earlier stage's loss.
        mean_only = len(parent) == 1 or (counts.min() > dim and not complete)
        complete &= value_lags == t and len(parent) > dim
        tails = counts.max() <= dim and len(parent) >= _TAIL_NODES + dim * (
            min(value_lags, MOST_VALUE_LAGS) + 1
        )
        places = (t, parent, rank, counts[parent])
        whole_lags = max(0, t - narrow)
        lags = (
            min(noise_lags, MOST_NOISE_COLUMNS // noise_dim),
            min(value_lags, MOST_VALUE_LAGS),
            whole_lags,
        )
        fields: list[Any] = [*places, parent >= 0, *lags, mean_only, tails]
        stages.append(Stage(*map(_narrowed, fields)))
    return stages


def checked_lags(topology: Topology) -> int:
    return min(topology.stages - 1, MOST_VALUE_LAGS)


def compared_lags(stages: list[Stage]) -> int:
    """How many earlier stages a correction looks at. One is measured even where none fits."""
    return min(len(stages) - 1, max(1, *(int(stage.value_lags) for stage in stages)))


def _narrowed(field: np.ndarray | int) -> Array:
    array = np.asarray(field)
    return known(array if array.dtype == bool else array.astype(np.int32))


def over_stages(
    step: Callable[[Carry, Stage], tuple[Carry, tuple[Array, Array]]],
    root: Carry,
    stages: list[Stage],
) -> tuple[Array, Array]:
    """Each step gives an array with a row a node, and one more. Both are stacked by stage.

    The carry has a row for each node of the stage before, and `root` has one row.
    """
    width = len(stages[-1].parent)
    if staging():
        padded = [_padded(stage, width) for stage in stages]
        items = jax.tree.map(lambda *parts: np.stack(parts), *padded)
        return lax.scan(recomputed(step), take(root, np.zeros(width, np.int32)), items)[1]
    carry, tables, notes = root, [], []
    for stage in stages:
        report("Matching", int(stage.t), len(stages))
        carry, (table, note) = step(carry, stage)
        tables.append(table)
        notes.append(note)
    nodes = np.zeros((len(stages), width, table.shape[1]), table.dtype)
    for row, table in zip(nodes, tables, strict=True):
        row[: len(table)] = table
    return known(nodes), known(np.stack(notes))


def _padded(stage: Stage, width: int) -> Stage:
    rows = np.arange(width).clip(max=len(stage.parent) - 1)
    copied = jax.tree.map(lambda x: x[rows] if x.ndim else x, stage)
    return copied._replace(live=rows == np.arange(width))


def by_parent(rows: Array, parent: Array, parents: int) -> Array:
    """The sum over each node's children, which are consecutive."""
    if array_module(rows, parent) is np:
        return known(np.add.reduceat(rows, np.searchsorted(parent, np.arange(parents))))
    return segment_sum(rows, parent, parents)


def among_siblings(rows: Array, parent: Array, parents: int) -> Array:
    """For each node, the sum over it and its siblings."""
    return take(by_parent(rows, parent, parents), parent)


def remembered(history: Array, newest: Array) -> Array:
    """A history (n, lags, k), newest first, a stage later."""
    return array_module(history, newest).concatenate([newest[:, None], history], axis=1)[:, :-1]
