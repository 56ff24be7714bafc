"""One stage of a model as data.

    minimise cost · x + offset,  where  A x ≤ rhs,  with equality in some rows,
    and lower ≤ x ≤ upper. Some columns of x are the state before, and some the state after.

The pattern of A is fixed, and every number is affine in a node's *features*: 1, its value, and
whatever functions of the value the model uses.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fbjax.basics.types import Floats, Indices

Flags = NDArray[np.bool_]


class Coefficients(NamedTuple):
    """A stage's numbers at some nodes, each (nodes, count); or their slopes (count, features)."""

    cost: Any
    offset: Any
    entries: Any  # of A
    rhs: Any
    lower: Any
    upper: Any


class Quadratic(NamedTuple):
    """The entries of Q in a further cost ½ xᵀ Q x."""

    rows: Indices
    columns: Indices
    slopes: Any


@dataclasses.dataclass(frozen=True, eq=False)
class StageData:
    slopes: Coefficients  # sparse; the first feature is the constant 1
    rows: Indices  # of each entry
    columns: Indices
    equal: Flags  # for each row
    integer: Flags  # for each column
    before: Indices  # columns
    after: Indices
    variables: dict[str, Indices] = dataclasses.field(default_factory=dict)  # columns, in its shape
    constraints: dict[str, Indices] = dataclasses.field(default_factory=dict)  # rows, in its shape
    quadratic: Quadratic | None = None

    @property
    def width(self) -> int:
        return len(self.integer)

    @property
    def height(self) -> int:
        return len(self.equal)

    @property
    def feature_count(self) -> int:
        return int(self.slopes.cost.shape[1])

    @functools.cached_property
    def varying(self) -> Coefficients:
        """The indices of the numbers that depend on a feature."""
        found = (np.flatnonzero(np.diff(slopes[:, 1:].indptr)) for slopes in self.slopes)
        return Coefficients(*(indices.astype(np.int32) for indices in found))

    def at(self, features: Floats) -> Coefficients:
        """The stage's numbers at nodes with these features (n, F)."""
        return Coefficients(*((slopes @ features.T).T for slopes in self.slopes))

    def costs(self, features: Floats, x: Floats) -> Floats:
        """Each node's cost at its columns x. Further columns and features cost nothing."""
        features = features[:, : self.feature_count]
        linear = ((self.slopes.cost @ features.T).T * x[:, : self.width]).sum(1)
        linear += (self.slopes.offset @ features.T)[0]
        if (curved := self.quadratic) is None:
            return linear
        terms = (curved.slopes @ features.T).T * x[:, curved.rows] * x[:, curved.columns]
        return linear + terms.sum(1) / 2

    def column_name(self, column: int) -> str:
        unnamed = "the state" if column in self.after else "a variable"
        return _name_in(self.variables, column) or unnamed

    def row_name(self, row: int) -> str:
        if name := _name_in(self.constraints, row):
            return f"the constraint {name}"
        names = dict.fromkeys(map(self.column_name, self.columns[self.rows == row][:6]))
        return f"a constraint on {', '.join(names) or 'the value'}"

    def fixed(self, numbers: Any) -> Any:
        """The slopes of numbers that depend on no feature."""
        return sparse.csr_array(np.reshape(numbers, (-1, 1)).astype(float)) @ self.feature(0)

    def feature(self, index: int, count: int = 1) -> Any:
        """The slopes of `count` numbers that are the features from `index` on."""
        return sparse.eye_array(count, self.feature_count, k=index, format="csr")

    def with_columns(self, cost: Any, lower: Any, upper: Any) -> "StageData":
        """Append columns whose costs and bounds depend on no feature."""
        new = {"cost": cost, "lower": lower, "upper": upper}
        slopes = self._longer(**{name: self.fixed(numbers) for name, numbers in new.items()})
        integer = np.append(self.integer, np.zeros(len(cost), bool))
        return dataclasses.replace(self, slopes=slopes, integer=integer)

    def with_rows(
        self, rows: Any, columns: Any, entries: Any, rhs: Any, equal: bool
    ) -> "StageData":
        """Append rows, which `rows` counts from 0. `entries` and `rhs` are slopes."""
        return dataclasses.replace(
            self,
            slopes=self._longer(entries=entries, rhs=rhs),
            rows=np.append(self.rows, self.height + np.asarray(rows, np.intp)),
            columns=np.append(self.columns, np.asarray(columns, np.intp)),
            equal=np.append(self.equal, np.full(rhs.shape[0], equal)),
        )

    def _longer(self, **more: Any) -> Coefficients:
        old = self.slopes._asdict()
        return self.slopes._replace(**{name: stacked([old[name], x]) for name, x in more.items()})


def empty_stage(features: int) -> StageData:
    slopes = Coefficients(*(sparse.csr_array((count, features)) for count in (0, 1, 0, 0, 0, 0)))
    none, flags = np.zeros(0, np.intp), np.zeros(0, bool)
    return StageData(slopes, none, none, flags, flags, none, none)


def stacked(slopes: Sequence[Any]) -> Any:
    return sparse.vstack(slopes, format="csr")


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """The names of an array's entries, such as x[0,1], in C order."""
    return [f"{name}[{','.join(map(str, i))}]" if i else name for i in np.ndindex(shape)]


def _name_in(arrays: dict[str, Indices], index: int) -> str | None:
    for name, indices in arrays.items():
        if (found := np.flatnonzero(indices == index)).size:
            return entry_names(name, indices.shape)[found[0]]
    return None
