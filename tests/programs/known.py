"""Small models whose answers are known. Most are examples of SDDP.jl, written as costs."""

import cvxpy as cp
import numpy as np

import fbjax as fb


def independent(values, probs, stages, cycle=None):
    moves = [[probs]] + [[probs] * len(probs)] * (stages - 1)
    return fb.Lattice.from_arrays([values] * stages, moves, cycle)


def assets(t, value, held):
    grown = value[:2] @ held if t else 55
    if t == 3:
        return cp.maximum(4 * (80 - grown), 80 - grown), [], None
    new = cp.Variable(2, name="held", nonneg=True)
    return -value[3] * new[0], {"budget": cp.sum(new) == grown + value[2]}, new


def markets():
    returns, extras = [[1.25, 1.14], [1.06, 1.12]], [[-1, 0.02], [5, 0]]
    both, probs = [x + y for x in returns for y in extras], [0.3, 0.2, 0.3, 0.2]
    values = [both, both, [[*x, 0, 0] for x in returns]]
    return fb.Lattice.from_arrays(values, [[probs], [probs] * 4, [[0.5, 0.5]] * 4])


def reservoir(prices, spill_price, hydro_price=0.0):
    """The value is the inflow and the demand. The root decides nothing."""

    def stage(t, value, before):
        if t == 0:
            return 0, [], before
        hydro, thermal, spill = (
            cp.Variable(name=x, nonneg=True) for x in ("hydro", "fuel", "spill")
        )
        level = cp.Variable(name="level", bounds=[5, 15])
        rules = {
            "water": level == before + value[0] - hydro - spill,
            "demand": hydro + thermal == value[1],
        }
        return prices(t) * thermal + spill_price(t) * spill + hydro_price * hydro, rules, level

    return stage


def by_value_iteration(outcomes, prices, spill_price, discount, risk=None, hydro_price=0.0):
    """The cost to go before each season, by level. Every kink lies on this grid."""
    levels = np.arange(5, 15.25, 0.5)
    inflow, demand = np.array(outcomes, float).T[..., None, None]
    used = levels[:, None] + inflow - levels  # (outcome, before, after)
    to_go = np.zeros((len(prices), len(levels)))
    for _ in range(400):
        for season in reversed(range(len(prices))):
            options = [np.minimum(used, demand), 0 * used]
            costs = np.min(
                [
                    prices[season] * (demand - x) + spill_price * (used - x) + hydro_price * x
                    for x in options
                ],
                0,
            )
            later = discount * to_go[(season + 1) % len(prices)]
            best = np.sort(np.where(used >= 0, costs + later, np.inf).min(2), 0)[::-1]
            shares = np.diff((np.arange(4) / 3 / (risk.tail if risk else 1)).clip(max=1))
            weight = risk.weight if risk else 0
            to_go[season] = (1 - weight) * best.mean(0) + weight * shares @ best
    return dict(zip(levels, to_go[0], strict=True))


def conditioners(t, demand, stock):
    made, overtime = (cp.Variable(name=x, integer=True, nonneg=True) for x in ("made", "overtime"))
    after = stock + made + overtime - (demand[0] if t else 100)
    return 100 * made + 300 * overtime + 50 * after, [made <= 200, after >= 0, after <= 100], after
