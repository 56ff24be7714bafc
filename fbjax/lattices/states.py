"""Quantizing a process in its state: the state's numbers become further variables."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.kernels import pytree
from fbjax.processes.dynamics import Belief, Dynamics, State, Wrapped, size_of


@pytree
class WithState(Wrapped):
    """Each stage's value is followed by the state that it leaves behind."""

    inner: Dynamics

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.stages, self.inner.dim + size_of(self.inner.start())

    def step(self, state: State, t: Array, noise: Array) -> tuple[State, Array]:
        state, value = self.inner.step(state, t, noise)
        numbers = [jnp.ravel(leaf).astype(value.dtype) for leaf in jax.tree.leaves(state)]
        return state, jnp.concatenate([value, *numbers])

    def observe(self, belief: Belief, t: Array, value: Array) -> Belief:
        leaves, structure = jax.tree.flatten(belief)
        parts = jnp.split(value, np.cumsum([self.inner.dim, *(leaf.size for leaf in leaves[:-1])]))
        pairs = zip(parts[1:], leaves, strict=True)
        seen = [x.reshape(old.shape).astype(old.dtype) for x, old in pairs]
        return jax.tree.unflatten(structure, seen)
