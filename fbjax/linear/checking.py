"""Solving a linear program until its answer passes a check that has no units.

Each row must hold, and each reduced cost have its sign, to within a share of the terms that make it
up. The answer is then exact for a model whose numbers are off by that share. So a rare node or a
cheap product is solved as well as any other. Where the check fails, we magnify what is left and
solve for the correction (iterative refinement; Gleixner, Steffy and Wolter).
"""

import math
from typing import NamedTuple

import numpy as np

from fbjax.basics.types import Floats
from fbjax.linear import highs as solver
from fbjax.linear.highs import Highs, LinearProgram, Status

TOLERANCE = 1e-7
_NOISE = 1e-12  # in scaled units, for sums whose terms are all zero
_LEAST_GAP = 1e-9  # in scaled units, for a least cost of zero with integers
_ROUNDING = 1e-6  # in scaled units: by so much may float32 data contradict each other
_MOST_ROUNDS = 60
_LARGE_DUAL, _LARGEST_COST = 1e4, 1e8  # in a correction


class Answer(NamedTuple):
    status: Status
    x: Floats = np.zeros(0)
    duals: Floats = np.zeros(0)  # the least cost's slopes in the right-hand sides
    gap: float = 0.0  # to the best bound, with integers
    faulty_row: int | None = None


class Checked(NamedTuple):
    """An answer clipped to its bounds and signs, and what is then wrong with it."""

    x: Floats
    duals: Floats
    slack: Floats  # 0 in rows that hold with equality, and only there or with room
    row_errors: Floats  # 0 where they are within the tolerance
    reduced: Floats  # without errors that are within the tolerance
    cost_errors: Floats

    @property
    def passed(self) -> bool:
        return not (self.row_errors.any() or self.cost_errors.any())


def check(
    program: LinearProgram, x: Floats, duals: Floats, weights: Floats | float = 1.0
) -> Checked:
    """Test the conditions of optimality. `weights` are the typical sizes of the columns' costs."""
    cost, matrix, rhs, equal, lower, upper, _ = program
    x, rows = x.clip(lower, upper), matrix.indices
    columns = np.arange(len(x)).repeat(np.diff(matrix.indptr))
    used, row_sizes = _sums(rows, matrix.data * x[columns], len(rhs))
    slack = rhs - used
    slack[abs(slack) <= TOLERANCE * row_sizes + _NOISE] = 0
    duals = np.where(equal, duals, np.minimum(duals, 0) * (slack <= 0))
    charged, column_sizes = _sums(columns, matrix.data * duals[rows], len(x))
    reduced = cost - charged
    near = TOLERANCE * abs(x) + _NOISE
    wrong = np.where(reduced > 0, x - lower > near, upper - x > near)
    negligible = abs(reduced) <= TOLERANCE * (abs(cost) + column_sizes) + _NOISE * weights
    reduced[negligible] = 0
    row_errors = np.where(equal, abs(slack), (-slack).clip(0))
    return Checked(x, duals, slack, row_errors, reduced, wrong * abs(reduced))


def _sums(places: np.ndarray, terms: Floats, count: int) -> tuple[Floats, Floats]:
    """The sum of the terms in each place, and the sum of their absolute values."""
    return np.bincount(places, terms, count) + 0.0, np.bincount(places, abs(terms), count) + 0.0


def solve_checked(
    program: LinearProgram,
    weights: Floats | float = 1.0,
    deadline: float = math.inf,
    tolerance: float = 1e-6,
) -> Answer:
    """Solve a scaled program. `tolerance` is the relative gap that is allowed with integers."""
    if program.integer.any():
        return _with_integers(program, weights, deadline, tolerance)
    highs = solver.load_program(program)
    status = solver.run_until(highs, deadline)
    if status not in (Status.OPTIMAL, Status.OUT_OF_TIME):
        solver.set_options(highs, primal_feasibility_tolerance=_ROUNDING)
        status = solver.run_from_scratch(highs, deadline)
    if status is not Status.OPTIMAL:
        return Answer(status)

    found = check(program, *solver.solution_of(highs), weights)
    for _ in range(_MOST_ROUNDS):
        if found.passed:
            return Answer(Status.OPTIMAL, found.x, found.duals)
        status, x, duals, *_ = _corrected(program, highs, found, deadline)
        if status is Status.INFEASIBLE and found.row_errors.max() <= _ROUNDING:
            # The user's own numbers contradict each other by a rounding, so ease those rows.
            rhs = program.rhs - np.where(found.row_errors > 0, found.slack, 0)
            return solve_checked(program._replace(rhs=rhs), weights, deadline)
        if status is not Status.OPTIMAL:
            break
        found = check(program, x, duals, weights)
    status = Status.FAILED if status is Status.OPTIMAL else status
    return Answer(status, faulty_row=_faulty_row(program, found))


def _corrected(program: LinearProgram, highs: Highs, found: Checked, deadline: float) -> Answer:
    """One round of refinement. It magnifies the rows' errors, or if there are none the costs'."""
    primal_scale = dual_scale = 1.0
    cost, tight, kept_duals = program.cost, program.equal, np.zeros_like(found.duals)
    if found.row_errors.any():
        primal_scale = 1 / found.row_errors.max()
    else:
        # Rows with large duals stay tight, so that the reduced costs can stand for the costs.
        dual_scale = 1 / found.cost_errors.max()
        tight = program.equal | (dual_scale * abs(found.duals) > _LARGE_DUAL)
        cost = dual_scale * (found.reduced + (found.duals * ~tight) @ program.matrix)
        cost, kept_duals = cost.clip(-_LARGEST_COST, _LARGEST_COST), found.duals * tight
    bounds = (primal_scale * (program.lower - found.x), primal_scale * (program.upper - found.x))
    rhs = primal_scale * found.slack
    solver.replace_numbers(highs, cost, bounds, (np.where(tight, rhs, -np.inf), rhs))
    status = solver.run_until(highs, deadline)
    if status not in (Status.OPTIMAL, Status.OUT_OF_TIME):
        status = solver.run_from_scratch(highs, deadline)
    if status is not Status.OPTIMAL:
        return Answer(status)
    step, duals = solver.solution_of(highs)
    return Answer(status, found.x + step / primal_scale, kept_duals + duals / dual_scale)


def _faulty_row(program: LinearProgram, found: Checked) -> int | None:
    if found.row_errors.any():
        return int(found.row_errors.argmax())
    rows = program.matrix[:, [found.cost_errors.argmax()]].nonzero()[0]
    return int(rows[0]) if rows.size else None


def _with_integers(
    program: LinearProgram, weights: Floats | float, deadline: float, tolerance: float
) -> Answer:
    """The integers are rounded and held, and the rest is solved again.

    Beside a big M, a number that is only nearly whole buys much for nothing. That shows as a gap
    between the cost after rounding and the bound, and is tried again more strictly.
    """
    for integrality in (1e-6, 1e-8, 1e-10):
        options = {"mip_rel_gap": tolerance, "mip_abs_gap": _LEAST_GAP}
        highs = solver.load_program(program, mip_feasibility_tolerance=integrality, **options)
        status = solver.run_until(highs, deadline, mip=True)
        if status not in (Status.OPTIMAL, Status.OUT_OF_TIME):
            relaxed = solve_checked(program.relaxed(), weights, deadline)
            if relaxed.status is not Status.OPTIMAL:
                return relaxed
            status = solver.run_from_scratch(highs, deadline, mip=True)
        if not solver.has_a_solution(highs):
            return Answer(status)
        x = solver.solution_of(highs)[0]
        lower = np.where(program.integer, x.round(), program.lower)
        upper = np.where(program.integer, x.round(), program.upper)
        held = solve_checked(program.relaxed()._replace(lower=lower, upper=upper), weights)
        if held.status is Status.OPTIMAL:
            cost = float(program.cost @ held.x)
            gap = cost - highs.getInfo().mip_dual_bound
            gap *= gap > TOLERANCE * (abs(program.cost) @ abs(held.x)) + 2 * _LEAST_GAP
            if status is Status.OUT_OF_TIME or gap <= 1.01 * tolerance * abs(cost):
                return held._replace(status=status, gap=gap)
    rounded = check(program, x.clip(lower, upper), np.zeros(len(program.rhs)))
    return Answer(Status.FAILED, faulty_row=_faulty_row(program, rounded))


def is_feasible(program: LinearProgram) -> bool:
    return solve_checked(program._replace(cost=0 * program.cost)).status is not Status.INFEASIBLE


def unbounded_column(program: LinearProgram) -> int | None:
    """In an unbounded program, the first column that lowers the cost along a ray."""
    directions = program.relaxed()._replace(
        rhs=np.where(np.isfinite(program.rhs), 0, np.inf),
        lower=-1.0 * np.isinf(program.lower),
        upper=1.0 * np.isinf(program.upper),
    )
    answer = solve_checked(directions)
    if answer.status is not Status.OPTIMAL:
        return None
    gains = np.flatnonzero(program.cost * answer.x < 0)
    return int(gains[0]) if len(gains) else None
