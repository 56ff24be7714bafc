"""Step rules for Algorithm 1: from a batch's projected gradient to a change of the scenarios.

A rule has `init`, which gives its first memory, and `change`. The gradient that it gets is summed
over the batch's samples.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Union

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.checks import is_concrete
from fbjax.basics.numerics import path_cost, ratio
from fbjax.kernels import with_tangent_of
from fbjax.quantizers.algorithm1.batches import Batch
from fbjax.quantizers.algorithm1.derivatives import map_floats
from fbjax.quantizers.algorithm1.subtree import Subtree, node_sizes, project

if TYPE_CHECKING:
    import optax

Step = Union[str, Callable[[Array], Array], "optax.GradientTransformation"]

STEP_RULES = ("damped", "diminishing", "harmonic", "polyak")
DAMPING = 100

Memory = Any  # an optimiser's state


class Schedule(NamedTuple):
    """A step t_k for the k-th sample: one of `STEP_RULES`, or a function of k - 1."""

    rule: str | Callable[[Array], Array]
    subtree: Subtree
    order: int
    radius: Array  # of the cells, at order 1

    def init(self, z: Array) -> None:
        return None

    def change(self, memory: None, z: Array, gradient: Array, batch: Batch) -> tuple[Array, None]:
        step = self._mean_step(batch, z.dtype)
        if self.rule == "polyak":
            step = ratio(step, self._squared_gradient(z, batch))
        if self.rule == "damped":
            step *= self.radius  # order-1 gradients are unit vectors, and so have no length
        sharing = node_sizes(self.subtree)[..., None]
        hits = batch.sizes()[:, None, None] * jnp.ones_like(sharing)
        hits = sharing * project(hits, self.subtree)
        rate = ratio(2 * step, self.radius * sharing)
        return -step * _compounding(rate, hits) * gradient, None

    def _mean_step(self, batch: Batch, dtype: jnp.dtype) -> Array:
        """Average t_k over the batch, at up to 64 of its samples."""
        size = len(batch.samples)
        nodes = min(size, 64)
        within_batch = (jnp.arange(nodes, dtype=dtype) + 0.5) * (size / nodes)
        k = jnp.asarray(batch.seen, dtype) + 0.5 + within_batch
        if callable(self.rule):
            return jnp.mean(jax.vmap(self.rule)(k - 1)).astype(dtype)
        if self.rule in ("harmonic", "polyak"):
            return jnp.mean(1 / k) / (2 if self.rule == "harmonic" else 1)
        return jnp.mean((k + (DAMPING if self.rule == "damped" else 0)) ** -0.75) / 2

    def _squared_gradient(self, z: Array, batch: Batch) -> Array:
        if self.order == 1:
            return self.subtree.stages.sum(dtype=z.dtype)
        return 4 * path_cost(z[batch.cells.best] - batch.samples, 2).mean()


def _compounding(rate: Array, hits: Array) -> Array:
    """Return (1 − (1 − rate)^hits) / (hits · rate): what steps in a row achieve of their sum.

    Each step closes `rate` of the gap that the ones before left, so a batch never overshoots.
    """
    closed = -jnp.expm1(hits * jnp.log1p(-jnp.minimum(rate, 1 - 1e-6)))
    return jnp.where(hits > 1.5, ratio(closed, hits * rate, 1), 1)


class Optimiser(NamedTuple):
    """An optax optimiser. The cost goes along, for line searches and Polyak's rule."""

    transformation: "optax.GradientTransformation"
    subtree: Subtree
    order: int

    def init(self, z: Array) -> Memory:
        return self.transformation.init(z)

    def change(
        self, memory: Memory, z: Array, gradient: Array, batch: Batch
    ) -> tuple[Array, Memory]:
        import optax

        def cost(z: Array) -> Array:
            return path_cost(z[batch.cells.best] - batch.samples, self.order).mean()

        update = optax.with_extra_args_support(self.transformation).update

        def step(mean: Array) -> tuple[Array, Memory]:
            change, new = update(mean, memory, z, value=cost(z), grad=mean, value_fn=cost)
            return change.astype(z.dtype), new

        mean = gradient / len(batch.samples)
        change, new = _with_a_derivative(step, mean) if batch.differentiable else step(mean)
        return project(change, self.subtree), new


def _with_a_derivative(
    step: Callable[[Array], tuple[Array, Memory]], gradient: Array
) -> tuple[Array, Memory]:
    """Return `step(gradient)`, with a derivative even where the optimiser has none."""
    change, memory = found = lax.stop_gradient(step(gradient))
    if "while[" in str(jax.make_jaxpr(step)(gradient)):
        # Reverse mode cannot follow a line search, so the step's length counts as given.
        length = lax.stop_gradient(ratio((change * gradient).sum(), (gradient**2).sum()))
        return with_tangent_of(change, length * gradient), memory
    # Adam and its like take a root of the squared gradient, which has no derivative at 0.
    smooth = step(jnp.where(gradient == 0, 1e-12, gradient))
    return map_floats(with_tangent_of, found, smooth)


def holds_tracers(step: Any) -> bool:
    """Whether a schedule or an optimiser was made from traced numbers, such as a learning rate."""
    if isinstance(step, str):
        return False

    def one_step(z: Array) -> object:
        if not is_optimiser(step):
            return step(z[0])
        import optax

        update = optax.with_extra_args_support(step).update
        return update(z, step.init(z), z, value=z[0], grad=z, value_fn=jnp.sum)

    return not is_concrete(jax.make_jaxpr(one_step)(np.ones(1)).consts)


def is_optimiser(step: object) -> bool:
    return hasattr(step, "init")
