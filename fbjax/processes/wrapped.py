"""A process that is driven by another's state and noise."""

from jax.typing import DTypeLike

from fbjax.processes.dynamics import Dynamics, State


class Wrapped(Dynamics):
    """Subclasses hold `inner` as a field, and say what becomes of its values."""

    inner: Dynamics

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    @property
    def dtype(self) -> DTypeLike:
        return self.inner.dtype

    @property
    def noise_dim(self) -> int:
        return self.inner.noise_dim

    def start(self) -> State:
        return self.inner.start()
