"""What solving and evaluating a program give. All of it is plain data, which can be pickled."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from fbjax.basics.checks import is_concrete
from fbjax.basics.types import Floats
from fbjax.distances.result import supported_digits
from fbjax.programs.policies.policy import Policy


@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """The result of `Program.solve`.

    Attributes:
        value: the least expected cost that the tree or the lattice promises, or the least risk.
        lower: a bound under that optimum. On a lattice it is `value`.
        upper: the cost of the decisions found. On a lattice it is estimated, with a `stderr`.
        gap: `upper` less `lower`: how far those decisions may be from the best, in units of cost.
        converged: whether the gap, with two standard errors, is within the tolerance.
        bounds: on a lattice, the lower bound after each pass.
        variables, duals: by name, with a row for each node in the order of `to_nodes`. They are 0
            where a node has none. A lattice has only the root's row.
        slope: for each node, the derivative of all cost from there on in the state before.
        status: 0 if it has converged, 1 if it is infeasible, 2 if unbounded, and otherwise 3. Under
            `jit`, where nothing can be raised, a failure of solver="jax" makes the numbers NaN.
        policy: on a lattice, what to do at every later stage.
    """

    value: Any
    lower: Any
    upper: Any
    stderr: float = 0.0
    converged: Any = True
    bounds: tuple[float, ...] = ()
    gap: Any = 0.0
    policy: Policy | None = None
    _nodes: Any = None  # arrays by node: variables, duals and slope
    _table: Callable[[], pd.DataFrame] | None = None
    _averse: bool = False
    status: Any = 0

    @property
    def variables(self) -> dict[str, Any]:
        return dict(self._by_node("variables"))

    @property
    def duals(self) -> dict[str, Any]:
        return dict(self._by_node("duals"))

    @property
    def slope(self) -> Any:
        return self._by_node("slope")

    def _by_node(self, name: str) -> Any:
        if self._nodes is None:
            raise ValueError(_ONLY_THE_VALUE)
        return self._nodes[name]

    @functools.cached_property
    def decisions(self) -> pd.DataFrame:
        """The node table, with each node's `cost` and its variables. Row 0 is today's decision.

        A lattice has only that row, since its later decisions depend on the state too.
        """
        if self._table is None:
            raise ValueError(_ONLY_THE_VALUE)
        return self._table()

    def __repr__(self) -> str:
        if not is_concrete(self.value) or np.ndim(self.value):
            return f"Solution({self.value})"
        least = f"Least {'risk-adjusted' if self._averse else 'expected'} cost on the"
        if not self.bounds:
            exactness = "exact" if self.lower == self.upper else f"at least {self.lower:.8g}"
            exactness += "" if self.converged else "; not converged"
            return f"{least} tree: {self.value:.8g} ({exactness})"
        state = f"{'' if self.converged else 'not '}converged after {len(self.bounds)} passes"
        error = self.stderr * (self.stderr > 1e-9 * abs(self.upper))
        cost, gap = with_error(self.upper, error), with_error(self.gap, error)
        return (
            f"{least} lattice: at least {self.lower:.8g}; the policy's is "
            f"{'estimated at ' * self._averse}{cost}, a gap of {gap} ({state})"
        )


jax.tree_util.register_dataclass(
    Solution,
    data_fields=("value", "lower", "upper", "converged", "gap", "status", "_nodes"),
    meta_fields=("stderr", "bounds", "policy", "_averse"),
    drop_fields=("_table",),  # after a transformation it would be the table of other numbers
)

_ONLY_THE_VALUE = (
    'Under jit, vmap and grad a solution has no table, and with solver="highs" only its value. '
    'Use the `variables` of solver="jax", or solve outside them.'
)


@dataclasses.dataclass(frozen=True, eq=False)
class Realised:
    """The result of `Program.evaluate`, or one run of a backtest, which has steps for paths.

    Attributes:
        costs: each path's discounted cost.
        value, stderr: their weighted mean, and its standard error.
        promised: what the lattice, or the first tree, said that it would be. Under risk that is no
            mean. It is NaN if the paths have another length or start than the promise.
        size: the first tree's scenarios, or the lattice's most nodes at a stage.
        table: a row for each path and stage, from the root: its weight, the value, the variables,
            the `state` after, the `cost` without the discount, each `dual`, and the `slope`.
    """

    costs: Floats
    value: float
    stderr: float
    promised: float
    size: int
    table: pd.DataFrame
    _averse: bool = False
    _of_steps: bool = False

    def __repr__(self) -> str:
        cost = with_error(self.value, self.stderr)
        if self._of_steps:
            return f"Realised cost {cost} a step, over {len(self.costs):,} steps"
        realised = f"Realised cost {cost} on {len(self.costs):,} paths"
        if np.isnan(self.promised):
            return realised
        caveat = " with the risk, which is no mean" if self._averse else ""
        return f"{realised}; promised {self.promised:.6g}{caveat}"


def with_error(value: float, stderr: float) -> str:
    known = 0 < stderr < float("inf") and np.isfinite(value)
    return " ± ".join(supported_digits(value, stderr)) if known else f"{value:.8g}"


def mean_and_error(costs: Floats, weights: Floats) -> tuple[float, float]:
    mean, left = float(weights @ costs), 1 - float(weights @ weights)
    variance = ((weights * (costs - mean)) ** 2).sum() / left if left > 0 else float("inf")
    return mean, float(variance**0.5)
