"""What a method offers. To add one, write a file in `methods` and list it there."""

from typing import NamedTuple, Protocol, runtime_checkable

from jax import Array

from fbjax.processes.dynamics import Dynamics
from fbjax.processes.paths import Paths
from fbjax.quantizers.observed import Partition
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree


class Task(NamedTuple):
    topology: Topology
    key: Array
    order: int


@runtime_checkable
class Method(Protocol):
    """Hashable settings with two builders, which users reach only through `quantize`."""

    def _from_process(self, dynamics: Dynamics, task: Task) -> Tree: ...

    def _from_paths(self, paths: Paths, task: Task) -> Partition: ...
