"""Solving the moment equations by the least change of noise and probabilities.

This is Levenberg and Marquardt's method: with the errors e, their Jacobian J and the nodes' weights
W, a step is -Jᵀ (J W Jᵀ + λ I)⁻¹ e. Values only ever come from running the process, so they stay in
its range.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from fbjax.basics.numerics import indices, ratio, solve_definite
from fbjax.kernels import checkpointed, cond, scan, take
from fbjax.quantizers.matching.equations import (
    FARTHEST_NOISE,
    LONGEST_STEP,
    MomentEquations,
    MomentErrors,
    Nodes,
)
from fbjax.quantizers.matching.goals import CORRELATION, MEAN, TAIL, VARIANCE, Goal
from fbjax.quantizers.matching.recolouring import recoloured
from fbjax.quantizers.matching.stages import among_siblings

# The least important kind that each phase matches. Where not all can be had, the last ones win.
# The first phase is rough, and gets a discrete process's nodes onto the right values.
_PHASES = np.array([MEAN, TAIL, CORRELATION, VARIANCE, MEAN], np.int32)
_IMPORTANCE = np.array([3.0, 1.0, 0.5, 0.0])  # of an error of each kind, when results are compared
_ROUGH = 0.05
_STEPS = 12


class _Search(NamedTuple):
    """The state of the iteration."""

    trial: Nodes
    best: Nodes
    errors: Array  # (G, K): of the best nodes, and NaN until they are known
    first_errors: Array  # of the start
    active: Array  # (G,)


def needs_correction(goal: Goal, errors: Array, tolerance: Array | float) -> Array:
    """Whether any phase of `corrected` would take a step."""
    in_phase = goal.wanted & (goal.products.kind <= _PHASES[:, None, None])
    losses = _loss(errors, in_phase)
    return ~(losses <= _tolerances(tolerance, errors.dtype)[:, None]).all()


def corrected(
    equations: MomentEquations, start: Nodes, tilt: float, tolerance: Array | float = 1e-7
) -> tuple[Nodes, Array]:
    """The corrected nodes, and each group's shortfall: its largest error, weighted by importance.

    Correlations are matched to `tolerance`, and means and variances to rounding. `tilt` says how
    freely probabilities move, beside the noise. No group ends worse than it began.
    """
    goal, dtype = equations.goal, start.noise.dtype
    importance = _IMPORTANCE.astype(dtype)[goal.products.kind]

    def shortfall(errors: Array) -> Array:
        return jnp.fmin(jnp.where(goal.wanted, abs(errors) * importance, 0).max(1), np.inf)

    def iterate(search: _Search, iteration: Array, in_phase: Array, tolerance: Array) -> _Search:
        least_loss = _loss(search.errors, in_phase)
        residuals, slopes = equations.linearised(search.trial, iteration, least_loss)
        errors = lax.stop_gradient(residuals.errors)
        loss = _loss(errors, in_phase)
        better = (iteration == 0) | (search.active & (loss < least_loss))
        improving = (iteration < 4) | (loss < 0.8 * least_loss)
        active = (iteration == 0) | (search.active & improving & (iteration < _STEPS))
        active &= loss > tolerance
        best = equations.where(better, search.trial, search.best)

        def step() -> Nodes:
            rows = in_phase & active[:, None]
            return _step(equations, search.trial, residuals, slopes, rows, tilt)

        return _Search(
            cond(active.any(), step, lambda: best),  # so the next phase starts from the best
            best,
            jnp.where(better[:, None], errors, search.errors),
            jnp.where(jnp.isnan(search.first_errors), errors, search.first_errors),
            active,
        )

    def unless_done(search: _Search, planned: tuple[Array, ...]) -> tuple[_Search, None]:
        kind, limit, iteration = planned
        if goal.unlisted is not None:
            due = (kind == VARIANCE) & (iteration == 0)
            trial = cond(due, lambda: recoloured(equations, search.trial), lambda: search.trial)
            search = search._replace(trial=trial)
        in_phase = goal.wanted & (goal.products.kind <= kind)
        due = (iteration == 0) | search.active.any()
        return cond(due, lambda: iterate(search, iteration, in_phase, limit), lambda: search), None

    unknown: Any = np.full(goal.wanted.shape, np.nan, dtype)
    search = _Search(start, start, unknown, unknown, unknown[:, 0] > 0)
    phase, iteration = divmod(indices(len(_PHASES) * (_STEPS + 1)), _STEPS + 1)
    plan = (_PHASES[phase], take(_tolerances(tolerance, dtype), phase), iteration)
    search = scan(checkpointed(unless_done), search, plan)[0]
    last, first = shortfall(search.errors), shortfall(search.first_errors)
    return equations.where(last <= first, search.best, start), jnp.minimum(last, first)


def _loss(errors: Array, in_phase: Array) -> Array:
    return jnp.sqrt(jnp.where(in_phase, errors**2, 0).sum(-1))


def _tolerances(of_correlations: Array | float, dtype: DTypeLike) -> Array:
    """The loss at which each phase ends."""
    rounding = max(1e-10, 20 * float(np.finfo(dtype).eps))
    fixed = np.array([_ROUGH, _ROUGH / 5, 0, 0, 0], dtype).clip(rounding)
    return jnp.where(np.equal(_PHASES, CORRELATION), jnp.maximum(of_correlations, fixed), fixed)


def _step(
    equations: MomentEquations,
    nodes: Nodes,
    residuals: MomentErrors,
    slopes: Array,
    rows: Array,
    tilt: float,
) -> Nodes:
    """One step on the equations that `rows` (G, K) marks."""
    errors, eps = jnp.where(rows, residuals.errors, 0), float(np.finfo(slopes.dtype).eps)
    by_noise, by_odds = equations.jacobian(residuals, slopes)
    jacobian = jnp.concatenate([by_noise, tilt * by_odds], axis=1)
    jacobian = jnp.where(equations.of_nodes(rows)[:, None], jacobian, 0)
    gram = equations.expected_products(nodes.probs, jacobian, jacobian)
    # The term in the diagonal keeps the matrix definite despite rounding.
    damping = 0.03 * (errors**2).sum(1)[:, None, None] + eps**0.6 + 32 * eps * gram
    gram += damping * np.eye(errors.shape[1], dtype=gram.dtype)
    multipliers = equations.of_nodes(solve_definite(gram, errors[..., None]))
    move = -(jacobian * multipliers.mT).sum(2)

    noise_move = move[:, :-1]
    noise_move /= jnp.maximum((noise_move**2).sum(1, keepdims=True) / LONGEST_STEP**2, 1) ** 0.5
    noise, farthest = nodes.noise + noise_move, jnp.maximum(abs(nodes.noise), FARTHEST_NOISE)
    noise = jnp.where(abs(noise) > farthest, nodes.noise, noise)
    odds = nodes.probs * jnp.exp((tilt * move[:, -1]).clip(-LONGEST_STEP, LONGEST_STEP))
    return Nodes(noise, ratio(odds, among_siblings(odds, equations.parent, equations.parents)))
