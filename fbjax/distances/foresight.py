"""How much of each stage's innovation variance a tree reveals at earlier stages.

The innovation variance of stage t is E Var(X_t | the stages before t).
"""

import numpy as np

from fbjax.basics.types import Floats
from fbjax.lattices.lattice import Lattice
from fbjax.processes.moments import Moments
from fbjax.trees.tree import Tree

_MOST_REGRESSORS = 48


def tree_innovations(tree: Tree) -> Floats:
    """Return the innovation variances (T, D) of a tree on the host."""
    values, probs = (np.asarray(x, float) for x in tree.scenarios())
    parents, innovations = np.vstack([0 * tree.pred[0], tree.pred[:-1]]), []
    for parent, own in zip(parents, values.swapaxes(0, 1), strict=True):
        sums = np.zeros((parent.max() + 1, own.shape[1]))
        np.add.at(sums, parent, probs[:, None] * own)
        means = sums / np.bincount(parent, probs).clip(1e-300)[:, None]
        innovations.append(probs @ (own - means[parent]) ** 2)
    return np.array(innovations)


def lattice_innovations(lattice: Lattice) -> Floats:
    values, probs = np.asarray(lattice.values, float), np.asarray(lattice.marginals(), float)
    moves = np.asarray(lattice.transitions, float)
    before = np.vstack([np.eye(1, probs.shape[1]), probs[:-1]])
    centred = values - np.einsum("tn,tnd->td", probs, values)[:, None]
    return np.einsum("tn,tnd->td", before, moves @ centred**2 - (moves @ centred) ** 2)


def forecast_errors(source: Moments, model: Moments, draws: float) -> Floats:
    """Return the error variance of the source's best linear forecast under both laws, (2, T, D).

    The source's moments come from `draws` paths.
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


def foreseen(
    errors: Floats, innovations: Floats, model_innovations: Floats, variance: Floats
) -> Floats:
    """Return the share of the source's innovation variance that the model knows too early.

    The last row is for the sum over the stages. What is foreseen is new to the source's forecast,
    but not to the model's nodes.
    """
    early = (errors.min(0) - model_innovations - (errors[0] - innovations)).clip(0)
    early, whole, variance = (np.vstack([x, x.sum(0)]) for x in (early, innovations, variance))
    return early / np.where(whole > 1e-5 * variance, whole, np.inf)
