"""`quantize`, the one call in front of every method."""

import numpy as np
from jax import Array

from fbjax.api.budget import Budget
from fbjax.api.sources import labelled, root_for, tree_of
from fbjax.api.units import Scale
from fbjax.basics.checks import Numbers, check_order, checked_key, is_concrete
from fbjax.kernels import on_any_mesh, tracing
from fbjax.processes.base import Process, require_source
from fbjax.processes.estimation.adequacy import warn_of_drift
from fbjax.processes.gaussians.gaussian import log_process
from fbjax.processes.paths import Paths, as_paths, shape_of
from fbjax.quantizers.method import Method, Task
from fbjax.quantizers.methods import Matched, resolve_method
from fbjax.trees.topology import Branching, Topology
from fbjax.trees.tree import Tree, map_values


@on_any_mesh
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
            "matched"; a method's settings, such as `Nested(restarts=2)`; or a `NodeRule`.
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
    method, key = resolve_method(method), checked_key(key)
    if not isinstance(process, Tree):
        require_source(process)
    elif tracing() or not is_concrete(process):
        raise ValueError("A tree is reduced by linear programs. Call `quantize` on it outside jit.")
    if isinstance(process, Paths):
        warn_of_drift(process := as_paths(process))
    source, (stages, dim) = log_process(process) if log_space else process, shape_of(process)
    root = root_for(process, root, dim)
    if isinstance(branching, Budget):
        trial = "nested" if log_space and not isinstance(method, Matched) else method
        branching = branching.topology(source, trial, key=key, order=order, scale=scale)
    topology = branching if isinstance(branching, Topology) else Topology(branching)
    if topology.stages != stages:
        raise ValueError(
            f"The branching has {topology.stages} stages but the process has {stages}. "
            "Give one factor for each stage; 1 is allowed."
        )
    tree = tree_of(source, Task(topology, key, order), method, scale)
    tree = map_values(tree, "exp") if log_space else tree
    if is_concrete(tree) and not (finite := np.isfinite(np.asarray(tree.values)).all((1, 2))).all():
        raise ValueError(
            f"The tree has NaN or infinite values at stage {finite.argmin() + 1}. Check that the "
            "process and any rule give finite numbers, and that the step size is not too large."
        )
    return labelled(tree, process, root)
