"""Order-2 nested distances from a Gaussian process, to a tree or to another Gaussian."""

import dataclasses
import functools

import jax
import numpy as np
from jax import Array, lax

from fbjax._numerics import constant, einsum, indices, matmul
from fbjax.distances.result import MASS_TOLERANCE, REPLICATES, Distance, exact, sampled
from fbjax.kernels.batching import each, in_bounded_memory
from fbjax.kernels.loops import map_rows, scan
from fbjax.kernels.sizes import finely, power_of_two
from fbjax.kernels.staging import algorithm, backend, kernel, staging, to_device
from fbjax.kernels.tables import take
from fbjax.processes import seeds
from fbjax.processes.covariance import cholesky, whitener
from fbjax.processes.linear import Linear
from fbjax.processes.noise import compiled_sobol_table
from fbjax.transport.normal_line import max_covariance
from fbjax.transport.semidiscrete import dual_value, partition
from fbjax.trees.futures import futures_of, sibling_probs
from fbjax.trees.layout import branching_stages, parent_widths
from fbjax.trees.tiles import Tile, Work, by_shape, tiles
from fbjax.trees.translates import branches_alike
from fbjax.trees.tree import Tree, parent_reach


@algorithm()
def gaussian_to_tree(dynamics: Linear, tree: Tree, key: Array) -> Distance:
    """Both paths are their mean plus one martingale increment a stage.

    Under a bicausal coupling, increments of different stages are orthogonal, so the squared
    distance is the means' gap plus one transport problem a node: from the innovation's effect on
    the future to the children's. Summing these small terms avoids cancellation in float32.
    """
    xp, dim, stages = backend(), dynamics.dim, branching_stages(tree.topology)
    futures = futures_of(dataclasses.replace(tree, values=tree.values - dynamics.mean[:, None]))
    reach, nodes = parent_reach(tree), int(parent_widths(tree.topology)[stages].sum())
    effects = scan(
        lambda _, t: (None, (dynamics.loading(t) ** 2).sum()), None, indices(tree.stages)
    )
    unfollowed = xp.where(np.isin(np.arange(tree.stages), stages), 0, effects[1]).sum()
    cost = (futures.overall**2).sum() + unfollowed

    # The errors of many nodes' cells average out, so each can do with fewer samples.
    least = 4096 if nodes <= 1024 else 1024
    work = Work(4 * least, passes=20) if dim > 1 else Work(8 * tree.stages, 20, rounding=finely)
    # Where a stage's nodes all pose one sampled problem, the first stands for them.
    alike = dim > 1 and not staging()
    alike = alike and all(
        branches_alike(tree, t, futures.mean[futures.first_row[t] :]) for t in stages
    )
    batches = tiles(tree.topology, stages, work, leftmost=alike)
    noise = {
        size: whitened_noise(key, power_of_two(max(least, 64 * size, 8 * dim)), dynamics)
        for size in {batch.live.shape[-1] for batch in batches}
        if dim > 1
    }
    costs_of = in_bounded_memory(node_costs, REPLICATES * least * nodes * (dim > 1))

    def weighted_costs(tile: Tile) -> tuple[Array, Array]:
        children = take(futures.mean, futures.first_row[tile.t] + tile.members)
        probs, samples = sibling_probs(tree, tile), noise.get(tile.live.shape[-1])
        costs, errors = costs_of(dynamics.loading(tile.t), children, probs, samples)
        weights = xp.where(tile.real, reach[tile.t, tile.parents], 0)
        weights = xp.ones_like(weights) if alike else weights
        return matmul(weights, costs), matmul(weights, errors)

    costs, misplaced = cost[None], 0 * cost
    for batch in by_shape(batches):
        parts, errors = map_rows(weighted_costs, batch, "Transport at each node")
        costs, misplaced = costs + parts.sum(0), misplaced + errors.sum()
    if not noise:
        return exact(costs[0], 2)
    return sampled(costs, 2, "estimate", converged=misplaced < MASS_TOLERANCE)


def whitened_noise(key: Array, count: int, dynamics: Linear) -> Array:
    """(replicates + 1, D, count). With exact moments, only the quantization error is sampled."""
    draw = _whitened_noise if staging() else _latest_noise
    return draw(seeds.seed_of(key, purpose=1), count, dynamics.dim, np.dtype(dynamics.dtype))


def _whitened_noise(seed: Array, count: int, dim: int, dtype: np.dtype) -> Array:
    def whitened(_: None, seed: Array) -> tuple[None, Array]:
        noise = compiled_sobol_table(seed, count, (dim,), dtype)
        noise = noise - noise.mean(0)
        return None, matmul(whitener(cholesky(matmul(noise.T, noise) / count)), noise.T)

    return to_device(scan(whitened, None, seeds.split(seed, REPLICATES + 1))[1])


# Trees are compared under one key, and a small one takes less time to score than its noise to draw.
_latest_noise = functools.lru_cache(maxsize=1)(_whitened_noise)


def node_costs(
    loading: Array, children: Array, probs: Array, noise: Array | None
) -> tuple[Array, Array]:
    """Replicates of each node's transport cost, and the mass that its cells misplace."""
    increments = children - einsum("pb,pbtd->ptd", probs, children)[:, None]
    lengths = (increments**2).sum((2, 3))
    pulls = matmul(increments.reshape(*probs.shape, -1), loading.reshape(-1, loading.shape[-1]))
    moments = (loading**2).sum() + (probs * lengths).sum(1)
    if noise is None and children.shape[1] == 1:
        return moments[:, None], 0 * moments
    covariances, errors = _max_covariances(noise, pulls, lengths, probs)
    return moments[:, None] - 2 * covariances, errors


@kernel()
def _max_covariances(
    noise: Array | None, pulls: Array, lengths: Array, probs: Array
) -> tuple[Array, Array]:
    if noise is None:
        return max_covariance(pulls[..., 0], probs)[:, None], 0 * probs[:, 0]
    return each(functools.partial(_max_covariance, noise), pulls, lengths, probs)


def _max_covariance(
    noise: Array, pulls: Array, lengths: Array, probs: Array
) -> tuple[Array, Array]:
    """Replicates of max E[εᵀw], with the cells fitted on samples of their own."""
    # With `lengths`, zero potentials give the nearest child, which is a good start.
    cells = partition(lengths[:, None] - 2 * matmul(pulls, noise[0]), probs)
    potentials = lax.stop_gradient(cells.potentials - lengths)
    values = jax.vmap(lambda e: dual_value(-2 * matmul(pulls, e), potentials, probs))(noise[1:])
    return -values / 2, cells.mass_error


@algorithm()
def gaussian_to_gaussian(a: Linear, b: Linear) -> Distance:
    """At each stage, the best rotation of one innovation onto the other (a Procrustes problem)."""

    def residual(_: None, t: Array) -> tuple[None, Array]:
        left, right = a.loading(t), b.loading(t)
        u, _, vt = backend().linalg.svd(constant(einsum("tij,tik->jk", right, left)))
        return None, ((left - matmul(right, matmul(u, vt))) ** 2).sum()

    residuals = scan(residual, None, indices(a.stages))[1]
    return exact(((a.mean - b.mean) ** 2).sum() + residuals.sum(), 2)
