"""Solving the moment equations by the least change of noise and probabilities.

This is Levenberg and Marquardt's method: with the errors e, their Jacobian J and the nodes' weights
W, a step is -Jᵀ (J W Jᵀ + λ I)⁻¹ e. Values only ever come from running the process, so they stay in
its range.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.numerics import constant, indices, ratio, solve_definite
from fbjax.kernels import cond, scan
from fbjax.kernels.batching import recomputed
from fbjax.quantizers.matching.equations import (
    FARTHEST_NOISE,
    LONGEST_STEP,
    MomentEquations,
    Nodes,
    Residuals,
)
from fbjax.quantizers.matching.goals import CORRELATION, MEAN, TAIL, VARIANCE
from fbjax.quantizers.matching.recolouring import recoloured
from fbjax.quantizers.matching.stages import among_siblings

# The least important kind that each phase matches. Where not all can be had, the last ones win.
# The first phase is rough, and gets a discrete process's nodes onto the right values.
_PHASES = np.array([MEAN, TAIL, CORRELATION, VARIANCE, MEAN], np.int32)
_IMPORTANCE = np.array([3.0, 1.0, 0.5, 0.0])  # of an error of each kind, when results are compared
_ROUGH = 0.05
_STEPS = 12


class _Search(NamedTuple):
    """The state of one phase. Its numbers are by group, (G,)."""

    trial: Nodes
    best: Nodes
    least_loss: Array
    shortfall: Array  # of the best nodes
    active: Array


def corrected(
    equations: MomentEquations, start: Nodes, tilt: float, tolerance: Array | float = 1e-7
) -> tuple[Nodes, Array]:
    """The corrected nodes, and each group's shortfall: its largest error, weighted by importance.

    Correlations are matched to `tolerance`, and means and variances to rounding. `tilt` says how
    freely probabilities move, beside the noise. No group ends worse than it began.
    """
    dtype = start.noise.dtype
    rounding = max(1e-10, 20 * float(np.finfo(dtype).eps))
    tolerances = jnp.array([_ROUGH, _ROUGH / 5, tolerance, 0, 0], dtype).clip(rounding)

    def phase(nodes: Nodes, limits: tuple[Array, Array]) -> tuple[Nodes, tuple[Array, Array]]:
        if equations.goal.unlisted is not None:
            nodes = cond(limits[0] == VARIANCE, lambda: recoloured(equations, nodes), lambda: nodes)
        return _solved(equations, nodes, tilt, *limits)

    nodes, (before, after) = scan(phase, start, (_PHASES, tolerances))
    better = after[-1] <= before[0]
    return equations.where(better, nodes, start), jnp.minimum(after[-1], before[0])


def _solved(
    equations: MomentEquations, start: Nodes, tilt: float, kind: Array, tolerance: Array
) -> tuple[Nodes, tuple[Array, Array]]:
    """Each group's best iterate for the moments up to `kind`; its shortfall before and after."""
    goal, dtype = equations.goal, start.noise.dtype
    in_phase = goal.wanted & (goal.products.kind <= kind)
    importance = _IMPORTANCE.astype(dtype)[goal.products.kind]

    def iterate(search: _Search, iteration: Array) -> _Search:
        residuals, slopes = equations.linearised(search.trial, iteration)
        sizes = abs(constant(residuals.errors))
        loss = jnp.where(in_phase, sizes**2, 0).sum(1) ** 0.5
        shortfall = jnp.where(goal.wanted, sizes * importance, 0).max(1)
        better = search.active & ((iteration == 0) | (loss < search.least_loss))
        improving = (iteration < 4) | (loss < 0.8 * search.least_loss)
        active = search.active & (loss > tolerance) & improving & (iteration < _STEPS)

        def step() -> Nodes:
            rows = in_phase & active[:, None]
            return _step(equations, search.trial, residuals, slopes, rows, tilt)

        return _Search(
            cond(active.any(), step, lambda: search.trial),
            equations.where(better, search.trial, search.best),
            jnp.fmin(loss, search.least_loss),
            jnp.where(better, jnp.fmin(shortfall, np.inf), search.shortfall),
            active,
        )

    def unless_done(search: _Search, iteration: Array) -> tuple[_Search, Array]:
        search = cond(search.active.any(), lambda: iterate(search, iteration), lambda: search)
        return search, search.shortfall

    unknown = np.full(len(in_phase), np.inf, dtype)
    search = _Search(start, start, *jnp.array([unknown, unknown]), jnp.asarray(unknown > 0))
    search, shortfalls = scan(recomputed(unless_done), search, indices(_STEPS + 1))
    return search.best, (shortfalls[0], search.shortfall)


def _step(
    equations: MomentEquations,
    nodes: Nodes,
    residuals: Residuals,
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
