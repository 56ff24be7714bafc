"""The backward recursion (4) between two trees, a tile of node pairs at a time.

The cost of a pair of nodes is the optimal transport cost between their children, where moving
mass from child i to child j costs their stage cost plus the cost of the pair (i, j).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import segment_sum
from fbjax.distances.pair_tiles import PairTile, TileShape, schedule_pairs
from fbjax.distances.stage_costs import StageCost
from fbjax.kernels import blank_tables, in_bounded_memory, kernel, put, scan, take
from fbjax.kernels.devices import device
from fbjax.kernels.driver import run_tiles
from fbjax.transport.line import cumulative, line_costs
from fbjax.transport.solvers import Solver, accuracy, differentiable_plans
from fbjax.traversal.tiles import Tile
from fbjax.trees.layout import node_mask, parent_nodes
from fbjax.trees.topology import Groups, Topology
from fbjax.trees.tree import Tree

MAX_NODE_PAIRS = 400_000_000
MAX_PROBLEM_CELLS = 2**22
MAX_CELLS = {"exact": 10**11, "sinkhorn": 2 * 10**8, "scipy": 2 * 10**8}


class Siblings(NamedTuple):
    """One tree's side of a tile. The parents are the last axis, along which solvers vectorise."""

    tile: Tile
    values: Array  # (D, children, parents)
    probs: Array  # (children, parents); cumulative for the sorted coupling
    slots: Array  # (parents,): their rows or columns in the table of costs
    child_slots: Array  # (children, parents)


class SolvedTile(NamedTuple):
    t: Array
    a: Tile
    b: Tile
    values: Array  # (P, Q, layers)
    plans: Array | None  # (m, n, P, Q), if they were asked for


class Costs(NamedTuple):
    values: Array  # (slots of a, slots of b, layers): the cost from here on, for pairs of parents
    excess: Array  # the most by which any problem's certified error exceeds its tolerance
    notes: Any

    def certify(self, cost: Array, stages: int) -> Array:
        """Whether the solvers' errors are negligible beside this cost."""
        return stages * self.excess <= accuracy(cost.dtype) * abs(cost)


def recurse(
    a: Tree,
    b: Tree,
    cost: StageCost,
    solver: Solver,
    starts: tuple[int, ...] = (0,),
    visit: Callable[[Array, SolvedTile], Array] | None = None,
    notes: Any = None,
    plans: bool = False,
) -> Costs:
    """Solve the blocks of stages that begin at `starts`, each as if nothing came after it.

    `visit` may update `notes` after each tile. In the end the roots' cost is at [0, 0].
    """
    on_line = a.dim == 1 and solver.name == "exact" and not plans and cost.function is None
    room = device().tile_elements
    schedule = schedule_pairs(a.topology, b.topology, starts[0], solver.name, on_line, room)
    sides = _sides(a, b, schedule.tables)
    continues = ~np.isin(np.arange(1, a.stages + 1), [*starts, a.stages])
    cells = a.topology.scenarios * b.topology.scenarios
    by_sorting = in_bounded_memory(functools.partial(_solve_by_sorting, order=cost.order), cells)
    solve = functools.partial(solve_pairs, cost=cost, solver=solver, plans=plans)
    solve_tile = in_bounded_memory(solve, 16 * cells)

    def gather(costs: Costs, pair: PairTile) -> tuple:
        return _gathered(*sides[pair.shape], costs.values, pair, continues)

    def apply(inputs: tuple) -> tuple:
        x, y, later = inputs
        laws = (x.values, x.probs, y.values, y.probs)
        return x, y, *(solve_tile(laws, *later) if later else (by_sorting(*laws), None, None))

    def scatter(costs: Costs, pair: PairTile, results: tuple) -> Costs:
        x, y, values, excess, found = results
        solved = SolvedTile(pair.t, x.tile, y.tile, values, found)
        notes = visit(costs.notes, solved) if visit else None
        places = ((x.slots, x.tile.real), (y.slots, y.tile.real))
        return Costs._make((*store_costs(*costs[:2], *places, values, excess), notes))

    shape = (*(Groups(tree.topology, a.stages - 1).count for tree in (a, b)), solver.layers)
    start = Costs._make((*blank_tables((shape, ()), *[np.zeros((), a.values.dtype)] * 2), notes))
    at_once = not solver.calls_back
    return run_tiles(gather, apply, scatter, start, schedule.batches, "Pairs of nodes", at_once)


@kernel()
def _gathered(a: Siblings, b: Siblings, table: Array, pair: PairTile, continues: Array) -> tuple:
    x, y = take(a, pair.row_a), take(b, pair.row_b)
    if pair.shape.on_line:
        return x, y, None
    later = take(table, (x.child_slots[..., None, None], y.child_slots))
    return x, y, (later, take(continues, pair.t))


@kernel(donate=(0,))
def store_costs(
    table: Array, excess: Array, rows: tuple, columns: tuple, values: Array, latest: Array | None
) -> tuple[Array, Array]:
    """Write a tile's costs. `rows` and `columns` hold places, and which of them are not padding."""
    table = put(table, (rows[0][:, None], columns[0]), values, rows[1][:, None] & columns[1])
    return table, excess if latest is None else jnp.maximum(excess, lax.stop_gradient(latest))


@kernel("order")
def _solve_by_sorting(x: Array, ends_x: Array, y: Array, ends_y: Array, order: int) -> Array:
    return line_costs(x[0], ends_x, y[0], ends_y, order)[..., None]


@kernel("solver", "plans")
def solve_pairs(
    laws: tuple[Array, ...],
    later: Array,
    continues: Array,
    cost: StageCost,
    solver: Solver,
    plans: bool,
) -> tuple[Array, Array, Array | None]:
    """Solve each pair of parents' transport problem, with `later` costs (m, P, n, Q, layers)."""
    (x, probs_x, y, probs_y), (m, p, n, q, layers) = laws, later.shape
    costs = cost.between(x[:, :, None, :, None], y[:, None, :, None, :])
    costs = costs + jnp.where(continues, later.transpose(4, 0, 2, 1, 3), 0)
    marginals = (probs_x.repeat(q, 1), jnp.tile(probs_y, (1, p)))
    costs = costs.reshape(layers, m, n, p * q)
    # The solvers need costs of at least 0, and a constant does not change the plan.
    floor = 0 if cost.function is None else lax.stop_gradient(costs).min((0, 1, 2)).clip(max=0)
    values, excesses, found = solver(costs - floor, *marginals)
    kept = differentiable_plans(found, *marginals).reshape(m, n, p, q) if plans else None
    return (values + floor).T.reshape(p, q, layers), excesses.max(), kept


@kernel()
def _sides(
    a: Tree, b: Tree, tables: dict[TileShape, tuple[Tile, Tile]]
) -> dict[TileShape, tuple[Siblings, ...]]:
    sums_a, sums_b = _future_sums(a), _future_sums(b)
    return {
        shape: (_siblings(a, sums_a, x, shape), _siblings(b, sums_b, y, shape))
        for shape, (x, y) in tables.items()
    }


def _future_sums(tree: Tree) -> Array:
    """The expected sum of all values from each node on, (T, N)."""

    def ascend(later: Array, stage: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        values, probs, parents = stage
        return segment_sum(probs * (values + later), parents, len(later)), values + later

    values = lax.stop_gradient(tree.values).sum(2)
    probs = jnp.where(node_mask(tree.topology), lax.stop_gradient(tree.probs), 0)
    stages = (values, probs, parent_nodes(tree.topology))
    return scan(ascend, jnp.zeros_like(values[0]), stages, reverse=True)[1]


def _siblings(tree: Tree, sums: Array, tiles: Tile, shape: TileShape) -> Siblings:
    """Gather siblings for all tiles. Sorted by future sums, they give the simplex a good start."""
    t = tiles.t[:, None, None]
    rank = jnp.argsort(take(sums, (t, tiles.members)), axis=2)
    members, live = (jnp.take_along_axis(x, rank, 2) for x in (tiles.members, tiles.live))
    values, probs = take((tree.values, tree.probs), (t, members))
    probs = jnp.where(live, probs, 0)
    probs = (probs / probs.sum(2, keepdims=True)).swapaxes(1, 2)
    if shape.on_line:
        probs = cumulative(probs.swapaxes(0, 1)).swapaxes(0, 1)
    slots = _slots(tree.topology)
    below = take(slots, (t + 1, jnp.where(t + 1 < tree.stages, members, 0)))
    own = take(slots, (t[..., 0], tiles.parents))
    tiles = dataclasses.replace(tiles, members=members, live=live)
    return Siblings(tiles, values.transpose(0, 3, 2, 1), probs, own, below.swapaxes(1, 2))


@functools.lru_cache(maxsize=8)
def _slots(topology: Topology) -> np.ndarray:
    """Each parent's place in the table of costs: that of its first child, which it replaces."""
    last = topology.stages - 1
    slots = np.zeros((last + 2, Groups(topology, last).count), np.int32)
    slots[last] = np.arange(slots.shape[1])
    for t in reversed(range(last)):
        firsts = Groups(topology, t).starts
        slots[t, : len(firsts)] = slots[t + 1, firsts]
    return slots


def check_size(a: Topology, b: Topology, dim: int, solver: str) -> None:
    """Refuse a pair of trees that is too large for the recursion."""
    stages = [(Groups(a, t), Groups(b, t)) for t in range(a.stages)]
    pairs = max(x.count * y.count for x, y in stages)
    problems = [x.size * y.size if min(x.size, y.size) > 1 else 0 for x, y in stages]
    cells = sum(x.count * y.count * x.size * y.size for x, y in stages)
    if dim == 1 and solver == "exact":
        problems[-1] = 0
    check_work(pairs, max(problems), cells, solver)


def check_work(pairs: int, problem: int, cells: int, solver: str) -> None:
    for what, size, limit in (
        ("node pairs at one stage", pairs, MAX_NODE_PAIRS),
        ("cells in one transport problem", problem, MAX_PROBLEM_CELLS),
        ("cost cells in all", cells, MAX_CELLS[solver]),
    ):
        if size > limit:
            raise ValueError(
                f"This distance needs {size:,} {what}, and the limit for solver={solver!r} is "
                f"{limit:,}. Compare the first stages with `tree.cut`, or score each side against "
                "its process, which takes time linear in the nodes."
            )
