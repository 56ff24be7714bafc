"""One stage of the user's model as matrices. This is the only module that knows CVXPY.

minimise cost · x + offset,  where  A x ≤ limits,  with equality in some rows,
and lower ≤ x ≤ upper. Some columns of x are the state before, and some the state after.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from fbjax.basics.types import Floats

StageFunction = Callable[[int, Any, Any], tuple[Any, Any, Any]]

_PROBE = 1024.0  # a value, large enough that a slope keeps its digits beside large constants


class Data(NamedTuple):
    """The numbers of a stage. Leading axes are nodes."""

    cost: Floats
    offset: Floats
    entries: Floats  # of A
    limits: Floats
    lower: Floats
    upper: Floats


class Stage:
    def __init__(self, function: StageFunction, t: int, dim: int, state: tuple[int, ...]) -> None:
        self.t, self._value = t, cp.Parameter(dim, name="value")
        before = cp.Variable(state, name="before")
        self._problem, after, self.variables = _problem(function, t, self._value, before)
        self.uses_value = any(p is self._value for p in self._problem.parameters())
        self.state_shape, self._affine = after.shape, self._problem.is_dpp()

        generic = self._canonical(np.random.default_rng(0).uniform(1, 2, dim))
        matrix, place = generic["A"].tocoo(), generic["param_prob"].var_id_to_col
        self.rows, self.columns, (height, self.width) = matrix.row, matrix.col, matrix.shape
        self.equal = np.arange(height) < generic["dims"].zero
        self.integer = np.isin(
            range(self.width), generic["bool_vars_idx"] + generic["int_vars_idx"]
        )
        self.before, self.after = (place[x.id] + np.arange(x.size) for x in (before, after))
        self.names = _column_names(self.variables, place)
        if self._affine:
            self._base, *probes = map(self._read, _PROBE * np.eye(dim + 1, dim, k=-1))
            self._slopes = _differences(_stacked(probes), self._base, _PROBE)
            self._make_bounds_of_rows()

    def at(self, values: Floats) -> Data:
        """For nodes' values (n, D)."""
        if self._affine:
            return Data(*(x + values @ dx for x, dx in zip(self._base, self._slopes, strict=True)))
        distinct, which = np.unique(values, axis=0, return_inverse=True)
        return Data(*(x[which.ravel()] for x in _stacked(list(map(self._read, distinct)))))

    def derivative(self, values: Floats, weights: Data) -> Floats:
        """Of the weighted sum of each node's data, with respect to its value: (n, D)."""
        if self._affine:
            return np.sum([w @ dx.T for w, dx in zip(weights, self._slopes, strict=True)], 0)
        derivative, steps = np.zeros_like(values), 1e-6 * (abs(values) + 1e-3)
        for d, unit in enumerate(np.eye(values.shape[1])):
            above, below = (self.at(values + sign * steps * unit) for sign in (1, -1))
            slopes = _differences(above, below, 2 * steps[:, [d]])
            derivative[:, d] = sum((w * dx).sum(1) for w, dx in zip(weights, slopes, strict=True))
        return derivative

    def name_of(self, column: int) -> str:
        unnamed = "the state" if column in self.after else "a variable"
        return next((name for name, own in self.names.items() if own == column), unnamed)

    def _canonical(self, value: Floats) -> dict[str, Any]:
        self._value.value = value
        with np.errstate(all="ignore"):
            data, _, inverse = self._problem.get_problem_data(cp.HIGHS, ignore_dpp=not self._affine)
        return data | {"offset": inverse[-1]["offset"]}

    def _read(self, value: Floats) -> Data:
        data = self._canonical(value)
        entries = data["A"].tocsr()[self.rows, self.columns] if len(self.rows) else np.zeros(0)
        lower, upper = (
            np.full(self.width, absent) if data[side] is None else np.array(data[side], float)
            for side, absent in (("lower_bounds", -np.inf), ("upper_bounds", np.inf))
        )
        binary = data["bool_vars_idx"]
        lower[binary], upper[binary] = lower[binary].clip(0), upper[binary].clip(max=1)
        read = Data(data["c"], np.ravel(data["offset"]), np.ravel(entries), data["b"], lower, upper)
        if (
            np.isnan(np.concatenate(read)).any()
            or np.count_nonzero(entries) < data["A"].count_nonzero()
        ):
            raise ValueError(
                f"Stage {self.t} has NaN, or changes its form, at the value {value}. Check its "
                "numbers, and any function that it applies to `value`."
            )
        return read

    def _make_bounds_of_rows(self) -> None:
        """A fixed row with one entry, such as x <= 5, costs the solver far less as a bound."""
        base, slopes = self._base, self._slopes
        moving = np.asarray(slopes.lower.any(0) | slopes.upper.any(0))
        moving[self.before] = True
        fixed = (np.bincount(self.rows, minlength=len(self.equal)) == 1) & ~slopes.limits.any(0)
        lone = (
            fixed[self.rows] & ~moving[self.columns] & ~slopes.entries.any(0) & (base.entries != 0)
        )
        rows, columns, factors = self.rows[lone], self.columns[lone], base.entries[lone]
        ends = base.limits[rows] / factors
        np.minimum.at(base.upper, columns, np.where(self.equal[rows] | (factors > 0), ends, np.inf))
        np.maximum.at(
            base.lower, columns, np.where(self.equal[rows] | (factors < 0), ends, -np.inf)
        )
        kept = ~np.isin(np.arange(len(self.equal)), rows)
        self.rows, self.columns = (kept.cumsum() - 1)[self.rows[~lone]], self.columns[~lone]
        self.equal = self.equal[kept]
        self._base, self._slopes = (
            x._replace(entries=x.entries[..., ~lone], limits=x.limits[..., kept])
            for x in (base, slopes)
        )


def stages_of(function: StageFunction, start: Floats, count: int, dim: int) -> list[Stage]:
    """The root's, and `count` more."""
    stages, shape = [], start.shape
    owner: dict[int, int] = {}
    for t in range(count + 1):
        stages.append(stage := Stage(function, t, dim, shape))
        shape = stage.state_shape
        for variable in stage.variables:
            if owner.setdefault(variable.id, t) != t:
                raise ValueError(
                    f"Stages {owner[variable.id]} and {t} share the variable {variable.name()}. "
                    "Create variables inside the stage function, and pass on what later stages "
                    "need in `after`."
                )
    return stages


def _problem(
    function: StageFunction, t: int, value: cp.Parameter, before: cp.Variable
) -> tuple[cp.Problem, cp.Variable, list[cp.Variable]]:
    """With a variable that holds the state after, and the user's own variables."""
    result = function(t, value, before)
    if not isinstance(result, tuple | list) or len(result) != 3:
        raise ValueError(f"Stage {t} must return cost, constraints, after; not {result!r}.")
    cost, constraints, after = result
    constraints = [constraints] if isinstance(constraints, cp.Constraint) else list(constraints)
    cost = cp.Expression.cast_to_const(cost)
    if cost.size != 1 or not all(isinstance(x, cp.Constraint | bool) for x in constraints):
        raise ValueError(
            f"Stage {t} must return one number as its cost, and a flat list of constraints. Add up "
            "a vector of costs with cp.sum."
        )
    after = cp.hstack(after) if isinstance(after, tuple | list) else 0.0 if after is None else after
    after = after if isinstance(after, cp.Expression) else cp.Constant(after)
    # The state gets a variable of its own, unless it is a plain one already.
    plain = type(after) is cp.Variable and after is not before and after.ndim < 2
    state: Any = after if plain else cp.Variable(after.shape)
    constraints += [] if plain else [state == after]
    objective = cp.Minimize(cp.sum(cost) + 0 * cp.sum(before) + 0 * cp.sum(state))
    problem = cp.Problem(objective, constraints)
    if not problem.is_lp():
        parts = [("its cost", cp.Problem(objective))]
        parts += [(f"the constraint {x}", cp.Problem(cp.Minimize(0), [x])) for x in constraints]
        fault = next(name for name, part in parts if not part.is_lp())
        raise ValueError(
            f"Stage {t} is not linear: see {fault[:200]}. Variables and `before` may be multiplied "
            "by numbers and by `value`, but not by each other. cp.pos, cp.abs and cp.maximum may "
            "be added to a cost, with a fixed positive factor. For a factor from `value`, give "
            "that part a variable of its own."
        )
    own = [x for x in problem.variables() if x is not before and (plain or x is not state)]
    return problem, state, sorted(own, key=lambda x: x.id)


def _column_names(variables: list[cp.Variable], place: dict[int, int]) -> dict[str, int]:
    names: dict[str, int] = {}
    for number, variable in enumerate(variables, 1):
        name = re.sub(r"^var\d+$", f"variable {number}", variable.name())
        if any(variable.attributes[kind] for kind in ("diag", "symmetric", "sparsity")):
            continue  # CVXPY stores only part of such a matrix
        for index in np.ndindex(variable.shape):
            title = f"{name}[{','.join(map(str, index))}]" if index else name
            offset = np.ravel_multi_index(index, variable.shape, order="F").item() if index else 0
            names[f"{title} ({number})" if title in names else title] = place[variable.id] + offset
    return names


def _stacked(rows: list[Data]) -> Data:
    return Data(*map(np.array, zip(*rows, strict=True)))


def _differences(above: Data, below: Data, step: Floats | float) -> Data:
    """An infinite bound has the slope 0."""
    pairs = zip(above, below, strict=True)
    return Data(*((np.nan_to_num(a) - np.nan_to_num(b)) / step for a, b in pairs))
