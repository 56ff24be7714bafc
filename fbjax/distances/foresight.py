"""How much of each stage's surprise a tree reveals before its time.

A stage's *surprise* is the variance that is left, in the mean, once the earlier stages are known.
"""

import numpy as np

from fbjax.basics.types import Floats
from fbjax.lattices.lattice import Lattice
from fbjax.processes.moments import Moments
from fbjax.trees.tree import Tree

_MOST_REGRESSORS = 48


def surprise_of_tree(tree: Tree) -> Floats:
    """(T, D), for a tree on the host."""
    values, probs = (np.asarray(x, float) for x in tree.scenarios())
    parents, surprise = np.vstack([0 * tree.pred[0], tree.pred[:-1]]), []
    for parent, own in zip(parents, values.swapaxes(0, 1), strict=True):
        sums = np.zeros((parent.max() + 1, own.shape[1]))
        np.add.at(sums, parent, probs[:, None] * own)
        means = sums / np.bincount(parent, probs).clip(1e-300)[:, None]
        surprise.append(probs @ (own - means[parent]) ** 2)
    return np.array(surprise)


def surprise_of_lattice(lattice: Lattice) -> Floats:
    values, probs = np.asarray(lattice.values, float), np.asarray(lattice.marginals(), float)
    moves, before = (
        np.asarray(lattice.transitions, float),
        np.vstack([np.eye(1, probs.shape[1]), probs[:-1]]),
    )
    centred = values - np.einsum("tn,tnd->td", probs, values)[:, None]
    return np.einsum("tn,tnd->td", before, moves @ centred**2 - (moves @ centred) ** 2)


def forecast_errors(source: Moments, model: Moments, draws: float) -> Floats:
    """(2, T, D): the variance of the error of the source's best linear forecast, under both laws.

    `draws` gave the source's moments.
    """
    laws = [np.asarray(x.times(np.asarray(source.unit)).lagged, float) for x in (source, model)]
    stages, depth, dim, _ = laws[0].shape
    lags = int(min(depth - 1, max(_MOST_REGRESSORS / dim, 1), draws / 4 / dim))
    variances = np.zeros((2, stages, dim))
    for t in range(stages):
        theirs, ours = (_window(lagged, t, min(t, lags)) for lagged in laws)
        earlier = theirs[dim:, dim:] + 1e-6 * np.eye(len(theirs) - dim)
        error = np.vstack([np.eye(dim), -np.linalg.solve(earlier, theirs[dim:, :dim])])
        variances[:, t] = [(error * (cov @ error)).sum(0) for cov in (theirs, ours)]
        variances[0, t] /= 1 - len(earlier) / draws  # a fit to few draws explains too much
    return variances.clip(0) * np.asarray(source.variance)


def _window(lagged: Floats, t: int, lags: int) -> Floats:
    """The covariance of the stages t, t − 1, ..., t − lags."""
    i, j = np.indices((lags + 1, lags + 1))
    blocks = lagged[t - np.minimum(i, j), abs(i - j)]
    blocks = np.where((i <= j)[..., None, None], blocks, blocks.mT).swapaxes(1, 2)
    return blocks.reshape(len(i) * lagged.shape[2], -1)


def foreseen(errors: Floats, surprise: Floats, own_surprise: Floats, variance: Floats) -> Floats:
    """The share of the source's surprise that the model knows too early; last, of its sum.

    That part of the model's values is new to the source's forecast, but not to the model's nodes.
    """
    early = (errors.min(0) - own_surprise - (errors[0] - surprise)).clip(0)
    early, whole, variance = (np.vstack([x, x.sum(0)]) for x in (early, surprise, variance))
    return early / np.where(whole > 1e-5 * variance, whole, np.inf)
