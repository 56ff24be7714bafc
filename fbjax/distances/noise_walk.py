"""Walking a process's noise down any tree.

Each node splits the noise space into one cell a child, whose mass is the child's probability. The
cells see only the fresh noise, so the walk couples process and tree without looking ahead. A
child's cost for a noise value is that of the whole future, judged by its mean and its spread.
"""

import itertools
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import indices, matmul, safe_root, total
from fbjax.kernels import blank_tables, checkpointed, fold, kernel, node_kernel, take, to_device
from fbjax.kernels.cells import smallest
from fbjax.kernels.sizes import power_of_two, table_rows
from fbjax.processes.dynamics import Belief, Dynamics, FutureMoments
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.noise import sobol_normals
from fbjax.transport.cells import BANDWIDTH, crossing_rate
from fbjax.transport.semidiscrete import differentiable_partition, two_best
from fbjax.traversal.information import futures_of, live_probs, parent_beliefs, trackable_shares
from fbjax.traversal.nodes import Node, Tables, Visit, for_nodes, in_tree, of_children, of_parents
from fbjax.traversal.tiles import Work, tiles
from fbjax.trees.layout import branching_stages
from fbjax.trees.topology import Groups
from fbjax.trees.tree import Tree

_CELL_SAMPLES = 1024


class CellTables(NamedTuple):
    """Tables over the children of the stages that branch, and then over their parents."""

    potentials: Array
    probs: Array
    temperature: Array
    margin: Array
    mass_error: Array


class _Families(NamedTuple):
    """Tables over the parents and children, padded so that other trees reuse the kernel."""

    beliefs: Belief
    first_child: Array  # within its stage
    children: Array  # how many each parent has
    futures: FutureMoments


class NoiseWalk:
    """A bicausal coupling of a process and a tree."""

    def __init__(self, dynamics: Dynamics, tree: Tree, order: int) -> None:
        self.dynamics, self.tree, self.order, topology = dynamics, tree, order, tree.topology
        stages = branching_stages(topology)
        beliefs, self.parent_row = parent_beliefs(dynamics, tree, stages.tolist(), table_rows)
        futures = futures_of(tree, table_rows)
        groups = [Groups(topology, t) for t in stages]
        self.height = table_rows(max(1, sum(stage.count for stage in groups)))
        places = np.zeros((2, self.height), np.int32)
        for t, stage in zip(stages, groups, strict=True):
            places[:, self.parent_row[t] :][:, : stage.count] = stage.starts, stage.sizes
        self.families = _Families._make(
            (beliefs, *to_device(tuple(places)), FutureMoments(*futures[:2]))
        )
        self.child_row = futures.first_row
        self.trackable = trackable_shares(topology, tree.dim, dynamics.dtype)
        work = Work(_CELL_SAMPLES * max(32, tree.stages * tree.dim), passes=2 * 8)
        self.visit = Visit(topology, stages, work.node_by_node(4))
        # A stage that does not branch leaves each path's place among the nodes as it is.
        self.sizes = {int(t): batch.widest for batch in tiles(*self.visit) for t in batch.t}

    def blank_cells(self) -> CellTables:
        zero = np.zeros((), self.dynamics.dtype)
        shapes = ((len(self.families.futures.mean),), (self.height,))
        by_child, by_parent = blank_tables(shapes, (zero,) * 2, (zero,) * 3)
        return CellTables(*by_child, *by_parent)

    def fit_cells(self, seed: Array, solved: CellTables) -> CellTables:
        """Fit each node's cells, starting from `solved` ones of other samples, or from blanks."""
        dynamics, blank = self.dynamics, self.blank_cells()
        draw = partial(sobol_normals, seed, shape=(dynamics.noise_dim,), dtype=dynamics.dtype)
        noise = {
            n: draw(power_of_two(max(_CELL_SAMPLES, 64 * n))) for n in set(self.sizes.values())
        }
        fit = partial(_fit_cells, dynamics=dynamics, trackable=self.trackable, order=self.order)
        tables: Tables = {"probs": self.tree.probs, "by child": blank[:2], "by parent": blank[2:]}
        tables |= {"potentials": solved.potentials, "temperature": solved.temperature}
        parents, children = self.parent_row, self.child_row
        reads = [of_parents("beliefs", parents), of_children("futures", children)]
        reads += [of_children("potentials", children), of_parents("temperature", parents)]
        tables = for_nodes(
            checkpointed(lambda nodes, *rows, t: fit(nodes, *rows, t=t, noise=noise[nodes.widest])),
            self.visit,
            tables | self.families._asdict(),
            [*reads, in_tree("probs", self.tree.topology)],
            [of_children("by child", children), of_parents("by parent", parents)],
        )
        return CellTables(*tables["by child"], *tables["by parent"])

    def descend(self, cells: CellTables, noise: Array, tie_seed: Array) -> tuple[Array, Array]:
        """Return each noise path's scenario, and a weight of 1 that carries derivatives."""
        batches = []
        for size, run in itertools.groupby(self.sizes, self.sizes.__getitem__):
            t = np.array(list(run), np.int32)
            ranks = np.tile(indices(size), (len(t), 1))
            batches.append((t, self.parent_row[t], self.child_row[t], self.trackable[t], ranks))
        step = partial(_choose, self.dynamics, self.families, cells, noise, tie_seed, self.order)
        at_root: Any = (np.zeros(len(noise), np.int32), np.ones(len(noise), noise.dtype))
        return fold(step, at_root, batches)


def _costs(process: FutureMoments, children: FutureMoments, trackable: Array, order: int) -> Array:
    """The expected cost of the future with each child, (B,).

    The two futures are taken to be correlated as far as later branching can follow the process.
    """
    gaps = (process.mean - children.mean) ** 2
    gaps += (trackable * process.deviation - children.deviation) ** 2
    if order == 2:  # what no branching follows costs the same with every child
        return gaps.sum((1, 2))
    return safe_root((gaps + (1 - trackable**2) * process.deviation**2).sum(2), 2).sum(1)


def _square_gaps(size: Array, x: Array, y: Array) -> Array:
    """‖size · x − y‖² for samples x and children y, (B, n), up to a term that all y share."""
    # Expanded, the squares are a matrix product. A sample as origin avoids cancellation.
    origin = lax.stop_gradient(x[0])
    x, y = x - origin, y - size * origin
    products = matmul((size * y).reshape(len(y), -1), x.reshape(len(x), -1).T)
    # ‖x‖² moves no cell. Only its size matters, to `partition`'s allowance for rounding.
    return (y**2).sum((1, 2))[:, None] - 2 * products + ((size * x[:16]) ** 2).sum((1, 2)).mean()


@node_kernel("order", iterative=True)
def _fit_cells(
    node: Node,
    belief: Belief,
    children: FutureMoments,
    potentials: Array,
    temperature: Array,
    probs: Array,
    *,
    t: Array,
    dynamics: Dynamics,
    trackable: Array,
    noise: Array,
    order: int,
) -> Tables:
    trackable = take(trackable, t)
    if order == 1:
        futures = jax.vmap(partial(dynamics.future_moments, belief, t))(noise)
        table = jax.vmap(_costs, (0, None, None, None), 1)(futures, children, trackable, order)
    else:
        factors = jax.vmap(partial(dynamics.future_factors, belief, t), out_axes=(None, 0))
        (mean, deviation), samples = factors(noise)
        table = _square_gaps(mean, samples.mean, children.mean)
        table += _square_gaps(trackable * deviation, samples.deviation, children.deviation)
    probs = live_probs(probs, node)
    potentials, *others = differentiable_partition(table, probs, (potentials, temperature))
    return {"by child": (potentials, probs), "by parent": tuple(others)}


@kernel("order")
def _choose(
    dynamics: Dynamics,
    families: _Families,
    cells: CellTables,
    noise: Array,
    tie_seed: Array,
    order: int,
    walk: tuple[Array, Array],
    stage: tuple[Array, ...],
) -> tuple[Array, Array]:
    """Move each path to its next node. Its weight's derivative is that of the cell's mass."""
    (node, weight), (t, parent_row, child_row, trackable, ranks) = walk, stage
    beliefs, futures, parents = families.beliefs, families.futures, parent_row + node
    temperature, typical_margin, first, count = take((*cells[2:4], *families[1:3]), parents)
    noise, ties = noise[:, t], seeds.uniforms(seeds.derive(tie_seed, t), node.shape, noise.dtype)
    children = child_row + first + jnp.minimum(ranks[:, None], count - 1)  # (B, n)
    potentials, probs = take(cells[:2], children)

    def costs(parent: Array, children: Array, fresh: Array) -> Array:
        future = dynamics.future_moments(take(beliefs, parent), t, fresh)
        return _costs(future, take(futures, children), trackable, order)

    scores = jax.vmap(costs, (0, 1, 0), 1)(parents, children, noise) - potentials
    scores = jnp.where((probs > 0) & (ranks[:, None] < count), scores, jnp.inf)
    odds = jnp.exp((smallest(lax.stop_gradient(scores)) - lax.stop_gradient(scores)) / temperature)
    mass = matmul(jnp.tri(len(ranks), dtype=odds.dtype), odds)
    best, _, margin = two_best(scores)
    rank = total((mass <= ties * mass[-1]).astype(jnp.int32), 0)
    rank = jnp.where(rank < count, rank, best)
    # Right at a boundary the draw may fall on the runner-up, whose margin is the negative.
    margin = jnp.where(rank == best, margin, -margin)
    return first + rank, weight + crossing_rate(margin, BANDWIDTH * typical_margin)
