"""Nested distances of a lattice: to a lattice or a tree, and from a Gaussian process.

The cost is a sum over stages, so recursion (4) needs only a node's own future, not its history.
The node counts as known, even where two nodes of a stage have one value.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jax import Array

from fbjax._numerics import constant, einsum, indices, known, matmul
from fbjax.distances.innovations import node_costs, whitened_noise
from fbjax.distances.limits import check_work
from fbjax.distances.recursion import Costs, by_solver
from fbjax.distances.result import MASS_TOLERANCE, Distance, exact, sampled
from fbjax.kernels.batching import in_bounded_memory, over_rows
from fbjax.kernels.devices import device
from fbjax.kernels.loops import fill, fold, scan
from fbjax.kernels.sizes import finely, power_of_two
from fbjax.kernels.staging import algorithm, backend
from fbjax.kernels.tables import put, take, take_block
from fbjax.lattices.lattice import Lattice, marginals_of, parent_counts
from fbjax.lattices.spread import stage_before
from fbjax.processes.linear import Linear
from fbjax.transport.solvers import Solver
from fbjax.trees.groups import Groups
from fbjax.trees.layout import first_children
from fbjax.trees.tree import Tree

Model = Lattice | Tree


class _Side(NamedTuple):
    """A lattice or a tree, as nodes that each have a run of children in the next stage."""

    model: Model
    parents: tuple[int, ...]  # by stage
    size: int  # the most children
    first_child: Array  # (T, N)
    children: Array  # (T, N)

    def families(self, t: Array, parents: Array) -> tuple[Array, Array, Array]:
        """The children (m, P), their values (D, m, P) and their probabilities."""
        xp, ranks = backend(), indices(self.size)[:, None]
        first, count = take((self.first_child, self.children), (t, parents))
        members = first + xp.minimum(ranks, count - 1)
        if isinstance(self.model, Tree):
            probs = take(self.model.probs, (t, members))
        else:
            probs = take(self.model.transitions, (t, parents, members))
        probs = xp.where(ranks < count, probs, 0)
        return (
            members,
            xp.moveaxis(take(self.model.values, (t, members)), 2, 0),
            probs / probs.sum(0),
        )


def _side(model: Model) -> _Side:
    shape = model.values.shape[:2]
    if isinstance(model, Lattice):
        counts = np.broadcast_to(np.array(model.counts, np.int32)[:, None], shape)
        return _Side(model, parent_counts(model.counts), shape[1], known(0 * counts), known(counts))
    groups = [Groups(model.topology, t) for t in range(model.stages)]
    sizes = np.stack([np.pad(g.sizes, (0, shape[1] - g.count), "edge") for g in groups])
    parents, most = tuple(g.count for g in groups), int(sizes.max())
    return _Side(
        model, parents, most, first_children(model.topology), known(sizes.astype(np.int32))
    )


class _Pairs(NamedTuple):
    t: Array
    place: Array  # among all tiles
    first_a: Array
    first_b: Array


def check_lattice_size(a: Model, b: Model, solver: str) -> None:
    x, y = _side(a), _side(b)
    pairs = [p * q for p, q in zip(x.parents, y.parents, strict=True)]
    check_work(max(pairs), x.size * y.size, sum(pairs) * x.size * y.size, solver)


def recurse_over_nodes(a: Model, b: Model, order: int, solver: Solver) -> Costs:
    xp, x, y, stages = backend(), _side(a), _side(b), a.stages
    rows, columns = max(x.parents), max(y.parents)
    pairs = max(1, device().tile_elements // 8 // (x.size * y.size))
    p = _even(rows, max(math.isqrt(pairs), pairs // columns))
    q = _even(columns, max(1, pairs // p))
    starts = [
        (t, *corner)
        for t in reversed(range(stages))
        for corner in itertools.product(range(0, x.parents[t], p), range(0, y.parents[t], q))
    ]
    t, first_a, first_b = map(known, np.array(starts, np.int32).T)
    plain = functools.partial(by_solver, order=order, solver=solver, plans=False)
    solve = in_bounded_memory(plain, 16 * len(starts) * p * q * x.size * y.size)

    def step(carry: tuple[Array, Array], tile: _Pairs) -> tuple[Array, Array]:
        table, doubts = carry  # two stages take turns in the table's rows
        ours, theirs = tile.first_a + indices(p), tile.first_b + indices(q)
        count_a, count_b = (take(np.array(side.parents), tile.t) for side in (x, y))
        members_a, *law_a = x.families(tile.t, xp.minimum(ours, count_a - 1))
        members_b, *law_b = y.families(tile.t, xp.minimum(theirs, count_b - 1))
        goes_on = tile.t + 1 < stages
        later = take_block(table, (~tile.t & 1) * rows + goes_on * members_a, goes_on * members_b)
        values, doubt, _ = solve(*law_a, *law_b, later, goes_on)
        real = (ours < count_a)[:, None] & (theirs < count_b)
        table = put(table, ((tile.t & 1) * rows + ours[:, None], theirs), values, real)
        return table, put(doubts, tile.place, constant(doubt), True)

    dtype = a.values.dtype
    blank = (xp.zeros((2 * rows, columns, solver.layers), dtype), xp.zeros(len(starts), dtype))
    table, doubts = (fold if solver.calls_back else fill)(
        step, blank, [_Pairs(t, indices(len(t)), first_a, first_b)], "Pairs of nodes"
    )
    return Costs(table, doubts, stages, doubts)


def _even(count: int, most: int) -> int:
    return finely(math.ceil(count / math.ceil(count / most)))


@algorithm()
def gaussian_to_lattice(dynamics: Linear, lattice: Lattice, key: Array) -> Distance:
    """As `gaussian_to_tree`: the means' gap, and a transport problem at each node."""
    xp, (stages, width, dim) = backend(), lattice.values.shape
    reach = stage_before(marginals_of(lattice))
    reach = reach + np.outer(np.arange(stages) == 0, np.arange(width) == 0)
    samples = power_of_two(max(1024, 64 * width))
    noise = whitened_noise(key, samples, dynamics) if dim > 1 and width > 1 else None
    costs_of = in_bounded_memory(node_costs, stages * width**2 * samples * (dim > 1))

    def ascend(later: Array, stage: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        """`later` holds each node's mean path from the next stage on."""
        t, values, moves, weights, parents = stage
        futures = xp.concatenate([values[:, None], later[:, :-1]], axis=1)

        def some_nodes(first: Array, count: int) -> tuple[Array, Array]:
            probs = take(moves, xp.minimum(first + indices(count), parents - 1))
            children = xp.broadcast_to(futures, (count, *futures.shape))
            return costs_of(dynamics.loading(t), children, probs, noise)

        costs, errors = over_rows(some_nodes, width, width * (stages * dim + samples * (dim > 1)))
        return einsum("ij,jtd->itd", moves, futures), (
            matmul(weights, costs),
            matmul(weights, errors),
        )

    parents = known(np.array(parent_counts(lattice.counts), np.int32))
    items: tuple[Array, ...] = (
        indices(stages),
        lattice.values - dynamics.mean[:, None],
        lattice.transitions,
        reach,
        parents,
    )
    nothing = xp.zeros((width, stages, dim), lattice.values.dtype)
    means, by_stage = scan(ascend, nothing, items, reverse=True, task="Transport at each node")
    costs, errors = by_stage
    costs = (means[0] ** 2).sum() + costs.sum(0)
    if noise is None:
        return exact(costs[0], 2)
    return sampled(costs, 2, "estimate", converged=errors.mean() < MASS_TOLERANCE)
