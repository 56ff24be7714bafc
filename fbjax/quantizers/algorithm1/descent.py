"""Projected stochastic gradient descent on one subtree: the inner loop of Algorithm 1."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fbjax.basics.numerics import constant, indices, path_cost, ratio, root, total
from fbjax.kernels import repeat, scan, with_tangent_of
from fbjax.kernels.nearest import nearest
from fbjax.quantizers.algorithm1.smoothing import SMOOTHED_SAMPLES, SOFTENING, iterate
from fbjax.quantizers.algorithm1.steps import (
    Batch,
    Memory,
    Optimiser,
    Rule,
    Schedule,
    Step,
    is_optimiser,
)
from fbjax.quantizers.algorithm1.subtree import Subtree, project
from fbjax.transport.cells import Cells, fixed_cells, moving_cells

# (index of the first sample, count) -> samples (count, W, D)
Draw = Callable[[Array | int, int], Array]
Derivatives = Literal["none", "samples", "samples and step"]  # in what they are traced


class Run(NamedTuple):
    """`batches` updates, each on `batch_size` fresh samples."""

    draw: Draw
    batches: int
    batch_size: int
    order: int
    moving: Array  # (W,): the stages that may change


def descend(subtree: Subtree, run: Run, step: Step, derivatives: Derivatives = "none") -> Array:
    """The scenarios after all updates."""
    draw, batches, batch_size, order, moving = run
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

    if derivatives == "none":
        start = (subtree.scenarios, rule.start(subtree.scenarios))
        return repeat(lambda k, state: update(*state, k * batch_size), start, batches)[0]
    z = iterate(update, smoothed, subtree.scenarios, rule.start, batches, batch_size)
    if derivatives == "samples":
        return z
    return with_tangent_of(z, z + _every_step(*constant((subtree, radius)), run, step))


def _every_step(subtree: Subtree, radius: Array, run: Run, step: Step) -> Array:
    """For the derivative in the step's own numbers: all updates, with boundaries that move."""
    draw, batches, batch_size, order, moving = run
    schedule = Schedule(step, subtree, order, radius, learned=True)
    rule: Rule = Optimiser(step, subtree, order) if is_optimiser(step) else schedule

    @partial(jax.checkpoint, prevent_cse=False)
    def update(state: tuple[Array, Memory], seen: Array) -> tuple[tuple[Array, Memory], None]:
        (z, memory), samples = state, constant(draw(seen, max(batch_size, SMOOTHED_SAMPLES)))
        batch, cells = samples[:batch_size], moving_cells(z, samples, order, subtree.live)
        own = fixed_cells(z, batch, order, subtree.live)
        smooth = _gradient(z, samples, cells, order, SOFTENING * radius) * batch_size / len(samples)
        gradient = project(with_tangent_of(_gradient(z, batch, own, order), smooth), subtree)
        # Adam and its like take a root of the squared gradient, which has no derivative at 0.
        gradient = jnp.where(gradient == 0, 1e-12, gradient)
        change, memory = rule.change(memory, z, gradient, Batch(batch, own, seen, batch_size))
        return (z + jnp.where(moving[:, None], change, 0), memory), None

    start = (subtree.scenarios, rule.start(subtree.scenarios))
    (z, _), _ = scan(update, start, indices(batches) * batch_size)
    return z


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
