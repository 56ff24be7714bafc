"""Building a lattice of a process or of observed paths: nodes first, and then transitions."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.checks import is_concrete
from fbjax.basics.numerics import matmul, ratio
from fbjax.kernels import coarse_size, kernel, map_rows, nearest, power_of_two, to_host, tracing
from fbjax.kernels.compiling import in_float64_on_the_host, jit_if_traced, pytree
from fbjax.kernels.driver import report
from fbjax.kernels.threads import in_threads
from fbjax.lattices.from_moments import matched_gaussian, scalar_gaussian_cells
from fbjax.lattices.lattice import Lattice, marginals_of, parent_mask
from fbjax.lattices.moments import (
    CHECKED_LAGS,
    warn_if_not_markov,
    warn_if_paths_not_markov,
    warn_of_misses,
)
from fbjax.lattices.sampled import QuantizedStages, Sample, counted_transitions, matching_targets
from fbjax.lattices.tilting import tilted_transitions
from fbjax.processes.dynamics import Belief, Dynamics, State, Wrapped, closed_moments, size_of
from fbjax.processes.moments import Moments, observed_moments, sample_moments
from fbjax.processes.paths import Paths
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.simulation import simulated_paths
from fbjax.quantizers.lloyd.iteration import LloydSettings, quantize_cloud
from fbjax.quantizers.lloyd.line import quantize_line
from fbjax.quantizers.lloyd.on_host import cell_means
from fbjax.quantizers.observed.splitting import FEW_PATHS, atoms_if_few, lloyd_chooser
from fbjax.trees.layout import mask_of

METHODS = ("matched", "cells")

_RESTARTS = 4


@pytree
class WithState(Wrapped):
    """To quantize the state too, each stage's value is followed by the state that it leaves."""

    inner: Dynamics

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.stages, self.inner.dim + size_of(self.inner.start())

    def step(self, state: State, t: Array, noise: Array) -> tuple[State, Array]:
        state, value = self.inner.step(state, t, noise)
        numbers = [jnp.ravel(leaf).astype(value.dtype) for leaf in jax.tree.leaves(state)]
        return state, jnp.concatenate([value, *numbers])

    def observe(self, belief: Belief, t: Array, value: Array) -> Belief:
        leaves, structure = jax.tree.flatten(belief)
        parts = jnp.split(value, np.cumsum([self.inner.dim, *(leaf.size for leaf in leaves[:-1])]))
        pairs = zip(parts[1:], leaves, strict=True)
        seen = [x.reshape(old.shape).astype(old.dtype) for x, old in pairs]
        return jax.tree.unflatten(structure, seen)


@jit_if_traced("counts", "method", "check_markov")
def lattice_of_process(
    dynamics: Dynamics, counts: tuple[int, ...], key: Array, method: str, check_markov: bool
) -> Lattice:
    seed, lags = seeds.seed_of(key), min(len(counts) - 1, CHECKED_LAGS)
    closed, latent = closed_moments(dynamics, lags), dynamics.linear or dynamics.log_linear
    if check_markov and closed and is_concrete(closed):
        warn_if_not_markov(closed, np.inf)
    if method == "matched" and latent and closed:
        return _checked(_padded(*matched_gaussian(dynamics, counts, seed), counts), closed)
    if dynamics.linear and dynamics.dim == 1:
        return _padded(*scalar_gaussian_cells(dynamics, counts), counts)

    path_seed, start_seed = seeds.pair(seed)
    paths = simulated_paths(dynamics, path_seed, power_of_two(max(2**15, 256 * max(counts))))[1]
    sample = _sample(paths)
    if is_concrete(sample):
        if not np.isfinite(np.asarray(sample.moments.lagged)).all():
            raise ValueError("The process gives NaN or infinite values. Check its step function.")
        if check_markov and not closed:
            warn_if_not_markov(sample_moments(paths, lags), len(paths) / 4, dynamics.traits.hidden)
    live = np.arange(coarse_size(max(counts))) < np.array(counts)[:, None]
    split = partial(_quantize_stage, start_seed, sample.weights, max(counts))
    cells = map_rows(split, (sample.stages, live), "Quantizing the stages")
    return _with_transitions(sample, cells, counts, method)


@kernel()
def _sample(paths: Array) -> Sample:
    weights = jnp.full(len(paths), 1 / len(paths), paths.dtype)
    return Sample(paths.swapaxes(0, 1), weights, sample_moments(paths, min(1, paths.shape[1] - 1)))


@kernel("width")
def _quantize_stage(seed: Array, weights: Array, width: int, stage: tuple) -> QuantizedStages:
    values, live = stage
    found = quantize_cloud(seed, values[:, None], values, weights, live, 2, _RESTARTS)
    second = nearest(found.values[:, None], values[:, None], 2, live, but=found.cell)
    return QuantizedStages(found.values[:width], found.cell, second, found.gain / 2)


def lattice_of_paths(paths: Paths, counts: tuple[int, ...], key: Array, method: str) -> Lattice:
    """Build a lattice of paths. A stage with fewer distinct values than nodes gets only those."""
    if tracing():
        raise ValueError(
            "The shape of a lattice from observed paths depends on the data. Call `lattice` "
            "outside jit, or fit a process to the paths first."
        )
    if len(paths) < FEW_PATHS * max(counts) and max(counts) > 1:
        raise ValueError(
            f"{len(paths):,} paths are too few for {max(counts):,} nodes, which need {FEW_PATHS} "
            f"each. Use at most {max(1, len(paths) // FEW_PATHS)} nodes, or fit a model."
        )
    values, weights = paths.values.astype(float, copy=False), paths.weights
    warn_if_paths_not_markov(values, weights)
    moments = observed_moments(values, weights, min(1, len(counts) - 1))
    sample = Sample._make((values.swapaxes(0, 1).copy(), weights, moments))
    unequal = weights if np.ptp(weights) else None

    def split(t: int) -> tuple[np.ndarray, np.ndarray]:
        stage = np.asarray(sample.stages[t])
        if stage.shape[1] == 1:
            centres, cell = quantize_line(stage[:, 0], unequal, counts[t])
            return centres[:, None], cell
        return _quantize_observed(stage, weights, counts[t], seeds.derive(seeds.seed_of(key), t))

    found: list[tuple[np.ndarray, np.ndarray]] = []
    for stage in in_threads(split, range(len(counts)), len(counts)):
        found.append(stage)
        report("Quantizing the stages", len(found), len(counts))
    counts = tuple(len(centres) for centres, _ in found)
    centres = np.stack([np.pad(x, [(0, max(counts) - len(x)), (0, 0)], "edge") for x, _ in found])
    cells = QuantizedStages._make((centres, np.stack([cell for _, cell in found]), None, None))
    with in_float64_on_the_host():
        return to_host(_with_transitions(sample, cells, counts, method))


def _quantize_observed(
    values: np.ndarray, weights: np.ndarray, count: int, seed: Array
) -> tuple[np.ndarray, np.ndarray]:
    """Find Lloyd's points from some of the values, and return all values' means and cells."""
    points = atoms_if_few(values[:, None], count)
    if points is None:
        settings = LloydSettings(samples=power_of_two(max(16_384, 256 * count)), restarts=_RESTARTS)
        points = lloyd_chooser(seed, 2, settings)(values[:, None], weights, count)
    from scipy.spatial import KDTree

    cell = np.unique(KDTree(points[:, 0]).query(values)[1], return_inverse=True)[1]
    return cell_means(values, weights, cell), cell.astype(np.int32)


def _with_transitions(
    sample: Sample, cells: QuantizedStages, counts: tuple[int, ...], method: str
) -> Lattice:
    if method == "cells":
        transitions = counted_transitions(sample, cells, counts)
        return _pool_equal_nodes(_padded(cells.centres, transitions, counts))
    targets, values, spacing = matching_targets(sample, cells, counts)
    transitions = tilted_transitions(targets, values, spacing, parent_mask(counts))
    return _checked(_pool_equal_nodes(_padded(values, transitions, counts)), sample.moments)


def _checked(lattice: Lattice, source: Moments) -> Lattice:
    if is_concrete(lattice):
        warn_of_misses(lattice, source)
    return lattice


@kernel()
def _pool_equal_nodes(lattice: Lattice) -> Lattice:
    """Nodes of equal value get the mean of their rows, since nobody can tell them apart."""
    values = lax.stop_gradient(lattice.values[:-1])
    twins = (values[:, :, None] == values[:, None]).all(3)
    weights = jnp.where(twins, marginals_of(lattice)[:-1, None], 0)
    alone = np.eye(twins.shape[1], dtype=values.dtype)
    shares = ratio(weights, weights.sum(2, keepdims=True), alone)
    shares = jnp.where(parent_mask(lattice.counts)[1:, :, None], shares, 0)
    shared = matmul(shares, lattice.transitions[1:])
    transitions = jnp.concatenate([lattice.transitions[:1], shared])
    return dataclasses.replace(lattice, transitions=transitions)


@kernel("counts")
def _padded(values: Array, transitions: Array, counts: tuple[int, ...]) -> Lattice:
    mask = mask_of(counts)
    moves = jnp.where(parent_mask(counts)[..., None] & mask[:, None], transitions, 0)
    values = jnp.where(mask[..., None], values, 0)
    return Lattice(values, moves, jnp.zeros_like(values[0, 0]), counts)
