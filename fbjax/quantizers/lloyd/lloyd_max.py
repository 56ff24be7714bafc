"""The optimal quantizers of the standard normal law, to float64 precision."""

import functools

import numpy as np

from fbjax.basics.types import Floats


def _density(x: Floats) -> Floats:
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


@functools.cache
def lloyd_max(count: int, order: int) -> tuple[Floats, Floats]:
    """Return the increasing points z that minimise E min |X − z|^order, and their probabilities."""
    from scipy.linalg import solve_banded
    from scipy.special import ndtri

    # Many optimal points spread like a normal law of variance order + 1.
    points = np.sqrt(order + 1) * ndtri((np.arange(count) + 1.0) / (count + 1))
    for _ in range(100):  # Newton's method, whose Hessian is tridiagonal
        edges = np.concatenate([[-np.inf], (points[1:] + points[:-1]) / 2, [np.inf]])
        low, high, at_edges = edges[:-1], edges[1:], _density(edges)
        if order == 2:
            gradient = points * _mass(low, high) + np.diff(at_edges)
            curvature, coupling = _mass(low, high), at_edges[1:-1] * np.diff(points) / 4
        else:
            gradient = _mass(low, points) - _mass(points, high)
            curvature, coupling = 2 * _density(points), at_edges[1:-1] / 2
        above, below = np.append(0, coupling), np.append(coupling, 0)
        step = solve_banded((1, 1), np.stack([-above, curvature - above - below, -below]), gradient)
        points = points - step
        if np.abs(step).max() < 1e-13 * count**2:
            break
    points = (points - points[::-1]) / 2
    edges = np.concatenate([[-np.inf], (points[1:] + points[:-1]) / 2, [np.inf]])
    return points, _mass(edges[:-1], edges[1:])


def _mass(low: Floats, high: Floats) -> Floats:
    from scipy.special import ndtr

    # The left tail keeps the precision that 1 - Φ loses.
    return np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
