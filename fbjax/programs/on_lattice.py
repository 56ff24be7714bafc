"""Stochastic dual dynamic programming (Pereira and Pinto), with cuts for each node of a lattice.

A forward pass draws a path of nodes and records its states. The backward pass solves every node of
stage t + 1 at the recorded state, and gives each node of stage t one cut: those costs and slopes,
weighted by its own moves. The root's cost is then a lower bound.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fbjax.basics.types import Floats, Rows
from fbjax.kernels.driver import report
from fbjax.programs.node_models import NodeModel
from fbjax.programs.stages import Stage

_FIRST_CHECK = 40  # passes
_FAR = 1e4  # times the largest number in the model


class Cuts(NamedTuple):
    """Those of one node."""

    intercepts: Floats
    slopes: Floats


class Policy(NamedTuple):
    """Each entry is a stage, from the root's on."""

    values: list[Floats]  # (N, D)
    probs: list[Floats]  # (N,)
    cuts: list[list[Cuts]]
    far: float


class LatticeProgram:
    def __init__(self, stages: list[Stage], policy: Policy, start: Floats, discount: float) -> None:
        self.stages, self.policy = stages, policy
        self.start, self.discount = np.ravel(start, "F"), discount
        self.models: list[dict[int, NodeModel]] = []
        for t, (stage, values, probs, cuts) in enumerate(zip(stages, *policy[:3], strict=True)):
            far = policy.far if t + 1 < len(stages) else np.inf
            possible = np.flatnonzero(probs > 0).tolist()
            self.models.append({i: NodeModel(stage, values[i], far, f"node {i}") for i in possible})
            for i, model in self.models[t].items():
                for cut in zip(*cuts[i], strict=True):
                    model.add_cut(*cut)

    def forward(
        self, nodes: Rows, values: Floats | None = None, final: bool = False
    ) -> tuple[float, list[Floats]]:
        """The cost along these nodes, and the states after. `values` may replace the nodes' own."""
        total, states = 0.0, [self.start]
        for t, node in enumerate([0, *nodes.tolist()]):
            model = self.models[t][node]
            if values is not None and t:
                model.see(values[t - 1])
            model.solve(states[-1])
            cost, x = model.outcome()
            if final:
                model.check_bounded(x)
            total += self.discount**t * cost
            states.append(x[model.stage.after])
        return total, states[1:]

    def backward(self, states: list[Floats], transitions: Sequence[Floats]) -> None:
        for t in reversed(range(len(transitions))):
            state, children, cuts = states[t], self.models[t + 1], self.policy.cuts[t]
            found = np.array([[child.solve(state), *child.slope()] for child in children.values()])
            expected = self.discount * transitions[t][:, list(children)] @ found
            for i, model in self.models[t].items():
                cost, slope = expected[i, 0], expected[i, 1:]
                known = (cuts[i].intercepts + cuts[i].slopes @ state).max(initial=-np.inf)
                if cost - known > 1e-8 * abs(cost):  # otherwise it would only slow the solver
                    intercept = cost - slope @ state
                    model.add_cut(intercept, slope)
                    cuts[i] = Cuts(np.append(cuts[i][0], intercept), np.vstack([cuts[i][1], slope]))

    def lower_bound(self) -> float:
        return self.models[0][0].solve(self.start)


class Training(NamedTuple):
    bounds: list[float]  # after each pass
    costs: Floats  # of simulated paths
    converged: bool


def untrained(
    stages: list[Stage], values: list[Floats], transitions: Sequence[Floats], start: Floats
) -> Policy:
    probs: list[Floats] = [np.ones(1)]
    for moves in transitions:
        probs.append(probs[-1] @ moves)
    cuts = [
        [Cuts(np.zeros(0), np.zeros((0, len(stage.after))))] * len(own)
        for stage, own in zip(stages, values, strict=True)
    ]
    data = (stage.at(own) for stage, own in zip(stages, values, strict=True))
    sizes = abs(np.concatenate([[1], start.ravel(), *(x.ravel() for own in data for x in own[3:])]))
    return Policy(values, probs, cuts, _FAR * sizes[np.isfinite(sizes)].max())


def trained(
    program: LatticeProgram,
    transitions: Sequence[Floats],
    rng: np.random.Generator,
    limits: tuple[int, int, float],
) -> Training:
    """It stops once the bound has stalled, and the simulated cost is within two errors of it."""
    (iterations, samples, tolerance), check = limits, _FIRST_CHECK
    bounds: list[float] = []
    while True:
        check = min(check, iterations)
        for nodes in _drawn(transitions, check - len(bounds), rng):
            report("Adding cuts", len(bounds), iterations)
            program.backward(program.forward(nodes)[1], transitions)
            bounds.append(program.lower_bound())
        allowed = tolerance * abs(bounds[-1]) + 1e-9
        stalled = check > 3 and bounds[-1] - bounds[3 * check // 4 - 1] <= allowed
        if stalled or check == iterations:
            costs = np.zeros(samples)
            for i, nodes in enumerate(_drawn(transitions, samples, rng)):
                report("Simulating", i, samples)
                costs[i] = program.forward(nodes, final=stalled)[0]
            close = costs.mean() - bounds[-1] <= max(2 * costs.std(ddof=1) / samples**0.5, allowed)
            if close or check == iterations:
                return Training(bounds, costs, bool(stalled and close))
        check += check // 4


def _drawn(transitions: Sequence[Floats], count: int, rng: np.random.Generator) -> Rows:
    """Paths of nodes, (count, T). Each stage's draws are spread evenly."""
    paths = [np.zeros(count, np.intp)]
    for moves in transitions:
        levels, mass = (
            (rng.permutation(count) + rng.random(count)) / count,
            moves.cumsum(1)[paths[-1]],
        )
        paths.append((mass <= levels[:, None] * mass[:, -1:]).sum(1))
    return np.transpose(paths[1:])


def nearest_nodes(policy: Policy, paths: Floats) -> Rows:
    """For paths (n, T, D), with each variable measured in its deviation at that stage."""
    nodes = []
    for values, probs, seen in zip(
        policy.values[1:], policy.probs[1:], paths.swapaxes(0, 1), strict=True
    ):
        variance = probs @ (values - probs @ values) ** 2
        varies = np.ptp(values[probs > 0], axis=0) > 0
        gaps = (seen[:, None] - values) ** 2 @ (varies / np.where(varies, variance, 1))
        nodes.append(np.where(probs > 0, gaps, np.inf).argmin(1))
    return np.transpose(nodes)
