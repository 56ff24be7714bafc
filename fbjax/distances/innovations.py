"""At one node, order-2 transport from a Gaussian innovation to the children."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax._numerics import einsum, matmul
from fbjax.distances.result import REPLICATES
from fbjax.kernels.batching import each
from fbjax.kernels.loops import map_rows, scan
from fbjax.kernels.staging import kernel, running_on_cpu, staging, to_device
from fbjax.kernels.tables import take
from fbjax.processes import seeds
from fbjax.processes.covariance import cholesky, whitener
from fbjax.processes.linear import Linear
from fbjax.processes.noise import compiled_sobol_table
from fbjax.transport.normal_line import max_covariance
from fbjax.transport.semidiscrete import dual_value, partition
from fbjax.trees.tiles import Work
from fbjax.trees.translates import first_alike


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
    problems = (pulls, lengths, probs)
    if noise is not None and running_on_cpu():
        # Nodes that branch alike share one solution, and so does a tile's padding.
        distinct, kind = np.unique(first_alike(children, probs), return_inverse=True)
        found = map_rows(lambda problem: _max_covariance(noise, *problem), take(problems, distinct))
        covariances, errors = take(found, kind)
    else:
        covariances, errors = _max_covariances(noise, *problems)
    return moments[:, None] - 2 * covariances, errors


def sampled_work(samples: int) -> Work:
    """What `node_costs` does for a child. Node by node it holds less, so its tiles are wider."""
    widening = 64 if running_on_cpu() else 1
    return Work(4 * samples // widening, passes=20 * widening)


@kernel()
def _max_covariances(
    noise: Array | None, pulls: Array, lengths: Array, probs: Array
) -> tuple[Array, Array]:
    if noise is None:
        return max_covariance(pulls[..., 0], probs)[:, None], 0 * probs[:, 0]
    return each(functools.partial(_max_covariance, noise), pulls, lengths, probs)


@kernel()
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
