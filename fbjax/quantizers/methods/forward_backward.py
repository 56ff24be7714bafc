"""The paper's Algorithm 1."""

import dataclasses

from jax import Array

from fbjax.basics.arguments import check_choice, check_count
from fbjax.kernels import to_host
from fbjax.processes.dynamics import Dynamics
from fbjax.processes.paths import Paths
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.sobol import MAX_POINTS
from fbjax.quantizers.algorithm1.backward import Descent, Origins, backward_pass
from fbjax.quantizers.algorithm1.steps import STEP_RULES, Step, holds_tracers, is_optimiser
from fbjax.quantizers.method import Method, Task
from fbjax.quantizers.methods.lloyd import Stagewise
from fbjax.quantizers.observed.resampling import recounted, resampler
from fbjax.quantizers.observed.splitting import PathPartition
from fbjax.traversal.information import parent_beliefs
from fbjax.traversal.nodes import stacked_rows
from fbjax.trees.layout import is_regular, parent_widths
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree, leftmost_path

WINDOWS = ("stage", "pair", "full")


@dataclasses.dataclass(frozen=True, kw_only=True)
class ForwardBackward:
    """The paper's Algorithm 1, which lowers path distortion.

    Attributes:
        samples: paths for each subtree, rounded up to whole batches, and as many again to count
            the probabilities. By default 20,480, or 128 a scenario of the window if that is more.
        window: "pair" moves stages t and t + 1; "stage" assigns on both but moves only t;
            "full" moves t to T.
        step: the step t_k after k samples. "diminishing" is the paper's 1 / (2 k^0.75), and
            "damped" the same from k + 100; "harmonic" is 1 / (2 k); "polyak" is
            1 / (k ‖gradient‖²). An optax schedule is called with k - 1. An optax optimiser is
            given each batch's mean projected gradient, and its cost if it asks for that. `vmap` and
            `grad` pass through the numbers in either, such as a learning rate.
        batch_size: samples for each update. 1 is the paper's iteration.
        start: the method of the forward pass.
    """

    samples: int | None = None
    window: str = "pair"
    step: Step = "damped"
    batch_size: int | None = None
    start: Method = Stagewise()  # noqa: RUF009 (it is frozen)

    def __post_init__(self) -> None:
        for name, count in (("samples", self.samples), ("batch_size", self.batch_size)):
            if count is not None:
                check_count(name, count, MAX_POINTS)
        check_choice("window", self.window, WINDOWS)
        if not callable(self.step) and not is_optimiser(self.step):
            check_choice("step", self.step, STEP_RULES)
        if not isinstance(self.start, Method) or isinstance(self.start, type | ForwardBackward):
            raise ValueError(
                f"start must be a method's settings, such as fb.Stagewise(), not {self.start!r}."
            )

    def _from_process(self, dynamics: Dynamics, task: Task) -> Tree:
        topology, descent = task.topology, self._descent(task)
        # The forward pass gets the same key as it would alone, so the two can be compared.
        tree = self.start._from_process(dynamics, task)
        stages = list(range(tree.stages - 1))
        gaussian = bool(dynamics.linear) and isinstance(self.start, Stagewise)
        translates = gaussian and is_regular(topology)
        if gaussian and task.order == 2:  # a lone scenario already is the mean path
            stages = _branching_windows(topology, descent)
        stages = [t for t in stages if t + 1 < tree.stages - task.padding]
        known = leftmost_path(tree) if translates else tree
        origins = Origins(dynamics, *parent_beliefs(dynamics, known, tuple(stages)))
        return backward_pass(tree, origins, stages, _backward_seed(task), descent, translates)

    def _from_paths(self, paths: Paths, task: Task) -> PathPartition:
        descent, forward = self._descent(task), self.start._from_paths(paths, task)
        topology = forward.tree.topology
        first_row, _ = stacked_rows(parent_widths(topology), range(topology.stages))
        origins = Origins(*resampler(paths, forward), first_row)
        for t in reversed(_branching_windows(topology, descent)):
            moved = backward_pass(forward.tree, origins, [t], _backward_seed(task), descent)
            tree = dataclasses.replace(forward.tree, values=to_host(moved.values))
            last = min(t + descent.width(topology), topology.stages) - 1
            tree = recounted(paths, forward._replace(tree=tree), t, last, task.order)
            forward = forward._replace(tree=tree)
        return forward

    def _descent(self, task: Task) -> Descent:
        settings = (self.samples, self.window, self.step, self.batch_size)
        descent = Descent(*settings, task.order, learned=holds_tracers(self.step))
        descent.check_size(task.topology)
        return descent


def _branching_windows(topology: Topology, descent: Descent) -> list[int]:
    """Return the indices at which some window has more than one scenario."""
    return [t for t in range(topology.stages - 1) if descent.window_size(topology, t) > 1]


def _backward_seed(task: Task) -> Array:
    return seeds.derive(seeds.seed_of(task.key), 2**30)
