"""A program's stages as its solvers take them."""

import copy
import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from fbjax.basics.types import Floats
from fbjax.linear.stage import StageData, stacked
from fbjax.programs.risk import TIE_BREAK, AVaR

if TYPE_CHECKING:
    from fbjax.programs.reader.stages import ModelStage


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    stages: Sequence["ModelStage"]
    start: Floats  # flat
    discount: float
    nested: Sequence[AVaR | None]  # for the move that leaves each stage
    total: AVaR | None
    args: tuple[Floats, ...]

    @functools.cached_property
    def without_constants(self) -> list[StageData]:
        """Solvers never see the constant of a stage's cost, so it can change nothing."""
        return [_with_offset(x.data, x.features.varies) for x in self.stages]

    @functools.cached_property
    def constant_slopes(self) -> list[Any]:
        """The slopes of the constants that `without_constants` leaves out."""
        return [_with_offset(x.data, ~x.features.varies).slopes.offset for x in self.stages]

    def constants(self, features: Sequence[Floats]) -> Floats:
        """Each stage's constant cost, given the features of any of its nodes."""
        pairs = zip(self.constant_slopes, features, strict=True)
        return np.array([(slopes @ own[0])[0] for slopes, own in pairs])

    @property
    def has_integers(self) -> bool:
        return any(stage.data.integer.any() for stage in self.stages)

    @property
    def is_quadratic(self) -> bool:
        return any(stage.data.quadratic is not None for stage in self.stages)

    @property
    def without_costs(self) -> "Model":
        """A linear model that is feasible where this one is."""
        stages = []
        for stage in self.stages:
            slopes = stage.data.slopes._replace(cost=0 * stage.data.slopes.cost)
            data = dataclasses.replace(stage.data, slopes=slopes, quadratic=None)
            stages.append(stage._replace(data=data))
        return dataclasses.replace(self, stages=stages)

    def check_linear(self) -> None:
        for stage in self.stages:
            if stage.data.quadratic is not None:
                raise ValueError(
                    f"Stage {stage.t} is not linear: see its cost, which is quadratic. That needs "
                    'a tree and solver="jax".'
                )

    def under_total_risk(self, stages: Sequence[StageData]) -> list[StageData]:
        """Stages whose expected cost is the risk of the total, if that is what counts."""
        if self.total is None:
            return list(stages)
        risk, discount, last = self.total, self.discount, len(stages) - 1
        return [_with_allowance(x, risk, discount, t == 0, t == last) for t, x in enumerate(stages)]

    @property
    def is_averse(self) -> bool:
        return self.total is not None or any(self.nested)

    def starting_from(self, start: Floats) -> "Model":
        model = copy.copy(self)  # with its cached stages
        vars(model)["start"] = start.ravel("F")
        return model

    @property
    def settings(self) -> dict[str, Any]:
        """The discount and the risk, as a policy's file holds them."""
        measures = [x and [float(x.tail), float(x.weight)] for x in (self.total, *self.nested)]
        return {"discount": self.discount, "risk": measures}

    def fingerprints(self, values: Sequence[Floats]) -> list[Floats]:
        """Each stage's fingerprint, given the values of its nodes."""
        return [stage.fingerprint(own) for stage, own in zip(self.stages, values, strict=True)]

    def check_cycle(self, cycle: int) -> None:
        first, last = self.stages[-cycle], self.stages[-1]
        if self.discount >= 1:
            raise ValueError(
                "A lattice with a cycle has no last stage, so its costs have no end. Give the "
                "Program a discount under 1, such as 0.99."
            )
        if self.total:
            raise ValueError("On a cycle there is no total cost to wait for. Use a nested AVaR.")
        if len(first.data.before) != len(last.data.after):
            raise ValueError(
                f"On this cycle stage {last.t} leads to stage {first.t}, but it leaves a state "
                f"shaped {last.after_shape} where that takes {first.before_shape}. Make them alike."
            )


def _with_offset(stage: StageData, kept: np.ndarray) -> StageData:
    offset = stage.slopes.offset @ sparse.diags_array(kept.astype(float))
    return dataclasses.replace(stage, slopes=stage.slopes._replace(offset=offset))


def _with_allowance(
    stage: StageData, risk: AVaR, discount: float, first: bool, last: bool
) -> StageData:
    """AVaR(C) = min over u of u + E[(C − u)⁺] / tail (Rockafellar and Uryasev).

    The root chooses u. The state carries the *allowance*: u less the cost so far, in the money of
    its own stage. The last stage pays for what exceeds it.
    """
    weight, own = min(risk.weight, 1 - TIE_BREAK), stage.slopes
    before, after = stage.width, stage.width + 1  # in the last stage, `after` is the excess
    paying = np.flatnonzero(np.diff(own.cost.indptr))
    rest = own._replace(cost=(1 - weight) * own.cost, offset=(1 - weight) * own.offset)
    price, most = (weight / risk.tail, np.inf) if risk.tail else (0, 0)
    new = dataclasses.replace(stage, slopes=rest).with_columns(
        cost=[weight * first, price * last],
        lower=[-np.inf, 0 if last else -np.inf],
        upper=[np.inf, most if last else np.inf],
    )
    # cost − before + discount × after = 0, or at the end, cost − before − excess ≤ 0.
    entries = stacked([own.cost[paying], stage.fixed([-1, -1 if last else discount])])
    columns = [*paying, before, after]
    new = new.with_rows(np.zeros(len(columns)), columns, entries, -own.offset, equal=not last)
    return dataclasses.replace(
        new,
        before=stage.before if first else np.append(stage.before, before),
        after=stage.after if last else np.append(stage.after, after),
    )
