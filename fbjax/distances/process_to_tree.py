"""The best available measure of the nested distance from a process to a tree."""

import jax
from jax import Array

from fbjax.distances.gaussian import gaussian_to_tree
from fbjax.distances.result import Distance
from fbjax.distances.simulated import coupling_bound
from fbjax.processes.base import Process
from fbjax.processes.gaussian import Gaussian
from fbjax.trees.tree import Tree

SAMPLES = 2**17


def in_precision(tree: Tree, process: Process) -> Tree:
    return jax.tree.map(lambda x: x.astype(process.dtype), tree)


def process_to_tree(
    process: Process, tree: Tree, key: Array, order: int, samples: int = SAMPLES
) -> Distance:
    tree = in_precision(tree, process)
    if isinstance(process, Gaussian) and order == 2:
        return gaussian_to_tree(process, tree, key)
    return coupling_bound(process, tree, key, order, samples)
