"""A branching chosen from a number of scenarios or of nodes."""

import dataclasses

import numpy as np
from jax import Array

from fbjax.api.sources import tree_of_process
from fbjax.api.units import Scale, units_for, variances_of
from fbjax.basics.arguments import check_count
from fbjax.basics.checks import check_order, checked_key, is_concrete
from fbjax.distances.process_to_tree import process_to_tree
from fbjax.kernels import tracing
from fbjax.processes.base import Process, dynamics_of, require_source
from fbjax.processes.estimation.fitting import estimate
from fbjax.processes.gaussians.gaussian import Gaussian
from fbjax.processes.paths import Paths, as_paths, paths_of_tree
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.simulation import Law
from fbjax.quantizers.budgets.error_model import (
    ErrorModel,
    Limit,
    regular_candidates,
    uneven_candidate,
)
from fbjax.quantizers.budgets.of_paths import observed_candidate
from fbjax.quantizers.method import Method, Task
from fbjax.quantizers.methods import Matched, resolve_method
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree, checked_tree

MAX_BUDGET = 1_000_000
_REGULAR_CANDIDATES = 3


@dataclasses.dataclass(frozen=True)
class Budget:
    """A limit on scenarios or nodes, which are spent where they lower the nested distance most.

    `nodes` counts the root too. For "matched", each stage first gets the nodes that its
    covariances need, as far as the budget goes.

    >>> import fbjax as fb
    >>> Budget(scenarios=12).topology(fb.random_walk(2)).branching
    [4, 3]
    >>> Budget(nodes=17).topology(fb.random_walk(2)).branching
    [4, 3]
    """

    scenarios: int | None = None
    nodes: int | None = None

    def __post_init__(self) -> None:
        if (self.scenarios is None) == (self.nodes is None):
            raise ValueError("A Budget takes either scenarios or nodes, such as Budget(nodes=500).")
        name = "scenarios" if self.nodes is None else "nodes"
        check_count(name, getattr(self, name), MAX_BUDGET)

    def topology(
        self,
        process: Process | Paths | Tree,
        method: str | Method = "nested",
        *,
        key: Array | int | None = None,
        order: int = 2,
        scale: Scale = None,
    ) -> Topology:
        """The branching that `quantize` would use. Under `jit` or `grad`, compute it beforehand.

        For a scalar Gaussian at order 2 the error of each branching is known. Otherwise a Gaussian
        with the same moments proposes an uneven tree and three regular ones, and each is built
        with `method` and measured. For "matched" that Gaussian decides. For `Paths` and for a
        tree, each node gets children by how far its own paths spread.
        """
        check_order(order)
        method, key = resolve_method(method), checked_key(key)
        matching = isinstance(method, Matched)
        if isinstance(process, Tree):
            limit = self._limit(process.stages)
            if limit.spent(list(process.topology.widths)) <= limit.size:
                return process.topology
            process = paths_of_tree(checked_tree(process))
        require_source(process)
        paths = as_paths(process) if isinstance(process, Paths) else None
        if paths is not None and len(paths) == 1:
            return Topology([1] * paths.values.shape[1])
        process = _gaussian_of(as_paths(process), None) if isinstance(process, Paths) else process
        if tracing() or not is_concrete(dynamics := dynamics_of(process), key, scale):
            raise ValueError(
                "A budget sets the tree's shape, which cannot depend on traced values. Call "
                "`budget.topology(process)` outside jit, vmap and grad, and pass the result."
            )
        limit = self._limit(process.stages)
        law = Law(dynamics, least=2**14)
        units = units_for(scale, dynamics.shape, law)
        surrogate = process
        if not isinstance(process, Gaussian):
            surrogate = _gaussian_of(Paths(law.samples[1]), 0)
        gaussian = units.of_dynamics(dynamics_of(surrogate)).linear
        model = ErrorModel(gaussian, limit.size, seeds.seed_of(key))
        if model.idle.all():
            return Topology([1] * process.stages)
        if matching:
            varying = (np.asarray(variances_of(gaussian)) > 0).sum(1)
            limit = limit._replace(wanted_widths=tuple((1 + varying.cumsum()).tolist()))
        elif paths is not None:
            return observed_candidate(model, limit, units.of_paths(paths))
        proposals = regular_candidates(model, limit, _REGULAR_CANDIDATES)
        candidates = list(dict.fromkeys([*proposals, uneven_candidate(model, limit)]))

        def expected(topology: Topology) -> float:
            shortfalls = (limit.shortfall(t, width) for t, width in enumerate(topology.widths))
            return model.cost(topology) + sum(shortfalls)

        def measured(topology: Topology) -> float:
            source = units.of_dynamics(dynamics)
            tree = tree_of_process(source, Task(topology, key, order, units.sizes), method)
            return float(process_to_tree(source, tree, key, order))

        known = isinstance(process, Gaussian) and process.dim == 1 and order == 2
        return min(candidates, key=expected if known or matching else measured)

    def _limit(self, stages: int) -> Limit:
        if self.nodes is not None and self.nodes <= stages:
            raise ValueError(
                f"One scenario of {stages} stages has {stages + 1} nodes with the root. Allow at "
                f"least that many, not {self.nodes}."
            )
        return Limit(self.nodes or self.scenarios or 1, self.nodes is not None)


def _gaussian_of(paths: Paths, shrinkage: float | None) -> Gaussian:
    """The Gaussian with the paths' moments. Unlike `Gaussian.fit`, it does not warn."""
    return Gaussian(*estimate(paths.values, paths.weights, shrinkage)[:2])
