"""`Program`: a multi-stage linear model, of which the user writes one stage."""

import importlib.util
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from fbjax.basics.arguments import check_count, check_kind
from fbjax.basics.checks import Numbers, checked_key, is_concrete
from fbjax.lattices.lattice import Lattice
from fbjax.processes import seeds
from fbjax.processes.paths import Paths, as_paths
from fbjax.programs.results import Realised, Solution, mean_and_error
from fbjax.trees.tree import Tree

Policy = Solution | Callable[[np.ndarray], Tree]


class Program:
    """Minimise the expected sum of the stages' discounted costs. It needs the extra `solve`.

    Args:
        stage: `stage(t, value, before)` returns `cost, constraints, after`, written in CVXPY. It
            is called once for each stage, and t = 0 is the root. `value` (D,) is what the node has
            seen, and may enter prices, coefficients and right-hand sides. `before` is the state
            that the stage before returned as `after`. The stage must be linear.
        start: the state before the root.
        discount: stage t's cost counts `discount ** t` times.

    >>> import cvxpy as cp
    >>> def newsvendor(t, demand, stock):
    ...     amount = cp.Variable(name="sold" if t else "bought", nonneg=True)
    ...     if t == 0:
    ...         return amount, [], amount
    ...     return -3 * amount, [amount <= stock, amount <= demand], None
    >>> tree = Tree.from_nodes([-1, 0, 0], [1, 0.5, 0.5], [0, 10, 20])
    >>> solution = Program(newsvendor, start=0).solve(tree)
    >>> solution.value, float(solution.decisions["bought"][0])
    (-25.0, 20.0)
    """

    def __init__(self, stage: Callable[..., Any], start: Numbers, discount: float = 1.0) -> None:
        if not all(map(importlib.util.find_spec, ("cvxpy", "highspy"))):
            raise ImportError('fb.Program needs CVXPY and HiGHS. Run: pip install "fbjax[solve]"')
        if not callable(stage):
            raise ValueError(f"stage must be a function of (t, value, before), not {stage!r}.")
        if not is_concrete(start, discount):
            raise ValueError("A derivative passes through the tree, and not start or discount.")
        self.stage, self.start, self.discount = stage, np.array(start, float), float(discount)
        if not self.start.size or not np.isfinite(self.start).all():
            raise ValueError(f"start must be finite numbers, or 0 for no state, not {start!r}.")
        if not 0 < self.discount < np.inf:
            raise ValueError(f"discount must be a positive number, such as 0.99, not {discount}.")

    def solve(
        self,
        model: Tree | Lattice,
        *,
        tolerance: float | None = None,
        iterations: int = 500,
        samples: int = 1000,
        key: Array | int | None = None,
    ) -> Solution:
        """On a tree, solve the whole program. On a lattice, run dual dynamic programming.

        On a tree, variables may be integer, and `jit`, `vmap` and `grad` pass through `.value`.

        Args:
            tolerance: on a tree, the relative gap allowed with integer variables; 1e-6 by default.
                On a lattice, the share by which the lower bound may still have risen in the last
                quarter of the passes; 0.01 by default.
            iterations: on a lattice, the most passes. Stopping there warns.
            samples, key: on a lattice, the paths that simulate the policy's cost.
        """
        from fbjax.programs.solving import solve_lattice, solve_tree

        check_kind("The first argument", model, Tree | Lattice, "a Tree or a Lattice")
        if tolerance is not None and not (isinstance(tolerance, numbers.Real) and tolerance >= 0):
            raise ValueError(f"tolerance must be a number of at least 0, not {tolerance!r}.")
        if isinstance(model, Tree):
            return solve_tree(self, model, 1e-6 if tolerance is None else tolerance)
        check_count("iterations", iterations)
        check_count("samples", samples, least=2)
        limits = (iterations, samples, 0.01 if tolerance is None else tolerance)
        return solve_lattice(self, model, seeds.generator(checked_key(key)), limits)

    def evaluate(self, policy: Policy, paths: Paths | Numbers) -> Realised:
        """What a policy costs on paths (n, T, D) that it has not seen.

        Args:
            policy: a lattice's solution, which decides with each true value and the cuts of the
                nearest node. Or a function that plans afresh: it takes the history (t, D), which
                is empty at first, and returns a tree of the stages after it.
        """
        from fbjax.programs.policies import realised

        return realised(self, policy, as_paths(paths, impossible=True))

    def compare(self, policies: Mapping[Any, Policy], paths: Paths | Numbers) -> pd.DataFrame:
        """A row for each named policy, all on the same paths. `plot_costs` draws the table.

        `above_best` is the realised cost less the best policy's. The paths' luck mostly cancels in
        it, so its standard error is far smaller than that of the costs.
        """
        if not isinstance(policies, Mapping) or not policies:
            raise ValueError('policies must map names to policies, as in {"small": a, "large": b}.')
        paths = as_paths(paths, impossible=True)
        results = [self.evaluate(policy, paths) for policy in policies.values()]
        best = min(results, key=lambda result: result.value)
        rows = [
            (
                x.size,
                x.promised,
                x.value,
                x.stderr,
                *mean_and_error(x.costs - best.costs, paths.weights),
            )
            for x in results
        ]
        columns = ["size", "promised", "realised", "stderr", "above_best", "above_best_stderr"]
        return pd.DataFrame(
            rows, pd.Index(list(policies), name="policy", tupleize_cols=False), columns
        )
