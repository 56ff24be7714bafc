"""A user's own quantizer, as a function of one node."""

import dataclasses
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from fbjax.basics.arguments import check_count, check_kind, warn
from fbjax.basics.checks import is_concrete
from fbjax.basics.numerics import ratio, segment_sum
from fbjax.basics.types import Floats, Indices
from fbjax.kernels import differentiated_as, kernel, node_kernel, power_of_two, take
from fbjax.kernels.devices import device
from fbjax.processes.custom.user_step import Recorded, record
from fbjax.processes.dynamics import Belief, Dynamics
from fbjax.processes.paths import Paths
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.noise import sobol_normals
from fbjax.processes.sampling.sobol import MAX_POINTS
from fbjax.quantizers.forward import Phase, children, grow
from fbjax.quantizers.method import Task
from fbjax.quantizers.observed.splitting import Child, PathPartition, split_nodes
from fbjax.traversal.information import children_beliefs
from fbjax.traversal.nodes import Node, Tables
from fbjax.traversal.tiles import Work
from fbjax.trees.layout import node_mask, parent_nodes
from fbjax.trees.topology import child_counts
from fbjax.trees.tree import Tree

_SUM_TOLERANCE = 1e-4
_ERROR_TEXTS = (
    "The rule",
    "Draw from its `key`, and use jax.numpy, with `jnp.where` in place of `if`. Only `count` is a "
    "plain number.",
)


@dataclasses.dataclass(frozen=True, eq=False)
class NodeRule:
    """Your own quantizer: `rule(key, samples, weights, count, *args) -> (values, probabilities)`.

    The rule is a JAX function that chooses one node's children. `samples` (N, D) are the node's
    next values in your own units, and their `weights` (N,) sum to 1. `count` is a Python integer.
    The rule returns `values` (count, D), and `probabilities` (count,) that sum to 1.

    Attributes:
        args: further arguments, through which `jit`, `vmap` and `grad` pass.
        samples: N for a process, whose samples weigh equally. By default it is 4,096, or 64 a child
            if that is more. From observed paths, a node gets its own paths.

    >>> import fbjax as fb
    >>> def slices(key, samples, weights, count):
    ...     return jnp.sort(samples, 0).reshape(count, -1, 1).mean(1), jnp.ones(count) / count
    >>> tree = fb.quantize(fb.random_walk(1, start=10.0), [2], NodeRule(slices))
    >>> [round(float(value), 2) for value in tree.values.ravel()]
    [9.2, 10.8]
    """

    rule: Callable[..., tuple[Array, Array]]
    args: tuple[object, ...] = ()
    samples: int | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.rule):
            raise ValueError(
                f"rule must be a function of (key, samples, weights, count), not {self.rule!r}."
            )
        check_kind("args", self.args, tuple | list, "a tuple, such as args=(0.5,)")
        if self.samples is not None:
            check_count("samples", self.samples, MAX_POINTS)

    def _from_process(self, dynamics: Dynamics, task: Task) -> Tree:
        counts = np.unique(np.concatenate([np.unique(c) for c in child_counts(task.topology)]))
        size = self.samples or power_of_two(max(4096, 64 * int(counts[-1])))
        rules = {n: self._recorded(n, size, dynamics.dim, dynamics.dtype) for n in counts.tolist()}
        seed = seeds.seed_of(task.key)
        noise = sobol_normals(seed, size, (1, dynamics.noise_dim), dynamics.dtype)
        units = (task.sizes, task.offsets)
        by_rule = partial(_by_rule, dynamics=dynamics, noise=noise, key=task.key, units=units)

        def branch(nodes: Node, beliefs: Belief, t: Array) -> Tables:
            return by_rule(nodes, beliefs, t=t, rule=rules[nodes.live.shape[1]])

        # Tiles are padded with copies of a node. A rule that prints gets a tile for each node.
        prints = any(rule.code.jaxpr.effects for rule in rules.values())
        work = Work(device().tile_elements if prints else 4 * size * dynamics.dim, rounding=None)
        tree = grow([Phase(0, branch, work)], dynamics, task.topology, dynamics.first_belief())[0]
        if is_concrete(tree):
            for t, probs in enumerate(np.asarray(tree.probs)):
                ends = child_counts(task.topology)[t].cumsum()
                _check_probabilities(np.split(probs, ends)[:-1], t)
        return _normalised(tree)

    def _from_paths(self, paths: Paths, task: Task) -> PathPartition:
        dtype, nodes = jax.dtypes.canonicalize_dtype(paths.values.dtype), itertools.count()

        def split(t: int, rows: Indices, count: int) -> list[Child]:
            cloud, weights = paths.values[rows, t], paths.weights[rows] / paths.weights[rows].sum()
            if not np.ptp(cloud, axis=0).any():  # branching is postponed at a constant node
                return [Child(rows, cloud[0], 1.0)]
            size: Any = 1 if task.sizes is None else np.asarray(task.sizes)[t]
            key = jax.random.fold_in(_threefry_key(task.key), next(nodes))
            inputs = (jnp.asarray(x, dtype) for x in (cloud * size, weights))
            found = self._checked(count, key, *inputs, *self.args)
            if not is_concrete(found):
                raise ValueError(
                    "The shape of a tree from observed paths depends on the rule's values, so its "
                    "args cannot be traced. Fit a process to the paths first."
                )
            values, probs = np.asarray(found[0]) / size, np.asarray(found[1], float)
            _check_probabilities([probs], t)
            return _with_nearest_paths(cloud, rows, values, probs)

        return split_nodes(paths, task.topology, split)

    def _recorded(self, count: int, size: int, dim: int, dtype: Any) -> Recorded:
        key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
        inputs = (key, ShapeDtypeStruct((size, dim), dtype), ShapeDtypeStruct((size,), dtype))
        return record(
            partial(self._checked, count), self.rule, inputs, tuple(self.args), _ERROR_TEXTS
        )

    def _checked(
        self, count: int, key: Array, samples: Array, *rest: object
    ) -> tuple[Array, Array]:
        result = self.rule(key, samples, rest[0], count, *rest[1:])
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise ValueError("The rule must return a pair: the values, and their probabilities.")
        values, probs = (jnp.asarray(part, samples.dtype) for part in result)
        if (values.shape, probs.shape) != ((count, samples.shape[1]), (count,)):
            raise ValueError(
                f"For count = {count}, the rule must return values shaped "
                f"({count}, {samples.shape[1]}) and probabilities shaped ({count},), not "
                f"{values.shape} and {probs.shape}."
            )
        return values, probs


# As a pytree, a rule shows `on_any_mesh` the arrays in its args.
jax.tree_util.register_dataclass(NodeRule, ["args"], ["rule", "samples"])


@node_kernel()
def _by_rule(
    node: Node,
    belief: Belief,
    *,
    t: Array,
    rule: Recorded,
    dynamics: Dynamics,
    noise: Array,
    key: Array,
    units: tuple[Array | None, Array | None],
) -> Tables:
    sizes, offsets = units
    size = 1 if sizes is None else take(sizes, t).astype(noise.dtype)
    offset = 0 if offsets is None else take(offsets, t)
    samples = (dynamics.paths(belief, t, noise)[:, 0] + offset) * size
    steps = str(rule.code.jaxpr)
    if ("argmin" in steps or "argmax" in steps) and "cell_weights" not in steps:
        samples = differentiated_as(lambda x: x, _warn_of_fixed_cells)(samples)
    key = jax.random.fold_in(jax.random.fold_in(_threefry_key(key), t), node.index)
    values, probs = rule(key, samples, jnp.full(len(samples), 1 / len(samples), samples.dtype))
    values = values / size - offset
    return children(values, probs, children_beliefs(dynamics, belief, t, values))


def _warn_of_fixed_cells(samples: Array) -> Array:
    warn(
        "The rule uses argmin or argmax, which have no derivative, so the gradient misses the "
        "probability that moves between its cells. Assign the samples with `fb.cell_weights`."
    )
    return samples


def _threefry_key(key: Array) -> Array:
    words = jnp.stack(seeds.pair(seeds.seed_of(key)))
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _check_probabilities(families: list[np.ndarray], t: int) -> None:
    for probs in families:
        if not (abs(probs.sum() - 1) <= _SUM_TOLERANCE and probs.min() >= 0):
            raise ValueError(
                f"At stage {t + 1}, the rule returned probabilities that sum to {probs.sum():.6g}, "
                f"of which the least is {probs.min():.3g}. They must sum to 1, and none may be "
                "negative. Divide them by their sum."
            )


@kernel()
def _normalised(tree: Tree) -> Tree:
    """Scale each node's probabilities to sum to 1. Bad ones become NaN, as `jit` cannot raise."""
    parents, mask = parent_nodes(tree.topology), node_mask(tree.topology)
    sums = jax.vmap(lambda p, i: segment_sum(p, i, len(p))[i])(tree.probs, parents)
    sound = (abs(sums - 1) <= _SUM_TOLERANCE) & (tree.probs >= 0)
    probs = ratio(tree.probs, sums) * jnp.where(sound | ~mask, 1, jnp.nan)
    return dataclasses.replace(tree, probs=probs)


def _with_nearest_paths(cloud: Floats, rows: Indices, values: Floats, probs: Floats) -> list[Child]:
    """Each path goes to its nearest child. A child that gets none borrows its own nearest path."""
    gaps = np.linalg.norm(cloud - values[:, None], axis=2)
    cells = [np.flatnonzero(gaps.argmin(0) == i) for i in range(len(values))]
    return [
        Child(rows[cell if len(cell) else [gap.argmin()]], value, prob)
        for cell, gap, value, prob in zip(cells, gaps, values, probs, strict=True)
    ]
