"""Typical nodes, whose cells the many nodes of a late stage start from.

All nodes of a stage split the same cloud of noise, and mostly split it alike. So a few are solved
in full, and each of the others begins with the cells that suit it best.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import indices
from fbjax.kernels import kernel, map_rows, scan, take
from fbjax.processes.dynamics import Belief, Dynamics, paths_from_start
from fbjax.processes.sampling.noise import sobol_normals
from fbjax.traversal.nodes import Node, RowIndex
from fbjax.traversal.tiles import Tile
from fbjax.trees.layout import branching_stages, parent_widths
from fbjax.trees.topology import Topology, child_counts

TYPICAL_NODES = 6
_LEAST_PARENTS = 256  # parents in a stage, below which the saving does not pay for one more kernel


def first_crowded_stage(topology: Topology) -> int:
    """Return the index from which nodes start from typical ones. It is T for a small tree."""
    parents, stages = parent_widths(topology), branching_stages(topology)
    if parents[stages].max(initial=0) < _LEAST_PARENTS:
        return topology.stages
    return int(stages[parents[stages] > 4 * TYPICAL_NODES][0])


@kernel()
def typical_beliefs(dynamics: Dynamics, seed: Array) -> Belief:
    """Return the beliefs (T, TYPICAL_NODES) before each stage, along a few well-spread paths."""
    dynamics, shape = lax.stop_gradient(dynamics), (dynamics.stages, dynamics.noise_dim)
    paths = paths_from_start(dynamics, sobol_normals(seed, TYPICAL_NODES, shape, dynamics.dtype))

    def along(path: Array) -> Belief:
        def observe(belief: Belief, stage: tuple[Array, Array]) -> tuple[Belief, Belief]:
            return dynamics.observe(belief, *stage), belief

        return scan(observe, dynamics.first_belief(), (indices(dynamics.stages), path))[1]

    return jax.vmap(along, out_axes=1)(paths)


def typical_cells(
    split: Callable[[Node, Belief, Array], Array],
    beliefs: Belief,
    topology: Topology,
    stages: np.ndarray,
    size: int,
) -> tuple[Array, RowIndex]:
    """Solve the typical nodes. Return their cells (rows, TYPICAL_NODES, N), and each node's row.

    There is a row for each stage and number of children. Kernels pad those to `size`.
    """
    counts = child_counts(topology)
    problems = np.array([(t, n) for t in stages for n in np.unique(counts[t])], np.int32)
    row_of = np.zeros((topology.stages, size + 1), np.int32)
    row_of[tuple(problems.T)] = indices(len(problems))

    def solve(item: tuple[Array, Array, Array]) -> Array:
        t, live, typical = item
        return split(Node(typical, live, size), _pick(beliefs, (t, typical)), t)

    t, count = problems.repeat(TYPICAL_NODES, 0).T
    typical = np.tile(indices(TYPICAL_NODES), len(problems))[:, None]
    cells = map_rows(solve, (t, indices(size) < count[:, None, None], typical), "Typical nodes")

    def rows(tile: Tile) -> np.ndarray:
        return row_of[tile.t[:, None], tile.live.sum(2).clip(max=size)]

    return _by_problem(cells, size), RowIndex(f"typical {size}", rows)


_pick = kernel()(take)


@kernel("size")
def _by_problem(cells: Array, size: int) -> Array:
    return cells.reshape(-1, TYPICAL_NODES, cells.shape[-1]).astype(np.min_scalar_type(size - 1))
