"""Building a tree from a process, observed paths or a larger tree; and its root and names."""

import dataclasses
import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.api.units import Scale, units_for
from fbjax.basics.arguments import warn
from fbjax.basics.checks import Numbers, is_concrete, real_arrays
from fbjax.kernels import kernel, padded_to, to_device, tracing
from fbjax.kernels.compiling import jit_if_traced
from fbjax.lattices.lattice import Lattice
from fbjax.processes.base import Process, dynamics_of
from fbjax.processes.custom.state_space import StateSpace
from fbjax.processes.dynamics import Dynamics
from fbjax.processes.gaussians.linear import GaussianDynamics
from fbjax.processes.misses import stages_in_words
from fbjax.processes.paths import Paths, names_of, paths_of_tree
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.simulation import Law
from fbjax.processes.scaled import constant_after
from fbjax.quantizers.method import Method, Task
from fbjax.quantizers.methods import Nested, NodeRule
from fbjax.trees.horizons import drop_padded_stages, pad_stages, padding_for
from fbjax.trees.layout import node_mask
from fbjax.trees.possible import possible_part
from fbjax.trees.roots import has_default_root, unused_start, with_default_root
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree, checked_tree, clip_values, in_precision
from fbjax.trees.twins import postpone_branching, twin_stages, twins_differ_later, with_twins_merged

Model = TypeVar("Model", Tree, Lattice)


@functools.singledispatch
def tree_of(process: Any, task: Task, method: Method, scale: Scale) -> Tree:
    """Build the tree of a process, in the process's own units."""
    padding = 0 if _uses_node_rule(method) else padding_for(process, task.topology)
    whole = dynamics_of(process._padded(process.stages + padding))
    dynamics = constant_after(whole, process.stages) if process._horizon > process.stages else whole
    law = Law(dynamics)
    topology = pad_stages(_postponed_at_constants(law, task.topology), padding)
    units = units_for(scale, (process.stages, process.dim), law)
    if scale is not None:
        units = units._replace(sizes=padded_to(units.sizes, whole.stages, mode="edge"))
    task = task._replace(
        topology=topology, sizes=units.sizes, padding=padding, samples=law.simulated
    )
    tree = units.restored(tree_of_process(units.of_dynamics(dynamics), task, method))
    tree = clip_values(tree, *whole.limits) if whole.limits else tree
    return _without_foresight(drop_padded_stages(tree, padding))


@tree_of.register
def _of_paths(paths: Paths, task: Task, method: Method, scale: Scale) -> Tree:
    if tracing():
        raise ValueError(
            "The shape of a tree from observed paths depends on the data. Call `quantize` outside "
            "jit, or fit a process to the paths first."
        )
    units = units_for(scale, paths.values.shape[1:], paths)
    partition = method._from_paths(units.of_paths(paths), task._replace(sizes=units.sizes))
    tree = units.restored(partition.tree)
    if units.name and not _uses_node_rule(method):  # scaling back may round beyond the range
        tree = clip_values(tree, paths.values.min(0), paths.values.max(0))
    return _without_foresight(tree)


@tree_of.register
def _of_tree(large: Tree, task: Task, method: Method, scale: Scale) -> Tree:
    from fbjax.reduction.trees import reduced_tree  # which imports scipy.sparse

    large = checked_tree(large)
    if not isinstance(method, Nested):
        return _of_paths(paths_of_tree(large), task, method, scale)
    units, rng = units_for(scale, (large.stages, large.dim), large), seeds.generator(task.key)
    if large.topology == task.topology:
        return large
    with jax.enable_x64(True):
        possible = possible_part(in_precision(units.of_tree(large), np.float64))
        small = reduced_tree(possible, task.topology, task.order, rng)
    if small.topology != task.topology:
        warn(
            f"The tree has too few distinct branches for {task.topology}, so the result is "
            f"{small.topology}. Branch less where the tree does."
        )
    return units.restored(in_precision(small, jax.dtypes.canonicalize_dtype(large.values.dtype)))


def _uses_node_rule(method: Method) -> bool:
    return isinstance(getattr(method, "start", method), NodeRule)


def tree_of_process(dynamics: Dynamics, task: Task, method: Method) -> Tree:
    # A compiled program would freeze what a user's rule reads.
    build = _tree if _uses_node_rule(method) else _as_algorithm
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


def _postponed_at_constants(law: Law, topology: Topology) -> Topology:
    if tracing() or not is_concrete(law.dynamics) or max((1, *topology.widths[:-1])) == 1:
        return topology
    moved = postpone_branching(topology, (np.asarray(law.variances)[: topology.stages] == 0).all(1))
    if stages := [t for t in range(topology.stages) if moved.widths[t] < topology.widths[t]]:
        warn(
            f"The process is constant at {stages_in_words(stages)}, where a tree cannot branch. "
            f"Branching is postponed, and the tree is {moved}. Give constant stages the factor 1."
        )
    return moved


def _without_foresight(tree: Tree) -> Tree:
    if not is_concrete(tree) or not (stages := twin_stages(tree)) or not twins_differ_later(tree):
        return tree
    merged = with_twins_merged(tree)
    warn(
        f"Siblings of equal value at {stages_in_words(stages)} became one node, as a planner "
        f"cannot tell them apart. Branching is postponed, and the tree is {merged.topology}. "
        "Branch less at such stages."
    )
    return to_device(merged, beside=tree.values)


def root_for(source: Any, root: Numbers | None, dim: int) -> Any:
    """The given root or the source's own, (D,); None for the default."""
    if root is None and isinstance(source, Tree) and not has_default_root(source):
        root = source.root
    if (root := getattr(source, "_today", None) if root is None else root) is None:
        return None
    (array,) = real_arrays(root=root)
    if array.shape not in ((), (1,), (dim,)):
        raise ValueError(f"root must be one number, or {dim} of them, not shaped {array.shape}.")
    return array * np.ones(dim, array.dtype)


def labelled(model: Model, source: Any, root: Any) -> Model:
    chosen = model.root if root is None else root.astype(model.values.dtype)
    model = to_device(dataclasses.replace(model, root=chosen, **names_of(source)), model.values)
    return with_default_root(model, root is None, _start(source, model))


def _start(source: object, model: Tree | Lattice) -> np.ndarray | None:
    """What the process starts from, if that is not 0 and looks like one of its values."""
    if not isinstance(source, Process):
        return unused_start(source)
    if not (starts := source._starts()) or not is_concrete(starts, model):
        return None
    first = np.asarray(model.values)[0, 0]
    candidates = (np.ravel(np.asarray(x)) + 0 * first for x in starts)
    start = min(candidates, key=lambda x: abs(x - first).sum())
    # A StateSpace's state may be a logarithm or a regime, and no value at all.
    foreign = isinstance(source, StateSpace) and abs(start - first).sum() >= abs(first).sum() / 2
    return start if start.any() and not foreign else None
