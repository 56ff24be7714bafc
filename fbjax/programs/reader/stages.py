"""Calling the user's stage function, and checking what it returns."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from fbjax.basics.types import Floats
from fbjax.linear.stage import StageData
from fbjax.programs.reader.features import StageFeatures, numbers_of
from fbjax.programs.reader.matrices import data_of
from fbjax.programs.reader.rewriting import AFFINE, CONVEX, Rewriter

Shape = tuple[int, ...]

_PROBES = (1e-6, -1.0, 1e3, -1e6, 1e12, -1e12)  # sizes of the variables, so that every kink shows


class Written(NamedTuple):
    """A stage in the user's own expressions."""

    cost: Any
    constraints: list[Any]
    names: dict[str, list[int]]  # for each name, the places of its constraints
    before: Any
    after: Any
    variables: list[Any]  # in the order of their making


class ModelStage(NamedTuple):
    t: int
    data: StageData
    features: StageFeatures
    written: Written

    @property
    def before_shape(self) -> Shape:
        return tuple(self.written.before.shape)

    @property
    def after_shape(self) -> Shape:
        return tuple(self.written.after.shape)

    @property
    def uses_value(self) -> bool:
        varies = self.features.varies
        return any(varies[slopes.indices].any() for slopes in self.data.slopes)

    def fingerprint(self, values: Floats) -> Floats:
        """The numbers that the stage's expressions give at fixed points, for nodes' values (N, D).

        Unlike CVXPY's matrices, they do not depend on its version or on the constraints' order.
        Policy files hold them to tell one model from another, so they must not change.
        """
        cost, constraints, _, before, after, variables = self.written
        found = []
        for i, size in enumerate(_PROBES):
            value = values[i * (len(values) - 1) // (len(_PROBES) - 1)]
            leaves, count = {**self.features.known, self.features.value.id: value}, 0
            for x in (before, *variables):
                points = 1 + (np.arange(count, count := count + x.size) + 2.0) ** 1.37 % 1
                leaves[x.id] = size * points.reshape(x.shape)
            rules = [numbers_of(rule.expr, leaves) for rule in constraints]
            found += [numbers_of(x, leaves) for x in (cost, after)]
            found.append(np.sort(np.concatenate([[], *rules])))
            for x in (bound for variable in variables for bound in variable.bounds or ()):
                found.append(numbers_of(x, leaves) if isinstance(x, cp.Expression) else np.ravel(x))
        for x in variables:
            integer, boolean = bool(x.attributes["integer"]), bool(x.attributes["boolean"])
            found.append(np.array([x.is_nonneg(), x.is_nonpos(), integer, boolean]))
        equalities = sum(isinstance(rule, cp.constraints.Equality) for rule in constraints)
        return np.concatenate([*found, [equalities]])


def read_stage(
    function: Callable[..., Any], t: int, dim: int, state: Shape, arg_shapes: Sequence[Shape]
) -> ModelStage:
    value, before = cp.Parameter(dim, name="value"), cp.Variable(state, name="before")
    args = [cp.Parameter(shape, name=f"args[{i}]") for i, shape in enumerate(arg_shapes)]
    try:
        result = function(t, value, before, *args)
    except Exception as error:
        error.add_note(
            f"In stage {t}, value {value.shape}, before {state} and any args are CVXPY expressions "
            "and not numbers. Use CVXPY's functions on them, such as cp.maximum for max."
        )
        raise
    written, rewriter = _written(result, t, before), Rewriter(value)
    cost = rewriter.expression(written.cost, CONVEX)
    constraints = [rewriter.constraint(rule) for rule in written.constraints]
    after = rewriter.expression(written.after, AFFINE)
    # The state gets a variable of its own, unless it is a plain one already.
    if type(after) is not cp.Variable or after is before or after.ndim > 1:
        after, expression = cp.Variable(after.shape), after
        constraints.append(after == expression)
    objective = cp.Minimize(cp.sum(cost) + 0 * cp.sum(before) + 0 * cp.sum(after))
    problem = cp.Problem(objective, constraints + rewriter.rules)
    value.value = np.zeros(dim)
    parameters = [value, *(part.parameter for part in rewriter.features)]
    variables = [(own, rewriter.variables[own.id]) for own in written.variables]
    named = {name: [constraints[i] for i in places] for name, places in written.names.items()}
    data = problem.is_dpp() and data_of(problem, parameters, (before, after), variables, named)
    if not data:
        raise _not_linear(t, written, objective, constraints)
    finite = all(np.isfinite(x.data).all() for x in data.slopes[:3])
    if not finite or np.isnan(data.slopes.rhs.data).any():
        raise ValueError(f"Stage {t} has NaN, or an infinite coefficient. Check its numbers.")
    return ModelStage(t, data, StageFeatures(t, value, args, rewriter.features), written)


def _written(result: Any, t: int, before: cp.Variable) -> Written:
    if not isinstance(result, tuple | list) or len(result) != 3:
        raise ValueError(f"Stage {t} must return cost, constraints, after; not {result!r}.")
    cost, constraints, after = result
    if isinstance(cost, cp.Minimize | cp.Maximize):
        remedy = "minus the expression" if isinstance(cost, cp.Maximize) else "the expression"
        raise ValueError(
            f"Stage {t} returned cp.{type(cost).__name__}. A Program always minimises the cost, "
            f"so return {remedy} itself."
        )
    cost, (constraints, names) = cp.Expression.cast_to_const(cost), _listed(constraints)
    if cost.size != 1 or not all(isinstance(x, cp.Constraint) for x in constraints):
        raise ValueError(
            f"Stage {t} must return one number as its cost, and a flat list or a dict of "
            f"constraints. Add up a vector of costs with cp.sum. Its state before is shaped "
            f"{before.shape}, which at the root is the shape of start."
        )
    if isinstance(after, Mapping):
        raise ValueError(f"Stage {t} must return its state as an expression or a list, not a dict.")
    after = cp.hstack(after) if isinstance(after, tuple | list) else 0.0 if after is None else after
    after = after if isinstance(after, cp.Expression) else cp.Constant(after)
    used = {x.id: x for part in (cost, after, *constraints) for x in part.variables()}
    own = [used[number] for number in sorted(used) if number != before.id]
    return Written(cost, constraints, names, before, after, own)


def _listed(constraints: Any) -> tuple[list[Any], dict[str, list[int]]]:
    """A flat list, and where each name's constraints are in it."""

    def as_list(rules: Any) -> list[Any]:
        if isinstance(rules, cp.Constraint | bool | np.bool_ | None):
            rules = [rules]
        # A comparison of plain numbers has been decided already.
        return [cp.Constant(1) <= int(x) if isinstance(x, bool | np.bool_) else x for x in rules]

    if not isinstance(constraints, Mapping):
        return as_list([] if constraints is None else constraints), {}
    rules: list[Any] = []
    names = {}
    for name, own in constraints.items():
        first, rules = len(rules), rules + as_list(own)
        names[str(name)] = list(range(first, len(rules)))
    return rules, {name: places for name, places in names.items() if places}


def _not_linear(t: int, written: Written, objective: Any, constraints: list[Any]) -> ValueError:
    names = ["its cost", *(f"the constraint {x}" for x in written.constraints), "the state after"]
    parts = [cp.Problem(objective), *(cp.Problem(cp.Minimize(0), [x]) for x in constraints)]
    faults = (name for name, part in zip(names, parts, strict=False) if not part.is_lp())
    return ValueError(
        f"Stage {t} is not linear: see {next(faults, 'its variables')[:200]}. Variables and "
        "`before` may be multiplied by numbers and by functions of `value`, but not by each other. "
        "cp.pos, cp.abs and cp.maximum may be added to a cost, and cp.minimum taken off it. "
        'With solver="jax", so may squares.'
    )
