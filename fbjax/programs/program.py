"""`Program`: a multi-stage linear model, of which the user writes one stage."""

import importlib.util
import math
import numbers
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from fbjax.basics.arguments import check_choice, check_count, check_kind
from fbjax.basics.checks import Numbers, checked_key, is_concrete
from fbjax.basics.files import PathLike
from fbjax.basics.types import Floats
from fbjax.lattices.lattice import Lattice, checked_lattice
from fbjax.processes.paths import Paths, as_paths
from fbjax.processes.sampling import seeds
from fbjax.programs.backtests.results import Backtest
from fbjax.programs.cuts.problem import CutPolicy, LatticeProblem
from fbjax.programs.cuts.training import Limits
from fbjax.programs.interior.solving import TreeSolver
from fbjax.programs.model import Model
from fbjax.programs.policies import runs
from fbjax.programs.policies.files import Inputs, StoredPolicy, read_policy
from fbjax.programs.policies.policy import (
    Policy,
    all_equal,
    check_alike,
    check_state,
    cuts_to_resume,
)
from fbjax.programs.results import Realised, Solution
from fbjax.programs.risk import AVaR, Risk, measures_of
from fbjax.programs.solving import solve_lattice, solve_tree, solve_tree_in_jax
from fbjax.trees.roots import warn_of_unused_start
from fbjax.trees.tree import Tree, require_tree

AnyPolicy = Policy | Solution | runs.Planner


class Program:
    """Minimise the expected sum of the stages' discounted costs. It needs the extra `solve`.

    Args:
        stage: `stage(t, value, before, *args)` returns `cost, constraints, after`, written in
            CVXPY. It is called once for each stage, and t = 0 is the root. `value` (D,) is what
            the node has seen, and any function of it may stand anywhere. `before` is the state
            that the stage before returned as `after`. The stage must be linear in its variables.
            The constraints are a list, or a dict whose keys name their duals.
        start: the state before the root.
        discount: stage t's cost counts `discount ** t` times.
        args: numbers or arrays that may change from solve to solve.
        risk: an `AVaR` in place of the mean; or a function from t to the nested `AVaR`, or None,
            of the move that leaves stage t.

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

    def __init__(
        self,
        stage: Callable[..., Any],
        start: Numbers,
        discount: float = 1.0,
        args: Sequence[Numbers] = (),
        risk: Risk = None,
    ) -> None:
        if not importlib.util.find_spec("cvxpy"):
            raise ImportError('fb.Program needs CVXPY. Run: pip install "fbjax[solve]"')
        from fbjax.programs.reader.cache import StageCache

        if not callable(stage):
            raise ValueError(f"stage must be a function of (t, value, before), not {stage!r}.")
        if not is_concrete(discount):
            raise ValueError("A derivative passes through the tree and start, not the discount.")
        if not (risk is None or isinstance(risk, AVaR) or callable(risk)):
            raise ValueError(f"risk must be an fb.AVaR, or a function from t to one, not {risk!r}.")
        self.stage, self.start, self.discount = stage, _checked("start", start), float(discount)
        self.args, self.risk = _checked_args(args), risk
        self._cache: StageCache = StageCache()
        if not 0 < self.discount < np.inf:
            raise ValueError(f"discount must be a positive number, such as 0.99, not {discount}.")

    def solve(
        self,
        model: Tree | Lattice,
        *,
        solver: str = "highs",
        smoothing: float = 0.0,
        start: Numbers | None = None,
        args: Sequence[Numbers] | None = None,
        tolerance: float | None = None,
        seconds: float | None = None,
        end: Policy | None = None,
        resume: Policy | None = None,
        iterations: int = 500,
        samples: int = 1000,
        key: Array | int | None = None,
    ) -> Solution:
        """On a tree, solve the whole program. On a lattice, train a policy by cuts (SDDP).

        Args:
            solver: on a tree, "highs" or "jax". With the first, `jit`, `vmap` and `grad` pass
                through `.value`, in the tree and in `start`. The second is an interior-point method
                on the device, whose decisions and duals have derivatives too, also in `args`. It
                takes quadratic costs, but no integers and no nested risk.
            smoothing: with "jax", the barrier at which to stop, such as 0.01. It has no units.
                Decisions then stay off their bounds, and are smooth enough to learn from.
            start, args: they replace the program's own.
            tolerance: the gap that is allowed, as a share of the cost without its constants. It is
                0.01 on a lattice by default, and 1e-6 on a tree with integer variables.
            seconds: when to stop with the best result so far. Stopping there warns.
            end: on a tree, a policy whose cuts price the state that the leaves leave over.
            resume: on a lattice, a policy of this model and lattice to go on from.
            iterations: on a lattice, the most passes. Stopping there warns.
            samples, key: on a lattice, the most paths that estimate the gap, and their seed.
        """
        check_kind("The first argument", model, Tree | Lattice, "a Tree or a Lattice")
        for name, number in dict(tolerance=tolerance, seconds=seconds, smoothing=smoothing).items():
            if not is_concrete(number):
                raise ValueError(f"{name} cannot be traced. Give a plain number, fixed under jit.")
            if number is not None and not (isinstance(number, numbers.Real) and number >= 0):
                raise ValueError(f"{name} must be a number of at least 0, not {number!r}.")
        check_choice("solver", solver, ("highs", "jax"))
        needs_highs = isinstance(model, Lattice) or seconds is not None or tolerance is not None
        if solver == "jax" and needs_highs:
            raise ValueError('A lattice, `seconds` and `tolerance` need solver="highs".')
        if smoothing and solver != "jax":
            raise ValueError('smoothing needs solver="jax".')
        deadline = math.inf if seconds is None else time.monotonic() + seconds
        start, args = self._start(start), self._args(args)
        if isinstance(model, Tree):
            if resume is not None:
                raise ValueError("resume is for a lattice. To price a tree's end, give end=.")
            read = self._tree_model(model, start, args)
            pricing = _policy_of(end)._cut_policy if end else None
            if solver == "jax":
                compiled = self._jax_solver(read, model, pricing)
                return solve_tree_in_jax(compiled, read, model, start, args, pricing, smoothing)
            if not is_concrete(args):
                raise ValueError('A derivative in args, or a batch of them, needs solver="jax".')
            tolerance = 1e-6 if tolerance is None else tolerance
            return solve_tree(read, model, start, pricing, tolerance, deadline)
        if end is not None:
            raise ValueError("end is for a tree. To train a policy further, give resume=.")
        if not is_concrete(model, start, args):
            raise ValueError(
                "A program on a lattice has no derivative, and cannot run under jit. Solve it "
                "outside, or on a tree, such as `lattice.to_tree()`."
            )
        check_count("iterations", iterations)
        check_count("samples", samples, least=2)
        limits = Limits(0.01 if tolerance is None else tolerance, iterations, samples, deadline)
        lattice = checked_lattice(model)
        read = self._lattice_model(lattice, start, args)
        if lattice.cycle:
            read.check_cycle(lattice.cycle)
        if read.stages[0].uses_value:
            warn_of_unused_start(model)
        cuts = None if resume is None else cuts_to_resume(_policy_of(resume), read, lattice)
        defaults = Inputs(np.ravel(self.start, "F"), self._args())
        rng = seeds.generator(checked_key(key))
        return solve_lattice(read, lattice, cuts, defaults, rng, limits)

    def _tree_model(self, tree: Tree, start: Any, args: tuple) -> Model:
        require_tree(tree)
        # Reading needs only the shapes of what is traced.
        inputs = jax.tree.map(lambda x: x if is_concrete(x) else np.zeros(x.shape), (start, args))
        model = self._model(tree.stages, tree.dim, *inputs)
        if model.stages[0].uses_value:
            warn_of_unused_start(tree)
        return model

    def _jax_solver(self, model: Model, tree: Tree, end: CutPolicy | None) -> TreeSolver:
        key = (*(stage.data for stage in model.stages), repr(model.settings), tree.topology, end)
        return self._cache.kept(key, lambda: TreeSolver(model, tree.topology, end))

    def load_policy(self, path: PathLike) -> Policy:
        """Read a file that `Policy.save` wrote. The policy of another model is refused."""
        stored = read_policy(path)
        try:
            model = self._model_of(stored)
        except ValueError as error:
            raise ValueError(f"Cannot load the policy {path}: {error}") from None
        cut_policy = CutPolicy(LatticeProblem(model, stored.graph), stored.cuts)
        return Policy(cut_policy, stored.value, stored.defaults)

    def evaluate(
        self, policy: AnyPolicy, paths: Paths | Numbers, *, start: Numbers | None = None
    ) -> Realised:
        """What a policy does and costs on paths (n, t, D) that it has not seen.

        Args:
            policy: a `Policy` or its solution, which decides with each true value and the cuts of
                the nearest node. Or a function that plans afresh: it takes the history (t, D),
                which is empty at first, and returns a tree of the stages after it.
            paths: they may end before the horizon. On a cycle they may have any length.
            start: it replaces the program's own, or the one that the policy's `solve` was given.
        """
        paths, first = as_paths(paths, impossible=True), self._start(start)
        if callable(policy):
            dim = paths.values.shape[2]
            model_of = partial(self._model, dim=dim, start=first, args=self._args())
            return runs.run_replanning(model_of, policy, paths)
        policy = _policy_of(policy)
        # A cost is a cost whatever the risk measure, so policies for several can be compared.
        model = self._model_of(policy._stored, with_risk=False)
        if start is None and np.array_equal(first.ravel("F"), policy._stored.defaults.start):
            first = model.start
        if first.size != len(model.start):
            raise ValueError(f"start must have {len(model.start)} entries, not {first.size}.")
        return runs.run_policy(policy, paths, first.ravel("F"))

    def compare(
        self,
        policies: Mapping[Any, AnyPolicy],
        paths: Paths | Numbers,
        *,
        tail: float | None = None,
    ) -> pd.DataFrame:
        """A row for each named policy, all on the same paths. `plot_costs` draws the table.

        `above_best` is the realised cost less the best policy's. The paths' luck mostly cancels in
        it, so its standard error is far smaller than that of the costs. With a `tail` such as 0.1,
        the column `tail` has the mean cost of that worst share of the paths.
        """
        if not isinstance(policies, Mapping) or not policies:
            raise ValueError('policies must map names to policies, as in {"small": a, "large": b}.')
        paths, worst = as_paths(paths, impossible=True), None if tail is None else AVaR(tail)
        results = [self.evaluate(policy, paths) for policy in policies.values()]
        return runs.comparison(dict(zip(policies, results, strict=True)), paths.weights, worst)

    def backtest(
        self,
        series: Any,
        steps: int,
        branching: Sequence[int],
        *,
        key: Array | int | None = None,
        **options: Any,
    ) -> Backtest:
        """What planning on a tree would have cost on a series' last rows, beside two baselines.

        At each row it forecasts from the rows so far, solves a tree whose root is that row, carries
        out stage 0, and keeps the state. So stage 0 must pay for its own value. The result maps
        "tree", "mean" (the same on the mean forecast) and "foresight" (of all those rows) to a
        `Realised`. It prints as a table, and `plot_runs` draws it.

        Args:
            series: as for `forecast`.
            steps: how many of its last rows to walk. Rows that lack a value do not count.
            branching: a factor for each stage to look ahead, such as [5, 2, 2, 1, 1].
            options: those of `forecast`. `model` may also be a function from the rows so far to a
                process. It gets a DataFrame, or an array if the series is one.
        """
        from fbjax.programs.backtests.walk import backtest

        wanted = "a list of factors, such as [5, 2, 2, 1]"
        check_kind("branching", branching, Sequence | np.ndarray, wanted)
        check_count("The length of branching", len(branching))
        for factor in branching:
            check_count("Each factor of branching", factor)
        model_of = partial(self._model, len(branching), start=self.start, args=self._args())
        factors = list(map(int, branching))
        return backtest(model_of, series, steps, factors, checked_key(key), options)

    def _start(self, start: Numbers | None) -> Any:
        return _checked("start", self.start if start is None else start)

    def _args(self, args: Sequence[Numbers] | None = None) -> tuple[Any, ...]:
        own = _checked_args(self.args if args is None else args)
        if self.args and len(own) != len(self.args):
            raise ValueError(f"args must have {len(self.args)} entries, not {len(own)}.")
        return own

    def _model(self, last: int, dim: int, start: Floats, args: tuple[Floats, ...]) -> Model:
        times = range(last + 1)
        stages = self._cache.stages(self.stage, times, dim, start.shape, args)
        nested, total = measures_of(self.risk, times)
        return Model(stages, start.ravel("F"), self.discount, nested, total, args)

    def _lattice_model(self, lattice: Lattice, start: Floats, args: tuple[Floats, ...]) -> Model:
        return self._model(lattice.stages - bool(lattice.cycle), lattice.dim, start, args)

    def _model_of(self, stored: StoredPolicy, with_risk: bool = True) -> Model:
        """This program's model for a policy, if that is the one it was trained on."""
        start, args = stored.trained
        if not (all_equal(self._args(), args) or all_equal(self._args(), stored.defaults.args)):
            raise ValueError(
                f"The policy was trained with args={args}, and this program has others. Give the "
                "program those, or train again."
            )
        check_state(stored, np.size(self.start))
        start = start.reshape(np.shape(self.start), order="F")
        model = self._lattice_model(stored.graph.lattice, start, args)
        check_alike(stored, model, with_risk)
        return model


def _checked(name: str, numbers: Any) -> Any:
    """The numbers as a float64 array of NumPy, unless they are traced."""
    if not is_concrete(numbers):
        return jnp.asarray(numbers) + 0.0
    try:
        array = np.array(numbers, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not array.size or not np.isfinite(array).all():
        advice = "or 0 for no state" if name == "start" else "and other data belongs in a closure"
        raise ValueError(f"{name} must be finite numbers, {advice}, not {numbers!r}.")
    return array


def _checked_args(args: Sequence[Numbers]) -> tuple[Any, ...]:
    check_kind("args", args, tuple | list, "a tuple, such as args=(0.5,)")
    return tuple(_checked(f"args[{i}]", x) for i, x in enumerate(args))


def _policy_of(policy: object) -> Policy:
    policy = policy.policy if isinstance(policy, Solution) else policy
    if not isinstance(policy, Policy):
        raise ValueError(
            "A policy comes from solving a lattice; `evaluate` also takes a function from the "
            "history to a tree. A tree's solution decides only at its own nodes, so plan afresh, "
            "as with `lambda history: fb.quantize(process.conditional(history), "
            "branching[len(history):])`."
        )
    return policy
