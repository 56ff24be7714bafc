"""The scenario tree."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import NDArray

from fbjax._arguments import check_count, check_kind, outside_package
from fbjax._checks import Numbers, checked_sizes, is_concrete, real_arrays
from fbjax._numerics import array_module
from fbjax.kernels.loops import scan
from fbjax.kernels.staging import algorithm, backend, to_device, to_host
from fbjax.kernels.tables import take
from fbjax.trees.groups import Groups
from fbjax.trees.layout import node_mask, parent_nodes, scenario_nodes
from fbjax.trees.locating import nearest_nodes
from fbjax.trees.nodes import breadth_first, check_probabilities, first_nodes, flat_parents
from fbjax.trees.observed import Observed, paths_for
from fbjax.trees.topology import Topology, child_counts

Result = TypeVar("Result")
Names = tuple[str, ...] | None


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["values", "probs", "root"],
    meta_fields=["topology", "stage_names", "variable_names"],
)
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tree:
    """A scenario tree, as a pytree. Build one with `quantize` or `Tree.from_nodes`.

    Attributes:
        values: node values, (T, N, D), padded with zeros. N is the number of scenarios.
        probs: probabilities conditional on the parent, (T, N), padded with zeros.
        root: the value at stage 0, (D,).

    >>> tree = Tree.from_nodes([-1, 0, 0, 1, 2, 2], [1, .5, .5, 1, .2, .8], [0, 1, 2, 3, 4, 5])
    >>> tree.pred.tolist()
    [[0, 1, 1], [0, 1, 2]]
    """

    values: Array
    probs: Array
    root: Array
    topology: Topology
    stage_names: Names = None
    variable_names: Names = None

    @property
    def stages(self) -> int:
        return self.topology.stages

    @property
    def dim(self) -> int:
        return self.values.shape[-1]

    @property
    def mask(self) -> NDArray[np.bool_]:
        """Which entries of `values` and `probs` are nodes, (T, N)."""
        return np.arange(self.topology.scenarios) < np.array(self.topology.widths)[:, None]

    @property
    def pred(self) -> NDArray[np.int32]:
        """Each scenario's node at each stage, (T, N)."""
        return self.topology.pred

    @classmethod
    def from_nodes(cls, parent: Numbers, prob: Numbers, value: Numbers) -> "Tree":
        """Build a tree from nodes in any order.

        Args:
            parent: each node's parent, counted from 0; -1 for the root.
            prob: each node's probability given its parent.
            value: (nodes,) or (nodes, D).
        """
        return to_device(tree_of_nodes(parent, *real_arrays(prob=prob, value=value)))

    def to_nodes(self) -> tuple[NDArray[np.int64], Array, Array]:
        """Parents, conditional probabilities and values (nodes, D): breadth-first, root first."""
        return flat_parents(self.topology), *_like(self, flat_nodes(self))

    def scenarios(self) -> tuple[Array, Array]:
        """Whole paths (N, T, D), without the root, and their absolute probabilities (N,)."""
        return _like(self, scenarios_of(self))

    def clairvoyant(self, stage: int) -> "Tree":
        """The same scenarios, all revealed at `stage` (the paper's Definition 2)."""
        check_count("stage", stage, self.stages)
        return with_root_notes(to_device(_clairvoyant(self, stage - 1)), self)

    def cut(self, stage: int) -> "Tree":
        """The tree up to and including `stage`."""
        check_count("stage", stage, self.stages)
        topology = Topology(child_counts(self.topology)[:stage])
        names = self.stage_names and self.stage_names[:stage]
        part = _part(self, topology, 0, np.zeros(stage, np.int32))
        part = _like(self, dataclasses.replace(part, root=self.root, stage_names=names))
        return with_root_notes(part, self)

    def subtree(self, stage: int, node: int) -> "Tree":
        """The tree whose root is the `node`-th node (from 0) of `stage` (0 is the root's)."""
        check_count("stage", stage, self.stages - 1, least=0)
        check_count("node", node, (1, *self.topology.widths)[stage] - 1, least=0)
        starts, branching = [], []
        start, stop = node, node + 1
        for counts in child_counts(self.topology)[stage:]:
            branching.append(counts[start:stop])
            start, stop = int(counts[:start].sum()), int(counts[:stop].sum())
            starts.append(start)
        part = _part(self, Topology(branching), stage, np.array(starts, np.int32))
        root = to_host(self.values)[stage - 1, node] if stage else self.root
        names = self.stage_names and self.stage_names[stage:]
        return _like(self, dataclasses.replace(part, root=root, stage_names=names))

    def locate(self, paths: Observed, *, scale: Numbers | None = None) -> Array:
        """Walk paths down the tree, to the nearest child at each stage. It never looks ahead.

        Args:
            paths: `Paths`, or an array (n, t, D) of the first t stages; (n, t) if D = 1. One
                history, (t, D) or (t,), counts as n = 1.
            scale: (D,) or (T, D) numbers to divide the differences by, as in `quantize`.

        Returns:
            Nodes (n, t): path i is at `tree.values[s, nodes[i, s]]` at stage s + 1.
        """
        observed = paths_for(self, paths)
        values = to_host(self.values)
        if scale is not None:
            sizes = checked_sizes(scale, (self.stages, self.dim))
            values, observed = values / sizes[:, None], observed / sizes[: observed.shape[1]]
        return to_device(nearest_nodes(self.topology, values, self.probs, observed))

    def __repr__(self) -> str:
        shape = getattr(self.values, "shape", None)
        return f"Tree({self.topology}, {self.topology.scenarios} scenarios, values {shape})"


def _like(tree: Tree, result: Result) -> Result:
    """A tree in NumPy gives results in NumPy, which keeps float64 when JAX's is off."""
    return result if array_module(tree.values) is np else to_device(result)


@algorithm()
def flat_nodes(tree: Tree) -> tuple[Array, Array]:
    """Conditional probabilities and values, breadth-first from the root."""
    xp, nodes = backend(), np.nonzero(tree.mask)
    prob = xp.concatenate([xp.ones(1, tree.probs.dtype), tree.probs[nodes]])
    return prob, xp.concatenate([tree.root[None], tree.values[nodes]])


@algorithm()
def scenarios_of(tree: Tree) -> tuple[Array, Array]:
    values, probs = along_scenarios((tree.values, tree.probs), tree.topology)
    return values.swapaxes(0, 1), probs.prod(0)


def along_scenarios(by_node: Result, topology: Topology) -> Result:
    """From an entry a node, (T, N, ...), to an entry a scenario."""
    return take(by_node, (np.arange(topology.stages)[:, None], scenario_nodes(topology)))


@algorithm("first")
def node_reach(tree: Tree, first: int = 0) -> Array:
    """Absolute probabilities (T, N); or from index `first` on, those given the stage before."""

    def descend(above: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        probs, parents = stage
        return (probs * above[parents],) * 2

    probs = backend().where(node_mask(tree.topology), tree.probs, 0)
    certain = backend().ones_like(probs[0])
    return scan(descend, certain, (probs[first:], parent_nodes(tree.topology)[first:]))[1]


def parent_reach(tree: Tree) -> Array:
    """For each index t, the absolute probabilities of the stage before, (T, N)."""
    xp, reach = backend(), node_reach(tree)
    return xp.concatenate([(xp.arange(reach.shape[1]) == 0).astype(reach.dtype)[None], reach[:-1]])


def with_default_root(tree: Result, default: bool = True, start: Array | None = None) -> Result:
    """Note that nobody chose the root, and the process's `start` that it then differs from.

    The notes are no part of the pytree, and serve warnings.
    """
    vars(tree).update(_default_root=default, _start=start if default else None)
    return tree


def with_root_notes(tree: Result, original: object) -> Result:
    return with_default_root(tree, has_default_root(original), vars(original).get("_start"))


def has_default_root(tree: object) -> bool:
    return vars(tree).get("_default_root", False)


def warn_of_unused_start(tree: object) -> None:
    """For a tree or a lattice that goes to a solver, whose model may read the root's value."""
    if (start := getattr(tree, "_start", None)) is not None:
        numbers = ", ".join(f"{x:g}" for x in start)
        numbers = numbers if len(start) == 1 else f"[{numbers}]"
        warnings.warn(
            f"The root has the default value 0, but the process starts from {numbers}. Build "
            f"with root={numbers}, or with root=0 to keep it.",
            stacklevel=outside_package(),
        )


def in_precision(tree: Result, dtype: DTypeLike) -> Result:
    return jax.tree.map(lambda x: x if x.dtype == dtype else x.astype(dtype), to_host(tree))


def leftmost_path(tree: Tree) -> Tree:
    return Tree(tree.values[:, :1], tree.probs[:, :1], tree.root, Topology([1] * tree.stages))


@algorithm("t")
def _clairvoyant(tree: Tree, t: int) -> Tree:
    xp, last = backend(), tree.stages - 1
    values = xp.concatenate([tree.values[:t], along_scenarios(tree.values, tree.topology)[t:]])
    revealed = node_reach(tree, t)[-1:]
    probs = xp.concatenate([tree.probs[:t], revealed, xp.ones_like(tree.probs[t + 1 :])])
    branching = [*child_counts(tree.topology)[:t], Groups(tree.topology, t, last).sizes]
    topology = Topology(branching + [1] * (last - t))
    return dataclasses.replace(tree, values=values, probs=probs, topology=topology)


@algorithm("topology", "first")
def _part(tree: Tree, topology: Topology, first: int, starts: np.ndarray) -> Tree:
    """The nodes of `topology`, whose stages begin at index `first` and at these columns."""
    xp, mask = backend(), node_mask(topology)
    rows = first + np.arange(topology.stages)[:, None]
    columns = xp.where(mask, starts[:, None] + xp.arange(topology.scenarios), 0)
    values = xp.where(mask[..., None], tree.values[rows, columns], 0)
    probs = xp.where(mask, tree.probs[rows, columns], 0)
    return dataclasses.replace(tree, values=values, probs=probs, topology=topology)


def require_tree(*trees: Tree) -> None:
    for tree in trees:
        check_kind("The tree", tree, Tree, "a Tree, such as the result of `quantize`")
        if tree.values.ndim != 3:
            raise ValueError(f"Expected one tree, not {tree!r}. Index a batch with `jax.tree.map`.")


def check_tree(tree: Tree) -> None:
    """Check a concrete tree, whose fields may have been changed since it was built."""
    require_tree(tree)
    parent, prob, value = to_host(tree).to_nodes()
    if not (np.isfinite(prob).all() and np.isfinite(value).all()):
        raise ValueError("The tree holds NaN or infinity. Check the values that built it.")
    check_probabilities(parent, prob)
    for field, count in (("stage_names", tree.stages), ("variable_names", tree.dim)):
        names = getattr(tree, field)
        listed = isinstance(names, tuple | list) and all(isinstance(name, str) for name in names)
        if names is not None and not (listed and len(names) == count):
            raise ValueError(f"The tree's {field} must be None or {count} texts, not {names!r}.")


def checked_on_host(tree: Tree) -> Tree:
    """The tree as it leaves the library: checked, and in NumPy arrays."""
    check_tree(tree)
    return to_host(tree)


def tree_of_nodes(parent: Numbers, prob: Array, value: Array) -> Tree:
    """`Tree.from_nodes` for float arrays, which keep their type and precision."""
    topology, order = breadth_first(parent)
    value = value[:, None] if value.ndim == 1 else value
    if prob.shape != order.shape or value.ndim != 2 or len(value) != len(order) or not value.size:
        raise ValueError(
            f"For {len(order)} nodes, prob must be shaped ({len(order)},) and value "
            f"({len(order)},) or ({len(order)}, D), not {prob.shape} and {value.shape}."
        )
    if is_concrete(prob):
        check_probabilities(parent, prob)
    levels = np.split(order, first_nodes(topology))[1:]
    values, probs = _padded([value[i] for i in levels]), _padded([prob[i] for i in levels])
    return Tree(values, probs, value[order[0]], topology)


def _padded(stages: Sequence[Array]) -> Array:
    xp, width = array_module(*stages), len(stages[-1])
    return xp.stack([xp.pad(x, [(0, width - len(x))] + [(0, 0)] * (x.ndim - 1)) for x in stages])


def tree_of_stages(topology: Topology, values: Sequence[Array], probs: Sequence[Array]) -> Tree:
    """A tree with root 0 from unpadded stages."""
    zero = array_module(*values).zeros_like(values[0][0])
    return Tree(_padded(values), _padded(probs), zero, topology)


@algorithm("function")
def map_values(tree: Tree, function: str) -> Tree:
    """Apply "exp" or "log" to every node but the root."""
    xp, mask = backend(), node_mask(tree.topology)[..., None]
    mapped = getattr(xp, function)(xp.where(mask, tree.values, 1))
    return dataclasses.replace(tree, values=xp.where(mask, mapped, 0))


@algorithm()
def held_within(tree: Any, lowest: Array, highest: Array) -> Any:
    """Undo what rounding or a step took beyond the limits (T, D), in a tree or a lattice."""
    xp, values, mask = backend(), tree.values, tree.mask[..., None]
    lowest, highest = (limit[:, None].astype(values.dtype) for limit in (lowest, highest))
    values = xp.where(values < lowest, lowest, xp.where(values > highest, highest, values))
    return dataclasses.replace(tree, values=xp.where(mask, values, 0))


def absolute_probs(tree: Tree) -> list[Array]:
    """For each stage of a tree in NumPy, those of its nodes."""
    return [row[:width] for row, width in zip(node_reach(tree), tree.topology.widths, strict=True)]
