"""The forward and the backward pass.

A forward pass follows a few paths, and records their states. The backward pass solves every node of
stage t + 1 at each state. Each group of stage t then gets a cut: those costs and slopes, weighted
by its own moves. Every cut holds for all states, so the root's cost is a lower bound.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from fbjax.basics.types import Floats
from fbjax.linear.checking import TOLERANCE, is_feasible, runaway_column
from fbjax.linear.highs import Status
from fbjax.programs.cuts.node_program import NodeProgram, Plane
from fbjax.programs.cuts.problem import AllCuts, LatticeProblem
from fbjax.programs.cuts.sampling import Front, distinct, merged, thinned
from fbjax.programs.faults import infeasible, unbounded, unsolved
from fbjax.programs.risk import adjusted

Trials = list[tuple[int, Floats]]  # stages in the order of a forward pass, and their states

LANES = 2  # programs among which a group's nodes are shared out, however many threads there are
_FEW_CHILDREN = 64
_BOXES = 10.0 ** np.arange(2, 12, 2)  # scaled
_LEAST_DISCOUNT = 0.25  # below it, a path on a cycle ends by chance and is weighted back


class Children(NamedTuple):
    """The nodes of a stage, solved from some states. Arrays are (states, nodes, ...)."""

    costs: Floats
    slopes: Floats
    feasible: np.ndarray


class Trainer:
    def __init__(
        self,
        problem: LatticeProblem,
        cuts: AllCuts,
        rng: np.random.Generator,
        pool: Executor | None,
    ) -> None:
        self.problem, self.graph, self.rng, self._pool = problem, problem.graph, rng, pool
        self.cuts, self.cuts_made = [list(own) for own in cuts], 0
        # The cuts' errors add up over the stages, so a long horizon needs more states in a pass.
        self.paths = 4 if self.graph.cycle else min(max(len(self.graph) // 3, 2), 32)
        self._pruned_at = [[len(x.serials) for x in own] for own in cuts]
        self._odds = [rows.copy() for rows in self.graph.rows]  # risk-adjusted, at the last cut
        self._causes: dict[tuple[int, int], str] = {}  # the node behind a group's feasibility cuts
        self._lanes = [list(self._lanes_of(t)) for t in range(len(self.graph))]
        self._programs = [
            {node: x for x, nodes in lanes for node in nodes} for lanes in self._lanes
        ]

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

    def root(self) -> Plane:
        return self.plane(0, 0, self.problem.model.start)[0]

    def trial_state(self, t: int, node: int, before: Floats) -> Floats:
        """What a node chooses in a forward pass.

        In the first, nothing is known of later stages, so no cut can yet mend an unbounded node.
        """
        program = self._program(t, node)
        if program.cuts.of_cost.any() or program.plane(before) is not Status.UNBOUNDED:
            return self.plane(t, node, before)[0].after
        for box in _BOXES:
            if (state := program.boxed(before, box)) is not None:
                return state
        raise self.failure(t, node, before)

    def one_pass(self, t: int, group: int, state: Floats, deadline: float = math.inf) -> None:
        """From a state that this group has chosen."""

        def odds(t: int, front: Front) -> Floats:
            return self._odds[t][front.groups]

        fronts = self.walk(
            t,
            Front(np.array([group]), state[None], np.ones((1, 2))),
            self.paths,
            odds,
            self.trial_state,
        )
        self.backward([(t, front.states) for t, front in fronts], deadline)

    def walk(
        self,
        t: int,
        front: Front,
        paths: int,
        odds: Callable[[int, Front], Floats],
        chosen: Callable[[int, int, Floats], Floats],
        whole_if_few: bool = False,
    ) -> Iterator[tuple[int, Front]]:
        """The front of each stage that has a next one. `odds` gives its risk-adjusted moves.

        With `whole_if_few`, a few children all decide before they are thinned, as many may merge.
        """
        graph, discount = self.graph, self.problem.model.discount
        for steps in itertools.count(1):
            if (later := graph.after(t)) is None:
                return
            moves = np.stack([graph.rows[t][front.groups], odds(t, front)], axis=2)
            yield t, front
            by_chance = graph.cycle and discount**steps < _LEAST_DISCOUNT and steps > len(graph)
            if graph.after(later) is None or (by_chance and self.rng.random() > discount):
                return
            weights = (1 if by_chance else discount) * front.weights[:, None] * moves
            few = whole_if_few and np.count_nonzero(weights.any(2)) <= _FEW_CHILDREN
            rows, weights = thinned(
                weights.reshape(-1, 2), _FEW_CHILDREN if few else paths, self.rng
            )
            parents, nodes = np.divmod(rows, moves.shape[1])
            pairs = zip(nodes.tolist(), front.states[parents], strict=True)
            states = np.array([chosen(later, node, before) for node, before in pairs])
            front = merged(
                Front(graph.groups[later][nodes], states, weights), self.problem.state_units(later)
            )
            rows, weights = thinned(front.weights, paths, self.rng)
            t, front = later, Front(front.groups[rows], front.states[rows], weights)

    def backward(self, trials: Trials, deadline: float = math.inf) -> None:
        for t, states in reversed(trials):
            if time.monotonic() > deadline:
                return
            self._add_cuts(t, states[distinct(states, self.problem.state_units(t))[0]])

    def _add_cuts(self, t: int, states: Floats) -> None:
        children, model = self.children(t, states), self.problem.model
        moves = adjusted(model.nested[t], self.graph.rows[t][:, None], children.costs)
        moves = np.broadcast_to(
            moves, (len(moves), *children.costs.shape)
        )  # (groups, states, nodes)
        costs = model.discount * np.einsum("gpn,pn->gp", moves, children.costs)
        slopes = model.discount * np.einsum("gpn,pns->gps", moves, children.slopes)
        intercepts, self._odds[t] = costs - (slopes * states).sum(2), moves.mean(1)
        for group, cuts in enumerate(self.cuts[t]):
            if (new := costs[group] - cuts.cost_to_go(states) > self.noise(costs[group])).any():
                cuts = cuts.extended(intercepts[group, new], slopes[group, new], states[new], True)
                if len(cuts.serials) > 1.2 * self._pruned_at[t][group] + 8:
                    cuts = cuts.pruned()
                    self._pruned_at[t][group] = len(cuts.serials)
                self.cuts[t][group], self.cuts_made = cuts, self.cuts_made + 1

    def noise(self, costs: Floats) -> Floats:
        """What a cost may be off by, for rounding alone."""
        return 1e-9 * (abs(costs) + self.problem.money)

    def children(self, t: int, states: Floats, wanted: np.ndarray | None = None) -> Children:
        """Solve the next stage's nodes from each state, or the `wanted` pairs (states, nodes).

        Where one is infeasible, the groups that can move to it get a feasibility cut.
        """
        later = self.graph.stage(t + 1)
        shape = (len(states), len(self.graph.values[later]))
        found = Children(np.zeros(shape), np.zeros((*shape, states.shape[1])), np.ones(shape, bool))

        def solve(lanes: Sequence[tuple[NodeProgram, list[int]]]) -> list[tuple[int, int]]:
            failed = []
            for node in (node for _, nodes in lanes for node in nodes):
                program = self._program(later, node)
                for i in range(len(states)) if wanted is None else np.flatnonzero(wanted[:, node]):
                    if isinstance(plane := program.plane(states[i]), Plane):
                        found.costs[i, node], found.slopes[i, node] = plane[:2]
                    else:
                        failed.append((int(i), node))
            return failed

        halves = [self._lanes[later][i::LANES] for i in range(LANES)]
        for i, node in sorted(
            itertools.chain(*(self._pool.map if self._pool else map)(solve, halves))
        ):
            plane, found.feasible[i, node] = self.plane(later, node, states[i], parent=t)
            found.costs[i, node], found.slopes[i, node] = plane[:2]
        return found

    def plane(
        self, t: int, node: int, before: Floats, parent: int | None = None
    ) -> tuple[Plane, bool]:
        """A plane under the node's cost, and whether the node is feasible from this state.

        If it is not, the plane is that of the nearest state from which it is, and the `parent`
        stage gets a feasibility cut.
        """
        plane = self._bounded_plane(t, node, before)
        if isinstance(plane, Plane):
            return plane, True
        program, group = self._program(t, node), int(self.graph.groups[t][node])
        nearest = program.nearest_feasible(before)
        own_fault = (
            not nearest[2]
            if nearest
            else not is_feasible(self.problem.node_program(t, node).program())
        )
        cause = self.graph.place(t, node)
        cause = cause if own_fault else self._causes.get((t, group), cause)
        if nearest is None or t == 0:
            raise infeasible(cause)
        state, normal, _ = nearest
        feasible = normal @ (before - state) <= TOLERANCE
        if parent is not None and not feasible:
            for own in np.flatnonzero(self.graph.rows[parent][:, node]).tolist():
                cut = (np.array([-normal @ state]), normal[None], state[None])
                self.cuts[parent][own] = self.cuts[parent][own].extended(*cut, False)
                self._causes.setdefault((parent, own), cause)
            self.cuts_made += 1
        made = self.cuts_made
        if not isinstance(plane := self._bounded_plane(t, node, state), Plane):
            if self.cuts_made == made:
                raise self.failure(t, node)
            return self.plane(t, node, before, parent)  # the node has learnt of more limits
        return plane._replace(cost=plane.cost + float(plane.slope @ (before - state))), bool(
            feasible
        )

    def _bounded_plane(self, t: int, node: int, before: Floats) -> Plane | None:
        """None if the node is infeasible.

        With too few cuts, more of a state can seem to gain without end. We then make cuts at ever
        farther states in that direction. They hold everywhere, so no limit enters the answer.
        """
        boxes, group = list(_BOXES), int(self.graph.groups[t][node])
        while (found := self._program(t, node).plane(before)) is Status.UNBOUNDED:
            program, made = self._program(t, node), self.cuts_made
            far = (
                program.boxed(before, boxes[0])
                if boxes and self.graph.after(t) is not None
                else None
            )
            if far is None and not boxes:
                raise self.failure(t, node, before)
            if far is not None:
                self._add_cuts(t, far[None])
                for _ in range(8):
                    if self.cuts_made == made:
                        self.one_pass(t, group, far)
            boxes = boxes[self.cuts_made == made :]
        if found is Status.FAILED:
            raise self.failure(t, node)
        return found if isinstance(found, Plane) else None

    def failure(self, t: int, node: int, unbounded_from: Floats | None = None) -> ValueError:
        stage, place = self.problem.stages[t], self.graph.place(t, node)
        if unbounded_from is None:
            return unsolved(place, stage, self.problem.features[t], None)
        column = runaway_column(self._program(t, node).program(unbounded_from))
        return unbounded(
            place, "the state" if column in (None, stage.width) else stage.column_name(column or 0)
        )
