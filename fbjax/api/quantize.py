"""`quantize`, the one call in front of every method."""

import dataclasses
import warnings

import jax
import numpy as np
from jax import Array

from fbjax._arguments import outside_package
from fbjax._checks import Numbers, check_order, checked_key, is_concrete, real_arrays
from fbjax._numerics import array_module
from fbjax.api.budget import Budget
from fbjax.api.units import Scale, Units, units_for, variances_of
from fbjax.kernels.staging import staging, to_device, to_host
from fbjax.processes import seeds
from fbjax.processes.adequacy import warn_of_drift
from fbjax.processes.base import Process, dynamics_of, require_source
from fbjax.processes.dynamics import Dynamics
from fbjax.processes.gaussian import log_process
from fbjax.processes.misses import listed
from fbjax.processes.paths import Paths, as_paths, paths_of_tree, shape_of
from fbjax.processes.state_space import StateSpace
from fbjax.quantizers.build import tree_of_paths, tree_of_process
from fbjax.quantizers.method import Method
from fbjax.quantizers.methods import Matched, Nested, resolve_method
from fbjax.reduction.trees import reduced_tree
from fbjax.trees.possible import possible_part
from fbjax.trees.topology import Branching, Topology
from fbjax.trees.tree import (
    Tree,
    checked_on_host,
    has_default_root,
    held_within,
    in_precision,
    map_values,
    with_default_root,
)
from fbjax.trees.twins import tells_the_future, twin_stages, waiting, with_twins_merged


def quantize(
    process: Process | Paths | Tree,
    branching: Branching | Topology | Budget,
    method: str | Method = "nested",
    *,
    key: Array | int | None = None,
    order: int = 2,
    log_space: bool = False,
    root: Numbers | None = None,
    scale: Scale = None,
) -> Tree:
    """Build a scenario tree for a process. It works under `jit`, `vmap` and `grad`.

    Args:
        process: the process to approximate. Outside `jit` it may be observed `Paths`, or a `Tree`:
            "nested" then lowers the exact nested distance to it, and the other methods take its
            scenarios as paths.
        branching: a factor for each stage, such as [3, 3, 2], a `Topology` or a `Budget`.
        method: "monte-carlo", "quasi-monte-carlo", "stagewise", "forward-backward", "nested" or
            "matched"; or a method's settings, such as `ForwardBackward(window="full")`.
        key: a JAX random key, or an integer seed; 0 by default. The same key gives the same tree.
        order: 1 or 2, the order of the cost.
        log_space: for a `LogNormal`, quantize its logarithm and exponentiate, as the paper does.
            That is faster, but the tree's mean falls short of the process's.
        root: the value at stage 0, such as today's: a number or (D,). By default it is the
            last value given to `conditional`, or else 0. It conditions nothing and changes no
            other node, but counts in a distance between two trees.
        scale: what to divide the values by in the cost, so that their units do not decide which
            variable gets the branches. "std" is each variable's standard deviation; or give
            (D,) or (T, D) numbers. The tree is in the process's own units either way.

    >>> import fbjax as fb
    >>> tree = quantize(fb.random_walk(2), [4, 1], "stagewise")
    >>> [round(float(value), 3) for value in tree.values[0, :, 0]]
    [-1.51, -0.453, 0.453, 1.51]
    """
    check_order(order)
    method = resolve_method(method)
    key = checked_key(key)
    if not isinstance(process, Tree):
        require_source(process)
    elif staging() or not is_concrete(process):
        raise ValueError("A tree is reduced by linear programs. Call `quantize` on it outside jit.")
    elif root is None and not has_default_root(process):
        root = checked_on_host(process).root
    root = getattr(process, "_today", None) if root is None else root
    if isinstance(process, Paths):
        warn_of_drift(process := as_paths(process))
    source = log_process(process) if log_space else process
    if isinstance(branching, Budget):
        trial = "nested" if log_space and not isinstance(method, Matched) else method
        branching = branching.topology(source, trial, key=key, order=order, scale=scale)
    topology = branching if isinstance(branching, Topology) else Topology(branching)
    stages, dim = shape_of(process)
    given_root = None if root is None else checked_root(root, dim)
    if topology.stages != stages:
        raise ValueError(
            f"The branching has {topology.stages} stages but the process has {stages}. "
            "Give one factor for each stage; 1 is allowed."
        )
    if isinstance(source, Tree) and not isinstance(method, Nested):
        source = paths_of_tree(checked_on_host(source))
    if isinstance(source, Tree):
        units, limits = units_for(scale, (stages, dim), source), None
        if source.topology == topology:
            tree, units = checked_on_host(source), Units()
        else:
            tree = _reduced(units.of_tree(checked_on_host(source)), topology, key, order)
    elif isinstance(source, Paths):
        units = units_for(scale, (stages, dim), source)
        tree = tree_of_paths(units.of_paths(source), topology, key, order, method)
        limits = None if scale is None else (source.values.min(0), source.values.max(0))
    else:
        dynamics = to_host(dynamics_of(source))
        units, limits = units_for(scale, (stages, dim), dynamics), dynamics.limits
        scaled = units.of_dynamics(dynamics)
        topology = _waiting_at_constants(scaled, topology)
        tree = tree_of_process(scaled, topology, key, order, method)
    tree = units.restored(tree)
    tree = held_within(tree, *limits) if limits else tree
    tree = map_values(tree, "exp") if log_space else tree
    if is_concrete(tree) and not (finite := np.isfinite(tree.values).all((1, 2))).all():
        raise ValueError(
            f"The tree has NaN or infinite values at stage {finite.argmin() + 1}. Check that the "
            "process gives finite paths and that the step size is not too large."
        )
    if is_concrete(tree) and isinstance(source, Process | Paths):
        tree = _without_foresight(tree)
    tree = dataclasses.replace(
        tree,
        root=tree.root if given_root is None else given_root.astype(tree.values.dtype),
        stage_names=process.stage_names,
        variable_names=process.variable_names,
    )
    return with_default_root(to_device(tree), root is None, start_of(process, tree.values))


def _waiting_at_constants(dynamics: Dynamics, topology: Topology) -> Topology:
    if staging() or not is_concrete(dynamics) or max((1, *topology.widths[:-1])) == 1:
        return topology
    moved = waiting(topology, (np.asarray(variances_of(dynamics)) == 0).all(1))
    if stages := [t for t in range(topology.stages) if moved.widths[t] < topology.widths[t]]:
        warnings.warn(
            f"The process is constant at {listed(stages)}, so the branches wait for a later stage: "
            f"the tree is {moved}. A tree cannot look ahead. Give such stages the factor 1.",
            stacklevel=outside_package(),
        )
    return moved


def _without_foresight(tree: Tree) -> Tree:
    if not (stages := twin_stages(tree)) or not tells_the_future(tree):
        return tree
    merged = with_twins_merged(tree)
    warnings.warn(
        f"Siblings of equal value at {listed(stages)} became one node, so their branches wait for "
        f"a later stage: the tree is {merged.topology}. A tree cannot look ahead. Branch less at "
        "such stages.",
        stacklevel=outside_package(),
    )
    return merged


def _reduced(large: Tree, topology: Topology, key: Array, order: int) -> Tree:
    rng = np.random.default_rng(int(seeds.seed_of(key)))
    with jax.enable_x64(True):
        small = reduced_tree(possible_part(in_precision(large, np.float64)), topology, order, rng)
    if small.topology != topology:
        warnings.warn(
            f"The tree has too few distinct branches for {topology}, so the result is "
            f"{small.topology}. Branch less where the tree does.",
            stacklevel=outside_package(),
        )
    return in_precision(small, jax.dtypes.canonicalize_dtype(large.values.dtype))


def start_of(source: object, values: Array) -> Array | None:
    """What the process starts from, if that is not 0 and looks like one of these `values`."""
    starts = source._starts() if isinstance(source, Process) else []
    if not starts or not is_concrete(starts, values):
        return getattr(source, "_start", None) if isinstance(source, Tree) else None
    first = np.asarray(values)[0, 0]
    start = min((np.ravel(x) + 0 * first for x in starts), key=lambda x: abs(x - first).sum())
    # A StateSpace's state may be a logarithm or a regime, and no value at all.
    plausible = (
        not isinstance(source, StateSpace) or abs(start - first).sum() < abs(first).sum() / 2
    )
    return start if start.any() and plausible else None


def checked_root(root: Numbers, dim: int) -> Array:
    (array,) = real_arrays(root=root)
    if array.shape not in ((), (1,), (dim,)):
        raise ValueError(f"root must be one number, or {dim} of them, not shaped {array.shape}.")
    return array_module(array).broadcast_to(array, (dim,))
