"""A forward pass in which each node clusters samples of its own conditional law."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.checks import is_concrete
from fbjax.kernels import blank_tables, node_kernel, power_of_two, take, tracing
from fbjax.processes.dynamics import Belief, Dynamics, size_of
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.noise import Cloud, noise_cloud
from fbjax.quantizers.forward import Phase, children, grow
from fbjax.quantizers.lloyd.iteration import LloydSettings, quantize_cloud
from fbjax.quantizers.lloyd.neighbours import first_crowded_stage, typical_beliefs, typical_cells
from fbjax.quantizers.method import Task
from fbjax.traversal.information import children_beliefs
from fbjax.traversal.nodes import Node, Tables, of_parents, stacked_rows
from fbjax.traversal.tiles import Work, tiles
from fbjax.trees.layout import branching_stages, parent_widths
from fbjax.trees.tree import Tree

_LLOYD_ELEMENTS = 2**17  # for each child: samples × restarts × directions
_LLOYD_PASSES = 10
_SEQUENTIAL_NODES = 128
_NEGLIGIBLE_MASS = 5e-5


# A pytree that maps (dynamics, belief, t, noise (N, noise_dim)) to what is clustered,
# (N, stages, columns). Each sample's first D entries are its value.
FeatureMap = Callable[[Dynamics, Belief, Array, Array], Array]


@jax.tree_util.Partial
def next_value(dynamics: Dynamics, belief: Belief, t: Array, noise: Array) -> Array:
    return dynamics.paths(belief, t, noise[:, None])


@node_kernel("order", "restarts", iterative=True)
def _split(
    node: Node,
    belief: Belief,
    starts: Array | None,
    *,
    t: Array,
    dynamics: Dynamics,
    features: FeatureMap,
    cloud: Cloud,
    seed: Array,
    order: int,
    restarts: int,
) -> tuple[Tables, Array, Array]:
    """Return one node's children, and the cell and the gain of each sample of the cloud."""
    samples = features(dynamics, belief, t, cloud.noise)
    if not dynamics.traits.finite:
        samples = _replace_rare_failures(samples, cloud.weights)
    values = samples[:, 0, : dynamics.dim]
    # Features are a smooth function of the noise, so few directions hold their spread.
    rank = max(dynamics.dim, 2 * dynamics.noise_dim + 2)
    problem = (samples, values, cloud.weights, node.live)
    split = quantize_cloud(seed, *problem, order, restarts, rank, starts)
    beliefs = children_beliefs(dynamics, belief, t, split.values)
    return children(split.values, split.probs, beliefs), split.cell, split.gain


def _replace_rare_failures(samples: Array, weights: Array) -> Array:
    """Put the likeliest sample in the place of failures too rare for plain samples to meet.

    The cloud reaches 6 deviations out, where a step such as √(5 + noise) gives NaN.
    """
    failed = ~jnp.isfinite(samples).all((1, 2))
    rare = failed & (jnp.where(failed, weights, 0).sum() < _NEGLIGIBLE_MASS)
    return jnp.where(rare[:, None, None], take(samples, weights.argmax()), samples)


class NoiseCells(NamedTuple):
    """These tables say how the nodes of some stages split one cloud among their children."""

    cloud: Cloud
    first_row: np.ndarray  # (T,): negative for the other stages
    child: Array  # (nodes, N)
    gain: Array | None  # (nodes, N), as in `Split`, if a derivative may be asked for


def clustered_tree(
    dynamics: Dynamics,
    task: Task,
    seed: Array,
    settings: LloydSettings,
    features: FeatureMap,
    keep_cells: bool = False,
) -> tuple[Tree, list[NoiseCells]]:
    """Grow a tree by Lloyd's iteration on `features`. With `keep_cells`, return its cells too."""
    topology, (noise_seed, start_seed) = task.topology, seeds.pair(seed)
    parents, crowded = parent_widths(topology), first_crowded_stage(topology)
    # The errors of many nodes average out, so each can do with fewer samples.
    nodes = parents[branching_stages(topology)].sum()
    least = 4096 if nodes <= 64 else 2048 if nodes <= 4096 else 1024
    per_child = 256 if nodes <= 256 or keep_cells else 128  # kept cells will sort other paths
    lone = least * dynamics.dim + dynamics.traits.tried_states * size_of(dynamics.start())
    work = Work(_LLOYD_ELEMENTS, _LLOYD_PASSES, lone_elements=lone)

    # Most nodes of a large tree are at the last stage, where the future is the value alone.
    plan = {0: (work, features)}
    if crowded < topology.stages:
        plan[crowded] = (work.node_by_node(_SEQUENTIAL_NODES), features)
        plan[topology.stages - 1] = (work.node_by_node(_SEQUENTIAL_NODES), next_value)
    sizes = np.zeros(topology.stages, int)  # of each stage's families, with padding
    for first, end in itertools.pairwise([*plan, topology.stages]):
        for batch in tiles(topology, range(first, end), plan[first][0]):
            sizes[batch.t] = batch.widest

    # Stages with as many children share a cloud, and a table of its cells.
    clouds, first_rows, tables = {}, {}, {}
    with_gains = tracing() or not is_concrete(dynamics)
    for size in np.unique(sizes).tolist():
        count = max(2, settings.samples or power_of_two(max(least, per_child * size)))
        clouds[size] = noise_cloud(noise_seed, count, dynamics.noise_dim, dynamics.dtype)
        if keep_cells and size > 1:
            first_rows[size], rows = stacked_rows(parents, np.flatnonzero(sizes == size))
            gain = np.zeros((), dynamics.dtype) if with_gains else None
            blank = (np.zeros((), np.min_scalar_type(size - 1)), gain)
            (tables[str(size)],) = blank_tables(((rows, count),), blank)

    def branch(
        features: FeatureMap, nodes: Node, beliefs: Belief, *starts: Array, t: Array
    ) -> Tables:
        size = nodes.widest
        found, cell, gain = _split(
            nodes,
            beliefs,
            dict(zip(warm_sizes, starts, strict=False)).get(size),
            t=t,
            dynamics=dynamics,
            features=features if size > 1 else next_value,
            cloud=clouds[size],
            seed=start_seed,
            order=task.order,
            restarts=settings.restarts,
        )
        return found | {str(size): (cell, gain if with_gains else None)}

    def cells_of(node: Node, belief: Belief, t: Array) -> Array:
        return branch(features, node, belief, t=t)[str(node.widest)][0]

    warm_sizes, reads = [size for size in np.unique(sizes[crowded:]).tolist() if size > 1], []
    typical = typical_beliefs(dynamics, start_seed) if warm_sizes else None
    for size in warm_sizes:
        stages = crowded + np.flatnonzero(sizes[crowded:] == size)
        tables[f"typical {size}"], places = typical_cells(cells_of, typical, topology, stages, size)
        reads.append(places)

    phases = [
        Phase(first, partial(branch, features), work, reads if first >= crowded else ())
        for first, (work, features) in plan.items()
    ]
    writes = [of_parents(str(size), first_row) for size, first_row in first_rows.items()]
    tree, tables = grow(phases, dynamics, topology, dynamics.first_belief(), tables, writes)
    return tree, [NoiseCells(clouds[n], first_rows[n], *tables[str(n)]) for n in sorted(first_rows)]
