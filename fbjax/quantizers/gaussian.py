"""Stage-wise and nested trees of a Gaussian process.

Its conditional covariance does not depend on the history, so one quantizer of the innovation
serves all nodes of a stage that have the same number of children. The methods differ only in the
metric: the innovation's effect on its own stage, or on the whole future.
"""

import collections

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax._numerics import einsum, matmul
from fbjax.kernels.sizes import power_of_two
from fbjax.processes import seeds
from fbjax.processes.base import continue_paths
from fbjax.processes.covariance import cholesky, whitener
from fbjax.processes.gaussian import Gaussian, innovation_loadings
from fbjax.processes.noise import balanced_normals
from fbjax.quantizers.forward import grow
from fbjax.quantizers.lloyd import lloyd
from fbjax.quantizers.lloyd_max import lloyd_max
from fbjax.quantizers.methods import Nested, Stagewise
from fbjax.trees.groups import Groups
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree


def innovation_metrics(process: Gaussian, whole_future: bool) -> Array:
    """G_s = Σ_t L_tsᵀ L_ts, over t ≥ s or for t = s alone: (T, D, D)."""
    loadings = [block if whole_future else block[:1] for block in innovation_loadings(process)]
    return jnp.stack([einsum("tij,tik->jk", block, block) for block in loadings])


def quantize_innovations(
    metrics: Array, counts: list[int], seed: Array, order: int, method: Stagewise | Nested
) -> tuple[Array, Array]:
    """Quantize N(0, I) in each metric with its count of points, padded to the largest count."""
    size, dim, dtype = max(counts), metrics.shape[-1], metrics.dtype
    if dim == 1 or size == 1:
        exact = np.stack([np.pad(lloyd_max(n, order), [(0, 0), (0, size - n)]) for n in counts])
        points, probs = exact[:, 0, :, None].repeat(dim, 2), exact[:, 1]
        return jnp.asarray(points, dtype), jnp.asarray(probs, dtype)
    noise_seed, start_seed = seeds.split(seed)
    samples = max(2, method.samples or power_of_two(max(16384, 512 * size)))
    noise = balanced_normals(noise_seed, samples, (dim,), dtype)

    def solve(problem: tuple[Array, Array]) -> tuple[Array, Array]:
        metric, live = problem
        factor = cholesky(metric)
        points, probs = lloyd(
            start_seed, matmul(noise, factor)[:, None], live, order, method.restarts
        )
        return matmul(points[:, 0], whitener(factor)), probs

    return lax.map(solve, (metrics, np.arange(size) < np.array(counts)[:, None]))


def gaussian_tree(
    process: Gaussian, topology: Topology, seed: Array, order: int, method: Stagewise | Nested
) -> Tree:
    metrics = innovation_metrics(process, whole_future=isinstance(method, Nested))
    # Problems of similar size share one compiled solver, and little of their padding is wasted.
    batches = collections.defaultdict(list)
    for t in range(topology.stages):
        for count in np.unique(Groups(topology, t).sizes).tolist():
            batches[0 if count == 1 else max(8, power_of_two(count))].append((t, count))
    quantizers = {}
    for problems in batches.values():
        stages, counts = zip(*problems, strict=True)
        solved = quantize_innovations(metrics[np.array(stages)], list(counts), seed, order, method)
        for (t, count), points, probs in zip(problems, *solved, strict=True):
            quantizers[t, count] = points[:count], probs[:count]
    extend = process._dynamics()

    def branch(t: int, groups: Groups, histories: Array) -> tuple[Array, Array]:
        def children(history: Array, innovations: Array) -> Array:
            return continue_paths(extend, history, innovations[:, None])[:, 0]

        if groups.even:
            points, probs = quantizers[t, groups.size]
            values = jax.vmap(children, (0, None))(histories, points)
            return values, jnp.broadcast_to(probs, values.shape[:2])
        counts, kind = np.unique(groups.sizes, return_inverse=True)
        tables = zip(*(quantizers[t, count] for count in counts), strict=True)
        rows = (np.cumsum(counts) - counts)[kind, None] + np.arange(groups.size)
        points, probs = (jnp.concatenate(table).take(rows, 0, mode="clip") for table in tables)
        return jax.vmap(children)(histories, points), probs

    return grow(process, topology, branch)
