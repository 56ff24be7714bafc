"""The two steps of Lloyd's iteration in NumPy: assigning paths to cells, and finding their centres.

Values are shaped (n, ..., D), with weights and cells (n,). Points are shaped (cells, ..., D).
"""

import numpy as np

from fbjax.basics.types import Floats, Indices


def nearest_paths(paths: Floats, points: Floats, order: int) -> Indices:
    """Each path x gets the point z of the least Σ_t ‖x_t − z_t‖^order."""
    return np.argmin([(np.linalg.norm(paths - z, axis=2) ** order).sum(1) for z in points], axis=0)


def cell_means(
    values: Floats, weights: Floats, cell: Indices, points: Floats | None = None
) -> Floats:
    """Each cell's weighted mean. Weights may also vary along the values' further axes.

    It is measured from the cell's point, which an empty cell keeps. By default that is its first
    value, so that a cell of equal values gives them back exactly.
    """
    points = values[np.unique(cell, return_index=True)[1]] if points is None else points

    def sums(rows: Floats) -> np.ndarray:
        size = rows[0].size
        places = (cell[:, None] * size + np.arange(size)).ravel()
        return np.bincount(places, rows.ravel(), len(points) * size).reshape(-1, *rows.shape[1:])

    weights = weights.reshape(weights.shape + (1,) * (values.ndim - weights.ndim))
    masses = sums(weights)
    return points + sums(weights * (values - points[cell])) / np.where(masses > 0, masses, 1)


def cell_medians(
    values: Floats, weights: Floats, cell: Indices, points: Floats, steps: int, softening: float
) -> Floats:
    """Up to `steps` of Weiszfeld's steps from `points` toward each cell's geometric median.

    A step takes the mean under the weights w / √(‖x − z‖² + ε²). ε is `softening` times the root
    mean square distance, and lets a point leave a value that it sits on.
    """
    for _ in range(steps):
        squares = ((values - points[cell]) ** 2).sum(-1, keepdims=True, dtype=float)
        inverse = (squares + softening**2 * squares.mean() + np.finfo(float).tiny) ** -0.5
        before, points = points, cell_means(values, (weights * inverse.T).T, cell, points)
        if abs(points - before).max() <= 1e-7 / inverse.mean():
            break
    return points
