"""Closing a lattice into a cycle: its last stage takes the nodes of the stage one round before."""

import dataclasses
from typing import Any

import numpy as np

from fbjax.basics.arguments import warn
from fbjax.basics.types import Floats
from fbjax.kernels import to_host
from fbjax.kernels.compiling import in_float64_on_the_host
from fbjax.lattices.lattice import Lattice, lattice_of_stages
from fbjax.lattices.moments import lattice_moments
from fbjax.lattices.tilting import RowTargets, tilted_transitions
from fbjax.processes.moments import Moments
from fbjax.processes.paths import Paths

_SETTLED = 0.1  # of a deviation


def append_next_round(paths: Paths) -> Paths:
    """Append to each path, such as a year, the first stage of the path after it."""
    follows = np.ones(len(paths) - 1, bool)
    if paths.labels and all(label.isdecimal() for label in paths.labels):
        follows = np.diff(list(map(int, paths.labels))) == 1  # a year may be missing
    if not follows.any():
        raise ValueError(
            "A cycle is learnt from rounds that follow each other, such as years, but no path here "
            "follows the one before. Sort them by time, or give paths longer than the cycle."
        )
    rows, names = np.flatnonzero(follows), paths.stage_names
    return Paths(
        np.hstack([paths.values[rows], paths.values[rows + 1, :1]]),
        paths.weights[rows],
        labels=paths[rows].labels,
        stage_names=names and (*names, names[0]),
        variable_names=paths.variable_names,
    )


def close_cycle(lattice: Lattice, cycle: int, matched: bool) -> Lattice:
    """The last moves go on from the last nodes to the earlier ones by an optimal transport.

    That keeps each node's probability from round to round. If the lattice is `matched`, the rows
    are then tilted back to their own means and covariances.
    """
    from fbjax.transport.highs import optimal_plans

    lattice, first = to_host(lattice), lattice.stages - 1 - cycle
    (values, moves), probs = lattice.to_arrays(), lattice.marginals().astype(float)
    last, target = values[-1], values[first]
    laws = [probs[t, : len(values[t]), None] / probs[t].sum() for t in (-1, first)]
    deviation = _ends_of_round(lattice_moments(lattice, 0), cycle)[2]
    gaps = (((last[:, None] - target) / deviation) ** 2).sum(2)
    plan = optimal_plans(gaps[..., None], *laws)[0][..., 0]
    plan += 1e-30 * np.eye(len(target))[gaps.argmin(1)]  # for nodes that are never reached
    rows = moves[-1] @ (plan / plan.sum(1, keepdims=True))
    if matched and (plan * gaps).sum() > 1e-10:
        spacing = deviation / len(target) ** (1 / lattice.dim)
        rows = _with_moments_of(rows, target, spacing, moves[-1], last)
    stages: Any = [*values[:-1], target], [*moves[:-1], rows]
    values, moves = ([x.astype(lattice.values.dtype) for x in own] for own in stages)
    found = lattice_of_stages(values, moves, cycle)  # type: ignore[arg-type]
    if lattice.states is None:
        return found
    states: Any = np.vstack([lattice.states[:-1], lattice.states[[first]]])[:, : max(found.counts)]
    return dataclasses.replace(found, states=states)


def _ends_of_round(moments: Moments, cycle: int) -> tuple[Floats, Floats, Floats]:
    """Return the means and deviations (2, D) of stages T − cycle and T, and a positive unit."""
    means, spreads = (np.asarray(x)[[-1 - cycle, -1]] for x in (moments.mean, moments.deviation))
    unit = np.maximum(spreads.max(0), 1e-6 * abs(means).max(0))
    return means, spreads, np.where(unit > 0, unit, 1)


def warn_if_unsettled(source: Moments, cycle: int, samples: float = np.inf) -> None:
    (*moments, unit), last = _ends_of_round(to_host(source), cycle), len(source.mean)
    shift, change = ((np.ptp(x, axis=0) / unit).max() for x in moments)
    if max(shift, change) > max(_SETTLED, 4 / samples**0.5):
        warn(
            f"The source has not settled into a cycle of {cycle}: from stage {last - cycle} to "
            f"stage {last}, a mean moves by {shift:.2f} deviations and a spread by {change:.0%}. "
            "Give it more stages before the round that repeats, or take out its trend."
        )


def _with_moments_of(
    prior: Floats, values: Floats, spacing: Floats, rows: Floats, old: Floats
) -> Floats:
    """Tilt the `prior` rows to `values` until they have the moments of the `rows` to `old`."""
    mean = rows @ old
    cov = np.einsum("ij,ijd,ije->ide", rows, old - mean[:, None], old - mean[:, None])
    with np.errstate(divide="ignore"):
        wanted = RowTargets._make(x[None] for x in (np.log(prior), mean, cov))
    nodes: Any = (values[None], spacing[None], np.ones((1, len(rows)), bool))
    with in_float64_on_the_host():
        return np.asarray(tilted_transitions(wanted, *nodes))[0]
