"""Running one method on a process."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from fbjax.kernels import kernel
from fbjax.kernels.compiling import jit_if_traced
from fbjax.processes.dynamics import Dynamics
from fbjax.processes.gaussians.linear import GaussianDynamics
from fbjax.quantizers.method import Method, Task
from fbjax.quantizers.methods import NodeRule
from fbjax.trees.layout import node_mask
from fbjax.trees.tree import Tree


def uses_node_rule(method: Method) -> bool:
    return isinstance(getattr(method, "start", method), NodeRule)


def tree_of_process(dynamics: Dynamics, task: Task, method: Method) -> Tree:
    # A compiled program would freeze what a user's rule reads.
    build = _tree if uses_node_rule(method) else _as_algorithm
    return build(dynamics, task, method)


def _tree(dynamics: Dynamics, task: Task, method: Method) -> Tree:
    if not (linear := dynamics.linear):
        return method._from_process(dynamics, task)
    # Centred, the work keeps its precision however large the mean is.
    tree = method._from_process(_centred(linear), task._replace(offsets=linear.mean))
    return _add_mean(tree, linear.mean)


_as_algorithm = jit_if_traced("method")(_tree)
_centred = kernel()(GaussianDynamics.centred)


@kernel()
def _add_mean(tree: Tree, mean: Array) -> Tree:
    values = jnp.where(node_mask(tree.topology)[..., None], tree.values + mean[:, None], 0)
    return dataclasses.replace(tree, values=values)
