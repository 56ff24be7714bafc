"""The nested distance from a lattice to a lattice or a tree.

The cost is a sum over stages, so recursion (4) needs only a node's own future, not its history.
The node counts as known, even where two nodes of a stage have one value.
"""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.checks import is_concrete
from fbjax.basics.numerics import indices
from fbjax.distances.pair_tiles import tile_widths
from fbjax.distances.recursion import Costs, check_work, solve_pairs, store_costs
from fbjax.distances.stage_costs import StageCost
from fbjax.kernels import blank_tables, fine_size, in_bounded_memory, take
from fbjax.kernels.compiling import kernel, pytree, static, to_device
from fbjax.kernels.devices import device
from fbjax.kernels.driver import run_tiles
from fbjax.lattices.lattice import Lattice, parent_counts
from fbjax.transport.solvers import Solver
from fbjax.trees.topology import Groups
from fbjax.trees.tree import Tree

Model = Lattice | Tree


@pytree
class _Side:
    """A lattice or a tree, as nodes that each have a run of children in the next stage."""

    model: Model
    parents: Any  # how many each stage has
    first_child: Any  # (T, N)
    children: Any  # (T, N)
    size: int = static()  # the most children
    targets: Any = None  # (T, N, size): in a lattice, the nodes that each one can move to

    def families(self, t: Array, parents: Array) -> tuple[Array, Array, Array]:
        """Return the children (m, P), their values (D, m, P) and their probabilities."""
        ranks = indices(self.size)[:, None]
        parents = jnp.minimum(parents, take(self.parents, t) - 1)
        first, count = take((self.first_child, self.children), (t, parents))
        members = first + jnp.minimum(ranks, count - 1)
        if isinstance(self.model, Tree):
            probs = take(self.model.probs, (t, members))
        else:
            members = members if self.targets is None else take(self.targets, (t, parents, members))
            probs = take(self.model.transitions, (t, parents, members))
        probs = jnp.where(ranks < count, probs, 0)
        values = take(self.model.values, (t, members))
        return members, jnp.moveaxis(values, 2, 0), probs / probs.sum(0)


def _all_moves(lattice: Lattice) -> _Side:
    width = max(lattice.counts)
    counts = np.array(lattice.counts, np.int32)[:, None].repeat(width, 1)
    parents = np.array(parent_counts(lattice.counts), np.int32)
    return _Side(lattice, parents, 0 * counts, counts, width)


def _possible_moves(lattice: Lattice) -> _Side:
    """List only the moves of positive probability, which keeps the transport problems small."""
    possible = np.asarray(lattice.transitions) != 0
    counts = possible.sum(2, dtype=np.int32).clip(1)
    size = min(fine_size(int(counts.max())), max(lattice.counts))
    targets = np.argsort(~possible, axis=2, kind="stable")[..., :size].astype(np.int32)
    return dataclasses.replace(_all_moves(lattice), children=counts, size=size, targets=targets)


def _side(model: Model) -> _Side:
    shape = model.values.shape[:2]
    if isinstance(model, Lattice):
        return _possible_moves(model) if is_concrete(model) else _all_moves(model)
    groups = [Groups(model.topology, t) for t in range(model.stages)]
    sizes = np.stack([np.pad(g.sizes, (0, shape[1] - g.count), "edge") for g in groups])
    parents = np.array([g.count for g in groups], np.int32)
    firsts = (sizes.cumsum(1) - sizes).astype(np.int32)
    return _Side(model, parents, firsts, sizes.astype(np.int32), int(sizes.max()))


class _Pairs(NamedTuple):
    t: Array
    parents_a: Array  # parents of each side, which may lie beyond its last
    parents_b: Array


def check_lattice_size(a: Model, b: Model, solver: str) -> None:
    x, y = _side(a), _side(b)
    pairs = (x.parents * y.parents).tolist()
    check_work(max(pairs), x.size * y.size, sum(pairs) * x.size * y.size, solver)


def recurse_over_lattices(a: Model, b: Model, cost: StageCost, solver: Solver) -> Costs:
    x, y, stages = _side(a), _side(b), a.stages
    rows, columns = int(x.parents.max()), int(y.parents.max())
    p, q = tile_widths(rows, columns, device().tile_elements // 8 // (x.size * y.size))
    starts = [
        (t, *corner)
        for t in reversed(range(stages))
        for corner in itertools.product(range(0, x.parents[t], p), range(0, y.parents[t], q))
    ]
    t, first_a, first_b = np.array(starts, np.int32).T
    plain = functools.partial(solve_pairs, cost=cost, solver=solver, plans=False)
    solve = in_bounded_memory(plain, 16 * len(starts) * p * q * x.size * y.size)
    sides = to_device((x, y))

    def apply(inputs: tuple) -> tuple:
        problems, places = inputs
        return *places, *solve(*problems)[:2]

    zero = np.zeros((), a.values.dtype)
    start = blank_tables(((2 * rows, columns, solver.layers), ()), zero, zero)
    table, excess = run_tiles(
        lambda tables, tile: _gather_problems(*sides, tables[0], tile),
        apply,
        lambda tables, _, results: store_costs(*tables, *results),
        start,
        [_Pairs(t, first_a[:, None] + indices(p), first_b[:, None] + indices(q))],
        "Pairs of nodes",
        not solver.calls_back,
    )
    return Costs(table, excess, None)


@kernel()
def _gather_problems(x: _Side, y: _Side, table: Array, tile: _Pairs) -> tuple[tuple, tuple]:
    """Return the transport problems, and where their costs go. The table holds two stages."""
    (t, parents_a, parents_b), rows = tile, len(table) // 2
    (members_a, *law_a), (members_b, *law_b) = x.families(t, parents_a), y.families(t, parents_b)
    continues = t + 1 < x.model.stages
    row_a, row_b = (jnp.where(continues, members, 0) for members in (members_a, members_b))
    later = take(table, ((~t & 1) * rows + row_a[..., None, None], row_b))
    real_a, real_b = parents_a < take(x.parents, t), parents_b < take(y.parents, t)
    places = (((t & 1) * rows + parents_a, real_a), (parents_b, real_b))
    return ((*law_a, *law_b), later, continues), places
