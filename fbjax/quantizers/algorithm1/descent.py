"""Projected stochastic gradient descent on one subtree: the inner loop of Algorithm 1."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fbjax.basics.numerics import path_cost, ratio, safe_root, total
from fbjax.kernels import nearest, repeat, with_tangent_of
from fbjax.quantizers.algorithm1.batches import POOLED_SAMPLES, Batch, Draw, next_batch
from fbjax.quantizers.algorithm1.derivatives import differentiable_repeat
from fbjax.quantizers.algorithm1.steps import Memory, Optimiser, Schedule, Step, is_optimiser
from fbjax.quantizers.algorithm1.subtree import Subtree, project

_SOFTENING = 0.15  # of the cells' radius: where, for derivatives, an order-1 gradient turns


class Updates(NamedTuple):
    """A descent makes `batches` updates, each on `batch_size` fresh samples."""

    draw: Draw
    batches: int
    batch_size: int
    order: int
    moving: Array  # (W,): the stages that may change


def descend(subtree: Subtree, updates: Updates, step: Step, differentiable: bool = False) -> Array:
    """Apply all updates z ← z − t_k P ∇f(z) to the scenarios. Derivatives follow the same ones."""
    draw, batches, batch_size, order, moving = updates
    radius = _cell_radius(subtree, draw) if order == 1 else jnp.ones((), subtree.scenarios.dtype)
    rule = (
        Optimiser(step, subtree, order)
        if is_optimiser(step)
        else Schedule(step, subtree, order, radius)
    )

    def update(k: Array, state: tuple[Array, Memory]) -> tuple[Array, Memory]:
        # z and the samples are offsets from the subtree's first scenario, and not the user's
        # values: z ≥ 0 is no bound on those. Differences of them are real, but for `scale`.
        z, memory = state
        batch = next_batch(z, draw, k * batch_size, batch_size, order, subtree.live, differentiable)
        gradient = project(_gradient(z, batch, order, radius), subtree)
        change, memory = rule.change(memory, z, gradient, batch)
        return z + jnp.where(moving[:, None], change, 0), memory

    start = (subtree.scenarios, rule.init(subtree.scenarios))
    if differentiable:
        return differentiable_repeat(update, start, batches)
    return repeat(update, start, batches)[0]


def _gradient(z: Array, batch: Batch, order: int, radius: Array) -> Array:
    """Return for each scenario the gradient of its samples' summed cost."""
    if order == 2:
        return 2 * (batch.sizes()[:, None, None] * z - batch.sum(lambda _, samples: samples))
    return batch.sum(partial(_direction, z, _SOFTENING * radius))


def _direction(z: Array, softening: Array, cell: Array, samples: Array) -> Array:
    """Return the unit vectors from the samples to their scenarios."""
    offset = z[cell] - samples
    squares = total(offset**2)[..., None]
    softened = ratio(offset, safe_root(squares + softening**2, 2))
    return with_tangent_of(ratio(offset, safe_root(squares, 2)), softened)


def _cell_radius(subtree: Subtree, draw: Draw) -> Array:
    samples = draw(0, POOLED_SAMPLES)
    best = nearest(subtree.scenarios, samples, 2, subtree.live)
    stages = subtree.stages.sum(dtype=samples.dtype)
    return safe_root(path_cost(subtree.scenarios[best] - samples, 2).mean() / stages, 2)
