"""A second start, from cells of the values themselves.

Cells of the noise suit a smooth step. They miss a rare spike, and a count's few values.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbjax._numerics import indices, ratio, root
from fbjax.kernels.batching import over_rows
from fbjax.kernels.sizes import coarsely
from fbjax.kernels.staging import backend, kernel
from fbjax.kernels.tables import take
from fbjax.processes.dynamics import Dynamics, State, size_of
from fbjax.quantizers.lloyd import quantize_cloud
from fbjax.quantizers.matching.stages import Stage, by_parent
from fbjax.quantizers.matching.stepping import quadrature


def value_cells(
    dynamics: Dynamics,
    states: State,
    parents: int,
    stage: Stage,
    most: int,
    samples: int,
    seed: Array,
) -> tuple[Array, Array]:
    """Each node's noise and probability. No parent has more than `most` children."""
    xp, size = backend(), coarsely(most)
    counts = xp.maximum(by_parent(stage.live.astype(int), stage.parent, parents), 1)
    points, weights = (x.astype(dynamics.dtype) for x in quadrature(dynamics.noise_dim, samples))

    def some(first: Array, width: int) -> tuple[Array, Array]:
        rows = (first + indices(width)).clip(max=parents - 1)
        live = indices(size) < take(counts, rows)[:, None]
        return _cells(dynamics, take(states, rows), stage.t, live, points, weights, seed)

    elements = len(points) * (size + size_of(dynamics.start()))
    rows, probs = take(over_rows(some, parents, elements), (stage.parent, stage.rank))
    return take(points, rows), xp.where(stage.live, probs, 0)


@kernel()
def _cells(
    dynamics: Dynamics,
    states: State,
    t: Array,
    live: Array,
    points: Array,
    weights: Array,
    seed: Array,
) -> tuple[Array, Array]:
    """For each cell, the point whose value lies nearest to its centre, and its probability."""

    def of_parent(state: State, live: Array) -> tuple[Array, Array]:
        values = jax.vmap(dynamics.step, (None, None, 0))(state, t, points)[1]
        offsets = lax.stop_gradient(values - values[0])
        offsets -= weights @ offsets
        scores = ratio(offsets, root(weights @ offsets**2, 2))
        split = quantize_cloud(seed, scores[:, None], scores, weights, live, 2, restarts=1)
        gaps = ((scores - split.values[:, None]) ** 2).sum(2)
        # Of noise values that give the same value, the likeliest is the safest from a jump.
        return jnp.argmin(gaps + 1e-6 * (points**2).sum(1), axis=1), split.probs

    return lax.stop_gradient(jax.vmap(of_parent)(states, live))
