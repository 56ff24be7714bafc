"""The paper's bounds on the nested distance between two trees.

In a bound that is a sum, the first term is the distance between the roots.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.arguments import check_count
from fbjax.basics.checks import check_order
from fbjax.basics.numerics import safe_root, stage_cost
from fbjax.distances.between_trees import (
    check_comparable,
    common_precision,
    retry_in_float64,
    tree_to_tree,
    warn_of_default_root,
)
from fbjax.distances.recursion import Costs, SolvedTile, check_size, recurse
from fbjax.distances.result import Bound, reported
from fbjax.distances.stage_costs import StageCost
from fbjax.kernels import kernel, on_any_mesh
from fbjax.kernels.compiling import jit_if_traced
from fbjax.transport.solvers import Solver
from fbjax.trees.possible import possible_part
from fbjax.trees.tree import Tree, parent_probabilities


@on_any_mesh
def wasserstein(a: Tree, b: Tree, *, order: int = 2) -> Bound:
    """The Wasserstein distance between the path laws, which ignores information: a lower bound."""
    return _chain(a, b, order, [1], "Wasserstein distance")


@on_any_mesh
def clairvoyant_chain(a: Tree, b: Tree, *, order: int = 2) -> Bound:
    """Lemma 1. Term t is the distance when both trees reveal everything at stage t = 1..T.

    The terms rise from the Wasserstein distance to the nested distance, which is `value`.
    """
    return _chain(a, b, order, list(range(1, a.stages + 1)), "clairvoyant chain (8)")


def _chain(a: Tree, b: Tree, order: int, stages: list[int], name: str) -> Bound:
    _check(a, b, order)
    results = [tree_to_tree(a.clairvoyant(t), b.clairvoyant(t), order, "exact") for t in stages]
    terms = jnp.stack([result.value for result in results])
    converged = jnp.stack([result.converged for result in results]).all()
    return _exact(terms[-1], terms, converged, name, "lower bound", order)


@on_any_mesh
def stagewise(a: Tree, b: Tree, *, order: int = 2) -> Bound:
    """Upper bound (6): for each stage, the largest distance between two conditional laws."""
    return _blocks(a, b, order, list(range(a.stages + 1)), "stage-wise bound (6)")


@on_any_mesh
def two_stage(a: Tree, b: Tree, *, order: int = 2) -> Bound:
    """Upper bounds (10) and (11): as (6), for nested distances over two stages at a time."""
    name = f"two-stage bound ({11 if a.stages % 2 else 10})"
    return _blocks(a, b, order, [*range(0, a.stages, 2), a.stages], name)


@on_any_mesh
def split(a: Tree, b: Tree, stage: int, *, order: int = 2) -> Bound:
    """Upper bound (9): the distance up to `stage`, plus the largest between subtrees after it."""
    check_count("stage", stage, a.stages - 1, least=0)
    edges = sorted({0, stage, a.stages})
    return _blocks(a, b, order, edges, f"bound (9), split after stage {stage}")


def _blocks(a: Tree, b: Tree, order: int, edges: list[int], name: str) -> Bound:
    _check(a, b, order)
    worst = _worst_pairs(a, b, order, tuple(edges[:-1]))
    return _summed(a, b, [worst], name, "upper bound", order)


def joint_tree_terms(a: Tree, b: Tree, order: int) -> Bound:
    _check(a, b, order)
    pairs = ((a.clairvoyant(t + 1), b.clairvoyant(t + 1)) for t in range(a.stages))
    parts = [_worst_pairs(x, y, order, (t,)) for t, (x, y) in enumerate(pairs)]
    return _summed(a, b, parts, "joint terms of (12)", "diagnostic", order)


def _summed(
    a: Tree, b: Tree, parts: list[tuple[Array, Array]], name: str, kind: str, order: int
) -> Bound:
    costs, certified = zip(*parts, strict=True)
    (a, b) = common_precision(a, b)
    terms = safe_root(jnp.concatenate([stage_cost(a.root - b.root, order)[None], *costs]), order)
    return _exact(terms.sum(), terms, jnp.stack(certified).all(), name, kind, order)


def _worst_pairs(a: Tree, b: Tree, order: int, starts: tuple[int, ...]) -> tuple[Array, Array]:
    a, b = map(possible_part, common_precision(a, b))
    check_size(a.topology, b.topology, a.dim, "exact")
    return retry_in_float64(lambda a, b: _worst_costs(a, b, order, starts), a, b)


@jit_if_traced("order", "starts")
def _worst_costs(a: Tree, b: Tree, order: int, starts: tuple[int, ...]) -> tuple[Array, Array]:
    """Cut the stages into blocks that start at these indices, and solve each block apart.

    A block's result is its largest nested cost, over the pairs of roots that can occur.
    """
    keep = partial(_with_worst, parent_probabilities(a), parent_probabilities(b))
    costs = recurse(
        a, b, StageCost(order), Solver("exact"), starts, keep, np.zeros(a.stages, a.values.dtype)
    )
    return _of_blocks(costs, starts)


@kernel()
def _with_worst(reach_a: Array, reach_b: Array, worst: Array, solved: SolvedTile) -> Array:
    t = solved.t
    possible = (reach_a[t, solved.a.parents] > 0)[:, None] & (reach_b[t, solved.b.parents] > 0)
    here = jnp.where(possible, solved.values[..., 0], 0).max()
    return jnp.where((np.arange(len(worst)) == t) & (here > worst), here, worst)


@kernel("starts")
def _of_blocks(costs: Costs, starts: tuple[int, ...]) -> tuple[Array, Array]:
    worst = costs.notes[np.array(starts)]
    return worst, costs.certify(worst.max(), len(costs.notes))


def _exact(value: Array, terms: Array, *rest: Any) -> Bound:
    return reported(Bound(value, terms, jnp.ones_like(terms), 0 * value, *rest))


def _check(a: Tree, b: Tree, order: int) -> None:
    check_order(order)
    if not isinstance(a, Tree) or not isinstance(b, Tree):
        raise ValueError("This bound is between two trees. For a process, use `bounds.lipschitz`.")
    check_comparable(a, b)
    warn_of_default_root(a, b)
