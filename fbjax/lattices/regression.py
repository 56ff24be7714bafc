"""Each stage's covariance, and its regression on the stage before."""

import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import einsum, matmul, safe_root
from fbjax.processes.gaussians.covariance import cholesky, inverse_root, whitener
from fbjax.processes.moments import Moments, lagged_rows


def factors_of(covs: Array) -> Array:
    if covs.shape[-1] == 1:
        return safe_root(covs, 2)
    return lax.map(cholesky, covs)


def regression_of(moments: Moments) -> tuple[Array, Array]:
    """Return the Cholesky factors of the stages' covariances, and the slopes, both (T, D, D).

    X_t − mean_t = slope_t · (X_(t−1) − mean_(t−1)) + a residual. The first slope is zero.
    """
    factor = factors_of(moments.lagged[:, 0])
    if moments.lagged.shape[1] == 1:
        return factor, 0 * factor
    before = stage_before(whitener(factor))
    return factor, matmul(matmul(moments.lagged[:, 1], before.mT), before)


def stage_before(by_stage: Array) -> Array:
    """Each stage gets the row of the one before, and the first gets zeros."""
    return lagged_rows(by_stage, 1)[:, 1]


def whitened(points: Array, probs: Array) -> Array:
    """Move points (T, N, D) as little as gives each stage the mean 0 and the covariance I."""
    points = points - einsum("tn,tnd->td", probs, points)[:, None]
    return matmul(points, inverse_root(matmul(points.mT * probs[:, None], points)))


def spacing_of(moments: Moments, counts: tuple[int, ...]) -> Array:
    """Return a fraction of the gap between neighbouring nodes, (T, D)."""
    shares = 0.5 * np.array(counts, moments.mean.dtype) ** (-1 / moments.mean.shape[1])
    return moments.deviation * shares[:, None]
