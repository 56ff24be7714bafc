"""The training loop, which ends when the gap is small enough or the passes or the time run out."""

import math
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from fbjax.kernels.threads import core_count
from fbjax.programs.cuts.cycles import first_cuts
from fbjax.programs.cuts.gap import Gap, GapEstimator
from fbjax.programs.cuts.passes import LANES, Trainer
from fbjax.programs.cuts.problem import AllCuts, CutPolicy, LatticeProblem
from fbjax.programs.messages import progress

_FIRST_CHECK = 120  # paths; before them, only a gap of zero ends the training
_THREADED_WIDTH = 40  # columns; smaller programs spend their time waiting for Python's lock
_STALLED_CHECKS = 4
_FEWEST_WALKS = 6  # that can show convergence


class Limits(NamedTuple):
    tolerance: float
    iterations: int
    samples: int  # the most paths that estimate a gap
    deadline: float


class Training(NamedTuple):
    """The result of training. Its costs are without the stages' constants."""

    cut_policy: CutPolicy
    bounds: list[float]  # after each pass
    gap: Gap
    converged: bool
    stalled: bool  # whether only integers keep the gap open


def train(
    problem: LatticeProblem, cuts: AllCuts | None, rng: np.random.Generator, limits: Limits
) -> Training:
    if cuts is None:
        cuts = first_cuts(problem)
    threaded = core_count() > 1 and max(stage.width for stage in problem.stages) > _THREADED_WIDTH
    with ThreadPoolExecutor(LANES) as pool:  # it starts no thread until it is used
        trainer = Trainer(problem, cuts, rng, pool.map if threaded else map)
        return _TrainingLoop(trainer, limits).until_done()


class _TrainingLoop:
    def __init__(self, trainer: Trainer, limits: Limits) -> None:
        self.trainer, self.problem, self.limits = trainer, trainer.problem, limits
        self.bounds: list[float] = []
        self.integer = self.problem.model.has_integers
        # With integers, the relaxed program converges first. Then integer decisions are tried.
        self.relaxed = self.integer
        self.integer_gaps: list[float] = []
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
                if found.converged and self.relaxed:
                    self.relaxed = False
                    found = self._checked()
                if found.converged:
                    return found
                if self.integer and not self.relaxed and self._has_stalled(found.gap):
                    return self._final()._replace(stalled=True)
                self.trainer.backward(found.gap.trials, self.limits.deadline)
                next_check = max(math.ceil(1.15 * len(self.bounds)), self.fewest_passes)
        return self._final()

    def _one_pass(self) -> bool:
        """Whether the pass made a cut. The first always finishes, as a policy needs all stages."""
        trainer, made, start = self.trainer, self.trainer.cuts_made, self.problem.model.start
        state = trainer.trial_state(0, 0, start)
        trainer.one_pass(0, 0, state, self.limits.deadline if self.bounds else math.inf)
        self.bounds.append(max([trainer.solve_node(0, 0, start)[0].cost, *self.bounds[-1:]]))
        return trainer.cuts_made > made

    def _has_stalled(self, gap: Gap) -> bool:
        """Whether the last few checks of integer decisions have hardly narrowed the gap."""
        self.integer_gaps.append(gap.cost - self.bounds[-1])
        earlier, last = self.integer_gaps[:-_STALLED_CHECKS], self.integer_gaps[-_STALLED_CHECKS:]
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
        """The allowed gap is a share of the bound, but not of costs that no decision changes."""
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
        """Walk the policy until its gap is surely small enough, or is too large."""
        estimator = GapEstimator(self.trainer, self.relaxed)
        most = max(_FEWEST_WALKS, self.limits.samples // estimator.paths)
        while True:
            estimator.walk()
            result, walks = self._result(estimator), estimator.walks
            # The first walks can only show that it is too early.
            share = 1 + 1 / walks if walks < _FEWEST_WALKS else 0.9
            too_large = result.gap.cost - self.bounds[-1] > share * self._allowed()
            if result.converged or too_large or estimator.outdated or walks >= most or self._late():
                return result

    def _final(self) -> Training:
        """Estimate the gap of a policy that may not have converged, as well as the time allows."""
        for _ in range(2 * len(self.problem.graph) + 10):
            estimator = GapEstimator(self.trainer, relaxed=False)
            estimator.walk()
            while not estimator.outdated and estimator.walks < (
                2 if self._late() else _FEWEST_WALKS
            ):
                estimator.walk()
            if self._late() or not estimator.outdated:
                break
        return self._result(estimator, final=True)

    def _late(self) -> bool:
        return time.monotonic() > self.limits.deadline

    def _result(self, estimator: GapEstimator, final: bool = False) -> Training:
        # An integer decision at the root gives a better bound than the relaxed one.
        lower = self.bounds[-1] = max(self.bounds[-1], estimator.root_cost)
        gap = estimator.gap()
        closed = gap.cost - lower + 2 * gap.stderr <= self._allowed(final)
        converged = bool(closed and estimator.walks >= _FEWEST_WALKS)
        return Training(estimator.cut_policy, self.bounds, gap, converged, False)
