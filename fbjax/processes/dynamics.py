"""What algorithms see of a process: a state of fixed shape, and one step.

Stages count from 0 here, and `t` is traced, so one compiled kernel serves them all. Arrays about
the future start at `t`, have T rows, and are zero beyond the last stage.
"""

import abc
import statistics
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from fbjax.basics.numerics import indices, safe_root, total
from fbjax.kernels import cond, kernel, scan, take
from fbjax.processes.moments import Moments

State = Any  # a pytree of arrays
Belief = Any  # what a node's history says about the state: the state itself, unless it is hidden

ROLLOUTS = 8


class FutureMoments(NamedTuple):
    """The mean and the deviation of each stage from here on, (T, D) each."""

    mean: Array
    deviation: Array


class Traits(NamedTuple):
    positive: bool = False  # whether every value is above zero
    finite: bool = True  # whether every noise value is known to give a number
    hidden: bool = False  # whether the values may not reveal the state
    tried_states: int = 1  # how many `observe` works on at once


class Sampler(Protocol):
    """Whatever turns noise into paths from a node: a process, or the paths that it holds."""

    @property
    def noise_dim(self) -> int: ...

    @property
    def positive(self) -> bool:
        """Whether a value must stay above zero."""

    def paths(self, belief: Belief, t: Array, noise: Array) -> Array:
        """Stages t to t + W - 1, (n, W, D), for standard normal noise (n, W, noise_dim)."""


class Dynamics(abc.ABC):
    """A process as a state and a step: (state, X_t) = step(state, t, ε_t), with ε_t ~ N(0, I).

    A new process defines `start`, `step` and `observe`, and may give the rest in closed form.
    """

    @property
    def traits(self) -> Traits:
        return Traits()

    @property
    def positive(self) -> bool:
        return self.traits.positive

    @property
    def limits(self) -> tuple[Array, Array] | None:
        """The least and the greatest value of each stage, (T, D), if there are any."""
        return None

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of stages and of variables, T and D."""

    @property
    @abc.abstractmethod
    def dtype(self) -> DTypeLike: ...

    @property
    def stages(self) -> int:
        return self.shape[0]

    @property
    def dim(self) -> int:
        return self.shape[1]

    @property
    def noise_dim(self) -> int:
        return self.dim

    @abc.abstractmethod
    def start(self) -> State: ...

    @abc.abstractmethod
    def step(self, state: State, t: Array, noise: Array) -> tuple[State, Array]:
        """The next state, and the value of stage t."""

    @abc.abstractmethod
    def observe(self, belief: Belief, t: Array, value: Array) -> Belief:
        """The belief once stage t has taken this value."""

    def first_belief(self) -> Belief:
        return self.start()

    def states(self, belief: Belief, count: int) -> State:
        """`count` states drawn from a belief."""
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), belief)

    def paths(self, belief: Belief, t: Array, noise: Array) -> Array:
        def advance(states: State, inputs: tuple[Array, Array]) -> tuple[State, Array]:
            return jax.vmap(self.step, (0, None, 0))(states, *inputs)

        stages = jnp.minimum(t + jnp.arange(noise.shape[1], dtype=jnp.int32), self.stages - 1)
        inputs = (stages, noise.swapaxes(0, 1))
        return scan(advance, self.states(belief, len(noise)), inputs)[1].swapaxes(0, 1)

    def window_sampler(self, beliefs: Belief, t: Array, width: int) -> tuple[Sampler, Belief]:
        """A sampler of `width` stages from t on, and a tile's beliefs in its terms.

        If its shapes are free of T, one kernel serves every horizon.
        """
        return self, beliefs

    def future_moments(self, belief: Belief, t: Array, noise: Array) -> FutureMoments:
        """The future's moments given stage t's noise, estimated from a few rollouts."""
        later = _rollout_noise(self.stages, self.noise_dim).astype(noise.dtype)
        now = (np.arange(self.stages) == 0)[:, None]
        paths = self.paths(belief, t, jnp.where(now, noise, later))
        # Measured from one rollout, a value that they all share comes out exactly.
        offsets = paths - paths[0]
        shift = total(offsets, 0) / ROLLOUTS
        deviation = safe_root(total((offsets - shift) ** 2, 0) / ROLLOUTS, 2)
        return FutureMoments(zero_past_end(paths[0] + shift, t), zero_past_end(deviation, t))

    def future_factors(self, belief: Belief, t: Array, noise: Array) -> tuple[tuple, FutureMoments]:
        """`future_moments` as a product, whose first factor does not depend on the noise."""
        return (1, 1), self.future_moments(belief, t, noise)

    def future_features(self, belief: Belief, t: Array, noise: Array, trackable: Array) -> Array:
        """The future's moments as one array (T, columns), whose distances compare two noise values.

        The spread counts as far as it is `trackable` by later branching.
        """
        mean, deviation = self.future_moments(belief, t, noise)
        return jnp.concatenate([mean, trackable * deviation], axis=1)

    # Closed forms that a process may offer. Where it answers None, samples stand in.

    @property
    def linear(self) -> Any:
        """The process as `GaussianDynamics`, if it is Gaussian."""
        return None

    @property
    def log_linear(self) -> Any:
        """Its logarithm as `GaussianDynamics`, if that is Gaussian."""
        return None

    def moments(self, lags: int) -> Moments | None:
        return None

    def effect(self, t: Array) -> Array | None:
        """E[X_s ε_tᵀ] for s ≥ t, (T, D, noise_dim)."""
        return None


@kernel("lags")
def closed_moments(dynamics: Dynamics, lags: int) -> Moments | None:
    return dynamics.moments(lags)


def paths_from_start(dynamics: Dynamics, noise: Array) -> Array:
    """Whole paths (n, T, D) for noise (n, T, noise_dim)."""
    return dynamics.paths(dynamics.first_belief(), jnp.int32(0), noise)


def belief_after(dynamics: Dynamics, history: Array, known: Array) -> Belief:
    """The belief after the first `known` stages of a padded history."""

    def observe(belief: Belief, stage: tuple[Array, Array]) -> tuple[Belief, None]:
        t, value = stage
        return cond(t < known, lambda: dynamics.observe(belief, t, value), lambda: belief), None

    return scan(observe, dynamics.first_belief(), (indices(len(history)), history))[0]


def _rollout_noise(stages: int, dim: int) -> np.ndarray:
    """Antithetic noise paths. Each coordinate has a value in each octile, and variance 1."""
    levels = (np.arange(ROLLOUTS // 2, ROLLOUTS) + 0.5) / ROLLOUTS
    sizes = np.array([statistics.NormalDist().inv_cdf(level) for level in levels])
    sizes /= np.sqrt((sizes**2).mean())
    rng, shape = np.random.default_rng(0), (len(sizes), stages, dim)
    half = rng.permuted(sizes[:, None, None] * np.ones(shape), axis=0) * rng.choice([-1, 1], shape)
    return np.concatenate([half, -half])


def zero_past_end(future: Array, t: Array) -> Array:
    """Set the rows beyond the last stage to zero, in an array about stages t onward."""
    inside = t + np.arange(len(future), dtype=np.int32) < len(future)
    return jnp.where(inside.reshape(-1, *[1] * (future.ndim - 1)), future, 0)


def from_stage(by_stage: Array, t: Array, count: int | None = None) -> Array:
    """Read `count` rows from t on, or T of them. The last stage stands in for those beyond it."""
    rows = t + np.arange(count or len(by_stage), dtype=np.int32)
    return take(by_stage, rows.clip(max=len(by_stage) - 1))


def shifted(future: Array) -> Array:
    """Move an array about the future one stage on."""
    return jnp.concatenate([future[1:], jnp.zeros_like(future[:1])])


def size_of(state: State) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(state))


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
