"""The paper's bounds on the nested distance between two trees.

In a bound that is a sum, the first term is the distance between the roots.
"""

import itertools

import jax.numpy as jnp
from jax import Array

from fbjax._checks import check_count, check_order
from fbjax._numerics import root, stage_cost
from fbjax.distances import recursion
from fbjax.distances.between_trees import check_comparable, common_precision, tree_to_tree
from fbjax.distances.result import Bound, exact_bound
from fbjax.transport.solvers import Solver
from fbjax.trees.tree import Tree, absolute_probs


def wasserstein(a: Tree, b: Tree, *, order: int = 2) -> Bound:
    """The Wasserstein distance between the path laws, which ignores information: a lower bound."""
    return _chain(a, b, order, [1], "Wasserstein distance")


def clairvoyant_chain(a: Tree, b: Tree, *, order: int = 2) -> Bound:
    """Lemma 1. Term t is the distance when both trees reveal everything at stage t = 1..T.

    The terms rise from the Wasserstein distance to the nested distance, which is `value`.
    """
    return _chain(a, b, order, list(range(1, a.stages + 1)), "clairvoyant chain (8)")


def _chain(a: Tree, b: Tree, order: int, stages: list[int], name: str) -> Bound:
    _check(a, b, order)
    pairs = [(a.clairvoyant(t), b.clairvoyant(t)) for t in stages]
    recursion.check_size(pairs[0][0].topology, pairs[0][1].topology, a.dim, "exact")
    results = [tree_to_tree(x, y, order, "exact") for x, y in pairs]
    terms = jnp.stack([result.value for result in results])
    converged = jnp.stack([result.converged for result in results]).all()
    return exact_bound(terms[-1], terms, converged, name, "lower bound", order)


def stagewise(a: Tree, b: Tree, *, order: int = 2) -> Bound:
    """Upper bound (6): for each stage, the largest distance between two conditional laws."""
    return _blocks(a, b, order, list(range(a.stages + 1)), "stage-wise bound (6)")


def two_stage(a: Tree, b: Tree, *, order: int = 2) -> Bound:
    """Upper bounds (10) and (11): as (6), for nested distances over two stages at a time."""
    name = f"two-stage bound ({11 if a.stages % 2 else 10})"
    return _blocks(a, b, order, [*range(0, a.stages, 2), a.stages], name)


def split(a: Tree, b: Tree, stage: int, *, order: int = 2) -> Bound:
    """Upper bound (9): the distance up to `stage`, plus the largest between subtrees after it."""
    check_count("stage", stage, a.stages - 1, least=0)
    edges = sorted({0, stage, a.stages})
    return _blocks(a, b, order, edges, f"bound (9), split after stage {stage}")


def _blocks(a: Tree, b: Tree, order: int, edges: list[int], name: str) -> Bound:
    _check(a, b, order)
    terms = [_worst_pair(a, b, order, start, stop) for start, stop in itertools.pairwise(edges)]
    return _summed(a, b, terms, name, "upper bound", order)


def joint_tree_terms(a: Tree, b: Tree, order: int) -> Bound:
    _check(a, b, order)
    terms = [
        _worst_pair(a.clairvoyant(t + 1), b.clairvoyant(t + 1), order, t, a.stages)
        for t in range(a.stages)
    ]
    return _summed(a, b, terms, "joint terms of (12)", "diagnostic", order)


def _summed(a: Tree, b: Tree, parts: list, name: str, kind: str, order: int) -> Bound:
    costs, certified = zip(*parts, strict=True)
    terms = root(jnp.stack([stage_cost(a.root - b.root, order), *costs]), order)
    return exact_bound(terms.sum(), terms, jnp.stack(certified).all(), name, kind, order)


def _worst_pair(a: Tree, b: Tree, order: int, start: int, stop: int) -> tuple[Array, Array]:
    """The largest nested cost of indices start..stop - 1, over pairs of nodes that can occur."""
    recursion.check_size(a.topology, b.topology, a.dim, "exact")
    a, b = common_precision(a, b)
    x, y = (recursion.levels(tree)[start:stop] for tree in (a, b))
    values, certified = recursion.root_cost(x, y, order, Solver("exact"))
    if start:
        possible = (absolute_probs(a)[start - 1] > 0)[:, None] & (absolute_probs(b)[start - 1] > 0)
        values = jnp.where(possible, values, 0)
    return values.max(), certified


def _check(a: Tree, b: Tree, order: int) -> None:
    check_order(order)
    if not isinstance(a, Tree) or not isinstance(b, Tree):
        raise ValueError("This bound is between two trees. For a process, use `bounds.lipschitz`.")
    check_comparable(a, b)
