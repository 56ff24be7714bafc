"""The backward recursion (4) between two trees, a tile of node pairs at a time."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics import ZERO, constant, known, segment_sum, stage_cost
from fbjax.distances.pair_tiles import Kind, PairTile, plan_pairs
from fbjax.kernels.batching import in_bounded_memory
from fbjax.kernels.devices import device
from fbjax.kernels.loops import fill, fold, scan
from fbjax.kernels.staging import backend, kernel, staging
from fbjax.kernels.tables import put, take, take_block
from fbjax.transport.line import cumulative, line_costs
from fbjax.transport.solvers import Solver, accuracy
from fbjax.trees.groups import Groups
from fbjax.trees.layout import node_mask, parent_nodes
from fbjax.trees.tiles import Tile
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree


class Siblings(NamedTuple):
    """One tree's side of a tile. The parents are the last axis, along which solvers vectorise."""

    tile: Tile
    values: Array  # (D, children, parents)
    probs: Array  # (children, parents); cumulative for the sorted coupling
    slots: Array  # (parents,): their rows or columns in the table of costs
    child_slots: Array  # (children, parents)


class Solved(NamedTuple):
    t: Array
    a: Tile
    b: Tile
    values: Array  # (P, Q, layers)
    plans: Array | None  # (m, n, P, Q), if they were asked for


class Costs(NamedTuple):
    values: Array  # (slots of a, slots of b, layers): the cost from here on, for pairs of parents
    doubts: Array  # for each tile, how far an error may pass what is allowed its own problem
    stages: int
    notes: Array

    def certify(self, cost: Array) -> Array:
        """Whether the solvers' errors are negligible beside this cost."""
        return self.stages * self.doubts.max() <= accuracy(cost.dtype) * cost


def recurse(
    a: Tree,
    b: Tree,
    order: int,
    solver: Solver,
    starts: tuple[int, ...] = (0,),
    visit: Callable[[Array, Solved], Array] | None = None,
    notes: Array = ZERO,
    plans: bool = False,
) -> Costs:
    """Solve the blocks of stages that begin at `starts`, each as if nothing came after it.

    `visit` may update `notes` after each tile. In the end the roots' cost is at [0, 0].
    """
    xp = backend()
    on_line = a.dim == 1 and solver.name == "exact" and not plans
    plan = plan_pairs(
        a.topology, b.topology, starts[0], solver.name, on_line, device().tile_elements
    )
    outlook_a, outlook_b = _outlook(a), _outlook(b)
    sides = {
        kind: (_siblings(a, outlook_a, x, kind), _siblings(b, outlook_b, y, kind))
        for kind, (x, y) in plan.tables.items()
    }
    goes_on = ~np.isin(np.arange(1, a.stages + 1), [*starts, a.stages])
    cells = a.topology.scenarios * b.topology.scenarios
    by_sorting = in_bounded_memory(functools.partial(_by_sorting, order=order), cells)
    solve = functools.partial(by_solver, order=order, solver=solver, plans=plans)
    solve_tile = in_bounded_memory(solve, 16 * cells)

    def step(carry: tuple[Array, Array, Array], pair: PairTile) -> tuple[Array, Array, Array]:
        table, doubts, notes = carry
        x, y = take(sides[pair.kind][0], pair.row_a), take(sides[pair.kind][1], pair.row_b)
        laws = (x.values, x.probs, y.values, y.probs)
        if pair.kind.on_line:
            values, doubt, found = by_sorting(*laws), 0 * x.probs[0, 0], None
        else:
            later = take_block(table, x.child_slots, y.child_slots)
            values, doubt, found = solve_tile(*laws, later, take(goes_on, pair.t))
        solved = Solved(pair.t, x.tile, y.tile, values, found)
        notes = visit(notes, solved) if visit else notes
        doubts = put(doubts, pair.index, constant(doubt), True)
        return _store(table, x, y, values), doubts, notes

    shape = (*(Groups(tree.topology, a.stages - 1).count for tree in (a, b)), solver.layers)
    count = sum(len(batch.t) for batch in plan.batches)
    start = (xp.zeros(shape, a.values.dtype), xp.zeros(count, a.values.dtype), notes)
    loop = fold if visit or solver.calls_back else fill
    table, doubts, notes = loop(step, start, plan.batches, "Pairs of nodes")
    return Costs(table, doubts, a.stages, notes)


def _store(table: Array, x: Siblings, y: Siblings, values: Array) -> Array:
    if staging():
        return put(table, (x.slots[:, None], y.slots), values, x.tile.real[:, None] & y.tile.real)
    columns = y.slots[y.tile.real]
    if (np.diff(columns) == 1).all():  # as at the last stage; NumPy copies a slice far faster
        table[x.slots, columns[0] : columns[-1] + 1] = values[:, : len(columns)]
    else:
        table[x.slots[:, None], y.slots] = values  # padding repeats a real pair, and needs no mask
    return table


@kernel("order")
def _by_sorting(x: Array, ends_x: Array, y: Array, ends_y: Array, order: int) -> Array:
    return line_costs(x[0], ends_x, y[0], ends_y, order)[..., None]


@kernel("order", "solver", "plans")
def by_solver(
    x: Array,
    probs_x: Array,
    y: Array,
    probs_y: Array,
    later: Array,
    goes_on: Array,
    order: int,
    solver: Solver,
    plans: bool,
) -> tuple[Array, Array, Array | None]:
    """One transport problem for each pair of parents, with `later` costs (m, P, n, Q, layers)."""
    m, p, n, q, layers = later.shape
    costs = stage_cost(x[:, :, None, :, None] - y[:, None, :, None, :], order, 0)
    costs = costs + jnp.where(goes_on, later.transpose(4, 0, 2, 1, 3), 0)
    marginals = (probs_x.repeat(q, 1), jnp.tile(probs_y, (1, p)))
    values, doubts, found = solver(costs.reshape(layers, m, n, p * q), *marginals)
    return (
        values.T.reshape(p, q, layers),
        doubts.max(),
        found.reshape(m, n, p, q) if plans else None,
    )


def _outlook(tree: Tree) -> Array:
    """The expected sum of all values from each node on, (T, N)."""
    xp = backend()

    def ascend(later: Array, stage: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        values, probs, parents = stage
        return segment_sum(probs * (values + later), parents, len(later)), values + later

    values = constant(tree.values).sum(2)
    probs = xp.where(node_mask(tree.topology), constant(tree.probs), 0)
    stages = (values, probs, parent_nodes(tree.topology))
    return scan(ascend, xp.zeros_like(values[0]), stages, reverse=True)[1]


def _siblings(tree: Tree, outlook: Array, tiles: Tile, kind: Kind) -> Siblings:
    """All tiles of a kind. Sorted by their outlook, siblings give the simplex a good start."""
    xp, t = backend(), tiles.t[:, None, None]
    rank = xp.argsort(take(outlook, (t, tiles.members)), axis=2)
    members, live = (xp.take_along_axis(x, rank, 2) for x in (tiles.members, tiles.live))
    values, probs = take((tree.values, tree.probs), (t, members))
    probs = xp.where(live, probs, 0)
    probs = (probs / probs.sum(2, keepdims=True)).swapaxes(1, 2)
    if kind.on_line:
        probs = cumulative(probs.swapaxes(0, 1)).swapaxes(0, 1)
    slots = _slots(tree.topology)
    below = take(slots, (np.minimum(t + 1, tree.stages), members * (t + 1 < tree.stages)))
    return Siblings(
        tiles._replace(members=members, live=live),
        values.transpose(0, 3, 2, 1),
        probs,
        slots[t[..., 0], tiles.parents],
        below.swapaxes(1, 2),
    )


@functools.lru_cache(maxsize=8)
def _slots(topology: Topology) -> Array:
    """Each parent's place in the table of costs: that of its first child, which it replaces."""
    last = topology.stages - 1
    slots = np.zeros((last + 2, Groups(topology, last).count), np.int32)
    slots[last] = np.arange(slots.shape[1])
    for t in reversed(range(last)):
        firsts = Groups(topology, t).starts
        slots[t, : len(firsts)] = slots[t + 1, firsts]
    return known(slots)
