"""Quasi-random paths of a process, and what they say about its law."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.numerics import einsum, matmul
from fbjax.kernels import kernel, map_chunks, power_of_two, to_host
from fbjax.processes.dynamics import (
    Dynamics,
    closed_moments,
    from_stage,
    paths_from_start,
    size_of,
    zero_past_end,
)
from fbjax.processes.moments import Moments, sample_moments
from fbjax.processes.sampling.noise import SobolNoise
from fbjax.processes.sampling.sobol import MAX_POINTS

_SEED: Any = np.uint32(0x51ED270B)  # a law's summary does not depend on the user's key


def path_elements(dynamics: Dynamics) -> int:
    return 2 * dynamics.stages * (dynamics.dim + dynamics.noise_dim) + size_of(dynamics.start())


@kernel("width")
def simulate(dynamics: Dynamics, seed: Array, first: Array, width: int) -> tuple[Array, Array]:
    """`width` noise paths from the `first` on, and the paths that they drive."""
    shape = (dynamics.stages, dynamics.noise_dim)
    noise = SobolNoise(seed, MAX_POINTS, shape, dynamics.dtype).take(first, width)
    return noise, paths_from_start(dynamics, noise)


def simulated_paths(dynamics: Dynamics, seed: Array, count: int) -> tuple[Array, Array]:
    """`count` noise paths, and the paths that they drive."""
    draw = functools.partial(simulate, dynamics, seed)
    return map_chunks(draw, count, path_elements(dynamics))


class Law:
    """A process's law: in closed form where it offers one, and otherwise from one simulation."""

    def __init__(
        self, dynamics: Dynamics, simulated: tuple[Array, Array] | None = None, least: int = 2**11
    ) -> None:
        self.dynamics, self.simulated = dynamics, simulated
        fitting = 2**23 // (dynamics.stages * max(dynamics.dim, dynamics.noise_dim))
        self.count = min(max(power_of_two(fitting), least), 2**15)

    @property
    def samples(self) -> tuple[Array, Array]:
        """Noise paths, and the paths that they drive."""
        self.simulated = self.simulated or simulated_paths(self.dynamics, _SEED, self.count)
        return self.simulated

    def moments(self, lags: int) -> Moments:
        return closed_moments(self.dynamics, lags) or sample_moments(self.samples[1], lags)

    @functools.cached_property
    def variances(self) -> Array:
        return to_host(self.moments(0)).variance

    def noise_metric(self) -> Callable[[Array], Array]:
        """For each stage, how far its noise moves the linearised process's future, (k, k)."""
        closed = jax.eval_shape(type(self.dynamics).effect, self.dynamics, np.int32(0)) is not None
        return functools.partial(_noise_metric, self.dynamics, None if closed else self.samples)


@kernel()
def _noise_metric(dynamics: Dynamics, samples: tuple[Array, Array] | None, t: Array) -> Array:
    effect: Any = dynamics.effect(t)
    if samples:
        noise, paths = samples
        products = matmul((paths - paths.mean(0)).reshape(len(paths), -1).T, noise[:, t])
        by_stage = products.reshape(*paths.shape[1:], -1)
        effect = zero_past_end(from_stage(by_stage, t), t) / len(paths)
    return einsum("sij,sik->jk", jnp.nan_to_num(effect), jnp.nan_to_num(effect))
