"""The stage-wise method: the forward pass of Algorithm 1."""

import dataclasses

from fbjax.processes.dynamics import Dynamics
from fbjax.processes.paths import Paths
from fbjax.processes.sampling import seeds
from fbjax.quantizers.lloyd.clustering import clustered_tree, next_value
from fbjax.quantizers.lloyd.innovations import gaussian_tree
from fbjax.quantizers.lloyd.iteration import LloydSettings
from fbjax.quantizers.method import Task
from fbjax.quantizers.observed.splitting import PathPartition, lloyd_chooser, split_paths
from fbjax.trees.tree import Tree


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stagewise(LloydSettings):
    """The optimal quantizer of each node's conditional law.

    A scalar Gaussian gets the exact Lloyd–Max points. Other laws run Lloyd's iteration on
    `samples` quasi-random points, from the best of `restarts` starts. It stops when no point moves
    by 0.02% of the cells' radius, or after 1,000 steps.

    As in the paper, a node's own value is the history of its children. Where the process is not
    linear in its history, the tree's means therefore drift from the process's, unlike `Nested`'s.
    """

    def _from_process(self, dynamics: Dynamics, task: Task) -> Tree:
        if dynamics.linear:
            return gaussian_tree(dynamics.linear, task, self, whole_future=False)
        return clustered_tree(dynamics, task, seeds.seed_of(task.key), self, next_value)[0]

    def _from_paths(self, paths: Paths, task: Task) -> PathPartition:
        choose = lloyd_chooser(seeds.seed_of(task.key), task.order, self)
        return split_paths(paths, task.topology, task.order, choose)
