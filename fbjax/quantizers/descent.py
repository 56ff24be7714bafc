"""Projected stochastic gradient descent on one subtree: the inner loop of Algorithm 1.

A subtree is the paper's matrix of scenarios, (M, W, D), with `pred` (W, M) giving each scenario's
node at each of the W stages.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbjax._numerics import path_cost, ratio, root, total
from fbjax.kernels.derivatives import with_tangent_of
from fbjax.quantizers.methods import ForwardBackward
from fbjax.transport.cells import Cells, fixed_cells, moving_cells, nearest

# (index of the first sample, count) -> samples (count, W, D)
Draw = Callable[[Array | int, int], Array]

DAMPING = 100
# Derivatives follow at most this many smoothed steps and counting batches, to bound their memory.
_SEGMENTS = 20
_SEGMENT_SAMPLES = 256
_COUNTED_BATCHES = 64


class Subtree(NamedTuple):
    scenarios: Array
    pred: Array
    live: Array


def project(rows: Array, pred: Array, live: Array) -> Array:
    """Replace each stage's entries by their mean over the scenarios that share a node."""
    count, stages = rows.shape[:2]
    node = pred.T + count * jnp.arange(stages)
    weight = jnp.broadcast_to(live[:, None, None], (count, stages, 1)).astype(rows.dtype)
    weighted = jnp.concatenate([rows * weight, weight], axis=-1)
    sums = jax.ops.segment_sum(weighted.reshape(node.size, -1), node.ravel(), node.size)[node]
    return ratio(sums[..., :-1], sums[..., -1:])


def _gradient(
    scenarios: Array, samples: Array, cells: Cells, order: int, softening: Array | float
) -> Array:
    """The batch's summed gradient for each scenario, before projection."""
    if order == 2:
        return 2 * (cells.sizes()[:, None, None] * scenarios - cells.sum(lambda _: samples))

    def direction(cell: Array) -> Array:
        offset = scenarios[cell] - samples
        return ratio(offset, root(total(offset**2) + softening**2, 2)[..., None])

    return cells.sum(direction)


def _compounding(rate: Array, hits: Array) -> Array:
    """What `hits` steps in a row achieve, as a share of their sum: 1 for a single hit.

    Each step closes `rate` of the gap that the ones before left, so a batch never overshoots.
    """
    closed = -jnp.expm1(hits * jnp.log1p(-jnp.minimum(rate, 1 - 1e-6)))
    return jnp.where(hits > 1.5, ratio(closed, hits * rate, 1), 1)


def _mean_step(rule: Any, first: Array, count: int, dtype: Any) -> Array:
    """The mean of t_k over `count` samples after the `first`, read at up to 64 of them."""
    nodes = min(count, 64)
    k = (first + 0.5 + (jnp.arange(nodes) + 0.5) * (count / nodes)).astype(dtype)
    if callable(rule):
        return jnp.mean(jax.vmap(rule)(k - 1)).astype(dtype)
    if rule in ("harmonic", "polyak"):
        return jnp.mean(1 / k) / (2 if rule == "harmonic" else 1)
    return jnp.mean((k + (DAMPING if rule == "damped" else 0)) ** -0.75) / 2


def _optimise(
    optimiser: Any, memory: Any, subtree: Subtree, samples: Array, order: int
) -> tuple[Array, Any]:
    """One update by optax. The cost goes along for line searches and Polyak's rule."""
    import optax

    z, pred, live = subtree
    cells = fixed_cells(z, samples, order, live)
    gradient = project(_gradient(z, samples, cells, order, 0.0) / len(samples), pred, live)

    def cost(z: Array) -> Array:
        return path_cost(z[cells.best] - samples, order).mean()

    update = optax.with_extra_args_support(optimiser).update
    return update(gradient, memory, z, value=cost(z), grad=gradient, value_fn=cost)


def descend(
    subtree: Subtree, draw: Draw, batches: int, batch_size: int, order: int, method: ForwardBackward
) -> Array:
    """The scenarios after `batches` updates."""
    start, pred, live = subtree
    optimiser = method.step if hasattr(method.step, "init") else None
    rule = "damped" if optimiser else method.step
    moving = (jnp.arange(len(pred)) < (1 if method.window == "stage" else len(pred)))[:, None]
    sharing = _node_sizes(pred, live, start.dtype)
    radius = _cell_radius(subtree, draw) if order == 1 else 1.0

    def update(z: Array, samples: Array, first: Array, count: int, smooth: bool) -> Array:
        """One step for `count` samples, of which `samples` may be a part."""
        cells = (moving_cells if smooth else fixed_cells)(z, samples, order, live)
        hits = lax.stop_gradient(cells.sizes())[:, None, None] * jnp.ones_like(sharing)
        gradient = _gradient(z, samples, cells, order, 0.15 * radius if smooth else 0.0)
        projected = project(jnp.concatenate([gradient, hits], -1), pred, live)
        projected *= count / len(samples)
        step = _mean_step(rule, first, count, z.dtype)
        if rule == "polyak":
            squared = 4 * path_cost(z[cells.best] - samples, 2).mean() if order == 2 else len(pred)
            step = ratio(step, jnp.asarray(squared, z.dtype))
        # Order-1 gradients are unit vectors, so the default step takes its length from the cells.
        length = radius if rule == "damped" else 1.0
        rate = lax.stop_gradient(2 * step * ratio(length, jnp.asarray(radius, z.dtype)) / sharing)
        share = _compounding(rate, lax.stop_gradient(projected[..., -1:]) * sharing)
        return z - jnp.where(moving, step * length * share * projected[..., :-1], 0)

    def hard_step(batch: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
        z, memory = state
        samples = draw(batch * batch_size, batch_size)
        if optimiser is None:
            z = update(z, samples, batch * batch_size, batch_size, smooth=False)
            return lax.stop_gradient(z), memory
        change, memory = _optimise(optimiser, memory, subtree._replace(scenarios=z), samples, order)
        change = jnp.where(moving, project(change.astype(z.dtype), pred, live), 0)
        return lax.stop_gradient((z + change, memory))

    per_segment = -(-batches // _SEGMENTS)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def smooth_step(z: Array, first: Array) -> Array:
        samples = draw(first, _SEGMENT_SAMPLES)
        return update(z, samples, first, per_segment * batch_size, smooth=True)

    def segment(state: tuple[Array, Any], first: Array) -> tuple[Any, None]:
        last = jnp.minimum(first + per_segment, batches)
        z, memory = lax.fori_loop(first, last, hard_step, lax.stop_gradient(state))
        return (with_tangent_of(z, smooth_step(state[0], first * batch_size)), memory), None

    memory = optimiser.init(lax.stop_gradient(start)) if optimiser else None
    return lax.scan(segment, (start, memory), jnp.arange(0, batches, per_segment))[0][0]


def _node_sizes(pred: Array, live: Array, dtype: Any) -> Array:
    """The paper's n: how many scenarios share each entry's node, (M, W, 1)."""
    sizes = jax.vmap(lambda row: jax.ops.segment_sum(live.astype(dtype), row, len(row))[row])(pred)
    return sizes.T[..., None]


def _cell_radius(subtree: Subtree, draw: Draw) -> Array:
    samples = draw(0, _SEGMENT_SAMPLES)
    best = nearest(subtree.scenarios, samples, 2, subtree.live)
    return root(path_cost(subtree.scenarios[best] - samples, 2).mean() / len(subtree.pred), 2)


def count_cells(subtree: Subtree, draw: Draw, samples: int, order: int) -> Array:
    """How many of at least `samples` samples are nearest to each scenario."""
    batches = -(-samples // 1024)
    size = min(samples, 1024)

    def counted(cells: Callable[..., Cells], first: int, last: int) -> Array:
        def sizes(start: Array) -> Array:
            return cells(subtree.scenarios, draw(start, size), order, subtree.live).sizes()

        batch = sizes if cells is fixed_cells else jax.checkpoint(sizes, prevent_cse=False)
        empty = jnp.zeros_like(subtree.scenarios[:, 0, 0])
        return lax.fori_loop(first, last, lambda i, counts: counts + batch(i * size), empty)

    # Reverse mode stores an index for each batch that it follows, so it follows only the first.
    part = counted(moving_cells, 0, min(batches, _COUNTED_BATCHES))
    if batches <= _COUNTED_BATCHES:
        return part
    whole = part + counted(fixed_cells, _COUNTED_BATCHES, batches)
    return with_tangent_of(whole, part * (batches / _COUNTED_BATCHES))
