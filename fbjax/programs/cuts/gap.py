"""How far a policy is from the best.

Let θ be a node's cuts at the state that it chose, and Q_j the least cost of child j from there,
with its own cuts. The node's *residual* is discount × Σ p_j Q_j − θ. The sums telescope, so

    the policy's expected cost − the lower bound = the expected sum of the discounted residuals.

That sum ignores constants in the costs, and its noise vanishes as the gap does. Under nested risk
it is taken with the risk-adjusted probabilities too, and the larger of the two counts.
"""

import math
from typing import NamedTuple

import numpy as np

from fbjax.basics.types import Floats
from fbjax.linear.highs import Status
from fbjax.programs.cuts.passes import Trainer, Trials
from fbjax.programs.cuts.problem import CutPolicy
from fbjax.programs.cuts.sampling import ROOM_FOR_THE_RAREST, Particles, distinct, walk
from fbjax.programs.risk import risk_adjusted

_PATHS_A_WALK = 16


class Gap(NamedTuple):
    cost: float  # of the policy: the root's own estimate, and the residuals
    stderr: float
    trials: Trials  # the states of the largest residuals


class GapEstimator:
    """Walks of the policy of the present cuts, with the very decisions that users would get."""

    def __init__(self, trainer: Trainer, relaxed: bool) -> None:
        """If `relaxed`, integer variables may take any value within their bounds."""
        self._trainer, self._problem, self._relaxed = trainer, trainer.problem, relaxed
        self.cut_policy, self._made = CutPolicy(self._problem, trainer.cuts), trainer.cuts_made
        self._decisions: dict[tuple[int, int, bytes], tuple[float, Floats]] = {}
        self._costs: dict[tuple[int, int, bytes], Floats] = {}
        self.root_cost, self._root_state = self._decision(0, 0, self._problem.model.start)
        self.paths = ROOM_FOR_THE_RAREST if trainer.graph.cycle else _PATHS_A_WALK
        self._sums: list[Floats] = []
        self._worst: tuple[float, Trials] = (-math.inf, [])

    @property
    def walks(self) -> int:
        return len(self._sums)

    @property
    def outdated(self) -> bool:
        """Whether a walk met an infeasible or unbounded node, and so changed the cuts."""
        return self._trainer.cuts_made > self._made

    def walk(self) -> None:
        total, trials = np.zeros(2), []

        def adjusted_moves(t: int, particles: Particles) -> Floats:
            moves, residuals = self._residuals(t, particles)
            parts = particles.weights * residuals[:, None]
            total[:] += parts.sum(0)
            largest = np.argsort(-parts.sum(1))[: self._trainer.paths]
            trials.append((t, particles.states[largest]))
            return moves

        def next_state(t: int, node: int, before: Floats) -> Floats:
            return self._decision(t, node, before)[1]

        root = Particles(np.zeros(1, int), self._root_state[None], np.ones((1, 2)))
        rng, count = self._trainer.rng, self.paths
        list(walk(self._problem, 0, root, rng, count, adjusted_moves, next_state, few=4 * count))
        self._sums.append(total)
        self._worst = max(self._worst, (total.max(), trials), key=lambda x: x[0])

    def gap(self) -> Gap:
        sums = np.array(self._sums)
        sums = sums[:, sums.mean(0).argmax()]
        stderr = sums.std(ddof=1) / len(sums) ** 0.5 if len(sums) > 1 else math.inf
        cost = math.inf if self.outdated else self.root_cost + sums.mean()
        return Gap(float(cost), float(stderr), self._worst[1])

    def _residuals(self, t: int, particles: Particles) -> tuple[Floats, Floats]:
        """The risk-adjusted transition probabilities from each state, and its residual."""
        trainer, model = self._trainer, self._problem.model
        probs = trainer.graph.rows[t][particles.groups]
        pairs = list(zip(particles.groups.tolist(), particles.states, strict=True))
        keys = [(t, group, state.tobytes()) for group, state in pairs]
        if new := [i for i, key in enumerate(keys) if key not in self._costs]:
            costs = self._children_costs(t, particles.states[new], probs[new] > 0)
            self._costs.update(zip((keys[i] for i in new), costs, strict=True))
        costs = np.array([self._costs[key] for key in keys])
        moves = risk_adjusted(model.nested[t], probs, costs)
        to_go = model.discount * (moves * costs).sum(1)
        cuts = self.cut_policy.cuts[t]
        residuals = to_go - np.hstack([cuts[group].cost_to_go(x[None]) for group, x in pairs])
        return moves, np.where(abs(residuals) > 2 * trainer.noise(to_go), residuals, 0)

    def _children_costs(self, t: int, states: Floats, possible: np.ndarray) -> Floats:
        first, which = distinct(states, self._problem.state_units(t))
        wanted = np.zeros((len(first), possible.shape[1]), bool)
        np.logical_or.at(wanted, which, possible)
        costs = self._trainer.children(t, states[first], wanted)[0]
        later = self._trainer.graph.stage(t + 1)
        if self._problem.stages[later].integer.any() and not self._relaxed:
            for i, node in np.argwhere(wanted).tolist():
                costs[i, node] = self._decision(later, node, states[first[i]])[0]
        return costs[which]

    def _decision(self, t: int, node: int, before: Floats) -> tuple[float, Floats]:
        """A decision's cost with the cost to go, and its state after."""
        if (key := (t, node, before.tobytes())) not in self._decisions:
            self._decisions[key] = self._solved(t, node, before)
        return self._decisions[key]

    def _solved(self, t: int, node: int, before: Floats) -> tuple[float, Floats]:
        if not self._relaxed:
            program, answer = self.cut_policy.decide(t, node, before)
            if answer.status is Status.OPTIMAL:
                return program.cost_of(answer.x), program.state_of(answer.x)
        solution, feasible = self._trainer.solve_node(t, node, before)
        if not self._relaxed and not self.outdated:
            if answer.status is Status.FAILED:
                raise self._trainer.failure(t, node)
            if feasible and program.stage.integer.any():
                raise ValueError(
                    f"No integers are feasible at {self._trainer.graph.place(t, node)}, from "
                    f"the state {before.round(6)}. Cuts see only the relaxed program, so they "
                    "cannot avoid that state. Add a slack variable with a high cost, or use a tree."
                )
        return solution.cost, solution.after
