"""Applying a function of one node to all nodes of a tree.

The function gets a `Node`, then its rows of the tables that it reads, and by name the stage `t`.
It returns a dictionary with its rows of the tables that it writes.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from fbjax.kernels import kernel, put, pytree, static, take
from fbjax.kernels.driver import run_tiles
from fbjax.kernels.tables import NOWHERE, merged_axes
from fbjax.traversal.tiles import Tile, Work, tiles
from fbjax.trees.layout import parent_widths
from fbjax.trees.topology import Topology

Tables = dict[str, Any]


@pytree
class Node:
    index: Array  # within its stage
    live: Array  # which of its members are not padding
    widest: int = static()  # the most members that a node of its stage has, with padding


class RowIndex(NamedTuple):
    """Where nodes find their rows in a table. With no table, they get the numbers themselves."""

    table: str | None
    of: Callable[[Tile], np.ndarray]  # for a batch; negative where there is no row
    axes: int = 1  # the table's leading axes that the rows run over


def of_parents(table: str, first_row: np.ndarray) -> RowIndex:
    """One row for each node. The nodes just above stage t begin at `first_row[t]`."""
    return RowIndex(table, lambda tile: first_row[tile.t, None] + tile.parents)


def of_children(table: str, first_row: np.ndarray) -> RowIndex:
    """One row for each child. The nodes of stage t begin at `first_row[t]`."""
    return RowIndex(table, lambda tile: first_row[tile.t, None, None] + tile.members)


def in_tree(table: str, topology: Topology) -> RowIndex:
    """The children's entries in an array of the tree's own layout, (T, N, ...)."""
    return of_children(table, np.arange(topology.stages) * topology.scenarios)._replace(axes=2)


def above_stages(table: str, topology: Topology) -> tuple[RowIndex, tuple[int, int]]:
    """A node's entry in an array by stage and parent, and that array's shape."""
    shape = (topology.stages, int(parent_widths(topology)[-1]))
    return of_parents(table, np.arange(shape[0]) * shape[1])._replace(axes=2), shape


def stacked_rows(counts: Iterable[int], stages: Iterable[int]) -> tuple[np.ndarray, int]:
    """Where each stage begins in a table of these stages' rows alone, and the table's height."""
    rows = np.array(counts)
    kept = np.isin(np.arange(len(rows)), list(stages))
    first_row = np.where(kept, np.cumsum(rows * kept) - rows, -NOWHERE)
    return first_row.astype(np.int32), max(1, int(rows[kept].sum()))


def alternating_rows(table: str, topology: Topology) -> tuple[RowIndex, RowIndex, int]:
    """The parents' rows, the children's, and the height of a table for two stages at a time."""
    width, t = int(parent_widths(topology)[-1]), np.arange(topology.stages)
    children = np.where(t + 1 < topology.stages, (t + 1) % 2 * width, -NOWHERE)
    return of_parents(table, t % 2 * width), of_children(table, children), 2 * width


class Visit(NamedTuple):
    """The nodes to visit: those just above these stages, in this order. See `tiles`."""

    topology: Topology
    stages: Iterable[int]
    work: Work
    depth: int = 1
    leftmost: bool = False


class _TileRows(NamedTuple):
    t: Array
    nodes: Node
    reads: tuple[Array, ...]
    writes: dict[str, Array]


def for_nodes(
    function: Callable[..., Tables],
    visit: Visit,
    tables: Tables,
    reads: Sequence[RowIndex],
    writes: Sequence[RowIndex],
    task: str = "",
    store: Callable[[Tables, Array, Tables], Tables] | None = None,
) -> Tables:
    """Visit the nodes, and return the tables. Written tables are donated, so must be the caller's.

    `store(tables, t, results)` may take the place of writing row by row.
    """
    axes = {rows.table: rows.axes for rows in writes}
    read_axes = tuple(rows.axes if rows.table else 0 for rows in reads)
    written = tables if store else {name: table for name, table in tables.items() if name in axes}

    def gather(latest: Tables, tile: _TileRows) -> tuple[_TileRows, tuple[Any, ...]]:
        sources = tuple((tables | latest).get(rows.table or "") for rows in reads)
        return tile, _gathered(sources, tile.reads, read_axes)

    def apply(inputs: tuple[_TileRows, tuple[Any, ...]]) -> Tables:
        tile, rows = inputs
        return function(tile.nodes, *rows, t=tile.t)

    def scatter(latest: Tables, tile: _TileRows, results: Tables) -> Tables:
        if store:
            return store(latest, tile.t, results)
        names = [name for name in latest if name in results]
        parts = (tuple(x[name] for name in names) for x in (latest, tile.writes, results, axes))
        return latest | dict(zip(names, _scattered(*parts), strict=True))

    batches = [_planned(batch, reads, writes) for batch in tiles(*visit)]
    return tables | run_tiles(gather, apply, scatter, written, batches, task)


def _planned(tile: Tile, reads: Sequence[RowIndex], writes: Sequence[RowIndex]) -> _TileRows:
    def without_padding(rows: np.ndarray) -> Any:
        real = tile.real if rows.ndim == 2 else tile.written
        wanted = (rows >= 0) & real.reshape(real.shape + (1,) * (rows.ndim - real.ndim))
        apart = NOWHERE + np.arange(rows[0].size, dtype=np.int32).reshape(rows.shape[1:])
        return np.where(wanted, rows.astype(np.int32, copy=False), apart)

    read: Any = tuple(np.maximum(rows.of(tile), 0).astype(np.int32, copy=False) for rows in reads)
    written = {str(rows.table): without_padding(rows.of(tile)) for rows in writes}
    return _TileRows(tile.t, Node(tile.parents, tile.live, tile.widest), read, written)


@kernel("axes")
def _gathered(tables: tuple, rows: tuple, axes: tuple[int, ...]) -> tuple[Any, ...]:
    def read(table: Any, rows: Array, axes: int) -> Any:
        return jax.tree.map(lambda x: take(merged_axes(x, axes), rows), table) if axes else rows

    return tuple(map(read, tables, rows, axes))


@kernel("axes", donate=(0,))
def _scattered(tables: tuple, rows: tuple, new: tuple, axes: tuple[int, ...]) -> tuple[Any, ...]:
    def write(table: Any, rows: Array, new: Any, axes: int) -> Any:
        return jax.tree.map(
            lambda x, y: put(merged_axes(x, axes), rows, y).reshape(x.shape), table, new
        )

    return tuple(map(write, tables, rows, new, axes))
