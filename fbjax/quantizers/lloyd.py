"""The optimal quantizer of a cloud of samples, differentiated implicitly."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbjax._numerics import path_cost, ratio, root, total
from fbjax.kernels.derivatives import implicit_solution
from fbjax.processes import seeds
from fbjax.transport.cells import Cells, cells_at, counted_probs, fixed_cells, nearest

_MAX_ITERATIONS = 1000
_TOLERANCE = 1e-4  # of the samples' spread
_RELAXATION = 1.7  # any factor below 2 still lowers the cost at each step
_TRIAL_ITERATIONS = 25


@functools.partial(jax.jit, static_argnames=("order", "restarts"))
def lloyd(
    seed: Array, samples: Array, live: Array, order: int, restarts: int
) -> tuple[Array, Array]:
    """Points (M, W, D) and probabilities (M,) for samples (N, W, D).

    Only the leading points that `live` marks are used, and they come sorted by first coordinate.
    """
    centre = samples.mean(0)
    if len(live) == 1 and order == 2:
        return centre[None], jnp.ones(1, samples.dtype)
    # A constant coordinate is centred on its value, so that rounding does not pass for variance.
    constant = samples.max(0) == samples.min(0)
    centred = jnp.where(constant, 0, samples - centre)
    spread = root(path_cost(centred, 2).mean(), 2)
    points, probs = _solve(ratio(centred, spread), seed, live, order, restarts)
    return jnp.where(constant, samples[0], centre + spread * points), probs


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def _solve(samples: Array, seed: Array, live: Array, order: int, restarts: int) -> Any:
    def trial(seed: Array) -> tuple[Array, Array]:
        few = samples[: max(len(samples) // 4, 64 * len(live))]
        points = lax.fori_loop(
            0,
            _TRIAL_ITERATIONS,
            lambda _, z: z + _RELAXATION * _move(z, few, order, fixed_cells(z, few, order, live)),
            _scatter(seed, few, len(live)),
        )
        chosen = points[nearest(points, samples, order, live)]
        return points, path_cost(chosen - samples, order).mean()

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, points, _ = state
        move = _move(points, samples, order, fixed_cells(points, samples, order, live))
        done = jnp.abs(move).max() < _TOLERANCE
        done |= step == _MAX_ITERATIONS
        return step + 1, points + jnp.where(done, move, _RELAXATION * move), done

    trials, costs = jax.vmap(trial)(seeds.split(seed, restarts))
    start = (jnp.int32(0), trials[costs.argmin()], jnp.bool_(False))
    points = lax.while_loop(lambda state: ~state[2], iterate, start)[1]
    points = points[jnp.argsort(jnp.where(live, points[:, 0, 0], jnp.inf))]
    return points, _probs(fixed_cells(points, samples, order, live), live)


@_solve.defjvp
def _solve_jvp(order: int, restarts: int, primals: Any, tangents: Any) -> Any:
    samples, seed, live = primals
    points, probs = _solve(samples, seed, live, order, restarts)
    best = nearest(points, samples, order, live)
    second = nearest(points, samples, order, live, but=best)

    def solution(samples: Array) -> tuple[Array, Array]:
        def residual(z: Array, samples: Array, best: Array, second: Array) -> Array:
            return _move(z, samples, order, cells_at(z, samples, order, best, second))

        moved = implicit_solution(residual, points, samples, best, second)
        return moved, _probs(cells_at(moved, samples, order, best, second), live)

    return (points, probs), jax.jvp(solution, (samples,), (tangents[0],))[1]


def _scatter(seed: Array, samples: Array, count: int) -> Array:
    """k-means++: each point is drawn in proportion to its squared distance from those before."""

    def draw(weight: Array, seed: Array) -> tuple[Array, Array]:
        waiting = -jnp.log(seeds.uniforms(seed, weight.shape, samples.dtype))
        point = samples[jnp.argmax(weight / waiting)]
        return jnp.minimum(weight, path_cost(samples - point, 2)), point

    return lax.scan(draw, jnp.full(len(samples), 1e6, samples.dtype), seeds.split(seed, count))[1]


def _move(points: Array, samples: Array, order: int, cells: Cells) -> Array:
    """The step to each cell's mean, or at order 1 Weiszfeld's step toward its median."""
    softening = 0.05 / len(points) ** (1 / samples.shape[-1])

    def pull(cell: Array) -> Array:
        weight = jnp.ones_like(samples[..., :1])
        if order == 1:
            weight = lax.rsqrt(total((samples - points[cell]) ** 2) + softening**2)[..., None]
        return jnp.concatenate([weight * samples, weight], axis=-1)

    sums = cells.sum(pull)
    return ratio(sums[..., :-1] - sums[..., -1:] * points, lax.stop_gradient(sums[..., -1:]))


def _probs(cells: Cells, live: Array) -> Array:
    prior = live.astype(cells.dtype)
    return counted_probs(cells.sizes(), prior / prior.sum())
