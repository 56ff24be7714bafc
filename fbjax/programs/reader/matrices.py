"""From a CVXPY problem, affine in its parameters, to a stage's data.

CVXPY keeps a tensor that maps the parameters to its matrices. That is `param_prob`, which is not
documented. We ask for Clarabel's form, as the one for HiGHS fails on `cp.pos` of a parameter.
"""

import dataclasses
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from fbjax.basics.types import Indices
from fbjax.linear.stage import Coefficients, Quadratic, StageData, stacked


def data_of(
    problem: cp.Problem,
    parameters: Sequence[Any],
    state: tuple[Any, Any],
    variables: Sequence[tuple[Any, Any]],
    named: Mapping[str, Sequence[Any]],
) -> StageData | None:
    """The data, or None if a row is not linear. `variables` pairs the user's with their copies."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Your problem has too many parameters")
        warnings.filterwarnings("ignore", ".*Defaulting to the .* backend")
        options = {"use_quad_obj": not problem.objective.expr.is_pwl()}
        # For a problem with no parameters, CVXPY 1.10 would pick a backend that makes no tensors.
        backend = None if problem.parameters() else cp.SCIPY_CANON_BACKEND
        found, chain, _ = problem.get_problem_data(
            cp.CLARABEL, enforce_dpp=True, canon_backend=backend, solver_opts=options
        )
    if found["dims"].zero + found["dims"].nonneg < found["A"].shape[0]:
        return None
    tensors, (height, width) = found["param_prob"], found["A"].shape
    first_column = _under_first_ids(tensors.var_id_to_col, chain.compose_var_id_map())
    places = _under_first_ids(tensors.param_id_to_col, chain.compose_param_id_map())
    by_feature = _feature_order(places, tensors.q.shape[1], parameters)
    # The tensor's rows are the entries of [-A | rhs], column by column.
    matrix = sparse.csr_array(tensors.A if height else (0, by_feature.shape[0])) @ by_feature
    costs = sparse.csr_array(tensors.q) @ by_feature
    matrix.eliminate_zeros()
    entries = np.flatnonzero(np.diff(matrix.indptr)[: height * width])
    columns, rows = np.divmod(entries, max(height, 1))

    def columns_of(variable: Any) -> Indices:
        return _in_shape(first_column[variable.id], variable.shape)

    integer, lower, upper = np.zeros(width, bool), np.full(width, -np.inf), np.full(width, np.inf)
    for mine, plain in variables:
        binary = columns_of(plain)[_marked(mine, "boolean")]
        integer[binary] = integer[columns_of(plain)[_marked(mine, "integer")]] = True
        lower[binary], upper[binary] = 0, 1
    slopes = Coefficients(
        costs[:width], costs[width:], -matrix[entries], matrix[height * width :], None, None
    )
    names = _names([mine for mine, _ in variables])
    stage = StageData(
        slopes,
        rows,
        columns,
        np.arange(height) < found["dims"].zero,
        integer,
        columns_of(state[0]).ravel("F"),
        columns_of(state[1]).ravel("F"),
        {name: columns_of(plain) for name, (_, plain) in zip(names, variables, strict=True)},
        _named_rows(tensors.constraints, named),
        _quadratic(tensors.P, by_feature, width),
    )
    return _with_bounds(stage, lower, upper)


def _under_first_ids(
    places: Mapping[int, int], replaced: Mapping[int, list[int]]
) -> dict[int, int]:
    """CVXPY replaces a variable or a parameter that has a sign by another."""
    return {**places, **{old: places[new[0]] for old, new in replaced.items() if new[0] in places}}


def _feature_order(places: Mapping[int, int], count: int, parameters: Sequence[Any]) -> Any:
    """A matrix from CVXPY's order of the parameters' entries, which ends with 1, to ours."""
    theirs, ours, first = [count - 1], [0], 1
    for parameter in parameters:
        if parameter.id in places:
            theirs += range(places[parameter.id], places[parameter.id] + parameter.size)
            ours += range(first, first + parameter.size)
        first += parameter.size
    return sparse.csr_array((np.ones(len(ours)), (theirs, ours)), (count, first))


def _quadratic(tensor: Any, by_feature: Any, width: int) -> Quadratic | None:
    if tensor is None or not (slopes := sparse.csr_array(tensor) @ by_feature).count_nonzero():
        return None
    entries = np.flatnonzero(np.diff(slopes.indptr))
    rows, columns = np.divmod(entries, width)
    # A quadratic form need not be given symmetric.
    halves = stacked([slopes[entries] / 2] * 2)
    return Quadratic(np.append(rows, columns), np.append(columns, rows), halves)


def _in_shape(first: int, shape: tuple[int, ...]) -> Indices:
    return np.arange(first, first + int(np.prod(shape))).reshape(shape, order="F")


def _marked(variable: Any, kind: str) -> np.ndarray:
    """The entries that are "boolean" or "integer"."""
    marked, which = np.zeros(variable.shape or 1, bool), variable.attributes[kind]
    marked[which if isinstance(which, bool) else tuple(which)] = True
    return marked.reshape(variable.shape)


def _names(variables: Sequence[Any]) -> list[str]:
    names: list[str] = []
    for number, variable in enumerate(variables, 1):
        name = re.sub(r"^var\d+$", f"variable {number}", variable.name())
        names.append(f"{name} ({number})" if name in names else name)
    return names


def _named_rows(in_order: Sequence[Any], named: Mapping[str, Sequence[Any]]) -> dict[str, Indices]:
    firsts = np.cumsum([0, *(rule.size for rule in in_order)])
    first_row = {rule.id: first for rule, first in zip(in_order, firsts, strict=False)}
    found = {}
    for name, rules in named.items():
        rows = [_in_shape(first_row.get(rule.id, 0), rule.shape) for rule in rules]
        found[name] = rows[0] if len(rows) == 1 else np.concatenate([x.ravel() for x in rows])
    return found


def _with_bounds(stage: StageData, lower: np.ndarray, upper: np.ndarray) -> StageData:
    """A row with one fixed entry, such as x ≤ 5, costs a solver far less as a bound."""
    slopes, rows, columns = stage.slopes, stage.rows, stage.columns
    factors, rhs = (x[:, [0]].toarray()[:, 0] for x in (slopes.entries, slopes.rhs))
    fixed_entry = np.diff(slopes.entries[:, 1:].indptr) == 0
    fixed_rhs = np.diff(slopes.rhs[:, 1:].indptr) == 0
    lone = (np.bincount(rows, minlength=stage.height) == 1) & ~stage.equal
    for own in stage.constraints.values():  # a named row keeps its dual
        lone[own] = False
    lone = lone[rows] & fixed_entry & ~np.isin(columns, stage.before)
    gone, bounds = lone & fixed_rhs[rows], []
    for ends, side, tighten in ((lower, factors < 0, np.maximum), (upper, factors > 0, np.minimum)):
        fixed = np.flatnonzero(lone & fixed_rhs[rows] & side)
        tighten.at(ends, columns[fixed], rhs[rows[fixed]] / factors[fixed])
        # A bound that moves with the features can have a column's side only to itself.
        varying = np.flatnonzero(lone & ~fixed_rhs[rows] & side & np.isinf(ends[columns]))
        varying = varying[np.unique(columns[varying], return_index=True)[1]]
        ends[columns[varying]], gone[varying] = 0, True
        places = (columns[varying], rows[varying])
        picks = sparse.csr_array((1 / factors[varying], places), (stage.width, stage.height))
        bounds.append(stacked([stage.fixed(ends) + picks @ slopes.rhs]))
    kept = ~np.isin(np.arange(stage.height), rows[gone])
    new_row = kept.cumsum() - 1
    return dataclasses.replace(
        stage,
        slopes=Coefficients(*slopes[:2], slopes.entries[~gone], slopes.rhs[kept], *bounds),
        rows=new_row[rows[~gone]],
        columns=columns[~gone],
        equal=stage.equal[kept],
        constraints={name: np.asarray(new_row[own]) for name, own in stage.constraints.items()},
    )
