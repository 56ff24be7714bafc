"""A process given as a function."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax
from jax.typing import DTypeLike

from fbjax.basics.arguments import check_count
from fbjax.basics.checks import Numbers
from fbjax.basics.numerics import indices
from fbjax.kernels import pytree, varying
from fbjax.processes.base import Process
from fbjax.processes.custom.user_step import UserDynamics, record
from fbjax.processes.dynamics import State


class Simulator(Process):
    """A process given by `step(history, noise, *args)`, a JAX function for the next value.

    `history` is shaped (t, dim), with t = 0 at the first stage, and `len(history)` is an ordinary
    integer. `noise` holds `noise_dim` fresh standard normals. State that persists, such as a
    volatility, must be one of the dimensions or a function of the history.

    The function is compiled for each length of history, so for many stages use `StateSpace`.
    Pass parameters in `args`: new values then reuse the compiled code.

    >>> def step(history, noise, pull):
    ...     return (pull * history[-1] if len(history) else 0.0) + noise
    >>> Simulator(step, stages=4, args=(0.8,)).sample(jax.random.key(0), 5).shape
    (5, 4, 1)
    """

    _leaves = ("args",)

    def __init__(
        self,
        step: Callable[..., Array],
        stages: int,
        dim: int = 1,
        *,
        noise_dim: int | None = None,
        args: tuple[object, ...] = (),
        dtype: DTypeLike = float,
    ) -> None:
        noise_dim = dim if noise_dim is None else noise_dim
        for name, count in (("stages", stages), ("dim", dim), ("noise_dim", noise_dim)):
            check_count(name, count)
        self.stages, self.dim, self._noise_dim = stages, dim, noise_dim
        self.step, self.args = step, tuple(args)
        self._dtype = jax.dtypes.canonicalize_dtype(dtype)

    @property
    def dtype(self) -> DTypeLike:
        return self._dtype

    def conditional(self, history: Numbers) -> "Simulator":
        """The law of the remaining stages. Their step function gets this history and its own."""
        history = self._history(history)
        return self._after(history, step=_ContinuedStep(self.step), args=(history, *self.args))

    @property
    def _horizon(self) -> int:
        return self.stages  # each length of history has its own code anyway

    def _make_dynamics(self) -> "_SimulatorDynamics":
        def next_value(history: Array, t: Array, noise: Array, *args: object) -> Array:
            def at(length: int) -> Callable[[], Array]:
                return lambda: varying(self._next(history[:length], noise, *args))

            return lax.switch(t, [at(length) for length in range(self.stages)])

        inputs = (
            ShapeDtypeStruct((self.stages, self.dim), self.dtype),
            ShapeDtypeStruct((), np.int32),
            ShapeDtypeStruct((self._noise_dim,), self.dtype),
        )
        step = record(next_value, self.step, inputs, self.args)
        return _SimulatorDynamics(step, (self.stages, self.dim, self._noise_dim), self.dtype)

    def _next(self, history: Array, noise: Array, *args: object) -> Array:
        try:
            value = jnp.atleast_1d(self.step(history, noise, *args))
        except jax.errors.JAXIndexError:
            raise
        except IndexError as error:
            raise ValueError(
                f"The step function failed on a history of {len(history)} stages: {error}. The "
                "first history is empty, so test `len(history)` before you index it."
            ) from error
        if value.shape != (self.dim,):
            raise ValueError(
                f"The step function returned the shape {value.shape} at stage {len(history) + 1}, "
                f"not ({self.dim},). Correct it or set `dim`."
            )
        return value.astype(self.dtype)


@dataclasses.dataclass(frozen=True)
class _ContinuedStep:
    step: Callable[..., Array]

    def __call__(self, history: Array, noise: Array, seen: Array, *args: object) -> Array:
        return self.step(jnp.concatenate([seen, history]), noise, *args)


@pytree
class _SimulatorDynamics(UserDynamics):
    """A simulator's state is its history in a buffer of T rows. Each length has its own branch."""

    def start(self) -> State:
        return np.zeros(self.shape, self.dtype)

    def step(self, state: Array, t: Array, noise: Array) -> tuple[Array, Array]:
        value = self.user_step(state, jnp.asarray(t, jnp.int32), noise)
        return self.observe(state, t, value), value

    def observe(self, belief: Array, t: Array, value: Array) -> Array:
        return jnp.where((indices(self.stages) == t)[:, None], value, belief)
