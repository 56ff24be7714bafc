"""Order-2 nested distances from a Gaussian process, to a tree or to another Gaussian."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbjax._numerics import einsum, map_chunks, matmul, total
from fbjax.distances.result import Distance, exact, sampled
from fbjax.kernels.sizes import power_of_two
from fbjax.processes import seeds
from fbjax.processes.covariance import cholesky, whitener
from fbjax.processes.gaussian import Gaussian, innovation_loadings
from fbjax.processes.noise import balanced_normals
from fbjax.transport.normal_line import max_covariance
from fbjax.transport.semidiscrete import dual_value, partition
from fbjax.trees.groups import Groups
from fbjax.trees.tree import (
    Tree,
    absolute_probs,
    expected_futures,
    stage_probs,
    stage_values,
    with_stages,
)

REPLICATES = 8
MASS_TOLERANCE = 5e-3


@jax.jit
def gaussian_to_tree(process: Gaussian, tree: Tree, key: Array) -> Distance:
    """Both paths are their mean plus one martingale increment a stage.

    Under a bicausal coupling, increments of different stages are orthogonal, so the squared
    distance is the means' gap plus one transport problem a node: from the innovation's effect on
    the future to the children's. Summing these small terms avoids cancellation in float32.
    """
    centred = [nodes - mean for nodes, mean in zip(stage_values(tree), process.mean, strict=True)]
    probs = stage_probs(tree)
    futures = expected_futures(with_stages(tree, centred, probs))
    reach = [jnp.ones(1, process.dtype), *absolute_probs(tree)]
    cost = (einsum("n,ntd->td", probs[0], futures[0]) ** 2).sum()
    shapes: dict[int, list[tuple[Array, ...]]] = {}
    for t, loading in enumerate(innovation_loadings(process)):
        groups = Groups(tree.topology, t)
        children, weights = groups.pad(futures[t]), groups.pad_probs(probs[t])
        increments = children - einsum("nb,nbtd->ntd", weights, children)[:, None]
        spread = total(weights * (increments**2).sum((2, 3)))
        pulls = einsum("nbtd,tde->nbe", increments, loading)
        residual = (loading**2).sum() + spread
        if process.dim == 1:
            residual -= 2 * max_covariance(pulls[..., 0], weights)
        elif groups.size > 1:
            lengths = (increments**2).sum((2, 3))
            shapes.setdefault(groups.size, []).append((reach[t], pulls, lengths, weights))
        cost += matmul(reach[t], residual)
    if not shapes:
        return exact(cost, 2)
    converged = jnp.bool_(True)
    for stages in shapes.values():
        weight, *problems = (jnp.concatenate(part) for part in zip(*stages, strict=True))
        covariances, error = _max_covariances(seeds.seed_of(key, purpose=1), *problems)
        cost = cost - 2 * matmul(weight, covariances)
        converged &= matmul(weight, error) < MASS_TOLERANCE
    return sampled(cost, 2, "estimate", converged=converged)


def _max_covariances(
    seed: Array, pulls: Array, lengths: Array, probs: Array
) -> tuple[Array, Array]:
    """Replicates of max E[εᵀw] for each node, and the mass that its cells misplace."""
    nodes, size, dim = pulls.shape
    count = power_of_two(max(min(2**21 // nodes, 8192), 1024, 64 * size, 8 * dim))

    def whitened(seed: Array) -> Array:
        # With an exact covariance, only the quantization error is left to sample.
        noise = balanced_normals(seed, count, (dim,), pulls.dtype)
        return matmul(whitener(cholesky(matmul(noise.T, noise) / count)), noise.T)

    noise = jax.vmap(whitened)(seeds.split(seed, REPLICATES + 1))

    def solve(pulls: Array, lengths: Array, probs: Array) -> tuple[Array, Array]:
        # With `lengths`, zero potentials give the nearest child, which is a good start.
        cells = partition(lengths[:, None] - 2 * matmul(pulls, noise[0]), probs)
        potentials = lax.stop_gradient(cells.potentials - lengths)
        values = lax.map(lambda e: dual_value(-2 * matmul(pulls, e), potentials, probs), noise[1:])
        return -values / 2, cells.mass_error

    return map_chunks(solve, pulls, lengths, probs, elements=8 * count * size)


@jax.jit
def gaussian_to_gaussian(a: Gaussian, b: Gaussian) -> Distance:
    """At each stage, the best rotation of one innovation onto the other (a Procrustes problem)."""
    cost = ((a.mean - b.mean) ** 2).sum()
    for left, right in zip(innovation_loadings(a), innovation_loadings(b), strict=True):
        u, _, vt = jnp.linalg.svd(lax.stop_gradient(einsum("tij,tik->jk", right, left)))
        cost += ((left - matmul(right, matmul(u, vt))) ** 2).sum()
    return exact(cost, 2)
