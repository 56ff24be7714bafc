"""Spending a number of scenarios or nodes on the branching of a Gaussian process.

The squared distance of the best tree is Σ_nodes P(node) · e_t(children), where e_t(b) is the error
of b points for stage t's innovation, in the metric of the whole future.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array
from numpy.typing import NDArray

from fbjax.basics.numerics import indices
from fbjax.basics.types import Floats
from fbjax.processes.gaussians.linear import GaussianDynamics
from fbjax.quantizers.lloyd.innovations import innovation_metric, quantize_innovations
from fbjax.quantizers.lloyd.iteration import LloydSettings
from fbjax.quantizers.lloyd.line import lloyd_max
from fbjax.trees.topology import Groups, Topology

Bought = TypeVar("Bought")

# The sizes whose quantizers are computed. Errors between and beyond them are interpolated.
_SCALAR_SIZES = (*range(1, 129), 181, 256, 512, 1024)
_VECTOR_SIZES = (1, 2, 3, 4, 5, 6, 7, 8, 9, 12, 16)
_LOG_PRICES = np.linspace(-45, 2, 1500)
Choice = tuple[float, tuple[int, ...]]  # a cost, and the factors of the stages that remain


class Limit(NamedTuple):
    size: int
    counts_nodes: bool  # with the root; otherwise it counts scenarios
    wanted_widths: tuple[int, ...] = ()  # nodes that each stage should have, before all else

    def spent(self, widths: list[int]) -> int:
        return 1 + sum(widths) if self.counts_nodes else widths[-1]

    def left(self, branching: list[NDArray[np.int64]], stages: int) -> int:
        """Return what remains after the first stages' branching, if no later stage branches."""
        widths = [int(counts.sum()) for counts in branching]
        return self.size - self.spent(widths + widths[-1:] * (stages - len(widths)))

    def shortfall(self, t: int, width: int) -> float:
        """The penalty for missing nodes, on the scale of the errors, which are at most 1."""
        return 10 * max(0, 1 - width / self.wanted_widths[t]) if self.wanted_widths else 0.0


class ErrorModel:
    """The errors e_t(b), and the children's probabilities, for up to `most` scenarios."""

    def __init__(self, dynamics: GaussianDynamics, most: int, seed: Array) -> None:
        self.stages = dynamics.stages
        sizes = _SCALAR_SIZES if dynamics.dim == 1 else _VECTOR_SIZES
        self.sizes = np.array([size for size in sizes if size <= most])
        stages = range(self.stages)
        metrics = np.array([innovation_metric(dynamics, t, True) for t in indices(self.stages)])
        if dynamics.dim == 1:
            table = [[lloyd_max(int(size), 2) for size in self.sizes]] * self.stages
        else:
            problems = tuple(itertools.product(stages, self.sizes.tolist()))
            metric = functools.partial(innovation_metric, dynamics, whole_future=True)
            settings = LloydSettings(samples=4096)
            largest = int(self.sizes[-1])  # padding to it costs less than a kernel for each size
            solved = quantize_innovations(metric, dynamics, problems, seed, 2, settings, largest)
            ends = np.cumsum([size for _, size in problems])[:-1]
            quantizers = list(zip(*(np.split(np.asarray(x), ends) for x in solved), strict=True))
            table = [quantizers[t * len(self.sizes) : (t + 1) * len(self.sizes)] for t in stages]
        # A quantizer and its mirror image are equally good, and the final tree may get either.
        self.probs = [[(p + p[::-1]) / 2 for _, p in stage] for stage in table]

        def error(metric: np.ndarray, points: np.ndarray, probs: np.ndarray) -> float:
            points = points.reshape(len(probs), -1)
            return np.trace(metric) - probs @ ((points @ metric) * points).sum(1)

        by_stage = zip(metrics, table, strict=True)
        self._errors = np.array([[error(g, *found) for found in stage] for g, stage in by_stage])
        self._errors = np.maximum(self._errors / max(self._errors.max(), 1e-300), 1e-30)
        # Nothing new is learned at an idle stage, so its branches could not be told apart.
        self.idle = self._errors[:, 0] <= 1e-30
        self._decay = 2 / dynamics.dim

    def error(self, t: int, counts: NDArray[np.int64]) -> Floats:
        known = np.interp(np.log(counts), np.log(self.sizes), np.log(self._errors[t]))
        return np.exp(known) * np.minimum(self.sizes[-1] / counts, 1) ** self._decay

    def child_probs(self, t: int, counts: NDArray[np.int64]) -> Floats:
        return np.concatenate([self.probs[t][i] for i in np.searchsorted(self.sizes, counts)])

    def cost(self, topology: Topology) -> float:
        cost, reach = 0.0, np.ones(1)
        for t in range(self.stages):
            counts = Groups(topology, t).sizes
            if counts.min() == counts.max() and counts[0] not in self.sizes:
                shares = np.full(counts.sum(), 1 / counts[0])  # only a regular tree gets here
            else:
                last = t == self.stages - 1
                shares = np.ones(counts.sum()) if last else self.child_probs(t, counts)
            cost += float(reach @ self.error(t, counts))
            reach = reach.repeat(counts) * shares
        return cost


class PricedChoices:
    """How many children a node of probability 1 buys at each stage, by the price of what counts."""

    def __init__(self, model: ErrorModel, limit: Limit) -> None:
        self._choices: list[NDArray[np.int64]] = []
        later, paid = np.zeros_like(_LOG_PRICES), model.sizes - (not limit.counts_nodes)
        for t in reversed(range(model.stages)):
            costs = model.error(t, model.sizes)[:, None] + np.outer(paid, np.exp(_LOG_PRICES))
            for row, probs in zip(costs, model.probs[t], strict=True):
                row += probs @ np.interp(_LOG_PRICES - np.log(probs)[:, None], _LOG_PRICES, later)
            self._choices.insert(0, model.sizes[costs.argmin(0)])
            later = costs.min(0)

    def at(self, t: int, log_prices: Floats) -> NDArray[np.int64]:
        return self._choices[t][np.searchsorted(_LOG_PRICES[:-1], log_prices)]


def lowest_price(buy: Callable[[float], Bought | None], steps: int = 24) -> Bought:
    """What is bought at the lowest price at which `buy` stays within its limit."""
    cheap, dear = _LOG_PRICES[0], _LOG_PRICES[-1]
    for _ in range(steps):
        middle = (cheap + dear) / 2
        cheap, dear = (cheap, middle) if buy(middle) else (middle, dear)
    bought = buy(dear)
    assert bought, "at the highest price every node has one child"
    return bought


def uneven_candidate(model: ErrorModel, limit: Limit) -> Topology:
    """Put a price on what is counted, let each node buy what pays, and fit the price to the limit.

    A node of probability P sees the price divided by P, so likely nodes get more children.
    """
    choices, last = PricedChoices(model, limit), int(np.flatnonzero(~model.idle)[-1])
    trailing = model.stages - 1 - last

    def buy(log_price: float) -> tuple[list[NDArray[np.int64]], Floats] | None:
        """Child counts and the last parents' probabilities, unless they pass the budget."""
        branching: list[NDArray[np.int64]] = []
        reach = np.ones(1)
        for t in range(last + 1):
            if t:
                reach = reach.repeat(branching[-1]) * model.child_probs(t - 1, branching[-1])
            branching.append(choices.at(t, log_price - np.log(reach)))
            if limit.left(branching, model.stages) < 0:
                return None
        return branching, reach

    branching, reach = lowest_price(buy)
    counts, price = branching[-1], 1 + trailing * limit.counts_nodes
    while (left := limit.left(branching, model.stages) // price) > 0:
        gain = reach * (model.error(last, counts) - model.error(last, counts + 1))
        counts[np.argsort(-gain)[: min(left, len(counts) // 4 + 1)]] += 1
    return Topology([*branching, *[1] * trailing])


def regular_candidates(model: ErrorModel, limit: Limit, count: int) -> list[Topology]:
    """The `count` best regular trees, the best one first."""
    last, enough = model.stages - 1, max(limit.wanted_widths, default=1)
    own_node = int(limit.counts_nodes)

    def factors_for(t: int, budget: int) -> list[int]:
        """List the factors worth trying: the largest of those that leave each child one budget."""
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
