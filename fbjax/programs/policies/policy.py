"""A trained policy: cuts for each node of a lattice, and the decisions that they give."""

import dataclasses
import functools
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from fbjax.basics.arguments import check_count
from fbjax.basics.checks import Numbers
from fbjax.basics.files import PathLike
from fbjax.basics.types import Floats
from fbjax.lattices.lattice import Lattice
from fbjax.linear.checking import Answer, solve_checked
from fbjax.linear.highs import Status
from fbjax.linear.stage import Coefficients
from fbjax.programs.cuts.problem import AllCuts, CutPolicy
from fbjax.programs.messages import unsolved
from fbjax.programs.model import Model
from fbjax.programs.outcomes import Outcomes, outcomes_of
from fbjax.programs.policies.files import Inputs, StoredPolicy, write_policy


@dataclasses.dataclass(frozen=True, eq=False)
class Decision:
    """The result of `Policy.decide`.

    Attributes:
        variables, duals: by name, each in its own shape.
        after: the state for the next stage.
        cost: this stage's own, without the discount.
        slope: the derivative of all cost from this stage on, in the state before. For a reservoir
            it is minus the water value.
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

    def __init__(self, cut_policy: CutPolicy, value: float, defaults: Inputs) -> None:
        self._cut_policy, self._value, self._defaults = cut_policy, value, defaults
        self._problem, self._lattice = cut_policy.problem, cut_policy.problem.graph.lattice
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        fresh = CutPolicy(self._problem, self._cut_policy.cuts)
        return Policy, (fresh, self._value, self._defaults)

    def __repr__(self) -> str:
        cuts = sum(len(own.ids) for stage in self._cut_policy.cuts for own in stage)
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
    def _stored(self) -> StoredPolicy:
        model, graph = self._problem.model, self._problem.graph
        fingerprints = model.fingerprints(graph.possible_values)
        cuts, inputs = self._cut_policy.cuts, (Inputs(model.start, model.args), self._defaults)
        return StoredPolicy(graph, cuts, fingerprints, model.settings, *inputs, self._value)

    def _outcomes(self, t: int, values: Floats, states: Floats, paths: Any = None) -> Outcomes:
        """Decide for rows of values and flat states. An error names a row's entry in `paths`."""
        problem = self._problem
        stage, solved, scales = problem.model.stages[t], problem.stages[t], problem.scales[t]
        features = stage.features.at(values)
        nodes, numbers = problem.graph.nearest(t, values).tolist(), problem.numbers_at(t, features)
        x, duals = np.zeros((len(values), solved.width)), np.zeros((len(values), solved.height))
        with self._lock:
            for i in range(len(values)):
                answer = self._answer(t, nodes[i], states[i], numbers[i])
                if answer.status is not Status.OPTIMAL:
                    fault = self._fault(answer, t, values[i], states[i], features[[i]])
                    raise fault if paths is None else ValueError(f"On path {paths[i]}: {fault}")
                x[i], duals[i] = answer.x[: solved.width], answer.duals[: solved.height]
        x, duals = x * scales.columns + 0.0, duals * scales.cost_unit / scales.rows
        return outcomes_of(stage, solved, features, x, duals)

    def _answer(self, t: int, node: int, state: Floats, numbers: Coefficients) -> Answer:
        program, answer = self._cut_policy.decide(t, node, state, numbers)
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
        return unsolved(place, self._problem.stages[t], features, answer.faulty_row)


def all_equal(ours: Sequence[Any], theirs: Sequence[Any]) -> bool:
    return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))


def check_alike(stored: StoredPolicy, model: Model, with_risk: bool = True) -> None:
    for name, ours in model.settings.items():
        if ours != stored.settings.get(name) and (with_risk or name == "discount"):
            raise ValueError(
                f"The policy is that of another model: its {name} differs from this program's. "
                "Use the program that trained it, or train again."
            )
    ours = model.fingerprints(stored.graph.possible_values)
    for t, (a, b) in enumerate(zip(ours, stored.fingerprints, strict=True)):
        if a.shape != b.shape or not np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True):
            what = "variables or constraints" if a.shape != b.shape else "numbers"
            raise ValueError(
                f"The policy is that of another model: stage {t} has other {what}. Use the "
                "program that trained it, or train again."
            )


def check_state(stored: StoredPolicy, size: int) -> None:
    if (trained := stored.trained.start.size) != size:
        raise ValueError(
            f"The policy is that of a program with another state, of {trained} entries and not "
            f"{size}. Use the program that trained it, or train again."
        )


def cuts_to_resume(policy: Policy, model: Model, lattice: Lattice) -> AllCuts:
    """Cuts hold for any start and any root's value, but only for their own moves."""
    stored, theirs = policy._stored, policy._lattice
    fields = ("cycle", "counts", "values", "transitions")
    if not all(np.array_equal(getattr(theirs, x), getattr(lattice, x)) for x in fields):
        raise ValueError(
            "The policy was trained on another lattice, so its cuts do not hold on this one. "
            "Keep the lattice with `save_lattice`, or train afresh."
        )
    check_state(stored, len(model.start))
    if not all_equal(args := stored.trained.args, model.args):
        raise ValueError(f"The policy was trained with args={args}. Resume with the same.")
    check_alike(stored, model)
    return stored.cuts
