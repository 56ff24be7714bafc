"""The small program of one node of a lattice: its stage, and cuts under the cost to go."""

from typing import Any

import numpy as np
from scipy import sparse

from fbjax.basics.types import Floats
from fbjax.programs.highs import (
    Linear,
    failure,
    is_feasible,
    loaded,
    runaway_column,
    solves,
    solves_afresh,
)
from fbjax.programs.stages import Data, Stage


class NodeModel:
    """A last column is the cost to go. It is 0 until a cut holds it up.

    Until there are enough cuts, more of a state may seem to gain without end. So where the user's
    model does not bound the state after, it is held within ± `far`.
    """

    def __init__(self, stage: Stage, value: Floats, far: float, name: str) -> None:
        self.stage, self.name, self._far = stage, name, far
        self._before = stage.before.astype(np.int32)
        self._cut_columns = np.append(stage.after, stage.width).astype(np.int32)
        self._data, self._cuts = self._data_at(value), 0
        self._highs: Any = loaded(self._linear(), presolve="off")

    def _data_at(self, value: Floats) -> Data:
        self._value, after = value, self.stage.after
        data = Data(*(x[0] for x in self.stage.at(value[None])))
        data.lower[after] = data.lower[after].clip(min=-self._far)
        data.upper[after] = data.upper[after].clip(max=self._far)
        return data

    def _linear(self) -> Linear:
        stage, data = self.stage, self._data
        shape = (len(stage.equal), stage.width + 1)
        matrix = sparse.csc_array((data.entries, (stage.rows, stage.columns)), shape)
        ends = (np.append(data.lower, 0), np.append(data.upper, 0))
        continuous = np.zeros(stage.width + 1, bool)
        return Linear(np.append(data.cost, 1), matrix, data.limits, stage.equal, *ends, continuous)

    def see(self, value: Floats) -> None:
        """Take another value than the node's own."""
        stage, highs, old, new = self.stage, self._highs, self._data, self._data_at(value)
        for i in np.flatnonzero(new.cost != old.cost).tolist():
            highs.changeColCost(i, new.cost[i])
        for i in np.flatnonzero((new.lower != old.lower) | (new.upper != old.upper)).tolist():
            highs.changeColBounds(i, new.lower[i], new.upper[i])
        for i in np.flatnonzero(new.limits != old.limits).tolist():
            highs.changeRowBounds(i, new.limits[i] if stage.equal[i] else -np.inf, new.limits[i])
        for i in np.flatnonzero(new.entries != old.entries).tolist():
            highs.changeCoeff(stage.rows[i], stage.columns[i], new.entries[i])
        self._data = new

    def add_cut(self, intercept: float, slope: Floats) -> None:
        """The cost to go is at least intercept + slope · the state after."""
        if not self._cuts:
            self._highs.changeColBounds(self.stage.width, -np.inf, np.inf)
        self._cuts += 1
        factors = np.concatenate([-slope, [1.0]])
        size = abs(factors).max()  # HiGHS's tolerances then hold in the state's units
        self._highs.addRow(
            intercept / size, np.inf, len(factors), self._cut_columns, factors / size
        )

    def solve(self, before: Floats) -> float:
        """The least cost, with the cost to go."""
        highs = self._highs
        highs.changeColsBounds(len(before), self._before, before, before)
        if not (solves(highs) or solves_afresh(highs)):
            raise self._diagnosis(before)
        self._found = highs.getSolution()
        return highs.getObjectiveValue() + self._data.offset[0]

    def slope(self) -> list[float]:
        """Of the least cost, by the state before."""
        duals = self._found.col_dual
        return [duals[i] for i in self._before.tolist()]

    def outcome(self) -> tuple[float, Floats]:
        """The stage's own cost, and all its columns."""
        x = np.array(self._found.col_value[:-1])
        return float(self._data.cost @ x + self._data.offset[0]), x

    def check_bounded(self, x: Floats) -> None:
        for column in self.stage.after[abs(x[self.stage.after]) >= self._far].tolist():
            if abs(self._found.col_dual[column]) > 1e-6:
                raise self._unbounded(column)

    def _place(self) -> str:
        return f"stage {self.stage.t}, {self.name} (with the value {self._value.round(6)})"

    def _unbounded(self, column: int) -> ValueError:
        return ValueError(
            f"The program is unbounded at {self._place()}: {self.stage.name_of(column)} lowers "
            "the cost without end. Give it a bound."
        )

    def _diagnosis(self, before: Floats) -> Exception:
        linear = self._linear()
        linear.lower[self._before] = linear.upper[self._before] = before
        if not is_feasible(linear):
            return ValueError(
                f"The program is infeasible at {self._place()}, from the state {before.round(6)}. "
                "On a lattice, a stage must be feasible from every state that the one before "
                "allows. Add a slack variable with a high cost."
            )
        column = runaway_column(linear)
        return (
            failure(self._highs, f"at {self._place()}")
            if column is None
            else self._unbounded(column)
        )
