"""The units in which HiGHS sees a model. Its tolerances are absolute, so they must fit.

Each entry, right-hand side, bound and cost should be about 1 once it is scaled. In logarithms that
is a linear fit (Curtis and Reid), so other units for the user's quantities shift the fit and leave
the scaled model as it was. We fit the median, since a bound such as 10⁹ may only mean "none".
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from fbjax.basics.types import Floats, Indices
from fbjax.linear.stage import Coefficients, StageData

# How much each kind of number says about the size of a solution.
ENTRY_WEIGHT, RHS_WEIGHT, BOUND_WEIGHT, COST_WEIGHT = 1.0, 0.3, 0.05, 0.01
_ROUNDS = 5
_SAMPLED_NODES = 64


class Scales(NamedTuple):
    """Scales are powers of two, so exact. The user's x is `columns` times the scaled one."""

    columns: Floats
    rows: Floats
    cost_unit: float


def scales_of(
    stages: Sequence[StageData], features: Sequence[Floats], start: Floats
) -> list[Scales]:
    """Fit the scales of consecutive stages, which share the units of the state between them."""
    sizes = [_typical_sizes(stage, own) for stage, own in zip(stages, features, strict=True)]
    columns, rows, count = _unknowns(stages, len(start))
    one, of_cost = count, count + 1  # the unknown `one` is held at 0
    # Each equation is: log size + one unknown − another ≈ 0.
    equations: list[tuple] = [(abs(start), one, np.arange(len(start)), RHS_WEIGHT)]
    held = np.zeros(count + 2, bool)
    for stage, size, column, row in zip(stages, sizes, columns, rows, strict=True):
        held[column[stage.integer]] = True
        # An integer's entry may be a big M.
        weight = np.where(stage.integer[stage.columns], BOUND_WEIGHT, ENTRY_WEIGHT)
        equations += [
            (size.entries, column[stage.columns], row[stage.rows], weight),
            (size.rhs, one, row, RHS_WEIGHT),
            (size.lower, one, column, BOUND_WEIGHT),
            (size.upper, one, column, BOUND_WEIGHT),
            (size.cost, column, of_cost, COST_WEIGHT),
        ]
    held[one] = True
    units = 2.0 ** _median_fit(equations, held).round()
    costs = np.hstack([x.cost * units[column] for x, column in zip(sizes, columns, strict=True)])
    cost_unit = _cost_unit(costs[costs > 0])
    return [Scales(units[c], units[r], cost_unit) for c, r in zip(columns, rows, strict=True)]


def _typical_sizes(stage: StageData, features: Floats) -> Coefficients:
    def size(numbers: Floats) -> Floats:
        ordered = np.sort(np.where(np.isfinite(numbers), abs(numbers), 0), axis=0)
        return np.where(ordered[len(ordered) // 2] > 0, ordered[len(ordered) // 2], ordered[-1])

    return Coefficients(*map(size, stage.at(features[:: 1 + len(features) // _SAMPLED_NODES])))


def _unknowns(stages: Sequence[StageData], count: int) -> tuple[list[Indices], list[Indices], int]:
    """The unknown of each column and row. The first `count` are the start's."""
    columns, rows, state = [], [], np.arange(count)
    for stage in stages:
        columns.append(count + np.arange(stage.width))
        rows.append(count + stage.width + np.arange(stage.height))
        columns[-1][stage.before] = state
        count, state = count + stage.width + stage.height, columns[-1][stage.after]
    return columns, rows, count


def _median_fit(equations: list, held: np.ndarray) -> Floats:
    """Minimise the absolute errors by reweighted least squares. The `held` unknowns are 0."""
    parts = zip(*(np.broadcast_arrays(*equation) for equation in equations), strict=True)
    size, plus, minus, prior = map(np.concatenate, parts)
    plus, minus, prior, size = (x[size > 0] for x in (plus, minus, prior, size))
    logs = np.log2(size)
    signs = np.concatenate([~held[plus], -1.0 * ~held[minus]])
    places = (np.tile(np.arange(len(logs)), 2), np.concatenate([plus, minus]))
    design = sparse.csr_array((signs, places), (len(logs), len(held)))
    ridge, weights = 1e-9 * sparse.eye_array(len(held)), prior
    for _ in range(_ROUNDS):
        weighted = design.T * weights
        fit = spsolve((weighted @ design + ridge).tocsc(), -(weighted @ logs))
        weights = prior / np.maximum(abs(design @ fit + logs), 1)
    return fit


def _cost_unit(costs: Floats) -> float:
    """The geometric mean of the least and the greatest cost, but no scaled cost may pass 10⁶."""
    if not costs.size:
        return 1.0
    return float(2 ** np.log2(max((costs.min() * costs.max()) ** 0.5, costs.max() / 1e6)).round())


def scaled(stage: StageData, numbers: Coefficients, scales: Scales) -> Coefficients:
    columns, rows, cost_unit = scales
    return Coefficients(
        numbers.cost * (columns / cost_unit),
        numbers.offset / cost_unit,
        numbers.entries * (columns[stage.columns] / rows[stage.rows]),
        numbers.rhs / rows,
        numbers.lower / columns,
        numbers.upper / columns,
    )
