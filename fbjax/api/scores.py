"""`nested_distance` and `path_distortion`: the two scores of a tree."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from fbjax.api.sources import tree_of_process
from fbjax.api.units import Scale, units_for
from fbjax.basics.arguments import check_choice, check_count
from fbjax.basics.checks import check_order, checked_key, is_concrete
from fbjax.distances.between_trees import check_comparable, tree_to_tree, warn_of_default_root
from fbjax.distances.closed_forms import gaussian_to_gaussian, gaussian_to_lattice
from fbjax.distances.observed import observed_error
from fbjax.distances.process_to_tree import (
    check_sampling,
    process_to_tree,
    sampled_score,
    simulated_distortion,
)
from fbjax.distances.recursion import check_size
from fbjax.distances.result import Distance, reported
from fbjax.distances.stage_costs import CostFunction
from fbjax.kernels import on_any_mesh
from fbjax.lattices.lattice import Lattice, require_lattice
from fbjax.processes.base import Process, dynamics_of
from fbjax.processes.gaussians.gaussian import Gaussian, log_process
from fbjax.quantizers.method import Task
from fbjax.quantizers.methods import Stagewise
from fbjax.transport.solvers import SOLVERS
from fbjax.trees.observed import Observed, whole_paths_for
from fbjax.trees.possible import possible_part
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree, in_precision, map_values, require_tree


@on_any_mesh
def nested_distance(
    a: Tree | Lattice | Process,
    b: Tree | Lattice | Process,
    *,
    order: int = 2,
    solver: str = "exact",
    key: Array | int | None = None,
    samples: int | None = None,
    via: int | None = None,
    log_space: bool = False,
    scale: Scale = None,
    precision: float | None = None,
    cost: CostFunction | None = None,
) -> Distance:
    """The nested distance (the paper's Definition 1). The result says how exact it is.

    - Between two trees or lattices it is exact, or with `solver="sinkhorn"` a bracket.
    - From a Gaussian to a tree or a lattice, at order 2, it is exact for D = 1, else an estimate.
    - From any other process to a tree, it is an upper bound from simulated paths.
    - Between two Gaussians, at order 2, it is exact.

    For a `StateSpace` the bound assumes that the state is observed, and the result says so.

    Args:
        solver: between trees, "exact", "sinkhorn" (within 1%) or "scipy".
        samples: how many paths to simulate; 131,072 by default.
        precision: instead, simulate until the standard error is this share of the distance.
        via: measure from the process's stage-wise tree Q_b with this branching factor instead.
            The result's range is the triangle inequality's.
        log_space: for a `LogNormal`, the distance between the logarithms.
        scale: as in `quantize`. "std" is the process's, or pooled over two of a kind.
        cost: between trees or lattices, a JAX function `cost(x, y)` of a value (D,) of `a` and one
            of `b`. The result is then the least expected sum of these costs over the stages, the
            roots included. It is not raised to any power, and `order` is not used.

    >>> import fbjax as fb
    >>> walk = fb.random_walk(4)
    >>> round(float(nested_distance(walk, fb.quantize(walk, [3] * 4, "stagewise"))), 4)
    1.379
    """
    check_order(order)
    check_choice("solver", solver, SOLVERS)
    check_sampling(samples, precision)
    if not (isinstance(a, Tree | Lattice | Process) and isinstance(b, Tree | Lattice | Process)):
        raise ValueError(
            f"nested_distance compares trees, lattices and processes, not a {type(a).__name__} "
            f"and a {type(b).__name__}."
        )
    for side in (a, b):
        if not isinstance(side, Process):
            (require_tree if isinstance(side, Tree) else require_lattice)(side)  # type: ignore[arg-type]
    if cost is not None and (isinstance(a, Process) or isinstance(b, Process)):
        raise ValueError(
            "The closed forms and the bound from a process hold only for powers of the Euclidean "
            "distance, so they take no cost. Quantize the process finely, and compare with that "
            "tree or lattice."
        )
    check_comparable(a, b)
    key = checked_key(key)
    if not isinstance(a, Process):
        if not isinstance(b, Process):
            if via is not None or log_space:
                raise ValueError("via and log_space apply to a process, not to two trees.")
            warn_of_default_root(a, b)
            units = units_for(scale, (a.stages, a.dim), a, b)
            a, b = units.of_tree(a), units.of_tree(b)
            return reported(units.named(tree_to_tree(a, b, order, solver, cost=cost)))
        a, b = b, a
    if isinstance(b, Lattice):
        if not isinstance(a, Gaussian) or order != 2 or via is not None or log_space:
            raise ValueError(
                "To a lattice, only a Gaussian's distance at order 2 has a formula. Compare with a "
                "finer lattice, unfold this one with `to_tree`, or use `fidelity`."
            )
    elif log_space:
        a, b = log_process(a), _log_tree(b) if isinstance(b, Tree) else log_process(b)
    both_gaussian = isinstance(a, Gaussian) and isinstance(b, Gaussian)
    if isinstance(b, Process) and not (both_gaussian and order == 2):
        raise ValueError(
            "Between two processes, only Gaussians at order 2 have a closed form. Quantize both "
            "and compare the trees."
        )
    processes = [dynamics_of(side) for side in (a, b) if isinstance(side, Process)]
    units = units_for(scale, processes[0].shape, *processes)
    dynamics: Any = units.of_dynamics(processes[0])

    def to_tree(tree: Tree) -> Distance:
        score = partial(process_to_tree, dynamics, tree, key, order)
        return sampled_score(score, samples, precision)

    if isinstance(b, Process):
        result = gaussian_to_gaussian(dynamics, units.of_dynamics(processes[1]))
    elif isinstance(b, Lattice):
        result = gaussian_to_lattice(dynamics, units.of_tree(in_precision(b, a.dtype)), key)
    elif via is None:
        result = to_tree(units.of_tree(b))
    else:
        check_count("via", via)
        check_size(topology := Topology([via] * b.stages), b.topology, b.dim, solver)
        reference = tree_of_process(dynamics, Task(topology, key, order), Stagewise())
        result = _via_reference(reference, to_tree(reference), units.of_tree(b), solver)
    if log_space:
        result = dataclasses.replace(result, quantity="nested distance in log space")
    return reported(units.named(result))


def _via_reference(reference: Tree, error: Distance, tree: Tree, solver: str) -> Distance:
    """Use the triangle inequality, given the reference's own distance from the process."""
    main = tree_to_tree(dataclasses.replace(reference, root=tree.root), tree, error.order, solver)
    lower, upper = (main.lower - error.upper).clip(0), main.upper + error.upper
    result = dataclasses.replace(main, lower=lower, upper=upper, assumption=error.assumption)
    return dataclasses.replace(result, converged=main.converged & error.converged, kind="estimate")


def _log_tree(tree: Tree) -> Tree:
    tree = possible_part(tree)
    if is_concrete(tree) and (np.asarray(tree.values)[tree.mask] <= 0).any():
        raise ValueError("A distance in log space needs a tree with positive values.")
    return map_values(tree, "log")


@on_any_mesh
def path_distortion(
    source: Process | Observed,
    tree: Tree,
    *,
    order: int = 2,
    key: Array | int | None = None,
    samples: int | None = None,
    scale: Scale = None,
    precision: float | None = None,
) -> Distance:
    """The paper's objective (15), as a distance: each path goes to its nearest whole scenario.

    That choice uses the future, so this is a lower bound on the nested distance. The paths are
    fresh ones from a process, or observed ones. The options are as in `nested_distance`.
    """
    check_order(order)
    if not isinstance(source, Process):
        return _observed(source, tree, order, scale, look_ahead=True)
    require_tree(tree)
    check_sampling(samples, precision)
    check_comparable(source, tree)
    key = checked_key(key)
    dynamics = dynamics_of(source)
    units = units_for(scale, dynamics.shape, dynamics)
    tree = possible_part(units.of_tree(in_precision(tree, source.dtype)))
    score = partial(simulated_distortion, units.of_dynamics(dynamics), tree, key, order)
    return reported(units.named(sampled_score(score, samples, precision)))


@on_any_mesh
def tracking_error(
    paths: Observed, tree: Tree | Lattice, *, order: int = 2, scale: Scale = None
) -> Distance:
    """The distance of observed paths from the nodes that a tree or a lattice locates them at.

    Unlike path distortion it never looks ahead. It ignores the tree's probabilities, so it is not
    the nested distance. `scale` is as in `quantize`, and "std" is that of these paths.
    """
    check_order(order)
    return _observed(paths, tree, order, scale, look_ahead=False)


def _observed(paths: Observed, tree: Any, order: int, scale: Scale, look_ahead: bool) -> Distance:
    (require_lattice if isinstance(tree, Lattice) and not look_ahead else require_tree)(tree)
    values, weights = whole_paths_for(tree, paths)
    units = units_for(scale, values.shape[1:], (values, weights))
    values, tree = units.of_values(values), units.of_tree(tree)
    return units.named(observed_error(values, weights, tree, order, look_ahead))
