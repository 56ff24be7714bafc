"""A process in other units: each stage's variables multiplied by positive factors (T, D)."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from fbjax.basics.numerics import indices, ratio
from fbjax.kernels import kernel, pytree, take
from fbjax.processes.dynamics import (
    Belief,
    Dynamics,
    FutureMoments,
    State,
    Traits,
    Wrapped,
    from_stage,
)
from fbjax.processes.gaussians.linear import Exponential, GaussianDynamics
from fbjax.processes.moments import Moments


@kernel()
def scaled(dynamics: Dynamics, factors: Array) -> Dynamics:
    """Multiply a process by factors. Gaussians and lognormals keep their kind and closed forms."""
    factors = factors.astype(dynamics.dtype)
    if linear := dynamics.linear:
        return _ScaledLinear(linear.mean * factors, linear.centred(), factors)
    if log := dynamics.log_linear:
        return Exponential(dataclasses.replace(log, mean=log.mean + jnp.log(factors)))
    return _Scaled(dynamics, factors)


@kernel()
def constant_after(dynamics: Dynamics, stages: Array) -> Dynamics:
    """Make a process constant after so many stages."""
    inside = jnp.ones(dynamics.shape, dynamics.dtype)
    inside = jnp.where((indices(dynamics.stages) < stages)[:, None], inside, 0)
    if log := dynamics.log_linear:
        return Exponential(scaled(log, inside).linear)
    return scaled(dynamics, inside)


@pytree
class _ScaledLinear(GaussianDynamics):
    inner: GaussianDynamics  # with mean 0
    factors: Array

    def start(self) -> Array:
        return self.inner.start()

    def step(self, state: Array, t: Array, noise: Array) -> tuple[Array, Array]:
        state, value = self.inner.step(state, t, noise)
        return state, take(self.mean, t) + take(self.factors, t) * value

    def drift(self, state: Array, t: Array) -> Array:
        return self.inner.drift(state, t) * from_stage(self.factors, t)

    def loading(self, t: Array) -> Array:
        return self.inner.loading(t) * from_stage(self.factors, t)[..., None]

    def variance(self, t: Array) -> Array:
        return self.inner.variance(t) * from_stage(self.factors, t) ** 2

    def whitener(self, t: Array) -> Array:
        return ratio(self.inner.whitener(t), take(self.factors, t))

    def moments(self, lags: int) -> Moments:
        return self.inner.moments(lags).times(self.factors)._replace(mean=self.mean)


@pytree
class _Scaled(Wrapped):
    inner: Dynamics
    factors: Array

    @property
    def traits(self) -> Traits:
        return self.inner.traits

    def first_belief(self) -> Belief:
        return self.inner.first_belief()

    def states(self, belief: Belief, count: int) -> State:
        return self.inner.states(belief, count)

    def step(self, state: State, t: Array, noise: Array) -> tuple[State, Array]:
        state, value = self.inner.step(state, t, noise)
        return state, value * take(self.factors, t)

    def observe(self, belief: Belief, t: Array, value: Array) -> Belief:
        return self.inner.observe(belief, t, ratio(value, take(self.factors, t)))

    def paths(self, belief: Belief, t: Array, noise: Array) -> Array:
        return self.inner.paths(belief, t, noise) * from_stage(self.factors, t, noise.shape[1])

    def future_moments(self, belief: Belief, t: Array, noise: Array) -> FutureMoments:
        moments = self.inner.future_moments(belief, t, noise)
        return FutureMoments(*(x * from_stage(self.factors, t) for x in moments))

    def moments(self, lags: int) -> Moments | None:
        closed = self.inner.moments(lags)
        return closed and closed.times(self.factors)
