"""What some nodes of one stage decided, under the user's own names and in the user's units."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from fbjax.basics.types import Floats, Indices
from fbjax.linear.stage import StageData, entry_names

if TYPE_CHECKING:
    from fbjax.programs.reader.stages import ModelStage


class Outcomes(NamedTuple):
    """The decisions and duals of some nodes of one stage, with a row for each node."""

    variables: dict[str, Floats]
    duals: dict[str, Floats]
    after: Floats
    cost: Floats  # the stage's own
    slope: Floats  # of all cost from this stage on, in the state before
    allowance: Floats  # (n, 1) under the risk of the total, and otherwise (n, 0)

    @property
    def flat_states(self) -> Floats:
        """The states after, flat and with the allowance, as the next stage takes them."""
        return np.hstack([self.after.reshape(len(self.cost), -1, order="F"), self.allowance])


def outcomes_of(
    stage: "ModelStage", solved: StageData, features: Floats, x: Floats, duals: Floats
) -> Outcomes:
    """`solved` is the stage as the solver had it, which may have more columns and features."""
    own, numbers = stage.data, solved.at(features)
    reduced = numbers.cost.copy()
    np.subtract.at(reduced.T, solved.columns, (numbers.entries * duals[:, solved.rows]).T)
    # An equality's dual is the cost of a larger right side; an inequality's, of a tighter one.
    signs = np.where(own.equal, 1, -1)
    return Outcomes(
        {name: x[:, columns] for name, columns in own.variables.items()},
        {name: signs[rows] * duals[:, rows] + 0.0 for name, rows in own.constraints.items()},
        x[:, own.after].reshape(-1, *stage.after_shape, order="F"),
        own.costs(features, x),
        reduced[:, own.before].reshape(-1, *stage.before_shape, order="F") + 0.0,
        x[:, solved.after[len(own.after) :]],
    )


def by_node(
    parts: Sequence[Mapping[str, Floats]], places: Sequence[Indices], count: int
) -> dict[str, Floats]:
    """Named arrays for all `count` nodes, from parts for some. What a part lacks is 0."""
    joined = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        found = [(rows, x[name]) for rows, x in zip(places, parts, strict=True) if name in x]
        axes = max(x.ndim for _, x in found)
        found = [(rows, x.reshape(x.shape + (1,) * (axes - x.ndim))) for rows, x in found]
        joined[name] = np.zeros((count, *np.max([x.shape for _, x in found], axis=0)[1:]))
        for rows, x in found:
            corner: Any = (rows, *map(slice, x.shape[1:]))
            joined[name][corner] = x
    return joined


def as_columns(
    parts: Sequence[Mapping[str, Floats]], places: Sequence[Indices], count: int
) -> dict[str, Floats]:
    """A table's column for each entry of each array. What a part lacks is NaN."""
    table: dict[str, Floats] = {}
    for part, rows in zip(parts, places, strict=True):
        for name, x in part.items():
            titles = entry_names(name, x.shape[1:])
            for title, column in zip(titles, x.reshape(len(x), -1).T, strict=True):
                table.setdefault(title, np.full(count, np.nan))[rows] = column
    return table


def join_columns(
    nodes: pd.DataFrame, ours: Mapping[str, Floats], variables: Mapping[str, Floats]
) -> pd.DataFrame:
    """Join the columns. Where two titles clash, the earlier one gains "(node)" at its end."""
    for later in map(pd.DataFrame, (ours, variables)):
        titles = {title: f"{title} (node)" for title in later}
        while clashes := [title for title, new in titles.items() if new in nodes]:
            titles |= {title: f"{titles[title]} (node)" for title in clashes}
        nodes = pd.concat([nodes.rename(columns=titles), later], axis=1)
    return nodes


def joined(parts: Sequence[Outcomes]) -> Outcomes:
    """Concatenate outcomes of one stage."""

    def named(arrays: Sequence[Mapping[str, Floats]]) -> dict[str, Floats]:
        return {name: np.concatenate([own[name] for own in arrays]) for name in arrays[0]}

    variables, duals, *rest = zip(*parts, strict=True)
    return Outcomes(named(variables), named(duals), *map(np.concatenate, rest))
