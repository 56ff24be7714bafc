"""Transport problems as linear programs for HiGHS, on the host."""

import numpy as np
from scipy import sparse

from fbjax.basics.types import Floats

# Stacking small programs spreads the cost of a call; much larger stacks slow the solver.
_STACKED_CELLS = 8192
_OPTIONS: dict[str, float | str] = {
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
}


def optimal_plans(cost: Floats, a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """The optimal plans (m, n, batch), and the duals (m, batch) of the first marginals.

    Costs are shaped (m, n, batch), and the marginals (m, batch) and (n, batch).
    """
    m, n, batch = cost.shape
    parts = np.array_split(np.arange(batch), min(batch, -(-m * n * batch // _STACKED_CELLS)))
    arrays = [np.moveaxis(np.asarray(x, np.float64), -1, 0) for x in (cost, a, b)]
    arrays[0] = np.nan_to_num(arrays[0], nan=0, posinf=0, neginf=0)  # the value will show them
    found = [_refined(*(x[part] for x in arrays)) for part in parts]
    plans, duals = (np.moveaxis(np.concatenate(x), 0, -1) for x in zip(*found, strict=True))
    return plans.astype(cost.dtype), duals.astype(cost.dtype)


def _refined(cost: Floats, a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """The tolerances are shares of the largest cost, so costs far above those in use are cut."""
    (plans, duals), largest = _stacked(cost, a, b), cost.max((1, 2), keepdims=True)
    while True:
        cap = 1e3 * np.where(plans > 0, cost, 0).max((1, 2), keepdims=True)
        if not (again := np.flatnonzero((cap > 0) & (10 * cap < largest))).size:
            return plans, duals
        finer, finer_duals = _stacked(np.minimum(cost, cap)[again], a[again], b[again])
        better = ((finer - plans[again]) * cost[again]).sum((1, 2)) <= 0
        plans[again[better]], duals[again[better]] = finer[better], finer_duals[better]
        largest[again] = cap[again]


def _stacked(cost: Floats, a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Solve a batch of problems (batch, m, n) as one block-diagonal program."""
    from fbjax.linear.highs import solve_standard_form  # most commands never need highspy

    batch, m, n = cost.shape
    rows = sparse.kron(sparse.eye(m), np.ones((1, n)))
    # The last column's constraint is implied, and rounding could make it contradict the others.
    columns = sparse.kron(np.ones((1, m)), sparse.eye(n - 1, n))
    a, b = a / a.sum(1, keepdims=True), b / b.sum(1, keepdims=True)
    scale = np.abs(cost).max((1, 2), keepdims=True)
    found = solve_standard_form(
        (cost / np.where(scale > 0, scale, 1)).ravel(),
        sparse.kron(sparse.eye(batch), sparse.vstack([rows, columns]), format="csc"),
        np.hstack([a, b[:, :-1]]).ravel(),
        **_OPTIONS,
    )
    if found is None:
        raise RuntimeError("HiGHS failed on a transport problem. Check its probabilities for NaN.")
    plans, duals = found[0].reshape(cost.shape), found[1].reshape(batch, -1)
    return np.where(plans > 1e-15, plans, 0), scale[:, 0] * duals[:, :m]
