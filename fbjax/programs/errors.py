"""What the solvers say of a model that has no answer, or whose answer fails its check."""

import numpy as np

from fbjax.basics.types import Floats
from fbjax.linear.stage import StageData


def infeasible(place: str) -> ValueError:
    return ValueError(
        f"The program is infeasible at {place}, whatever the nodes before it decide. Relax a "
        "constraint there, or add a slack variable with a high cost."
    )


def unbounded(place: str, name: str) -> ValueError:
    return ValueError(
        f"The program is unbounded at {place}: {name} lowers the cost without end. Give it a "
        "bound. A tree or a lattice with few branches may also offer a sure profit that the "
        "process does not."
    )


def unsolved(place: str, stage: StageData, features: Floats, row: int | None) -> ValueError:
    numbers = stage.at(features)
    sizes = abs(np.hstack([numbers.entries, numbers.rhs, numbers.cost]))
    sizes = sizes[(sizes > 0) & np.isfinite(sizes)]
    where = "" if row is None or row >= stage.height else f", in {stage.row_name(row)}"
    return ValueError(
        f"The solver's answer fails its check at {place}{where}. That stage's coefficients range "
        f"from {sizes.min(initial=1):.3g} to {sizes.max(initial=1):.3g}. Make any big M or penalty "
        "as small as is safe."
    )
