"""The program on a tree as arrays, and its conditions of optimality.

Each node has columns x = (u, v, g), and sees its parent's state z. It minimises

    c_z · z + c · x + ½ (z, u)ᵀ Q (z, u) + the discounted mean cost of its children,
    where  B z + A_u u + A_v v = b,  C u + g = d,  and x lies within bounds.

The *dense* columns u begin with the state after. The *simple* columns v have no curvature, and the
same entries at all nodes of a stage. g are the slacks of the *dense rows*, which hold only u, as
cuts do. Write all rows as A x + B z = b, with duals y. A bound has a distance s and a dual w.
At the barrier β the optimum satisfies

    c + Q_u (z, u) − Aᵀ y − w_lower + w_upper + Σ_children p_j λ_j = 0,    `Residuals.columns`
    b − A x − B z = 0,                                                     `Residuals.rows`
    s w = β,

where λ = c_z + Q_z (z, u) − Bᵀ y is a node's slope in z, and enters at its parent's state after.
Each barrier is weighted by its node's probability. So y and w are conditional on the node, and a
rare node is solved as well as a likely one.

Nodes come in tiles of one stage. Arrays are (tiles, entries..., nodes), so that work on a small
matrix is plain SIMD over the nodes. Bounds have the entries (2, columns): lower, and then upper.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.numerics import segment_sum, total
from fbjax.kernels import take
from fbjax.kernels.precision import product

_SIDES = np.array([1.0, -1.0])[:, None, None]


class Point(NamedTuple):
    x: Array
    y: Array
    s: Array  # the distances from the bounds; 1 where there is none
    w: Array  # 0 where there is no bound


class TreeQP(NamedTuple):
    state_cost: Array  # c_z
    cost: Array
    hessian: Array | None  # Q
    coupling: Array  # (B, A_u)
    simple: Array  # A_v, (tiles, rows, columns)
    dense_rows: Array  # C
    rhs: Array  # (b, d)
    distances: Array  # the distances of x = 0 from the bounds
    bounded: Array  # which bounds there are; padding has none
    is_slack: Array  # (tiles, columns, 1): which columns make an inequality an equation
    start: Array  # the root's z
    parent: Array  # each node's, as tile × width + place
    prob: Array  # given the parent, and discounted; 0 for the root and for padding
    reach: Array  # absolute, and discounted
    barrier: Array  # β

    @property
    def state_size(self) -> int:
        return self.state_cost.shape[1]

    @property
    def dense_size(self) -> int:
        return self.dense_rows.shape[2]

    def split_columns(self, x: Array) -> list[Array]:
        """Split x into (u, v, g)."""
        return jnp.split(x, [self.dense_size, self.dense_size + self.simple.shape[2]], axis=1)

    def split_rows(self, y: Array) -> list[Array]:
        """Split y into the parts of the ordinary rows and of the dense rows."""
        return jnp.split(y, [self.simple.shape[1]], axis=1)

    def of_parents(self, x: Array) -> Array:
        """The state in each node's parent's x; 0 for the root."""
        states = take(as_rows(x[:, : self.state_size]), self.parent).mT
        return jnp.where((self.prob > 0)[:, None], states, 0)

    def states_before(self, x: Array) -> Array:
        """Each node's z."""
        return self.of_parents(x).at[0, :, 0].set(self.start)

    def mean_of_children(self, slopes: Array) -> Array:
        weighted = as_rows(self.prob[:, None] * slopes)
        return segment_sum(weighted, self.parent.ravel(), len(weighted)).reshape(slopes.mT.shape).mT

    def left_sides(self, z: Array, x: Array) -> Array:
        u, v, g = self.split_columns(x)
        ordinary = times(self.coupling, jnp.hstack([z, u])) + product(self.simple, v)
        return jnp.hstack([ordinary, times(self.dense_rows, u) + g])

    def node_costs(self, x: Array) -> Array:
        z = self.states_before(x)
        linear = total(self.state_cost * z, 1) + total(self.cost * x, 1)
        if self.hessian is None:
            return linear
        zu = jnp.hstack([z, x[:, : self.dense_size]])
        return linear + total(zu * times(self.hessian, zu), 1) / 2


class Residuals(NamedTuple):
    """The left sides of the first two conditions, which are 0 at the optimum, and the slopes λ."""

    columns: Array  # the Lagrangian's gradient
    rows: Array  # b − A x − B z
    slopes: Array  # of each node's cost in its z


def residuals_of(problem: TreeQP, point: Point) -> Residuals:
    size, dense = problem.state_size, problem.dense_size
    z, (ordinary, of_dense_rows) = problem.states_before(point.x), problem.split_rows(point.y)
    pull = -transposed_times(problem.coupling, ordinary)  # on (z, u)
    if problem.hessian is not None:
        pull += times(problem.hessian, jnp.hstack([z, point.x[:, :dense]]))
    slopes = problem.state_cost + pull[:, :size]
    on_dense = pull[:, size:] + widened(problem.mean_of_children(slopes), dense)
    on_dense -= transposed_times(problem.dense_rows, of_dense_rows)
    on_simple = -product(problem.simple.mT, ordinary)
    return Residuals(
        problem.cost + jnp.hstack([on_dense, on_simple, -of_dense_rows]) - net(point.w),
        problem.rhs - problem.left_sides(z, point.x),
        slopes,
    )


def signed(x: Array) -> Array:
    """What x adds to the distances from its lower and its upper bounds."""
    return _SIDES * x[:, None]


def net(w: Array) -> Array:
    """The transpose of `signed`: the lower bounds' push less the upper ones'."""
    return w[:, 0] - w[:, 1]


def times(matrices: Array, vectors: Array) -> Array:
    """Each node's matrix (..., m, k, nodes) times its vector (..., k, nodes)."""
    return total(matrices * vectors[..., None, :, :], -2)


def transposed_times(matrices: Array, vectors: Array) -> Array:
    return total(matrices * vectors[..., None, :], -3)


def widened(x: Array, size: int) -> Array:
    """Pad each node's entries with zeros."""
    return jnp.pad(x, [(0, 0), (0, size - x.shape[1]), (0, 0)])


def as_rows(x: Array) -> Array:
    """A row for each node, from (tiles, entries, nodes)."""
    return x.mT.reshape(-1, x.shape[1])
