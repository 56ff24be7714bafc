"""The moment equations of a stage's nodes, and their derivatives.

For each pair (i, j) of standardised columns z that the goal lists, the equation is
Σ_nodes weight · z_i · z_j = target. The unknowns are each node's noise and log probability. Slopes
in the noise are finite differences, so a step function need not be smooth.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.numerics import matmul, segment_sum
from fbjax.kernels import take
from fbjax.quantizers.matching.goals import Goal

WIDEST_DIFFERENCE = 1.5  # of the noise, for the first slopes
_WIDTH_PER_LOSS = 30
FARTHEST_NOISE = 5.0
LONGEST_STEP = 0.7


class Nodes(NamedTuple):
    noise: Array  # (n, k)
    probs: Array  # (n,), given the parent


class MomentErrors(NamedTuple):
    columns: Array  # (n, C): each node's standardised values, its earlier ones, and 1
    family_means: Array  # (P, K): of each product, over a parent's children
    errors: Array  # (G, K): in deviations, shares of variance and correlations


class MomentEquations(NamedTuple):
    """K equations for each of G groups of nodes: the whole stage, or each family of siblings."""

    goal: Goal
    values_of: Callable[[Array], Array]  # from noise (n, m, k) to values (n, m, D)
    parent: Array  # (n,)
    parents: int
    reach: Array | None  # (P,): the parents' absolute probabilities, if the group is the stage
    earlier: Array  # (n, lags·D): the standardised values before this stage, newest first
    widest_difference: Array | float = WIDEST_DIFFERENCE

    def residuals(self, values: Array, probs: Array) -> MomentErrors:
        now = (values - self.of_nodes(self.goal.mean)) * self.of_nodes(self.goal.unit)
        columns = jnp.concatenate([now, self.earlier, jnp.ones_like(now[:, :1])], axis=1)
        pairs = self.goal.products
        terms = probs[:, None] * columns[:, pairs.left] * columns[:, pairs.right]
        family_means = segment_sum(terms, self.parent, self.parents)
        means = family_means if self.reach is None else matmul(self.reach[None], family_means)
        errors = jnp.where(self.goal.defined, means - self.goal.targets, 0)
        return MomentErrors(columns, family_means, errors)

    def linearised(self, nodes: Nodes, iteration: Array, loss: Array) -> tuple[MomentErrors, Array]:
        """The residuals, and the slopes (n, k, D) of the standardised values in the noise.

        The first differences are wide enough to see a jump, and later ones ignore jumps. They also
        shrink with each group's `loss`, as in Steffensen's method, to converge quadratically.
        """
        (_, dim), dtype = nodes.noise.shape, nodes.noise.dtype
        width = jnp.maximum(self.widest_difference * 0.25 ** iteration.astype(dtype), 0.02)
        by_loss = jnp.maximum(_WIDTH_PER_LOSS * loss, float(np.finfo(dtype).eps) ** 0.25)
        width = jnp.fmin(width, self.of_nodes(by_loss))[:, None, None]
        # One call for all points, so that the process is traced and compiled once.
        stencil = np.concatenate([np.zeros((1, dim)), np.eye(dim), -np.eye(dim)]).astype(dtype)
        values = self.values_of(nodes.noise[:, None] + width * stencil)
        changes = values[:, 1:] - values[:, :1]
        changes = jnp.where(jnp.isfinite(changes), changes, 0)
        up, down = changes[:, :dim], -changes[:, dim:]
        central, limit = (up + down) / 2, 2 * jnp.minimum(abs(up), abs(down))
        slopes = jnp.where(iteration > 0, central.clip(-limit, limit), central) / width
        slopes *= self.of_nodes(self.goal.unit)[:, None]
        return self.residuals(values[:, 0], nodes.probs), slopes

    def jacobian(self, residuals: MomentErrors, slopes: Array) -> tuple[Array, Array]:
        """The derivatives of each node's products in its noise (n, k, K) and log odds (n, 1, K)."""
        pairs, columns, dim = self.goal.products, residuals.columns, slopes.shape[2]
        left, right = columns[:, None, pairs.left], columns[:, None, pairs.right]
        right_slopes = jnp.where(pairs.right < dim, slopes[..., pairs.right.clip(max=dim - 1)], 0)
        by_noise = slopes[..., pairs.left] * right + left * right_slopes
        return by_noise, left * right - take(residuals.family_means, self.parent)[:, None]

    def expected_products(self, probs: Array, left: Array, right: Array) -> Array:
        """For each group, E[Σ_m left_mᵀ right_m], (G, i, j), from rows (n, m, i) and (n, m, j)."""
        if self.reach is None:
            products = matmul(probs[:, None, None] * left.mT, right)
            return segment_sum(products, self.parent, self.parents)
        weighted = (probs * take(self.reach, self.parent))[:, None, None] * left
        total = matmul(weighted.reshape(-1, left.shape[2]).T, right.reshape(-1, right.shape[2]))
        return total[None]

    def of_nodes(self, by_group: Array) -> Array:
        """Each node's row of an array by group, or one row that broadcasts to all nodes."""
        return take(by_group, self.parent) if self.reach is None else by_group

    def where(self, groups: Array, nodes: Nodes, others: Nodes) -> Nodes:
        """`nodes` in the marked groups, and `others` elsewhere."""
        marked = self.of_nodes(groups)
        noise = jnp.where(marked[:, None], nodes.noise, others.noise)
        return Nodes(noise, jnp.where(marked, nodes.probs, others.probs))
