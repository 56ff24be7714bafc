"""Correcting what white noise leaves unmatched: a nonlinear process, or a narrow stage.

First each family of siblings gets its conditional moments. Then the stage as a whole gets its mean,
its covariances with itself and the stages before, and its tails. Where a correction falls short, a
second attempt takes only narrow slopes, which a jump in the step function cannot mislead.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fbjax.basics.numerics import constant, indices, segment_sum
from fbjax.kernels import kernel, take
from fbjax.kernels.driver import fold, when
from fbjax.kernels.sizes import power_of_two
from fbjax.processes.dynamics import Dynamics, State, closed_moments
from fbjax.processes.moments import Moments
from fbjax.processes.sampling.simulation import Law
from fbjax.quantizers.matching.correction import Correction, Nodes
from fbjax.quantizers.matching.goals import (
    Goal,
    Products,
    goal_of,
    lags_wanted,
    parent_goals,
    products,
    stage_goals,
)
from fbjax.quantizers.matching.recolouring import recoloured
from fbjax.quantizers.matching.stages import Stage, compared_lags
from fbjax.quantizers.matching.stepping import next_moments, values_from
from fbjax.quantizers.matching.tails import Tails, tails_of
from fbjax.quantizers.matching.value_cells import value_cells

# Probabilities move mainly where the noise cannot do the work, as with skew or discrete values.
_TILT = 0.3
_NOTABLE = 0.005  # a shortfall that calls for the second attempt
_WIDEST_NUDGE = 1.5


class Draft(NamedTuple):
    """A stage's nodes while they are corrected, and what led to them."""

    noise: Array
    probs: Array
    scores: Array  # the standardised values
    conditional_miss: Array
    states: State  # of the parents
    reach: Array
    earlier: Array  # (n, lags, D): each node's standardised history, newest first
    totals: Array


class _Aim(NamedTuple):
    dynamics: Dynamics
    goal: Goal
    stage: Stage
    closely: float
    tails: Tails | None = None


class _Best(NamedTuple):
    """The best nodes so far, and the groups that another attempt might help."""

    noise: Array
    probs: Array
    poor: Array
    any_poor: Array


class OwnUnits:
    def __init__(self, law: Law, stages: list[Stage], seed: Array) -> None:
        self.dynamics = dynamics = law.dynamics
        dim, width, self.lags = dynamics.dim, len(stages[-1].parent), compared_lags(stages)
        self.seed, self.most = seed, max(int(stage.siblings.max()) for stage in stages)
        elements = width * (dynamics.noise_dim + 1)
        with_tails = not dynamics.linear and any(stage.tails for stage in stages)
        self.tails = tails_of(law.samples[1]) if with_tails else None
        depths = self.tails.mean_depth.shape[1] if self.tails else 0
        pairs = products(dim, self.lags, elements, depths)
        self.goals = stage_goals(pairs, law.moments(self.lags), self.tails)
        self.own_pairs = products(dim, 0, max(elements, width * dim * (dim + 3) // 2))
        self.samples = min(max(power_of_two(2**15 // len(stages[-1].parents)), 2**10), 2**14)
        # A simulation is no better than that.
        self.closely = 1e-7 if closed_moments(dynamics, self.lags) else 1e-2

    def corrected(self, stage: Stage, draft: Draft) -> Draft:
        dynamics, count, own_goal = self.dynamics, len(stage.parents), None
        if not dynamics.linear and self.most > dynamics.dim:
            moments = next_moments(dynamics, draft.states, count, stage.t, self.samples)
            own_goal = _family_goals(self.own_pairs, *moments, stage)

            def from_value_cells(start: Draft) -> Draft:
                sizes = (self.most, self.samples)
                noise, probs = value_cells(dynamics, draft.states, stage, *sizes, self.seed)
                return start._replace(noise=noise, probs=probs)

            correct = partial(_corrected_families, _Aim(dynamics, own_goal, stage, self.closely))
            restart = None if dynamics.log_linear else from_value_cells
            draft = _attempts(correct, draft, count, restart)
        aim = _Aim(dynamics, self.goals, stage, self.closely, self.tails)
        correct = partial(_corrected_stage, aim)
        draft = _attempts(correct, draft, 1, None if dynamics.linear else lambda start: start)
        return _measured(dynamics, self.goals, own_goal, stage, draft)


def _attempts(
    correct: Callable[..., _Best], draft: Draft, groups: int, restart: Callable | None
) -> Draft:
    """Correct the draft, and if any group stays poor, its `restart` too."""

    def attempt(best: _Best, number: Array) -> _Best:
        def corrected(best: _Best) -> _Best:
            return correct(when(number > 0, restart, draft) if restart else draft, best, number)

        return when(best.any_poor, corrected, best)

    untried = _Best._make((draft.noise, draft.probs, indices(groups) >= 0, indices(1)[0] == 0))
    best = fold(attempt, untried, [indices(2 if restart else 1)])
    return draft._replace(noise=best.noise, probs=best.probs)


@kernel()
def _family_goals(pairs: Products, mean: Array, cov: Array, stage: Stage) -> Goal:
    """Siblings that outnumber the variables get their conditional mean and covariance."""
    full = (stage.live & (stage.siblings > mean.shape[1])).astype(mean.dtype)
    wanted = segment_sum(full, stage.parent, len(mean)) > 0
    return parent_goals(pairs, Moments(mean, cov[:, None]), wanted)


def _of_families(dynamics: Dynamics, goal: Goal, stage: Stage, draft: Draft) -> Correction:
    values_of = partial(values_from, dynamics, take(draft.states, stage.parent), stage.t)
    no_history = draft.scores[:, :0]
    return Correction(goal, values_of, stage.parent, len(stage.parents), None, no_history, _TILT)


@kernel()
def _corrected_families(aim: _Aim, draft: Draft, best: _Best, attempt: Array) -> _Best:
    dynamics, goal, stage, closely, _ = aim
    correction = _of_families(dynamics, goal, stage, draft)._replace(widest_nudge=_nudge(attempt))
    unlisted = None
    if goal.unlisted is not None:
        used = goal.wanted.any(1, keepdims=True)
        unlisted = partial(recoloured, correction, targets=goal.unlisted, used=used)
    nodes = correction.applied(correction.at(draft.noise, draft.probs), closely, unlisted)
    # Before the last stage, equal siblings are branches that wait. There they are a waste.
    repeats = (nodes.values == jnp.roll(nodes.values, 1, 0)).all(1) & stage.live & (stage.rank > 0)
    wasteful = segment_sum(repeats.astype(nodes.probs.dtype), stage.parent, len(stage.parents)) > 0
    wasteful &= goal.wanted.any(1) & (stage.t == dynamics.stages - 1)
    return _better(correction, nodes, best, attempt, wasteful)


@kernel()
def _corrected_stage(aim: _Aim, draft: Draft, best: _Best, attempt: Array) -> _Best:
    dynamics, goals, stage, closely, tails = aim
    values_of = partial(values_from, dynamics, take(draft.states, stage.parent), stage.t)

    def with_depths(noise: Array) -> Array:
        values = values_of(noise)
        if tails is None:
            return values
        return jnp.concatenate([tails.depths(stage.t, draft.totals[:, None] + values), values], 2)

    goal, earlier = goal_of(goals, stage), draft.earlier.reshape(len(draft.noise), -1)
    family = (stage.parent, len(stage.parents), draft.reach, earlier, _TILT, _nudge(attempt))
    correction = Correction(goal, with_depths, *family)

    def unlisted(nodes: Nodes) -> Nodes:
        assert goal.unlisted is not None
        dim = dynamics.dim
        columns = goal._replace(mean=goal.mean[:, -dim:], unit=goal.unit[:, -dim:])
        plain = Correction(columns, values_of, *family)
        used = lags_wanted(stage, draft.earlier.shape[1])
        return correction.at(*recoloured(plain, plain.at(*nodes[:2]), goal.unlisted, used)[:2])

    start = correction.at(draft.noise, draft.probs)
    nodes = correction.applied(start, closely, None if goal.unlisted is None else unlisted)
    return _better(correction, nodes, best, attempt, False)


def _nudge(attempt: Array) -> Array:
    return jnp.where(attempt == 0, _WIDEST_NUDGE, 0.0)


def _better(
    correction: Correction, nodes: Nodes, best: _Best, attempt: Array, wasteful: Array | bool
) -> _Best:
    shortfall, before = (correction.shortfall(x) for x in (nodes, correction.at(*best[:2])))
    take_new = best.poor & ((attempt == 0) | (shortfall <= jnp.maximum(before, _NOTABLE)))
    new = correction.of_nodes(take_new)
    poor = (shortfall > _NOTABLE) | wasteful
    noise = jnp.where(new[:, None], nodes.noise, best.noise)
    probs = jnp.where(new, nodes.probs, best.probs)
    return _Best(noise, probs, poor, poor.any())


@kernel()
def _measured(
    dynamics: Dynamics, goals: Goal, own_goal: Goal | None, stage: Stage, draft: Draft
) -> Draft:
    states, dim = take(draft.states, stage.parent), dynamics.dim
    values = values_from(dynamics, states, stage.t, draft.noise[:, None])[:, 0]
    mean, unit = take((goals.mean[:, -dim:], goals.unit[:, -dim:]), stage.t)
    if own_goal:
        nodes = Nodes(draft.noise, draft.probs, values)
        errors = _of_families(dynamics, own_goal, stage, draft).errors(nodes)
        draft = draft._replace(conditional_miss=abs(constant(errors)).max())
    return draft._replace(scores=(values - mean) * unit)
