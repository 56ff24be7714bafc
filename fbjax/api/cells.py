"""`cell_weights`, from which a user's rule builds its cells."""

import jax.numpy as jnp
from jax import Array, lax

from fbjax.basics.checks import Numbers, real_arrays
from fbjax.basics.numerics import indices, ratio, safe_root, stage_cost
from fbjax.kernels import kernel, with_tangent_of
from fbjax.quantizers.lloyd.centres import Clusters, boundaries


def cell_weights(samples: Numbers, weights: Numbers, values: Numbers) -> Array:
    """Each sample's weight in the column of its nearest value, and 0 in the others: (N, count).

    An `argmin` has no derivative. This result has that of the weight which crosses the cells'
    boundaries as the samples and the values move. Ties go to the first value.

    Args:
        samples: (N, D). The derivative is estimated from those near a boundary, so it needs some
            hundreds for each value.
        weights: (N,).
        values: (count, D).

    >>> cell_weights([[0.0], [1.0], [5.0]], [0.5, 0.25, 0.25], [[0.0], [4.0]]).sum(0).tolist()
    [0.75, 0.25]
    """
    points, mass, centres = real_arrays(samples=samples, weights=weights, values=values)
    fits = points.ndim == centres.ndim == 2 and points.shape[1] == centres.shape[1]
    if not (fits and mass.shape == points.shape[:1] and points.size and centres.size):
        raise ValueError(
            "samples, weights and values must be shaped (N, D), (N,) and (count, D), not "
            f"{points.shape}, {mass.shape} and {centres.shape}. For D = 1, index with [:, None]."
        )
    return _cell_weights(points, mass, centres)


@kernel()
def _cell_weights(samples: Array, weights: Array, values: Array) -> Array:
    costs = stage_cost(values[:, None] - samples, 2)
    cell = costs.argmin(0).astype(jnp.int32)
    shares = lax.stop_gradient(ratio(weights, weights.sum()))
    is_member = cell == indices(len(values))[:, None]
    mass = jnp.where(is_member, shares, 0).sum(1)
    clusters = Clusters(lax.stop_gradient(values), cell, shares, jnp.ones(len(values), bool))
    # Each sample's distance to the boundary with each other cell. Equal values have none.
    apart = safe_root(stage_cost(lax.stop_gradient(values[:, None] - values[cell]), 2), 2)
    own = jnp.take_along_axis(costs, cell[None], 0)
    distances = ratio(costs - own, 2 * apart)
    beyond = jnp.where((apart == 0) & ~is_member, 2 * lax.stop_gradient(distances).max(0), 0)
    member, side, density = boundaries(clusters, lax.stop_gradient(distances) + beyond, mass)
    margin = -(side * distances).sum(0)
    return (weights * with_tangent_of(member, side * density * margin)).T
