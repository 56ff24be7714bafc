"""Quantizers on the line, in NumPy: of observed values, and of the standard normal law."""

import functools

import numpy as np
from numpy.typing import NDArray

from fbjax.basics.types import Floats

_MOST_STEPS = 2000
_RELAXATION = 1.8


def quantize_line(
    values: Floats, weights: Floats | None, count: int
) -> tuple[Floats, NDArray[np.int32]]:
    """Return up to `count` increasing centres, and each value's cell. None means equal weights.

    This is Lloyd's iteration, where a cell is a run of the sorted values. With running sums a step
    costs next to nothing, so all values count. For 100,000 values and 10 cells it takes 0.01
    processor seconds, and `reduction.free_points` 0.4.
    """
    mass: Floats
    if weights is None:
        line, mass = np.sort(values), np.ones(len(values))
    else:
        order = np.argsort(values)
        line, mass = values[order], weights[order]
    origin = line[len(line) // 2]
    offsets = line - origin
    masses, sums = (np.append(0, np.cumsum(x)) for x in (mass, mass * offsets))

    def centres_of(cuts: NDArray[np.int64]) -> Floats:
        share = np.maximum(masses[cuts[1:]] - masses[cuts[:-1]], 1e-300)
        centres = (sums[cuts[1:]] - sums[cuts[:-1]]) / share
        return centres.clip(offsets[cuts[:-1]], offsets[cuts[1:] - 1])

    def cuts_at(edges: Floats) -> NDArray[np.int64]:
        return np.unique(np.concatenate([[0, len(line)], offsets.searchsorted(edges, "right")]))

    cuts = cuts_at(_first_edges(offsets, masses, count))
    for _ in range(2 * count):
        points = centres_of(cuts)
        for _ in range(_MOST_STEPS):
            before, cuts = cuts, cuts_at((points[1:] + points[:-1]) / 2)
            centres = centres_of(cuts)
            if len(cuts) == len(before) and (cuts == before).all() and (centres == points).all():
                break
            settled = len(cuts) != len(before) or (cuts == before).all()
            points = centres if settled else np.sort(points + _RELAXATION * (centres - points))
        # A cell that fell into a gap has vanished. The cell of the largest error gives one up.
        if len(cuts) > count or not (spreads := offsets[cuts[1:] - 1] - offsets[cuts[:-1]]).any():
            break
        errors = np.add.reduceat(mass * (offsets - centres.repeat(np.diff(cuts))) ** 2, cuts[:-1])
        worst = np.where(spreads > 0, errors, -1).argmax()
        middle = min(centres[worst], np.nextafter(offsets[cuts[worst + 1] - 1], -np.inf))
        cuts = np.union1d(cuts, cuts_at(np.array([middle])))
    centres = (centres_of(cuts) + origin).clip(line[cuts[:-1]], line[cuts[1:] - 1])
    return centres, _cells(values, line[cuts[1:-1]])


def _first_edges(line: Floats, masses: Floats, count: int) -> Floats:
    """Space the first edges as optimal points are, by the cube root of the law's density."""
    places = np.unique(np.linspace(0, len(line) - 1, 50 * count).astype(int))
    measure = np.diff(line[places]) ** (2 / 3) * np.diff(masses[places]) ** (1 / 3)
    levels = np.append(0, np.cumsum(measure))
    return np.interp(np.arange(1, count) / count * levels[-1], levels, line[places])


def _cells(values: Floats, lowest: Floats) -> NDArray[np.int32]:
    if len(lowest) > 32:
        return lowest.searchsorted(values, "right").astype(np.int32)
    cell = np.zeros(len(values), np.uint8)  # a few comparisons are quicker than a search
    for edge in lowest:
        cell += values >= edge
    return cell.astype(np.int32)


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
