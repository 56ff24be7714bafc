"""Walking paths down a tree, to the nearest child at each stage."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import indices, stage_cost
from fbjax.kernels import kernel, repeat_while, scan
from fbjax.trees.topology import Groups, Topology


@kernel("topology")
def nearest_nodes(topology: Topology, values: Array, probs: Array, paths: Array) -> Array:
    """Return the nodes (n, t) of paths (n, t, D). A node of probability 0 is never entered."""
    stages = paths.shape[1]
    groups = [Groups(topology, t) for t in range(stages)]
    offsets = np.cumsum([0] + [stage.count for stage in groups[:-1]], dtype=np.int32)
    starts = jnp.asarray(np.concatenate([stage.starts for stage in groups]), np.int32)
    sizes = jnp.asarray(np.concatenate([stage.sizes for stage in groups]), np.int32)
    most = np.array([stage.size for stage in groups], np.int32)
    values, probs, paths = map(lax.stop_gradient, (values, probs, paths))

    def descend(parent: Array, t: Array) -> tuple[Array, Array]:
        first, count = (table[jnp.asarray(offsets)[t] + parent] for table in (starts, sizes))

        def try_child(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rank, best, least = state
            child = first + jnp.minimum(rank, count - 1)
            cost = stage_cost(values[t, child] - paths[:, t], 2)
            closer = (cost < least) & (probs[t, child] > 0)
            return rank + 1, jnp.where(closer, child, best), jnp.where(closer, cost, least)

        unseen = jnp.full(len(paths), np.inf, jnp.result_type(values, paths))
        start = (jnp.int32(0), first, unseen)
        node = repeat_while(lambda state: state[0] < jnp.asarray(most)[t], try_child, start)[1]
        return node, node

    return scan(descend, jnp.zeros(len(paths), np.int32), indices(stages))[1].T
