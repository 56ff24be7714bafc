"""A linear program in HiGHS."""

from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from fbjax.basics.types import Floats

Status = highspy.HighsModelStatus


class Linear(NamedTuple):
    cost: Floats
    matrix: sparse.csc_array
    limits: Floats
    equal: np.ndarray
    lower: Floats
    upper: Floats
    integer: np.ndarray

    @property
    def size(self) -> float:
        """Its largest finite number among the limits and the bounds."""
        numbers = abs(np.concatenate([[1], self.limits, self.lower, self.upper]))
        return float(numbers[np.isfinite(numbers)].max())


def loaded(program: Linear, **options: float | str) -> highspy.Highs:
    highs: Any = highspy.Highs()
    matrix = program.matrix
    for name, value in {"output_flag": False, **options}.items():
        highs.setOptionValue(name, value)
    status = highs.passModel(
        *(*matrix.shape[::-1], matrix.nnz),
        *(int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0),
        *(program.cost, program.lower, program.upper),
        *(np.where(program.equal, program.limits, -np.inf), program.limits),
        *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data),
        program.integer.astype(np.int32),
    )
    if status == highspy.HighsStatus.kError:
        raise ValueError("HiGHS refuses the model. Look for infinite or huge coefficients.")
    return highs


def solves(highs: highspy.Highs) -> bool:
    highs.run()
    return highs.getModelStatus() == Status.kOptimal


def solves_afresh(highs: Any) -> bool:
    """Many nearly parallel cuts can defeat a warm start, or the simplex method altogether."""
    for option, value in (("presolve", "off"), ("presolve", "on"), ("solver", "ipm")):
        usual = highs.getOptionValue(option)[1]
        highs.clearSolver()
        highs.setOptionValue(option, value)
        solved = solves(highs)
        highs.setOptionValue(option, usual)
        if solved:
            return True
    return False


def is_feasible(program: Linear) -> bool:
    return solves(loaded(program._replace(cost=0 * program.cost)))


def runaway_column(program: Linear) -> int | None:
    """In an unbounded program, the first column that goes as far as it is allowed to."""
    far = 1e6 * program.size
    highs = loaded(
        program._replace(lower=program.lower.clip(-far), upper=program.upper.clip(max=far))
    )
    if not solves(highs):
        return None
    reach = abs(np.array(highs.getSolution().col_value))
    large = reach > 1e-3 * far
    gains = large & (program.cost * highs.getSolution().col_value < 0)
    return int(gains.argmax()) if gains.any() else None


def failure(highs: highspy.Highs, where: str) -> RuntimeError:
    status = highs.modelStatusToString(highs.getModelStatus())
    return RuntimeError(
        f"HiGHS stopped {where} with the status {status!r}. Choose units in which the model's "
        "numbers are closer in size."
    )
