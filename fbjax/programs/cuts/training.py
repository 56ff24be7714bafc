"""Passes until the gap is within the tolerance, or the passes or the time run out."""

import contextlib
import math
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from fbjax.kernels.threads import core_count
from fbjax.programs.cuts.cycles import first_cuts
from fbjax.programs.cuts.gap import FEWEST_WALKS, Gap, Residuals, estimated, is_within
from fbjax.programs.cuts.passes import LANES, Trainer
from fbjax.programs.cuts.planes import no_cuts
from fbjax.programs.cuts.problem import AllCuts, Decider, LatticeProblem
from fbjax.programs.progress import progress

_FIRST_CHECK = 120  # paths; before them, only a gap of zero ends the training
_THREADED_WIDTH = 40  # columns; smaller programs spend their time waiting for Python's lock
_STALLED_CHECKS = 4


class Limits(NamedTuple):
    tolerance: float
    iterations: int
    samples: int  # the most paths that estimate a gap
    deadline: float


class Training(NamedTuple):
    """Its costs are without the stages' constants."""

    decider: Decider
    bounds: list[float]  # after each pass
    gap: Gap
    converged: bool
    stalled: bool  # whether only integers keep the gap open


def train(
    problem: LatticeProblem, cuts: AllCuts | None, rng: np.random.Generator, limits: Limits
) -> Training:
    if cuts is None and problem.graph.cycle:
        cuts = first_cuts(problem)
    elif cuts is None:
        sizes = [len(stage.after) for stage in problem.stages]
        cuts = [
            [no_cuts(size)] * len(rows)
            for size, rows in zip(sizes, problem.graph.rows, strict=True)
        ]
    threaded = core_count() > 1 and max(stage.width for stage in problem.stages) > _THREADED_WIDTH
    with ThreadPoolExecutor(LANES) if threaded else contextlib.nullcontext() as pool:
        return _Run(Trainer(problem, cuts, rng, pool), limits).until_done()


class _Run:
    def __init__(self, trainer: Trainer, limits: Limits) -> None:
        self.trainer, self.problem, self.limits = trainer, trainer.problem, limits
        self.bounds: list[float] = []
        self.integer = any(stage.integer.any() for stage in self.problem.stages)
        # With integers, the relaxed program converges first. Then whole decisions are tried.
        self.whole = not self.integer
        self.whole_gaps: list[float] = []
        self.fewest_passes = min(max(_FIRST_CHECK // trainer.paths, 4), limits.iterations)
        self.offsets = self._expected_offsets()

    def until_done(self) -> Training:
        next_check, began = self.fewest_passes, time.monotonic()
        with progress("Adding cuts", self.limits.iterations) as show:
            while len(self.bounds) < self.limits.iterations and not self._short_of_time(began):
                changed = self._one_pass()
                show(len(self.bounds))
                if changed and not (len(self.bounds) >= next_check and self._has_settled()):
                    continue
                found = self._checked()
                if found.converged and not self.whole:
                    self.whole = True
                    found = self._checked()
                if found.converged:
                    return found
                if self.integer and self.whole and self._has_stalled(found.gap):
                    return self._final()._replace(stalled=True)
                self.trainer.backward(found.gap.trials, self.limits.deadline)
                next_check = max(math.ceil(1.15 * len(self.bounds)), self.fewest_passes)
        return self._final()

    def _one_pass(self) -> bool:
        """Whether it made any cut. The first is always finished, as a policy needs all stages."""
        trainer, made = self.trainer, self.trainer.cuts_made
        state = trainer.trial_state(0, 0, self.problem.model.start)
        trainer.one_pass(0, 0, state, self.limits.deadline if self.bounds else math.inf)
        self.bounds.append(max([trainer.root().cost, *self.bounds[-1:]]))
        return trainer.cuts_made > made

    def _has_stalled(self, gap: Gap) -> bool:
        """Whether the last few checks of whole decisions have hardly narrowed the gap."""
        self.whole_gaps.append(gap.cost - self.bounds[-1])
        earlier, last = self.whole_gaps[:-_STALLED_CHECKS], self.whole_gaps[-_STALLED_CHECKS:]
        return bool(earlier) and min(last) >= 0.9 * min(earlier)

    def _short_of_time(self, began: float) -> bool:
        """Estimating the last gap takes about as long as a few passes."""
        now, passes = time.monotonic(), len(self.bounds)
        kept_back = min(20 / max(passes, 1), 0.25) * (now - began)
        return passes > 0 and now + kept_back > self.limits.deadline

    def _has_settled(self) -> bool:
        """While the bound still rises by more than the tolerance, no gap need be estimated."""
        return self.bounds[-1] - self.bounds[3 * len(self.bounds) // 4] <= self._allowed()

    def _allowed(self, final: bool = False) -> float:
        """A share of the bound. Costs that no decision changes cannot make it larger."""
        lower = self.bounds[-1]
        size = min(abs(lower), abs(lower - self.offsets))
        size *= final or len(self.bounds) >= self.fewest_passes  # small problems end exact
        return max(self.limits.tolerance * size, 2 * float(self.trainer.noise(np.array(lower))))

    def _expected_offsets(self) -> float:
        problem, graph = self.problem, self.problem.graph
        parts = zip(problem.model.without_constants, problem.features, graph.probs, strict=True)
        means = [(x.slopes.offset @ (probs[probs > 0] @ own))[0] for x, own, probs in parts]
        return problem.discounted_sum(np.array(means))

    def _checked(self) -> Training:
        residuals = Residuals(self.trainer, self.whole)
        most = max(FEWEST_WALKS, self.limits.samples // residuals.paths)

        def go_on(walks: int) -> bool:
            return walks < most and time.monotonic() < self.limits.deadline

        estimated(residuals, self._lower(residuals), self._allowed(), go_on)
        return self._result(residuals)

    def _final(self) -> Training:
        """The gap of a policy that may not have converged, as well as the time allows."""
        for _ in range(2 * len(self.problem.graph) + 10):
            residuals = Residuals(self.trainer, whole=True)
            residuals.walk()
            late = time.monotonic() > self.limits.deadline
            while not residuals.outdated and residuals.walks < (2 if late else FEWEST_WALKS):
                residuals.walk()
                late = time.monotonic() > self.limits.deadline
            if late or not residuals.outdated:
                break
        return self._result(residuals, final=True)

    def _lower(self, residuals: Residuals) -> float:
        """A root of whole numbers gives a better bound than the relaxed one."""
        self.bounds[-1] = max(self.bounds[-1], residuals.root_cost)
        return self.bounds[-1]

    def _result(self, residuals: Residuals, final: bool = False) -> Training:
        gap = residuals.gap()
        converged = is_within(gap, residuals.walks, self._lower(residuals), self._allowed(final))
        return Training(residuals.decider, self.bounds, gap, bool(converged), False)
