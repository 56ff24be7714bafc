"""The package's one wrapper of HiGHS. It checks every status, keeps time and hears Ctrl-C."""

import enum
import threading
import time
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from fbjax.basics.types import Floats

Highs = Any

_QUICK_ENTRIES = 2000  # a linear program of fewer ends before anybody could interrupt it


class LinearProgram(NamedTuple):
    """Minimise cost · x, where matrix x ≤ rhs, with equality in the `equal` rows."""

    cost: Floats
    matrix: sparse.csc_array
    rhs: Floats
    equal: np.ndarray
    lower: Floats
    upper: Floats
    integer: np.ndarray

    def relaxed(self) -> "LinearProgram":
        return self._replace(integer=np.zeros_like(self.integer))


class Status(enum.Enum):
    OPTIMAL = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    OUT_OF_TIME = enum.auto()
    FAILED = enum.auto()


_STATUSES = {
    highspy.HighsModelStatus.kOptimal: Status.OPTIMAL,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
    highspy.HighsModelStatus.kTimeLimit: Status.OUT_OF_TIME,
}


def load_program(program: LinearProgram, **options: float | str) -> Highs:
    highs: Highs = highspy.Highs()
    # By default HiGHS drops entries under 10⁻⁹, and its interior points can run without end.
    set_options(highs, output_flag=False, small_matrix_value=1e-12, ipm_iteration_limit=500)
    set_options(highs, **options)
    matrix = program.matrix
    status = highs.passModel(
        *(*matrix.shape[::-1], matrix.nnz),
        *(int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0),
        *(program.cost, program.lower, program.upper),
        *(np.where(program.equal, program.rhs, -np.inf), program.rhs),
        *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data),
        program.integer.astype(np.int32),
    )
    if status == highspy.HighsStatus.kError:
        raise ValueError(
            "HiGHS refuses the model. Look for an infinite coefficient, or for numbers in one "
            "constraint that differ by 15 orders of magnitude."
        )
    return highs


def set_options(highs: Highs, **options: float | str) -> None:
    for name, value in options.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"HiGHS rejects the option {name} = {value}.")


def solve_standard_form(
    cost: Floats, matrix: Any, totals: Floats, **options: float | str
) -> tuple[Floats, Floats] | None:
    """Minimise cost · x, where matrix x = totals and x ≥ 0. It gives x and the duals, or None."""
    equal, integer = np.ones(len(totals), bool), np.zeros(len(cost), bool)
    bounds = np.zeros(len(cost)), np.full(len(cost), np.inf)
    program = LinearProgram(cost, sparse.csc_array(matrix), totals, equal, *bounds, integer)
    highs = load_program(program, **options)
    return solution_of(highs) if run(highs) is Status.OPTIMAL else None


def run(highs: Highs) -> Status:
    """Solve on this thread, with no time limit."""
    highs.run()
    return _STATUSES.get(highs.getModelStatus(), Status.FAILED)


def run_until(highs: Highs, deadline: float, mip: bool = False) -> Status:
    """Solve until `time.monotonic()` passes the deadline, on a thread so that Ctrl-C is heard."""
    if not mip and highs.getNumNz() < _QUICK_ENTRIES:
        return run(highs)
    set_options(highs, time_limit=highs.getRunTime() + max(deadline - time.monotonic(), 1e-3))
    highs.HandleUserInterrupt = True
    finished = threading.Event()

    def work() -> None:
        try:
            highs.run()
        finally:
            finished.set()

    threading.Thread(target=work, name="fbjax-highs").start()
    try:
        while not finished.wait(0.1):
            pass
    finally:
        if not finished.is_set():
            highs.cancelSolve()
    return _STATUSES.get(highs.getModelStatus(), Status.FAILED)


def run_from_scratch(highs: Highs, deadline: float, mip: bool = False) -> Status:
    """Solve again in other ways. A warm start or the presolver can fail, or misreport."""
    for option, value in (("presolve", "off"), ("presolve", "on"), ("solver", "ipm")):
        usual = highs.getOptionValue(option)[1]
        highs.clearSolver()
        set_options(highs, **{option: value})
        status = run_until(highs, deadline, mip)
        set_options(highs, **{option: usual})
        if status is not Status.FAILED:
            break
    return status


def solution_of(highs: Highs) -> tuple[Floats, Floats]:
    """The columns, and each row's dual: the least cost's slope in its right-hand side."""
    found = highs.getSolution()
    return np.array(found.col_value), np.array(found.row_dual)


def has_a_solution(highs: Highs) -> bool:
    return bool(highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible)


def replace_numbers(
    highs: Highs, cost: Floats, bounds: tuple[Floats, Floats], rhs: tuple[Floats, Floats]
) -> None:
    """Replace all numbers but the matrix, and keep the basis."""
    columns, rows = (np.arange(len(x), dtype=np.int32) for x in (cost, rhs[0]))
    highs.changeColsCost(len(cost), columns, cost)
    highs.changeColsBounds(len(cost), columns, *bounds)
    highs.changeRowsBounds(len(rows), rows, *rhs)
