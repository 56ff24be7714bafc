"""Transport from a sampled law to a few points with given probabilities."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import indices, matmul, ratio, solve_definite
from fbjax.kernels import repeat_while, saved
from fbjax.kernels.cells import smallest
from fbjax.kernels.derivatives import implicit_solution
from fbjax.transport.cells import Assignment

# This is a share of the mean margin between the best and the second-best point.
_FINAL_TEMPERATURE = 0.015


class SoftCells(NamedTuple):
    """A sample goes to point i with probability softmax((potentials - costs) / temperature)_i."""

    potentials: Array
    temperature: Array
    margin: Array
    mass_error: Array


def two_best(scores: Array) -> tuple[Array, Array, Array]:
    """The lowest and second-lowest rows of (M, ...) scores, and the margin between them."""
    rows = indices(len(scores)).reshape(-1, *[1] * (scores.ndim - 1))
    best = lax.argmin(scores, 0, np.int32)
    second = lax.argmin(jnp.where(rows == best, jnp.inf, scores), 0, np.int32)
    pair = jnp.take_along_axis(scores, jnp.stack([best, second]), 0)
    return best, second, jnp.where(jnp.isfinite(pair[1]), pair[1] - pair[0], 0)


def reduced_costs(costs: Array, potentials: Array, probs: Array) -> Array:
    """Costs (M, N) less the potentials, infinite for points that may receive nothing."""
    return jnp.where(probs[:, None] > 0, costs - potentials[:, None], jnp.inf)


def partition(costs: Array, probs: Array, solved: tuple[Array, Array] | None = None) -> SoftCells:
    """Split equally weighted samples among M points, for costs (M, N).

    Newton's method on the entropic dual, while the temperature falls. The entropy that remains
    splits ties, which no hard partition could. `solved` may hold the potentials and the
    temperature of a similar problem to start from, or zeros.
    """
    costs, probs = lax.stop_gradient((costs, probs))
    live, tiny = probs > 0, jnp.finfo(costs.dtype).tiny
    mean_cost = matmul(probs, costs.mean(1))
    spread = mean_cost - smallest(reduced_costs(costs, 0 * probs, probs)).mean()
    floor = 1e-4 * spread + 256 * jnp.finfo(costs.dtype).eps * jnp.abs(mean_cost) + tiny

    def improve(state: tuple) -> tuple:
        step, potentials, temperature, *_ = state
        scores = reduced_costs(costs, potentials, probs)
        scores = scores - smallest(scores)
        weights = jnp.exp(-jnp.minimum(scores / temperature, 40))
        weights = weights / weights.sum(0)
        mass = weights.mean(1)
        hessian = jnp.diag(jnp.where(live, 1.001 * mass + 1e-3 * probs, 1))
        hessian -= matmul(weights, weights.T) / costs.shape[1]
        move = solve_definite(hessian, jnp.where(live, probs - mass, 0)[:, None])[:, 0]
        shortening = jnp.maximum(1, jnp.abs(move).max() / 3)
        potentials += temperature * move / shortening
        runner_up = smallest(jnp.where(scores > 0, scores, jnp.inf))
        margin = _typical(jnp.where(jnp.isfinite(runner_up), runner_up, 0))
        error = jnp.abs(mass - probs).sum()
        coldest = jnp.maximum(_FINAL_TEMPERATURE * margin, floor)
        cold = temperature < 1.5 * coldest
        colder = jnp.maximum(temperature / 2, coldest)
        # A step is a few temperatures long, so a rare point must find its samples while it is warm.
        unsettled = (error > 0.1) | (shortening > 1)
        temperature = jnp.where(cold | unsettled, temperature, colder)
        return step + 1, potentials, temperature, margin, error, cold & (error < 2e-4)

    potentials, temperature = lax.stop_gradient(solved or (0 * probs, 0 * spread))
    # A fresh start takes off each point's mean cost, so that even a remote one competes.
    level = jnp.where(live, costs.mean(1) - mean_cost, 0)
    warm = (mean_cost - smallest(reduced_costs(costs, level, probs)).mean()) / 2 + floor
    potentials = jnp.where(temperature > 0, potentials, level)
    temperature = jnp.where(temperature > 0, temperature, warm)
    start = (0, potentials, temperature, spread, 1 + 0 * spread, live.sum() < 0)
    state = repeat_while(lambda s: (s[0] < 100) & ~s[-1], improve, start)
    return SoftCells(*state[1:5])


def _typical(margins: Array) -> Array:
    """The mean, but at most twice the geometric one, as a heavy tail would blur all boundaries."""
    logs = jnp.log(jnp.where(margins > 0, margins, margins.mean()))
    return jnp.minimum(margins.mean(), 2 * jnp.exp(logs.mean()))


def differentiable_partition(costs: Array, probs: Array, solved: tuple[Array, Array]) -> SoftCells:
    """Call `partition`, and give its potentials the derivative that keeps the cells' masses."""
    found = saved(partition(costs, probs, solved))
    unit = jnp.where(found.margin > 0, found.margin, 1)

    potentials = implicit_solution(_mass_excess, found.potentials / unit, costs / unit, probs)
    return found._replace(potentials=unit * potentials)


def _mass_excess(potentials: Array, costs: Array, probs: Array) -> Array:
    cells = Assignment.from_margins(*two_best(reduced_costs(costs, potentials, probs)), len(probs))
    return ratio(cells.sizes() / costs.shape[1] - probs, lax.stop_gradient(probs))


def dual_value(costs: Array, potentials: Array, probs: Array) -> Array:
    """The transport cost that the potentials certify, as a mean over the samples of `costs`."""
    return reduced_costs(costs, potentials, probs).min(0).mean() + matmul(potentials, probs)
