"""The optimal quantizer of a weighted cloud of samples, by Lloyd's iteration in JAX.

It minimises Σ_n w_n min_b ‖x_n − z_b‖^order over the points z. Each step gives every sample to its
nearest point, and moves every point toward the mean of its cell, or at order 1 the median.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.arguments import check_count
from fbjax.basics.numerics import indices, matmul, ratio, safe_root, stage_cost
from fbjax.basics.types import Result
from fbjax.kernels import cell_sums, converge, kernel, repeat, repeat_while, saved, take
from fbjax.kernels.cells import as_columns, nearest_point
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.sobol import MAX_POINTS
from fbjax.quantizers.lloyd.centres import Clusters, centres_and_masses, weiszfeld_weights

_MAX_ITERATIONS = 1000
_TOLERANCE = 2e-4  # of the cells' radius
_WARM_TOLERANCE = 0.01  # from a neighbour's cells, which have converged already
_RESTART_RATIO = 0.995  # a warm start is dropped if a trial reaches this share of its radius
_RELAXATION = 1.7  # any factor below 2 still lowers the cost at each step
_TRIAL_ITERATIONS = 20
_EMPTY_MASS = 1e-7  # a cell that no sample reaches is still a possible child


@dataclasses.dataclass(frozen=True, kw_only=True)
class LloydSettings:
    samples: int | None = None
    restarts: int = 8

    def __post_init__(self) -> None:
        check_count("restarts", self.restarts, MAX_POINTS)
        if self.samples is not None:
            check_count("samples", self.samples, MAX_POINTS)


class Split(NamedTuple):
    """A quantizer has B cells, sorted by their first coordinate, for N samples."""

    values: Array  # (B, D)
    probs: Array  # (B,)
    cell: Array  # (N,)
    gain: Array  # (N,): zero, with the derivative of the weight that the sample's cell gains there


class _Lloyd(NamedTuple):
    points: Array
    cell: Array
    radius: Array
    change: Array  # the points' next move
    moving: Array
    moves: Array


@kernel("order", "restarts", "rank")
def quantize_cloud(
    seed: Array,
    features: Array,
    values: Array,
    weights: Array,
    live: Array,
    order: int,
    restarts: int,
    rank: int | None = None,
    starts: Array | None = None,
) -> Split:
    """Cluster `features` (N, stages, ...), and give each cell the centre of its `values` (N, D).

    `live` marks the leading cells that are wanted, and `rank` limits the directions that count.
    `starts` (K, N) may hold the cells that solved neighbours gave the same samples of noise.
    """
    if len(live) == 1 and order == 2:
        # Measured from one of the values, a constant comes out exactly.
        anchor = lax.stop_gradient(take(values, weights.argmax()))
        mean, nowhere = anchor + matmul(weights, values - anchor), jnp.zeros_like(weights)
        return Split(mean[None], jnp.ones(1, values.dtype), nowhere.astype(np.int32), nowhere)
    samples = _coordinates(seed, features, weights, order, rank)
    # Order 1 rounds the cost off within this distance of a point, where it has no gradient.
    softening = 0.05 / len(live) ** (1 / min(values.shape[1], samples.shape[1]))
    softening = softening if order == 1 else None
    found = _lloyd(seed, lax.stop_gradient(samples), weights, live, softening, restarts, starts)
    clusters = Clusters(*saved(found), weights, live)
    centres, mass, gain = centres_and_masses(softening, clusters, samples, values)
    mass = jnp.where(live & (mass <= 0), _EMPTY_MASS, mass)
    return Split(centres, mass / mass.sum(), clusters.cell, gain)


def _coordinates(
    seed: Array, features: Array, weights: Array, order: int, rank: int | None
) -> Array:
    """Return centred samples (N, k) of spread 1, whose Euclidean distance gives the cost."""
    count, stages = features.shape[:2]
    flat = features.reshape(count, -1)
    samples = flat - saved(matmul(weights, lax.stop_gradient(flat)))
    if order == 1 and stages > 1:
        # A sum of norms is near the norm in which each stage is weighted by 1 / √(its size).
        by_stage = samples.reshape(count, stages, -1)
        size = matmul(weights, stage_cost(lax.stop_gradient(by_stage), 1))
        samples = ratio(by_stage, safe_root(size, 2)[:, None]).reshape(count, -1)
    if rank and samples.shape[1] > max(rank, 8):
        first, rest = samples[:, :1], samples[:, 1:]  # the first coordinate sorts the cells
        directions = saved(_leading_directions(seed, lax.stop_gradient(rest), weights, rank - 1))
        samples = jnp.concatenate([first, matmul(rest, directions)], axis=1)
    squares = (lax.stop_gradient(samples) ** 2).sum(1)
    spread = matmul(weights, squares) ** 0.5 if order == 2 else matmul(weights, squares**0.5)
    return samples / (saved(spread) + np.finfo(samples.dtype).tiny ** 0.5)


def _leading_directions(seed: Array, samples: Array, weights: Array, rank: int) -> Array:
    """Find the samples' main directions, by a randomised range finder with one power step."""
    scaled = samples * weights[:, None] ** 0.5
    scaled = ratio(scaled, abs(scaled).max())
    mixtures = seeds.uniforms(seed, (samples.shape[1], rank), samples.dtype) - 0.5
    return jnp.linalg.qr(matmul(scaled.T, matmul(scaled, mixtures)))[0]


def _lloyd(
    seed: Array,
    samples: Array,
    weights: Array,
    live: Array,
    softening: float | None,
    restarts: int,
    starts: Array | None,
) -> tuple[Array, Array]:
    """Find a good start, and run it to convergence."""
    columns = as_columns(samples)
    weighted = weights[:, None] * jnp.concatenate([samples, jnp.ones_like(samples[:, :1])], axis=1)
    subset = min(len(samples), max(len(samples) // 8, 32 * len(live)))

    def move(points: Array, cell: Array) -> Array:
        """Return the step from each point to its cell's centre, among the first samples."""
        terms = weighted[: len(cell)]
        if softening:
            offsets = samples[: len(cell)] - take(points, cell)
            terms = terms * weiszfeld_weights(offsets, softening)[:, None]
        sums = cell_sums(terms, cell, len(live))
        return (sums[:, :-1] - sums[:, -1:] * points) / (sums[:, -1:] + 1e-30)

    @jax.jit  # so that the trials and the final run share one trace
    def cells_and_radius(points: Array) -> tuple[Array, Array]:
        cell, gaps = nearest_point(points, columns, live, len(samples))
        return cell, matmul(weights, gaps**0.5) if softening else matmul(weights, gaps) ** 0.5

    def trial(seed: Array, drawn_from: int = len(samples)) -> tuple[Array, Array]:
        """Run briefly from a random start on a subset, and return the points and radius."""
        start, missed = _kmeans_start(seed, columns[:, :drawn_from], weights[:drawn_from], live)
        # A start that holds every value of a discrete law could only be spoilt, by rounding.
        relaxation = (missed > 0).astype(start.dtype) * _RELAXATION

        def step(_: Array, points: Array) -> Array:
            cell = nearest_point(points, columns, live, subset)[0]
            return points + relaxation * move(points, cell)

        points = repeat(step, start, _TRIAL_ITERATIONS)
        return points, cells_and_radius(points)[1]

    def iterate(start: Array, tolerance: float) -> _Lloyd:
        def step(run: _Lloyd) -> _Lloyd:
            points = run.points + _RELAXATION * run.change
            cell, radius = cells_and_radius(points)
            change = jnp.where(radius > 0, move(points, cell), 0)
            rounding = 64 * np.finfo(points.dtype).eps * abs(points)
            moving = (abs(change) > tolerance * radius + rounding).any()
            moving &= run.moves < _MAX_ITERATIONS
            return _Lloyd(points, cell, radius, change, moving, run.moves + moving.astype(np.int32))

        cell, radius = jnp.zeros(len(samples), np.int32), jnp.zeros((), start.dtype)
        first = _Lloyd(start, cell, radius, jnp.zeros_like(start), jnp.asarray(True), jnp.int32(0))
        return converge(lambda run: run.moving, step, first)

    def cold_start() -> _Lloyd:
        if restarts == 1:
            return iterate(_kmeans_start(seed, columns, weights, live)[0], _TOLERANCE)
        trials, radii = jax.vmap(trial)(seeds.split(seed, restarts))
        return iterate(take(trials, radii.argmin()), _TOLERANCE)

    def warm_start(starts: Array) -> _Lloyd:
        run = iterate(_neighbour_means(starts, weighted, subset, len(live)), _WARM_TOLERANCE)
        # A node restarts if its neighbours' cells did not fit, and a short trial does better.
        limit = _RESTART_RATIO * run.radius
        restart = _skippable_cond(run.moves > 0, lambda: trial(seed, subset)[1] <= limit, False)
        return _skippable_cond(restart, cold_start, run)

    run = cold_start() if starts is None else warm_start(starts.astype(np.int32))
    order = jnp.argsort(jnp.where(live, run.points[:, 0], np.inf), stable=True)
    rank = (order == jnp.arange(len(live))[:, None]).argmax(1).astype(np.int32)
    return take(run.points, order), take(rank, run.cell)


def _skippable_cond(test: Array, then: Callable[[], Result], otherwise: Any) -> Result:
    """Unlike `cond`, a loop is skipped under `vmap` too, where no node needs it."""
    return repeat_while(lambda state: state[0], lambda _: (False, then()), (test, otherwise))[1]


def _neighbour_means(starts: Array, weighted: Array, subset: int, count: int) -> Array:
    """Return the samples' means in the neighbour's cells that explain the most variance."""
    sums = jax.vmap(lambda cell: cell_sums(weighted[:subset], cell[:subset], count))(starts)
    explained = ratio((sums[..., :-1] ** 2).sum(2), sums[..., -1]).sum(1)
    sums = cell_sums(weighted, take(starts, explained.argmax()), count)
    return ratio(sums[:, :-1], sums[:, -1:])


def _kmeans_start(seed: Array, columns: Array, weights: Array, live: Array) -> tuple[Array, Array]:
    """Draw each point by k-means++, in proportion to its squared distance from those before.

    Return the points, and the mean squared distance that they leave.
    """
    priority = weights / -jnp.log(seeds.uniforms(seed, weights.shape, columns.dtype))

    def draw(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        points, gap = state
        point = take(columns, (slice(None), ((gap + 1e-30) * priority).argmax()))
        distance = stage_cost(columns - point[:, None], 2, axis=0)
        gap = jnp.where(take(live, index), jnp.minimum(gap, distance), gap)
        return jnp.where(indices(len(live))[:, None] == index, point, points), gap

    start = (jnp.zeros((len(live), len(columns)), columns.dtype), jnp.full_like(weights, 1e20))
    points, gap = repeat(draw, start, len(live))
    return points, matmul(weights, gap)
