"""The moments that a stage is to have, as a list of expected products."""

from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.typing import NDArray

from fbjax._numerics import array_module, known, ratio
from fbjax.kernels.tables import take
from fbjax.processes.moments import Moments, earlier
from fbjax.quantizers.matching.stages import Stage
from fbjax.quantizers.matching.tails import Tails

MEAN, VARIANCE, CORRELATION, TAIL = range(4)

_MOST_PRODUCTS = 256
_MOST_ELEMENTS = 2**25  # nodes × products × directions


class Products(NamedTuple):
    """Pairs of a node's standardised columns: any tail depths, its values, earlier ones, and 1."""

    left: NDArray[np.int64]
    right: NDArray[np.int64]
    kind: NDArray[np.int64]
    lag: NDArray[np.int64]


def products(dim: int, lags: int, elements: int, tails: int = 0) -> Products:
    """The most important first, and as many as fit if each works on `elements` numbers."""
    variables = range(dim)
    rows = [(d, (lags + 1) * dim, MEAN, 0) for d in variables]
    rows += [(j - tails, (lags + 1) * dim, TAIL, 0) for j in range(tails)]
    rows += [(d, d, VARIANCE, 0) for d in variables]
    groups = [[(d, e, CORRELATION, 0) for d in variables for e in range(d)]]
    for lag in range(1, lags + 1):
        pairs = [(d, lag * dim + e, CORRELATION, lag) for d in variables for e in variables]
        groups += [pairs[:: dim + 1], [pair for i, pair in enumerate(pairs) if i % (dim + 1)]]
    for group in groups:
        if len(rows) + len(group) > min(_MOST_PRODUCTS, _MOST_ELEMENTS // elements):
            break
        rows += group
    left, right, kind, lag_of = np.array(rows).T
    return Products(left + tails, right + tails, kind, lag_of)


def lists_all(pairs: Products, dim: int, lags: int) -> bool:
    return (pairs.kind == CORRELATION).sum() == dim * (dim - 1) // 2 + lags * dim**2


def lags_wanted(stage: Stage, lags: int) -> Array:
    """(1, lags + 1): the stages, from this one back, whose correlations with it have room."""
    lag = known(np.arange(lags + 1))
    return ((lag <= stage.value_lags) & (lag <= stage.whole_lags) & ~stage.mean_only)[None]


class Goal(NamedTuple):
    """For G groups of nodes: one for a whole stage, or one for each parent."""

    products: Products
    mean: Array  # (G, D)
    unit: Array  # (G, D): one over the deviation, and 0 for a constant
    targets: Array  # (G, K)
    defined: Array  # (G, K): the products that exist for this process
    wanted: Array  # (G, K): those of them that there is room for

    def up_to(self, kind: Array) -> "Goal":
        """Without the less important kinds. NumPy then drops what is not wanted, to save time."""
        wanted = self.wanted & (self.products.kind <= kind)
        if array_module(wanted) is not np:
            return self._replace(defined=wanted)
        kept = wanted.any(0)
        pairs = Products(*(field[kept] for field in self.products))
        return Goal(pairs, self.mean, self.unit, self.targets[:, kept], *[wanted[:, kept]] * 2)


def stage_goals(pairs: Products, moments: Moments, tails: Tails | None = None) -> Goal:
    """The goals of all T stages, as if each had room for everything."""
    correlations, unit = moments.correlations, ratio(1.0, moments.deviation)
    xp, (stages, lags, dim, _) = array_module(unit), correlations.shape
    by_column = correlations.swapaxes(1, 2).reshape(stages, dim, lags * dim)
    mean, varies = moments.mean, earlier(unit, lags - 1).reshape(stages, -1) > 0
    if tails:
        parts = zip(
            (tails.mean_depth, tails.depth_unit, tails.depth_unit > 0),
            (mean, unit, varies),
            strict=True,
        )
        mean, unit, varies = (xp.concatenate(pair, axis=1) for pair in parts)
    first = mean.shape[1] - dim
    targets = xp.pad(by_column, [(0, 0), (first, 0), (first, 1)])[:, pairs.left, pairs.right]
    varies = xp.pad(varies, [(0, 0), (0, 1)], constant_values=True)
    defined = varies[:, pairs.left] & varies[:, pairs.right]
    return Goal(pairs, mean, unit, targets, defined, defined)


def goal_of(goals: Goal, stage: Stage) -> Goal:
    """One stage's row of `stage_goals`, less what it has no room for."""
    pairs = goals.products
    goal = Goal(pairs, *(take(table, stage.t)[None] for table in goals[1:]))
    room = (pairs.lag <= stage.value_lags) & (~stage.mean_only | (pairs.kind == MEAN))
    room &= stage.tails | (pairs.kind != TAIL)
    # A stage of too few nodes has wrong correlations itself, so none with it can be right.
    defined = goal.defined & (pairs.lag <= stage.whole_lags)
    return goal._replace(defined=defined, wanted=defined & room)


def parent_goals(pairs: Products, mean: Array, cov: Array, wanted: Array) -> Goal:
    """From each parent's conditional mean (P, D) and covariance, for the `wanted` parents."""
    goal = stage_goals(pairs, Moments(mean, cov[:, None]))
    return goal._replace(
        defined=goal.defined & wanted[:, None], wanted=goal.defined & wanted[:, None]
    )
