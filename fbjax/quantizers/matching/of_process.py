"""The matched tree of a process, stage by stage."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from fbjax._numerics import constant
from fbjax.kernels.loops import when
from fbjax.kernels.sizes import power_of_two
from fbjax.kernels.staging import backend, staging
from fbjax.kernels.tables import blank_tables, side_by_side, take
from fbjax.processes import seeds
from fbjax.processes.dynamics import Dynamics, State
from fbjax.processes.linear import Linear
from fbjax.processes.moments import Moments
from fbjax.processes.simulation import Law
from fbjax.quantizers.matching.correction import Correction, Nodes
from fbjax.quantizers.matching.goals import (
    goal_of,
    lags_wanted,
    lists_all,
    parent_goals,
    products,
    stage_goals,
)
from fbjax.quantizers.matching.misses import warn_of_misses
from fbjax.quantizers.matching.recolouring import recoloured
from fbjax.quantizers.matching.stages import (
    Stage,
    by_parent,
    checked_lags,
    compared_lags,
    over_stages,
    remembered,
    stages_of,
)
from fbjax.quantizers.matching.stepping import advance, next_moments, values_from
from fbjax.quantizers.matching.tails import tails_of
from fbjax.quantizers.matching.value_cells import value_cells
from fbjax.quantizers.matching.white_noise import balanced, noise_cells
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree

# Probabilities move mainly where the noise cannot do the work, as with skew or discrete values.
_TILT = 0.3
_NOTABLE = 0.005  # a shortfall at which a node tries the second start


class _Past(NamedTuple):
    """What led to each node."""

    noise: Array  # (n, lags, k): of the latest stages, newest first
    scores: Array  # (n, lags, D): their standardised values
    totals: Array  # (n, D): all values summed


class _Parents(NamedTuple):
    states: State
    reach: Array  # absolute probabilities
    past: _Past


def matched_tree(dynamics: Dynamics, topology: Topology, seed: Array, order: int) -> Tree:
    xp, law, dim, dtype = backend(), Law(dynamics), dynamics.dim, dynamics.dtype
    stages = stages_of(topology, dim, dynamics.noise_dim)
    cell_seed, fill_seed = seeds.split(seed)
    cells = noise_cells(law, topology, cell_seed, order)
    exact = isinstance(dynamics, Linear) and all(_is_white(stage, dim) for stage in stages)
    own_units = None if exact else _OwnUnits(law, stages, cell_seed)

    def grow(parents: _Parents, stage: Stage) -> tuple[_Parents, tuple[Array, Array]]:
        past, misses = take(parents.past, stage.parent), xp.zeros((), dtype)
        # The cells give the probabilities and, made white, the noise.
        noise, probs = take(cells[:2], cells.rows_of(stage))
        probs, stage_seed = xp.where(stage.live, probs, 0), seeds.derive(fill_seed, stage.t)
        noise = when(
            stage.siblings.min() <= dynamics.noise_dim,
            lambda _: balanced(cells, stage, parents.reach, past.noise, stage_seed),
            noise,
        )
        if own_units:
            noise, probs, scores, misses = own_units.corrected(parents, stage, past, noise, probs)
            past = past._replace(scores=remembered(past.scores, scores))
        states, values = advance(dynamics, parents.states, stage.parent, stage.t, noise)
        past = past._replace(noise=remembered(past.noise, noise), totals=past.totals + values)
        rows = xp.where(stage.live[:, None], side_by_side(values, probs), 0)
        return _Parents(states, probs * take(parents.reach, stage.parent), past), (rows, misses)

    noise_lags, lags = max(int(s.noise_lags) for s in stages), 0 if exact else compared_lags(stages)
    shapes = ((noise_lags, dynamics.noise_dim), (lags, dim), (dim,))
    nothing = _Past._make(np.zeros(shape, dtype) for shape in shapes)
    root = blank_tables(1, _Parents._make((dynamics.start(), np.ones((), dtype), nothing)))
    nodes, misses = over_stages(grow, root, stages)
    tree = Tree(nodes[..., :-1], nodes[..., -1], xp.zeros(dim, dtype), topology)
    if not staging() and np.isfinite(nodes).all():
        warn_of_misses(tree, law.moments(checked_lags(topology)), stages, misses)
    return tree


def _is_white(stage: Stage, dim: int) -> bool:
    """Whether the stage's noise can be white, and unrelated to all earlier noise."""
    free = int((stage.siblings <= dim).sum())
    return free == 0 or (free > dim and int(stage.noise_lags) == int(stage.t))


class _OwnUnits:
    """What white noise leaves unmatched: a nonlinear process's moments, or a narrow stage's."""

    def __init__(self, law: Law, stages: list[Stage], seed: Array) -> None:
        self.dynamics = dynamics = law.dynamics
        dim, width, lags = dynamics.dim, len(stages[-1].parent), compared_lags(stages)
        nonlinear, elements = not isinstance(dynamics, Linear), width * (dynamics.noise_dim + 1)
        self.conditions = nonlinear and any(stage.siblings.max() > dim for stage in stages)
        self.tails = (
            tails_of(law.samples[1]) if nonlinear and any(s.tails for s in stages) else None
        )
        pairs = products(dim, lags, elements, self.tails.mean_depth.shape[1] if self.tails else 0)
        moments = law.moments(lags)
        self.goals = stage_goals(pairs, moments, self.tails)
        self.unlisted = None if lists_all(pairs, dim, lags) else moments.correlations
        self.seed, self.most = seed, max(int(stage.siblings.max()) for stage in stages)
        parents = int(stages[-1].parent[-1]) + 1
        self.samples = min(max(power_of_two(2**19 // parents), 2**10), 2**14)  # for each parent
        self.own_pairs = products(dim, 0, max(elements, width * dim * (dim + 3) // 2))
        self.closely = 1e-7 if dynamics.moments(0) else 1e-2  # a simulation is no better than that

    def corrected(
        self, parents: _Parents, stage: Stage, past: _Past, noise: Array, probs: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The new noise and probabilities, the standardised values, and what is still missed."""
        xp, dynamics, count, dim = backend(), self.dynamics, len(parents.reach), self.dynamics.dim

        def values_of(noise: Array) -> Array:
            return values_from(dynamics, parents.states, stage.parent, stage.t, noise)

        def with_depths(values: Array) -> Array:
            if self.tails is None:
                return values
            depths = self.tails.depths(stage.t, past.totals[:, None] + values)
            return xp.concatenate([depths, values], axis=-1)

        goal, earlier = goal_of(self.goals, stage), past.scores.reshape(len(noise), -1)
        overall = Correction(
            goal,
            lambda z: with_depths(values_of(z)),
            stage.parent,
            count,
            parents.reach,
            earlier,
            _TILT,
        )
        nodes = Nodes(noise, probs, values_of(noise[:, None])[:, 0])

        # Siblings that outnumber the variables get their conditional mean and covariance.
        own, full = None, stage.live & (stage.siblings > dim)
        if self.conditions and (staging() or full.any()):
            moments = next_moments(dynamics, parents.states, count, stage.t, self.samples)
            wanted = by_parent(full.astype(probs.dtype), stage.parent, count) > 0
            goals = parent_goals(self.own_pairs, *moments, wanted)
            own = Correction(goals, values_of, stage.parent, count, None, earlier[:, :0], _TILT)
            every_pair = None
            if not lists_all(self.own_pairs, dim, 0):
                targets = Moments(moments[0], moments[1][:, None]).correlations
                every_pair = partial(recoloured, own, targets=targets, used=wanted[:, None])
            nodes = own.applied(nodes, self.closely, every_pair)

            def from_value_cells(first: Nodes) -> Nodes:
                noise, probs = value_cells(
                    dynamics, parents.states, count, stage, self.most, self.samples, self.seed
                )
                second = Nodes(noise, probs, values_of(noise[:, None])[:, 0])
                second = gentle.applied(second, self.closely, every_pair)
                good = gentle.shortfall(second) <= xp.maximum(own.shortfall(first), _NOTABLE)
                new = take(poor & good, stage.parent)
                return jax.tree.map(lambda a, b: xp.where(new, a.T, b.T).T, second, first)

            gentle = own._replace(widest_nudge=0.0)
            repeats = (nodes.values == xp.roll(nodes.values, 1, 0)).all(1) & full & (stage.rank > 0)
            wasteful = by_parent(repeats.astype(probs.dtype), stage.parent, count) > 0
            # Before the last stage, equal siblings are branches that wait.
            wasteful &= own.goal.wanted.any(1) & (stage.t == dynamics.stages - 1)
            poor = (own.shortfall(nodes) > _NOTABLE) | wasteful
            if not dynamics.traits.positive:
                nodes = when(poor.any(), from_value_cells, nodes)

        # The stage gets its mean, its covariances with itself and the stages before, and its tails.
        nodes = nodes._replace(values=with_depths(nodes.values[:, None])[:, 0])
        unlisted = None
        if self.unlisted is not None:
            targets = take(self.unlisted, stage.t)[None]
            used = lags_wanted(stage, targets.shape[1] - 1)
            untailed = overall._replace(
                goal=goal._replace(mean=goal.mean[:, -dim:], unit=goal.unit[:, -dim:]),
                values_of=values_of,
            )

            def unlisted(nodes: Nodes) -> Nodes:
                nodes = nodes._replace(values=nodes.values[:, -dim:])
                nodes = recoloured(untailed, nodes, targets, used)
                return nodes._replace(values=with_depths(nodes.values[:, None])[:, 0])

        start, nodes = nodes, overall.applied(nodes, self.closely, unlisted)
        nodes = when(
            (overall.shortfall(nodes) > _NOTABLE).any(),
            lambda first: overall.better_of(
                first, overall._replace(widest_nudge=0.0).applied(start, self.closely, unlisted)
            ),
            nodes,
        )

        plain = nodes._replace(values=nodes.values[:, -dim:])
        conditional = abs(constant(own.errors(plain))).max() if own else xp.zeros((), probs.dtype)
        scores = ((nodes.values - goal.mean) * goal.unit)[:, -dim:]
        return nodes.noise, nodes.probs, scores, conditional
