"""Running one method on one source."""

import dataclasses

from jax import Array

from fbjax.kernels.staging import algorithm, backend, staging
from fbjax.processes.dynamics import Dynamics
from fbjax.processes.linear import Linear
from fbjax.processes.paths import Paths
from fbjax.quantizers.method import Method, Task
from fbjax.trees.layout import node_mask
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree


@algorithm("topology", "order", "method")
def tree_of_process(
    dynamics: Dynamics, topology: Topology, key: Array, order: int, method: Method
) -> Tree:
    task = Task(topology, key, order)
    if not isinstance(dynamics, Linear):
        return method._from_process(dynamics, task)
    # Centred, the work keeps its precision however large the mean is.
    tree = method._from_process(dynamics.centred(), task)
    values = backend().where(
        node_mask(topology)[..., None], tree.values + dynamics.mean[:, None], 0
    )
    return dataclasses.replace(tree, values=values)


def tree_of_paths(paths: Paths, topology: Topology, key: Array, order: int, method: Method) -> Tree:
    if staging():
        raise ValueError(
            "The shape of a tree from observed paths depends on the data. Call `quantize` outside "
            "jit, or fit a process to the paths first."
        )
    return method._from_paths(paths, Task(topology, key, order)).tree
