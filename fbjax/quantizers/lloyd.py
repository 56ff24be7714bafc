"""The optimal quantizer of a weighted cloud of samples."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbjax._checks import check_count
from fbjax._numerics import matmul, ratio, root, stage_cost
from fbjax.kernels.batching import kept
from fbjax.kernels.driver import kernel, take
from fbjax.kernels.nearest import as_columns, cell_sums, nearest_point, smallest
from fbjax.processes import seeds
from fbjax.processes.sobol import MAX_POINTS
from fbjax.quantizers.centres import Clusters, centres_and_masses, pull

_MAX_ITERATIONS = 1000
_TOLERANCE = 5e-4  # of the cells' radius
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
    """B cells, sorted by their first coordinate, and where each of the N samples went."""

    values: Array  # (B, D)
    probs: Array  # (B,)
    cell: Array  # (N,)
    gain: Array  # (N,): zero, with the derivative of the weight that the sample's cell gains there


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
) -> Split:
    """Cluster `features` (N, stages, ...), and give each cell the centre of its `values` (N, D).

    `live` marks the leading cells that are wanted, and `rank` limits the directions that count.
    """
    if len(live) == 1 and order == 2:
        mean = _weighted_mean(values, weights)
        nowhere = jnp.zeros_like(weights)
        return Split(mean[None], jnp.ones(1, values.dtype), nowhere.astype(jnp.int32), nowhere)
    samples = _coordinates(seed, features, weights, order, rank)
    # Order 1 rounds the cost off within this distance of a point, where it has no gradient.
    softening = 0.05 / len(live) ** (1 / min(values.shape[1], samples.shape[1]))
    softening = softening if order == 1 else None
    found = _lloyd(seed, lax.stop_gradient(samples), weights, live, softening, restarts)
    clusters = Clusters(*kept(found), weights, live)
    centres, mass, gain = centres_and_masses(softening, clusters, samples, values)
    mass = jnp.where(live & (mass <= 0), _EMPTY_MASS, mass)
    return Split(centres, mass / mass.sum(), clusters.cell, gain)


def _weighted_mean(values: Array, weights: Array) -> Array:
    anchor = lax.stop_gradient(values[weights.argmax()])
    return anchor + matmul(weights, values - anchor)


def _coordinates(
    seed: Array, features: Array, weights: Array, order: int, rank: int | None
) -> Array:
    """Centred samples (N, k) of spread 1, between which the Euclidean distance gives the cost."""
    count, stages = features.shape[:2]
    flat = features.reshape(count, -1)
    samples = flat - kept(matmul(weights, lax.stop_gradient(flat)))
    if order == 1 and stages > 1:
        # A sum of norms is near the norm in which each stage is weighted by 1 / √(its size).
        by_stage = samples.reshape(count, stages, -1)
        size = matmul(weights, stage_cost(by_stage, 1))
        samples = ratio(by_stage, lax.stop_gradient(root(size, 2))[:, None]).reshape(count, -1)
    if rank and samples.shape[1] > max(rank, 8):
        first, rest = samples[:, :1], samples[:, 1:]  # the first coordinate sorts the cells
        rest = matmul(rest, kept(_leading_directions(seed, rest, weights, rank - 1)))
        samples = jnp.concatenate([first, rest], axis=1)
    lengths = root((lax.stop_gradient(samples) ** 2).sum(1), 2 // order)
    return samples * kept(ratio(1.0, root(matmul(weights, lengths), order)))


def _leading_directions(seed: Array, samples: Array, weights: Array, rank: int) -> Array:
    """An orthonormal basis, by a randomised range finder with one step of power iteration."""
    scaled = lax.stop_gradient(samples) * jnp.sqrt(weights)[:, None]
    scaled = ratio(scaled, jnp.abs(scaled).max())
    mixtures = seeds.uniforms(seed, (samples.shape[1], rank), samples.dtype) - 0.5
    return jnp.linalg.qr(matmul(scaled.T, matmul(scaled, mixtures)))[0]


def _lloyd(
    seed: Array, samples: Array, weights: Array, live: Array, softening: float | None, restarts: int
) -> tuple[Array, Array]:
    """Run short trials on part of the samples, and then the best one to convergence."""
    order = 1 if softening else 2
    columns, rows = as_columns(samples), jnp.pad(samples, [(0, 0), (0, 1)], constant_values=1)

    def move(points: Array, used: int) -> Array:
        """From each point to its cell's centre."""
        cell = nearest_point(points, columns, live, used)
        force = weights[:used, None]
        if softening:
            force = force * pull(samples[:used] - take(points, cell), softening)[:, None]
        sums = cell_sums(force * rows[:used], cell, len(live))
        return ratio(sums[:, :-1] - sums[:, -1:] * points, sums[:, -1:])

    def trial(seed: Array) -> tuple[Array, Array]:
        start, missed = _scattered(seed, columns, weights, live)
        few = min(len(samples), max(len(samples) // 8, 32 * len(live)))
        # A start that holds every value of a discrete law could only be spoilt, by rounding.
        relaxation = jnp.where(missed > 0, _RELAXATION, 0)
        points = lax.fori_loop(
            0, _TRIAL_ITERATIONS, lambda _, z: z + relaxation * move(z, few), start
        )
        gaps = stage_cost(points[..., None] - columns, 2, axis=1)
        gaps = smallest(jnp.where(live[:, None], gaps, jnp.inf))
        return points, matmul(weights, gaps if order == 2 else jnp.sqrt(gaps))

    trials, costs = jax.vmap(trial)(seeds.split(seed, restarts))
    tolerance = _TOLERANCE * root(costs.min(), order)

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, points, _ = state
        change = move(points, len(samples))
        rounding = 64 * jnp.finfo(points.dtype).eps * jnp.abs(points)
        go_on = (jnp.abs(change) > tolerance + rounding).any() & (count < _MAX_ITERATIONS)
        return count + 1, points + _RELAXATION * change, go_on

    start = (jnp.int32(0), take(trials, costs.argmin()), tolerance > 0)
    points = lax.while_loop(lambda state: state[-1], iterate, start)[1]
    points = take(points, jnp.argsort(jnp.where(live, points[:, 0], jnp.inf)))
    return points, nearest_point(points, columns, live, len(samples))


def _scattered(seed: Array, columns: Array, weights: Array, live: Array) -> tuple[Array, Array]:
    """k-means++: each point is drawn in proportion to its squared distance from those before.

    With the points comes the mean of the squared distances that they leave.
    """
    urgency = weights / -jnp.log(seeds.uniforms(seed, weights.shape, columns.dtype))

    def draw(gap: Array, wanted: Array) -> tuple[Array, Array]:
        point = take(columns, (slice(None), jnp.argmax((gap + 1e-30) * urgency)))
        distance = stage_cost(columns - point[:, None], 2, axis=0)
        return jnp.where(wanted, jnp.minimum(gap, distance), gap), point

    gap, points = lax.scan(draw, jnp.full_like(weights, 1e20), live)
    return points, matmul(weights, gap)
