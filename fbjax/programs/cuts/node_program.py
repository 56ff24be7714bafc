"""The small program of a node of a lattice: its stage, and cuts under the cost to go."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fbjax.basics.types import Floats
from fbjax.linear import highs as solver
from fbjax.linear.checking import Answer, check, solve_checked
from fbjax.linear.highs import LinearProgram, Status
from fbjax.linear.scales import Scales
from fbjax.linear.stage import Coefficients, StageData
from fbjax.programs.cuts.pool import Cuts, no_cuts

# The program is scaled already, and a few pivots do not repay the set-up of finer pricing.
_OPTIONS: dict[str, str | float] = {
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-9,  # a steep cut magnifies it
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 0,
}


class NodeSolution(NamedTuple):
    """A node's least cost from some state, its slope in that state, and the state it chose."""

    cost: float
    slope: Floats
    after: Floats


class NodeProgram:
    """A node's program in HiGHS. Its last column is the cost to go, which is 0 until the first cut.

    It is scaled inside. States, costs and cuts come and go in the user's units.
    """

    def __init__(self, stage: StageData, scales: Scales, numbers: Coefficients) -> None:
        """`numbers` are one node's, and scaled."""
        self.stage, self.scales, self.numbers = stage, scales, numbers
        self.cuts = no_cuts(len(stage.after))
        self._before = stage.before.astype(np.int32)
        self._before_units = scales.columns[stage.before]
        self._after_units = scales.columns[stage.after]
        self._cut_columns = np.append(stage.after, stage.width).astype(np.int32)
        self._rows: tuple[sparse.csc_array, Floats, np.ndarray] | None = None  # kept by `program`
        self._basis = None
        self.highs = solver.load_program(self.program().relaxed(), **_OPTIONS)

    def set_numbers(self, new: Coefficients) -> None:
        """Take the numbers of another node, or of a value that no node has."""
        if new is self.numbers:
            return
        stage, highs = self.stage, self.highs
        costs, _, entries, rows, lower, upper = stage.varying
        if len(costs):
            highs.changeColsCost(len(costs), costs, new.cost[costs])
        for own in (lower, upper):
            if len(own):
                highs.changeColsBounds(len(own), own, new.lower[own], new.upper[own])
        if len(rows):
            rhs = new.rhs[rows]
            least = np.where(stage.equal[rows], rhs, -np.inf)
            highs.changeRowsBounds(len(rows), rows, least, rhs)
        for i in entries.tolist():
            highs.changeCoeff(stage.rows[i], stage.columns[i], new.entries[i])
            self._rows = None
        self.numbers = new

    def set_cuts(self, cuts: Cuts) -> None:
        old, highs = self.cuts, self.highs
        if cuts is old:
            return
        known = int(cuts.ids.searchsorted(old.ids.max(initial=-1), "right"))
        if known < len(old.ids):
            gone = self.stage.height + np.flatnonzero(~np.isin(old.ids, cuts.ids))
            highs.deleteRows(len(gone), gone.astype(np.int32))
        factors, rhs = self._cut_rows(Cuts(*(x[known:] for x in cuts)))
        starts = np.arange(len(rhs), dtype=np.int32) * factors.shape[1]
        columns = np.tile(self._cut_columns, len(rhs))
        infinite = np.full(len(rhs), -np.inf)
        highs.addRows(len(rhs), infinite, rhs, factors.size, starts, columns, factors.ravel())
        if cuts.optimality.any() and not old.optimality.any():
            highs.changeColBounds(self.stage.width, -np.inf, np.inf)
        self.cuts, self._rows = cuts, None

    def _cut_rows(self, cuts: Cuts) -> tuple[Floats, Floats]:
        of_cost_to_go = -self.scales.cost_unit * cuts.optimality
        factors = np.column_stack([cuts.slopes * self._after_units, of_cost_to_go])
        largest = abs(factors).max(1, initial=1e-300)
        # Steep cuts share their range between the state's tolerance and the cost's.
        units = np.where(cuts.optimality, (largest * self.scales.cost_unit) ** 0.5, largest)
        return factors / units[:, None], -cuts.intercepts / units

    def program(self, before: Floats | None = None) -> LinearProgram:
        """The whole program, with its integers. The state before is free unless it is given."""
        stage, numbers = self.stage, self.numbers
        if self._rows is None:
            factors, rhs = self._cut_rows(self.cuts)
            rows = stage.height + np.arange(len(rhs)).repeat(factors.shape[1])
            columns = np.tile(self._cut_columns, len(rhs))
            places = (np.append(stage.rows, rows), np.append(stage.columns, columns))
            shape = (stage.height + len(rhs), stage.width + 1)
            matrix = sparse.csc_array((np.append(numbers.entries, factors), places), shape)
            self._rows = matrix, rhs, np.append(stage.equal, np.zeros(len(rhs), bool))
        matrix, rhs, equal = self._rows
        bound = np.inf if self.cuts.optimality.any() else 0
        lower, upper = np.append(numbers.lower, -bound), np.append(numbers.upper, bound)
        if before is not None:
            lower[stage.before] = upper[stage.before] = before / self._before_units
        cost, integer = np.append(numbers.cost, 1), np.append(stage.integer, False)
        rhs = np.append(numbers.rhs, rhs)
        return LinearProgram(cost, matrix, rhs, equal, lower, upper, integer)

    def _run(self, before: Floats) -> Status:
        state = before / self._before_units
        self.highs.changeColsBounds(len(state), self._before, state, state)
        return solver.run(self.highs)

    def costs_and_slopes(self, states: Floats) -> Floats:
        """Each state's cost and slopes, or NaN where the solver fails. It is the inner loop."""
        highs, columns, size = self.highs, self._before.tolist(), len(self._before)
        found = np.full((len(states), 1 + size), np.nan)
        for row, state in zip(found, states / self._before_units, strict=True):
            highs.changeColsBounds(size, self._before, state, state)
            if solver.run(highs) is Status.OPTIMAL:
                reduced = highs.getSolution().col_dual
                row[:] = highs.getObjectiveValue(), *(reduced[i] for i in columns)
        found[:, 0] += self.numbers.offset[0]
        found[:, 1:] /= self._before_units
        return self.scales.cost_unit * found

    def solve_relaxed(self, before: Floats) -> NodeSolution | Status:
        """Solve the relaxation from one state. If the warm start fails, solve it from scratch."""
        found = self.costs_and_slopes(before[None])[0]
        if not np.isnan(found[0]):
            x = self.highs.getSolution().col_value
            return NodeSolution(found[0], found[1:], self.state_of(x))
        program = self.program(before).relaxed()
        answer = solve_checked(program)
        if answer.status is not Status.OPTIMAL:
            return answer.status
        reduced = (program.cost - answer.duals @ program.matrix)[self._before]
        slope = self.scales.cost_unit * reduced / self._before_units
        return NodeSolution(self.cost_of(answer.x), slope, self.state_of(answer.x))

    def cost_of(self, x: Floats) -> float:
        """The cost of a scaled solution, with its cost to go."""
        scaled = self.numbers.cost @ x[:-1] + x[-1] + self.numbers.offset[0]
        return float(self.scales.cost_unit * scaled)

    def state_of(self, x: Floats) -> Floats:
        """The state after, in a scaled solution."""
        return self._after_units * [x[i] for i in self.stage.after.tolist()]

    def remember_basis(self, before: Floats) -> None:
        self._run(before)
        basis = self.highs.getBasis()
        self._basis = basis if basis.valid else None

    def decide(self, before: Floats) -> Answer:
        """Solve with the integers, and check the answer.

        It starts from the remembered basis, so ties are broken alike whatever was solved before.
        """
        self.highs.clearSolver()
        if self._basis is not None:
            self.highs.setBasis(self._basis)
        program = self.program(before)
        if self._run(before) is Status.OPTIMAL:
            x, duals = solver.solution_of(self.highs)
            found = check(program, np.where(program.integer, x.round(), x), duals)
            if found.passed and not (found.x[program.integer] % 1).any():
                return Answer(Status.OPTIMAL, found.x, found.duals)
        return solve_checked(program)

    def state_in_box(self, before: Floats, size: float) -> Floats | None:
        """The state that an unbounded program chooses within ± `size` scaled units."""
        program, after = self.program(before).relaxed(), self.stage.after
        program.lower[after] = np.where(np.isinf(program.lower[after]), -size, program.lower[after])
        program.upper[after] = np.where(np.isinf(program.upper[after]), size, program.upper[after])
        answer = solve_checked(program)
        return self.state_of(answer.x) if answer.x.size else None

    def nearest_feasible(self, before: Floats) -> tuple[Floats, Floats, bool] | None:
        """The nearest state from which the node is feasible, if there is one.

        With it come the distance's slope in the state, and whether a later stage is the cause.
        """
        program, size = self.program(), len(before)
        identity = sparse.eye_array(size)
        picks = sparse.eye_array(len(program.cost), format="csr")[self._before]
        elastic = LinearProgram(
            np.append(0 * program.cost, np.ones(2 * size)),
            sparse.block_array(
                [[program.matrix, None, None], [picks, identity, -identity]], format="csc"
            ),
            np.append(program.rhs, before / self._before_units),
            np.append(program.equal, np.ones(size, bool)),
            np.append(program.lower, np.zeros(2 * size)),
            np.append(program.upper, np.full(2 * size, np.inf)),
            np.zeros(len(program.cost) + 2 * size, bool),
        )
        answer = solve_checked(elastic)
        if answer.status is not Status.OPTIMAL:
            return None
        inherited = bool(answer.duals[self.stage.height : -size].any())
        state = self._before_units * answer.x[self._before]
        return state, answer.duals[-size:] / self._before_units, inherited
