"""Handing a tree to mpi-sppy."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbjax.trees.nodes import node_names
from fbjax.trees.possible import possible_part
from fbjax.trees.roots import warn_of_unused_start
from fbjax.trees.tree import Tree, checked_tree


class Scenario(NamedTuple):
    """One scenario, with the T nodes from the root that it passes before its leaf."""

    probability: float
    values: NDArray[np.floating]
    node_names: list[str]
    conditional_probabilities: list[float]


class MpiSppyAdapter:
    """A tree in mpi-sppy's terms. Its stage 1 is the root, so it has T + 1 stages.

    Nodes of probability 0 are left out, since mpi-sppy divides by a node's probability.

    Attributes:
        all_nodenames: ROOT, ROOT_0, ..., leaves included unless the tree has a single stage.
        scenario_names: scen0, scen1, ..., depth first, so that a node's scenarios are adjacent.
    """

    def __init__(self, tree: Tree) -> None:
        warn_of_unused_start(tree)
        tree = possible_part(checked_tree(tree))
        self._parent, prob, self._value = map(np.asarray, tree.to_nodes())
        # float32 probabilities would miss mpi-sppy's check that they sum to one.
        self._prob = prob / np.bincount(self._parent + 1, prob)[self._parent + 1]
        self._names = node_names(self._parent)
        self.all_nodenames = self._names if tree.stages > 1 else ["ROOT"]
        first_leaf = len(prob) - tree.topology.scenarios
        self._leaves = {f"scen{i}": first_leaf + i for i in range(tree.topology.scenarios)}
        self.scenario_names = list(self._leaves)

    def scenario(self, name: str) -> Scenario:
        if name not in self._leaves:
            raise ValueError(
                f"No scenario is named {name!r}; they run from scen0 to {self.scenario_names[-1]}."
            )
        nodes = [self._leaves[name]]
        while nodes[0]:
            nodes.insert(0, self._parent[nodes[0]])
        probs = self._prob[nodes]
        names = [self._names[node] for node in nodes[:-1]]
        return Scenario(float(probs.prod()), self._value[nodes[1:]], names, probs[:-1].tolist())

    def attach(self, model: Any, name: str, costs: Sequence[Any], decisions: Sequence[Any]) -> None:
        """Give a scenario's Pyomo model its probability and its nodes.

        `costs[t]` is the cost expression, and `decisions[t]` the list of variables, of the node at
        stage t = 0..T - 1.
        """
        from mpisppy.scenario_tree import ScenarioNode

        scenario = self.scenario(name)
        names, probs = scenario.node_names, scenario.conditional_probabilities
        if not len(costs) == len(decisions) == len(names):
            raise ValueError(
                f"Give costs and decisions for each of the {len(names)} stages from the root."
            )
        model._mpisppy_probability = scenario.probability
        model._mpisppy_node_list = [
            ScenarioNode(node, probs[t], t + 1, costs[t], decisions[t], model, parent_name=parent)
            for t, (node, parent) in enumerate(zip(names, [None, *names], strict=False))
        ]
