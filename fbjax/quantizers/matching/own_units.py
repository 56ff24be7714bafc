"""Correcting what white noise leaves unmatched: a nonlinear process, or a narrow stage.

First each family of siblings gets its conditional moments. Then the stage as a whole gets its mean,
its covariances with itself and the stages before, and its tails. Where a correction falls short, a
second attempt takes only narrow differences, which a jump in the step function cannot mislead.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import indices, segment_sum
from fbjax.kernels import fold, kernel, power_of_two, take, to_host
from fbjax.kernels.driver import lazy_cond
from fbjax.processes.dynamics import Dynamics, State, closed_moments
from fbjax.processes.moments import Moments
from fbjax.processes.sampling.simulation import Law
from fbjax.quantizers.matching.conditional import next_moments, value_cells, values_from
from fbjax.quantizers.matching.correction import corrected, needs_correction
from fbjax.quantizers.matching.equations import WIDEST_DIFFERENCE, MomentEquations, Nodes
from fbjax.quantizers.matching.goals import Goal, Products, goal_of, products, stage_goals
from fbjax.quantizers.matching.stages import Stage, compared_lags
from fbjax.quantizers.matching.tails import Tails, tails_of

# Probabilities move mainly where the noise cannot do the work, as with skew or discrete values.
_TILT = 0.3
_NOTABLE = 0.005  # a shortfall that calls for the second attempt
_WIDEST_NOISE = 2.0  # a variance that calls for it too


class Draft(NamedTuple):
    """A stage's nodes while they are corrected, and what led to them."""

    nodes: Nodes
    states: State  # of the parents
    reach: Array  # the parents' absolute probabilities
    earlier: Array  # (n, lags, D): each node's standardised history, newest first
    totals: Array  # (n, D): the sum of its earlier values
    conditional: Moments | None = None  # of the stage, given each parent


class Measured(NamedTuple):
    """A stage's nodes, and how they compare with their goals."""

    nodes: Nodes
    scores: Array  # (n, D): the standardised values
    conditional_miss: Array  # the largest error in a family's moments
    needs_correction: Array  # of the stage as a whole


class Targets(NamedTuple):
    """What the corrections of all stages aim at."""

    dynamics: Dynamics
    goals: Goal
    tails: Tails | None
    family_products: Products
    tolerance: float  # of correlations


class _Best(NamedTuple):
    """The best nodes so far, and the groups that another attempt might help."""

    nodes: Nodes
    shortfall: Any
    poor: Any


class OwnUnits:
    """The correction of each stage of one tree."""

    def __init__(self, law: Law, moments: Moments, stages: list[Stage], seed: Array) -> None:
        dynamics, self.lags = law.dynamics, compared_lags(stages)
        dim, width = dynamics.dim, len(stages[-1].parent)
        self._seed, self._most_children = seed, max(int(stage.siblings.max()) for stage in stages)
        self._samples = min(max(power_of_two(2**15 // stages[-1].parents), 2**10), 2**14)
        with_tails = not dynamics.linear and any(stage.tails for stage in stages)
        tails = tails_of(law.samples[1]) if with_tails else None
        elements = width * (dynamics.noise_dim + 1)
        pairs = products(dim, self.lags, elements, tails.mean_depth.shape[1] if tails else 0)
        family_pairs = products(dim, 0, max(elements, width * dim * (dim + 3) // 2))
        simulated = closed_moments(dynamics, moments.lagged.shape[1] - 1) is None
        tolerance = 1e-2 if simulated else 1e-7  # a simulation is no better than that
        goals = stage_goals(pairs, moments, tails)
        self.targets = Targets(dynamics, goals, tails, family_pairs, tolerance)

    def corrected(self, stage: Stage, draft: Draft) -> Measured:
        dynamics = self.targets.dynamics
        if not dynamics.linear and self._most_children > dynamics.dim:
            zeros = np.zeros((stage.parents, 1, dynamics.dim, dynamics.dim), dynamics.dtype)
            draft = draft._replace(conditional=Moments._make((zeros[:, 0, 0], zeros)))
            any_large = stage.siblings.max() > dynamics.dim
            draft = lazy_cond(any_large, partial(self._families, stage), draft)

        def correct_stage(_: Measured) -> Measured:
            correct = partial(_corrected_stage, self.targets, stage)
            restart = None if dynamics.linear else lambda start: start
            return _measured(self.targets, stage, _attempts(correct, draft, 1, restart))

        measured = _measured(self.targets, stage, draft)
        return lazy_cond(measured.needs_correction, correct_stage, measured)

    def _families(self, stage: Stage, draft: Draft) -> Draft:
        dynamics, count = self.targets.dynamics, stage.parents
        moments = next_moments(dynamics, draft.states, count, stage.t, self._samples)

        def from_value_cells(start: Draft) -> Draft:
            sizes = (self._most_children, self._samples)
            nodes = value_cells(dynamics, draft.states, stage, *sizes, self._seed)
            return start._replace(nodes=nodes)

        correct = partial(_corrected_families, self.targets, stage)
        restart = None if dynamics.log_linear else from_value_cells
        return _attempts(correct, draft._replace(conditional=moments), count, restart)


def _attempts(
    correct: Callable[..., _Best], draft: Draft, groups: int, restart: Callable | None
) -> Draft:
    """Correct the draft, and if any group stays poor, its `restart` too."""

    def attempt(best: _Best, number: Array) -> _Best:
        def again(best: _Best) -> _Best:
            start = lazy_cond(number > 0, restart, draft) if restart else draft
            return correct(start, best, number)

        return lazy_cond(to_host(best.poor).any(), again, best)

    unknown = np.full(groups, np.inf, draft.reach.dtype)
    untried = _Best(draft.nodes, unknown, unknown > 0)
    return draft._replace(nodes=fold(attempt, untried, [indices(2 if restart else 1)]).nodes)


def _family_equations(targets: Targets, stage: Stage, draft: Draft) -> MomentEquations:
    """Siblings that outnumber the variables get their conditional mean and covariance."""
    dynamics = targets.dynamics
    enough = stage.children > dynamics.dim
    goal = stage_goals(targets.family_products, draft.conditional, wanted=enough)
    values_of = partial(values_from, dynamics, take(draft.states, stage.parent), stage.t)
    return MomentEquations(goal, values_of, stage.parent, stage.parents, None, draft.totals[:, :0])


@kernel()
def _corrected_families(
    targets: Targets, stage: Stage, draft: Draft, best: _Best, attempt: Array
) -> _Best:
    equations = _family_equations(targets, stage, draft)
    best = _attempt(equations, draft.nodes, targets.tolerance, best, attempt)
    if targets.dynamics.log_linear:
        return best
    # Before the last stage, equal siblings only postpone their branching. There they are a waste.
    values = equations.values_of(best.nodes.noise[:, None])[:, 0]
    is_repeat = (values == jnp.roll(values, 1, 0)).all(1) & (stage.rank > 0) & stage.live
    repeats = segment_sum(is_repeat.astype(np.int32), stage.parent, stage.parents) > 0
    is_last = stage.t == targets.dynamics.stages - 1
    # Noise that is spread far wider than its law stands in for a rare event that the cells missed.
    noise, probs = best.nodes
    spread = segment_sum(probs[:, None] * noise**2, stage.parent, stage.parents).max(1)
    suspect = (repeats & is_last) | (spread > _WIDEST_NOISE)
    return best._replace(poor=best.poor | (suspect & equations.goal.wanted.any(1)))


@kernel()
def _corrected_stage(
    targets: Targets, stage: Stage, draft: Draft, best: _Best, attempt: Array
) -> _Best:
    equations = _stage_equations(targets, stage, draft)
    return _attempt(equations, draft.nodes, targets.tolerance, best, attempt)


def _stage_equations(targets: Targets, stage: Stage, draft: Draft) -> MomentEquations:
    states, tails = take(draft.states, stage.parent), targets.tails

    def depths_and_values(noise: Array) -> Array:
        values = values_from(targets.dynamics, states, stage.t, noise)
        if tails is None:
            return values
        return jnp.concatenate([tails.depths(stage.t, draft.totals[:, None] + values), values], 2)

    goal, earlier = goal_of(targets.goals, stage), draft.earlier.reshape(len(stage.parent), -1)
    family = (stage.parent, stage.parents, draft.reach)
    return MomentEquations(goal, depths_and_values, *family, earlier)


def _attempt(
    equations: MomentEquations, start: Nodes, tolerance: float, best: _Best, number: Array
) -> _Best:
    """Correct `start`, and keep the result in the poor groups where it is no worse."""
    widest = jnp.where(number == 0, WIDEST_DIFFERENCE, 0).astype(start.noise.dtype)
    equations = equations._replace(widest_difference=widest)
    nodes, shortfall = corrected(equations, start, _TILT, tolerance)
    accepted = best.poor & (shortfall <= jnp.maximum(best.shortfall, _NOTABLE))
    return _Best(equations.where(accepted, nodes, best.nodes), shortfall, shortfall > _NOTABLE)


@kernel()
def _measured(targets: Targets, stage: Stage, draft: Draft) -> Measured:
    equations, (noise, probs) = _stage_equations(targets, stage, draft), draft.nodes
    with_depths, dim = equations.values_of(noise[:, None])[:, 0], targets.dynamics.dim
    residuals, miss = equations.residuals(with_depths, probs), jnp.zeros((), probs.dtype)
    if draft.conditional:
        own = _family_equations(targets, stage, draft).residuals(with_depths[:, -dim:], probs)
        miss = abs(lax.stop_gradient(own.errors)).max()
    scores = residuals.columns[:, : with_depths.shape[1]][:, -dim:]
    errors = lax.stop_gradient(residuals.errors)
    unmatched = needs_correction(equations.goal, errors, targets.tolerance)
    return Measured(draft.nodes, scores, miss, unmatched)
