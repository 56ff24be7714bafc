"""What every process offers."""

import abc
import copy
from collections.abc import Iterable
from typing import ClassVar, Self

import jax
from jax import Array
from jax.typing import DTypeLike

from fbjax.basics import tpu
from fbjax.basics.arguments import check_count, check_kind
from fbjax.basics.checks import Numbers, checked_key, real_arrays
from fbjax.kernels import kernel, on_any_mesh
from fbjax.processes.dynamics import Dynamics, paths_from_start
from fbjax.processes.paths import Paths

Static = tuple[tuple[str, object], ...]


class Process(abc.ABC):
    """A process of `stages` stages in `dim` dimensions, driven by independent normal noise.

    Processes are pytrees. For one of your own, use `StateSpace` or `Simulator`.
    """

    stage_names: tuple[str, ...] | None = None
    variable_names: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()  # what was fitted or assumed, a line each
    stages: int
    dim: int
    _leaves: ClassVar[tuple[str, ...]]
    _today: Array | None = None  # the last value given to `conditional`, which is a tree's root
    _passed = 0  # how many stages were given to `conditional`

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[object], Static]:
        names = (*self._leaves, "_today")
        # These only serve messages, so processes that differ in them still share compiled code.
        left_out = (*names, "_start", "notes")
        static = sorted(item for item in vars(self).items() if item[0] not in left_out)
        return [getattr(self, name) for name in names], tuple(static)

    @classmethod
    def _unflatten(cls, static: Static, leaves: Iterable[object]) -> Self:
        process = object.__new__(cls)
        vars(process).update(static, **dict(zip((*cls._leaves, "_today"), leaves, strict=True)))
        return process

    def _after(self, history: Array, **changes: object) -> Self:
        """The process of the stages that follow `history`, whose law these `changes` give."""
        t = len(history)
        names, today = self.stage_names and self.stage_names[t:], history[-1] if t else self._today
        changes |= {"stages": self.stages - t, "_passed": self._passed + t}
        return self._replace(stage_names=names, _today=today, **changes)

    @property
    def _horizon(self) -> int:
        """The stages that kernels are compiled for, however many have passed."""
        return self.stages + self._passed

    def _padded(self, stages: int) -> Self:
        """The process with harmless stages after the last, whose values mean nothing."""
        return self._replace(stages=stages, stage_names=None, _passed=0, **self._longer(stages))

    def _longer(self, stages: int) -> dict[str, object]:
        """The attributes that `_padded` changes."""
        return {}

    def _starts(self) -> list[Array]:
        """Values that may be the one before stage 1."""
        return [vars(self)["_start"]] if "_start" in vars(self) else []

    def _replace(self, **changes: object) -> Self:
        process = copy.copy(self)
        vars(process).update(changes)
        return process

    @property
    @abc.abstractmethod
    def dtype(self) -> DTypeLike: ...

    @abc.abstractmethod
    def _make_dynamics(self) -> Dynamics: ...

    @abc.abstractmethod
    def conditional(self, history: Numbers) -> "Process":
        """The law of the remaining stages, given the first ones, (t, D).

        The last of them is the root of its trees and lattices.
        """

    @on_any_mesh
    def sample(self, key: Array | int, count: int) -> Array:
        """Draw independent paths, shaped (count, T, D)."""
        check_count("count", count)
        return _sample(dynamics_of(self), checked_key(key), count)

    def _history(self, history: Numbers) -> Array:
        (array,) = real_arrays(history=history.values if isinstance(history, Paths) else history)
        if array.ndim == 3 and len(array) == 1:  # a batch of one path, as `locate` takes it
            array = array[0]
        elif self.dim == 1 and (array.ndim == 1 or array.shape == (1, array.size)):
            array = array.reshape(array.size, 1)
        if array.ndim != 2 or array.shape[1] != self.dim or len(array) >= self.stages:
            raise ValueError(
                f"history must be shaped (fewer than {self.stages} stages, {self.dim}), "
                f"not {array.shape}."
            )
        return array.astype(self.dtype)

    def __repr__(self) -> str:
        shape = f"{type(self).__name__}(stages={self.stages}, dim={self.dim})"
        return "\n  ".join([shape, *self.notes])


def require_source(source: object) -> None:
    check_kind("process", source, Process | Paths, "a process, such as fb.Gaussian, or fb.Paths")


def dynamics_of(process: Process) -> Dynamics:
    """The process as algorithms see it, with any factorisation done once."""
    return process._make_dynamics()


@kernel("count")
def _sample(dynamics: Dynamics, key: Array, count: int) -> Array:
    shape = (count, dynamics.stages, dynamics.noise_dim)
    return paths_from_start(dynamics, tpu.draw(jax.random.normal, key, shape, dynamics.dtype))
