"""What solving and evaluating a program give."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import pandas as pd

from fbjax.basics.types import Floats
from fbjax.distances.result import supported_digits


@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """The result of `Program.solve`.

    Attributes:
        value: the least expected cost that the tree or the lattice promises.
        lower: a bound under that optimum. On a lattice it is `value`.
        upper: the cost of the decisions found. On a lattice it is simulated, with a `stderr`.
        converged: whether the two agree as closely as was asked.
        bounds: on a lattice, the lower bound after each pass.
    """

    value: Any
    lower: Any
    upper: Any
    stderr: float = 0.0
    converged: bool = True
    bounds: tuple[float, ...] = ()
    _table: Callable[[], pd.DataFrame] = pd.DataFrame
    _policy: Any = None

    @functools.cached_property
    def decisions(self) -> pd.DataFrame:
        """The node table, with each node's `cost` and its variables. Row 0 is today's decision.

        A lattice has only that row, since its later decisions depend on the state too.
        """
        return self._table()

    def __repr__(self) -> str:
        if not isinstance(self.value, float):
            return f"Solution({self.value})"
        if not self.bounds:
            exactness = "exact" if self.lower == self.upper else f"at least {self.lower:.8g}"
            return f"Least expected cost on the tree: {self.value:.8g} ({exactness})"
        state = f"{'' if self.converged else 'not '}converged after {len(self.bounds)} passes"
        return (
            f"Least expected cost on the lattice: at least {self.lower:.8g}; the policy's "
            f"simulated cost is {with_error(self.upper, self.stderr)} ({state})"
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Realised:
    """The result of `Program.evaluate`.

    Attributes:
        costs: each path's discounted cost.
        value, stderr: their weighted mean, and its standard error.
        promised: what the lattice, or the first tree, said that it would be.
        size: the first tree's scenarios, or the lattice's most nodes at a stage.
    """

    costs: Floats
    value: float
    stderr: float
    promised: float
    size: int

    def __repr__(self) -> str:
        realised = with_error(self.value, self.stderr)
        return (
            f"Realised cost {realised} on {len(self.costs):,} paths; promised {self.promised:.6g}"
        )


def with_error(value: float, stderr: float) -> str:
    return (
        " ± ".join(supported_digits(value, stderr)) if 0 < stderr < float("inf") else f"{value:.8g}"
    )


def mean_and_error(costs: Floats, weights: Floats) -> tuple[float, float]:
    mean, left = float(weights @ costs), 1 - float(weights @ weights)
    variance = ((weights * (costs - mean)) ** 2).sum() / left if left > 0 else float("inf")
    return mean, float(variance**0.5)
