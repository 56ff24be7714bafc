"""The scenario tree."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from fbjax._checks import check_count, check_kind, is_concrete, real_arrays
from fbjax._numerics import array_module, map_chunks, stage_cost
from fbjax.kernels.driver import to_host
from fbjax.trees.groups import Groups, at_stage
from fbjax.trees.nodes import breadth_first, check_probabilities, first_nodes
from fbjax.trees.observed import paths_for
from fbjax.trees.topology import Topology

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
    def from_nodes(cls, parent: Any, prob: Any, value: Any) -> "Tree":
        """Build a tree from nodes in any order.

        Args:
            parent: each node's parent, counted from 0; -1 for the root.
            prob: each node's probability given its parent.
            value: (nodes,) or (nodes, D).
        """
        return jax.tree.map(
            jnp.asarray, tree_of_nodes(parent, *real_arrays(prob=prob, value=value))
        )

    def to_nodes(self) -> tuple[NDArray[np.int64], Array, Array]:
        """Parents, conditional probabilities and values (nodes, D): breadth-first, root first."""
        starts = [0, *first_nodes(self.topology)]
        parents = [starts[t] + Groups(self.topology, t).owner for t in range(self.stages)]
        xp = array_module(self.values, self.probs, self.root)
        prob = xp.concatenate([xp.ones(1, self.probs.dtype), self.probs[self.mask]])
        value = xp.concatenate([self.root[None], self.values[self.mask]])
        return np.concatenate([[-1], *parents]), prob, value

    def scenarios(self) -> tuple[Array, Array]:
        """Whole paths (N, T, D), without the root, and their absolute probabilities (N,)."""
        return (_scenarios if array_module(self.values) is np else _jitted_scenarios)(self)

    @functools.partial(jax.jit, static_argnames="stage")
    def clairvoyant(self, stage: int) -> "Tree":
        """The same scenarios, all revealed at `stage` (the paper's Definition 2)."""
        check_count("stage", stage, self.stages)
        t, last = stage - 1, self.stages - 1
        values, probs = stage_values(self), stage_probs(self)
        values[t:] = [at_stage(self.topology, values[s], s, last) for s in range(t, last + 1)]
        revealed = path_probs(self, t, last)
        probs[t:] = [revealed] + [jnp.ones_like(revealed)] * (last - t)
        branching = [*self.topology._counts[:t], Groups(self.topology, t, last).sizes]
        return with_stages(self, values, probs, Topology(branching + [1] * (last - t)))

    def cut(self, stage: int) -> "Tree":
        """The tree up to and including `stage`."""
        check_count("stage", stage, self.stages)
        topology = Topology(self.topology._counts[:stage])
        return dataclasses.replace(
            self,
            values=self.values[:stage, : topology.scenarios],
            probs=self.probs[:stage, : topology.scenarios],
            topology=topology,
            stage_names=self.stage_names and self.stage_names[:stage],
        )

    def subtree(self, stage: int, node: int) -> "Tree":
        """The tree whose root is the `node`-th node (from 0) of `stage` (0 is the root's)."""
        check_count("stage", stage, self.stages - 1, least=0)
        check_count("node", node, (1, *self.topology.widths)[stage] - 1, least=0)
        values, probs, branching = [], [], []
        start, stop = node, node + 1
        for t, counts in enumerate(self.topology._counts[stage:], stage):
            branching.append(counts[start:stop])
            start, stop = int(counts[:start].sum()), int(counts[:stop].sum())
            values.append(self.values[t, start:stop])
            probs.append(self.probs[t, start:stop])
        return dataclasses.replace(
            with_stages(self, values, probs, Topology(branching)),
            root=self.values[stage - 1, node] if stage else self.root,
            stage_names=self.stage_names and self.stage_names[stage:],
        )

    def locate(self, paths: Any) -> Array:
        """Walk paths down the tree, to the nearest child at each stage. It never looks ahead.

        Args:
            paths: `Paths`, or an array (n, t, D) of the first t stages; (n, t) if D = 1.

        Returns:
            Nodes (n, t): path i is at `tree.values[s, nodes[i, s]]` at stage s + 1.
        """
        return _locate(self, paths_for(self, paths))

    def __repr__(self) -> str:
        shape = getattr(self.values, "shape", None)
        return f"Tree({self.topology}, {self.topology.scenarios} scenarios, values {shape})"


def _scenarios(tree: Tree) -> tuple[Array, Array]:
    return node_paths(tree, tree.stages - 1), absolute_probs(tree)[-1]


_jitted_scenarios = jax.jit(_scenarios)


@jax.jit
def _locate(tree: Tree, paths: Array) -> Array:
    groups = [Groups(tree.topology, t) for t in range(paths.shape[1])]
    children = [g.pad(v) for g, v in zip(groups, stage_values(tree), strict=False)]

    def walk(path: Array) -> Array:
        nodes = [jnp.int32(0)]
        for t, siblings in enumerate(groups):
            child = jnp.argmin(stage_cost(children[t][nodes[-1]] - path[t], 2))
            nodes.append((jnp.asarray(siblings.starts)[nodes[-1]] + child).astype(jnp.int32))
        return jnp.stack(nodes[1:])

    return map_chunks(walk, paths, elements=max(g.size for g in groups) * tree.dim)


def require_tree(*trees: Any) -> None:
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


def tree_of_nodes(parent: Any, prob: Any, value: Any) -> Tree:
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


def _padded(stages: Sequence[Any]) -> Any:
    xp, width = array_module(*stages), len(stages[-1])
    return xp.stack([xp.pad(x, [(0, width - len(x))] + [(0, 0)] * (x.ndim - 1)) for x in stages])


def tree_of_stages(topology: Topology, values: Sequence[Any], probs: Sequence[Any]) -> Tree:
    """A tree with root 0 from unpadded stages."""
    zero = array_module(*values).zeros_like(values[0][0])
    return Tree(_padded(values), _padded(probs), zero, topology)


def with_stages(
    tree: Tree, values: Sequence[Array], probs: Sequence[Array], topology: Topology | None = None
) -> Tree:
    return dataclasses.replace(
        tree, values=_padded(values), probs=_padded(probs), topology=topology or tree.topology
    )


def map_values(tree: Tree, function: Callable[[Array], Array]) -> Tree:
    return with_stages(tree, [function(nodes) for nodes in stage_values(tree)], stage_probs(tree))


def stage_values(tree: Tree) -> list[Array]:
    return [tree.values[t, :width] for t, width in enumerate(tree.topology.widths)]


def stage_probs(tree: Tree) -> list[Array]:
    return [tree.probs[t, :width] for t, width in enumerate(tree.topology.widths)]


def absolute_probs(tree: Tree) -> list[Array]:
    probs = stage_probs(tree)
    for t in range(1, tree.stages):
        probs[t] = probs[t] * Groups(tree.topology, t).spread(probs[t - 1])
    return probs


def path_probs(tree: Tree, first: int, last: int) -> Array:
    """The probability of each node of index `last`, given its ancestor above index `first`."""
    probs = tree.probs[first, : tree.topology.widths[first]]
    for t in range(first + 1, last + 1):
        probs = Groups(tree.topology, t).spread(probs) * tree.probs[t, : tree.topology.widths[t]]
    return probs


def node_paths(tree: Tree, last: int, first: int = 0) -> Array:
    """The values from index `first` on the way to each node of index `last`: (nodes, stages, D)."""
    if last < first:
        return jnp.zeros((1, 0, tree.dim), tree.values.dtype)
    widths = tree.topology.widths
    columns = [
        at_stage(tree.topology, tree.values[t, : widths[t]], t, last)
        for t in range(first, last + 1)
    ]
    return array_module(*columns).stack(columns, axis=1)


def expected_futures(tree: Tree) -> list[Array]:
    """For each index t, the mean path from t on given each node: (nodes, T - t, D)."""
    values, probs = stage_values(tree), stage_probs(tree)
    futures = [values[-1][:, None]]
    for t in range(tree.stages - 1, 0, -1):
        ahead = Groups(tree.topology, t).sum(probs[t][:, None, None] * futures[0])
        futures.insert(0, jnp.concatenate([values[t - 1][:, None], ahead], axis=1))
    return futures
