"""Reduction for a decision: what the paths' means and their costs under earlier plans add."""

import numpy as np

from fbjax.basics.arguments import warn
from fbjax.basics.checks import Numbers
from fbjax.basics.types import Floats, Indices
from fbjax.reduction.choosing import assign_paths
from fbjax.reduction.costs import Cost, PathSet
from fbjax.transport.highs import optimal_plans

_TOLERANCE = 1e-6  # of a mean, in deviations
_RIDGE = 1e-9
_MOST_STEPS = 100


def checked_costs(costs: Numbers | None, count: int) -> Floats:
    """Return the costs as a table (paths, plans)."""
    table = np.zeros((count, 0)) if costs is None else np.asarray(costs, float)
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or len(table) != count:
        raise ValueError(
            f"costs must have a row for each path, ({count},) or ({count}, plans), not "
            f"{np.shape(costs)}."  # type: ignore[arg-type]
        )
    if not np.isfinite(table).all():
        raise ValueError(
            f"The cost of path {np.argwhere(~np.isfinite(table))[0, 0] + 1} is NaN or infinite. "
            "Give an infeasible path a high cost."
        )
    return table


def standardised(columns: Floats, weights: Floats, others: Floats | None = None) -> Floats:
    """Standardise the columns that vary. Given `others`, put those into the same units instead."""
    varies = np.ptp(columns[weights > 0], axis=0) > 1e-12 * abs(columns).max(0, initial=0)
    mean = weights @ columns[:, varies]
    deviation = np.sqrt(weights @ (columns[:, varies] - mean) ** 2)
    return ((columns if others is None else others)[:, varies] - mean) / deviation


def with_costs(values: Floats, weights: Floats, scores: Floats) -> Floats:
    """Append each plan's standardised cost to paths (N, T, D), as a stage of usual spread."""
    variance = np.tensordot(weights, (values - np.tensordot(weights, values, 1)) ** 2, 1).sum()
    stages = np.zeros((*scores.shape, values.shape[2]))
    stages[..., 0] = scores * np.sqrt(variance / values.shape[1] or 1)
    return np.concatenate([values, stages], axis=1)


def match_means(
    cloud: PathSet, points: Floats, rows: Indices, stages: int, means: bool
) -> tuple[Floats, Indices, Indices, Floats]:
    """Return the points, their rows, each path's point, and weights that keep the means.

    The paths' stages from `stages` on are costs. Where no weights will do, a path from the side
    that is missing replaces the point that the weights need least.
    """

    def quantities(paths: Floats) -> Floats:
        costs = paths[:, stages:, 0]
        return np.hstack([paths[:, :stages].mean(1), costs]) if means else costs

    paths, weights, kept, cost = cloud
    every, tries = quantities(paths), []
    features = standardised(every, weights)
    for _ in range(4 * features.shape[1] + 1):
        cell = assign_paths(paths, points, rows, cost)[0]
        own = standardised(every, weights, quantities(points))
        mass, missed = _tilted_weights(np.bincount(cell, weights, len(points)).astype(float), own)
        tries.append((abs(missed).max(initial=0), (points, rows, cell, mass)))
        if tries[-1][0] < _TOLERANCE or kept == len(points):
            break
        shortfall = np.where(weights > 0, -features @ missed, -np.inf)
        # A path a little short of the extreme is more typical of those that it will stand for.
        row = np.where(shortfall >= shortfall.max() / 2, (features**2).sum(1), np.inf).argmin()
        points, rows, place = points.copy(), rows.copy(), kept + mass[kept:].argmin()
        points[place], rows[place] = paths[row], row
    miss, best = min(tries, key=lambda one: one[0])
    if miss >= _TOLERANCE:
        warn(
            f"{len(points)} paths cannot keep all {features.shape[1]} means, and miss one by "
            f"{miss:.2g} deviations. Ask for more paths."
        )
    return best


def _tilted_weights(weights: Floats, features: Floats) -> tuple[Floats, Floats]:
    """Tilt weights by exp(λ · features (k, F)) to the means 0. Return them and the means left.

    This is `lattices.tilting` for one row, in NumPy. It takes 0.02 processor seconds, where that
    kernel would compile for about 1 at each k and F.
    """
    from scipy.special import logsumexp, softmax

    logs = np.log(weights.clip(1e-12))

    def objective(multipliers: Floats) -> float:
        return logsumexp(logs + features @ multipliers) + _RIDGE * multipliers @ multipliers / 2

    multipliers = np.zeros(features.shape[1])
    for _ in range(_MOST_STEPS):
        probs = softmax(logs + features @ multipliers)
        spread, gradient = features - probs @ features, probs @ features + _RIDGE * multipliers
        if abs(gradient).max(initial=0) < 1e-11:
            break
        hessian = (spread.T * probs) @ spread + _RIDGE * np.eye(len(multipliers))
        step = np.linalg.solve(hessian, gradient)
        multipliers = min((multipliers - 0.5**k * step for k in range(0, 40, 2)), key=objective)
    return probs, probs @ features


def transport_bound(
    cost: Cost, paths: Floats, weights: Floats, cell: Indices, points: Floats, masses: Floats
) -> float:
    """Return the cost of giving the points these masses, if a cell's paths all move alike."""
    members = [np.flatnonzero((cell == i) & (weights > 0)) for i in range(len(points))]
    shares = np.array([weights[rows].sum() for rows in members])
    sums = np.array(
        [weights[rows] @ cost.between(paths[rows], points) for rows in members if len(rows)]
    )
    means = sums / shares[shares > 0, None]
    plan = optimal_plans(means[..., None], shares[shares > 0, None], masses[:, None])[0][..., 0]
    return float((plan * means).sum())
