"""A second start, from cells of the values themselves.

Cells of the noise suit a smooth step. They miss a rare spike, and a count's few values.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import indices, matmul, ratio, root, segment_sum
from fbjax.kernels import kernel, take
from fbjax.kernels.driver import over_rows
from fbjax.kernels.sizes import coarsely
from fbjax.kernels.tables import some_rows
from fbjax.processes.dynamics import Dynamics, State, size_of
from fbjax.quantizers.lloyd.iteration import quantize_cloud
from fbjax.quantizers.matching.stages import Stage
from fbjax.quantizers.matching.stepping import quadrature


def value_cells(
    dynamics: Dynamics, states: State, stage: Stage, most: int, samples: int, seed: Array
) -> tuple[Array, Array]:
    """Each node's noise and probability. No parent has more than `most` children."""
    rule, size = quadrature(dynamics.noise_dim, samples, np.dtype(dynamics.dtype)), coarsely(most)
    some = partial(_cells, dynamics, states, stage, *rule, seed, size)
    elements = samples * (size + size_of(dynamics.start()))
    return _by_node(over_rows(some, len(stage.parents), elements), stage)


@kernel()
def _by_node(cells: tuple[Array, Array], stage: Stage) -> tuple[Array, Array]:
    noise, probs = take(cells, (stage.parent, stage.rank))
    return noise, jnp.where(stage.live, probs, 0)


@kernel("size", "width")
def _cells(
    dynamics: Dynamics,
    states: State,
    stage: Stage,
    points: Array,
    weights: Array,
    seed: Array,
    size: int,
    first: Array,
    width: int,
) -> tuple[Array, Array]:
    """For each cell, the point whose value lies nearest to its centre, and its probability."""

    def of_parent(state: State, count: Array) -> tuple[Array, Array]:
        values = jax.vmap(dynamics.step, (None, None, 0))(state, stage.t, points)[1]
        offsets = lax.stop_gradient(values - values[0])
        offsets -= matmul(weights, offsets)
        scores = ratio(offsets, root(matmul(weights, offsets**2), 2))
        live = indices(size) < jnp.maximum(count, 1)
        split = quantize_cloud(seed, scores[:, None], scores, weights, live, 2, 1)
        gaps = ((scores - split.values[:, None]) ** 2).sum(2)
        # Of noise values that give the same value, the likeliest is the safest from a jump.
        return points[jnp.argmin(gaps + 1e-6 * (points**2).sum(1), axis=1)], split.probs

    counts = segment_sum(stage.live.astype(int), stage.parent, len(stage.parents))
    return jax.vmap(of_parent)(*some_rows(lax.stop_gradient((states, counts)), first, width))
