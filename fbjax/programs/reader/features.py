"""A stage's features: the functions of `value` and `args` in which its numbers are affine."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from fbjax.basics.types import Floats


class Feature(NamedTuple):
    """A part of a stage that holds no variable, and the parameter that stands for it."""

    expression: Any
    parameter: Any
    needed_sign: int  # 1 or -1 if the stage is convex only with that sign; otherwise 0
    varies: bool  # with the value


@dataclasses.dataclass(frozen=True, eq=False)
class StageFeatures:
    """A stage's features are 1, the value's entries, and the entries of each of the `parts`."""

    t: int
    value: Any  # CVXPY's parameters
    args: Sequence[Any]
    parts: Sequence[Feature]
    known: Mapping[int, Any] = dataclasses.field(default_factory=dict)  # by a parameter's id

    def given(self, args: Sequence[Any]) -> "StageFeatures":
        """Bind the features to these `args`, and to what the user's own parameters hold now."""
        known = {parameter.id: x for parameter, x in zip(self.args, args, strict=True)}
        for parameter in (p for part in self.parts for p in part.expression.parameters()):
            if parameter.id not in known and parameter is not self.value:
                if parameter.value is None:
                    raise ValueError(
                        f"Stage {self.t} uses the parameter {parameter.name()}, which has no "
                        "value. Set its `.value`, or pass the number in `args`."
                    )
                known[parameter.id] = copy.copy(parameter.value)
        return dataclasses.replace(self, known=known)

    @property
    def own(self) -> dict[int, Any]:
        """The values of the user's own parameters."""
        ours = {parameter.id for parameter in self.args}
        return {key: x for key, x in self.known.items() if key not in ours}

    @property
    def varies(self) -> np.ndarray:
        """Which features depend on the value."""
        sizes = [1, self.value.size, *(part.parameter.size for part in self.parts)]
        return np.repeat([False, True, *(part.varies for part in self.parts)], sizes)

    def at(self, values: Floats) -> Floats:
        """The features (n, F) of nodes with these values (n, D)."""
        columns = [np.ones((len(values), 1)), values]
        if self.parts:
            distinct, which = np.unique(values, axis=0, return_inverse=True)
            for part in self.parts:
                needed = distinct if part.varies else distinct[:1]
                found = np.array([self._of(part, x) for x in needed])
                columns.append(found[which.ravel() * part.varies])
        return np.hstack(columns)

    def slopes(self, values: Floats, weights: Floats) -> Floats:
        """The gradient (n, D) of each node's weighted sum of features, in its value.

        Functions of the value are differenced, since CVXPY has no derivative in a parameter.
        """
        dim = values.shape[1]
        slopes = weights[:, 1 : 1 + dim].copy()
        if any(part.varies for part in self.parts):
            steps = 1e-6 * (abs(values) + 1e-3 * abs(values).max(0) + 1e-300)
            unchecked = [part._replace(needed_sign=0) for part in self.parts]
            at = dataclasses.replace(self, parts=unchecked).at
            for d, unit in enumerate(np.eye(dim)):
                change = at(values + steps * unit) - at(values - steps * unit)
                slopes[:, d] += (weights * change)[:, 1 + dim :].sum(1) / (2 * steps[:, d])
        return slopes

    def _of(self, part: Feature, value: Floats) -> Floats:
        found = numbers_of(part.expression, {**self.known, self.value.id: value})

        def place() -> str:
            return f"In stage {self.t}, {str(part.expression)[:100]} is"

        if not np.isfinite(found).all():
            raise ValueError(
                f"{place()} NaN or infinite at the value {value}. Keep the values within that "
                "function's domain; the root's is 0 unless it was given."
            )
        if (part.needed_sign * found < 0).any():
            raise ValueError(
                f"{place()} {'negative' if part.needed_sign > 0 else 'positive'} at the value "
                f"{value}. It multiplies cp.pos, cp.abs, a square or the like, so the stage is not "
                "convex, and not linear there. Keep its sign, or give that part a variable of "
                "its own."
            )
        return found


def numbers_of(expression: Any, leaves: Mapping[int, Any]) -> Floats:
    """An expression's entries in CVXPY's order. Unlike `.value`, this changes no shared object."""

    def found(part: Any) -> Any:
        if isinstance(part, cp.Parameter | cp.Variable):
            return leaves[part.id]
        return part.numeric(list(map(found, part.args))) if part.args else part.value

    with np.errstate(all="ignore"):
        return np.ravel(dense(found(expression)), "F").astype(float)


def dense(x: Any) -> Any:
    return x.toarray() if sparse.issparse(x) else x
