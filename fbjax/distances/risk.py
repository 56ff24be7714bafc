"""How much of a law's spread, dependence and tails another law keeps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.numerics import indices
from fbjax.basics.types import Floats
from fbjax.kernels import kernel, to_host
from fbjax.lattices.lattice import Lattice, paths_from_uniforms
from fbjax.lattices.moments import lattice_moments
from fbjax.processes.dynamics import Dynamics, closed_moments
from fbjax.processes.moments import Moments, lags_for, observed_moments
from fbjax.processes.sampling.simulation import Law
from fbjax.processes.sampling.sobol import reverse_bits, sobol_digits

TAIL = 0.05


class Marginal(NamedTuple):
    values: Floats  # (n, D)
    weights: Floats  # (n,)


class Profile(NamedTuple):
    """What a fidelity report compares of a law."""

    moments: Moments
    stages: list[Marginal]
    total: Marginal  # of each variable's sum over the horizon


class Measures(NamedTuple):
    """The measures of a fidelity report, each (T + 1, D). The last row is about the totals."""

    mean: Floats
    deviation: Floats
    mean_error: Floats
    variance_kept: Floats
    stage_correlation_error: Floats
    variable_correlation_error: Floats
    lower_tail: Floats
    upper_tail: Floats


def profile_of_paths(values: Floats, weights: Floats, moments: Moments | None = None) -> Profile:
    values, weights = np.asarray(values, float), np.asarray(weights, float)
    values, weights = values[weights > 0], weights[weights > 0] / weights.sum()
    moments = moments or observed_moments(values, weights, lags_for(values.shape[1]))
    stages = [Marginal(stage, weights) for stage in values.swapaxes(0, 1)]
    return Profile(moments, stages, Marginal(values.sum(1), weights))


def profile_of_process(dynamics: Dynamics) -> Profile:
    paths = np.asarray(Law(dynamics).samples[1])
    if not np.isfinite(paths).all():
        raise ValueError("The process gives NaN or infinite values. Check its step function.")
    closed = to_host(closed_moments(dynamics, lags_for(dynamics.stages)))
    return profile_of_paths(paths, np.ones(len(paths)), closed)


def profile_of_lattice(lattice: Lattice) -> Profile:
    """Summarise a lattice. Only its totals are sampled."""
    probs, values = np.asarray(lattice.marginals(), float), np.asarray(lattice.values, float)
    stages = [Marginal(x[p > 0], p[p > 0]) for x, p in zip(values, probs, strict=True)]
    count = 2**15 if lattice.stages <= 256 else 2**12
    totals = np.asarray(_evenly_walked(lattice, count), float).sum(1)
    moments = lattice_moments(lattice, lags_for(lattice.stages))
    return Profile(moments, stages, Marginal(totals, np.full(count, 1 / count)))


@kernel("count")
def _evenly_walked(lattice: Lattice, count: int) -> Array:
    digits = sobol_digits(jnp.uint32(1), indices(count), lattice.stages, count)
    levels = (reverse_bits(digits) >> 8).astype(lattice.values.dtype) / 2**24
    return paths_from_uniforms(lattice, levels)


def compare_profiles(source: Profile, model: Profile) -> Measures:
    ours, theirs = (_with_totals(profile) for profile in (model, source))
    errors = np.asarray(ours.correlations - theirs.correlations)
    dim = errors.shape[2]
    across_stages = errors[:, 1:].swapaxes(1, 2).reshape(len(errors), dim, -1)
    across_variables = errors[:, 0] * (1 - np.eye(dim))
    pairs = zip([*source.stages, source.total], [*model.stages, model.total], strict=True)
    tails = np.array([_tails(*pair) for pair in pairs])
    kept = np.where(ours.variance > 0, np.inf, 1.0)  # of no variance at all
    np.divide(ours.variance, theirs.variance, out=kept, where=theirs.variance > 0)
    means = (theirs.mean, theirs.deviation, ours.mean - theirs.mean)
    correlations = (_largest(across_stages), _largest(across_variables))
    fields = (*means, kept, *correlations, *tails.swapaxes(0, 1))
    return Measures(*(np.asarray(field, float) for field in fields))


def _with_totals(profile: Profile) -> Moments:
    """Append the totals to the moments as one more stage, with no relation to the others."""
    mean, lagged = profile.moments
    totals = observed_moments(profile.total.values[:, None], profile.total.weights, 0)
    alone = np.pad(totals.lagged, [(0, 0), (0, lagged.shape[1] - 1), (0, 0), (0, 0)])
    means = np.concatenate([mean, mean.sum(0, keepdims=True)])
    return Moments._make((means, np.concatenate([lagged, alone])))


def _largest(errors: Floats) -> Floats:
    """The entry of the last axis that is farthest from 0, with its sign."""
    errors = np.pad(errors, [(0, 0), (0, 0), (0, 1)])
    return np.take_along_axis(errors, abs(errors).argmax(2)[..., None], 2)[..., 0]


def _tails(source: Marginal, model: Marginal) -> Floats:
    """Return the model's probability of the source's lowest 5% and of its highest, (2, D)."""
    masses = np.empty((2, source.values.shape[1]))
    equal_weights = source.weights.min() == source.weights.max()
    for d, (theirs, ours) in enumerate(zip(source.values.T, model.values.T, strict=True)):
        order = slice(None) if equal_weights else np.argsort(theirs)
        values, weights = np.sort(theirs), source.weights[order]
        masses[0, d] = _lower_tail(values, weights, ours, model.weights)
        masses[1, d] = _lower_tail(-values[::-1], weights[::-1], -ours, model.weights)
    return masses


def _lower_tail(increasing: Floats, weights: Floats, values: Floats, probs: Floats) -> float:
    """Measure the tail. A value at its edge counts in part, so the source would get exactly 5%."""
    mass = np.append(0, np.cumsum(weights))
    edge = increasing[np.searchsorted(mass[1:-1], TAIL)]
    below, through = (mass[np.searchsorted(increasing, edge, side)] for side in ("left", "right"))
    at_edge = np.isclose(values, edge, rtol=1e-12, atol=0)
    share = (TAIL - below) / (through - below)
    return float(probs @ np.where(at_edge, share, values < edge))
