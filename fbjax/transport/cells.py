"""Assigning samples to their nearest points, with derivatives for the moving cell boundaries.

Points are shaped (M, W, D) and samples (N, W, D), for W stages. Values always come from the hard
assignment. Derivatives add the mass that crosses a boundary, estimated from the samples near it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from fbjax.basics.numerics import path_cost, ratio, total
from fbjax.kernels import cell_sums, nearest, with_tangent_of

# Samples whose margin is below this share of the mean margin count as near a boundary.
BANDWIDTH = 0.4


def crossing_rate(margin: Array, bandwidth: Array) -> Array:
    """Return 0, with the derivative of the mass that a sample's cell gains as `margin` grows."""
    density = boundary_density(*lax.stop_gradient((margin, bandwidth)))
    return with_tangent_of(jnp.zeros_like(margin), density * margin)


def boundary_density(margin: Array, bandwidth: Array) -> Array:
    """Return each sample's part in the density at margin 0.

    The kernel on [0, 1] has mass 1, and its first two moments are 0. So its bias is of third order
    in the bandwidth.
    """
    u = jnp.minimum(ratio(jnp.abs(margin), bandwidth, 1), 1)
    # An exact tie marks duplicate points, between which there is no boundary to move.
    return jnp.where(u > 0, ratio((1 - u) * (12 - 60 * u * (1 - u)), bandwidth), 0)


def bandwidths(margin: Array, best: Array, cells: int) -> Array:
    """Give each sample its cell's bandwidth, shrunk toward the common one if samples are few."""
    sums = cell_sums(jnp.stack([margin, jnp.ones_like(margin)], axis=1), best, cells)
    # The mean of the cells' margins is harmonic, as one cell may lie far off.
    common = ratio(len(margin), (sums[:, 1] * ratio(sums[:, 1], sums[:, 0])).sum())
    return BANDWIDTH * ((sums[:, 0] + 32 * common) / (sums[:, 1] + 32))[best]


class Assignment(NamedTuple):
    """Each sample's cell and, for derivatives, its runner-up and the flow between the two."""

    best: Array
    cells: int
    dtype: DTypeLike
    second: Array | None = None
    flow: Array | None = None

    @classmethod
    def from_margins(cls, best: Array, second: Array, margin: Array, cells: int) -> "Assignment":
        # Both sides of a boundary estimate its flow, so each counts half.
        flow = crossing_rate(margin, bandwidths(lax.stop_gradient(margin), best, cells)) / 2
        return cls(best, cells, margin.dtype, second, flow)

    def sum(self, feature: Callable[[Array], Array]) -> Array:
        """The sum over each cell of `feature(cell)`, which gives a row for each sample."""
        own = feature(self.best)
        if self.second is None or self.flow is None:
            return cell_sums(own, self.best, self.cells)
        flow = self.flow.reshape(-1, *[1] * (own.ndim - 1))
        gained = cell_sums(own + flow * lax.stop_gradient(own), self.best, self.cells)
        lost = cell_sums(flow * lax.stop_gradient(feature(self.second)), self.second, self.cells)
        return with_tangent_of(gained, gained - lost)

    def sizes(self) -> Array:
        return self.sum(lambda _: jnp.ones(len(self.best), self.dtype))


def fixed_cells(points: Array, samples: Array, order: int, live: Array) -> Assignment:
    """Cells without their boundary flow, for loops that are never differentiated."""
    best = nearest(points, samples, order, live, unrolled=True)
    return Assignment(best, len(points), samples.dtype)


def moving_cells(points: Array, samples: Array, order: int, live: Array) -> Assignment:
    best = nearest(points, samples, order, live, unrolled=True)
    second = nearest(points, samples, order, live, but=best)
    margin = path_cost(points[second] - samples, order) - path_cost(points[best] - samples, order)
    return Assignment.from_margins(best, second, margin, len(points))


def counted_probs(sizes: Array, prior: Array) -> Array:
    """Sibling probabilities (last axis) from cell sizes. An empty cell keeps its prior share."""
    filled = sizes > 0
    share = total(jnp.where(filled, prior, 0))[..., None]
    return jnp.where(filled, share * ratio(sizes, total(sizes)[..., None]), prior)
