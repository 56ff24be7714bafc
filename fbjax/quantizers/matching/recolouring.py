"""Matching all correlations at once, where they are too many to list one by one.

An affine change of the values would match them exactly: regress the values on the earlier stages,
and give both the fit and the residuals their targets. The noise then follows that change.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import einsum, indices, matmul
from fbjax.kernels import checkpointed, cond, scan
from fbjax.processes.gaussians.covariance import inverse_root
from fbjax.quantizers.matching.equations import FARTHEST_NOISE, LONGEST_STEP, MomentEquations, Nodes

_STEPS = 30
_TOLERANCE = 1e-4


def recoloured(equations: MomentEquations, start: Nodes) -> Nodes:
    """Each group's best iterate for the correlations in `goal.unlisted`."""
    assert equations.goal.unlisted is not None
    targets, used = equations.goal.unlisted
    (groups, _, dim, _) = targets.shape
    own = targets[:, 0]
    across = jnp.where(used[..., None, None], targets, 0)[:, 1:].swapaxes(2, 3)
    across = jnp.concatenate([across.reshape(groups, -1, dim), 0 * own[:, :1]], axis=1)
    regressors = jnp.hstack([equations.earlier, jnp.ones_like(start.noise[:, :1])])
    regressors_used = jnp.hstack([used[:, 1:].repeat(dim, 1), used[:, :1]])
    regressors = jnp.where(equations.of_nodes(regressors_used), regressors, 0)

    def expected(left: Array, right: Array) -> Array:
        return equations.expected_products(start.probs, left[:, None], right[:, None])

    def times(rows: Array, matrices: Array) -> Array:
        if groups == 1:
            return matmul(rows, matrices[0])
        return einsum("ni,nij->nj", rows, equations.of_nodes(matrices))

    whitening = inverse_root(expected(regressors, regressors))
    basis, wanted_fit = times(regressors, whitening), matmul(whitening, across)
    left_over = own - matmul(wanted_fit.mT, wanted_fit)
    colour = matmul(left_over, inverse_root(left_over))

    def iterate(state: tuple, iteration: Array) -> tuple:
        nodes, best, least, _ = state
        residuals, slopes = equations.linearised(nodes, iteration + 2, least)
        # The values come last, after any tail depths.
        scores, slopes = residuals.columns[:, : slopes.shape[2]][:, -dim:], slopes[..., -dim:]
        squares = ((expected(scores, scores) - own) ** 2).sum((1, 2))
        squares += ((expected(regressors, scores) - across) ** 2).sum((1, 2))
        loss = jnp.where(used[:, 0], lax.stop_gradient(squares) ** 0.5, 0)
        best = equations.where(loss < least, nodes, best)
        active = (loss > _TOLERANCE) & ((iteration < 5) | (loss < 0.98 * least))

        rest = scores - times(basis, expected(basis, scores))
        rest = times(rest, matmul(inverse_root(expected(rest, rest)), colour))
        nodes = _moved_by(nodes, slopes, times(basis, wanted_fit) + rest - scores)
        return nodes, best, jnp.fmin(loss, least), active.any()

    def unless_done(state: tuple, iteration: Array) -> tuple[tuple, None]:
        return cond(state[-1], lambda: iterate(state, iteration), lambda: state), None

    state = (start, start, np.full(groups, np.inf, own.dtype), True)
    return scan(checkpointed(unless_done), state, indices(_STEPS + 1))[0][1]


def _moved_by(nodes: Nodes, slopes: Array, change: Array) -> Nodes:
    """The least change of noise that gives this change of the standardised values."""
    gram = matmul(slopes.mT, slopes) + 1e-3 * np.eye(change.shape[1], dtype=change.dtype)
    move = matmul(slopes, jnp.linalg.solve(gram, change[..., None]))[..., 0]
    move /= jnp.maximum(abs(move).max(1, keepdims=True) / LONGEST_STEP, 1)
    return nodes._replace(noise=(nodes.noise + move).clip(-2 * FARTHEST_NOISE, 2 * FARTHEST_NOISE))
