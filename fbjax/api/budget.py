"""A branching chosen from a number of scenarios."""

import dataclasses

import numpy as np
from jax import Array

from fbjax._checks import check_count, check_order, checked_key, is_concrete
from fbjax.distances.process_to_tree import process_to_tree
from fbjax.kernels.staging import staging
from fbjax.processes import seeds
from fbjax.processes.base import Process, dynamics_of
from fbjax.processes.gaussian import Gaussian
from fbjax.processes.paths import Paths, require_source
from fbjax.quantizers.budget import ErrorModel, regular_candidates, uneven_candidate
from fbjax.quantizers.build import tree_of_process
from fbjax.quantizers.method import Method
from fbjax.quantizers.methods import resolve_method
from fbjax.trees.topology import Topology

MAX_BUDGET = 1_000_000
_REGULAR_CANDIDATES = 3


@dataclasses.dataclass(frozen=True)
class Budget:
    """At most this many scenarios, spent where they lower the nested distance most.

    >>> import fbjax as fb
    >>> Budget(scenarios=12).topology(fb.random_walk(2)).branching
    [4, 3]
    """

    scenarios: int

    def __post_init__(self) -> None:
        check_count("scenarios", self.scenarios, MAX_BUDGET)

    def topology(
        self,
        process: Process | Paths,
        method: str | Method = "nested",
        *,
        key: Array | None = None,
        order: int = 2,
    ) -> Topology:
        """The branching that `quantize` would use. Under `jit` or `grad`, compute it beforehand.

        For a scalar Gaussian at order 2 the error of each branching is known. Otherwise a Gaussian
        with the same moments proposes an uneven tree and three regular ones, and each is built
        with `method` and measured. For `Paths`, the fitted Gaussian decides.
        """
        check_order(order)
        require_source(process)
        if isinstance(process, Paths):
            process, method = Gaussian.fit(process), "nested"
        key = checked_key(key)
        if staging() or not is_concrete(dynamics_of(process), key):
            raise ValueError(
                "A budget sets the tree's shape, which cannot depend on traced values. Call "
                "`budget.topology(process)` outside jit, vmap and grad, and pass the result."
            )
        if isinstance(process, Gaussian):
            surrogate = process
        else:
            surrogate = Gaussian.fit(np.asarray(process.sample(key, 2**14)), shrinkage=0)
        model = ErrorModel(surrogate, self.scenarios, seeds.seed_of(key))
        proposals = [*regular_candidates(model, _REGULAR_CANDIDATES), uneven_candidate(model)]
        candidates = list(dict.fromkeys(proposals))
        if surrogate is process and process.dim == 1 and order == 2:
            return min(candidates, key=model.cost)

        def measured(topology: Topology) -> float:
            tree = tree_of_process(
                dynamics_of(process), topology, key, order, resolve_method(method)
            )
            return float(process_to_tree(process, tree, key, order))

        return min(candidates, key=measured)
