"""The backward recursion (4) between two trees, a tile of node pairs at a time."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbjax._numerics import stage_cost
from fbjax.transport.line import cumulative, line_costs
from fbjax.transport.solvers import Solver
from fbjax.trees.groups import Groups
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree, expected_futures, stage_probs

MAX_NODE_PAIRS = 400_000_000
MAX_PROBLEM_CELLS = 2**22
MAX_CELLS = {"exact": 10**11, "sinkhorn": 2 * 10**8, "scipy": 2 * 10**8}

# Cost cells in a tile. On a CPU a tile should stay in the cache; an accelerator wants it full.
_TILE_CELLS = {"cpu": 2**16}
_LARGE_TILE_CELLS = 2**23


class Level(NamedTuple):
    """One stage's sibling sets, padded, with the parents on the last axis."""

    values: Array  # (D, children, parents)
    probs: Array
    nodes: Array


class Costs(NamedTuple):
    """The cost from here on for each pair of nodes, (layers, nodes of a, nodes of b)."""

    values: Array
    certified: Array


def check_size(a: Topology, b: Topology, dim: int, solver: str) -> None:
    stages = [(Groups(a, t), Groups(b, t)) for t in range(a.stages)]
    pairs = max(x.count * y.count for x, y in stages)
    problems = [x.size * y.size if min(x.size, y.size) > 1 else 0 for x, y in stages]
    cells = sum(x.count * y.count * x.size * y.size for x, y in stages)
    if dim == 1 and solver == "exact":
        problems[-1] = 0
    for what, size, limit in (
        ("node pairs at one stage", pairs, MAX_NODE_PAIRS),
        ("cells in one transport problem", max(problems), MAX_PROBLEM_CELLS),
        ("cost cells in all", cells, MAX_CELLS[solver]),
    ):
        if size > limit:
            raise ValueError(
                f"These trees need {size:,} {what}, and the limit for solver={solver!r} is "
                f"{limit:,}. Compare the first stages with `tree.cut`, or score each tree against "
                "its process, which takes time linear in the nodes."
            )


@jax.jit
def levels(tree: Tree) -> list[Level]:
    """Siblings come sorted by their mean future, which makes the staircase a good start."""
    result = []
    for t, (future, probs) in enumerate(
        zip(expected_futures(tree), stage_probs(tree), strict=True)
    ):
        groups = Groups(tree.topology, t)
        nodes = groups.pad(jnp.arange(len(probs), dtype=jnp.int32))
        weights = groups.pad_probs(probs)
        if groups.size > 1:
            rank = jnp.argsort(groups.pad(lax.stop_gradient(future).sum((1, 2))), axis=1)
            nodes, weights = (jnp.take_along_axis(x, rank, 1) for x in (nodes, weights))
        result.append(Level(tree.values[t].T[:, nodes.T], weights.T, nodes.T))
    return result


def root_cost(a: list[Level], b: list[Level], order: int, solver: Solver) -> Costs:
    """The nested cost of these levels, between each pair of the first level's parents."""
    costs = solve_stage(a[-1], b[-1], None, order, solver)
    for x, y in zip(a[-2::-1], b[-2::-1], strict=True):
        costs = solve_stage(x, y, costs, order, solver)
    return costs


@functools.partial(jax.jit, static_argnames=("order", "solver"))
def solve_stage(a: Level, b: Level, later: Costs | None, order: int, solver: Solver) -> Costs:
    tile_cells = _TILE_CELLS.get(jax.default_backend(), _LARGE_TILE_CELLS)
    if later is None and len(a.values) == 1 and solver.name == "exact":

        def sorted_coupling(x: tuple, y: tuple) -> Costs:
            return Costs(line_costs(x[0], x[1], y[0], y[1], order)[None], jnp.bool_(True))

        cells = len(a.probs) * len(b.probs)
        return _tiled(sorted_coupling, _on_line(a), _on_line(b), 1, 64 * tile_cells // cells)

    def transport(x: Level, y: Level) -> Costs:
        values, certified, _ = solve_pairs(x, y, later, order, solver)
        return Costs(values, certified.all())

    costs = _tiled(transport, a, b, solver.layers, tile_cells // (len(a.probs) * len(b.probs)))
    return costs if later is None else costs._replace(certified=costs.certified & later.certified)


def solve_pairs(
    a: Level, b: Level, later: Costs | None, order: int, solver: Solver
) -> tuple[Array, Array, Array]:
    """Values (layers, P, Q), certificates, and plans (m, n, P, Q) for all pairs of parents."""
    (m, p), (n, q) = a.probs.shape, b.probs.shape
    costs = stage_cost(a.values[:, :, None, :, None] - b.values[:, None, :, None, :], order, 0)
    if later is not None:
        pairs = a.nodes[:, None, :, None] * later.values.shape[2] + b.nodes[:, None, :]
        costs = costs + later.values.reshape(solver.layers, -1).at[:, pairs].get(
            mode="promise_in_bounds"
        )
    costs = jnp.broadcast_to(costs, (solver.layers, m, n, p, q)).reshape(-1, m, n, p * q)
    values, certified, plans = solver(costs, a.probs.repeat(q, 1), jnp.tile(b.probs, (1, p)))
    return values.reshape(-1, p, q), certified, plans.reshape(m, n, p, q)


def _on_line(level: Level) -> tuple[Array, Array]:
    rank = jnp.argsort(level.values[0], axis=0)
    points, probs = (jnp.take_along_axis(x, rank, 0) for x in (level.values[0], level.probs))
    return points, cumulative(probs)


def _tiled(solve: Callable[..., Costs], a: tuple, b: tuple, layers: int, pairs: int) -> Costs:
    """Apply `solve` to slices of the parents, about `pairs` pairs at a time."""
    p, q = a[0].shape[-1], b[0].shape[-1]
    across = -(-q // max(1, pairs))
    width = -(-q // across)
    down = -(-p // max(1, pairs // width))
    height = -(-p // down)
    if across * down == 1:
        return solve(a, b)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def tile(row: Array, column: Array) -> Costs:
        return solve(
            jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, row, height, -1), a),
            jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, column, width, -1), b),
        )

    def fill(index: Array, costs: Costs) -> Costs:
        # The last tile is moved back to fit, and repeats a few pairs.
        row = jnp.minimum(index // across * height, p - height)
        column = jnp.minimum(index % across * width, q - width)
        values, certified = tile(row, column)
        filled = lax.dynamic_update_slice(costs.values, values, (0 * row, row, column))
        return Costs(filled, costs.certified & certified)

    empty = Costs(jnp.zeros((layers, p, q), a[0].dtype), jnp.bool_(True))
    return lax.fori_loop(0, across * down, fill, empty)
