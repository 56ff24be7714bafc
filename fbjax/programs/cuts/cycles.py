"""The first cuts of a cycle, which has no last stage to start from.

Average the states and decisions over all visits to a node, with discounted weights. The averages
keep that node's constraints, so one program with a copy of each node is a relaxation. Its duals λ_j
give each node a plane α_j + λ_j · state under its least cost, whatever the costs' sign.
"""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from fbjax.basics.types import Floats
from fbjax.linear.checking import solve_checked
from fbjax.linear.highs import LinearProgram, Status
from fbjax.programs.cuts.planes import Cuts, no_cuts
from fbjax.programs.cuts.problem import LatticeProblem


def first_cuts(problem: LatticeProblem) -> list[list[Cuts]]:
    graph, discount = problem.graph, problem.model.discount
    nodes = [(t, node) for t, own in enumerate(graph.possible) for node in own.tolist()]
    firsts = np.cumsum([0, *map(len, graph.possible)])
    moves = discount * _all_moves(problem, firsts)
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


def _all_moves(problem: LatticeProblem, firsts: np.ndarray) -> sparse.csr_array:
    """Between the possible nodes of all stages."""
    graph, blocks = problem.graph, []
    for t, possible in enumerate(graph.possible):
        later = graph.stage(t + 1)
        block = sparse.coo_array(graph.rows[t][graph.groups[t][possible]][:, graph.possible[later]])
        blocks.append(
            sparse.csr_array(
                (block.data, (block.row, firsts[later] + block.col)), (len(possible), firsts[-1])
            )
        )
    return sparse.vstack(blocks, format="csr")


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
    links = (
        sparse.diags_array(1 / units[linked])
        @ (before - sparse.kron(origins, sparse.eye_array(size)) @ after)[linked]
    )
    weights = (visits / visits.mean()).repeat(np.diff(firsts))
    cost, _, limits, equal, lower, upper, integer = (
        np.concatenate(kind) if i != 1 else kind for i, kind in enumerate(zip(*parts, strict=True))
    )
    matrix = sparse.vstack([sparse.block_diag([x.matrix for x in parts]), links], format="csc")
    limits, equal = (
        np.append(limits, np.zeros(len(linked))),
        np.append(equal, np.ones(len(linked), bool)),
    )
    answer = solve_checked(
        LinearProgram(weights * cost, matrix, limits, equal, lower, upper, integer & False), weights
    )
    if answer.status is not Status.OPTIMAL:
        raise _no_start(answer.status)
    slopes = np.zeros(size * len(nodes))
    slopes[linked] = problem.money * answer.duals[-len(linked) :] / units[linked]
    slopes = slopes.reshape(-1, size) * (visits.mean() / visits)[:, None]
    costs = [
        x.cost_of(answer.x[slice(*ends)])
        for x, ends in zip(programs, itertools.pairwise(firsts), strict=True)
    ]
    return (
        np.array(costs),
        (before @ answer.x).reshape(-1, size),
        (after @ answer.x).reshape(-1, size),
        slopes,
    )


def _no_start(status: Status) -> ValueError:
    if status is Status.INFEASIBLE:
        return ValueError(
            "The program is infeasible on this cycle: no policy keeps the constraints for ever, "
            "even on average. Relax a constraint, or add a slack variable with a high cost."
        )
    return ValueError(
        "The program seems unbounded on this cycle: its mean cost has no lower limit. Bound the "
        "variables that earn money, or the state."
    )
