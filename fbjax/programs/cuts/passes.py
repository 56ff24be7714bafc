"""The forward and the backward pass.

A forward pass follows a few paths, and records their states. The backward pass solves every node of
stage t + 1 at each state. Each group of stage t then gets a cut: those costs and slopes, weighted
by its own moves. Every cut holds for all states, so the root's cost is a lower bound.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fbjax.basics.types import Floats
from fbjax.linear.checking import TOLERANCE, is_feasible, unbounded_column
from fbjax.linear.highs import Status
from fbjax.programs.cuts.node_program import NodeProgram, NodeSolution
from fbjax.programs.cuts.problem import AllCuts, LatticeProblem
from fbjax.programs.cuts.sampling import Particles, distinct, walk
from fbjax.programs.messages import infeasible, unbounded, unsolved
from fbjax.programs.risk import risk_adjusted

Trials = list[tuple[int, Floats]]  # stages in the order of a forward pass, and their states

LANES = 2  # programs among which a group's nodes are shared out, however many threads there are
_BOXES = 10.0 ** np.arange(2, 12, 2)  # scaled
_TURNS_A_STATE = 3
_TRIES_A_BOX = 8  # passes that find no new cut, before the box grows


class Trainer:
    """The cuts so far, and the node programs that add to them."""

    def __init__(
        self, problem: LatticeProblem, cuts: AllCuts, rng: np.random.Generator, map_lanes: Callable
    ) -> None:
        self.problem, self.graph, self.rng, self._map_lanes = problem, problem.graph, rng, map_lanes
        self.cuts, self.cuts_made = [list(own) for own in cuts], 0
        # The cuts' errors add up over the stages, so a long horizon needs more states in a pass.
        self.paths = 4 if self.graph.cycle else min(max(len(self.graph) // 2, 2), 32)
        self._pruned_at = [[len(x.ids) for x in own] for own in cuts]
        self._adjusted_moves = [rows.copy() for rows in self.graph.rows]  # at the last cut
        self._causes: dict[tuple[int, int], str] = {}  # the node behind a group's feasibility cuts
        self._lanes = [list(self._lanes_of(t)) for t in range(len(self.graph))]
        self._programs = [{node: x for x, nodes in own for node in nodes} for own in self._lanes]

    def _lanes_of(self, t: int) -> Iterator[tuple[NodeProgram, list[int]]]:
        for group in range(len(self.graph.rows[t])):
            members = np.flatnonzero(self.graph.groups[t] == group)
            for nodes in np.array_split(members, min(LANES, len(members))):
                yield self.problem.node_program(t, int(nodes[0])), nodes.tolist()

    def _program(self, t: int, node: int) -> NodeProgram:
        program = self._programs[t][node]
        program.set_cuts(self.cuts[t][self.graph.groups[t][node]])
        program.set_numbers(self.problem.numbers[t][node])
        return program

    def trial_state(self, t: int, node: int, before: Floats) -> Floats:
        """The state that a node chooses in a forward pass.

        In the first pass nothing is known of later stages, so no cut can yet bound a node.
        """
        program = self._program(t, node)
        if program.cuts.optimality.any() or program.solve_relaxed(before) is not Status.UNBOUNDED:
            return self.solve_node(t, node, before)[0].after
        for box in _BOXES:
            if (state := program.state_in_box(before, box)) is not None:
                return state
        raise self.failure(t, node, before)

    def one_pass(self, t: int, group: int, state: Floats, deadline: float = math.inf) -> None:
        """Make a forward and a backward pass, from a state that this group has chosen."""

        def adjusted_moves(t: int, particles: Particles) -> Floats:
            return self._adjusted_moves[t][particles.groups]

        first, rng = Particles(np.array([group]), state[None], np.ones((1, 2))), self.rng
        forward = walk(self.problem, t, first, rng, self.paths, adjusted_moves, self.trial_state)
        self.backward([(t, particles.states) for t, particles in forward], deadline)

    def backward(self, trials: Trials, deadline: float) -> None:
        for t, states in reversed(trials):
            if time.monotonic() > deadline:
                return
            self._add_cuts(t, states[distinct(states, self.problem.state_units(t))[0]])

    def _add_cuts(self, t: int, states: Floats) -> None:
        """Add θ ≥ discount × Σ p_j (Q_j + slope_j · (x − state)) where that is higher."""
        (costs, slopes), model = self.children(t, states), self.problem.model
        moves = risk_adjusted(model.nested[t], self.graph.rows[t][:, None], costs)
        # Its axes are the groups, the states and the next nodes.
        moves = np.broadcast_to(moves, (len(moves), *costs.shape))
        costs = model.discount * np.einsum("gpn,pn->gp", moves, costs)
        slopes = model.discount * np.einsum("gpn,pns->gps", moves, slopes)
        intercepts, self._adjusted_moves[t] = costs - (slopes * states).sum(2), moves.mean(1)
        for group, cuts in enumerate(self.cuts[t]):
            if (new := costs[group] - cuts.cost_to_go(states) > self.noise(costs[group])).any():
                cuts = cuts.extended(intercepts[group, new], slopes[group, new], states[new], True)
                if len(cuts.ids) > 1.2 * self._pruned_at[t][group] + 8:
                    cuts = cuts.pruned()
                    self._pruned_at[t][group] = len(cuts.ids)
                self.cuts[t][group], self.cuts_made = cuts, self.cuts_made + 1

    def noise(self, costs: Floats) -> Floats:
        """What a cost may be off by, for rounding alone."""
        return 1e-9 * (abs(costs) + self.problem.cost_unit)

    def children(
        self, t: int, states: Floats, wanted: np.ndarray | None = None
    ) -> tuple[Floats, Floats]:
        """The next stage's costs and slopes, (states, nodes, ...), for all or the `wanted` pairs.

        Where a node is infeasible, the groups that can move to it get a feasibility cut.
        """
        later = self.graph.stage(t + 1)
        found = np.zeros((len(states), len(self.graph.values[later]), 1 + states.shape[1]))
        # Like states come one after another, so that each solve needs few pivots.
        order = (states / self.problem.state_units(t)).sum(1).argsort()

        def solve(lanes: Sequence[tuple[NodeProgram, list[int]]]) -> None:
            for _, nodes in lanes:
                for turn, node in enumerate(nodes):
                    rows = order[:: (-1) ** turn]
                    rows = rows if wanted is None else rows[wanted[rows, node]]
                    found[rows, node] = self._program(later, node).costs_and_slopes(states[rows])

        halves = [self._lanes[later][i::LANES] for i in range(LANES)]
        list(self._map_lanes(solve, halves))
        for i, node in np.argwhere(np.isnan(found[..., 0])).tolist():
            solution = self.solve_node(later, node, states[i], parent=t)[0]
            found[i, node] = solution.cost, *solution.slope
        return found[..., 0], found[..., 1:]

    def solve_node(
        self, t: int, node: int, before: Floats, parent: int | None = None
    ) -> tuple[NodeSolution, bool]:
        """A plane under the node's cost, and whether the node is feasible from this state.

        If it is not, the plane is that of the nearest state from which it is, and the `parent`
        stage gets a feasibility cut.
        """
        if solution := self._solve_bounded(t, node, before):
            return solution, True
        state, normal, cause = self._nearest_feasible(t, node, before)
        feasible = bool(normal @ (before - state) <= TOLERANCE)
        if parent is not None and not feasible:
            cut = (np.array([-normal @ state]), normal[None], state[None])
            for group in np.flatnonzero(self.graph.rows[parent][:, node]).tolist():
                self.cuts[parent][group] = self.cuts[parent][group].extended(*cut, optimality=False)
                self._causes.setdefault((parent, group), cause)
            self.cuts_made += 1
        made = self.cuts_made
        if solution := self._solve_bounded(t, node, state):
            cost = solution.cost + float(solution.slope @ (before - state))
            return solution._replace(cost=cost), feasible
        if self.cuts_made == made:
            raise self.failure(t, node)
        return self.solve_node(t, node, before, parent)  # the node has new feasibility cuts

    def _nearest_feasible(self, t: int, node: int, before: Floats) -> tuple[Floats, Floats, str]:
        """The nearest feasible state, the slope of the distance to it, and the node at fault."""
        nearest, cause = self._program(t, node).nearest_feasible(before), self.graph.place(t, node)
        if nearest[2] if nearest else is_feasible(self.problem.node_program(t, node).program()):
            # The stage's own rows are feasible, so a later node's feasibility cut is the cause.
            cause = self._causes.get((t, int(self.graph.groups[t][node])), cause)
        if nearest is None or t == 0:
            raise infeasible(cause)
        return *nearest[:2], cause

    def _solve_bounded(self, t: int, node: int, before: Floats) -> NodeSolution | None:
        """A plane under the node's cost, or None if the node is infeasible.

        With too few cuts, more of a state can seem to gain without end. We then make cuts at ever
        farther states in that direction. They hold everywhere, so no limit enters the answer.
        """
        # A large program finds small cuts in a box for ever, so each box has only some turns.
        turns = _TURNS_A_STATE * (len(self.problem.stages[t].after) + 1)
        boxes, tried = [] if self.graph.after(t) is None else list(_BOXES), 0
        while (found := self._program(t, node).solve_relaxed(before)) is Status.UNBOUNDED:
            if not boxes:
                raise self.failure(t, node, before)
            state = self._program(t, node).state_in_box(before, boxes[0])
            group = int(self.graph.groups[t][node])
            helped = state is not None and self._finds_a_cut(t, group, state)
            tried += 1
            if not helped or tried == turns:
                boxes, tried = boxes[1:], 0
        if found is Status.FAILED:
            raise self.failure(t, node)
        return found if isinstance(found, NodeSolution) else None

    def _finds_a_cut(self, t: int, group: int, state: Floats) -> bool:
        """Whether a new cut is found at that state, or on paths from it."""
        made = self.cuts_made
        self._add_cuts(t, state[None])
        for _ in range(_TRIES_A_BOX):
            if self.cuts_made == made:
                self.one_pass(t, group, state)
        return self.cuts_made > made

    def failure(self, t: int, node: int, unbounded_from: Floats | None = None) -> ValueError:
        stage, place = self.problem.stages[t], self.graph.place(t, node)
        if unbounded_from is None:
            return unsolved(place, stage, self.problem.features[t], None)
        column = unbounded_column(self._program(t, node).program(unbounded_from))
        own = column is not None and column < stage.width
        return unbounded(place, stage.column_name(column or 0) if own else "the state")
