"""The paper's bounds between a process and a tree."""

import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax._checks import check_order, checked_key, is_concrete
from fbjax._numerics import constant, einsum, indices, matmul, path_cost, root
from fbjax.distances.between_trees import check_comparable
from fbjax.distances.innovations import node_costs, sampled_work, whitened_noise
from fbjax.distances.result import MASS_TOLERANCE, REPLICATES, Bound, reported
from fbjax.distances.tree_bounds import joint_tree_terms
from fbjax.kernels.batching import each, recomputed
from fbjax.kernels.loops import fold, scan
from fbjax.kernels.sizes import finely, power_of_two
from fbjax.kernels.staging import algorithm, backend, kernel, to_device
from fbjax.kernels.tables import put, take
from fbjax.processes import seeds
from fbjax.processes.base import Process, dynamics_of
from fbjax.processes.covariance import cholesky, whitener
from fbjax.processes.dynamics import Belief, Dynamics
from fbjax.processes.gaussian import Gaussian, LogNormal, underlying_gaussian
from fbjax.processes.linear import Linear
from fbjax.processes.noise import balanced_normals
from fbjax.transport.normal_line import normal_transport_cost
from fbjax.transport.semidiscrete import dual_value, partition
from fbjax.trees.beliefs import parent_beliefs
from fbjax.trees.possible import possible_part
from fbjax.trees.tiles import Tile, Work, tiles, window_of
from fbjax.trees.topology import child_counts
from fbjax.trees.tree import Tree, in_precision, parent_reach

_SAMPLES = 4096
MAX_JOINT_SCENARIOS = 1024


def lipschitz_constants(process: Gaussian) -> Array:
    """K_t for each stage: the spectral norm of the regression of X_t on the past. K_1 is 0."""
    if not isinstance(process, Gaussian):
        raise ValueError(f"A {type(process).__name__} has no known Lipschitz constants.")
    return to_device(_checked_norms(process, joint=False))


def _checked_norms(process: Gaussian, joint: bool) -> Array:
    norms, sensitivity = _regression_norms(process.cov, process.dim, joint)
    if is_concrete(norms) and (doubtful := sensitivity * np.finfo(norms.dtype).eps > 1e-3).any():
        warnings.warn(
            f"From stage {doubtful.argmax() + 1} on, earlier stages are so nearly dependent that "
            f"{norms.dtype} cannot tell the Lipschitz constants; the true ones may be far larger. "
            "Use float64, or add a little independent noise to the covariance.",
            stacklevel=3,
        )
    return norms


@algorithm("dim", "joint")
def _regression_norms(cov: Array, dim: int, joint: bool) -> tuple[Array, Array]:
    """Of each stage on its past, or `joint`ly of all stages from it on.

    With them comes the factor by which each regression magnifies rounding errors.
    """
    xp, factor = backend(), cholesky(cov)
    inverse, coordinates = whitener(factor), xp.arange(len(cov))

    magnification = (inverse**2 * xp.diag(cov)).sum(1)

    def norm(_: None, known: Array) -> tuple[None, tuple[Array, Array]]:
        rows = factor * (coordinates >= known)[:, None] if joint else factor[known + np.arange(dim)]
        regression = matmul(rows * (coordinates < known), inverse)
        gram = matmul(regression, regression.T)
        largest = gram[0, 0] if len(gram) == 1 else xp.linalg.eigvalsh(gram)[-1]
        return None, (root(largest, 2), xp.where(coordinates < known, magnification, 0).max())

    return scan(norm, None, dim * indices(len(cov) // dim))[1]


def lipschitz(
    process: Process, tree: Tree, *, order: int = 2, key: Array | int | None = None
) -> Bound:
    """Bound (7): Σ_t term_t · Π_(s > t) (K_s + 1).

    A term is the largest transport cost, over a stage's parents, from the conditional law to the
    children with the tree's own probabilities. It is exact for a scalar Gaussian and sampled
    otherwise. A lognormal has no Lipschitz constants, so it borrows its logarithm's and the
    result is a diagnostic.
    """
    return _checked_bound(process, tree, order, key, joint=False)


def joint_terms(
    a: Process | Tree, b: Tree, *, order: int = 2, key: Array | int | None = None
) -> Bound:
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
    process: Process, tree: Tree, order: int, key: Array | int | None, joint: bool
) -> Bound:
    check_order(order)
    if not isinstance(process, Gaussian | LogNormal) or not isinstance(tree, Tree):
        raise ValueError(
            "This bound is from a Gaussian or lognormal process to a tree. For other processes, "
            "`nested_distance(process, tree)` gives an upper bound."
        )
    check_comparable(process, tree)
    growth = _checked_norms(underlying_gaussian(process), joint) + 1
    tree = possible_part(in_precision(tree, process.dtype))
    return reported(_bound(dynamics_of(process), tree, growth, checked_key(key), order, joint))


@algorithm("order", "joint")
def _bound(
    dynamics: Dynamics, tree: Tree, growth: Array, key: Array, order: int, joint: bool
) -> Bound:
    xp, seed, last = backend(), seeds.seed_of(key, purpose=1), tree.stages - 1
    weights = xp.concatenate([xp.cumprod(growth[:0:-1])[::-1], xp.ones_like(growth[:1])])
    beliefs, first_row = parent_beliefs(dynamics, tree, tuple(range(tree.stages)))
    reach = parent_reach(tree)

    def add_stages(found: tuple[Array, Array], stages: range, width: int) -> tuple[Array, Array]:
        """Fill in the replicates of each stage's largest cost, and the largest misplaced mass."""
        closed = isinstance(dynamics, Linear) and width * tree.dim == 1
        work = Work(32, 10, finely) if closed else Work(_SAMPLES * width * tree.dim, passes=100)
        transport: Callable[..., tuple[Array, Array]]
        transport = _exact_costs if closed else functools.partial(_sampled_costs, seed=seed)
        if isinstance(dynamics, Linear) and not closed and width == 1 and order == 2:
            most = max(int(counts.max()) for counts in child_counts(tree.topology))
            count = power_of_two(max(_SAMPLES, 64 * most, 8 * tree.dim))
            noise = whitened_noise(key, count, dynamics)
            work = sampled_work(_SAMPLES)
            transport = functools.partial(_gaussian_costs, noise=noise)
        transport = recomputed(functools.partial(transport, order=order))

        def step(found: tuple[Array, Array], tile: Tile) -> tuple[Array, Array]:
            window, inside, nodes = window_of(tree.topology, tile, width)
            points, probs = take((tree.values, tree.probs), (window, nodes))
            probs = xp.where(inside, probs, 1).prod(2) * tile.live
            laws = (points, probs / probs.sum(1, keepdims=True), inside)
            known = take(beliefs, first_row[tile.t] + tile.parents)
            costs, errors = transport(dynamics, known, tile.t, *laws)
            means = xp.where(reach[tile.t, tile.parents] > 0, costs.mean(1), -1)
            larger = means.max() > found[0][tile.t].mean()
            worst = put(found[0], tile.t, costs[means.argmax()], larger)
            return worst, xp.maximum(found[1], errors.max())

        return fold(
            step, found, tiles(tree.topology, stages, work, width), "Transport at each node"
        )

    found = (xp.zeros((tree.stages, REPLICATES), dynamics.dtype), xp.zeros((), dynamics.dtype))
    if joint:
        found = add_stages(found, range(last), tree.stages)
    replicates, error = add_stages(found, range(last if joint else 0, tree.stages), 1)
    distances = root(replicates.mean(1), order)
    sums = matmul(weights, root(replicates, order))
    stderr = constant(sums - sums[0]).std(ddof=1) / REPLICATES**0.5
    name = "joint terms of (14)" if joint else "Lipschitz bound (7)"
    kind = "upper bound" if isinstance(dynamics, Linear) and not joint else "diagnostic"
    value = matmul(weights, distances)
    converged = (error < MASS_TOLERANCE) & xp.isfinite(value)
    return Bound(value, distances, weights, stderr, converged, name, kind, order)


def _gaussian_costs(
    dynamics: Linear,
    states: Array,
    t: Array,
    points: Array,
    probs: Array,
    _: Array,
    noise: Array,
    order: int,
) -> tuple[Array, Array]:
    """At order 2: the means' gap, and the nested distance's problem for one stage alone."""
    no_noise = backend().zeros((len(states), dynamics.dim), dynamics.dtype)
    means = dynamics.step(states, t, no_noise)[1]
    gaps = einsum("pb,pbd->pd", probs, points[:, :, 0] - means[:, None])
    costs, errors = node_costs(dynamics.loading(t)[:1], points - dynamics.mean[t], probs, noise)
    return costs + (gaps**2).sum(1, keepdims=True), errors


@kernel("order")
def _exact_costs(
    dynamics: Linear, states: Array, t: Array, points: Array, probs: Array, _: Array, order: int
) -> tuple[Array, Array]:
    means = dynamics.mean[t] + jax.vmap(dynamics.drift, (0, None))(states, t)[:, 0]
    deviation = dynamics.loading(t)[0, 0, 0]
    costs = normal_transport_cost(deviation, points[..., 0, 0] - means, probs, order)
    return costs[:, None].repeat(REPLICATES, 1), jnp.zeros_like(costs)


@kernel("order")
def _sampled_costs(
    dynamics: Dynamics,
    beliefs: Belief,
    t: Array,
    points: Array,
    probs: Array,
    inside: Array,
    seed: Array,
    order: int,
) -> tuple[Array, Array]:
    """Replicates of each node's transport cost, with the cells fitted on samples of their own."""
    count = power_of_two(max(_SAMPLES, 32 * points.shape[1]))
    draw = functools.partial(
        balanced_normals, count=count, shape=points.shape[2:], dtype=points.dtype
    )
    noise = jax.vmap(draw)(seeds.split(seed, REPLICATES + 1))

    def solve(belief: Belief, points: Array, probs: Array) -> tuple[Array, Array]:
        def costs(noise: Array) -> Array:
            gaps = points[:, None] - dynamics.paths(belief, t, noise)
            return path_cost(jnp.where(inside[:, None], gaps, 0), order)

        cells = partition(costs(noise[0]), probs)
        values = lax.map(lambda e: dual_value(costs(e), cells.potentials, probs), noise[1:])
        return values, cells.mass_error

    return each(solve, beliefs, points, probs)
