"""Order-2 nested distances from a Gaussian process, to a tree, a lattice or another Gaussian."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from fbjax.basics.numerics import einsum, indices, matmul
from fbjax.distances.result import MASS_TOLERANCE, REPLICATES, Distance, exact, sampled
from fbjax.kernels import blank_tables, differentiated_as, kernel, map_chunks, scan, take, varying
from fbjax.kernels.batching import in_bounded_memory, map_nodes
from fbjax.kernels.compiling import jit_if_traced
from fbjax.kernels.devices import device
from fbjax.kernels.sizes import fine_size, power_of_two, table_rows
from fbjax.lattices.lattice import Lattice, marginals_of, parent_counts
from fbjax.lattices.moments import stage_before
from fbjax.processes.gaussians.linear import GaussianDynamics
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.noise import sobol_normals
from fbjax.transport.line import max_covariance
from fbjax.transport.semidiscrete import dual_value, partition
from fbjax.traversal.information import futures_of, live_probs
from fbjax.traversal.nodes import Node, Tables, Visit, above_stages, for_nodes, in_tree, of_children
from fbjax.traversal.tiles import Work, tiles
from fbjax.traversal.translates import first_alike, once_for_translates
from fbjax.trees.layout import branching_stages, parent_widths
from fbjax.trees.tree import Tree, parent_probabilities


@jit_if_traced()
def gaussian_to_tree(dynamics: GaussianDynamics, tree: Tree, key: Array) -> Distance:
    """Compute d² = ‖E X − E Y‖² + Σ_n P(n) W₂²(L_t ε, the children's mean paths less node n's).

    Both paths are their mean plus one martingale increment a stage, and L_t ε is the process's.
    Under a bicausal coupling, increments of different stages are orthogonal, which leaves one
    transport problem a node. Summing these small terms avoids cancellation in float32.
    """
    topology, dim, stages = tree.topology, dynamics.dim, branching_stages(tree.topology)
    # Small trees get tables of one height, and so share their kernels with other scores.
    futures = futures_of(_centred(tree, dynamics.mean), partial(max, table_rows(1)))
    nodes = int(parent_widths(topology)[stages].sum())
    # The errors of many nodes' cells average out, so each can do with fewer samples.
    least = 4096 if nodes <= 1024 else 1024
    work = transport_work(least) if dim > 1 else Work(8 * tree.stages, 20, rounding=fine_size)
    noise = {
        size: whitened_noise(key, power_of_two(max(least, 64 * size, 8 * dim)), dim, dynamics.dtype)
        for size in {batch.widest for batch in tiles(topology, stages, work)}
        if dim > 1
    }
    costs_of = in_bounded_memory(transport_costs, REPLICATES * least * nodes * (dim > 1))

    def transport(nodes: Node, children: Array, probs: Array, t: Array) -> Tables:
        problems = _problems(dynamics, t, nodes, children, probs)
        return {"costs": costs_of(problems, noise.get(nodes.widest))}

    rows, shape = above_stages("costs", topology)
    zeros = np.zeros(REPLICATES if noise else 1, dynamics.dtype)
    (blank,) = blank_tables((shape,), (zeros, zeros[0]))
    tables = {"futures": futures.mean, "probs": tree.probs, "costs": blank}
    reads = [of_children("futures", futures.first_row), in_tree("probs", topology)]
    visit = Visit(topology, stages, work)
    tables = for_nodes(transport, visit, tables, reads, [rows], "Transport at each node")
    return _summed(dynamics, tree, futures.ahead, *tables["costs"])


@kernel()
def _centred(tree: Tree, mean: Array) -> Tree:
    return dataclasses.replace(tree, values=tree.values - mean[:, None])


@kernel()
def _problems(
    dynamics: GaussianDynamics, t: Array, nodes: Node, children: Array, probs: Array
) -> tuple:
    return transport_problems(dynamics.loading(t), children, jax.vmap(live_probs)(probs, nodes))


@kernel()
def _summed(
    dynamics: GaussianDynamics, tree: Tree, ahead: Array, costs: Array, errors: Array
) -> Distance:
    """Add up the nodes' costs, the means' gap, and the innovations where nothing branches."""
    effects = lax.map(lambda t: (dynamics.loading(t) ** 2).sum(), indices(tree.stages))
    branches = np.isin(np.arange(tree.stages), branching_stages(tree.topology))
    reach = parent_probabilities(tree)[:, : costs.shape[1]]
    unresolved = (ahead[0] ** 2).sum() + jnp.where(branches, 0, effects).sum()
    costs = unresolved + einsum("tp,tpr->r", reach, costs)
    if len(costs) == 1:
        return exact(costs[0], 2)
    return sampled(costs, 2, "estimate", converged=(reach * errors).sum() < MASS_TOLERANCE)


@kernel()
def gaussian_to_gaussian(a: GaussianDynamics, b: GaussianDynamics) -> Distance:
    """Compute d² = ‖E X − E Y‖² + Σ_t min ‖L_t − M_t Q‖² over orthogonal Q (Procrustes)."""

    def residual(t: Array) -> Array:
        left, right = a.loading(t), b.loading(t)
        u, _, vt = jnp.linalg.svd(lax.stop_gradient(einsum("tij,tik->jk", right, left)))
        return ((left - matmul(right, matmul(u, vt))) ** 2).sum()

    residuals = lax.map(residual, indices(a.stages))
    return exact(((a.mean - b.mean) ** 2).sum() + residuals.sum(), 2)


@kernel()
def gaussian_to_lattice(dynamics: GaussianDynamics, lattice: Lattice, key: Array) -> Distance:
    """Apply the formula of `gaussian_to_tree` to the nodes of a lattice."""
    (stages, width, dim) = lattice.values.shape
    reach = stage_before(marginals_of(lattice)).at[0, 0].set(1)
    samples = power_of_two(max(1024, 64 * width))
    noise = whitened_noise(key, samples, dim, dynamics.dtype) if dim > 1 and width > 1 else None
    costs_of = in_bounded_memory(transport_costs, stages * width**2 * samples * (dim > 1))

    def ascend(later: Array, stage: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        """`later` holds each node's mean path from the next stage on."""
        t, values, moves, weights, parents = stage
        futures = jnp.concatenate([values[:, None], later[:, :-1]], axis=1)

        def some_nodes(first: Array, count: int) -> tuple[Array, Array]:
            probs = take(moves, jnp.minimum(first + indices(count), parents - 1))
            children = jnp.broadcast_to(futures, (count, *futures.shape))
            return costs_of(transport_problems(dynamics.loading(t), children, probs), noise)

        costs, errors = map_chunks(some_nodes, width, width * (stages * dim + samples * (dim > 1)))
        expected = (matmul(weights, costs), matmul(weights, errors))
        return einsum("ij,jtd->itd", moves, futures), expected

    parents = np.array(parent_counts(lattice.counts), np.int32)
    centred = lattice.values - dynamics.mean[:, None]
    items = (indices(stages), centred, lattice.transitions, reach, parents)
    nothing = jnp.zeros((width, stages, dim), lattice.values.dtype)
    means, (costs, errors) = scan(ascend, nothing, items, reverse=True)
    costs = (means[0] ** 2).sum() + costs.sum(0)
    if noise is None:
        return exact(costs[0], 2)
    return sampled(costs, 2, "estimate", converged=errors.mean() < MASS_TOLERANCE)


@kernel("count", "dim", "dtype")
def whitened_noise(key: Array, count: int, dim: int, dtype: DTypeLike) -> Array:
    """Draw (replicates + 1, D, count) normals with exact moments, which then add no error."""

    def whitened(seed: Array) -> Array:
        noise = sobol_normals(seed, count, (dim,), dtype)
        noise = noise - noise.mean(0)
        # The samples' covariance is near the identity, so the plain factorisation is safe.
        factor = lax.linalg.cholesky(matmul(noise.T, noise) / count, symmetrize_input=False)
        return lax.linalg.triangular_solve(factor, noise.T, left_side=True, lower=True)

    return lax.map(whitened, seeds.split(seeds.seed_of(key, purpose=1), REPLICATES + 1))


def transport_problems(loading: Array, children: Array, probs: Array) -> tuple[Array, ...]:
    """Prepare the input of `transport_costs`, for nodes with these children's paths (P, B, T, D).

    Its shapes are free of T, so that one kernel serves every horizon.
    """
    increments = children - einsum("pb,pbtd->ptd", probs, children)[:, None]
    lengths = (increments**2).sum((2, 3))
    directions = matmul(
        increments.reshape(*probs.shape, -1), loading.reshape(-1, loading.shape[-1])
    )
    moments = (loading**2).sum() + (probs * lengths).sum(1)
    searched = loading.shape[-1] > 1 and not device().is_accelerator
    return moments, directions, lengths, probs, first_alike(children, probs) if searched else None  # type: ignore[return-value]


@kernel()
def transport_costs(problems: tuple[Array, ...], noise: Array | None) -> tuple[Array, Array]:
    """Return replicates of each node's transport cost, and the mass that its cells misplace."""
    moments, directions, lengths, probs, first = problems
    if noise is None:
        covariance = max_covariance(directions[..., 0], probs) if probs.shape[1] > 1 else 0
        return (moments - 2 * covariance)[:, None], 0 * moments

    def each_alone(noise: Array, first: Array, *problems: Array) -> tuple[Array, Array]:
        return map_nodes(partial(_max_covariance, noise), *problems)

    def shared(noise: Array, first: Array, *problems: Array) -> tuple[Array, Array]:
        return once_for_translates(partial(_max_covariance, noise), first, *problems)

    # Nodes that branch alike share one solution, but each has a derivative of its own.
    solve = each_alone if first is None else differentiated_as(shared, each_alone)
    covariances, errors = solve(*varying((noise, first, directions, lengths, probs)))
    return moments[:, None] - 2 * covariances, errors


def transport_work(samples: int) -> Work:
    """Describe the work of `transport_costs` for one child."""
    return Work(4 * samples, passes=20).node_by_node(16)


def _max_covariance(
    noise: Array, directions: Array, lengths: Array, probs: Array
) -> tuple[Array, Array]:
    """Estimate max E[εᵀw] in replicates, with the cells fitted on samples of their own."""
    products = matmul(jnp.broadcast_to(directions, (len(noise), *directions.shape)), noise)
    # With `lengths`, zero potentials give the nearest child, which is a good start.
    cells = partition(lengths[:, None] - 2 * products[0], probs)
    potentials = lax.stop_gradient(cells.potentials - lengths)
    values = jax.vmap(lambda product: dual_value(-2 * product, potentials, probs))(products[1:])
    return -values / 2, cells.mass_error
