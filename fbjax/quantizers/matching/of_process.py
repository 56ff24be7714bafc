"""The matched tree of a process, stage by stage."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.checks import is_concrete
from fbjax.kernels import cond, kernel, take, to_host
from fbjax.processes.dynamics import Dynamics, State
from fbjax.processes.moments import Moments, lags_for
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.simulation import Law
from fbjax.quantizers.matching.equations import Nodes
from fbjax.quantizers.matching.goals import warn_of_misses
from fbjax.quantizers.matching.own_units import Draft, OwnUnits
from fbjax.quantizers.matching.stages import Stage, over_stages, stages_of, with_newest
from fbjax.quantizers.matching.white_noise import WhiteCells, balanced, noise_cells
from fbjax.quantizers.method import Task
from fbjax.trees.horizons import drop_padded_stages
from fbjax.trees.tree import Tree


class _Parents(NamedTuple):
    """What led to each node of a stage."""

    states: State
    reach: Array  # absolute probabilities
    noise: Array  # (n, lags, k): of the latest stages, newest first
    scores: Array  # (n, lags, D): their standardised values
    totals: Array  # (n, D): all values summed


def matched_tree(dynamics: Dynamics, task: Task) -> Tree:
    topology, real = task.topology, task.topology.stages - task.padding
    law, dim, noise_dim = Law(dynamics, task.samples), dynamics.dim, dynamics.noise_dim
    if task.samples and task.sizes is not None:
        noise, paths = task.samples
        law = Law(dynamics, (noise, paths / task.sizes.astype(paths.dtype)))
    stages = stages_of(topology, dim, noise_dim)
    cell_seed, fill_seed = seeds.pair(seeds.seed_of(task.key))
    cells, cell_rows = noise_cells(law, stages, cell_seed, task.order)
    # White noise alone matches a Gaussian. Other processes need a correction in their own units.
    exact = dynamics.linear and all(_is_white(stage, dim) for stage in stages[:real])
    source = law.moments(lags_for(topology.stages))
    own_units = None if exact else OwnUnits(law, source, stages, cell_seed)
    any_free = any(stage.siblings.min() <= noise_dim for stage in stages)

    def grow(
        stage: Stage, parents: _Parents, cells: WhiteCells
    ) -> tuple[_Parents, Array, Array, Any]:
        draft = _white(stage, parents, cells, fill_seed, any_free)
        if own_units is None:
            return *_advanced(dynamics, stage, parents, draft.nodes), np.zeros((), dynamics.dtype)
        nodes, scores, conditional_miss, _ = own_units.corrected(stage, draft)
        return *_advanced(dynamics, stage, parents, nodes, scores), conditional_miss

    noise_lags, lags = max(int(s.noise_lags) for s in stages), own_units.lags if own_units else 0
    shapes = ((noise_lags, noise_dim), (lags, dim), dim)
    past = (np.zeros(shape, dynamics.dtype) for shape in shapes)
    root = _Parents._make((dynamics.start(), np.ones((), dynamics.dtype), *past))
    tree, misses = over_stages(grow, root, cells, cell_rows, stages[:real], topology, root.totals)
    if is_concrete(tree):
        source, misses, offsets = to_host((source, misses, task.offsets))
        source = Moments(source.mean[:real], source.lagged[:real, : lags_for(real) + 1])
        level = 0 if offsets is None else offsets[:real]
        warn_of_misses(drop_padded_stages(tree, task.padding), source, stages, misses[:real], level)
    return tree


def _is_white(stage: Stage, dim: int) -> bool:
    """Whether the stage's noise can be white, and unrelated to all earlier noise."""
    free = int((stage.siblings <= dim).sum())
    return free == 0 or (free > dim and int(stage.noise_lags) == int(stage.t))


@kernel("any_free")
def _white(
    stage: Stage, parents: _Parents, cells: WhiteCells, seed: Array, any_free: bool
) -> Draft:
    """Draft a stage. The cells give the probabilities and, made white, the noise."""
    noise, past = cells.noise, take(parents, stage.parent)
    if any_free:
        free, seed = stage.siblings.min() <= noise.shape[1], seeds.derive(seed, stage.t)
        whitened = partial(balanced, cells, stage, parents.reach, past.noise, seed)
        noise = cond(free, whitened, lambda: cells.noise)
    nodes = Nodes(noise, jnp.where(stage.live, cells.probs, 0))
    return Draft(nodes, parents.states, parents.reach, past.scores, past.totals)


@kernel()
def _advanced(
    dynamics: Dynamics, stage: Stage, parents: _Parents, nodes: Nodes, scores: Array | None = None
) -> tuple[_Parents, Array, Array]:
    """Run the process on the stage's final noise."""
    past, (noise, probs) = take(parents, stage.parent), nodes
    states, values = jax.vmap(dynamics.step, (0, None, 0))(past.states, stage.t, noise)
    scores = past.scores if scores is None else with_newest(past.scores, scores)
    history = (with_newest(past.noise, noise), scores, past.totals + values)
    return _Parents(states, probs * past.reach, *history), values, probs
