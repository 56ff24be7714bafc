"""The Markov lattice."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from fbjax.basics import tpu
from fbjax.basics.arguments import check_count, check_kind
from fbjax.basics.checks import (
    PROBABILITY_TOLERANCE,
    Numbers,
    checked_key,
    checked_sizes,
    is_concrete,
    real_arrays,
)
from fbjax.basics.numerics import matmul, stage_cost
from fbjax.kernels import kernel, on_any_mesh, pytree, scan, static, to_device, to_host
from fbjax.trees.layout import mask_of
from fbjax.trees.observed import Observed, paths_for
from fbjax.trees.roots import with_root_notes
from fbjax.trees.topology import MAX_STAGES, Topology
from fbjax.trees.tree import Names, Tree, padded_stages

MAX_TRANSITIONS = 100_000_000


@pytree
class Lattice:
    """A few nodes a stage, and the probabilities of moving between them, as a pytree.

    Build one with `lattice` or `Lattice.from_arrays`. Its size is linear in the horizon.

    Attributes:
        values: (T, N, D), padded with zeros. N is the largest of `counts`.
        transitions: (T, N, N), padded with zeros. Entry [t, i, j] leads from node i of the stage
            before to node j of index t. The root is the only node before index 0.
        root: the value at stage 0, (D,).
        counts: each stage's number of nodes.
        states: each node's state, (T, N, S), if a `StateSpace` was quantized in it; else None.
        cycle: if the lattice repeats for ever, the stages of one round. Its last stage T then has
            the nodes of stage T − cycle, and goes on as that does.

    >>> coin = Lattice.from_arrays([[0, 1], [0, 1]], [[[0.5, 0.5]], [[1, 0], [0.5, 0.5]]])
    >>> coin.marginals().tolist()
    [[0.5, 0.5], [0.75, 0.25]]
    """

    values: Array
    transitions: Array
    root: Array
    counts: tuple[int, ...] = static()
    states: Array | None = None
    stage_names: Names = static(default=None)
    variable_names: Names = static(default=None)
    cycle: int | None = static(default=None)

    @property
    def stages(self) -> int:
        return len(self.counts)

    @property
    def dim(self) -> int:
        return self.values.shape[-1]

    @property
    def mask(self) -> NDArray[np.bool_]:
        """Which entries of `values` are nodes, (T, N)."""
        return mask_of(self.counts)

    @classmethod
    def from_arrays(
        cls, values: Sequence[Numbers], transitions: Sequence[Numbers], cycle: int | None = None
    ) -> "Lattice":
        """The inverse of `to_arrays`. A stage of one variable may be a flat list.

        The root's value is 0. `dataclasses.replace(lattice, root=array)` gives it another.
        """
        if not len(values) or len(values) != len(transitions):
            raise ValueError(
                f"Give one matrix for each of the {len(values)} stages, not {len(transitions)}. "
                "The first has one row, for the root."
            )
        named = {f"values[{t}]": x for t, x in enumerate(values)}
        arrays = real_arrays(**named, **{f"transitions[{t}]": x for t, x in enumerate(transitions)})
        return to_device(lattice_of_stages(arrays[: len(values)], arrays[len(values) :], cycle))

    def to_arrays(self) -> tuple[list[NDArray[np.float64]], list[NDArray[np.float64]]]:
        """For each stage, its values (N_t, D) and its transitions (N_(t-1), N_t), with N_0 = 1.

        They are float64, and each row is scaled to sum to one at that precision.
        """
        values, transitions = (list(map(np.float64, x)) for x in stages_of(checked_lattice(self)))
        return values, [rows / rows.sum(1, keepdims=True) for rows in transitions]  # type: ignore[return-value]

    @on_any_mesh
    def marginals(self) -> Array:
        """Each node's probability, (T, N)."""
        if isinstance(self.transitions, Array):
            return marginals_of(self)
        root = np.eye(1, max(self.counts), dtype=self.transitions.dtype)[0]
        return np.stack(list(itertools.accumulate(self.transitions, np.matmul, initial=root))[1:])

    @on_any_mesh
    def sample(self, key: Array | int, count: int) -> Array:
        """Draw independent paths, shaped (count, T, D)."""
        check_count("count", count)
        return _sample(self, checked_key(key), count)

    @on_any_mesh
    def locate(self, paths: Observed, *, scale: Numbers | None = None) -> Array:
        """The nearest node (n, t) to each value of paths (n, t, D), as in `Tree.locate`."""
        sizes = checked_sizes(1.0 if scale is None else scale, (self.stages, self.dim))
        return _locate(self, paths_for(self, paths), sizes)

    @on_any_mesh
    def to_tree(self) -> Tree:
        """Every path through the lattice. Outside `jit`, those of probability 0 are left out."""
        transitions = stages_of(to_host(self))[1]
        possible: list[Any] = [
            x > 0 if is_concrete(x) else np.ones(x.shape, bool) for x in transitions
        ]
        paths = np.ones(1)
        for allowed in possible:
            paths = np.minimum(paths @ allowed, 1e30)
        if paths.sum() * self.stages > MAX_TRANSITIONS:
            raise ValueError(
                f"This lattice has {'over ' * bool(paths.max() == 1e30)}{paths.sum():.3g} paths, "
                f"and a tree's stages × scenarios is limited to {MAX_TRANSITIONS:,}. Work on the "
                "lattice, or quantize its source into a tree."
            )
        nodes, branching, before, reached = np.zeros(1, int), [], [], []
        for allowed in possible:
            branching.append(allowed.sum(1)[nodes])
            parent, child = np.nonzero(allowed[nodes])
            before.append(nodes[parent])
            reached.append(nodes := child)
        topology, t = Topology(branching), np.arange(self.stages)[:, None]
        start, end = (padded_stages(x, topology) for x in (before, reached))
        mask = mask_of(topology.widths)
        values = self.values[t, end] * mask[..., None]
        probs = self.transitions[t, start, end] * mask
        tree = Tree(values, probs, self.root, topology, self.stage_names, self.variable_names)
        return with_root_notes(tree, self)

    def __repr__(self) -> str:
        counts = "..".join(map(str, dict.fromkeys([min(self.counts), max(self.counts)])))
        cycle = f", a cycle of {self.cycle}" if self.cycle else ""
        shape = getattr(self.values, "shape", None)
        return f"Lattice({self.stages} stages of {counts} nodes{cycle}, values {shape})"


def parent_counts(counts: Sequence[int]) -> tuple[int, ...]:
    return (1, *counts[:-1])


def parent_mask(counts: Sequence[int]) -> NDArray[np.bool_]:
    """Mark the rows of `transitions` that belong to nodes."""
    return np.arange(max(counts)) < np.array(parent_counts(counts))[:, None]


def check_counts(counts: Sequence[int]) -> None:
    check_count("The number of stages", len(counts), MAX_STAGES)
    for t, count in enumerate(counts, 1):
        check_count(f"The number of nodes of stage {t}", count)
    if len(counts) * int(max(counts)) ** 2 > MAX_TRANSITIONS:
        raise ValueError(
            f"The lattice is too large: stages × nodes² is limited to {MAX_TRANSITIONS:,}. Over "
            f"{len(counts):,} stages, use at most {int((MAX_TRANSITIONS / len(counts)) ** 0.5):,} "
            "nodes."
        )


def check_cycle(cycle: int | None, stages: int) -> None:
    if cycle is None:
        return
    check_count("cycle", cycle)
    if cycle >= stages:
        raise ValueError(
            f"A cycle of {cycle} needs at least {cycle + 1} stages, not {stages}: one round, and "
            "the first stage of the next, which shows how a round leads into another."
        )


def stages_of(lattice: Lattice) -> tuple[list[Array], list[Array]]:
    """Return each stage's values and transitions, without padding."""
    sizes = list(enumerate(zip(parent_counts(lattice.counts), lattice.counts, strict=True)))
    values = [lattice.values[t, :count] for t, (_, count) in sizes]
    return values, [lattice.transitions[t, :before, :count] for t, (before, count) in sizes]


def lattice_of_stages(
    values: Sequence[Array], transitions: Sequence[Array], cycle: int | None = None
) -> Lattice:
    """Build a lattice with the root 0. The arrays keep their type and precision."""
    values = [x[:, None] if x.ndim == 1 else x for x in values]
    if any(x.ndim != 2 or x.shape[1] != values[0].shape[1] or not x.size for x in values):
        raise ValueError("Each stage's values must be shaped (nodes, D), with the same D.")
    counts = tuple(len(x) for x in values)
    check_counts(counts)
    shapes = zip(parent_counts(counts), counts, strict=True)
    for t, (matrix, shape) in enumerate(zip(transitions, shapes, strict=True)):
        if matrix.shape != shape:
            raise ValueError(
                f"The transitions into stage {t + 1} must be shaped {shape}, not {matrix.shape}."
            )
    stack = _stacked_on_host if is_concrete(values, transitions) else _stacked
    width, dim = max(counts), values[0].shape[1]
    root: Any = np.zeros(dim, values[0].dtype)
    padded = stack(values, (width, dim)), stack(transitions, (width, width))
    lattice = Lattice(*padded, root, counts, cycle=cycle)
    check_cycle(cycle, len(counts))
    return checked_lattice(lattice) if is_concrete(lattice) else lattice


def _stacked(stages: Sequence[Array], shape: tuple[int, int]) -> Array:
    return jnp.stack([jnp.zeros(shape, x.dtype).at[: len(x), : x.shape[1]].set(x) for x in stages])


def _stacked_on_host(stages: Sequence[Array], shape: tuple[int, int]) -> Any:
    return np.stack([np.pad(x, [(0, n) for n in np.subtract(shape, x.shape)]) for x in stages])


def require_lattice(lattice: Lattice) -> None:
    check_kind("The lattice", lattice, Lattice, "a Lattice, such as the result of `lattice`")
    if lattice.values.ndim != 3:
        raise ValueError(f"Expected one lattice, not {lattice!r}. Index a batch with jax.tree.map.")


def checked_lattice(lattice: Lattice) -> Lattice:
    """Check a concrete lattice, whose fields may have been changed, and return it in NumPy."""
    require_lattice(lattice)
    lattice = with_root_notes(to_host(lattice), lattice)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(lattice)):
        raise ValueError("The lattice holds NaN or infinity. Check the values that built it.")
    for t, matrix in enumerate(stages_of(lattice)[1], 1):
        sums = matrix.sum(1, dtype=np.float64)
        if (wrong := (abs(sums - 1) > PROBABILITY_TOLERANCE) | (matrix < 0).any(1)).any():
            raise ValueError(
                f"Row {wrong.argmax()} of the transitions into stage {t} is no probability law: it "
                f"sums to {sums[wrong.argmax()]:.9g}, and its least entry is "
                f"{matrix[wrong.argmax()].min():g}. A row holds the moves from one node."
            )
    check_cycle(lattice.cycle, lattice.stages)
    if lattice.cycle:
        values, last = stages_of(lattice)[0], lattice.stages
        if not np.array_equal(values[-1], values[-1 - lattice.cycle]):
            raise ValueError(
                f"With a cycle of {lattice.cycle}, stage {last} must have the nodes of stage "
                f"{last - lattice.cycle}, in the same order. Give both the same values."
            )
    return lattice


@kernel()
def marginals_of(lattice: Lattice) -> Array:
    def advance(before: Array, transitions: Array) -> tuple[Array, Array]:
        return (matmul(before, transitions),) * 2

    root = (jnp.arange(max(lattice.counts)) == 0).astype(lattice.transitions.dtype)
    return scan(advance, root, lattice.transitions)[1]


def paths_from_uniforms(lattice: Lattice, levels: Array) -> Array:
    """Return the paths (n, T, D) that uniform levels (n, T) pick, by inverting each row's law."""

    def advance(nodes: Array, stage: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        values, transitions, level = stage
        mass = transitions.cumsum(1)
        nodes = (mass[nodes] <= level[:, None] * mass[nodes, -1:]).sum(1, dtype=np.int32)
        return nodes, values[nodes]

    stages = (lattice.values, lattice.transitions, levels.T)
    return scan(advance, np.zeros(len(levels), np.int32), stages)[1].swapaxes(0, 1)


@kernel("count")
def _sample(lattice: Lattice, key: Array, count: int) -> Array:
    levels = tpu.draw(jax.random.uniform, key, (count, lattice.stages), lattice.values.dtype)
    return paths_from_uniforms(lattice, levels)


@kernel()
def _locate(lattice: Lattice, paths: Array, sizes: Array) -> Array:
    def nearest(stage: tuple[Array, ...]) -> Array:
        values, possible, observed, size = stage
        costs = stage_cost((values - observed[:, None]) / size, 2)
        return jnp.where(possible, costs, jnp.inf).argmin(1).astype(jnp.int32)

    seen = paths.shape[1]
    stages = (lattice.values[:seen], marginals_of(lattice)[:seen] > 0, paths.swapaxes(0, 1))
    return lax.map(nearest, (*stages, sizes[:seen])).T
