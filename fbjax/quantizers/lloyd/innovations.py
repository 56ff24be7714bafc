"""Stage-wise and nested trees of a Gaussian process.

Its conditional covariance does not depend on the history, so one quantizer of the innovation
serves all nodes of a stage that have the same number of children. The methods differ only in the
metric: the innovation's effect on its own stage, or on the whole future.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.numerics import einsum, matmul
from fbjax.kernels import coarse_size, kernel, map_rows, power_of_two, take
from fbjax.kernels.sizes import shared_shapes
from fbjax.kernels.tables import merged_axes
from fbjax.processes.dynamics import Dynamics
from fbjax.processes.gaussians.covariance import cholesky
from fbjax.processes.gaussians.linear import GaussianDynamics
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.noise import Cloud, noise_cloud
from fbjax.quantizers.forward import tree_from_noise
from fbjax.quantizers.lloyd.iteration import LloydSettings, quantize_cloud
from fbjax.quantizers.lloyd.line import lloyd_max
from fbjax.quantizers.method import Task
from fbjax.trees.topology import child_counts, distinct_counts
from fbjax.trees.tree import Tree

Problem = tuple[int, int]  # a stage, and a number of points

_SAMPLES = 16_384


@kernel("whole_future")
def innovation_metric(dynamics: GaussianDynamics, t: Array, whole_future: bool) -> Array:
    """G_t = Σ_s L_stᵀ L_st, over s ≥ t or for s = t alone."""
    loading = dynamics.loading(t)[: None if whole_future else 1]
    return einsum("sij,sik->jk", loading, loading)


def distinct_problems(counts: Iterable[np.ndarray]) -> tuple[list[Problem], list[np.ndarray]]:
    """A problem for each stage's distinct counts, and for each count the first of its points."""
    problems: list[Problem] = []
    first_rows, height = [], 0
    for t, (distinct, kind) in enumerate(map(distinct_counts, counts)):
        problems += [(t, count) for count in distinct.tolist()]
        first_rows.append(height + (np.cumsum(distinct) - distinct)[kind])
        height += distinct.sum()
    return problems, first_rows


def quantize_innovations(
    metric: Callable[[Array], Array],
    dynamics: Dynamics,
    problems: Sequence[Problem],
    seed: Array,
    order: int,
    settings: LloydSettings,
    least_size: int = 1,
) -> tuple[Any, Any]:
    """The points (rows, D) and probabilities of all problems' quantizers, one after another.

    They quantize the standard normal law, in each stage's `metric`. Each is padded to at least
    `least_size` points, and those of one size share a kernel.
    """
    stages, counts = np.array(problems, np.int32).T
    dim, dtype = dynamics.noise_dim, dynamics.dtype
    if dim == 1:
        points, probs = np.concatenate([lloyd_max(int(count), order) for count in counts], axis=1)
        return points[:, None].astype(dtype), probs.astype(dtype)

    solved = np.flatnonzero(counts > 1)  # a lone point is 0
    shapes = [(coarse_size(max(int(count), least_size)),) for count in counts[solved]]
    sizes = np.array(shared_shapes(shapes, [50 * _SAMPLES * dim] * len(shapes)), int).ravel()
    noise_seed, start_seed = seeds.pair(seed)
    found, first_row, height = [], np.zeros(len(counts), int), 1
    for size in np.unique(sizes).tolist():
        samples = max(2, settings.samples or power_of_two(max(_SAMPLES, 512 * size)))
        cloud, mine = noise_cloud(noise_seed, samples, dim, dtype), solved[sizes == size]

        def solve(problem: tuple[Array, Array], cloud: Cloud = cloud) -> tuple[Array, Array]:
            t, live = problem
            return _in_metric(metric(t), cloud, live, start_seed, order, settings.restarts)

        live = np.arange(size) < counts[mine, None]
        found.append(map_rows(solve, (stages[mine], live), "Quantizing the innovations"))
        first_row[mine], height = height + size * np.arange(len(mine)), height + live.size
    rows = np.concatenate(list(map(np.arange, first_row, first_row + counts)))
    return _in_order([(np.zeros((1, 1, dim), dtype), np.ones((1, 1), dtype)), *found], rows)


@kernel("order", "restarts")
def _in_metric(
    metric: Array, cloud: Cloud, live: Array, seed: Array, order: int, restarts: int
) -> tuple[Array, Array]:
    effect = matmul(cloud.noise, cholesky(metric))
    return quantize_cloud(seed, effect[:, None], *cloud, live, order, restarts)[:2]


@kernel()
def _in_order(padded: list[tuple[Array, Array]], rows: Array) -> tuple[Array, Array]:
    joined = jax.tree.map(lambda *x: jnp.concatenate([merged_axes(y, 2) for y in x]), *padded)
    return take(joined, rows)


def gaussian_tree(
    dynamics: GaussianDynamics, task: Task, settings: LloydSettings, whole_future: bool
) -> Tree:
    topology, seed = task.topology, seeds.seed_of(task.key)
    problems, first_rows = distinct_problems(child_counts(topology))
    metric = functools.partial(innovation_metric, dynamics, whole_future=whole_future)
    quantizers = quantize_innovations(metric, dynamics, problems, seed, task.order, settings)
    return tree_from_noise(dynamics, topology, *quantizers, first_rows)
