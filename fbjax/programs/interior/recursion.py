"""Newton's system on a tree, which falls apart by node (Steinbach's tree-sparse recursion).

The barrier's curvature H = w / s is diagonal, so the columns v and g and the dense rows drop out
first. What is left of a node is symmetric, in its own unknowns and its parent's state:

  ⎡ H_u + Cᵀ H_g C + Q_uu + P   A_uᵀ             Q_uz ⎤ ⎡  du ⎤   ⎡ f_u + Cᵀ (H_g e_d − f_g) + p ⎤
  ⎢ A_u                        −A_v H_v⁻¹ A_vᵀ   B    ⎥ ⎢ −dy ⎥ = ⎢ e_b − A_v H_v⁻¹ f_v          ⎥
  ⎣ Q_zu                        Bᵀ               Q_zz ⎦ ⎣  dz ⎦   ⎣ 0                            ⎦

From the leaves up, Gauss's elimination of du and dy leaves a matrix and a right side in dz alone.
Their means over a node's children are its P and p. The step then comes down from the root.
With linear costs, K = H + P and M = A K⁻¹ Aᵀ, the matrix that a node hands up is Bᵀ M⁻¹ B.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import indices, total
from fbjax.kernels import scan, take
from fbjax.kernels.precision import product
from fbjax.programs.interior.problem import Point, TreeQP, times, transposed_times, widened

# Damping keeps free columns and repeated rows from giving a pivot of 0. Residuals are exact, so it
# slows the iteration at worst, and does not move the optimum.
_COLUMN_DAMPING, _ROW_DAMPING, _PIVOT_DAMPING = 1e-11, 1e-10, 1e-13
_LARGE = 100.0  # beyond so many units a column's damping falls, so that it can still grow


class Factors(NamedTuple):
    """A node's matrix is L D Lᵀ, with the identity in the corner of L that belongs to dz."""

    simple_inverse: Array  # H_v⁻¹
    slack_weights: Array  # H_g
    elimination: Array  # the columns of L⁻¹ for du and dy
    pivots: Array  # D


def factorise(problem: TreeQP, point: Point, regularisation: Array | float) -> Factors:
    """Factorise each node's matrix, from the leaves up. `regularisation` is added to H."""
    size, dense, nodes = problem.state_size, problem.dense_size, problem.prob.shape[1]
    price = 1 + abs(point.y).max(1, keepdims=True)
    damping = (_COLUMN_DAMPING * price + regularisation) / (1 + (point.x / _LARGE) ** 2)
    of_dense, of_simple, of_slacks = problem.split_columns(total(point.w / point.s, 1) + damping)
    column_block = jnp.eye(dense)[..., None] * of_dense[:, None]
    if (rows := problem.dense_rows).size:
        by_node = jnp.moveaxis(rows, -1, 1)
        column_block += jnp.moveaxis(product(by_node.mT * of_slacks.mT[:, :, None], by_node), 1, -1)
    pairs = problem.simple[:, None] * problem.simple[:, :, None]
    tiles, height, _ = problem.simple.shape
    row_block = product(pairs.reshape(tiles, height**2, -1), 1 / of_simple)
    row_block = row_block.reshape(tiles, height, height, nodes)
    row_block += jnp.eye(height)[..., None] * _ROW_DAMPING / price[:, None]

    def ascend(later: Array, tile: tuple) -> tuple[Array, tuple[Array, Array]]:
        index, parent, prob, matrix, column_block, row_block = tile
        matrix = _plus(_plus(matrix, column_block, 0), -row_block, dense)
        matrix = _plus(matrix, _of_tile(later, index, nodes).reshape(size, size, nodes), 0)
        elimination, pivots, handed = _eliminated(matrix, dense, dense + height)
        return _added(later, parent, prob * handed.reshape(-1, nodes)), (elimination, pivots)

    by_tile = (*_links(problem), _fixed_part(problem), column_block, row_block)
    later = jnp.zeros((problem.prob.size, size**2))  # each node's P
    return Factors(1 / of_simple, of_slacks, *scan(ascend, later, by_tile, reverse=True)[1])


def solve(problem: TreeQP, factors: Factors, f: Array, e: Array) -> tuple[Array, Array]:
    """The steps dx and dy, for the right sides f of the columns and e of the rows."""
    (f_u, f_v, f_g), (e_b, e_d) = problem.split_columns(f), problem.split_rows(e)
    of_columns = f_u + transposed_times(problem.dense_rows, factors.slack_weights * e_d - f_g)
    of_rows = e_b - product(problem.simple, factors.simple_inverse * f_v)
    step = _up_and_down(problem, factors, jnp.hstack([of_columns, of_rows]))
    du, dy = step[:, : problem.dense_size], -step[:, problem.dense_size :]
    dv = factors.simple_inverse * (f_v + product(problem.simple.mT, dy))
    dg = e_d - times(problem.dense_rows, du)
    return jnp.hstack([du, dv, dg]), jnp.hstack([dy, factors.slack_weights * dg - f_g])


def _up_and_down(problem: TreeQP, factors: Factors, side: Array) -> Array:
    """Solve for (du, −dy). Only states pass between tiles; the rest is done for all at once."""
    size, (tiles, own, nodes) = problem.state_size, side.shape
    to_own, to_parent = jnp.split(factors.elimination, [own], axis=1)
    by_tile = (*_links(problem), to_parent[:, :, :size])

    def ascend(p: Array, tile: tuple) -> tuple[Array, None]:
        (index, parent, prob, through), alone = tile
        return _added(p, parent, prob * (alone + times(through, _of_tile(p, index, nodes)))), None

    def descend(states: Array, tile: tuple) -> tuple[Array, None]:
        (index, parent, prob, through), alone = tile
        step = alone + transposed_times(through, jnp.where(prob > 0, take(states, parent).T, 0))
        return lax.dynamic_update_slice_in_dim(states, step.T, index * nodes, 0), None

    zeros = jnp.zeros((tiles * nodes, size))
    p = scan(ascend, zeros, (by_tile, times(to_parent, side)), reverse=True)[0]
    side += widened(p.reshape(tiles, nodes, size).mT, own)
    alone = transposed_times(to_own, times(to_own, side) / factors.pivots)  # if dz were 0
    states = scan(descend, zeros, (by_tile, alone[:, :size]))[0]
    dz = problem.of_parents(states.reshape(tiles, nodes, size).mT)
    return alone + transposed_times(to_parent, dz)


def _fixed_part(problem: TreeQP) -> Array:
    """The entries of the nodes' matrices that do not depend on the point."""
    coupling, (tiles, height, zu, nodes) = problem.coupling, problem.coupling.shape
    flat = jnp.zeros((tiles, zu, zu, nodes))
    hessian = flat if problem.hessian is None else problem.hessian
    upper = jnp.concatenate([hessian, coupling.swapaxes(1, 2)], axis=2)
    matrix = jnp.hstack([upper, jnp.pad(coupling, [(0, 0), (0, 0), (0, height), (0, 0)])])
    return jnp.roll(matrix, -problem.state_size, axis=(1, 2))  # from (z, u, y) to (u, y, z)


def _eliminated(matrix: Array, positive: int, count: int) -> tuple[Array, Array, Array]:
    """L⁻¹, D and the remainder, after `count` pivots of which the first few are `positive`.

    Each column of L⁻¹ takes the place of the column that it has cleared.
    """
    index = indices(len(matrix))[:, None]

    def chosen(matrix: Array, sizes: Array, k: Array) -> tuple[Array, Array, Array]:
        """The k-th pivot, its row, and the multiples of that to take from the rows below."""
        row, size = (lax.dynamic_index_in_dim(x, k, keepdims=False) for x in (matrix, sizes))
        pivot = abs(lax.dynamic_index_in_dim(row, k, keepdims=False)) + _PIVOT_DAMPING * size
        pivot = jnp.where(k < positive, pivot, -pivot)  # rounding may have turned its sign
        return pivot, row, jnp.where(index > k, row / pivot, 0)

    def eliminate(carry: tuple, k: Array) -> tuple[tuple, Array]:
        # Choosing the pivot a step ahead leaves one plain loop, which runs four times as fast.
        matrix, sizes, (pivot, row, multiples) = carry
        matrix = matrix * (1.0 * (index != k)) - multiples[:, None] * jnp.where(index == k, 1, row)
        sizes += abs(multiples * row)
        return (matrix, sizes, chosen(matrix, sizes, k + 1)), pivot

    sizes = abs(jnp.diagonal(matrix).T)  # of all terms that go into the diagonal
    first: tuple = (matrix, sizes, chosen(matrix, sizes, jnp.int32(0)))
    (matrix, *_), pivots = scan(eliminate, first, indices(count))
    rows, columns = index[:, None], index[:count]
    inverse = jnp.where(rows > columns, matrix[:, :count], 1.0 * (rows == columns))
    return inverse, pivots, matrix[count:, count:]


def _links(problem: TreeQP) -> tuple[Array, Array, Array]:
    return indices(len(problem.prob)), problem.parent, problem.prob


def _of_tile(table: Array, tile: Array, nodes: int) -> Array:
    return lax.dynamic_slice_in_dim(table, tile * nodes, nodes).T


def _added(table: Array, parent: Array, columns: Array) -> Array:
    return table.at[parent].add(columns.T, mode="promise_in_bounds", indices_are_sorted=True)


def _plus(matrix: Array, block: Array, first: int) -> Array:
    """Add a block on the diagonal, from the index `first` on."""
    own, corner = slice(first, first + len(block)), [np.int32(i) for i in (first, first, 0)]
    return lax.dynamic_update_slice(matrix, matrix[own, own] + block, corner)
