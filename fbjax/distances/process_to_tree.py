"""The best available measure of the nested distance from a process to a tree."""

from jax import Array

from fbjax.distances.closed_forms import gaussian_to_tree
from fbjax.distances.precision import SAMPLES
from fbjax.distances.result import Distance
from fbjax.distances.simulated import coupling_bound
from fbjax.processes.dynamics import Dynamics
from fbjax.trees.possible import possible_part
from fbjax.trees.tree import Tree, in_precision


def process_to_tree(
    dynamics: Dynamics, tree: Tree, key: Array, order: int, samples: int = SAMPLES
) -> Distance:
    tree = possible_part(in_precision(tree, dynamics.dtype))
    if dynamics.linear and order == 2:
        return gaussian_to_tree(dynamics.linear, tree, key)
    return coupling_bound(dynamics, tree, key, order, samples)
