"""Running one method on one source."""

import dataclasses

import numpy as np
from jax import Array

from fbjax._numerics import array_module, constant, known, matmul, ratio
from fbjax.kernels.loops import map_rows, report
from fbjax.kernels.nearest import nearest
from fbjax.kernels.sizes import coarsely, power_of_two
from fbjax.kernels.staging import algorithm, backend, staging
from fbjax.kernels.threads import in_threads
from fbjax.lattices.checks import CHECKED_LAGS, check_memory_of, warn_of_lost_memory, warn_of_misses
from fbjax.lattices.gaussian import matched_gaussian, scalar_gaussian_cells
from fbjax.lattices.lattice import Lattice, marginals_of, mask_of, parent_mask
from fbjax.lattices.sampled import Cells, Sample, counted_moves, matched_cells
from fbjax.processes import seeds
from fbjax.processes.dynamics import Dynamics
from fbjax.processes.linear import Exponential, Linear
from fbjax.processes.moments import stagewise_moments
from fbjax.processes.paths import Paths
from fbjax.processes.simulation import simulated_paths
from fbjax.quantizers.line import quantize_line
from fbjax.quantizers.lloyd import LloydSettings, compiled_quantizer
from fbjax.quantizers.observed import FEW_PATHS, by_lloyd, few_values

METHODS = ("matched", "cells")

_RESTARTS = 4


@algorithm("counts", "method", "check_memory")
def lattice_of_process(
    dynamics: Dynamics, counts: tuple[int, ...], key: Array, method: str, check_memory: bool
) -> Lattice:
    seed, lags = seeds.seed_of(key), min(len(counts) - 1, CHECKED_LAGS)
    closed = None if staging() or not check_memory else dynamics.moments(lags)
    if closed:
        warn_of_lost_memory(closed, np.inf)
    if method == "matched" and isinstance(dynamics, Linear | Exponential):
        built = _padded(*matched_gaussian(dynamics, counts, seed), counts)
        if closed:
            warn_of_misses(built, closed)
        return built
    if isinstance(dynamics, Linear) and dynamics.dim == 1:
        return _padded(*scalar_gaussian_cells(dynamics, counts), counts)

    path_seed, start_seed = seeds.split(seed)
    count = power_of_two(max(2**15, 256 * max(counts)))
    paths = simulated_paths(dynamics, path_seed, count)[1]
    weights = backend().full(count, 1 / count, paths.dtype)
    if not staging() and not np.isfinite(paths).all():
        raise ValueError("The process gives NaN or infinite values. Check its step function.")
    if check_memory and not closed and not staging():
        check_memory_of(paths, weights, dynamics.traits.hidden)
    sample, size = _sample(paths, weights), coarsely(max(counts))

    def split(stage: tuple[Array, Array]) -> Cells:
        values, live = stage
        found = compiled_quantizer(start_seed, values[:, None], values, weights, live, 2, _RESTARTS)
        if not staging():
            return Cells(found.values[: max(counts)], found.cell)
        second = nearest(found.values[:, None], values[:, None], 2, live, but=found.cell)
        return Cells(found.values[: max(counts)], found.cell, second, found.gain / 2)

    live = known(np.arange(size) < np.array(counts)[:, None])
    return _finished(
        sample, map_rows(split, (sample.stages, live), "Quantizing the stages"), counts, method
    )


def lattice_of_paths(paths: Paths, counts: tuple[int, ...], key: Array, method: str) -> Lattice:
    """A stage with fewer distinct values than nodes gets only those."""
    if staging():
        raise ValueError(
            "The shape of a lattice from observed paths depends on the data. Call `lattice` "
            "outside jit, or fit a process to the paths first."
        )
    if len(paths) < FEW_PATHS * max(counts) and max(counts) > 1:
        raise ValueError(
            f"{len(paths):,} paths are too few for {max(counts):,} nodes, which need {FEW_PATHS} "
            f"each. Use at most {max(1, len(paths) // FEW_PATHS)} nodes, or fit a model."
        )
    values, weights = known(paths.values.astype(float, copy=False)), known(paths.weights)
    check_memory_of(values, weights)
    sample, unequal = _sample(values, weights), paths.weights if np.ptp(paths.weights) else None

    def split(t: int) -> tuple[np.ndarray, np.ndarray]:
        stage = np.asarray(sample.stages[t])
        if stage.shape[1] == 1:
            centres, cell = quantize_line(stage[:, 0], unequal, counts[t])
            return centres[:, None], cell
        return _split_cloud(stage, paths.weights, counts[t], seeds.derive(seeds.seed_of(key), t))

    found: list[tuple[np.ndarray, np.ndarray]] = []
    for stage in in_threads(split, range(len(counts))):
        found.append(stage)
        report("Quantizing the stages", len(found), len(counts))
    counts = tuple(len(centres) for centres, _ in found)
    centres = np.stack([np.pad(x, [(0, max(counts) - len(x)), (0, 0)], "edge") for x, _ in found])
    cells = Cells(known(centres), known(np.stack([cell for _, cell in found])))
    with np.errstate(all="ignore"):
        return _finished(sample, cells, counts, method)


def _split_cloud(
    values: np.ndarray, weights: np.ndarray, count: int, seed: Array
) -> tuple[np.ndarray, np.ndarray]:
    """Lloyd's points from some of the values, and then the means of all."""
    points = few_values(values[:, None], count)
    if points is None:
        settings = LloydSettings(samples=power_of_two(max(16_384, 256 * count)), restarts=_RESTARTS)
        points = by_lloyd(seed, 2, settings)(values[:, None], weights, count)
    from scipy.spatial import KDTree

    _, first, cell = np.unique(KDTree(points[:, 0]).query(values)[1], True, True)
    # Measured from one of its own values, a cell that holds a single value gives it back exactly.
    offsets = weights[:, None] * (values - values[first][cell])
    shifts = np.stack([np.bincount(cell, column) for column in offsets.T], axis=1)
    return values[first] + shifts / np.bincount(cell, weights)[:, None], cell.astype(np.int32)


def _sample(paths: Array, weights: Array) -> Sample:
    stages = paths.swapaxes(0, 1).copy()
    return Sample(stages, weights, stagewise_moments(stages, weights, min(1, len(stages) - 1)))


def _finished(sample: Sample, cells: Cells, counts: tuple[int, ...], method: str) -> Lattice:
    if method == "cells":
        return _twins_alike(_padded(cells.centres, counted_moves(sample, cells, counts), counts))
    built = _twins_alike(_padded(*matched_cells(sample, cells, counts), counts))
    if not staging():
        warn_of_misses(built, sample.moments)
    return built


def _twins_alike(lattice: Lattice) -> Lattice:
    """Nodes of equal value get the mean of their rows, since nobody can tell them apart."""
    xp, values = array_module(lattice.values), constant(lattice.values[:-1])
    twins = (values[:, :, None] == values[:, None]).all(3)
    weights = twins * marginals_of(lattice)[:-1, None]
    shares = ratio(
        weights, weights.sum(2, keepdims=True), np.eye(twins.shape[1], dtype=values.dtype)
    )
    shared = matmul(shares, lattice.transitions[1:]) * parent_mask(lattice.counts)[1:, :, None]
    transitions = xp.concatenate([lattice.transitions[:1], shared])
    return dataclasses.replace(lattice, transitions=transitions)


def _padded(values: Array, transitions: Array, counts: tuple[int, ...]) -> Lattice:
    xp, mask = array_module(values, transitions), mask_of(counts)
    moves = xp.where(parent_mask(counts)[..., None] & mask[:, None], transitions, 0)
    return Lattice(xp.where(mask[..., None], values, 0), moves, xp.zeros_like(values[0, 0]), counts)
