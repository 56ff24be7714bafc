"""`reduce_paths`: a few weighted paths that stand for many."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from fbjax.api.units import Scale, Units, units_for, variances_of
from fbjax.basics.arguments import check_choice, check_count, warn
from fbjax.basics.checks import Numbers, check_order, check_variable_order, checked_key
from fbjax.basics.types import Indices
from fbjax.distances.result import Distance
from fbjax.processes.paths import Paths, as_paths, names_of
from fbjax.processes.sampling import seeds
from fbjax.reduction import decisions
from fbjax.reduction.choosing import assign_paths, choose_points
from fbjax.reduction.costs import NORMS, Cost, PathSet

_UNIT_RATIO = 10  # of two deviations, from which on the smaller variable has under 1% of the cost


class ReducedPaths(Paths):
    """The result of `reduce_paths`.

    Attributes:
        distance: the Wasserstein distance from the input, in the norm and at the scale asked for.
            Where weights were tilted for `means` or `costs`, it is an upper bound.
        assignment: for each input path, the number of the path here that stands for it.
        rows: for each path here, its number in the input, or -1 if it is a free point.
    """

    distance: Distance
    assignment: Indices
    rows: Indices
    _measure: tuple[Cost, Units]

    def assign(self, paths: Paths | Numbers) -> Indices:
        """For each new path, the number of the nearest one here, in the same norm and scale."""
        new, (cost, units) = as_paths(paths, impossible=True), self._measure
        if new.values.shape[1:] != self.values.shape[1:]:
            raise ValueError(
                "The paths must have {} stages of {} variables, ".format(*self.values.shape[1:])
                + "not {} of {}.".format(*new.values.shape[1:])
            )
        check_variable_order(self, new)
        theirs, ours = (np.asarray(units.of_values(x.values.astype(float))) for x in (new, self))
        return cost.nearest(theirs - ours[0], ours - ours[0])[0]


def reduce_paths(
    paths: Paths | Numbers,
    count: int | None = None,
    *,
    tolerance: float | None = None,
    select: bool = False,
    order: int = 2,
    norm: str = "stages",
    keep: Sequence[int | str] = (),
    scale: Scale = None,
    key: Array | int | None = None,
    means: bool = False,
    costs: Numbers | None = None,
) -> ReducedPaths:
    """Reduce paths to a few, each with the weight of those nearest to it. Likelier ones come first.

    This is for two-stage models, which see a whole path at once. For more stages, use `quantize`.

    Args:
        count: how many paths to give.
        tolerance: instead, as few as are found to come within this distance.
        select: choose real paths, and keep their labels. Free points come closer, but are smoother
            than any real path.
        norm: "stages" adds the stages' distances to the power `order`, as trees do. "euclidean"
            and "max" are norms of the whole path.
        keep: paths that must stay, by label or by number from 0. They count toward `count`.
        scale, key: as in `quantize`. "range" divides each variable by its range.
        means: tilt the weights until each variable has the mean of all paths.
        costs: each path's cost under earlier plans, (N,) or (N, K). Real paths are then chosen by
            their costs too, each plan's costliest stays, and the weights keep each mean cost.

    >>> few = reduce_paths([[0, 1], [0, 1], [0, 2], [0, 9]], 2, select=True, order=1)
    >>> few.rows.tolist(), few.weights.tolist(), float(few.distance)
    ([0, 3], [0.75, 0.25], 0.25)
    """
    paths = as_paths(paths, impossible=True)
    options = ReductionOptions(select, keep, means, costs)
    return reduced(paths, count, tolerance, options, Cost(norm, order), scale, key)


class ReductionOptions(NamedTuple):
    select: bool
    keep: Sequence[int | str]
    means: bool
    costs: Numbers | None


def reduced(
    paths: Paths,
    count: int | None,
    tolerance: float | None,
    options: ReductionOptions,
    cost: Cost,
    scale: Scale,
    key: Array | int | None,
    thorough: bool = True,
) -> ReducedPaths:
    check_order(cost.order)
    check_choice("norm", cost.norm, NORMS)
    weights, plan_costs = paths.weights, decisions.checked_costs(options.costs, len(paths))
    kept = _kept_rows(paths, options.keep)
    _check_size(count, tolerance, len(kept))
    if tolerance is not None and (options.means or options.costs is not None):
        raise ValueError("means and costs change the weights, and so the distance. Give a count.")
    scores = decisions.standardised(plan_costs, weights)
    costliest = np.where(weights[:, None] > 0, scores, -np.inf).argmax(0)[::-1]
    # The latest plans come first, and half of the places stay free for ordinary paths.
    kept = np.array([*dict.fromkeys([*kept, *costliest])][: max(len(kept), (count or 0) // 2)], int)
    units = units_for(scale, paths.values.shape[1:], paths)
    if scale is None:
        _warn_of_units(paths)
    values = np.asarray(units.of_values(paths.values.astype(float)))
    origin = np.median(values, axis=0)
    values = values - origin
    extended = decisions.with_costs(values, weights, scores) if scores.size else values
    seed, select = int(seeds.seed_of(checked_key(key))), options.select or options.costs is not None
    size = (count, tolerance)
    points, rows = choose_points(extended, weights, kept, cost, size, seed, select, thorough)
    cell, gaps = assign_paths(extended, points, rows, cost)
    mass, error = np.bincount(cell, weights, len(points)).astype(float), weights @ gaps

    stages = paths.values.shape[1]
    tilting = options.means or scores.size > 0
    if tilting:
        points, rows, cell, mass = decisions.match_means(
            PathSet(extended, weights, len(kept), cost), points, rows, stages, options.means
        )
        error = decisions.transport_bound(cost, values, weights, cell, points[:, :stages], mass)
    free = (points[:, :stages] + origin) * (1 if units.sizes is None else np.asarray(units.sizes))
    free = free.clip(paths.values.min(0), paths.values.max(0))
    found = np.where(rows[:, None, None] >= 0, paths.values[rows], free).astype(paths.values.dtype)

    ranking = np.argsort(-mass, kind="stable")
    rows = rows[ranking]
    names = paths.labels or [f"path {row + 1}" for row in range(len(paths))]
    value: Any = np.float64(error) ** (1 / cost.order)
    kind = "upper bound" if tilting else "exact"
    exactness = (0 * value, np.isfinite(value), "Wasserstein distance", kind, cost.order)
    distance = units.named(Distance(value, 0 * value if tilting else value, value, *exactness))
    notes = [f"Reduced {len(paths):,} paths to {len(rows):,}; norm: {cost.norm}; {distance}."]
    if count and count > len(rows):
        notes.append(f"There are only {len(rows):,} distinct paths, so all of them were kept.")
    labels = [names[row] if row >= 0 else f"scenario {i}" for i, row in enumerate(rows, 1)]
    result = ReducedPaths(
        found[ranking], mass[ranking], labels=labels, notes=notes, **names_of(paths)
    )
    result.distance, result.rows, result._measure = distance, rows, (cost, units)
    result.assignment = np.argsort(ranking)[cell]
    return result


def _warn_of_units(paths: Paths) -> None:
    if paths.values.shape[2] == 1:
        return
    spread = np.asarray(variances_of(paths)).mean(0) ** 0.5
    least = np.where(spread > 0, spread, np.inf).argmin()
    if spread.max() > _UNIT_RATIO * spread[least] > 0:
        names = paths.variable_names or [f"variable {d + 1}" for d in range(len(spread))]
        warn(
            f"{names[spread.argmax()]} varies {spread.max() / spread[least]:,.0f} times as much as "
            f"{names[least]}, so its units decide which paths are chosen. Pass scale='std' or "
            "'range' (--scale), or scale=1 to keep the units."
        )


def _check_size(count: int | None, tolerance: float | None, kept: int) -> None:
    if (count is None) == (tolerance is None):
        raise ValueError("Give either a count of paths or a tolerance.")
    if count is not None:
        check_count("count", count)
        if count < kept:
            raise ValueError(f"{kept} paths must stay, so ask for at least that many, not {count}.")
    elif not (isinstance(tolerance, numbers.Real) and 0 <= float(tolerance) < np.inf):
        raise ValueError(f"tolerance is a distance, so a number of at least 0, not {tolerance!r}.")


def _kept_rows(paths: Paths, keep: Sequence[int | str]) -> Indices:
    rows, labels = [], paths.labels or ()
    for name in [keep] if isinstance(keep, str | numbers.Integral) else keep:
        if isinstance(name, str):
            if name not in labels:
                first = ", ".join(labels[:3] or ["none"])
                raise ValueError(f"No path has the label {name!r}. The first labels are: {first}.")
            name = labels.index(name)
        check_count("The number of a path to keep", name, len(paths) - 1, least=0)
        rows.append(name)
    return np.array(list(dict.fromkeys(rows)), np.intp)
