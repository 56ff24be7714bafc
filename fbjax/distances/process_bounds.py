"""The paper's bounds between a process and a tree."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbjax._checks import check_order, checked_key
from fbjax._numerics import map_chunks, matmul, path_cost, root
from fbjax.distances.between_trees import check_comparable
from fbjax.distances.gaussian import MASS_TOLERANCE, REPLICATES
from fbjax.distances.process_to_tree import in_precision
from fbjax.distances.result import Bound, reported
from fbjax.distances.tree_bounds import joint_tree_terms
from fbjax.kernels.sizes import power_of_two
from fbjax.processes import seeds
from fbjax.processes.base import Extend, Process, continue_paths
from fbjax.processes.covariance import cholesky, whitener
from fbjax.processes.gaussian import Gaussian, LogNormal, underlying_gaussian
from fbjax.processes.noise import balanced_normals
from fbjax.transport.normal_line import normal_transport_cost
from fbjax.transport.semidiscrete import dual_value, partition
from fbjax.trees.groups import Groups
from fbjax.trees.tree import Tree, absolute_probs, node_paths, path_probs

MAX_JOINT_SCENARIOS = 1024


def lipschitz_constants(process: Gaussian) -> Array:
    """K_t for each stage: the spectral norm of the regression of X_t on the past. K_1 is 0."""
    if not isinstance(process, Gaussian):
        raise ValueError(f"A {type(process).__name__} has no known Lipschitz constants.")
    return _regression_norms(process, joint=False)


@functools.partial(jax.jit, static_argnames="joint")
def _regression_norms(process: Gaussian, joint: bool) -> Array:
    factor, dim = cholesky(process.cov), process.dim
    inverse, norms = whitener(factor), [jnp.zeros((), process.dtype)]
    for known in range(dim, len(factor), dim):
        rows = factor[known : None if joint else known + dim, :known]
        regression = matmul(rows, inverse[:known, :known])
        gram = matmul(regression, regression.T)
        norms.append(root(gram[0, 0] if len(gram) == 1 else jnp.linalg.eigvalsh(gram)[-1], 2))
    return jnp.stack(norms)


def lipschitz(process: Process, tree: Tree, *, order: int = 2, key: Array | None = None) -> Bound:
    """Bound (7): Σ_t term_t · Π_(s > t) (K_s + 1).

    A term is the largest transport cost, over a stage's parents, from the conditional law to the
    children with the tree's own probabilities. It is exact for a scalar Gaussian and sampled
    otherwise. A lognormal has no Lipschitz constants, so it borrows its logarithm's and the
    result is a diagnostic.
    """
    return _checked_bound(process, tree, order, key, joint=False)


def joint_terms(a: Process | Tree, b: Tree, *, order: int = 2, key: Array | None = None) -> Bound:
    """The terms of (12) between trees, or of (14) from a process: a diagnostic.

    Term t is the largest Wasserstein distance between the joint laws of stages t..T. The paper's
    inequalities speak of the best tree, so for a given one these terms bound nothing.
    """
    if isinstance(a, Tree):
        return joint_tree_terms(a, b, order)
    if b.topology.scenarios > MAX_JOINT_SCENARIOS:
        raise ValueError(
            f"Joint terms from a process are limited to {MAX_JOINT_SCENARIOS:,} scenarios, and the "
            f"tree has {b.topology.scenarios:,}. Use `bounds.lipschitz`."
        )
    return _checked_bound(a, b, order, key, joint=True)


def _checked_bound(
    process: Process, tree: Tree, order: int, key: Array | None, joint: bool
) -> Bound:
    check_order(order)
    if not isinstance(process, Gaussian | LogNormal) or not isinstance(tree, Tree):
        raise ValueError(
            "This bound is from a Gaussian or lognormal process to a tree. For other processes, "
            "`nested_distance(process, tree)` gives an upper bound."
        )
    check_comparable(process, tree)
    return reported(_bound(process, tree, checked_key(key), order, joint))


@functools.partial(jax.jit, static_argnames=("order", "joint"))
def _bound(process: Gaussian | LogNormal, tree: Tree, key: Array, order: int, joint: bool) -> Bound:
    tree = in_precision(tree, process)
    growth = _regression_norms(underlying_gaussian(process), joint) + 1
    weights = jnp.append(jnp.cumprod(growth[:0:-1])[::-1], 1)
    extend, seed = process._dynamics(), seeds.seed_of(key, purpose=1)
    reach = [jnp.ones(1), *absolute_probs(tree)]
    terms, error = [], jnp.zeros((), process.dtype)
    for t in range(tree.stages):
        last = tree.stages - 1 if joint else t
        groups = Groups(tree.topology, t, last)
        points = groups.pad(node_paths(tree, last, t))
        probs = groups.pad_probs(path_probs(tree, t, last))
        if isinstance(process, Gaussian) and points[0, 0].size == 1:
            means = jax.vmap(extend, (0, None))(
                node_paths(tree, t - 1), jnp.zeros_like(points[0, 0])
            )
            deviation = cholesky(process.cov)[t, t]
            costs = normal_transport_cost(deviation, points[..., 0, 0] - means[:, 0], probs, order)
            costs = jnp.broadcast_to(costs[:, None], (len(costs), REPLICATES))
        else:
            costs, errors = _sampled_costs(
                extend, node_paths(tree, t - 1), points, probs, seed, order
            )
            error = jnp.maximum(error, errors.max())
        terms.append(costs[jnp.where(reach[t] > 0, costs.mean(1), -1).argmax()])
    replicates = jnp.stack(terms)
    distances = root(replicates.mean(1), order)
    sums = matmul(weights, root(replicates, order))
    stderr = lax.stop_gradient(sums - sums[0]).std(ddof=1) / REPLICATES**0.5
    name = "joint terms of (14)" if joint else "Lipschitz bound (7)"
    kind = "upper bound" if isinstance(process, Gaussian) and not joint else "diagnostic"
    value = matmul(weights, distances)
    converged = (error < MASS_TOLERANCE) & jnp.isfinite(value)
    return Bound(value, distances, weights, stderr, converged, name, kind, order)


def _sampled_costs(
    extend: Extend, histories: Array, points: Array, probs: Array, seed: Array, order: int
) -> tuple[Array, Array]:
    """Replicates of each node's transport cost, with the cells fitted on samples of their own."""
    count = power_of_two(max(4096, 32 * points.shape[1]))
    draw = functools.partial(
        balanced_normals, count=count, shape=points.shape[2:], dtype=points.dtype
    )
    noise = jax.vmap(draw)(seeds.split(seed, REPLICATES + 1))

    def solve(history: Array, points: Array, probs: Array) -> tuple[Array, Array]:
        def costs(noise: Array) -> Array:
            return path_cost(points[:, None] - continue_paths(extend, history, noise), order)

        cells = partition(costs(noise[0]), probs)
        values = lax.map(lambda e: dual_value(costs(e), cells.potentials, probs), noise[1:])
        return values, cells.mass_error

    return map_chunks(solve, histories, points, probs, elements=8 * count * points.shape[1])
