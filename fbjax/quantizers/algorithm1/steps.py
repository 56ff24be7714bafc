"""Step rules for Algorithm 1: from a batch's projected gradient to a change of the scenarios."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Union

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.checks import is_concrete
from fbjax.basics.numerics import path_cost, ratio
from fbjax.quantizers.algorithm1.subtree import Subtree, node_sizes, project
from fbjax.transport.cells import Cells

if TYPE_CHECKING:
    import optax

Step = Union[str, Callable[[Array], Array], "optax.GradientTransformation"]

STEP_RULES = ("damped", "diminishing", "harmonic", "polyak")
DAMPING = 100

Memory = Any  # an optimiser's state


class Batch(NamedTuple):
    """Samples in their cells. They stand for `size` samples, after `seen` earlier ones."""

    samples: Array
    cells: Cells
    seen: Array
    size: int


class Rule(Protocol):
    def start(self, z: Array) -> Memory: ...

    def change(
        self, memory: Memory, z: Array, gradient: Array, batch: Batch
    ) -> tuple[Array, Memory]:
        """`gradient` is projected, and summed over the batch's samples."""


class Schedule(NamedTuple):
    """A step t_k for the k-th sample: one of `STEP_RULES`, or a function of k - 1."""

    rule: str | Callable[[Array], Array]
    subtree: Subtree
    order: int
    radius: Array  # of the cells, at order 1
    learned: bool = False  # whether the derivative in the rule's own numbers is wanted

    def start(self, z: Array) -> None:
        return None

    def change(self, memory: None, z: Array, gradient: Array, batch: Batch) -> tuple[Array, None]:
        step = self._mean_step(batch, z.dtype)
        if self.rule == "polyak":
            step = ratio(step, self._squared_gradient(z, batch))
        if self.rule == "damped":
            step *= self.radius  # order-1 gradients are unit vectors, and so have no length
        scale = batch.size / len(batch.samples)
        sharing = node_sizes(self.subtree)[..., None]
        hits = lax.stop_gradient(batch.cells.sizes())[:, None] * jnp.ones_like(z[..., 0])
        hits = scale * sharing * project(hits[..., None], self.subtree)
        held = step if self.learned else lax.stop_gradient(step)
        rate = ratio(2 * held, lax.stop_gradient(self.radius) * sharing)
        return -step * _compounding(rate, hits) * scale * gradient, None

    def _mean_step(self, batch: Batch, dtype: jnp.dtype) -> Array:
        """The mean of t_k over the batch, read at up to 64 of its samples."""
        nodes = min(batch.size, 64)
        k = (batch.seen + 0.5 + (jnp.arange(nodes) + 0.5) * (batch.size / nodes)).astype(dtype)
        if callable(self.rule):
            step = jnp.mean(jax.vmap(self.rule)(k - 1)).astype(dtype)
            return step if self.learned else lax.stop_gradient(step)
        if self.rule in ("harmonic", "polyak"):
            return jnp.mean(1 / k) / (2 if self.rule == "harmonic" else 1)
        return jnp.mean((k + (DAMPING if self.rule == "damped" else 0)) ** -0.75) / 2

    def _squared_gradient(self, z: Array, batch: Batch) -> Array:
        if self.order == 1:
            return self.subtree.stages.sum(dtype=z.dtype)
        return 4 * path_cost(z[batch.cells.best] - batch.samples, 2).mean()


def _compounding(rate: Array, hits: Array) -> Array:
    """What `hits` steps in a row achieve, as a share of their sum: 1 for a single hit.

    Each step closes `rate` of the gap that the ones before left, so a batch never overshoots.
    """
    closed = -jnp.expm1(hits * jnp.log1p(-jnp.minimum(rate, 1 - 1e-6)))
    return jnp.where(hits > 1.5, ratio(closed, hits * rate, 1), 1)


class Optimiser(NamedTuple):
    """An optax optimiser. The cost goes along, for line searches and Polyak's rule."""

    transformation: "optax.GradientTransformation"
    subtree: Subtree
    order: int

    def start(self, z: Array) -> Memory:
        return self.transformation.init(z)

    def change(
        self, memory: Memory, z: Array, gradient: Array, batch: Batch
    ) -> tuple[Array, Memory]:
        import optax

        def cost(z: Array) -> Array:
            return path_cost(z[batch.cells.best] - batch.samples, self.order).mean()

        mean = gradient / len(batch.samples)
        update = optax.with_extra_args_support(self.transformation).update
        change, memory = update(mean, memory, z, value=cost(z), grad=mean, value_fn=cost)
        return project(change.astype(z.dtype), self.subtree), memory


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
