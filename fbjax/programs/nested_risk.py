"""Nested risk on a tree: more rows for the extensive form, with a threshold for each parent.

    V_n = cost_n + discount × ((1 − weight) Σ p_j V_j + weight × (u_n + Σ p_j e_j / tail))
    e_j ≥ V_j − u_n,  e_j ≥ 0

The root's V is minimised.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from fbjax.basics.types import Floats
from fbjax.linear.extensive import ExtensiveForm
from fbjax.linear.highs import LinearProgram
from fbjax.programs.risk import TIE_BREAK, AVaR


class NestedRisk:
    """The columns V, u and e, and the two kinds of rows, each with an entry for every node."""

    def __init__(self, form: ExtensiveForm, measures: Sequence[AVaR | None]) -> None:
        self._form, nodes = form, form.nodes
        by_stage = np.array([(x.weight, x.tail) if x else (0, 1) for x in measures])
        self._weight, self._tail = by_stage[(nodes.stage - 1).clip(0)].T  # of the move into a node
        self._weight[0] = 0
        self._mean_share = TIE_BREAK if self._weight.max() == 1 else 0.0

    def program(self) -> tuple[LinearProgram, Floats]:
        """The extensive form with the risk's rows and columns, and the weights of all columns."""
        form, plain, count = self._form, self._form.program, len(self._weight)
        child = np.flatnonzero(form.reach)[1:]
        parent, prob = form.nodes.parent[child], form.discount * form.nodes.prob[child]
        weight, tail = self._weight[child], self._tail[child]

        def to_parents(numbers: Floats) -> sparse.csr_array:
            return sparse.csr_array((numbers, (parent, child)), (count, count))

        threshold = np.zeros(count)
        threshold[parent] = form.discount * weight
        own_costs, offsets = self._own_costs()
        identity, averse = sparse.eye_array(count), sparse.diags_array(1.0 * (self._weight > 0))
        later = identity - to_parents((1 - weight) * prob)
        excess = to_parents(weight * prob / np.where(tail > 0, tail, np.inf))
        blocks = [
            [plain.matrix, None, None, None],
            [-own_costs, later, -sparse.diags_array(threshold), -excess],
            [None, averse, -to_parents(1.0 * (weight > 0)).T, -averse],
        ]
        root = (1 - self._mean_share) * form.weights[0] * (np.arange(3 * count) == 0)
        most_excess = np.where(self._tail, np.inf, 0)
        program = LinearProgram(
            np.concatenate([self._mean_share * plain.cost, root]),
            sparse.block_array(blocks, format="csc"),
            np.concatenate([plain.rhs, offsets, np.zeros(count)]),
            np.concatenate([plain.equal, np.repeat([True, False], count)]),
            np.concatenate([plain.lower, np.repeat([-np.inf, -np.inf, 0], count)]),
            np.concatenate([plain.upper, np.full(2 * count, np.inf), most_excess]),
            np.append(plain.integer, np.zeros(3 * count, bool)),
        )
        return program, np.concatenate([form.column_weights, np.tile(form.weights.clip(1e-200), 3)])

    def _own_costs(self) -> tuple[sparse.csr_array, Floats]:
        copies, offsets = self._form.copies, np.zeros(len(self._weight))
        costs = np.concatenate([x.numbers.cost for x in copies], axis=None)
        nodes = np.concatenate([x.nodes.repeat(x.stage.width) for x in copies])
        columns = np.concatenate([x.columns for x in copies], axis=None)
        for x in copies:
            offsets[x.nodes] = x.numbers.offset[:, 0]
        shape, paying = (len(offsets), len(self._form.program.cost)), costs != 0
        return sparse.csr_array((costs[paying], (nodes[paying], columns[paying])), shape), offsets

    def node_weights(self, duals: Floats) -> Floats:
        """What each node's cost counts in the optimum."""
        first = len(self._form.program.rhs)
        return duals[first : first + len(self._weight)] + self._mean_share * self._form.weights

    def charges(self, x: Floats) -> Floats:
        """What each node adds to its parent's V, for each unit of its discounted probability."""
        to_go, _, excess = x[len(self._form.program.cost) :].reshape(3, -1)
        tail = np.where(self._tail, self._tail, 1)
        return (1 - self._weight) * to_go + self._weight * excess / tail
