"""The transportation simplex, for a batch of small problems at once.

The batch is the last axis of every array, so that each step is plain SIMD. A basis is a spanning
tree of the m rows and n columns. Cutting one of its edges splits the nodes in two, and the row of
the basis inverse for that edge is ±1 on one side and 0 on the other. So the inverse is kept as one
bit set an edge, the side of the edge's row, and a pivot updates it with an exclusive or.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import total
from fbjax.kernels import converge, take, with_tangent_of
from fbjax.kernels.cells import smallest


class BasicSolution(NamedTuple):
    """`value` is a feasible plan's cost; `lower` is certified by feasible duals."""

    value: Array
    lower: Array
    feasible: Array  # whether the plan has the marginals
    cells: Array  # the basic cells as row * n + column, (m + n - 1, batch)
    flows: Array


class _Basis(NamedTuple):
    cells: Array
    flows: Array
    sides: Array  # (words, edges, batch)
    potentials: Array  # (m + n, batch); the reduced cost is cost - row's + column's


def solve(
    cost: Array, a: Array, b: Array, max_pivots: int | None = None, patience: int | None = None
) -> BasicSolution:
    """Solve for costs (m, n, batch) ≥ 0 and marginals (m, batch) and (n, batch) that sum to one.

    The derivative is the envelope theorem's: the plan for the costs, the duals for the marginals.
    """
    import chex  # here, since most commands solve no such problem

    m, n, batch = cost.shape
    chex.assert_shape([a, b], [(m, batch), (n, batch)])
    fixed, fixed_a, fixed_b = lax.optimization_barrier(lax.stop_gradient((cost, a, b)))
    scale = -smallest(-jnp.abs(fixed).reshape(m * n, batch))  # the largest cost
    eps = jnp.finfo(cost.dtype).eps
    limit = 100 * (m + n) + 4 * m * n if max_pivots is None else max_pivots
    patience = 20 * (m + n) if patience is None else patience
    basis = _optimise(fixed, _staircase(fixed, fixed_a, fixed_b), 8 * eps * scale, limit, patience)

    value = total(basis.flows * _pick(cost.reshape(m * n, batch), basis.cells), 0)
    # The certificate trusts nothing that the pivots carried: it rebuilds feasible duals from the
    # row potentials, and measures the plan's marginals.
    u = basis.potentials[:m]
    v = smallest(fixed - u[:, None])
    dual = total(u * a, 0) + total(v * b, 0)
    rows, columns = _position(basis.cells, n)
    misplaced = _sum(jnp.abs(_margin(basis.flows, rows, m) - fixed_a))
    misplaced += _sum(jnp.abs(_margin(basis.flows, columns, n) - fixed_b))
    slack = 16 * (m + n) * eps
    # Beside a far outlier the potentials are large, and the bound is no better than their rounding.
    rounding = 2 * eps * (total(jnp.abs(u) * fixed_a, 0) + total(jnp.abs(v) * fixed_b, 0))
    lower = lax.stop_gradient(jnp.clip(dual - rounding, 0, value))
    differentiable = with_tangent_of(value, value + dual)
    return BasicSolution(differentiable, lower, misplaced <= slack, *basis[:2])


def _sum(x: Array) -> Array:
    """Sum over the first axis. XLA fuses this reducer with its input, but not a plain addition."""
    return lax.reduce(x, np.zeros((), x.dtype), lambda p, q: lax.select(q == 0, p, p + q), (0,))


def _running_sums(probs: Array) -> Array:
    """Return sums that never decrease and end at 1, as each adds its terms in the same order."""
    sums = _sum(jnp.where(_index(len(probs))[:, None] <= _index(len(probs)), probs[:, None], 0))
    return jnp.where(sums >= sums[-1], 1, jnp.minimum(sums, 1))


def _pick(table: Array, index: Array) -> Array:
    return take(table, (index, np.arange(table.shape[1], dtype=np.int32)))


def _position(cells: Array, n: int) -> tuple[Array, Array]:
    """Return the cells' rows and columns. Unlike `//` and `%`, this tests for no negatives."""
    rows = lax.div(cells, np.int32(n))
    return rows, cells - rows * n


def _index(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.int32)[:, None]


def _margin(flows: Array, node: Array, count: int) -> Array:
    return _sum(jnp.where(node[:, None] == _index(count), flows[:, None], 0))


def _below(node: Array, words: int) -> Array:
    """The bit set of all nodes before `node`: (words, ...)."""
    bits = node - 32 * jnp.arange(words, dtype=jnp.int32).reshape(-1, *[1] * node.ndim)
    low = (jnp.uint32(1) << jnp.clip(bits, 0, 31).astype(jnp.uint32)) - 1
    return jnp.where(bits >= 32, ~jnp.uint32(0), low)


def _contains(sides: Array, node: Array) -> Array:
    """Whether bit sets (words, k, batch) hold `node`, which broadcasts against (k, batch)."""
    word = sides[0]
    if len(sides) > 1:
        word = jnp.take_along_axis(sides, (node >> 5)[None], axis=0)[0]
    return ((word >> (node & 31).astype(jnp.uint32)) & 1).astype(bool)


def _staircase(cost: Array, a: Array, b: Array) -> _Basis:
    """The north-west corner basis, which is optimal where the costs are Monge."""
    m, n, batch = cost.shape
    edges, words = m + n - 1, -(-(m + n) // 32)
    ends_a, ends_b = lax.optimization_barrier((_running_sums(a), _running_sums(b)))
    # The walk steps down at each row's end, and right at each column's, in order of their mass.
    step_down = _index(m - 1) + _sum((ends_b[:-1, None] < ends_a[:-1]).astype(jnp.int32))
    row = _sum((step_down[:, None] < _index(edges)).astype(jnp.int32))
    row = lax.optimization_barrier(row)
    column = _index(edges) - row
    end = jnp.minimum(_pick(ends_a, row), _pick(ends_b, column))
    flows = jnp.diff(end, axis=0, prepend=jnp.zeros_like(end[:1]))

    down = row[1:] > row[:-1]
    from_left = jnp.pad(~down, [(1, 0), (0, 0)])
    to_right = jnp.pad(~down, [(0, 1), (0, 0)])
    all_rows = _below(jnp.full((1, 1), m), words)
    rows_before, rows_through = _below(row, words), _below(row + 1, words)
    earlier = rows_before | (_below(m + column, words) ^ all_rows)
    later = (all_rows ^ rows_through) | ~_below(m + column + 1, words)
    sides = (rows_through ^ rows_before) | jnp.where(from_left, earlier, 0)
    sides |= jnp.where(to_right, later, 0)

    cells = row * n + column
    costs = _pick(cost.reshape(m * n, batch), cells)
    rise = jnp.diff(costs, axis=0)[:, None]
    u = _sum(jnp.where(down[:, None] & (row[1:, None] <= _index(m)), rise, 0))
    v = _sum(jnp.where(~down[:, None] & (column[1:, None] <= _index(n)), rise, 0)) + costs[0]
    return _Basis(cells, flows, sides, jnp.concatenate([u, -v]))


def _optimise(cost: Array, start: _Basis, tolerance: Array, limit: int, patience: int) -> _Basis:
    m, n, batch = cost.shape
    cell_mask = (1 << (m * n - 1).bit_length()) - 1
    cell_index = jnp.arange(m * n, dtype=jnp.int32).reshape(m, n, 1)

    def price(potentials: Array, stalled: Array) -> Array:
        """The entering cell, or -1 at the optimum.

        It is the steepest one. After `patience` degenerate pivots in a row it is the first,
        which with the leaving rule below is Bland's rule and cannot cycle.
        """
        # A gain within the rounding of its potentials is none, or a cell could enter for ever.
        rounding = 2 * jnp.finfo(cost.dtype).eps * jnp.abs(potentials)
        gain = (potentials - rounding)[:m, None] - (potentials + rounding)[m:] - cost
        # Its leading bits are enough to rank it, and a TPU can read only those of a float32.
        rough = jnp.where(stalled > patience, 1, gain / tolerance).astype(jnp.float32)
        steepness = lax.bitcast_convert_type(rough, jnp.int32)
        key = jnp.where(gain > tolerance, (~steepness & ~cell_mask) | cell_index, 0)
        key = smallest(key.reshape(m * n, batch))
        return jnp.where(key < 0, key & cell_mask, -1).astype(jnp.int32)

    def pivot(state: tuple) -> tuple:
        count, (cells, flows, sides, potentials), entering, stalled = state
        active, cell = entering >= 0, jnp.maximum(entering, 0)[None]
        row, column = _position(cell, n)
        column += m
        has_row, has_column = _contains(sides, row), _contains(sides, column)
        loses, gains = active & has_row & ~has_column, active & has_column & ~has_row
        step = smallest(jnp.where(loses, flows, jnp.inf))
        leaving = smallest(jnp.where(loses & (flows == step), cells, m * n))
        leaves = cells == leaving
        cut = lax.reduce(jnp.where(leaves, sides, 0), np.uint32(0), lax.bitwise_or, (1,))[:, None]
        reduced = _pick(cost.reshape(m * n, batch), cell) - _pick(potentials, row)
        reduced = lax.optimization_barrier(reduced + _pick(potentials, column))
        other_side = jnp.where(_contains(cut, _position(cells, n)[0]), ~cut, cut)
        shift = jnp.where(_contains(cut, _index(m + n)), reduced, 0)
        basis = _Basis(
            jnp.where(leaves, cell, cells),
            jnp.where(leaves, step, flows - jnp.where(loses, step, jnp.where(gains, -step, 0))),
            jnp.where((loses | gains) & ~leaves, sides ^ other_side, sides),
            potentials + (shift - shift[0]),  # node 0 stays at 0, to limit rounding
        )
        stalled = jnp.where(step > 0, 0, stalled + 1)
        return count + 1, basis, price(basis.potentials, stalled), stalled

    # The first pass pivots nothing and only prices, so that `price` is compiled once.
    idle = jnp.full(batch, -1, jnp.int32)

    def unfinished(state: tuple) -> Array:
        return (state[0] == 0) | ((state[0] <= limit) & (state[2].max() >= 0))

    return converge(unfinished, pivot, (0, start, idle, idle))[1]
