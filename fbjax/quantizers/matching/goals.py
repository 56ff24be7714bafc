"""The moments that a stage is to have, as a list of expected products, and those it misses."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from fbjax.basics.arguments import warn
from fbjax.basics.numerics import indices
from fbjax.kernels import kernel, take, to_host
from fbjax.processes.misses import misses_of, stages_in_words
from fbjax.processes.moments import Moments, lagged_rows, observed_moments
from fbjax.quantizers.matching.stages import Stage
from fbjax.quantizers.matching.tails import Tails
from fbjax.trees.tree import Tree

MEAN, VARIANCE, CORRELATION, TAIL = range(4)

_MOST_PRODUCTS = 256
_MOST_ELEMENTS = 2**25  # nodes × products × directions


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Products:
    """Pairs of a node's standardised columns: any tail depths, its values, earlier ones, and 1."""

    left: NDArray[np.int32]
    right: NDArray[np.int32]
    kind: NDArray[np.int32]
    lag: NDArray[np.int32]
    lags: int  # how many earlier stages are among the columns
    complete: bool  # whether all correlations are listed


def products(dim: int, lags: int, elements: int, tails: int = 0) -> Products:
    """As many products as fit if each works on `elements` numbers, the most important first."""
    return _products(dim, lags, min(_MOST_PRODUCTS, _MOST_ELEMENTS // elements), tails)


@functools.cache
def _products(dim: int, lags: int, most: int, tails: int) -> Products:
    variables = range(dim)
    rows = [(d, (lags + 1) * dim, MEAN, 0) for d in variables]
    rows += [(j - tails, (lags + 1) * dim, TAIL, 0) for j in range(tails)]
    rows += [(d, d, VARIANCE, 0) for d in variables]
    groups = [[(d, e, CORRELATION, 0) for d in variables for e in range(d)]]
    for lag in range(1, lags + 1):
        pairs = [(d, lag * dim + e, CORRELATION, lag) for d in variables for e in variables]
        groups += [pairs[:: dim + 1], [pair for i, pair in enumerate(pairs) if i % (dim + 1)]]
    for group in groups:
        if len(rows) + len(group) > most:
            break
        rows += group
    left, right, kind, lag_of = np.array(rows, np.int32).T
    complete = (kind == CORRELATION).sum() == sum(map(len, groups))
    return Products(left + tails, right + tails, kind, lag_of, lags, bool(complete))


class Correlations(NamedTuple):
    targets: Array  # (G, lags + 1, D, D): with the stage itself, and with those before it
    wanted: Array  # (G, lags + 1)


class Goal(NamedTuple):
    """The target moments of G groups of nodes: one for a whole stage, or one for each parent."""

    products: Products
    mean: Array  # (G, D)
    unit: Array  # (G, D): one over the deviation, and 0 for a constant
    targets: Array  # (G, K)
    defined: Array  # (G, K): the products that exist for this process
    wanted: Array  # (G, K): those of them that there is room for
    unlisted: Correlations | None  # all correlations, if the products leave some out


@kernel()
def stage_goals(
    pairs: Products, moments: Moments, tails: Tails | None = None, wanted: Array | None = None
) -> Goal:
    """A goal for each `wanted` row of the moments, as if it had room for everything."""
    moments = moments._replace(lagged=moments.lagged[:, : pairs.lags + 1])
    correlations, unit = moments.correlations, moments.unit
    (groups, lags, dim, _) = correlations.shape
    wanted = jnp.ones(groups, bool) if wanted is None else wanted
    by_column = correlations.swapaxes(1, 2).reshape(groups, dim, lags * dim)
    mean, varies = moments.mean, lagged_rows(unit, lags - 1).reshape(groups, -1) > 0
    if tails:
        mean, unit = jnp.hstack([tails.mean_depth, mean]), jnp.hstack([tails.depth_unit, unit])
        varies = jnp.hstack([tails.depth_unit > 0, varies])
    first = mean.shape[1] - dim
    targets = jnp.pad(by_column, [(0, 0), (first, 0), (first, 1)])[:, pairs.left, pairs.right]
    varies = jnp.pad(varies, [(0, 0), (0, 1)], constant_values=True)
    defined = varies[:, pairs.left] & varies[:, pairs.right] & wanted[:, None]
    unlisted = None if pairs.complete else Correlations(correlations, defined.any(1, keepdims=True))
    return Goal(pairs, mean, unit, targets, defined, defined, unlisted)


def goal_of(goals: Goal, stage: Stage) -> Goal:
    """One stage's row of `stage_goals`, less what the stage has no room for."""
    pairs, goal = goals.products, take(goals, jnp.asarray(stage.t)[None])
    room = (pairs.lag <= stage.value_lags) & (~stage.mean_only | (pairs.kind == MEAN))
    room &= stage.tails | (pairs.kind != TAIL)
    # A stage of too few nodes has wrong correlations itself, so none with it can be right.
    defined = goal.defined & (pairs.lag <= stage.whole_lags)
    if goal.unlisted:
        fitting = indices(pairs.lags + 1) <= jnp.minimum(stage.value_lags, stage.whole_lags)
        wanted = fitting[None] & ~stage.mean_only
        goal = goal._replace(unlisted=goal.unlisted._replace(wanted=wanted))
    return goal._replace(defined=defined, wanted=defined & room)


def warn_of_misses(
    tree: Tree, source: Moments, stages: list[Stage], conditional: Array, level: Any = 0
) -> None:
    """Warn of missed moments. `conditional` has each stage's worst error in a node's own."""
    source, conditional = to_host((source, conditional))
    values, probs = to_host(tree).scenarios()
    values = (values + level) - level  # rounded as they will be once a Gaussian's mean is added
    if not np.isfinite(values).all():
        return  # that is an error, which the caller raises
    lags = source.lagged.shape[1] - 1
    ours = observed_moments(values, probs / probs.sum(dtype=float), lags)
    rounding = 4 * float(np.finfo(values.dtype).eps)
    misses = misses_of(ours, source, rounding)
    parts = misses.of_means() + misses.of_variances() + misses.of_correlations()
    stages_match = not parts
    if len(missed := np.flatnonzero(~(conditional <= 0.05))):
        worst = conditional.max()
        size = f"{worst:.0%}" if worst < 1 else f"a factor of {1 + worst:,.1f}"
        where = f"the children of some node at {stages_in_words(missed)}"
        parts.append(f"the conditional mean or covariance of {where}, by up to {size}")
    varying = np.asarray(source.variance > 0).sum(1)
    needed = 1 + varying.cumsum()
    narrow = np.flatnonzero((np.array(tree.topology.widths) < needed) & (varying > 0)).tolist()
    if unchecked := [t for t in narrow if t > lags and not stages[t].mean_only]:
        parts.append(f"correlations over more than {lags} stages at {stages_in_words(unchecked)}")
    if not parts:
        return
    if narrow:
        t, nodes = narrow[0], tree.topology.widths[narrow[0]]
        cause = f"Stage {t + 1} has {nodes} of the {needed[t]} nodes that it needs, so branch more"
    elif (source.deviation < 100 * rounding * abs(source.mean + level))[source.variance > 0].any():
        cause = f"The spread is too small for {values.dtype}, so subtract the level or use float64"
    elif stages_match:
        cause = "Whole stages are matched. For single nodes branch more, or for counts use nested"
    else:
        cause = "The process is skewed, bounded or discrete, so branch more"
    warn(f"The matched tree misses {'; '.join(parts)}. {cause}.")
