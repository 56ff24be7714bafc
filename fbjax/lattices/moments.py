"""A lattice's moments."""

import numpy as np

from fbjax.lattices.lattice import Lattice
from fbjax.processes.moments import Moments


def lattice_moments(lattice: Lattice, lags: int) -> Moments:
    """In NumPy, and exact."""
    values, probs = np.asarray(lattice.values, float), np.asarray(lattice.marginals(), float)
    # Measured from one node, a constant has no variance at all, rather than rounding.
    offsets = values - values[:, :1]
    shift = np.einsum("tn,tnd->td", probs, offsets)
    # For each node, the earlier values' deviations from their means, times its probability.
    past, lagged = np.zeros((lags + 1, *values.shape[1:])), []
    stages = zip(offsets - shift[:, None], probs, np.asarray(lattice.transitions), strict=True)
    for centred, weights, moves in stages:
        past = np.concatenate([[weights[:, None] * centred], moves.T @ past[:-1]])
        lagged.append(centred.T @ past)
    return Moments._make((values[:, 0] + shift, np.stack(lagged)))
