"""The matched method: a tree with the process's mean and covariance."""

import dataclasses

from fbjax.kernels.threads import one_blas_thread
from fbjax.processes.dynamics import Dynamics
from fbjax.processes.paths import Paths
from fbjax.processes.sampling import seeds
from fbjax.quantizers.matching.of_paths import matched_partition
from fbjax.quantizers.matching.of_process import matched_tree
from fbjax.quantizers.method import Task
from fbjax.quantizers.methods.lloyd import Nested
from fbjax.quantizers.observed.splitting import PathPartition
from fbjax.trees.tree import Tree


@dataclasses.dataclass(frozen=True)
class Matched:
    """The process's mean and covariance, over stages and variables, as far as the nodes allow.

    It chooses each node's noise, starting from `Nested`'s cells, and runs the process on it. So
    values stay in the process's range. Stage t needs more than t·D nodes for all its covariances,
    and a node more than D children for its conditional ones. Outside `jit`, a warning says what
    was missed.

    >>> import fbjax as fb
    >>> values, probs = fb.quantize(fb.random_walk(3), [3, 2, 1], Matched()).scenarios()
    >>> [round(float(variance), 4) for variance in probs @ values[..., 0] ** 2]
    [1.0, 2.0, 3.0]
    """

    def _from_process(self, dynamics: Dynamics, task: Task) -> Tree:
        with one_blas_thread():
            return matched_tree(dynamics, task)

    def _from_paths(self, paths: Paths, task: Task) -> PathPartition:
        partition = Nested(restarts=1)._from_paths(paths, task)
        with one_blas_thread():
            return matched_partition(paths, partition, seeds.generator(task.key))
