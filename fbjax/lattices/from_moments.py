"""Lattices of Gaussian and lognormal processes, from their moments in closed form."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from fbjax.basics.numerics import matmul, ratio, safe_root
from fbjax.kernels import kernel, power_of_two, take
from fbjax.lattices.lattice import parent_mask
from fbjax.lattices.moments import factors_of, regression_of, spacing_of, stage_before, whitened
from fbjax.lattices.tilting import RowTargets, tilted_transitions
from fbjax.processes.dynamics import Dynamics, closed_moments
from fbjax.processes.gaussians.covariance import cholesky, whitener
from fbjax.processes.gaussians.linear import GaussianDynamics
from fbjax.processes.moments import Moments
from fbjax.quantizers.lloyd.innovations import quantize_innovations
from fbjax.quantizers.lloyd.iteration import LloydSettings
from fbjax.quantizers.lloyd.line import lloyd_max
from fbjax.trees.layout import mask_of

_POINTS_IN_A_CELL = 32


def matched_gaussian(
    dynamics: Dynamics, counts: tuple[int, ...], seed: Array
) -> tuple[Array, Array]:
    """Return values and transitions. A lognormal's nodes are those of its logarithm."""
    lags = min(1, len(counts) - 1)
    latent = closed_moments(dynamics.linear or dynamics.log_linear, lags)
    own: Any = closed_moments(dynamics, lags)
    settings = LloydSettings(samples=power_of_two(max(8192, 128 * max(counts))), restarts=1)
    metric = partial(_metric, latent, None if dynamics.linear else own.mean)
    problems = list(enumerate(counts))
    nodes = quantize_innovations(metric, dynamics, problems, seed, 2, settings)
    targets, values, spacing = _matching_targets(latent, own, nodes, counts, not dynamics.linear)
    return values, tilted_transitions(targets, values, spacing, parent_mask(counts))


@kernel()
def _metric(latent: Moments, slopes: Array | None, t: Array) -> Array:
    """Measure how far a standard normal score moves stage t's value, to first order."""
    effect = cholesky(take(latent.lagged, t)[0])
    effect = effect if slopes is None else take(slopes, t)[:, None] * effect
    return matmul(effect.T, effect)


@kernel("counts", "exponential")
def _matching_targets(
    latent: Moments,
    own: Moments,
    nodes: tuple[Array, Array],
    counts: tuple[int, ...],
    exponential: bool,
) -> tuple[RowTargets, Array, Array]:
    (factor, slope), mask, dim = regression_of(latent), mask_of(counts), latent.mean.shape[1]
    scores, probs = take(nodes, np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, 0))
    probs = jnp.where(mask, probs, 0)
    offsets = matmul(whitened(scores, probs), factor.mT)

    # Given the node before, the latent value is Gaussian.
    expected = matmul(stage_before(offsets), slope.mT)
    explained = matmul(slope, stage_before(factor))
    cov = latent.lagged[:, 0] - matmul(explained, explained.mT)

    # A first guess: each cell's volume times the conditional density at its node. The blur lets
    # a step that is shorter than the cells reach a neighbour.
    blur = spacing_of(latent, counts)[..., None] ** 2 * np.eye(dim, dtype=cov.dtype)
    inverse = whitener(factors_of(cov + blur)).mT
    gaps = matmul(offsets, inverse)[:, None] - matmul(expected, inverse)[:, :, None]
    volumes = jnp.log(jnp.where(probs > 0, probs, 1)) + (scores**2).sum(2) / 2
    log_prior = jnp.where(mask[:, None], volumes[:, None] - (gaps**2).sum(3) / 2, -np.inf)

    values, mean = (x + latent.mean[:, None] for x in (offsets, expected))
    if exponential:
        values, mean = jnp.exp(values), jnp.exp(mean + cov.diagonal(axis1=1, axis2=2)[:, None] / 2)
        covs = mean[..., None] * mean[:, :, None] * jnp.expm1(cov)[:, None]
    else:
        covs = jnp.broadcast_to(cov[:, None], (*mean.shape, dim))
    return RowTargets(log_prior, mean, covs), values, spacing_of(own, counts)


@kernel("counts")
def scalar_gaussian_cells(
    dynamics: GaussianDynamics, counts: tuple[int, ...]
) -> tuple[Array, Array]:
    """Return the Lloyd–Max points, and by quadrature the transitions between their cells."""
    from scipy.special import ndtri

    moments, mask = dynamics.moments(min(1, len(counts) - 1)), mask_of(counts)
    points, probs = np.zeros((2, *mask.shape))
    points[mask], probs[mask] = np.concatenate([lloyd_max(count, 2) for count in counts], axis=1)
    edges = np.where(mask[:, 1:], (points[:, 1:] + points[:, :-1]) / 2, 40)
    edges = np.pad(edges, [(0, 0), (1, 1)], constant_values=(-40, 40))
    within, weights = np.polynomial.legendre.leggauss(_POINTS_IN_A_CELL)
    levels = probs.cumsum(1)[..., None] - probs[..., None] * (within + 1) / 2
    starts = stage_before(ndtri(levels.clip(1e-15, 1 - 1e-15)))
    correlations = jnp.where(np.arange(len(counts)) > 0, moments.correlations[:, -1, 0, 0], 0)

    def moves(stage: tuple[Array, Array, Array]) -> Array:
        rho, start, edge = stage
        spread = jnp.maximum(safe_root(1 - rho**2, 2), 1e-6)
        below = ndtr(ratio(edge - rho * start[..., None], spread))
        rows = jnp.maximum(matmul(weights.astype(rho.dtype), jnp.diff(below, axis=2)), 0)
        return rows / rows.sum(1, keepdims=True)

    scores, limits, standard = (np.asarray(x, dynamics.dtype) for x in (starts, edges, points))
    values = moments.mean[:, None] + moments.deviation[:, None] * standard[..., None]
    return values, lax.map(moves, (correlations, scores, limits))
