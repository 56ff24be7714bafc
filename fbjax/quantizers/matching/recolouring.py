"""Matching all correlations at once, where they are too many to list one by one.

An affine change of the values would match them exactly: regress the values on the earlier stages,
and give both the fit and the residuals their targets. The noise then follows that change.
"""

import jax
import jax.numpy as jnp
from jax import Array

from fbjax.basics.numerics import constant, einsum, indices, matmul
from fbjax.kernels import cond, scan
from fbjax.kernels.batching import recomputed
from fbjax.kernels.roots import inverse_root
from fbjax.quantizers.matching.correction import Correction, Nodes

_ITERATIONS = 30
_TOLERANCE = 1e-4


def recoloured(correction: Correction, nodes: Nodes, targets: Array, used: Array) -> Nodes:
    """The best iterate of each group.

    `targets` (G, lags + 1, D, D) are correlations with the stage itself and those before it.
    `used` (G, lags + 1) marks those that are wanted.
    """
    (groups, _, dim, _) = targets.shape
    own = targets[:, 0]
    across = (targets * used[..., None, None])[:, 1:].swapaxes(2, 3).reshape(groups, -1, dim)
    across = jnp.concatenate([across, jnp.zeros_like(own[:, :1])], axis=1)
    kept = jnp.concatenate([used[:, 1:].repeat(dim, 1), used[:, :1]], axis=1)
    before = correction.columns(nodes)[:, dim:] * correction.of_nodes(kept)

    def expected(left: Array, right: Array) -> Array:
        return correction.products(nodes, left, right)

    def times(rows: Array, matrices: Array) -> Array:
        if groups == 1:
            return matmul(rows, matrices[0])
        return einsum("ni,nij->nj", rows, correction.of_nodes(matrices))

    whitening = inverse_root(expected(before, before))
    basis, wanted_fit = times(before, whitening), matmul(whitening, across)
    left_over = own - matmul(wanted_fit.mT, wanted_fit)
    colour = matmul(left_over, inverse_root(left_over))

    def loss(nodes: Nodes) -> Array:
        scores = constant(correction.columns(nodes)[:, :dim])
        squares = ((expected(scores, scores) - own) ** 2).sum((1, 2))
        squares += ((expected(before, scores) - across) ** 2).sum((1, 2))
        return constant(squares) ** 0.5 * used[:, 0]

    def iterate(state: tuple, count: Array) -> tuple:
        nodes, best, least, _ = state
        scores = correction.columns(nodes)[:, :dim]
        rest = scores - times(basis, expected(basis, scores))
        rest = times(rest, matmul(inverse_root(expected(rest, rest)), colour))
        nodes = correction.moved_by(nodes, times(basis, wanted_fit) + rest - scores, count)
        new = loss(nodes)
        better = correction.of_nodes(new < least)
        best = jax.tree.map(lambda a, b: jnp.where(better, a.T, b.T).T, nodes, best)
        going = (new > _TOLERANCE) & ((count < 4) | (new < 0.98 * least))
        return nodes, best, jnp.fmin(new, least), going.any()

    def unless_done(state: tuple, count: Array) -> tuple[tuple, None]:
        return cond(state[-1], lambda: iterate(state, count), lambda: state), None

    first = loss(nodes)
    state = (nodes, nodes, first, (first > _TOLERANCE).any())
    return scan(recomputed(unless_done), state, indices(_ITERATIONS))[0][1]
