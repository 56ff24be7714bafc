"""Scores of a tree against a process, and how many paths they simulate."""

import dataclasses
import numbers
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from fbjax.basics.arguments import check_count, warn
from fbjax.basics.checks import is_concrete
from fbjax.basics.numerics import indices, path_cost
from fbjax.distances.closed_forms import gaussian_to_tree
from fbjax.distances.noise_walk import CellTables, NoiseWalk
from fbjax.distances.result import MASS_TOLERANCE, REPLICATES, Distance, sampled
from fbjax.kernels import checkpointed, kernel, map_chunks, nearest, power_of_two, take
from fbjax.kernels.compiling import jit_if_traced
from fbjax.kernels.driver import scan_steps
from fbjax.processes.dynamics import Dynamics
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.simulation import path_elements, simulate
from fbjax.processes.sampling.sobol import MAX_POINTS
from fbjax.trees.possible import possible_part
from fbjax.trees.tree import Tree, in_precision, scenarios_of

SAMPLES = 2**17
_FIRST_SAMPLES, _MOST_SAMPLES = 2**13, 2**22
_SUSPECT_ERROR = 0.03  # a standard error, as a share of the score


def check_sampling(samples: int | None, precision: float | None) -> None:
    if samples is not None:
        check_count("samples", samples, MAX_POINTS, least=8)
    if precision is None:
        return
    if samples is not None:
        raise ValueError("Give either samples or precision, which chooses the samples.")
    if not (isinstance(precision, numbers.Real) and 0 < float(precision) < 1):
        raise ValueError(f"precision is a share of the score, such as 0.003, not {precision!r}.")


def sampled_score(
    score: Callable[[int], Distance], samples: int | None, precision: float | None
) -> Distance:
    """Call `score(samples)`, or add samples until its relative standard error is `precision`."""
    if precision is None:
        result = score(samples := samples or SAMPLES)
        many = samples >= _FIRST_SAMPLES and is_concrete(result)
        if many and float(result.stderr) > _SUSPECT_ERROR * float(result.value):
            warn(
                f"A few extreme paths decide the {result}. With heavy tails the truth may be far "
                "higher. Score at order 1, or a lognormal with log_space=True."
            )
        return result
    result = score(samples := _FIRST_SAMPLES)
    if not is_concrete(result):
        raise ValueError("Under jit, vmap and grad the work cannot follow the error. Give samples.")
    while (error := float(result.stderr)) > (allowed := precision * float(result.value)):
        # The error falls at least with the root of the samples. Half as many again are a margin.
        wanted = 1.5 * samples * (error / max(allowed, error / 100)) ** 2
        samples, before = min(power_of_two(int(wanted)), _MOST_SAMPLES), samples
        if samples == before or (result := score(samples)).stderr == error:
            warn(
                f"The standard error stays above {precision:.3%} of the score: {result}. The law "
                "may have heavy tails. Average over several keys, or ask for less precision."
            )
            break
    return result


def process_to_tree(
    dynamics: Dynamics, tree: Tree, key: Array, order: int, samples: int = SAMPLES
) -> Distance:
    """Measure the nested distance in closed form where there is one, and otherwise bound it."""
    tree = possible_part(in_precision(tree, dynamics.dtype))
    if dynamics.linear and order == 2:
        return gaussian_to_tree(dynamics.linear, tree, key)
    return coupling_bound(dynamics, tree, key, order, samples)


@jit_if_traced("order", "samples")
def coupling_bound(
    dynamics: Dynamics, tree: Tree, key: Array, order: int, samples: int
) -> Distance:
    """Bound the nested distance by the cost of one bicausal coupling, the `NoiseWalk`.

    Each replicate fits its own cells, so that the standard error covers their error too.
    """
    walk, scenarios = NoiseWalk(dynamics, tree, order), scenarios_of(tree)[0]
    count, scoring_seed = -(-samples // REPLICATES), seeds.seed_of(key, purpose=1)

    def replicate(solved: CellTables, number: Array) -> tuple[CellTables, tuple[Array, ...]]:
        seed = seeds.derive(scoring_seed, number)
        cell_seed, noise_seed, tie_seed = (seeds.derive(seed, label) for label in indices(3))
        cells = walk.fit_cells(cell_seed, solved)

        def coupled(first: Array, width: int) -> tuple[Array, Array]:
            noise, paths = simulate(dynamics, noise_seed, first, width)
            scenario, weights = walk.descend(cells, noise, seeds.derive(tie_seed, first))
            return _costs_to(scenarios, scenario, paths, order), weights

        elements = path_elements(dynamics) * max(1, max(walk.sizes.values(), default=1) // 4)
        return cells, (*map_chunks(coupled, count, elements), cells.mass_error)

    blank, step = walk.blank_cells(), checkpointed(replicate)
    replicates = scan_steps(step, blank, indices(REPLICATES), "Nested distance")[1]
    result = _upper_bound(*replicates, order)
    assumption = "if the state is observed" if dynamics.traits.hidden else ""
    return dataclasses.replace(result, assumption=assumption)


@kernel("order")
def _costs_to(scenarios: Array, chosen: Array, paths: Array, order: int) -> Array:
    return path_cost(paths - take(scenarios, chosen), order)


@kernel("order")
def _upper_bound(costs: Array, weights: Array, mass_errors: Array, order: int) -> Distance:
    """Form the bound from the paths' weighted costs, (replicates, paths)."""
    means = (weights * costs).sum(1) / weights.sum(1)
    return sampled(means, order, "upper bound", converged=mass_errors.max() < MASS_TOLERANCE)


@jit_if_traced("order", "samples")
def simulated_distortion(
    dynamics: Dynamics, tree: Tree, key: Array, order: int, samples: int
) -> Distance:
    """Estimate the paper's objective (15): E min_s cost(X, s), over the scenarios s."""
    count, scenarios = -(-samples // REPLICATES), scenarios_of(tree)
    scoring_seed = seeds.seed_of(key, purpose=1)

    def replicate(_: None, number: Array) -> tuple[None, Array]:
        def costs(first: Array, width: int) -> Array:
            paths = simulate(dynamics, seeds.derive(scoring_seed, number), first, width)[1]
            return nearest_costs(*scenarios, paths, order)

        return None, map_chunks(costs, count, path_elements(dynamics))

    costs = scan_steps(replicate, None, indices(REPLICATES), "Path distortion")[1]
    return sampled(costs, order, "estimate", "path distortion")


@kernel("order")
def nearest_costs(scenarios: Array, probs: Array, paths: Array, order: int) -> Array:
    """The cost from each path to its nearest possible scenario."""
    # At order 2 the stages need not be kept apart, and one sum over all coordinates is quicker.
    shape = (-1, 1) if order == 2 else paths.shape[1:]
    points, samples = (x.reshape(len(x), *shape) for x in (scenarios, paths))
    costs = _costs_to(scenarios, nearest(points, samples, order, probs != 0), paths, order)
    return jnp.where((jnp.isnan(scenarios).any((1, 2)) & (probs != 0)).any(), jnp.nan, costs)
