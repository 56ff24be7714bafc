"""At one node, order-2 transport from a Gaussian innovation to the children."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from fbjax.basics.numerics import einsum, matmul
from fbjax.distances.result import REPLICATES
from fbjax.kernels import kernel, varying
from fbjax.kernels.batching import each
from fbjax.kernels.derivatives import differentiated_as
from fbjax.kernels.devices import device
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.noise import sobol_normals
from fbjax.transport.normal_line import max_covariance
from fbjax.transport.semidiscrete import dual_value, partition
from fbjax.traversal.tiles import Work
from fbjax.traversal.translates import first_alike, once_for_translates


@kernel("count", "dim", "dtype")
def whitened_noise(key: Array, count: int, dim: int, dtype: DTypeLike) -> Array:
    """(replicates + 1, D, count). With exact moments, only the quantization error is sampled."""

    def whitened(seed: Array) -> Array:
        noise = sobol_normals(seed, count, (dim,), dtype)
        noise = noise - noise.mean(0)
        # The samples' covariance is near the identity, so the plain factorisation is safe.
        factor = lax.linalg.cholesky(matmul(noise.T, noise) / count, symmetrize_input=False)
        return lax.linalg.triangular_solve(factor, noise.T, left_side=True, lower=True)

    return lax.map(whitened, seeds.split(seeds.seed_of(key, purpose=1), REPLICATES + 1))


def problems_of(loading: Array, children: Array, probs: Array) -> tuple[Array, ...]:
    """For nodes with these children's paths (P, B, T, D), what `transport_costs` needs.

    It is free of T, so that one kernel serves every horizon.
    """
    increments = children - einsum("pb,pbtd->ptd", probs, children)[:, None]
    lengths = (increments**2).sum((2, 3))
    pulls = matmul(increments.reshape(*probs.shape, -1), loading.reshape(-1, loading.shape[-1]))
    moments = (loading**2).sum() + (probs * lengths).sum(1)
    searched = loading.shape[-1] > 1 and not device().wide
    return moments, pulls, lengths, probs, first_alike(children, probs) if searched else None  # type: ignore[return-value]


@kernel()
def transport_costs(problems: tuple[Array, ...], noise: Array | None) -> tuple[Array, Array]:
    """Replicates of each node's transport cost, and the mass that its cells misplace."""
    moments, pulls, lengths, probs, first = problems
    if noise is None:
        covariance = max_covariance(pulls[..., 0], probs) if probs.shape[1] > 1 else 0
        return (moments - 2 * covariance)[:, None], 0 * moments

    def each_alone(noise: Array, first: Array, *problems: Array) -> tuple[Array, Array]:
        return each(partial(_max_covariance, noise), *problems)

    def shared(noise: Array, first: Array, *problems: Array) -> tuple[Array, Array]:
        return once_for_translates(partial(_max_covariance, noise), first, *problems)

    # Nodes that branch alike share one solution, but each has a derivative of its own.
    solve = each_alone if first is None else differentiated_as(shared, each_alone)
    covariances, errors = solve(*varying((noise, first, pulls, lengths, probs)))
    return moments[:, None] - 2 * covariances, errors


def sampled_work(samples: int) -> Work:
    """What `transport_costs` does for a child."""
    return Work(4 * samples, passes=20).in_turn(16)


def _max_covariance(
    noise: Array, pulls: Array, lengths: Array, probs: Array
) -> tuple[Array, Array]:
    """Replicates of max E[εᵀw], with the cells fitted on samples of their own."""
    products = matmul(jnp.broadcast_to(pulls, (len(noise), *pulls.shape)), noise)
    # With `lengths`, zero potentials give the nearest child, which is a good start.
    cells = partition(lengths[:, None] - 2 * products[0], probs)
    potentials = lax.stop_gradient(cells.potentials - lengths)
    values = jax.vmap(lambda product: dual_value(-2 * product, potentials, probs))(products[1:])
    return -values / 2, cells.mass_error
