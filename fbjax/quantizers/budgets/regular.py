"""The best choices of one factor a stage for a budget, by dynamic programming."""

import functools

import numpy as np

from fbjax.quantizers.budgets.error_model import ErrorModel, Limit
from fbjax.trees.topology import Topology

Choice = tuple[float, tuple[int, ...]]  # a cost, and the factors of the stages that remain


def regular_candidates(model: ErrorModel, limit: Limit, count: int) -> list[Topology]:
    """The `count` best regular trees, the best one first."""
    last, enough = model.stages - 1, max(limit.wanted_widths, default=1)
    own_node = int(limit.counts_nodes)

    def factors_for(t: int, budget: int) -> list[int]:
        """Of the factors that leave each child the same budget, only the largest can be best."""
        least = own_node * (last - t + 1) or 1
        if model.idle[t]:
            return [1]
        if t == last:
            return [budget]
        low = np.arange(1, int(budget**0.5) + 2)
        shares = np.concatenate([low, budget // low, [least]])
        return np.unique(budget // shares[(shares >= least) & (shares <= budget)]).tolist()

    def child(budget: int, width: int, factor: int) -> tuple[int, int]:
        return budget // factor - own_node, min(width * factor, enough)

    # A state is what each node may still spend below it, and the stage's width as far as it counts.
    states, moves = [{(limit.size - own_node, 1)}], functools.cache(factors_for)
    for t in range(last):
        states.append({child(*state, b) for state in states[t] for b in moves(t, state[0])})

    later: dict[tuple[int, int], list[Choice]] = {}
    for t in reversed(range(model.stages)):
        now = {}
        for budget, width in states[t]:
            factors = moves(t, budget)
            errors = model.error(t, np.array(factors))
            now[budget, width] = sorted(
                (error + limit.shortfall(t, width * b) + cost, (b, *rest))
                for b, error in zip(factors, errors.tolist(), strict=True)
                for cost, rest in (later[child(budget, width, b)] if t < last else [(0.0, ())])
            )[:count]
        later = now
    return [Topology(factors) for _, factors in later.popitem()[1]]
