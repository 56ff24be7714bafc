"""What a tree's shape allows each stage to match, and the loop over the stages."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.numerics import indices, segment_sum
from fbjax.basics.types import Carry
from fbjax.kernels import blank_tables, coarse_size, fine_size, kernel, put, take, tracing
from fbjax.kernels.devices import device
from fbjax.kernels.driver import run_tiles
from fbjax.kernels.sizes import shared_shapes
from fbjax.processes.moments import MOST_LAGS
from fbjax.trees.topology import Topology, child_counts
from fbjax.trees.tree import Tree

MOST_NOISE_COLUMNS = 1024  # of earlier noise that a stage's noise is made orthogonal to
_TAIL_NODES = 16  # beyond those that the covariances take


class Stage(NamedTuple):
    """A stage's n nodes. Kernels get them padded, with copies that are not `live`."""

    t: Array
    children: Array  # (P,): how many each node of the stage before has
    parent: Array  # (n,)
    rank: Array  # (n,): the place among its siblings
    siblings: Array  # (n,): how many children the parent has
    live: Array  # (n,)
    noise_lags: Array
    value_lags: Array
    whole_lags: Array  # how many earlier stages have more nodes than there are variables
    mean_only: Array  # whether the stage as a whole can be held to no more than its mean
    tails: Array  # whether it has room for the tails too

    @property
    def parents(self) -> int:
        return len(self.children)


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
        value_lags = min(value_lags, MOST_LAGS)
        tails = counts.max() <= dim and len(parent) >= _TAIL_NODES + dim * (value_lags + 1)
        places = (t, counts, parent, rank, counts[parent])
        lags = (min(noise_lags, MOST_NOISE_COLUMNS // noise_dim), value_lags, max(0, t - narrow))
        fields: list[Any] = [*places, parent >= 0, *lags, mean_only, tails]
        stages.append(Stage(*map(_narrowed, fields)))
    return stages


def compared_lags(stages: list[Stage]) -> int:
    """How many earlier stages a correction looks at. One is measured even where none fits."""
    return min(len(stages) - 1, max(1, *(int(stage.value_lags) for stage in stages)))


def _narrowed(field: np.ndarray | int) -> Any:
    array = np.asarray(field)
    return array if array.dtype == bool else array.astype(np.int32)


def over_stages(
    grow: Callable[[Stage, Carry, Any], tuple[Carry, Array, Array, Array]],
    root: Carry,
    source: Any,
    source_rows: np.ndarray,
    stages: list[Stage],
    topology: Topology,
    value: Any,
) -> tuple[Tree, Array]:
    """Grow a tree. `grow(stage, parents, rows)` gives nodes, values, probabilities and a note.

    `root` is what one node holds. `source_rows` lists the nodes' rows of `source`, by stage.
    """
    firsts = np.cumsum([0, *topology.widths])
    shapes, tiles = _padded_shapes(stages, len(value)), []
    for stage, first, (parents, width) in zip(stages, firsts, shapes, strict=False):
        rows = np.arange(width).clip(max=len(stage.parent) - 1)
        padded = Stage(*(x[rows] if x.shape else x for x in stage._replace(children=stage.t)))
        children: Any = np.pad(stage.children, (0, parents - stage.parents))
        padded = padded._replace(children=children, live=rows == np.arange(width))
        tiles.append(_Tile(stage.t, padded, source_rows[first + rows].astype(np.int32)))
    runs = itertools.groupby(zip(shapes, tiles, strict=True), lambda pair: pair[0])
    batches = [jax.tree.map(lambda *x: np.stack(x), *(tile for _, tile in run)) for _, run in runs]

    height, layout = max(map(max, shapes)), (topology.stages, topology.scenarios)
    examples = (root, (value, value[0]), value[0], value)
    *tables, zero = blank_tables(((height,), layout, layout[:1], ()), *examples)
    _, (values, probs), notes = run_tiles(
        lambda tables, tile: (tile.stage, *_gathered(tables[0], source, tile)),
        lambda inputs: grow(*inputs),
        _scattered,
        tuple(tables),
        batches,
        "Matching",
    )
    return Tree(values, probs, zero, topology), notes


class _Tile(NamedTuple):
    t: Array
    stage: Stage
    source_rows: Any


def _padded_shapes(stages: list[Stage], dim: int) -> list[tuple[int, int]]:
    """The numbers of parents and nodes. On a CPU, stages share them, and so their kernels."""
    sizes = [(stage.parents, len(stage.parent)) for stage in stages]
    if device().is_accelerator:
        return [(fine_size(parents), fine_size(nodes)) for parents, nodes in sizes]
    rounded = int if tracing() else lambda n: coarse_size(n) if n < 1024 else fine_size(n)
    widths = shared_shapes([(rounded(nodes),) for _, nodes in sizes], [1000.0 * dim] * len(sizes))
    most_parents = {w: rounded(parents) for (parents, _), w in zip(sizes, widths, strict=True)}
    return [(most_parents[width], *width) for width in widths]  # type: ignore[misc]


@kernel()
def _gathered(parents: Any, source: Any, tile: _Tile) -> tuple[Any, Any]:
    parents = jax.tree.map(lambda x: x[: tile.stage.parents], parents)
    return parents, take(source, tile.source_rows)


@kernel(donate=(0,))
def _scattered(tables: tuple, tile: _Tile, results: tuple) -> tuple:
    (nodes, tree, notes), (new, values, probs, note), live = tables, results, tile.stage.live
    nodes = jax.tree.map(lambda x, y: x.at[: len(y)].set(y), nodes, new)
    tree = put(tree, (tile.t, indices(len(live))), (values, probs), live)
    return nodes, tree, put(notes, tile.t, note)


def among_siblings(rows: Array, parent: Array, parents: int) -> Array:
    """For each node, the sum over it and its siblings."""
    return take(segment_sum(rows, parent, parents), parent)


def with_newest(history: Array, newest: Array) -> Array:
    """Put the newest stage in front of a history (n, lags, k), and drop the oldest."""
    return jnp.concatenate([newest[:, None], history], axis=1)[:, :-1]
