"""Correcting moments in the process's own units, by the least change of noise and probabilities.

This is Levenberg and Marquardt's method. Values only ever come from running the process, so they
stay in its range. Slopes are finite differences, so a step function need not be smooth.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.numerics import constant, einsum, indices, matmul, ratio, segment_sum
from fbjax.kernels import cond, scan, take
from fbjax.kernels.batching import recomputed
from fbjax.quantizers.matching.goals import CORRELATION, MEAN, TAIL, VARIANCE, Goal
from fbjax.quantizers.matching.stages import among_siblings

# The least important kind that each phase matches. Where not all can be had, the last ones win.
# The first phase is rough, and gets a discrete process's nodes onto the right values.
_PHASES = np.array([MEAN, TAIL, CORRELATION, VARIANCE, MEAN], np.int32)
_IMPORTANCE = np.array([3.0, 1.0, 0.5, 0.0])  # of an error of each kind, when results are compared
_ROUGH = 0.05
_ITERATIONS = 12
_LONGEST_STEP = 0.7
_FARTHEST_NOISE = 5.0


class Nodes(NamedTuple):
    noise: Array  # (n, k)
    probs: Array  # (n,), given the parent
    values: Array  # (n, D)


class Correction(NamedTuple):
    goal: Goal
    values_of: Callable[[Array], Array]  # from noise (n, m, k) to values (n, m, D)
    parent: Array  # (n,)
    parents: int
    reach: Array | None  # (P,) for one goal over the stage; None if each parent has its own
    earlier: Array  # (n, lags·D): the standardised values before this stage, newest first
    tilt: float  # how freely probabilities move, beside the noise
    widest_nudge: Array | float = 1.5  # of the noise, for the first slopes

    def at(self, noise: Array, probs: Array) -> Nodes:
        return Nodes(noise, probs, self.values_of(noise[:, None])[:, 0])

    def errors(self, nodes: Nodes) -> Array:
        """(G, K), in deviations, shares of variance and correlations."""
        columns, pairs = self.columns(nodes), self.goal.products
        terms = self._weights(nodes)[:, None] * columns[:, pairs.left] * columns[:, pairs.right]
        sums = self._by_parent(terms) if self.reach is None else terms.sum(0)[None]
        return jnp.where(self.goal.defined, sums - self.goal.targets, 0)

    def shortfall(self, nodes: Nodes) -> Array:
        """(G,): the wanted errors as one number."""
        errors = constant(self.errors(nodes)) * self.goal.wanted
        importance = _IMPORTANCE.astype(errors.dtype)[self.goal.products.kind]
        return jnp.nan_to_num(abs(errors * importance).max(1), nan=np.inf)

    def better_of(self, nodes: Nodes, others: Nodes) -> Nodes:
        better = self.of_nodes(self.shortfall(nodes) <= self.shortfall(others))
        return jax.tree.map(lambda a, b: jnp.where(better, a.T, b.T).T, nodes, others)

    def products(self, nodes: Nodes, left: Array, right: Array) -> Array:
        """(G, i, j): the expected products of two sets of columns."""
        weighted = self._weights(nodes)[:, None] * left
        if self.reach is None:
            return self._by_parent(weighted[:, :, None] * right[:, None])
        return matmul(weighted.T, right)[None]

    def moved_by(self, nodes: Nodes, change: Array, count: Array) -> Nodes:
        """With the least change of noise that gives this change of the standardised values."""
        dim = change.shape[1]
        slopes = self._slopes(nodes, count + 2) * self.of_nodes(self.goal.unit)[:, None]
        gram = matmul(slopes.mT, slopes) + 1e-3 * np.eye(dim, dtype=change.dtype)
        move = matmul(slopes, jnp.linalg.solve(gram, change[..., None]))[..., 0]
        move /= jnp.maximum(abs(move).max(1, keepdims=True) / _LONGEST_STEP, 1)
        noise = (nodes.noise + move).clip(-2 * _FARTHEST_NOISE, 2 * _FARTHEST_NOISE)
        return self.at(noise, nodes.probs)

    def applied(
        self, nodes: Nodes, closely: float = 1e-7, unlisted: Callable[[Nodes], Nodes] | None = None
    ) -> Nodes:
        """Correlations are matched as `closely` as that, and means and variances to rounding.

        `unlisted` matches the correlations that the goal has no room to list. No group ends worse
        than it began.
        """
        rounding = max(1e-10, 20 * float(np.finfo(nodes.noise.dtype).eps))
        tolerances = jnp.array([_ROUGH, _ROUGH / 5, closely, 0, 0], nodes.noise.dtype)
        tolerances = tolerances.clip(rounding)

        def phase(nodes: Nodes, limits: tuple[Array, Array]) -> tuple[Nodes, None]:
            kind, tolerance = limits
            return self._replace(goal=self.goal.up_to(kind))._solved(nodes, tolerance), None

        def run(nodes: Nodes, phases: slice) -> Nodes:
            return scan(phase, nodes, (_PHASES[phases], tolerances[phases]))[0]

        if unlisted is None:
            return self.better_of(run(nodes, slice(None)), nodes)
        return self.better_of(run(unlisted(run(nodes, slice(3))), slice(3, None)), nodes)

    def _solved(self, start: Nodes, tolerance: Array) -> Nodes:
        """The best of the iterates, for each group."""

        def loss(errors: Array) -> Array:
            return (constant(errors) ** 2).sum(1) ** 0.5

        def iterate(state: tuple, count: Array) -> tuple:
            nodes, errors, best, least, going = state
            nodes = self._step(nodes, errors * going[:, None], count)
            errors = self.errors(nodes)
            new = loss(errors)
            better = self.of_nodes(going & (new < least))
            best = jax.tree.map(lambda a, b: jnp.where(better, a.T, b.T).T, nodes, best)
            going &= (new > tolerance) & ((count < 3) | (new < 0.8 * least))
            return nodes, errors, best, jnp.fmin(new, least), going

        def unless_done(state: tuple, count: Array) -> tuple[tuple, None]:
            return cond(state[-1].any(), lambda: iterate(state, count), lambda: state), None

        errors = self.errors(start)
        state = (start, errors, start, loss(errors), loss(errors) > tolerance)
        return scan(recomputed(unless_done), state, indices(_ITERATIONS))[0][2]

    def _step(self, nodes: Nodes, errors: Array, count: Array) -> Nodes:
        dtype = nodes.noise.dtype
        gradients = self._gradients(nodes, count) * self.of_nodes(self.goal.defined)[:, None]
        weighted = self._weights(nodes)[:, None, None] * gradients
        size = errors.shape[1]
        if self.reach is None:
            gram = self._by_parent(matmul(weighted.mT, gradients))
        else:
            gram = matmul(weighted.reshape(-1, size).T, gradients.reshape(-1, size))[None]
        damping = 0.03 * (errors**2).sum(1) + float(np.finfo(dtype).eps) ** 0.6
        gram += damping[:, None, None] * np.eye(size, dtype=dtype)
        multipliers = self.of_nodes(jnp.linalg.solve(gram, errors[..., None]))
        move = -matmul(gradients, multipliers)[..., 0]

        farthest = jnp.maximum(abs(nodes.noise), _FARTHEST_NOISE)
        noise = nodes.noise + _shortened(move[:, :-1])
        noise = jnp.where(abs(noise) > farthest, nodes.noise, noise)
        odds = nodes.probs * jnp.exp(_shortened(self.tilt * move[:, -1:])[:, 0])
        probs = ratio(odds, among_siblings(odds, self.parent, self.parents))
        return self.at(noise, probs)

    def _gradients(self, nodes: Nodes, count: Array) -> Array:
        """(n, k + 1, K): how each product answers a node's noise, and its log probability."""
        pairs, columns = self.goal.products, self.columns(nodes)
        left, right = columns[:, None, pairs.left], columns[:, None, pairs.right]
        slopes = self._slopes(nodes, count) * self.of_nodes(self.goal.unit)[:, None]
        dim = slopes.shape[2]
        right_slopes = slopes[..., pairs.right.clip(max=dim - 1)] * (pairs.right < dim)
        by_noise = slopes[..., pairs.left] * right + left * right_slopes
        terms = left * right
        typical = among_siblings(nodes.probs[:, None, None] * terms, self.parent, self.parents)
        return jnp.concatenate([by_noise, self.tilt * (terms - typical)], axis=1)

    def _slopes(self, nodes: Nodes, count: Array) -> Array:
        """(n, k, D). The first are wide enough to see a jump. Later ones ignore jumps."""
        (_, dim), dtype = nodes.noise.shape, nodes.noise.dtype
        nudge = jnp.maximum(self.widest_nudge * 0.25**count, 0.02).astype(dtype)
        directions = np.concatenate([np.eye(dim, dtype=dtype), -np.eye(dim, dtype=dtype)])
        changes = self.values_of(nodes.noise[:, None] + nudge * directions) - nodes.values[:, None]
        changes = jnp.where(jnp.isfinite(changes), changes, 0)
        up, down = changes[:, :dim], -changes[:, dim:]
        central, limit = (up + down) / 2, 2 * jnp.minimum(abs(up), abs(down))
        jump = (count > 0) & (abs(central) > limit)
        return jnp.where(jump, jnp.sign(central) * limit, central) / nudge

    def columns(self, nodes: Nodes) -> Array:
        now = (nodes.values - self.of_nodes(self.goal.mean)) * self.of_nodes(self.goal.unit)
        return jnp.concatenate([now, self.earlier, jnp.ones_like(now[:, :1])], axis=1)

    def _weights(self, nodes: Nodes) -> Array:
        return nodes.probs if self.reach is None else nodes.probs * take(self.reach, self.parent)

    def _by_parent(self, rows: Array) -> Array:
        return segment_sum(rows, self.parent, self.parents)

    def of_nodes(self, by_group: Array) -> Array:
        """A row for each node, or one that broadcasts to them all."""
        return take(by_group, self.parent) if self.reach is None else by_group


def _shortened(moves: Array) -> Array:
    squares = einsum("nk,nk->n", moves, moves)[:, None] / _LONGEST_STEP**2
    return moves / jnp.maximum(squares, 1) ** 0.5
