"""Lattices from weighted paths: observed ones, or those of any process."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import indices, matmul, ratio, total
from fbjax.kernels import cell_sums, kernel, take, with_tangent_of
from fbjax.lattices.moments import regression_of, spacing_of, stage_before, whitened
from fbjax.lattices.tilting import RowTargets
from fbjax.processes.gaussians.covariance import whitener
from fbjax.processes.moments import Moments
from fbjax.trees.layout import mask_of

_EMPTY = 1e-9  # the share of paths that a cell counts as having if it has none


class QuantizedStages(NamedTuple):
    """Each stage's marginal law is quantized, and each of the n paths has a cell in it."""

    centres: Array  # (T, N, D)
    cell: Array  # (T, n)
    # For derivatives: each path's runner-up, and zeros that grow as weight flows over from there.
    second: Array | None = None
    flow: Array | None = None


class Sample(NamedTuple):
    stages: Array  # (T, n, D)
    weights: Array  # (n,)
    moments: Moments  # with one lag


def _before(by_stage: Array, t: Array) -> Array:
    """Return the row of the stage before t, or zeros for the root."""
    return jnp.where(t > 0, take(by_stage, jnp.maximum(t - 1, 0)), 0)


def _sums(rows: Array, cell: Array, count: int, flows: list[tuple[Array, Array]]) -> Array:
    """Sum rows by cell. The derivative includes these flows from other cells."""
    plain = smooth = cell_sums(rows, cell, count)
    for other, flow in flows:
        moved = (flow * lax.stop_gradient(rows).T).T
        smooth += cell_sums(moved, cell, count) - cell_sums(moved, other, count)
    return with_tangent_of(plain, smooth) if flows else plain


@kernel("counts")
def counted_transitions(sample: Sample, cells: QuantizedStages, counts: tuple[int, ...]) -> Array:
    """Count the probabilities (T, N, N) of moving from cell to cell."""
    width = max(counts)

    def joint(t: Array) -> Array:
        before, now, flows = _before(cells.cell, t) * width, take(cells.cell, t), []
        if cells.second is not None and cells.flow is not None:
            flows.append((before + take(cells.second, t), take(cells.flow, t)))
            flows.append((_before(cells.second, t) * width + now, _before(cells.flow, t)))
        return _sums(sample.weights, before + now, width**2, flows).reshape(width, width)

    mass = lax.map(joint, indices(len(counts)))
    # Spare nodes of a discrete law may have no path. They can still be reached and left.
    columns = jnp.where(mask_of(counts), jnp.maximum(mass.sum(1), _EMPTY), 0)[:, None]
    empty = (mass.sum(2, keepdims=True) <= 0) | (mass.sum(1, keepdims=True) <= 0)
    mass += jnp.where(empty, columns, 0) * jnp.maximum(mass.sum(2, keepdims=True), _EMPTY)
    return mass / mass.sum(2, keepdims=True)


@kernel("counts")
def matching_targets(
    sample: Sample, cells: QuantizedStages, counts: tuple[int, ...]
) -> tuple[RowTargets, Array, Array]:
    """Return the rows' targets, nodes with the sample's covariance and range, and the spacing."""
    moments, width = sample.moments, max(counts)
    factor, slope = regression_of(moments)
    dim, mean = factor.shape[-1], moments.mean[:, None]

    def residuals_by_cell(t: Array) -> Array:
        """Sum the weight and the regression's residuals over each cell of the stage before."""
        now = take(sample.stages, t) - take(moments.mean, t)
        before = _before(sample.stages, t) - _before(moments.mean, t)
        residual = (now - total(before[:, None] * take(slope, t))).T
        weighted, flows = sample.weights * residual, []
        squares = (weighted[:, None] * residual).reshape(dim**2, -1)
        rows = jnp.concatenate([sample.weights[None], weighted, squares])
        if cells.second is not None and cells.flow is not None:
            flows.append((_before(cells.second, t), _before(cells.flow, t)))
        return _sums(rows.T, _before(cells.cell, t), width, flows)

    moves = counted_transitions(sample, cells, counts)
    sums = lax.map(residuals_by_cell, indices(len(counts)))
    probs = matmul(sums[:, None, :, 0], moves)[:, 0]
    scores = whitened(matmul(cells.centres - mean, whitener(factor).mT), probs)
    lowest, highest = (end[:, None] for end in (sample.stages.min(1), sample.stages.max(1)))
    values = mean + matmul(scores, factor.mT)
    values = jnp.where(values < lowest, lowest, jnp.where(values > highest, highest, values))

    # The regression carries the move from the cell's centre to its node. The rest stays.
    shift, squares = jnp.split(ratio(sums[..., 1:], sums[..., :1]), [dim], axis=2)
    cov = squares.reshape(*shift.shape, dim) - shift[..., None] * shift[:, :, None]
    expected = mean + matmul(stage_before(values - mean), slope.mT) + shift
    log_prior = jnp.where(moves > 0, jnp.log(jnp.where(moves > 0, moves, 1)), -np.inf)
    return RowTargets(log_prior, expected, cov), values, spacing_of(moments, counts)
