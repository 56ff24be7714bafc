"""What tells one model from another: the numbers that its expressions give at fixed points.

Unlike CVXPY's matrices, they do not depend on its version, or on the order of the constraints.
"""

import cvxpy as cp
import numpy as np

from fbjax.basics.types import Floats
from fbjax.programs.reader.features import numbers_of
from fbjax.programs.reader.stages import Stage

_SIZES = (1e-6, -1.0, 1e3, -1e6, 1e12, -1e12)  # of the variables, so that every kink shows


def fingerprint(stage: Stage, values: Floats) -> Floats:
    """For a stage whose nodes have these values (N, D). Policy files hold it, so it must stay."""
    written, found = stage.written, []
    for i, size in enumerate(_SIZES):
        value = values[i * (len(values) - 1) // (len(_SIZES) - 1)]
        leaves, count = {**stage.features.known, stage.features.value.id: value}, 0
        for x in (written.before, *written.variables):
            points = 1 + (np.arange(count, count := count + x.size) + 2.0) ** 1.37 % 1
            leaves[x.id] = size * points.reshape(x.shape)
        rules = [numbers_of(rule.expr, leaves) for rule in written.constraints]
        found += [numbers_of(x, leaves) for x in (written.cost, written.after)]
        found.append(np.sort(np.concatenate([[], *rules])))
        ends = [end for x in written.variables for end in x.bounds or ()]
        found += [
            numbers_of(x, leaves) if isinstance(x, cp.Expression) else np.ravel(x) for x in ends
        ]
    kinds = [
        [x.is_nonneg(), x.is_nonpos(), bool(x.attributes["integer"]), bool(x.attributes["boolean"])]
        for x in written.variables
    ]
    equalities = sum(isinstance(rule, cp.constraints.Equality) for rule in written.constraints)
    return np.concatenate([*found, np.ravel(kinds), [equalities]])
