"""Seeded, ordinary models in odd units, and an independent extensive form for each.

A model is a few stores. Each has its own units, lead time, kind of state, and functions through
which the value enters. The reference builds the same model node by node, with plain numbers for
the values, in units of 1 and without CVXPY.
"""

import dataclasses
import itertools
import warnings
from functools import partial

import cvxpy as cp
import jax
import numpy as np

import fbjax as fb
from tests.programs.by_hand import ByHand, Sum
from tests.support import on_host

# Of a value whose entries lie in [1, 3]. All of them are positive.
FUNCTIONS = [
    lambda m, v: 2.0,
    lambda m, v: v[0],
    lambda m, v: v[1],
    lambda m, v: 0.5 * (v[0] + v[1]),
    lambda m, v: m.exp(v[0] / 3),
    lambda m, v: v[0] * v[1] / 2,
    lambda m, v: 2 * v[0] / v[1],
    lambda m, v: 1 + m.pos(v[1] - 2),
    lambda m, v: m.minimum(v[0], 2.2),
    lambda m, v: m.sqrt(v[1]) + m.log(v[0]),
    lambda m, v: m.square(v[0]) / 2,
]


@dataclasses.dataclass
class Store:
    unit: float
    lead_time: int
    backlog: bool  # whether its stock is free, or short demand is bought at a penalty
    room: float
    most: int | None  # the function that bounds an order
    as_bound: bool
    price: int
    demand: int
    kept: int
    penalty: int
    steepness: float
    whole: str  # "", "lots" or "set-up"
    must_end_with: float
    income: float  # from sales that need no stock, so that costs can be negative
    resale: float  # of the last stock


def random_store(rng, integers):
    def function():
        return int(rng.integers(len(FUNCTIONS)))

    most, backlog = function() if rng.random() < 0.6 else None, rng.random() < 0.5
    return Store(
        unit=10 ** rng.uniform(-6, 10),
        lead_time=int(rng.choice([0, 0, 1, 2])),
        backlog=backlog,
        room=rng.choice([np.inf, 1e9, 6 if not backlog else np.inf]),
        most=most,
        as_bound=rng.random() < 0.5,
        price=function(),
        demand=function(),
        kept=function() * (rng.random() < 0.4),
        penalty=function() * (rng.random() < 0.4),
        steepness=rng.choice([3, 3, 30, 3000]),
        whole=rng.choice(["lots", "set-up"]) if integers else "",
        must_end_with=2.0 * (rng.random() < 0.3 and not backlog and not integers),
        income=rng.choice([0, 0, 20]),
        resale=rng.choice([0, 0.45]),
    )


class Case:
    def __init__(self, seed, integers=None, risk=None):
        rng = self.rng = np.random.default_rng(seed)
        self.integers = rng.random() < 0.15 if integers is None else integers
        count = 1 if self.integers else rng.integers(1, 4)
        self.stores = [random_store(rng, self.integers) for _ in range(count)]
        self.stages, self.risk = int(rng.integers(2, 4 if self.integers else 5)), risk
        self.money, self.value_units = 10 ** rng.uniform(-6, 10), 10 ** rng.uniform(-6, 10, 2)
        self.constant, self.discount = rng.choice([0, 0, 1e3, -50]), rng.choice([1, 0.9])
        self.rarest = rng.choice([0.1, 0.1, 1e-2, 1e-4])
        self.tree, self.lattice = on_host((self._tree(), self._lattice()))

    def _moves(self, count):
        probs = self.rng.dirichlet(np.ones(count) * 3)
        if self.rng.random() < 0.5:
            probs[self.rng.integers(count)] *= self.rarest * (count == 1 or self.rng.random() < 0.8)
        return probs / probs.sum()

    def _values(self, count):
        return self.rng.uniform(1, 3, (count, 2)) * self.value_units

    def _tree(self):
        parent, prob, level = [-1], [1.0], [0]
        for _ in range(self.stages):
            first = len(parent)
            for node in level:
                moves = self._moves(self.rng.integers(1, 4))
                parent, prob = parent + [node] * len(moves), [*prob, *moves]
            level = range(first, len(parent))
        return fb.Tree.from_nodes(parent, prob, self._values(len(parent)))

    def _lattice(self):
        counts, moves = [1, *self.rng.integers(1, 4, self.stages)], []
        for before, count in itertools.pairwise(counts):
            rows = [self._moves(count) for _ in range(before if self.rng.random() < 0.7 else 1)]
            moves.append(np.broadcast_to(rows, (before, count)))
        lattice = fb.Lattice.from_arrays([self._values(count) for count in counts[1:]], moves)
        return dataclasses.replace(lattice, root=self._values(1)[0])

    def start(self, odd):
        return np.concatenate([[3 * x.unit**odd] * (1 + x.lead_time) for x in self.stores])

    def program(self):
        return fb.Program(self.stage, self.start(odd=True), self.discount, risk=self.risk)

    def stage(self, t, value, before, m=cp):
        """In odd units for CVXPY, and in units of 1 by hand."""
        odd = m is cp
        money, v = self.money**odd, [value[d] / self.value_units[d] for d in range(2)]
        cost, rules, after, ordered = self.constant * money, [], [], 0
        for store in self.stores:
            unit, state = store.unit**odd, before[len(after) : len(after) + 1 + store.lead_time]
            own_cost, own_rules, own_after, order = self._store(m, store, t, v, state, unit)
            cost, rules, after = (
                cost + money / unit * own_cost,
                rules + own_rules,
                after + own_after,
            )
            ordered = ordered + order / unit
        return cost, [*rules, *[ordered <= 12] * (len(self.stores) == 3)], after

    def _store(self, m, store, t, v, state, unit):
        def of(index):
            return FUNCTIONS[index](m, v)

        most = None if store.most is None else 2 * unit * of(store.most)
        order = m.Variable(bounds=[0, most if store.as_bound else None])
        rules, cost = (
            [] if most is None or store.as_bound else [order <= most],
            of(store.price) * order,
        )
        if store.whole == "lots":
            rules.append(order == 1.5 * unit * m.Variable(integer=True))
        elif store.whole:
            used = m.Variable(boolean=True)
            rules.append(order <= (1e6 if unit != 1 else 100) * unit * used)
            cost = cost + 2 * unit * used
        arriving = [*(state[i] for i in range(1, 1 + store.lead_time)), order]
        stock = (1 - of(store.kept) / 20) * state[0] + arriving[0] - 2 * unit * of(store.demand)
        penalty = store.steepness * of(store.penalty)
        if store.backlog:
            cost = cost + 0.2 * m.pos(stock) + penalty * m.neg(stock)
        else:
            bought, spilt = m.Variable(nonneg=True), m.Variable(nonneg=True)
            may_buy = not (store.must_end_with and t == self.stages)
            stock, cost = stock + may_buy * bought - spilt, cost + penalty * bought + 0.1 * stock
            cost = cost + 0.1 * may_buy * bought
            rules.append(stock >= unit * store.must_end_with * (t == self.stages))
            rules += (
                [stock <= unit * store.room * (1 + 2 * bool(store.must_end_with))]
                if store.room < np.inf
                else []
            )
            cost = cost - store.resale * (t == self.stages) * stock
        cost = cost - store.income * of(store.price) * m.Variable(bounds=[0, unit])
        return cost, rules, [stock, *arriving[1:]], order

    def measure(self, t):
        return self.risk(t) if callable(self.risk) else self.risk

    def reference(self, tree):
        """The least cost in units of 1, or None if there is no feasible plan."""
        (parent, prob, value), m = tree.to_nodes(), ByHand()

        def costs_from(node, t, before):
            cost, rules, after = self.stage(t, value[node], before, m)
            m.rules += rules
            children = np.flatnonzero((parent == node) & (prob > 0))
            return cost, [(prob[j], costs_from(j, t + 1, after)) for j in children]

        def avar(measure, probs, costs):
            mean = sum(p * x for p, x in zip(probs, costs, strict=True))
            if measure is None:
                return mean
            worst = edge = m.Variable()
            for p, x in zip(probs, costs, strict=True):
                if measure.tail:
                    worst = worst + p / measure.tail * m.pos(x - edge)
                else:
                    m.rules.append(x <= edge)
            return (1 - measure.weight) * mean + measure.weight * worst

        return m.least(self.risk_of(costs_from(0, 0, list(map(Sum, self.start(odd=False)))), avar))

    def risk_of(self, costs, avar):
        """For nested pairs of a node's cost and its children with their probabilities."""

        def nested(t, cost, children):
            if not children:
                return cost
            later = [nested(t + 1, *child) for _, child in children]
            return cost + self.discount * avar(
                self.measure(t), np.array([p for p, _ in children]), later
            )

        def totals(cost, children):
            later = [(p * q, x) for p, child in children for q, x in totals(*child)] or [(1, 0)]
            return [(p, cost + self.discount * x) for p, x in later]

        if getattr(self.risk, "nested", True):
            return nested(0, *costs)
        probs, sums = zip(*totals(*costs), strict=True)
        return avar(self.risk, np.array(probs), sums)

    def true_cost(self, policy):
        """Of a lattice's policy, over all its paths, in units of 1."""
        parent, prob, value = self.lattice.to_tree().to_nodes()

        def costs_from(node, t, before):
            decision, children = (
                policy.decide(t, value[node], before),
                np.flatnonzero(parent == node),
            )
            return decision.cost, [
                (prob[j], costs_from(j, t + 1, decision.after)) for j in children
            ]

        def avar(measure, probs, costs):
            mean, costs = probs @ costs, np.array(costs)
            if measure is None:
                return mean
            tails = [x + probs @ (costs - x).clip(0) / max(measure.tail, 1e-30) for x in costs]
            return (1 - measure.weight) * mean + measure.weight * min(tails)

        return self.risk_of(costs_from(0, 0, self.start(odd=True)), avar) / self.money

    @property
    def constants(self):
        return self.constant * (self.discount ** np.arange(self.stages + 1)).sum()


def random_risk(seed):
    rng = np.random.default_rng([seed, 1])
    tail, weight = rng.choice([0, 0.05, 0.3, 0.5]), rng.choice([0.2, 0.7, 1])
    nested = fb.AVaR(tail, weight)
    return [nested, fb.AVaR(tail, weight, nested=False), lambda t: nested if t % 2 else None][
        seed % 3
    ]


def verdicts(case, tolerance=0.01):
    """For its tree and its lattice: "right", "refused", "open" if not converged, or "wrong"."""
    program = case.program()
    for model, tree in ((case.tree, case.tree), (case.lattice, case.lattice.to_tree())):
        best = case.reference(tree)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Least .*not converged")
                solution = program.solve(model, tolerance=tolerance if model is not tree else None)
        except ValueError as error:
            yield (
                ("right" if best is None and "infeasible" in str(error) else "refused"),
                str(error),
            )
            continue
        if best is None:
            yield "wrong", f"{solution} for an infeasible model"
            continue
        size, lower = abs(best - case.constants), solution.value / case.money
        slack = 1e-5 * size + 1e-9
        if model is tree:
            yield ("right" if abs(lower - best) <= slack else "wrong"), f"{lower} for {best}"
            continue
        cost = case.true_cost(solution.policy)
        sound = lower <= best + slack and (
            not solution.converged or cost <= best + 2 * tolerance * size + slack
        )
        verdict = "wrong" if not sound else "right" if solution.converged else "open"
        yield verdict, f"from {lower} to {solution.upper / case.money}, truly {cost}, for {best}"


def verdict_in_jax(case):
    """As `verdicts`, for the tree under solver="jax". It must be right to a millionth."""
    best, solve = case.reference(case.tree), partial(case.program().solve, solver="jax")
    solution = jax.jit(solve)(case.tree)
    found = float(solution.value) / case.money
    if solution.status == 3:
        return "open", f"for {best}"
    if best is None or solution.status:
        right = best is None and solution.status == 1
    else:
        right = abs(found - best) <= 1e-6 * abs(best - case.constants) + 1e-9
    return ("right" if right else "wrong"), f"{found} with the status {solution.status} for {best}"
