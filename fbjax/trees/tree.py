"""The scenario tree."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import NDArray

from fbjax.basics.arguments import check_count, check_kind
from fbjax.basics.checks import Numbers, checked_sizes, is_concrete, real_arrays
from fbjax.basics.types import Result
from fbjax.kernels import kernel, on_any_mesh, pytree, scan, static, take, to_device, to_host
from fbjax.trees.layout import mask_of, node_mask, parent_nodes, scenario_nodes
from fbjax.trees.nodes import breadth_first, check_probabilities, first_nodes, flat_parents
from fbjax.trees.observed import Observed, nearest_nodes, paths_for
from fbjax.trees.roots import with_root_notes
from fbjax.trees.topology import Groups, Topology, child_counts

Names = tuple[str, ...] | None


@pytree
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
    topology: Topology = static()
    stage_names: Names = static(default=None)
    variable_names: Names = static(default=None)

    @property
    def stages(self) -> int:
        return self.topology.stages

    @property
    def dim(self) -> int:
        return self.values.shape[-1]

    @property
    def mask(self) -> NDArray[np.bool_]:
        """Which entries of `values` and `probs` are nodes, (T, N)."""
        return mask_of(self.topology.widths)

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
        if isinstance(self.values, Array):
            return flat_parents(self.topology), *flat_nodes(self)
        prob, value = np.insert(self.probs[self.mask], 0, 1), self.values[self.mask]
        return flat_parents(self.topology), prob, np.vstack([self.root, value])

    @on_any_mesh
    def scenarios(self) -> tuple[Array, Array]:
        """Whole paths (N, T, D), without the root, and their absolute probabilities (N,)."""
        if isinstance(self.values, Array):
            return _scenarios(self)
        nodes = (np.arange(self.stages)[:, None], self.pred)
        return self.values[nodes].swapaxes(0, 1), self.probs[nodes].prod(0)

    def clairvoyant(self, stage: int) -> "Tree":
        """The same scenarios, all revealed at `stage` (the paper's Definition 2)."""
        check_count("stage", stage, self.stages)
        return with_root_notes(_clairvoyant(self, stage - 1), self)

    def cut(self, stage: int) -> "Tree":
        """The tree up to and including `stage`."""
        check_count("stage", stage, self.stages)
        topology = Topology(child_counts(self.topology)[:stage])
        names = self.stage_names and self.stage_names[:stage]
        part = _part(self, topology, 0, np.zeros(stage, np.int32))
        part = dataclasses.replace(part, stage_names=names)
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
        root = self.values[stage - 1, node] if stage else self.root
        names = self.stage_names and self.stage_names[stage:]
        return dataclasses.replace(part, root=root, stage_names=names)

    @on_any_mesh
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
        values = self.values
        if scale is not None:
            sizes = checked_sizes(scale, (self.stages, self.dim))
            values, observed = values / sizes[:, None], observed / sizes[: observed.shape[1]]
        return nearest_nodes(self.topology, values, self.probs, observed)

    def __repr__(self) -> str:
        shape = getattr(self.values, "shape", None)
        return f"Tree({self.topology}, {self.topology.scenarios} scenarios, values {shape})"


@kernel()
def flat_nodes(tree: Tree) -> tuple[Array, Array]:
    """Return conditional probabilities and values, breadth-first from the root."""
    nodes = np.nonzero(tree.mask)
    prob = jnp.concatenate([jnp.ones(1, tree.probs.dtype), tree.probs[nodes]])
    return prob, jnp.concatenate([tree.root[None], tree.values[nodes]])


def scenarios_of(tree: Tree) -> tuple[Array, Array]:
    """Return the scenarios for a kernel. The host gathers concrete ones, which compiles nothing."""
    return to_device(to_host(tree).scenarios(), beside=tree.values)


@kernel()
def _scenarios(tree: Tree) -> tuple[Array, Array]:
    values, probs = along_scenarios((tree.values, tree.probs), tree.topology)
    return values.swapaxes(0, 1), probs.prod(0)


def along_scenarios(by_node: Result, topology: Topology) -> Result:
    """Turn tables (T, N, ...) with an entry a node into tables with an entry a scenario."""
    return take(by_node, (np.arange(topology.stages)[:, None], scenario_nodes(topology)))


@kernel("first")
def node_probabilities(tree: Tree, first: int = 0) -> Array:
    """Return absolute probabilities (T, N), or from index `first` those given the stage before."""

    def descend(above: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        probs, parents = stage
        return (probs * above[parents],) * 2

    probs = jnp.where(node_mask(tree.topology), tree.probs, 0)
    certain = jnp.ones_like(probs[0])
    return scan(descend, certain, (probs[first:], parent_nodes(tree.topology)[first:]))[1]


def parent_probabilities(tree: Tree) -> Array:
    """Return for each index t the absolute probabilities of the stage before, (T, N)."""
    reach = node_probabilities(tree)
    return jnp.vstack([jnp.eye(1, reach.shape[1], dtype=reach.dtype), reach[:-1]])


def with_arrays(tree: Tree, **arrays: Any) -> Tree:
    """Replace a tree's arrays by NumPy's, which its annotations do not allow."""
    return dataclasses.replace(tree, **arrays)


def in_precision(tree: Result, dtype: DTypeLike) -> Result:
    return jax.tree.map(lambda x: x if x.dtype == dtype else x.astype(dtype), tree)


@kernel()
def leftmost_path(tree: Tree) -> Tree:
    return _part(tree, Topology([1] * tree.stages), 0, np.zeros(tree.stages, np.int32))


@kernel("t")
def _clairvoyant(tree: Tree, t: int) -> Tree:
    last = tree.stages - 1
    values = jnp.concatenate([tree.values[:t], along_scenarios(tree.values, tree.topology)[t:]])
    revealed = node_probabilities(tree, t)[-1:]
    probs = jnp.concatenate([tree.probs[:t], revealed, jnp.ones_like(tree.probs[t + 1 :])])
    branching = [*child_counts(tree.topology)[:t], Groups(tree.topology, t, last).sizes]
    topology = Topology(branching + [1] * (last - t))
    return dataclasses.replace(tree, values=values, probs=probs, topology=topology)


def _part(tree: Tree, topology: Topology, first: int, starts: np.ndarray) -> Tree:
    """Cut out the nodes of `topology`, whose stages begin at index `first` and these columns."""
    mask, rows = mask_of(topology.widths), first + np.arange(topology.stages)[:, None]
    columns = (starts[:, None] + np.arange(topology.scenarios)) * mask
    values, probs = tree.values[rows, columns] * mask[..., None], tree.probs[rows, columns] * mask
    return dataclasses.replace(tree, values=values, probs=probs, topology=topology)


def require_tree(*trees: Tree) -> None:
    for tree in trees:
        check_kind("The tree", tree, Tree, "a Tree, such as the result of `quantize`")
        if tree.values.ndim != 3:
            raise ValueError(f"Expected one tree, not {tree!r}. Index a batch with `jax.tree.map`.")


def checked_tree(tree: Tree) -> Tree:
    """Check a concrete tree, whose fields may have been changed, and return it in NumPy."""
    require_tree(tree)
    tree, shape = to_host(tree), (tree.stages, tree.topology.scenarios)
    if not tree.values.shape[:2] == tree.probs.shape == shape:
        raise ValueError(f"The values and probs of {tree!r} must begin with the shape {shape}.")
    parent, prob, value = tree.to_nodes()
    if not (np.isfinite(prob).all() and np.isfinite(value).all()):
        raise ValueError("The tree holds NaN or infinity. Check the values that built it.")
    check_probabilities(parent, prob)
    for field, count in (("stage_names", tree.stages), ("variable_names", tree.dim)):
        names = getattr(tree, field)
        listed = isinstance(names, tuple | list) and all(isinstance(name, str) for name in names)
        if names is not None and not (listed and len(names) == count):
            raise ValueError(f"The tree's {field} must be None or {count} texts, not {names!r}.")
    return tree


def tree_of_nodes(parent: Numbers, prob: Any, value: Any) -> Tree:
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
    mask = mask_of(topology.widths)
    nodes = order[(first_nodes(topology)[:, None] + np.arange(topology.scenarios)) * mask]
    return Tree(value[nodes] * mask[..., None], prob[nodes] * mask, value[order[0]], topology)


def padded_stages(stages: Sequence[np.ndarray], topology: Topology) -> Any:
    """Put each stage's own rows into a table in the tree's layout."""
    table = np.zeros((topology.stages, topology.scenarios, *stages[0].shape[1:]), stages[0].dtype)
    table[mask_of(topology.widths)] = np.concatenate(stages)
    return table


def tree_of_stages(topology: Topology, values: Sequence[Any], probs: Sequence[Any]) -> Tree:
    """Build a tree in NumPy with the root 0, from unpadded stages."""
    zero: Any = np.zeros_like(values[0][0])
    return Tree(padded_stages(values, topology), padded_stages(probs, topology), zero, topology)


@kernel("function")
def map_values(tree: Tree, function: str) -> Tree:
    """Apply "exp" or "log" to every node but the root."""
    mask = node_mask(tree.topology)[..., None]
    mapped = getattr(jnp, function)(jnp.where(mask, tree.values, 1))
    return dataclasses.replace(tree, values=jnp.where(mask, mapped, 0))


@kernel()
def clip_values(tree: Any, lowest: Array, highest: Array) -> Any:
    """Undo what rounding or a step took beyond the limits (T, D), in a tree or a lattice."""
    values, mask = tree.values, tree.mask[..., None]
    lowest, highest = (limit[:, None].astype(values.dtype) for limit in (lowest, highest))
    values = jnp.where(values < lowest, lowest, jnp.where(values > highest, highest, values))
    return dataclasses.replace(tree, values=jnp.where(mask, values, 0))


def absolute_probs(tree: Tree) -> list[np.ndarray]:
    """Return the absolute probabilities of a concrete tree's nodes, stage by stage."""
    reach = [np.ones(1, tree.probs.dtype)]
    for probs, counts in zip(np.asarray(tree.probs), child_counts(tree.topology), strict=True):
        reach.append(probs[: counts.sum()] * reach[-1].repeat(counts))
    return reach[1:]
