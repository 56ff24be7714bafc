"""Estimating a mean and a covariance from few paths."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]


def moments(values: Floats, weights: Floats, shrinkage: float | None) -> tuple[Floats, Floats]:
    """The weighted mean (T, D) and the covariance, with its correlations shrunk toward zero."""
    if shrinkage is not None and not 0 <= shrinkage <= 1:
        raise ValueError(f"shrinkage must lie between 0 and 1, not {shrinkage}.")
    if len(values) < 2:
        raise ValueError(f"Fitting needs at least 2 paths, not {len(values)}.")
    flat = values.reshape(len(values), -1).astype(np.float64)
    # Measured from the first path, a constant stage has no variance at all, rather than rounding.
    centred = flat - flat[0]
    shift = weights @ centred
    centred -= shift
    concentration = float(weights @ weights)
    cov = (centred.T * weights) @ centred / (1 - concentration)
    if shrinkage is None:
        shrinkage = _shrinkage(centred, weights, concentration)
    cov = (1 - shrinkage) * (cov + cov.T) / 2 + shrinkage * np.diag(np.diag(cov))
    mean = (flat[0] + shift).reshape(values.shape[1:])
    return mean.astype(values.dtype), cov.astype(values.dtype)


def _shrinkage(centred: Floats, weights: Floats, concentration: float) -> float:
    """The correlations' sampling variance as a share of their sum of squares."""
    deviation = np.sqrt(weights @ centred**2)
    scores = centred / np.where(deviation > 0, deviation, 1)
    correlation = (scores.T * weights) @ scores
    variance = ((scores**2).T * weights) @ scores**2 - correlation**2
    between = ~np.eye(len(correlation), dtype=bool)
    signal = (correlation[between] ** 2).sum()
    noise = variance[between].sum() * concentration / (1 - concentration)
    return float(np.clip(noise / signal, 0, 1)) if signal > 0 else 0.0
