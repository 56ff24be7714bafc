"""The first cuts of a cycle, which has no last stage to start from.

Average the states and decisions over all visits to a node, with discounted weights. The averages
keep that node's constraints, so one program with a copy of each node is a relaxation. Its duals λ_j
give each node a plane α_j + λ_j · state under its least cost, whatever the costs' sign.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from fbjax.basics.types import Floats
from fbjax.linear.checking import solve_checked
from fbjax.linear.highs import LinearProgram, Status
from fbjax.programs.cuts.graph import Graph
from fbjax.programs.cuts.node_program import NodeProgram
from fbjax.programs.cuts.pool import Cuts, no_cuts
from fbjax.programs.cuts.problem import LatticeProblem


def first_cuts(problem: LatticeProblem) -> list[list[Cuts]]:
    """Where training starts: with no cuts, or on a cycle with one for each group."""
    graph, discount = problem.graph, problem.model.discount
    if not graph.cycle:
        pairs = zip(problem.stages, graph.rows, strict=True)
        return [[no_cuts(len(stage.after))] * len(rows) for stage, rows in pairs]
    nodes = [(t, node) for t, own in enumerate(graph.possible) for node in own.tolist()]
    firsts = np.cumsum([0, *map(len, graph.possible)])
    moves = discount * _all_moves(graph)
    identity = sparse.eye_array(len(nodes))
    visits = spsolve((identity - moves.T).tocsc(), np.arange(len(nodes)) == 0).clip(1e-100)
    costs, before, after, slopes = _relaxation(problem, nodes, moves, visits)
    # At the relaxation's solution each node's cost, tilted by the duals, is at its least.
    tilted = costs - (slopes * before).sum(1) + ((moves @ slopes) * after).sum(1)
    intercepts = spsolve((identity - moves).tocsc(), tilted)
    cuts = []
    for t, rows in enumerate(graph.rows):
        later, size = graph.stage(t + 1), len(problem.stages[t].after)
        children = slice(firsts[later], firsts[later + 1])
        weights = discount * rows[:, None, graph.possible[later]]
        state = after[[firsts[t]], :size]
        planes = ((w @ intercepts[children], w @ slopes[children, :size], state) for w in weights)
        cuts.append([no_cuts(size).extended(*plane, True) for plane in planes])
    return cuts


def _all_moves(graph: Graph) -> sparse.csr_array:
    """The transition matrix between the possible nodes of all stages."""
    blocks = np.full((len(graph), len(graph)), None)
    blocks[0, 0] = sparse.csr_array((1, 1))  # no move leads to the root
    for t, possible in enumerate(graph.possible):
        later = graph.stage(t + 1)
        rows = graph.rows[t][graph.groups[t][possible]]
        blocks[t, later] = sparse.csr_array(rows[:, graph.possible[later]])
    return sparse.block_array(blocks, format="csr")


def _relaxation(
    problem: LatticeProblem, nodes: list[tuple[int, int]], moves: sparse.csr_array, visits: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Each node's mean cost, state before and state after, and its dual; padded with zeros."""
    programs = [problem.node_program(t, node) for t, node in nodes]
    parts = [x.program(None if i else problem.model.start) for i, x in enumerate(programs)]
    firsts = np.cumsum([0, *(len(x.cost) for x in parts)])
    size = max(len(x) for stage in problem.stages for x in (stage.before, stage.after))

    def states(side: str) -> sparse.csr_array:
        """A matrix from all columns to all nodes' states, in the user's units."""
        found = [
            (x.scales.columns[column], size * i + k, firsts[i] + column)
            for i, x in enumerate(programs)
            for k, column in enumerate(getattr(x.stage, side))
        ]
        units, rows, columns = zip(*found, strict=True)
        return sparse.csr_array((units, (rows, columns)), (size * len(nodes), firsts[-1]))

    before, after = states("before"), states("after")
    origins = sparse.diags_array(1 / visits) @ moves.T @ sparse.diags_array(visits)
    units = before.sum(1)
    linked = np.flatnonzero(units[size:]) + size  # the root's state is the start
    # A node's mean state before is the mean of the states after, over where its visits come from.
    links = (before - sparse.kron(origins, sparse.eye_array(size)) @ after)[linked]
    links = sparse.diags_array(1 / units[linked]) @ links
    weights = (visits / visits.mean()).repeat(np.diff(firsts))
    relaxation = LinearProgram(
        weights * np.concatenate([x.cost for x in parts]),
        sparse.vstack([sparse.block_diag([x.matrix for x in parts]), links], format="csc"),
        np.concatenate([*(x.rhs for x in parts), np.zeros(len(linked))]),
        np.concatenate([*(x.equal for x in parts), np.ones(len(linked), bool)]),
        np.concatenate([x.lower for x in parts]),
        np.concatenate([x.upper for x in parts]),
        np.zeros(len(weights), bool),
    )
    answer = solve_checked(relaxation, weights)
    if answer.status is Status.INFEASIBLE:
        raise ValueError(
            "The program is infeasible on this cycle: no policy keeps the constraints for ever, "
            "even on average. Relax a constraint, or add a slack variable with a high cost."
        )
    if answer.status is not Status.OPTIMAL:
        raise ValueError(
            "The program seems unbounded on this cycle: its mean cost has no lower limit. Bound "
            "the variables that earn money, or the state."
        )
    slopes = np.zeros(size * len(nodes))
    slopes[linked] = problem.cost_unit * answer.duals[-len(linked) :] / units[linked]
    slopes = slopes.reshape(-1, size) * (visits.mean() / visits)[:, None]
    costs = np.array(list(map(NodeProgram.cost_of, programs, np.split(answer.x, firsts[1:-1]))))
    before, after = ((x @ answer.x).reshape(-1, size) for x in (before, after))
    return costs, before, after, slopes
