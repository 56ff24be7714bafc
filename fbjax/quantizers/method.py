"""What a method offers. To add one, write a file in `methods` and list it there."""

from typing import NamedTuple, Protocol, runtime_checkable

import jax
from jax import Array

from fbjax.processes.dynamics import Dynamics
from fbjax.processes.paths import Paths
from fbjax.quantizers.observed.splitting import PathPartition
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree


class Task(NamedTuple):
    """A method's source may be scaled and centred. The user's values are (x + offset) · size."""

    topology: Topology
    key: Array
    order: int
    sizes: Array | None = None  # (T, D)
    offsets: Array | None = None
    padding: int = 0  # stages at the end that are constant, and that nobody will see
    samples: tuple[Array, Array] | None = None  # `Law.samples` in the user's units, if at hand


jax.tree_util.register_dataclass(
    Task, ["key", "sizes", "offsets", "samples"], ["topology", "order", "padding"]
)


@runtime_checkable
class Method(Protocol):
    """Hashable settings with two builders, which users reach only through `quantize`."""

    def _from_process(self, dynamics: Dynamics, task: Task) -> Tree: ...

    def _from_paths(self, paths: Paths, task: Task) -> PathPartition: ...
