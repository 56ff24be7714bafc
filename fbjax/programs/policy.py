"""A trained policy: cuts for each node of a lattice, and the decisions that they give."""

import dataclasses
import functools
import threading
from typing import TYPE_CHECKING, Any

import numpy as np

from fbjax.basics.arguments import check_count
from fbjax.basics.checks import Numbers
from fbjax.basics.files import PathLike
from fbjax.basics.types import Floats
from fbjax.lattices.lattice import Lattice
from fbjax.linear.checking import Answer, solve_checked
from fbjax.linear.highs import Status
from fbjax.linear.stage import Coefficients, StageData
from fbjax.programs.faults import unsolved
from fbjax.programs.outcomes import Outcomes, outcomes_of
from fbjax.programs.policy_file import Inputs, Stored, write_policy

if TYPE_CHECKING:
    from fbjax.programs.cuts.problem import Decider


@dataclasses.dataclass(frozen=True, eq=False)
class Decision:
    """The result of `Policy.decide`.

    Attributes:
        variables, duals: by name, each in its own shape.
        after: the state for the next stage.
        cost: this stage's own, without the discount.
        slope: that of all cost from this stage on, in the state before. For a reservoir it is
            minus the water value.
    """

    variables: dict[str, Floats]
    duals: dict[str, Floats]
    after: Floats
    cost: float
    slope: Floats


class Policy:
    """What to do at any stage, value and state. It is the `policy` of a lattice's `Solution`.

    `Program.load_policy` reads one that was saved, and `Program.evaluate` runs it on paths.
    """

    def __init__(
        self, decider: "Decider", lattice: Lattice, value: float, defaults: Inputs
    ) -> None:
        self._decider, self._lattice, self._value = decider, lattice, value
        self._problem, self._defaults = decider.problem, defaults
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        fresh = type(self._decider)(self._problem, self._decider.cuts)
        return Policy, (fresh, self._lattice, self._value, self._defaults)

    def __repr__(self) -> str:
        cuts = sum(len(own.serials) for stage in self._decider.cuts for own in stage)
        return f"Policy({cuts:,} cuts on {self._lattice!r})"

    def decide(self, t: int, value: Numbers, before: Numbers) -> Decision:
        """The best decision of stage t, with the cuts of the node that is nearest to `value`.

        Args:
            t: 0 is the root. On a cycle it may pass the lattice's last stage.
            value: what stage t has seen, (D,).
            before: the state that the stage before left, or the start.
        """
        graph = self._problem.graph
        check_count("t", t, np.inf if graph.cycle else len(graph) - 1, least=0)
        stage, size = graph.stage(t), len(self._problem.stages[graph.stage(t)].before)
        seen, state = (np.ravel(np.asarray(x, float), "F") for x in (value, before))
        if len(seen) != self._lattice.dim or len(state) != size:
            allowance = ", with the allowance last" * bool(self._problem.model.total and t)
            raise ValueError(
                f"At stage {t}, value must have {self._lattice.dim} entries and before {size}"
                f"{allowance}, not {len(seen)} and {len(state)}. Pass the last decision's `after`."
            )
        if not (np.isfinite(seen).all() and np.isfinite(state).all()):
            raise ValueError(f"value and before must be finite, not {seen} and {state}.")
        found = self._outcomes(stage, seen[None], state[None])
        variables, duals = ({name: x[0] for name, x in own.items()} for own in found[:2])
        after = found.flat_states if found.allowance.size else found.after
        return Decision(variables, duals, after[0], float(found.cost[0]), found.slope[0])

    def save(self, path: PathLike) -> None:
        """Write the policy as a NumPy archive. The file is whole or left untouched."""
        write_policy(self._stored, path)

    @functools.cached_property
    def _stored(self) -> Stored:
        model, graph = self._problem.model, self._problem.graph
        by_node = [
            [own[group] for group in groups[groups >= 0]]
            for own, groups in zip(self._decider.cuts, graph.groups, strict=True)
        ]
        fingerprints = model.fingerprints(graph.possible_values)
        return Stored(
            self._lattice,
            by_node,
            fingerprints,
            model.settings,
            Inputs(model.start, model.args),
            self._defaults,
            self._value,
        )

    def _outcomes(self, t: int, values: Floats, states: Floats, paths: Any = None) -> Outcomes:
        """For rows of values and flat states. An error names the row by its entry in `paths`."""
        problem = self._problem
        stage, solved, scales = problem.model.stages[t], problem.stages[t], problem.scales[t]
        features = stage.features.at(values)
        cases = zip(
            problem.graph.nearest(t, values).tolist(),
            states,
            problem.numbers_at(t, features),
            strict=True,
        )
        x, duals = np.zeros((len(values), solved.width)), np.zeros((len(values), solved.height))
        with self._lock:
            for i, case in enumerate(cases):
                answer = self._answer(t, *case)
                if answer.status is not Status.OPTIMAL:
                    fault = self._fault(answer, t, values[i], states[i], features[[i]])
                    raise fault if paths is None else ValueError(f"On path {paths[i]}: {fault}")
                x[i], duals[i] = answer.x[: solved.width], answer.duals[: solved.height]
        x, duals = x * scales.columns + 0.0, duals * scales.money / scales.rows
        return outcomes_of(stage, features, solved, solved.at(features), x, duals)

    def _answer(self, t: int, node: int, state: Floats, numbers: Coefficients) -> Answer:
        program, answer = self._decider.decide(t, node, state, numbers)
        total = self._problem.model.total
        if answer.status is Status.INFEASIBLE and t and total and not total.tail:
            # The allowance is then a hard limit, and a value that no node has may need more.
            whole, column = program.program(state), program.stage.before[-1]
            whole.upper[column] = np.inf
            least = solve_checked(whole._replace(cost=1.0 * (np.arange(len(whole.cost)) == column)))
            if least.status is Status.OPTIMAL:
                state = np.append(state[:-1], least.x[column] * program.scales.columns[column])
                return program.decide(state)
        return answer

    def _fault(
        self, answer: Answer, t: int, value: Floats, state: Floats, features: Floats
    ) -> ValueError:
        place = f"stage {t}, with the value {value.round(6)} and from the state {state.round(6)}"
        if answer.status is Status.INFEASIBLE:
            return ValueError(
                f"The program is infeasible at {place}: no decision keeps the constraints, now and "
                "at every later node. Add a slack variable with a high cost."
            )
        if answer.status is Status.UNBOUNDED:
            return ValueError(
                f"The program is unbounded at {place}, where it sees a sure profit that no node of "
                "the lattice offers. Bound the variables or the state."
            )
        stage, row = self._problem.stages[t], answer.faulty_row
        return unsolved(
            place, stage, features, row if row is not None and row < stage.height else None
        )

    def _pricing(
        self, t: int, stage: StageData, features: Floats, values: Floats
    ) -> tuple[StageData, Floats]:
        """A tree's last stage, which is the time t, with a column for the cost to go and our cuts.

        Each leaf has the cuts of its nearest node, as further features.
        """
        problem, graph = self._problem, self._problem.graph
        own = self._checked_end(t, len(stage.after), values.shape[1])
        if graph.after(own) is None:
            return stage, features
        alone = len(graph.rows[own]) == 1
        groups = (
            np.zeros(len(values), int) if alone else graph.groups[own][graph.nearest(own, values)]
        )
        cuts = [self._decider.cuts[own][group] for group in np.unique(groups)]
        count, size = max(len(x.serials) for x in cuts), len(stage.after) + 1
        constant = problem.model.discount * problem.discounted_sum(problem.constants, own + 1)
        rows = [
            np.column_stack([x.slopes, -1.0 * x.of_cost, -x.intercepts - constant * x.of_cost])
            for x in cuts
        ]
        rows = [np.pad(x, [(0, count - len(x)), (0, 0)]).T.ravel() for x in rows]
        features = np.hstack([features, np.array(rows)[np.unique(groups, return_inverse=True)[1]]])

        first = stage.feature_count
        wider = Coefficients(*(x.copy() for x in stage.slopes))
        for slopes in wider:
            slopes.resize((slopes.shape[0], features.shape[1]))
        stage = dataclasses.replace(stage, slopes=wider).with_columns([1], [-np.inf], [np.inf])
        entries, limits = (
            stage.feature(first + start, count * n) for start, n in ((0, size), (count * size, 1))
        )
        columns = np.append(stage.after, stage.width - 1).repeat(count)
        return stage.with_rows(
            np.tile(np.arange(count), size), columns, entries, limits, False
        ), features

    def _checked_end(self, t: int, size: int, dim: int) -> int:
        """The stage whose cuts price the end of a tree of t stages."""
        graph = self._problem.graph
        if self._problem.model.total:
            raise ValueError("A policy for the risk of the total cost cannot price an end.")
        if t >= len(graph) and not graph.cycle:
            raise ValueError(
                f"The tree has {t} stages, and the policy's lattice only {len(graph) - 1}. Train "
                "it on a longer lattice, or on a cycle."
            )
        own = graph.stage(t)
        ours = len(self._problem.stages[own].after)
        if size != ours or (dim != self._lattice.dim and len(graph.rows[own]) > 1):
            raise ValueError(
                f"After stage {t} the policy has a state of {ours} entries and values of "
                f"{self._lattice.dim}, but the tree's program has {size} and {dim}. "
                "Make them alike."
            )
        return own
