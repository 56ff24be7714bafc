"""The paper's bounds between a process and a tree."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.arguments import warn
from fbjax.basics.checks import check_order, checked_key, is_concrete
from fbjax.basics.numerics import einsum, indices, matmul, path_cost, safe_root
from fbjax.distances.between_trees import check_comparable
from fbjax.distances.closed_forms import (
    transport_costs,
    transport_problems,
    transport_work,
    whitened_noise,
)
from fbjax.distances.result import MASS_TOLERANCE, REPLICATES, Bound, reported
from fbjax.distances.tree_bounds import joint_tree_terms
from fbjax.kernels import blank_tables, fine_size, on_any_mesh, power_of_two, scan
from fbjax.kernels.batching import checkpointed, node_kernel
from fbjax.kernels.compiling import jit_if_traced, kernel, to_device, to_host
from fbjax.processes.base import Process, dynamics_of
from fbjax.processes.dynamics import Belief, Dynamics
from fbjax.processes.gaussians.covariance import cholesky, whitener
from fbjax.processes.gaussians.gaussian import Gaussian, LogNormal, underlying_gaussian
from fbjax.processes.gaussians.linear import GaussianDynamics
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.noise import balanced_normals
from fbjax.transport.line import normal_transport_cost
from fbjax.transport.semidiscrete import dual_value, partition
from fbjax.traversal.information import live_probs, parent_beliefs
from fbjax.traversal.nodes import Node, Tables, Visit, above_stages, for_nodes, of_parents
from fbjax.traversal.tiles import Work
from fbjax.traversal.windows import SubtreeWindows
from fbjax.trees.possible import possible_part
from fbjax.trees.topology import Topology, child_counts
from fbjax.trees.tree import Tree, in_precision, parent_probabilities

_SAMPLES = 4096
MAX_JOINT_SCENARIOS = 1024


@on_any_mesh
def lipschitz_constants(process: Gaussian) -> Array:
    """K_t for each stage: the spectral norm of the regression of X_t on the past. K_1 is 0."""
    if not isinstance(process, Gaussian):
        raise ValueError(f"A {type(process).__name__} has no known Lipschitz constants.")
    return to_device(_checked_norms(process, joint=False))


def _checked_norms(process: Gaussian, joint: bool) -> Array:
    norms, sensitivity = _regression_norms(process.cov, process.dim, joint)
    unreliable = to_host(sensitivity) * np.finfo(norms.dtype).eps > 1e-3
    if is_concrete(unreliable) and unreliable.any():
        warn(
            f"From stage {unreliable.argmax() + 1} on, earlier stages are so nearly dependent that "
            f"{norms.dtype} cannot tell the Lipschitz constants; the true ones may be far larger. "
            "Use float64, or add a little independent noise to the covariance."
        )
    return norms


@kernel("dim", "joint")
def _regression_norms(cov: Array, dim: int, joint: bool) -> tuple[Array, Array]:
    """Return the norm of each stage's regression on its past, or if `joint`, all later stages'.

    The second result is the factor by which each regression magnifies rounding errors.
    """
    factor = cholesky(cov)
    inverse, coordinates = whitener(factor), indices(len(cov))
    magnification = (inverse**2 * jnp.diag(cov)).sum(1)

    def norm(_: None, known: Array) -> tuple[None, tuple[Array, Array]]:
        past = coordinates < known
        rows = jnp.where(past[:, None], 0, factor) if joint else factor[known + indices(dim)]
        regression = matmul(jnp.where(past, rows, 0), inverse)
        gram = matmul(regression, regression.T)
        largest = gram[0, 0] if len(gram) == 1 else jnp.linalg.eigvalsh(gram)[-1]
        return None, (safe_root(largest, 2), jnp.where(past, magnification, 0).max())

    return scan(norm, None, dim * indices(len(cov) // dim))[1]


@on_any_mesh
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


@on_any_mesh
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
    norms = _checked_norms(underlying_gaussian(process), joint)
    tree = possible_part(in_precision(tree, process.dtype))
    return reported(_bound(dynamics_of(process), tree, norms, checked_key(key), order, joint))


@jit_if_traced("order", "joint")
def _bound(
    dynamics: Dynamics, tree: Tree, norms: Array, key: Array, order: int, joint: bool
) -> Bound:
    topology, last, zeros = tree.topology, tree.stages - 1, np.zeros(REPLICATES, dynamics.dtype)
    beliefs, first_row = parent_beliefs(dynamics, tree, range(tree.stages))
    rows, shape = above_stages("costs", topology)
    (blank,) = blank_tables((shape,), (zeros, zeros[0]))
    tables = {"beliefs": beliefs, "tree": (tree.values, tree.probs), "costs": blank}
    first = last if joint else 0  # the stage from which on a window holds only its own
    for stages, width in ((range(first), tree.stages), (range(first, tree.stages), 1)):
        transport, work = _transport(dynamics, topology, key, order, width)
        reads = [of_parents("beliefs", first_row), SubtreeWindows(topology, width).rows]
        visit = Visit(topology, stages, work, width)
        tables = for_nodes(checkpointed(transport), visit, tables, reads, [rows], "Transport")
    name = "joint terms of (14)" if joint else "Lipschitz bound (7)"
    kind = "upper bound" if dynamics.linear and not joint else "diagnostic"
    return _weighted_worst(tree, *tables["costs"], norms, name, kind, order)


@kernel("name", "kind", "order")
def _weighted_worst(
    tree: Tree, costs: Array, errors: Array, norms: Array, name: str, kind: str, order: int
) -> Bound:
    """Sum each stage's largest cost with its weight. `costs` is (T, parents, replicates)."""
    weights = jnp.append(jnp.cumprod(norms[:0:-1] + 1)[::-1], jnp.ones_like(norms[:1]))
    means = jnp.where(parent_probabilities(tree)[:, : costs.shape[1]] > 0, costs.mean(2), -1)
    replicates = costs[indices(tree.stages), means.argmax(1)]
    distances = safe_root(replicates.mean(1), order)
    sums = matmul(weights, safe_root(replicates, order))
    stderr = lax.stop_gradient(sums - sums[0]).std(ddof=1) / REPLICATES**0.5
    value = matmul(weights, distances)
    converged = (errors.max() < MASS_TOLERANCE) & jnp.isfinite(value)
    return Bound(value, distances, weights, stderr, converged, name, kind, order)


def _transport(
    dynamics: Dynamics, topology: Topology, key: Array, order: int, width: int
) -> tuple[Callable[..., Tables], Work]:
    """Choose the most exact way to compute each node's cost, over a window of `width` stages."""
    if dynamics.linear and width * dynamics.dim == 1:
        return partial(_exact_costs, dynamics=dynamics, order=order), Work(32, 10, fine_size)
    if dynamics.linear and width == 1 and order == 2:
        most = max(int(counts.max()) for counts in child_counts(topology))
        count = power_of_two(max(_SAMPLES, 64 * most, 8 * dynamics.dim))
        noise = whitened_noise(key, count, dynamics.dim, dynamics.dtype)
        return partial(_gaussian_costs, dynamics=dynamics, noise=noise), transport_work(_SAMPLES)
    seed, work = seeds.seed_of(key, purpose=1), Work(_SAMPLES * width * dynamics.dim, passes=100)
    return partial(_sampled_costs, dynamics=dynamics, seed=seed, order=order), work


@node_kernel("order")
def _exact_costs(
    node: Node, state: Array, children: tuple, *, t: Array, dynamics: GaussianDynamics, order: int
) -> Tables:
    points = children[0][:, 0, 0] - (dynamics.mean[t] + dynamics.drift(state, t)[0])
    probs = live_probs(children[1][:, 0], node)
    cost = normal_transport_cost(dynamics.loading(t)[0, 0, 0], points, probs, order)
    return {"costs": (jnp.full(REPLICATES, cost), jnp.zeros_like(cost))}


@kernel()
def _gaussian_costs(
    nodes: Node,
    states: Array,
    children: tuple,
    *,
    t: Array,
    dynamics: GaussianDynamics,
    noise: Array,
) -> Tables:
    """Compute order-2 costs: the means' gap, plus the transport problem of one stage alone."""
    points, probs = children[0] - dynamics.mean[t], jax.vmap(live_probs)(children[1][..., 0], nodes)
    drifts = jax.vmap(dynamics.drift, (0, None))(states, t)[:, :1]
    gaps = einsum("pb,pbd->pd", probs, points[:, :, 0] - drifts)
    problems = transport_problems(dynamics.loading(t)[:1], points, probs)
    costs, errors = transport_costs(problems, noise)
    return {"costs": (costs + (gaps**2).sum(1, keepdims=True), errors)}


@node_kernel("order")
def _sampled_costs(
    node: Node,
    belief: Belief,
    window: tuple,
    *,
    t: Array,
    dynamics: Dynamics,
    seed: Array,
    order: int,
) -> Tables:
    """Estimate the transport cost in replicates, with cells fitted on samples of their own."""
    points, inside = window[0], t + indices(window[0].shape[1]) < dynamics.stages
    probs = live_probs(jnp.where(inside, window[1], 1).prod(1), node)
    count = power_of_two(max(_SAMPLES, 32 * len(points)))
    draw = partial(balanced_normals, count=count, shape=points.shape[1:], dtype=points.dtype)
    noise = jax.vmap(draw)(seeds.split(seed, REPLICATES + 1))

    def costs(noise: Array) -> Array:
        gaps = points[:, None] - dynamics.paths(belief, t, noise)
        return path_cost(jnp.where(inside[:, None], gaps, 0), order)

    cells = partition(costs(noise[0]), probs)
    values = lax.map(lambda fresh: dual_value(costs(fresh), cells.potentials, probs), noise[1:])
    return {"costs": (values, cells.mass_error)}
