"""A process given as a function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fbjax._checks import check_count
from fbjax.processes.base import Extend, Process


class Simulator(Process):
    """A process given by `step(history, noise, *args)`, a JAX function for the next value.

    `history` is shaped (t, dim), with t = 0 at the first stage, and `len(history)` is an ordinary
    integer. `noise` holds `noise_dim` fresh standard normals. State that persists, such as a
    volatility, must be one of the dimensions or a function of the history.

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
        args: tuple[Any, ...] = (),
        dtype: Any = float,
    ) -> None:
        noise_dim = dim if noise_dim is None else noise_dim
        for name, count in (("stages", stages), ("dim", dim), ("noise_dim", noise_dim)):
            check_count(name, count)
        self.stages, self.dim, self._noise_dim = stages, dim, noise_dim
        self.step, self.args = step, tuple(args)
        self._dtype = jax.dtypes.canonicalize_dtype(dtype)

    @property
    def dtype(self) -> Any:
        return self._dtype

    def _dynamics(self) -> Extend:
        def extend(history: Array, noise: Array) -> Array:
            path = history
            for fresh in noise:
                path = jnp.concatenate([path, self._next(path, fresh)[None]])
            return path[len(history) :]

        return extend

    def _next(self, history: Array, noise: Array) -> Array:
        try:
            value = jnp.atleast_1d(self.step(history, noise, *self.args))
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
