"""Projected stochastic gradient descent on one subtree: the inner loop of Algorithm 1."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from fbjax._numerics import path_cost, ratio, root, total
from fbjax.kernels.loops import repeat
from fbjax.kernels.nearest import nearest
from fbjax.quantizers.smoothing import SMOOTHED_SAMPLES, SOFTENING, iterate
from fbjax.quantizers.steps import Batch, Memory, Optimiser, Rule, Schedule, Step, is_optimiser
from fbjax.quantizers.subtree import Subtree, project
from fbjax.transport.cells import Cells, fixed_cells, moving_cells

# (index of the first sample, count) -> samples (count, W, D)
Draw = Callable[[Array | int, int], Array]


def descend(
    subtree: Subtree,
    draw: Draw,
    batches: int,
    batch_size: int,
    order: int,
    step: Step,
    moving: Array,
    derivatives: bool = True,
) -> Array:
    """The scenarios after `batches` updates of the stages that are `moving`, (W,)."""
    radius = _cell_radius(subtree, draw) if order == 1 else jnp.ones((), subtree.scenarios.dtype)
    schedule = Schedule("damped" if is_optimiser(step) else step, subtree, order, radius)
    rule: Rule = Optimiser(step, subtree, order) if is_optimiser(step) else schedule

    def update(z: Array, memory: Memory, seen: Array) -> tuple[Array, Memory]:
        samples = draw(seen, batch_size)
        cells = fixed_cells(z, samples, order, subtree.live)  # each to its nearest scenario
        gradient = project(_gradient(z, samples, cells, order), subtree)
        change, memory = rule.change(memory, z, gradient, Batch(samples, cells, seen, batch_size))
        return z + jnp.where(moving[:, None], change, 0), memory

    def smoothed(z: Array, seen: Array, count: int) -> Array:
        """For derivatives: one step for `count` samples, in which the cells' boundaries move."""
        samples = draw(seen, SMOOTHED_SAMPLES)
        cells = moving_cells(z, samples, order, subtree.live)
        gradient = project(_gradient(z, samples, cells, order, SOFTENING * radius), subtree)
        change, _ = schedule.change(None, z, gradient, Batch(samples, cells, seen, count))
        return z + jnp.where(moving[:, None], change, 0)

    if derivatives:
        return iterate(update, smoothed, subtree.scenarios, rule.start, batches, batch_size)
    start = (subtree.scenarios, rule.start(subtree.scenarios))
    return repeat(lambda k, state: update(*state, k * batch_size), start, batches)[0]


def _gradient(
    z: Array, samples: Array, cells: Cells, order: int, softening: Array | float = 0.0
) -> Array:
    """For each scenario, the gradient of its samples' summed cost."""
    if order == 2:
        return 2 * (cells.sizes()[:, None, None] * z - cells.sum(lambda _: samples))

    def direction(cell: Array) -> Array:
        offset = z[cell] - samples
        return ratio(offset, root(total(offset**2) + softening**2, 2)[..., None])

    return cells.sum(direction)


def _cell_radius(subtree: Subtree, draw: Draw) -> Array:
    samples = draw(0, SMOOTHED_SAMPLES)
    best = nearest(subtree.scenarios, samples, 2, subtree.live)
    stages = subtree.stages.sum(dtype=samples.dtype)
    return root(path_cost(subtree.scenarios[best] - samples, 2).mean() / stages, 2)
