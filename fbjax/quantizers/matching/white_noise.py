"""Choosing each node's noise: white, and unrelated to all earlier noise.

That alone gives a Gaussian process its mean and covariance.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics import tpu
from fbjax.basics.numerics import einsum, indices, matmul, ratio, safe_root, segment_sum
from fbjax.kernels import kernel, take
from fbjax.processes.gaussians.covariance import inverse_root
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.simulation import Law
from fbjax.quantizers.lloyd.innovations import distinct_problems, quantize_innovations
from fbjax.quantizers.lloyd.iteration import LloydSettings
from fbjax.quantizers.matching.stages import Stage, among_siblings

# Whitening moves the cells' means anyway, so finer cells would not bring the tree closer.
_CELLS = LloydSettings(samples=4096, restarts=1)
_FAINT = 0.05  # noise that is to fill a missing direction, and barely turn the others


class WhiteCells(NamedTuple):
    """The cells of the noise, a row each."""

    noise: Array  # (rows, k): their means, whitened if there are more than k of them
    probs: Array  # (rows,)
    missing: Array  # (rows, k, k): about 1 in directions that the means leave out, and else 0


def noise_cells(
    law: Law, stages: list[Stage], seed: Array, order: int
) -> tuple[WhiteCells, np.ndarray]:
    """Split the noise as `nested` would for the linearised process; and each node's row."""
    dim = law.dynamics.noise_dim
    problems, first_rows = distinct_problems(np.asarray(stage.siblings) for stage in stages)
    rows = [first + stage.rank for first, stage in zip(first_rows, stages, strict=True)]
    metric = law.noise_metric() if dim > 1 else jnp.ones_like
    means, probs = quantize_innovations(metric, law.dynamics, problems, seed, order, _CELLS)
    times, counts = np.array(problems).T
    problem = np.repeat(indices(len(problems)), counts)
    # At the root, no other parent's children could fill what these leave out.
    whole = ((counts > dim) | (times == 0))[problem]
    return _white_cells(means, probs, problem, whole, seed, len(problems)), np.concatenate(rows)


@kernel("count")
def _white_cells(
    means: Array, probs: Array, problem: Array, whole: Array, seed: Array, count: int
) -> WhiteCells:
    dim, dtype = means.shape[1], means.dtype

    def centred(noise: Array) -> Array:
        return noise - among_siblings(probs[:, None] * noise, problem, count)

    def covariances(noise: Array) -> Array:
        squares = noise[:, :, None] * noise[:, None]
        return segment_sum(probs[:, None, None] * squares, problem, count)

    means = centred(means)
    # Two cells hold 64% of their direction's variance. The power leaves 2% of such a direction.
    left = np.eye(dim, dtype=dtype) - covariances(means)
    missing = take(matmul(matmul(left, left), matmul(left, left)), problem)
    white = means
    if dim > 1:
        draws = tpu.ndtri(seeds.uniforms(seeds.derive(seed, 7), means.shape, dtype))
        white = centred(means + _FAINT * einsum("nij,nj->ni", missing, draws))
    for _ in range(1 + (dim > 1)):
        whitening = take(inverse_root(covariances(white)), problem)
        white = centred(einsum("nij,nj->ni", whitening, white))
    missing = jnp.where(whole[:, None, None], 0, missing)
    return WhiteCells(jnp.where(whole[:, None], white, means), probs, missing)


def balanced(cells: WhiteCells, stage: Stage, reach: Array, earlier: Array, seed: Array) -> Array:
    """The stage's noise (n, k), given its parents' probabilities and its nodes' earlier noise.

    Siblings that outnumber the directions are white by themselves. The other nodes are `free`,
    and are made white together.
    """
    means, probs, missing = cells
    free = stage.live & (stage.siblings <= means.shape[1])
    probs = jnp.where(free, probs, 0)
    weights = probs * take(reach, stage.parent)
    weights = ratio(weights, weights.sum())

    fill = einsum("nij,nj->ni", missing, _strata(seed, weights, means.shape[1]))
    shared = among_siblings(probs[:, None] * fill, stage.parent, len(reach))
    kept = safe_root(1 - among_siblings(probs**2, stage.parent, len(reach)), 2)[:, None]
    noise = means + jnp.where(stage.siblings[:, None] > 1, ratio(fill - shared, kept), fill)

    recent = indices(earlier.shape[1]) < stage.noise_lags
    earlier = jnp.where(recent[:, None], earlier, 0)
    columns = jnp.hstack([jnp.ones_like(means[:, :1]), earlier.reshape(len(means), -1)])
    return jnp.where(free[:, None], _whitened(noise, columns, weights), means)


def _strata(seed: Array, weights: Array, dim: int) -> Array:
    """Stratified noise: in each direction the nodes take slices by weight, in random order."""
    order = jnp.argsort(seeds.uniforms(seed, (len(weights), dim), weights.dtype), axis=0)
    queue = take(weights, order)
    levels = (queue.cumsum(0) - queue / 2).clip(1e-4, 1 - 1e-4)
    return jnp.take_along_axis(tpu.ndtri(levels), jnp.argsort(order, axis=0), axis=0)


def _whitened(noise: Array, columns: Array, weights: Array) -> Array:
    """Regress the columns out, and take the polar factor of the rest, which moves it least."""
    weighted = weights[:, None] * columns
    # Some columns repeat others. The ridge allows that, and each pass removes its error again.
    ridge = float(np.finfo(noise.dtype).eps) ** 0.5 * np.eye(columns.shape[1], dtype=noise.dtype)
    inverse = jnp.linalg.inv(matmul(weighted.T, columns) + ridge)

    def residual(noise: Array) -> Array:
        return noise - matmul(columns, matmul(inverse, matmul(weighted.T, noise)))

    noise = residual(noise)
    for _ in range(2):
        noise = residual(noise)
        noise = matmul(noise, inverse_root(matmul(noise.T * weights, noise)))
    return noise
