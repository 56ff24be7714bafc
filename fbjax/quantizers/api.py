"""`quantize`, the one call in front of every method."""

import jax
import numpy as np
from jax import Array

from fbjax._checks import check_order, is_concrete
from fbjax.processes.base import Process
from fbjax.quantizers.build import build
from fbjax.quantizers.methods import Method, resolve_method
from fbjax.trees.topology import Branching, Topology
from fbjax.trees.tree import Tree


def quantize(
    process: Process,
    branching: Branching | Topology,
    method: str | Method = "forward-backward",
    *,
    key: Array | None = None,
    order: int = 2,
    log_space: bool = False,
) -> Tree:
    """Build a scenario tree for a process. It works under `jit`, `vmap` and `grad`.

    Args:
        process: the process to approximate.
        branching: a factor for each stage, such as [3, 3, 2], or a `Topology`.
        method: "monte-carlo", "quasi-monte-carlo", "stagewise", "forward-backward" or "nested",
            or a method's settings, such as `ForwardBackward(window="full")`.
        key: a JAX random key; `jax.random.key(0)` by default. The same key gives the same tree.
        order: 1 or 2, the order of the cost.
        log_space: for a `LogNormal`, quantize its logarithm and exponentiate, as the paper does.
            That is faster, but the tree's mean falls short of the process's.

    >>> import fbjax as fb
    >>> tree = quantize(fb.random_walk(2), [4, 1], "stagewise")
    >>> [round(float(value), 3) for value in tree.values[0, :, 0]]
    [-1.51, -0.453, 0.453, 1.51]
    """
    check_order(order)
    method = resolve_method(method)
    key = jax.random.key(0) if key is None else key
    if not isinstance(process, Process):
        raise ValueError(
            f"quantize needs a process, such as fb.Gaussian, not a {type(process).__name__}."
        )
    topology = branching if isinstance(branching, Topology) else Topology(branching)
    if topology.stages != process.stages:
        raise ValueError(
            f"The branching has {topology.stages} stages but the process has {process.stages}. "
            "Give one factor for each stage; 1 is allowed."
        )
    tree = build(process, topology, key, order, method, log_space)
    if is_concrete(tree) and not (finite := np.isfinite(tree.values).all((1, 2))).all():
        raise ValueError(
            f"The tree has NaN or infinite values at stage {finite.argmin() + 1}. Check that the "
            "process gives finite paths and that the step size is not too large."
        )
    return tree
