"""The methods' settings. They are static under `jit`."""

import dataclasses
from typing import Any

from fbjax._checks import check_choice, check_count
from fbjax.processes.sobol import MAX_POINTS

WINDOWS = ("stage", "pair", "full")
STEP_RULES = ("damped", "diminishing", "harmonic", "polyak")


def _check_counts(settings: Any, *names: str) -> None:
    for name in names:
        if getattr(settings, name) is not None:
            check_count(name, getattr(settings, name), MAX_POINTS)


@dataclasses.dataclass(frozen=True)
class MonteCarlo:
    """Equally likely children, drawn independently from each node's conditional law."""


@dataclasses.dataclass(frozen=True)
class QuasiMonteCarlo:
    """Equally likely children from Sobol points, scrambled afresh at each node."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class _LloydSettings:
    samples: int | None = None
    restarts: int = 8

    def __post_init__(self) -> None:
        check_count("restarts", self.restarts, MAX_POINTS)
        _check_counts(self, "samples")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stagewise(_LloydSettings):
    """The optimal quantizer of each node's conditional law.

    A scalar Gaussian gets the exact Lloyd–Max points. Other laws run Lloyd's iteration on
    `samples` quasi-random points, from the best of `restarts` starts. It stops when no point moves
    by 1e-4 of the law's spread, or after 1,000 steps.
    """


@dataclasses.dataclass(frozen=True, kw_only=True)
class Nested(_LloydSettings):
    """Cells chosen for the cost of the whole future, which lowers the nested distance itself.

    `samples` and `restarts` are as in `Stagewise`. Except for a Gaussian at order 2, which has a
    closed form, node values are then conditional means (medians at order 1) over `paths` paths.
    """

    paths: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_counts(self, "paths")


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
            given each batch's mean projected gradient, and its cost if it asks for that.
        batch_size: samples for each update. 1 is the paper's iteration.
        start: the method of the forward pass.
    """

    samples: int | None = None
    window: str = "pair"
    step: Any = "damped"
    batch_size: int | None = None
    start: "MonteCarlo | QuasiMonteCarlo | Stagewise | Nested" = Stagewise()

    def __post_init__(self) -> None:
        _check_counts(self, "samples", "batch_size")
        check_choice("window", self.window, WINDOWS)
        if not callable(self.step) and not hasattr(self.step, "init"):
            check_choice("step", self.step, STEP_RULES)
        if not isinstance(self.start, MonteCarlo | QuasiMonteCarlo | Stagewise | Nested):
            raise ValueError(
                f"start must be a method's settings, such as fb.Stagewise(), not {self.start!r}."
            )


Method = MonteCarlo | QuasiMonteCarlo | Stagewise | Nested | ForwardBackward

METHODS: dict[str, Method] = {
    "monte-carlo": MonteCarlo(),
    "quasi-monte-carlo": QuasiMonteCarlo(),
    "stagewise": Stagewise(),
    "forward-backward": ForwardBackward(),
    "nested": Nested(),
}


def resolve_method(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    check_choice("method", method, METHODS)
    return METHODS[method]
